"""Where a controller begins to fail, in MuJoCo and on the user's own file."""

import functools
import math
import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from tabulate import tabulate
from torch import Tensor

from apg_bench.agent.policy import GreedyPolicy, StandalonePolicy
from apg_bench.algos.state import CPU, generator_for
from apg_bench.analysis.controller import write_controller
from apg_bench.assets import play_track, play_walk
from apg_bench.assets.play_controller import Controller
from apg_bench.assets.play_servos import PUSH_SECONDS, Conditions, has_free_base
from apg_bench.config.machine import allotted_cores
from apg_bench.engines.autograd import TorchEngine
from apg_bench.tasks import parts
from apg_bench.tasks.history import with_history, without_history
from apg_bench.tasks.parts.base import zeros
from apg_bench.tasks.parts.events import pushed
from apg_bench.tasks.terms import Fields
from apg_bench.waiting import counted

TOLERATED = 0.1  # The share of episodes with a fall. For a user's task, the change from its usual rates and return.
STRETCH_SECONDS = 10
# Each goes from mild to severe, with how a value is shown.
LEVELS: dict[str, tuple[list[float], str]] = {
    "delay": ([0.02, 0.03, 0.045, 0.06, 0.08], "{:g} s"),
    "mass": ([1.25, 1.5, 1.75, 2], "x {:g}"),
    "friction": ([0.6, 0.4, 0.25, 0.15], "x {:g}"),
    "push": ([0.5, 1, 1.5, 2], "{:g} m/s"),
}


Cases = dict[tuple[str, str], Conditions]


def robustness_table(task: Any, policy: StandalonePolicy, episodes: int, seed: int) -> str:
    usual, kinds = Conditions(), [kind for kind in LEVELS if kind != "push" or has_free_base(task.light_scene)]
    cases = {("usual", ""): usual} | {
        (kind, LEVELS[kind][1].format(value)): replace(usual, **{kind: value})
        for kind in kinds
        for value in LEVELS[kind][0]
    }
    rows, are_bad, verdict = {"walk": _of_walker, "track": _of_tracker}.get(task.player, _of_task)(
        task, policy, cases, episodes, seed
    )
    firsts = {kind: level for (kind, level), is_bad in reversed([*zip(cases, are_bad, strict=True)]) if is_bad}
    limits = "; ".join(f"{kind}: {f'from {firsts[kind]}' if kind in firsts else 'at no level tried'}" for kind in kinds)
    limits = "the usual conditions already" if are_bad[0] else limits
    table = [{"Change": kind, "To": level} | row for (kind, level), row in zip(cases, rows, strict=True)]
    return (
        f"{episodes} episodes a row. The usual conditions are {usual.delay:g} s of delay, mass x {usual.mass:g}, "
        f"sensor noise and no pushes.\n\n{tabulate(table, 'keys', disable_numparse=True)}\n\n{verdict} under {limits}."
    )


def _of_walker(task: Any, policy: StandalonePolicy, cases: Cases, episodes: int, seed: int) -> tuple[list, list, str]:
    """Each case's row, whether it went badly, and what that means."""
    scores = _played(task, policy, cases, functools.partial(play_walk.play, episodes=episodes, seed=seed))
    shown = {"speed_error": "Speed error, m/s", "turning_error": "Turning error, rad/s", "slip": "Slip, m/s"}
    rows = [
        {"Falls": f"{own['falls']:.0%}"} | {text: f"{own[key]:.2f}" for key, text in shown.items()} for own in scores
    ]
    return rows, [own["falls"] > TOLERATED for own in scores], f"It falls in more than {TOLERATED:.0%} of episodes"


