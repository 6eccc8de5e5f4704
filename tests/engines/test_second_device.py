import os
import subprocess
import sys
from pathlib import Path

from helpers import ROOT


def test_everything_runs_on_a_device_that_refuses_the_cpus_tensors():
    tests = Path(__file__).with_name("on_second_device.py")
    done = subprocess.run([sys.executable, "-m", "pytest", "-q", tests], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-6000:]


def test_the_gpus_acceptance_passes_on_the_stand_in(tmp_path):
    command = [sys.executable, "-m", "benchmarks.gpu", "-o", tmp_path / "found.txt"]
    done = subprocess.run(
        command, cwd=ROOT, capture_output=True, text=True, env=os.environ | {"CUDA_VISIBLE_DEVICES": ""}
    )
    assert done.returncode == 0 and done.stdout == (tmp_path / "found.txt").read_text(), (
        done.stdout + done.stderr[-2000:]
    )
    assert all(
        f" {name}: " in done.stdout for name in ("kernels", "graphs", "resuming", "learning", "speed", "walking")
    )
