import re
import shutil

import pytest
from helpers import QUICK, USER_DIR, assert_same_run, composer, start
from hypothesis import given
from hypothesis import strategies as st

from apg_bench.jobs.plan import job_name
from apg_bench.runs.directory import RunDirectory


def test_a_sweep_prints_its_table_and_runs_only_what_is_missing(cli, tmp_path):
    arguments = "train", "-m", *QUICK, "algo=apg", "seg=10,25,50", "hydra.sweep.dir=grid"
    first = cli(*arguments)
    assert first.code == 0 and all(text in first.out for text in ("seg=10", "seg=25", "seg=50", "apg-bench report"))
    written = (tmp_path / "grid/seg-10/result.json").stat().st_mtime_ns
    shutil.move("grid/seg-25", "moved")
    assert "2 completed, 1 pending" in cli("status", "grid").out
    assert "2 of 3 jobs are already completed" in cli("resume", "grid").err
    assert_same_run(tmp_path / "moved", tmp_path / "grid/seg-25")
    assert "3 of 6 jobs are already completed" in cli(*arguments, "seed=0,1").err
    assert "lr: stored" in cli(*arguments, "lr=0.1").err
    assert (tmp_path / "grid/seg-10/result.json").stat().st_mtime_ns == written


@pytest.mark.parametrize(
    ("launcher", "faults"), [("basic", "raises,nan_state,none"), ("local", "raises,nan_state,dies,none")]
)
def test_a_failure_stops_no_other_job(cli, tmp_path, launcher, faults):
    arguments = "--config-dir", USER_DIR, "env=faulty", f"env.fault={faults}", *QUICK, "total_steps=640"
    process = start("train", "-m", *arguments, f"launcher={launcher}", "hydra.sweep.dir=grid")
    output = process.communicate()[0]
    assert process.returncode == 1 and "Traceback" not in output
    assert "env.fault-raises failed: ArithmeticError: the simulator broke" in output and "not finite" in output
    assert "faulty_tasks.py" in (tmp_path / "grid/env.fault-raises/error.log").read_text()
    assert f"{faults.count(',')} failed, 1 completed" in cli("status", "grid").out


def test_parallel_jobs_share_a_cold_kernel_cache(cli, tmp_path):
    arguments = *QUICK, "env=point_mass_simple"
    cold = {"WARP_CACHE_PATH": str(tmp_path / "cache")}
    process = start("train", *arguments, "seed=0,1,2", "launcher=local", "hydra.sweep.dir=grid", env=cold)
    output = process.communicate()[0]
    assert process.returncode == 0 and list((tmp_path / "cache").rglob("*.o")), output
    cli("train", *arguments, "seed=1", "hydra.run.dir=alone")
    assert_same_run(tmp_path / "alone", tmp_path / "grid/seed-1")


@given(st.lists(st.text(max_size=150), min_size=2, max_size=2, unique=True))
def test_job_names_are_safe_short_and_distinct(values):
    names = [job_name([f"env.name={value}"]) for value in values]
    assert names[0] != names[1] and all(re.fullmatch(r"\w[\w.-]{0,110}", name, re.ASCII) for name in names)


def test_another_algorithms_command_adds_its_jobs_to_a_sweep(cli, tmp_path):
    arguments = "train", "-m", *QUICK, "seed=0,1", "hydra.sweep.dir=grid"
    assert cli(*arguments).code == cli(*arguments, "algo=ppo").code == 0
    assert "2 of 2 jobs are already completed" in cli(*arguments, "algo=ppo").err
    found = {path.parent.name for path in tmp_path.glob("grid/*/result.json")}
    assert found == {"seed-0", "seed-1", "algo-ppo_seed-0", "algo-ppo_seed-1"}


def test_a_config_folder_that_is_dropped_is_named(cli):
    assert "first is ignored" in cli("train", "--config-dir", "first", "--config-dir", ".", "--cfg", "job").err


def test_two_commands_never_share_a_directory():
    assert len({composer(None).grid([]).directory for _ in range(20)}) == 20


def test_diff_and_reproduce(cli, tmp_path):
    (tmp_path / "conf/env").mkdir(parents=True)
    (tmp_path / "conf/env/mine.yaml").write_text("defaults: [point_mass_navigate, _self_]\nmass: 2\n")
    cli("train", "--config-dir", "conf", "env=mine", *QUICK, "hydra.run.dir=a")
    assert re.search(r"env.mass +1 +2", cli("diff", "a").out)
    (tmp_path / "conf/env/mine.yaml").write_text("broken: [")
    same = cli("reproduce", "a")
    assert same.code == 0 and "The results match exactly" in same.out
    assert "The results differ" in cli("reproduce", "a", "lr=0.01", "hydra.run.dir=b").out
    difference = cli("diff", "a", "b").out
    assert re.search(r"lr +0.00025 +0.01", difference) and "eval.return" in difference
    assert "Versions and commit: no difference" in difference
    assert RunDirectory(tmp_path / "b").config()["env"]["mass"] == 2
