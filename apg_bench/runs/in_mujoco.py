"""A task on a model file, held to MuJoCo: its steps before training, and its episodes after."""

import functools
import sys
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from apg_bench.algos.state import CPU, generator_for
from apg_bench.compiler.compiled import apply
from apg_bench.engines.autograd import TorchEngine, transition
from apg_bench.engines.base import Episodes
from apg_bench.engines.programs import Stepping, TaskPrograms

RANDOM_ENVS, RANDOM_STEPS, COMPARED_STATES = 16, 40, 128
MIN_EPISODES, MAX_STEPS = 16, 25_600
NOTABLE = 0.1  # Of the return; and for a rate, of the episodes.


def is_on_a_model_file(task: Any) -> bool:
    """Whether its step runs a `Robot`, be it a built-in task or a user's."""
    if not task.differentiable or "apg_bench.robots.robot" not in sys.modules:
        return False
    return getattr(task, "simulator", None) == "mujoco" or bool(_random_visits(task, 1))


def step_comparisons(task: Any, programs: TaskPrograms | None = None) -> list[Any]:
    """A `Comparison` for each of the task's robots, on states that random actions reach.

    A compiled step gets there far sooner than MuJoCo does under the task's PyTorch.
    """
    if not is_on_a_model_file(task):
        return []
    from apg_bench.robots.reference import stepping_in_mujoco

    if not programs:
        return _compared(_random_visits(task, min(RANDOM_STEPS, task.horizon)))
    reached = Stepping(task).samples(functools.partial(apply, programs.step), COMPARED_STATES, RANDOM_STEPS)
    with stepping_in_mujoco() as visits, torch.random.fork_rng(devices=[]):
        transition(task, *reached)
    return _compared(visits)


def describe_mismatch(comparison: Any) -> str:
    causes = comparison.likely_causes()
    return f"The twin's step differs from MuJoCo's on {comparison.robot.name}, by {comparison.errors}. " + (
        f"The likely cause is {'; and '.join(causes)}." if causes else "No single cause stands out."
    )


def episode_count(task: Any, episodes: int) -> int:
    return min(episodes, max(MIN_EPISODES, MAX_STEPS // task.horizon))


def play(task: Any, policy: Any, count: int, seed: int) -> tuple[Episodes, Callable[[], list[Any]]]:
    """Episodes in MuJoCo, and a function that compares the twin on the states that they visited."""
    from apg_bench.robots.reference import stepping_in_mujoco

    with stepping_in_mujoco() as visits:
        episodes = TorchEngine(task, CPU).play(policy, count, generator_for("evaluation", seed))
    return episodes, lambda: _compared(visits)


def differences(twin: Episodes, mujoco: Episodes) -> list[str]:
    """Those that are both large and beyond chance. The episodes are pairs, from the same start states."""
    found = []
    for name, field in ("return", "returns"), ("failure rate", "failure"), ("success rate", "success"):
        if getattr(twin, field) is None:
            continue
        ours, theirs = (getattr(episodes, field).cpu().double() for episodes in (twin, mujoco))
        is_return, gaps = field == "returns", theirs - ours
        scale = max(ours.abs().mean(), theirs.abs().mean()) if is_return else 1
        chance = 2 * gaps.std() / len(gaps) ** 0.5 if len(gaps) > 1 else 0
        if not gaps.mean().abs() <= max(NOTABLE * scale, chance):
            form = ".4g" if is_return else ".0%"
            found.append(f"its {name} is {theirs.mean():{form}} in MuJoCo, and {ours.mean():{form}} in the twin")
    return found


def _random_visits(task: Any, steps: int) -> dict[Any, list[tuple[Tensor, ...]]]:
    from apg_bench.robots.reference import stepping_in_mujoco

    engine, generator = TorchEngine(task, CPU), torch.Generator().manual_seed(0)
    with stepping_in_mujoco() as visits, torch.random.fork_rng(devices=[]):
        starts, noise = task.reset(RANDOM_ENVS, generator), engine.noise(steps, RANDOM_ENVS, generator)
        engine.whole_episodes(lambda obs, noise: 0.5 * noise, starts, noise)  # type: ignore[arg-type]
    return visits  # type: ignore[return-value]


def _compared(visits: dict[Any, Any]) -> list[Any]:
    from apg_bench.robots.fidelity import Comparison

    return [Comparison(robot, states) for robot, states in visits.items() if not robot.missing]
