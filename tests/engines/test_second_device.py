import subprocess
import sys
from pathlib import Path


def test_everything_runs_on_a_device_that_refuses_the_cpus_tensors():
    tests = Path(__file__).with_name("on_second_device.py")
    done = subprocess.run([sys.executable, "-m", "pytest", "-q", tests], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-6000:]
