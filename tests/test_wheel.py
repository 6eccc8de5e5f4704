import subprocess
import sys
import sysconfig
import venv

from helpers import QUICK, ROOT

from apg_bench.runs.directory import find_runs


def test_the_wheel_trains_outside_the_checkout(tmp_path):
    def run(*command):
        done = subprocess.run(command, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    pip, python = (sys.executable, "-m", "pip"), tmp_path / "venv/bin/python"
    run(*pip, "wheel", "--no-deps", "--no-build-isolation", "--no-index", "-w", "dist", ROOT)
    venv.create(tmp_path / "venv", symlinks=True)
    run(*pip, "--python", python, "install", "--no-deps", "--no-index", *tmp_path.glob("dist/*.whl"))
    # It borrows the dependencies, whose folder's own link to the checkout is not followed.
    (next(tmp_path.glob("venv/lib/*/site-packages")) / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    assert run(python, "-c", "from apg_bench.paths import CONF; print(CONF)").startswith(str(tmp_path))

    command = tmp_path / "venv/bin/apg-bench"
    run(
        command,
        "train",
        "+sweep=paper",
        "env=point_mass_navigate,franka_reach",
        "algo=apg",
        "seed=0",
        *QUICK,
        "hydra.sweep.dir=out",
    )
    run(command, "report", "out")
    assert [job.status() for job in find_runs(tmp_path / "out")] == ["completed"] * 2
