"""`apg-bench fit` on real tosses of a cube, from ContactNets (Pfrommer, Halm and Posa, 2020).

    python -m benchmarks.cube_tosses dair_pll/assets/contactnets_cube

The file has the published mass, inertia and friction, and MuJoCo's default contact. A held-out toss is replayed whole.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import torch

from apg_bench.fitting import report
from apg_bench.fitting.robot import fit_robot
from apg_bench.fitting.settings import FitSettings

RATE = 148
COLUMNS = "qw", "qx", "qy", "qz", "x", "y", "z", "wx", "wy", "wz", "vx", "vy", "vz"
CUBE = """<mujoco>
  <default><geom friction="0.15"/></default>
  <worldbody>
    <geom type="plane" size="0 0 1"/>
    <body name="cube">
      <freejoint/>
      <inertial pos="0 0 0" mass="0.37" diaginertia="0.00081 0.00081 0.00081"/>
      <geom type="box" size="0.0524 0.0524 0.0524"/>
    </body>
  </worldbody>
</mujoco>"""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--tosses", type=int, default=550)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    with tempfile.TemporaryDirectory() as scratch:
        logs, header = [], ",".join(["time", *(f"cube.{name}" for name in COLUMNS)])
        for number in range(arguments.tosses):
            states = torch.load(arguments.folder / f"{number}.pt", weights_only=True).numpy()
            logs.append(Path(scratch, f"{number}.csv"))
            np.savetxt(logs[-1], np.c_[np.arange(len(states)) / RATE, states], "%.7f", ",", header=header, comments="")
        (model := Path(scratch, "cube.xml")).write_text(CUBE)
        fit = fit_robot(model, logs, Path(scratch, "fitted"), FitSettings(replay_seconds=10))
    print(report.summary(fit), f"It took {fit.seconds['fitting']:.0f} s.", sep="\n")


if __name__ == "__main__":
    main()
