"""A run knows its code."""

import pytest
from helpers import QUICK, ROOT

import apg_bench
from apg_bench import UserError

TASK = """
from dataclasses import dataclass

import torch
from costs import PRICE

from apg_bench.tasks.base import Task


@dataclass(frozen=True, kw_only=True)
class Mine(Task):
    state_dim = obs_dim = action_dim = 1

    def reset(self, n, generator):
        return torch.ones(n, 1)

    def step(self, state, action):
        return state, 1e-6 * action[:, 0] - PRICE, state[:, 0] < 0
"""
SMALL = {"total_steps": 400, "eval.episodes": 4, "eval.curve_episodes": 4, "eval.points": 1, "env": "mine"}


def folder_with(path, price):
    (path / "env").mkdir(parents=True)
    (path / "env/mine.yaml").write_text("name: mine\n_target_: mine.Mine\nhorizon: 10\n")
    (path / "mine.py").write_text(TASK)
    (path / "costs.py").write_text(f"PRICE = {price}\n")
    return path


def test_an_edit_is_noticed_by_every_command_and_a_comment_is_not(cli, tmp_path, interrupt):
    folder = folder_with(tmp_path / "own", 1.0)
    arguments = "train", "--config-dir", folder, "env=mine", *QUICK, "total_steps=400"
    cli(*arguments, "hydra.run.dir=runs/first")
    interrupt(2)
    cli(*arguments, "seed=2", "hydra.run.dir=stopped")
    assert (tmp_path / "runs/first/code/costs.py").read_text() == "PRICE = 1.0\n"
    (folder / "costs.py").write_text('"""Prices."""\nPRICE = (1.0)  # An honest one.\n')
    assert cli(*arguments, "hydra.run.dir=runs/first").code == 0

    (folder / "costs.py").write_text("PRICE = 2.0\n")
    for refused in cli(*arguments, "hydra.run.dir=runs/first"), cli("resume", "stopped"):
        assert refused.code == 2 and "costs.py changed" in refused.err and "allow_code_change=true" in refused.err
    for command in "eval", "reproduce", "diff":
        outcome = cli(command, "runs/first")
        assert "costs.py changed" in outcome.out + outcome.err
    assert "part-way" in cli("resume", "stopped", "allow_code_change=true").err
    cli(*arguments, "seed=1", "hydra.run.dir=runs/second")
    assert apg_bench.load_results("runs")["return"].tolist() == pytest.approx([-10, -20], abs=1e-3)
    report = cli("report", "runs").out
    assert "costs.py" in report and "-15.00" not in report


def test_two_folders_with_one_module_name_each_get_their_own_code(tmp_path):
    runs = [apg_bench.train(SMALL, config_dir=folder_with(tmp_path / f"own{price}", price)) for price in (1, 3)]
    assert [run.result["eval"]["return"] for run in runs] == pytest.approx([-10, -30], abs=1e-3)


def test_a_class_from_a_notebook_is_fingerprinted_too():
    def defined(price):
        cell = {"__name__": "__main__"}
        exec(TASK.replace("from costs import PRICE", f"PRICE = {price}"), cell)
        return {**SMALL, "env": cell["Mine"], "env.horizon": 10}

    first = apg_bench.train(defined(1.0), directory="run")
    assert apg_bench.train(defined(1.0), directory="run").result == first.result
    with pytest.raises(UserError, match="class Mine changed"):
        apg_bench.train(defined(2.0), directory="run")


def test_users_tasks_have_gymnasium_wrappers():
    from gymnasium.utils.env_checker import check_env

    from apg_bench.engines.gym_envs import TaskEnv, TaskVectorEnv

    task = apg_bench.make_task("quadrotor", config_dir=ROOT / "examples", mass=1.5)
    check_env(TaskEnv(task), skip_render_check=True)
    envs = TaskVectorEnv(task, num_envs=3, horizon=5)
    envs.reset(seed=0)
    assert envs.batch.task.mass == 1.5 and envs.step(envs.action_space.sample())[4]["distance"].shape == (3,)
