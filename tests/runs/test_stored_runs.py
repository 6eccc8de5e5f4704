"""Runs that earlier releases stored, with the steps that they made in them."""

import json
import shutil

import mujoco
import pytest
import torch
from helpers import DATA, untimed_metrics

import apg_bench
from apg_bench.config.schema import Config
from apg_bench.runs import checkpoints
from apg_bench.runs.directory import RunDirectory
from apg_bench.runs.learner import Learner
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


LATER = {row.pop("run"): row for row in map(json.loads, (DATA / "eedc99c/steps.jsonl").read_text().splitlines())}


@pytest.fixture
def later(tmp_path):
    return shutil.copytree(DATA / "eedc99c", tmp_path / "project")


@pytest.mark.parametrize("name", LATER)
def test_a_run_of_eedc99c_keeps_its_robot_and_its_policy(later, name):
    then, task = {key: torch.tensor(values) for key, values in LATER[name].items()}, StoredRun(later / name).task
    step = task.step(then["state"], then["action"])
    now = {"obs": task.observe(then["state"]), "next_state": step[0], "reward": step[1]}
    now["greedy"] = apg_bench.load_policy(later / name)(then["obs"])
    torch.testing.assert_close(now, {key: then[key] for key in now}, rtol=2e-3, atol=2e-3)


@pytest.mark.parametrize("name", [*LATER, "auto_interrupted"])
def test_a_run_of_eedc99c_goes_on(later, name, cli):
    run = RunDirectory(later / name)
    rows, result = [row for row in untimed_metrics(run.path) if row["kind"] != "final"], run.result()
    longer = [f"total_steps={2 * run.config()['total_steps']}"] * (run.status() == "completed")
    done = cli("resume", run.path, *longer)
    assert done.code == 0, done.err
    assert untimed_metrics(run.path)[: len(rows)] == rows and run.result()["env_steps"] > result["env_steps"]
    assert ("as an earlier release read it" in done.err) == name.endswith("urdf")


def test_the_earlier_auto_keeps_what_it_learned_and_is_not_reproduced(later, cli):
    done = cli("reproduce", later / "auto")
    assert done.code == 2 and "method has changed" in done.err and "commit eedc99c repeats" in done.err
    saved = checkpoints.load_latest(later / "auto_interrupted")["state"]
    trainer = Learner(Config.from_dict(RunDirectory(later / "auto_interrupted").config()))
    trainer.load(saved)
    trainer.update()
    memory = trainer.state.memory
    assert memory.keys() == {"auto", "first", "best", "optimizers"} and memory["auto"].value_moments[0] == 5
    assert memory["best"]["auto"]["analytic_lambda"] == saved["memory"]["best"]["memory"]["analytic_lambda"]


def test_the_command_that_began_a_run_of_the_earlier_auto_still_finds_it(later, cli):
    words = "env=point_mass_simple env.horizon=20 algo=auto total_steps=5120 num_envs=16 network.width=8 logger=none "
    words += f"eval.episodes=4 eval.curve_episodes=2 eval.points=1 device=cpu hydra.run.dir={later}/auto"
    assert "Already completed" in cli("train", *words.split()).err
    assert "algo.held_share" in cli("train", *words.split(), "algo.held_share=0.5").err


def test_a_stored_run_says_how_its_robot_was_misread_and_exports_it(later, cli):
    done = cli("export", later / "walk_urdf")
    assert "it faces x, and not y" in done.err and "it weighs 12 kg, and not 11" in done.err
    assert mujoco.MjModel.from_xml_path(str(later / "walk_urdf/export/model.xml")).body_mass.sum() == pytest.approx(12)
    assert "right has another" in cli("eval", later / "pick_urdf").err


def test_the_command_that_began_a_robots_run_still_continues_it(later, cli):
    words = "env=walk algo=ppo algo.rollout_steps=16 env.simulator=mujoco num_envs=4 total_steps=128 env.horizon=12 "
    words += "network.width=8 eval.episodes=4 eval.curve_episodes=2 eval.points=1 logger=none device=cpu"
    done = cli("train", *words.split(), f"env.model={later}/dog.urdf", f"hydra.run.dir={later}/walk_urdf")
    assert done.code == 0 and "Already completed" in done.err
