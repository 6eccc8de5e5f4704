"""Mistakes and oddities in users' code either work, or are said aloud."""

import json
import subprocess
import sys
from dataclasses import dataclass

import pytest
import torch
import warp as wp
from helpers import ALL_TASKS, QUICK, USER_DIR, assert_same_run, config

import apg_bench
from apg_bench import UserError, make_task
from apg_bench.algos.base import Algorithm, Update
from apg_bench.analysis.check import check_task
from apg_bench.config.live import with_names
from apg_bench.runs.directory import RunDirectory
from apg_bench.tasks.analytic.point_mass_simple import PointMassSimple
from apg_bench.tasks.base import Task, WarpStep, uniform
from apg_bench.tasks.gradient_check import check_gradient
from apg_bench.tasks.warp_task import WarpTask

SMALL = {"total_steps": 1600, "eval.episodes": 16, "eval.curve_episodes": 4, "eval.points": 1, "logger": "none"}


class Halved(torch.autograd.Function):
    forward = staticmethod(lambda ctx, x: x.clone())
    backward = staticmethod(lambda ctx, g: g / 2)


REWARDS = {
    "plain": lambda before, after, action: -after.square().sum(-1),
    "late": lambda before, after, action: -before.square().sum(-1),
    "kinks": lambda before, after, action: -after.abs().amax(-1) - (after[:, 0] > 0).float() - action.relu().sum(-1),
    "detached": lambda before, after, action: -after.detach().square().sum(-1),
    "partly": lambda before, after, action: -after.data.square().sum(-1) - 0.01 * action.square().sum(-1),
    "numpy": lambda before, after, action: -torch.from_numpy(after.detach().numpy() ** 2).sum(-1) - action[:, 0],
    "sparse": lambda before, after, action: (after.norm(dim=-1) < 0.5).float(),
    "wrong": lambda before, after, action: -Halved.apply(after).square().sum(-1),
}


@dataclass(frozen=True, kw_only=True)
class Dot(Task):
    reward: str = "plain"
    gains: tuple[float, float] = (0.1, 0.1)
    mass: float = 1.0
    horizon: int = 20

    state_dim, obs_dim, action_dim = 2, 3, 2
    defines_success = False

    def reset(self, n, generator):
        return uniform(-1, 1, (n, 2), generator)

    def observe(self, state):
        return torch.cat([state, torch.full_like(state[:, :1], self.mass)], -1)

    def step(self, state, action):
        after = state + action * action.new_tensor(self.gains)
        return after, REWARDS[self.reward](state, after, action), torch.zeros(len(state), dtype=torch.bool)


@pytest.mark.parametrize("task", [*(Dot(reward=name) for name in ("plain", "late", "kinks")), *ALL_TASKS], ids=str)
def test_a_correct_task_gets_no_warning(task):
    assert check_gradient(make_task(task)) is None


@pytest.mark.parametrize(
    ("reward", "words"), [("detached", "detach"), ("partly", ".data at"), ("numpy", "cuts"), ("sparse", "no gradient")]
)
def test_a_cut_gradient_trains_with_a_warning_that_is_kept(reward, words, cli):
    run = apg_bench.train(SMALL, env=Dot(reward=reward))
    assert words in run.result["warnings"][0] and words in cli("report", run.directory).out


def test_check_accepts_a_reward_that_follows_the_action_a_step_later():
    named = with_names({"env": Dot(reward="late")})
    assert not any(problem for _, problem in check_task(config(f"env={named['env']}")))


def test_the_check_leaves_the_runs_random_numbers_alone():
    assert_same_run(*(apg_bench.train(SMALL, env=Dot, gradient_check=how).directory for how in ("refuse", "skip")))


@wp.struct
class Links:
    count: int


@wp.func
def _arm_step(state: wp.vec2, action: wp.vec2, c: Links):
    angles, tip = state + 0.2 * action, wp.vec2()
    for i in range(c.count):
        tip = tip + 0.5 * wp.vec2(wp.cos(angles[i]), wp.sin(angles[i]))
    return angles, -wp.length(tip - wp.vec2(0.4, 0.3)), False


@dataclass(frozen=True, kw_only=True)
class RunTimeLoop(WarpTask):
    count: int = 2
    horizon: int = 20

    state_dim, obs_dim, action_dim = 2, 2, 2

    def reset(self, n, generator):
        return uniform(0, 1.5, (n, 2), generator)

    def warp_step(self):
        return WarpStep(_arm_step, self.fill(Links))


@pytest.mark.parametrize(
    ("task", "cause"), [(Dot(reward="wrong"), "backward.. of Halved"), (RunTimeLoop, "loop whose bound")]
)
def test_a_wrong_adjoint_is_refused_unless_it_is_allowed(task, cause):
    with pytest.raises(UserError, match=f"{cause}.*gradient_check=warn"):
        apg_bench.train(SMALL, env=task)
    assert "is wrong" in apg_bench.train(SMALL, env=task, gradient_check="warn").result["warnings"][0]


