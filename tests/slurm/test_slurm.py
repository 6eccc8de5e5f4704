import os
import re
import subprocess

import pytest
from helpers import QUICK, USER_DIR, assert_same_run, start, wait_for

from apg_bench.runs.directory import RunDirectory

pytestmark = [
    pytest.mark.slurm,
    pytest.mark.skipif("APG_BENCH_TEST_CLUSTER" not in os.environ, reason="run it with `make test-slurm`"),
]


def slurm(*command):
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


def test_a_grid_runs_as_a_gpu_array_and_a_signalled_job_is_requeued(tmp_path, cli):
    root, budget = tmp_path / "my sweep $(é)", "total_steps=1e6"
    sweep = start(
        "train",
        "algo=apg",
        "seg=10,25,50",
        budget,
        "launcher=slurm",
        "launcher.partition=test",
        f"hydra.sweep.dir={root}",
    )
    metrics = root / "seg-10" / "metrics.jsonl"
    wait_for(lambda: metrics.exists() and b'"train"' in metrics.read_bytes(), sweep)
    (submitted,) = root.glob(".submitit/*_0")
    job = submitted.name
    slurm("scancel", "--signal=USR2", job)
    assert re.search(r"ArrayTaskId=0.*gres.gpu:1", slurm("scontrol", "show", "job", job), re.DOTALL)

    wait_for(lambda: slurm("squeue", "-h", "-j", job, "-o", "%T").strip() == "PENDING", sweep)
    stopped = RunDirectory(root / "seg-10").result()
    assert stopped["status"] == "interrupted" and 0 < stopped["env_steps"] < 900_000
    slurm("scontrol", "update", f"JobId={job}", "StartTime=now")  # Skips SLURM's two-minute wait.
    output = sweep.communicate(timeout=400)[0]
    assert sweep.returncode == 0, output
    assert "3 completed" in cli("status", root).out and "seg=50" in output

    assert cli("train", "seg=10", budget, "hydra.run.dir=straight").code == 0
    assert_same_run(root / "seg-10", tmp_path / "straight")
    assert len(RunDirectory(root / "seg-10").provenance()["resumes"]) == 1


def test_failed_and_killed_jobs_of_a_users_task_are_listed(tmp_path):
    arguments = ("--config-dir", USER_DIR, "env=faulty", "env.fault=dies,raises,none", *QUICK, "hydra.sweep.dir=out")
    sweep = start("train", "-m", *arguments, "launcher=slurm", "launcher.gpus=0")
    output = sweep.communicate(timeout=400)[0]
    assert sweep.returncode == 1 and "the simulator broke" in output
    statuses = [RunDirectory(tmp_path / "out" / f"env.fault-{fault}").status() for fault in ("dies", "raises", "none")]
    assert statuses == ["killed", "failed", "completed"]
    assert all("gres" not in script.read_text() for script in tmp_path.glob("out/.submitit/**/*.sh"))


def test_a_refused_submission_is_explained_and_resume_submits_it(tmp_path):
    refused = start("train", *QUICK, "launcher=slurm", "launcher.partition=nowhere", "hydra.run.dir=run")
    output = refused.communicate(timeout=100)[0]
    assert refused.returncode == 2 and "invalid partition" in output.lower() and "Traceback" not in output
    resumed = start("resume", "run", "launcher.partition=test")
    assert "Submitted 1 jobs" in resumed.communicate(timeout=200)[0]
    assert RunDirectory(tmp_path / "run").status() == "completed"


def test_a_grid_beyond_the_largest_array_is_split_and_packed(tmp_path):
    resources = "hydra.launcher.mem_per_cpu=1G", "hydra.launcher.gpus_per_node=1", "launcher.pack=2"
    sweep = start(
        "train", "-m", *QUICK, "seed=range(7)", "hydra/launcher=submitit_slurm", *resources, "hydra.sweep.dir=out"
    )
    output = sweep.communicate(timeout=400)[0]
    assert sweep.returncode == 0 and output.index("leaves idle") < output.index("Submitted 7 jobs"), output
    scripts = [path.read_text() for path in tmp_path.glob("out/.submitit/**/*_submission.sh")]
    assert len(scripts) == 2 and len(list(tmp_path.glob("out/.submitit/*/*_log.out"))) == 4
    assert all("--mem-per-cpu=1G" in text and "--mem=" not in text and "gres" not in text for text in scripts)


def test_a_search_runs_on_the_cluster(tmp_path):
    search = "search.trials=2", "search.batch=1", "lr=interval(1e-4,1e-2)"
    sweep = start("train", *QUICK, *search, "launcher=slurm", "launcher.gpus=0", "hydra.sweep.dir=out")
    output = sweep.communicate(timeout=400)[0]
    assert sweep.returncode == 0 and output.count("Submitted 1 jobs") == 2 and "idle" not in output, output
