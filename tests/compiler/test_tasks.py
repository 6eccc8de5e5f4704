"""Users' tasks through the compiler: what falls back and why, the cache, and what a task can say."""

import random
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from helpers import QUICK, ROOT, learner, perturb, relative_error

import apg_bench
from apg_bench import UserError, make_task
from apg_bench.compiler import program
from apg_bench.compiler.graph import Graph, UntraceableError
from apg_bench.engines.programs import programs_of
from apg_bench.kernels import toolchain
from apg_bench.runs.directory import RunDirectory
from apg_bench.tasks.base import Step, Task, uniform

SMALL = {"total_steps": 4096, "eval.episodes": 16, "eval.curve_episodes": 4, "eval.points": 1, "logger": "none"}
KEPT = torch.zeros(1)


def hooks_a_node(x):
    y = x.sin()
    if y.requires_grad:
        y.grad_fn.register_hook(lambda inputs, outputs: (inputs[0] / 2,))
    return y


def keeps(x):
    KEPT.add_(1)
    return x


TWISTS = {
    "branch": (lambda x: x if x.sum() > 0 else -x, "couples envs|branches", True),
    "item": (lambda x: x * x[0, 0].item(), "Python number", True),
    "numpy": (lambda x: torch.from_numpy(np.sin(x.detach().numpy())), "NumPy", True),
    "list": (lambda x: x + torch.tensor([x[0, 0], x[0, 1]]), "torch.stack", True),
    "mean": (lambda x: x - x.mean(0), "couples envs", True),
    "roll": (lambda x: x.roll(1, 0), "couples envs", False),
    "random": (lambda x: x + torch.randn_like(x), "noise_dim", True),
    "python_random": (lambda x: x + random.random(), "not true to its trace", False),
    "count": (lambda x: x / len(x), "not true to its trace", False),
    "unknown": (lambda x: x + torch.special.bessel_j0(x.detach()), "uses special_bessel_j0", True),
    "shortcut": (lambda x: x + 1 if (x > 0.9).any() else x, "may change the envs", True),
    "selection": (lambda x: x + x[x > 0].sum(), "couples envs", True),
    "float64": (lambda x: ((x.double() + 1e7) - 1e7).float(), "float64", True),
    "node_hook": (hooks_a_node, "a hook on the autograd node", True),
    "state": (keeps, "keeps between steps", True),
}


@dataclass(frozen=True, kw_only=True)
class Twisted(Task):
    twist: str = ""
    gain: float = 0.1
    horizon: int = 10

    state_dim, obs_dim, action_dim = 2, 2, 2

    def reset(self, n, generator):
        return uniform(-1, 1, (n, 2), generator)

    def step(self, state, action):
        after = state + self.gain * action
        after = TWISTS[self.twist][0](after) if self.twist else after
        return Step(after, -after.square().sum(-1, keepdim=True).squeeze())


@pytest.mark.filterwarnings("ignore:Converting a tensor")
@pytest.mark.parametrize("twist", TWISTS)
def test_what_cannot_be_traced_is_named_with_its_line(twist):
    _, words, has_line = TWISTS[twist]
    with pytest.raises(UntraceableError, match=words) as caught:
        programs_of(Twisted(twist=twist))
    assert not has_line or f"{__file__}:" in str(caught.value)


def test_auto_falls_back_and_fused_refuses(tmp_path):
    assert apg_bench.train(SMALL, env=Twisted(twist="unknown")).result["engine"] == "torch"
    assert apg_bench.train(SMALL, env=Twisted).result["engine"] == "fused"
    with pytest.raises(UserError, match=r"engine=fused: Twisted uses special_bessel_j0.*test_tasks.py:\d+"):
        apg_bench.train(SMALL, env=Twisted(twist="unknown"), engine="fused", directory="refused")
    assert not (tmp_path / "refused").exists()


def test_a_graph_past_the_limit_falls_back(monkeypatch):
    monkeypatch.setattr(program, "Graph", lambda *_: Graph(limit=20))
    with pytest.raises(UntraceableError, match="more than 20 scalar operations"):
        programs_of(make_task("push_t"))


def test_float_constants_do_not_change_the_code():
    tasks = [make_task("point_mass_navigate", mass=mass, bonus=bonus) for mass, bonus in ((1, 0), (5, 1), (0.37, 0.01))]
    programs = [programs_of(task).step.program for task in tasks]
    assert len({each.digest for each in programs}) == 1 and not torch.equal(
        programs[0].constants, programs[1].constants
    )


