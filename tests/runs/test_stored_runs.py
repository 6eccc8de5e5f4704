"""Runs that release ad002e7 stored, with the steps that it made in them."""

import json
import shutil

import pytest
import torch
from helpers import DATA, untimed_metrics

import apg_bench
from apg_bench.runs.directory import RunDirectory
from apg_bench.runs.stored import StoredRun

STEPS = {row.pop("run"): row for row in map(json.loads, (DATA / "ad002e7/steps.jsonl").read_text().splitlines())}


@pytest.fixture
def stored(tmp_path):
    return shutil.copytree(DATA / "ad002e7", tmp_path / "project")


@pytest.mark.parametrize("name", STEPS)
def test_a_stored_policy_and_its_actions_keep_their_meaning(stored, name):
    then, task = {key: torch.tensor(values) for key, values in STEPS[name].items()}, StoredRun(stored / name).task
    step = task.step(then["state"], then["action"])
    now = {"obs": task.observe(then["state"]), "next_state": step.state, "reward": step.reward}
    now["greedy"] = apg_bench.load_policy(stored / name)(then["obs"])
    torch.testing.assert_close(now, {key: then[key] for key in now}, rtol=2e-3, atol=2e-3)


@pytest.mark.parametrize("name", ["reach", "quadruped", "hopper"])
def test_a_stored_run_is_evaluated_as_it_was_and_goes_on(stored, name, cli):
    run = RunDirectory(stored / name)
    rows, result = [row for row in untimed_metrics(run.path) if row["kind"] != "final"], run.result()
    assert json.loads(cli("eval", run.path).out)["return"] == pytest.approx(result["eval"]["return"], rel=0.05)
    done = cli("resume", run.path, f"total_steps={2 * run.config()['total_steps']}")
    assert done.code == 0, done.err
    assert untimed_metrics(run.path)[: len(rows)] == rows and run.result()["env_steps"] > result["env_steps"]


def test_a_stored_search_goes_on_and_is_reported(stored, cli):
    def trials():
        return json.loads((stored / "search/search.json").read_text())["studies"][""]["trials"]

    before = trials()
    assert cli("resume", stored / "search", "search.trials=3").code == 0 and trials()[:-1] == before
    assert "Best trials" in cli("report", stored / "search").out