def _of_tracker(task: Any, policy: StandalonePolicy, cases: Cases, episodes: int, seed: int) -> tuple[list, list, str]:
    """The same. The episodes are spread over the clips, in stretches."""

    def play(model: Any, controller: Controller, conditions: Conditions) -> dict[str, float]:
        stretches = play_track.stretches_of(controller.about, STRETCH_SECONDS)
        chosen = [stretches[number * len(stretches) // episodes] for number in range(episodes)]
        return play_track.play(model, controller, conditions, 1, seed, stretches=chosen)

    scores = _played(task, policy, cases, play)
    rows = [
        {"Failures": f"{1 - own['reaches_end']:.0%}", "Body error, m": f"{own['body_error']:.3f}"} for own in scores
    ]
    verdict = f"It loses the clip in more than {TOLERATED:.0%} of stretches of up to {STRETCH_SECONDS} s"
    return rows, [1 - own["reaches_end"] > TOLERATED + 1e-6 for own in scores], verdict


def _played(task: Any, policy: StandalonePolicy, cases: Cases, play: Callable) -> list[dict[str, float]]:
    """The exported controller plays as in play.py."""
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(allotted_cores()) as pool:
        write_controller(task, policy, path := Path(folder, "controller.onnx"))
        played = pool.map(lambda each: play(task.light_scene, Controller(path), each), cases.values())
        return list(counted(played, len(cases), "Playing"))


def _of_task(task: Any, policy: StandalonePolicy, cases: Cases, episodes: int, seed: int) -> tuple[list, list, str]:
    """The same, but only a task's own terms can judge it. So it plays all cases at once, from the same start states."""
    own = without_history(task)
    greedy: Any = policy if isinstance(policy, GreedyPolicy) else policy.policy
    replacing = [parts.Delay(max(each.delay for each in cases.values()), takes_fit=False), parts.Mass()]
    replacing += [parts.Pushes(0.0), _SteadyPushes()] * has_free_base(own.light_scene)
    trial = own.as_in_file(replacing, simulator="mujoco", vary={"friction": (1, 1)})
    starts = trial.reset(episodes, generator := generator_for("evaluation", seed)).repeat(len(cases), 1)
    fields = trial.fields(starts).stored_fields  # Each is a view of the states.
    for name, kind in {"delay": "delay", "weight": "mass", "varied_friction": "friction", "push_speed": "push"}.items():
        if name in fields:
            values = torch.tensor([getattr(each, kind) for each in cases.values()]).repeat_interleave(episodes)
            fields[name].copy_(values.view_as(fields[name]))
    vars(trial)["reset"] = lambda *_: starts
    engine, seen = (
        TorchEngine(with_history(trial, getattr(policy, "length", 1)), CPU),
        greedy.policy.actor.architecture.inputs,
    )
    played = engine.play(lambda obs, noise: greedy(obs[:, :seen]), len(starts), generator)  # type: ignore[arg-type]
    columns = {"Return": played.held_returns, "Failures": played.failure, "Successes": played.success}
    scores = {name: each.float().view(-1, episodes).mean(1) for name, each in columns.items() if each is not None}
    losses = [
        (scores["Return"][0] - scores["Return"]) / scores["Return"][0].abs(),
        scores["Failures"] - scores["Failures"][0],
    ]
    losses += [scores["Successes"][0] - scores["Successes"]] if "Successes" in scores else []
    rows = [
        {name: f"{each[row]:.4g}" if name == "Return" else f"{each[row]:.0%}" for name, each in scores.items()}
        for row in range(len(cases))
    ]
    return (
        rows,
        (torch.stack(losses) > TOLERATED + 1e-6).any(0).tolist(),
        f"The return, the failures or the successes get more than {TOLERATED:.0%} worse",
    )


class _SteadyPushes(parts.Part):
    """Of the field `push_speed`, in a random direction: as often as in play.py, or half-way through a short episode."""

    noise_dim = 2

    def start(self, state: Fields, generator: torch.Generator) -> dict[str, Tensor]:
        return {"push_speed": zeros(state, 1), "push_clock": zeros(state, 1)}

    def before_physics(self, state: Fields, noise: Tensor, drive: parts.Drive) -> Fields:
        clock, period = state.push_clock + 1, min(round(PUSH_SECONDS / self.task.dt), math.ceil(self.task.horizon / 2))
        push = state.push_speed * torch.nn.functional.normalize(noise) * (clock % period == 0)
        return pushed(self.task, state.replace(push_clock=clock), push)
