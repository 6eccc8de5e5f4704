"""Code that the compiler could get wrong in silence, and code whose own error would mislead."""

import re
from dataclasses import dataclass
from types import SimpleNamespace

import pytest
import torch
from helpers import ROOT

import apg_bench
from apg_bench import UserError, make_task
from apg_bench.compiler import compiled
from apg_bench.engines.programs import programs_of
from apg_bench.runs import recheck
from apg_bench.runs.directory import RunDirectory
from apg_bench.tasks.base import Step, Task, uniform

SMALL = {"total_steps": 4000, "eval.episodes": 8, "eval.curve_episodes": 4, "eval.points": 1, "logger": "none"}
TABLE, PER_ENV = torch.arange(10.0), torch.ones(4, 1)


@torch.jit.script
def wall(x):
    return x - 5 * (x - 0.3).relu().square()


class Damping(torch.autograd.Function):
    forward = staticmethod(lambda ctx, x: x.clone())
    backward = staticmethod(lambda ctx, gradient: 0.5 * gradient)


def hooked(x):
    if x.requires_grad:
        x.register_hook(lambda gradient: 0.5 * gradient)
    return x


def asserting(x):
    assert (x < 1.5).all(), "too far"
    return x


def hidden_from_the_tracer(x):
    """It reads its input where no dispatch mode looks, and matters only far from the start."""
    with torch._C._DisableTorchDispatch(), torch._C.DisableTorchFunction():
        is_far = (x.detach() > 1.5).float()
    return x - 0.1 * is_far


CHANGES = {
    "wall": wall,
    "damping": Damping.apply,
    "hook": hooked,
    "assertion": asserting,
    "hidden": hidden_from_the_tracer,
    "index": lambda x: x + 0 * TABLE[(6 * x.detach()).long().clamp_min(0)],
    "overflow": lambda x: x + 1e-38 * (60 * x).exp(),
    "fixed batch": lambda x: x * PER_ENV,
}


@dataclass(frozen=True, kw_only=True)
class Runner(Task):
    """It learns to run right, to 2, where random actions do not take it."""

    change: str
    horizon: int = 20

    state_dim, obs_dim, action_dim = 1, 1, 1

    def reset(self, n, generator):
        return uniform(-0.1, 0, (n, 1), generator)

    def step(self, state, action):
        after = CHANGES[self.change](state + 0.1 * action)
        return Step(after, after[:, 0])


@dataclass(frozen=True, kw_only=True)
class Declared(Runner):
    surrogate_gradient = True


@dataclass(frozen=True, kw_only=True)
class Owner(Runner):
    def __post_init__(self):
        self.model = torch.nn.Linear(1, 1)


def train(task, **settings):
    return apg_bench.train({**SMALL, "lr": 0.01, **settings}, env=task, directory=settings.get("engine", "auto"))


@pytest.mark.parametrize("change", ["wall", "damping", "hook"])
def test_the_engines_follow_the_same_gradient(change):
    runs = [train(Declared(change=change), engine=engine, total_steps=800) for engine in ("fused", "torch")]
    fused, eager = ([row["grad_norm"] for row in RunDirectory(run.directory).metrics("train")] for run in runs)
    assert fused == pytest.approx(eager, rel=1e-3) and "gradient" not in " ".join(runs[0].result["warnings"])


def test_a_changed_gradient_that_is_not_declared_is_named_with_a_way_on(cli):
    warning = train(Runner(change="hook"), engine="fused").result["warnings"][0]
    assert f"the hook at {__file__}:" in warning and "surrogate_gradient = True" in warning
    with pytest.raises(UserError, match=r"backward\(\) of Damping.*surrogate_gradient = True"):
        train(Runner(change="damping"))
    (command,) = re.findall(r"apg-bench (resume .*)", cli("status", "auto").out + cli("resume", "auto").err)[-1:]
    assert cli(*command.split()).code == 0


def test_a_step_that_differs_only_where_the_policy_gets_to_is_found_during_training(monkeypatch):
    monkeypatch.setattr(recheck, "TIME_SHARE", 1e9)
    result = train(Runner(change="hidden"), gradient_check="skip").result
    assert result["engine"] == "torch" and "that the policy reached" in result["warnings"][0]
    with pytest.raises(UserError, match=r"that the policy reached.*other values.*engine=torch"):
        train(Runner(change="hidden"), gradient_check="skip", engine="fused")


@pytest.mark.parametrize(("error", "is_found"), [(2e-5, False), (2e-2, True)])
def test_rounding_is_no_disagreement_where_the_policy_has_come_to_rest(monkeypatch, error, is_found):
    engine, at_rest = SimpleNamespace(task=Runner(change="wall"), device="cpu"), torch.zeros(4, 8, 1)
    engine.programs = programs_of(engine.task)
    monkeypatch.setitem(CHANGES, "wall", lambda x: x + error)
    trajectory = SimpleNamespace(states=at_rest, actions=at_rest, rewards=at_rest[..., 0])
    problem = recheck.Recheck(engine, 1, False).problem(trajectory, SimpleNamespace(squashed=torch.tanh))
    assert bool(problem) == is_found


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ("index", r"raises IndexError at {}:\d+, from the state \[1\.\d+\].*index 10 is out of bounds"),
        ("assertion", r"raises AssertionError at {}:\d+, from the state .*too far"),
        ("overflow", r"at step \d+ of a rollout, the next state is not finite, from the state .* exp gives at {}:\d+"),
        ("fixed batch", r"fails for \d+ envs at {}:\d+.*must take any number of envs"),
    ],
)
def test_a_fault_of_the_step_is_named_with_its_line(change, words):
    with pytest.raises(UserError, match=words.format(__file__)):
        train(Runner(change=change), engine="fused")


def test_a_task_that_sets_an_attribute_is_told_how_to_hold_a_module():
    with pytest.raises(UserError, match=r"cached_property.*custom-tasks\.md#(.+)") as caught:
        train(Owner, **{"+env.change": "wall"})
    heading = re.search(r"md#([\w-]+)", str(caught.value))[1].replace("-", " ")
    assert f"## {heading}" in (ROOT / "docs/custom-tasks.md").read_text().lower()


def test_a_verdict_holds_for_its_own_constants_and_processor_alone(monkeypatch, tmp_path):
    compared, compare = [], compiled.disagreement_on
    monkeypatch.setattr(compiled, "disagreement_on", lambda *args: compared.append(1) or compare(*args))
    monkeypatch.setattr(compiled, "LARGE", 30)
    monkeypatch.setenv("WARP_CACHE_PATH", str(tmp_path))

    def comparisons(**constants):
        compared.clear()
        programs_of(make_task("point_mass_navigate", **constants))
        return len(compared) - 1  # The observation's program is small, and always compared.

    assert [comparisons(), comparisons(), comparisons(mass=2)] == [1, 0, 1]
    monkeypatch.setattr(compiled.warp_internals, "machine", lambda: "another")
    assert comparisons() == 1
    compared.clear()
    for weight in 0.3, 0.4:
        programs_of(make_task("inverted_double_pendulum", rewards={"spin": weight}))
    assert len(compared) <= 3  # The step once, and at most each observation.


def test_a_tables_size_changes_neither_the_code_nor_the_work():
    def program(rows):
        table = torch.linspace(0, 1, rows)
        CHANGES["table"] = lambda x: x + table[(x.detach().abs().clamp_max(1) * (rows - 1.0)).long()]
        return programs_of(Runner(change="table")).step.program

    small, large = program(100), program(250_000)
    assert (small.digest, small.work) == (large.digest, large.work)