def test_a_warp_step_that_is_not_the_step_is_refused(cli):
    assert (
        "is not its step()"
        in cli("train", "--config-dir", USER_DIR, "env=faulty", "env.fault=other_warp_step", *QUICK).err
    )


def test_a_constant_observation_may_change_a_little(cli):
    run = apg_bench.train(SMALL, env=Dot, total_steps=8000, lr=3e-3)
    changed = json.loads(cli("eval", run.directory, "env.mass=1.01").out)
    assert changed["return"] == pytest.approx(run.result["eval"]["return"], rel=0.01)


@dataclass(frozen=True, kw_only=True)
class Taxed(PointMassSimple):
    def step(self, state, action):
        after, reward, success = super().step(state, action)
        return after, reward - 100, success


def test_a_subclass_trains_on_its_own_step():
    result = apg_bench.train(SMALL, env=Taxed(horizon=10, dt=0.1, damping=0.5, tolerance=1e-9)).result
    assert result["engine"] == "fused" and -1050 < result["eval"]["return"] < -1000


@dataclass(frozen=True, kw_only=True)
class KeepsAModel(Algorithm):
    unstorable: bool = False

    def update(self, state, context):
        if state.counters.updates == 0:
            model = state.memory["model"] = torch.nn.Linear(14, 1)
            state.memory["optimizer"] = torch.optim.Adam(model.parameters())
        if self.unstorable:
            state.memory["callback"] = print
        trajectory = context.collect(state)
        loss = (state.memory["model"](trajectory.obs)[..., 0] - trajectory.rewards + torch.randn(())).square().mean()
        state.memory["optimizer"].zero_grad()
        loss.backward()
        state.memory["optimizer"].step()
        return Update(trajectory, {"loss": loss.detach()})


def test_a_module_and_its_optimiser_resume_from_memory(interrupt, tmp_path):
    apg_bench.train(SMALL, algo=KeepsAModel, total_steps=3200, directory="straight")
    interrupt(3)
    with pytest.raises(KeyboardInterrupt):
        apg_bench.train(SMALL, algo=KeepsAModel, total_steps=3200, directory="stopped")
    apg_bench.train(SMALL, algo=KeepsAModel, total_steps=3200, directory="stopped")
    assert_same_run(tmp_path / "straight", tmp_path / "stopped")
    with pytest.raises(UserError, match=r"state.memory\['callback'\]"):
        apg_bench.train(SMALL, algo=KeepsAModel(unstorable=True))


def test_skipped_updates_are_announced_and_none_at_all_is_a_failure(cli):
    rare = "--config-dir", USER_DIR, "env=faulty", "env.fault=rare_nan_gradient"
    some = cli("train", *rare, *QUICK, "gradient_check=skip", "max_skipped_updates=99", "hydra.run.dir=some")
    result, report = RunDirectory.existing("some").result(), cli("report", "some")
    assert result["skipped_updates"] and f"{result['skipped_updates']} of 160 updates were skipped" in some.err
    assert "were skipped" in report.out + report.err
    diverged = cli("train", "algo=ppo", "lr=10", *QUICK, "max_skipped_updates=99")
    assert diverged.code == 1 and "final policy's return is NaN" in diverged.err and "lower lr" in diverged.err
    none = cli("train", "--config-dir", USER_DIR, "env=faulty", "env.fault=nan_state", *QUICK, "total_steps=100")
    assert none.code == 1 and "no update was made" in none.err and "a reward was NaN" in none.err


def test_every_point_of_a_curve_has_the_same_episodes_and_the_first_ones_are_dense():
    run = RunDirectory(apg_bench.train({**SMALL, "eval.points": 8}, total_steps=64_000).directory)
    assert [(row["update"], row["episodes"]) for row in run.metrics("eval")][:5] == [
        (0, 4),
        (5, 4),
        (10, 4),
        (20, 4),
        (40, 4),
    ]
    assert run.metrics("eval")[-1]["episodes"] == 4 and run.result()["eval"]["episodes"] == 16


def test_ppo_logs_what_its_users_debug_with():
    row = RunDirectory(apg_bench.train(SMALL, algo="ppo", lr=3e-3).directory).metrics("train")[-1]
    assert row["approx_kl"] > 0 and 0 < row["clip_fraction"] < 1 and row["explained_variance"] < 1


def test_a_reader_that_leaves_causes_no_error():
    done = subprocess.run(
        f"{sys.executable} -m apg_bench train -m 'seed=range(300)' --cfg job | head -1",
        shell=True,
        capture_output=True,
        text=True,
    )
    assert done.stdout == "env:\n"
    assert all(line.startswith(("Checking jobs", "  [")) for line in done.stderr.splitlines())