def test_a_damaged_file_in_the_cache_is_compiled_again(tmp_path, monkeypatch):
    monkeypatch.setenv("WARP_CACHE_PATH", str(tmp_path))
    monkeypatch.setattr(toolchain, "_loaded", set())
    source = 'extern "C" int answer() { return 42; }'
    path = toolchain.cache_folder() / f"{toolchain._digest(source, 3)}.o"
    path.write_bytes(b"half a file")
    assert toolchain.load([source], None)[0].address("answer") and path.stat().st_size > 100


@dataclass(frozen=True, kw_only=True)
class Cliff(Task):
    """It drifts right by 1 a step, with a little noise, and fails beyond 2.5: in its third step."""

    horizon: int = 5

    state_dim, obs_dim, action_dim, noise_dim = 1, 1, 1, 1
    defines_success = False

    def reset(self, n, generator):
        return torch.zeros(n, 1)

    def step(self, state, action, noise):
        after = state + 1 + 1e-3 * (action + noise)
        return Step(
            after, after[:, 0], failure=after[:, 0] > 2.5, metrics={"twice": 2 * after[:, 0], "noise": noise[:, 0] ** 2}
        )


@pytest.mark.parametrize("engine", ["torch", "compiled", "fused"])
@pytest.mark.parametrize("algo", ["apg", "shac", "ppo", "hybrid", "sapo", "world_model"])
def test_a_failure_ends_the_episode_and_metrics_are_logged(algo, engine):
    run = apg_bench.train(
        {**SMALL, "total_steps": 2048, "eval.episodes": 512}, env=Cliff, algo=algo, engine=engine, num_envs=16
    )
    scores = run.result["eval"]
    assert (scores["failure_rate"], scores["length"]) == (1, 3)
    assert all("no better than" in text or "the paper's settings" in text for text in run.result["warnings"])
    assert (scores["return"], scores["metrics/twice"]) == pytest.approx((6, 4), abs=0.02)
    assert scores["metrics/noise"] == pytest.approx(1, abs=0.15)
    assert "metrics/twice" in RunDirectory(run.directory).metrics("train")[-1]


@pytest.mark.parametrize("engine", ["compiled", "fused"])
def test_the_quadrotor_agrees_with_the_torch_engine_through_noise_and_failures(engine):
    found = []
    for name in "torch", engine:
        trainer = learner(
            "env=quadrotor", "algo=shac", "env.bound=1.2", "num_envs=19", f"engine={name}", config_dir=ROOT / "examples"
        )
        perturb(trainer.state)
        objective = trainer.context.bootstrap.own_objective(trainer.state, trainer.context)
        found.append(trainer.context.collect(trainer.state, objective=objective))
    assert found[0].failure.any() and torch.equal(found[0].failure, found[1].terminated)
    torch.testing.assert_close(found[1].to_go[found[1].failure], found[1].rewards[found[1].failure])  # No bootstrap.
    assert relative_error(found[1].gradient, found[0].gradient) < 1e-4


def test_the_example_quadrotor_and_algorithm_learn(cli):
    examples = ROOT / "examples"
    run = apg_bench.train(
        env="quadrotor", algo="shac", total_steps=300_000, **{"bootstrap.epochs": 4}, config_dir=examples
    )
    assert run.result["eval"]["success_rate"] > 0.8 and not run.result["warnings"]
    assert "metrics/distance" in cli("report", run.directory).out
    settings = {"lr": 3e-3, "num_envs": 64, "total_steps": 300_000, "gamma": 0.9, "network.init_log_std": -1}
    assert (
        apg_bench.train(settings, env="point_mass_simple", algo="reinforce", config_dir=examples).result["eval"][
            "success_rate"
        ]
        > 0.9
    )
    assert cli("check", "--config-dir", examples, "env=quadrotor", *QUICK).code == 0


def test_the_example_follows_its_path_from_a_table_on_the_fused_engine():
    run = apg_bench.train(env="tracking", preset="tuned", total_steps=200_000, config_dir=ROOT / "examples")
    assert run.result["engine"] == "fused" and not run.result["warnings"] and run.result["eval"]["metrics/error"] < 0.06
