"""MuJoCo's dynamics as pure PyTorch functions of a batch of envs, a file a stage. Start at `forward.py`.

The names are MuJoCo's, and the sources are sections of its "Computation" chapter:
https://mujoco.readthedocs.io/en/stable/computation/index.html
"""

from apg_bench.processor import require_avx

require_avx("MuJoCo")
