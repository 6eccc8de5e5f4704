"""Fitting chosen fields of a PyTorch task to logged states and actions.

The fields stay plain numbers, so any use that a task makes of them counts. Their derivatives are finite differences.
"""

import dataclasses
import functools
import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from apg_bench.errors import UserError
from apg_bench.fitting.estimation import Replayed, estimate
from apg_bench.fitting.parameters import Parameter
from apg_bench.fitting.posterior import ALWAYS, Unknowns
from apg_bench.fitting.verdicts import BETTER, Verdict, stopped_by_bounds, verdicts_of
from apg_bench.tasks.base import Task, outcome_of

log = logging.getLogger(__name__)
NUDGE = 2e-3  # Of a field's size.
SMALLEST = 0.01  # Without bounds, a field keeps its sign, and this share of its size.
PRIOR = 3.0  # The prior's deviation, in sizes of the field.
WINDOWS_AT_ONCE = 1024


@dataclass(frozen=True)
class TaskFit:
    task: Task  # With the fitted values.
    parameters: dict[str, Verdict]
    error_before: float  # On the held-out steps: the root mean square, in deviations of each number of the state.
    error_after: float

    @property
    def beats_task(self) -> bool:
        return self.error_after < BETTER * self.error_before


class _Windows(NamedTuple):
    states: Tensor  # [step + 1, window, state]
    actions: Tensor  # [step, window, action]


def fit_task(
    task: Task, states: Any, actions: Any, fields: Sequence[str] | Mapping[str, Any], window: int, holdout: float
) -> TaskFit:
    if not 0 < holdout < 1 or not isinstance(window, int) or window < 1:
        raise UserError(f"holdout={holdout} must be between 0 and 1, and window={window} a positive number of steps")
    windows, parameters = _windows(task, states, actions, window), _parameters(task, fields)
    if not 0 < (count := round((1 - holdout) * windows.states.shape[1])) < windows.states.shape[1] or count < 4:
        raise UserError(
            f"the log has only {windows.states.shape[1]} windows of {window} steps; log more, or lower window"
        )
    fitted, tested = (_Windows(*(each[:, part] for each in windows)) for part in (slice(count), slice(count, None)))
    replay = _TaskReplay(task, parameters, fitted)
    ends = [np.array([(getattr(each, end) - each.file) / each.scale for each in parameters]) for end in ("low", "high")]
    found = estimate(
        replay,
        Unknowns(ends[0], ends[1], [ALWAYS] * len(parameters), np.ones(len(parameters))),
        np.zeros(len(parameters)),
    )
    after = replay.task_at(found.value)
    verdicts = {each.name: each for each in verdicts_of(parameters, replay.values, found)}
    if stopped := stopped_by_bounds(list(verdicts.values()), parameters):
        log.warning("Warning: A bound stopped %s. Check the log's signs and units.", ", ".join(stopped))
    return TaskFit(after, verdicts, *(_error(each, tested, windows.states) for each in (task, after)))


class _TaskReplay:
    def __init__(self, task: Task, parameters: list[Parameter], windows: _Windows) -> None:
        self.task, self.parameters = task, parameters
        self.chunks = [
            _Windows(*each) for each in zip(*(part.split(WINDOWS_AT_ONCE, 1) for part in windows), strict=True)
        ]

    def values(self, unknowns: Tensor) -> Tensor:
        files, scales = unknowns.new_tensor([(each.file, each.scale) for each in self.parameters]).T
        return files + scales * unknowns

    def task_at(self, unknowns: np.ndarray) -> Task:
        values: dict[str, list[float]] = {}
        for each, value in zip(self.parameters, self.values(torch.from_numpy(unknowns)).tolist(), strict=True):
            values.setdefault(each.kind, []).append(value)
        kinds = {name: type(getattr(self.task, name)) for name in values}
        changes: dict[str, Any] = {
            name: kinds[name](own) if kinds[name] in (list, tuple) else own[0] for name, own in values.items()
        }
        return dataclasses.replace(self.task, **changes)

    def replay(self, chunk: _Windows, unknowns: np.ndarray) -> Replayed:
        def predicted(at: np.ndarray) -> Tensor:
            return _predicted(self.task_at(at), chunk).mT

        @functools.cache
        def jacobian() -> Tensor:
            """[step, channel, window, unknown]"""
            columns, values = [], self.values(torch.from_numpy(unknowns)).tolist()
            for each, value, way in zip(self.parameters, values, np.eye(len(unknowns)), strict=True):
                nudge = NUDGE * (abs(value) or each.scale / PRIOR)
                down, up = (min(nudge, room) / each.scale for room in (value - each.low, each.high - value))
                columns.append(
                    (predicted(unknowns + up * way) - predicted(unknowns - down * way)) / max(up + down, 1e-30)
                )
            return torch.stack(columns, -1).nan_to_num(0, 0, 0)

        return Replayed(
            predicted(unknowns),
            chunk.states[1:].mT,
            lambda signs: torch.einsum("kscw,scwu->kwu", signs, jacobian()).double(),
        )


@torch.no_grad()
def _predicted(task: Task, windows: _Windows) -> Tensor:
    """[step, window, state], without the task's noise."""
    states = [windows.states[0]]
    for action in windows.actions:
        states.append(
            outcome_of(task, states[-1], action.clamp(-1, 1), action.new_zeros(len(action), task.noise_dim)).state
        )
    return torch.stack(states[1:])


def _error(task: Task, windows: _Windows, all_states: Tensor) -> float:
    deviations = torch.from_numpy(np.nanstd(all_states.numpy(), (0, 1)))
    errors = (_predicted(task, windows) - windows.states[1:]).nan_to_num(math.inf) / deviations
    return float(errors[~windows.states[1:].isnan() & (deviations > 0)].square().mean().sqrt())


def _windows(task: Task, states: Any, actions: Any, length: int) -> _Windows:
    """The steps that an episode's last window lacks are NaN."""
    is_one = len(states) and torch.as_tensor(states[0]).ndim < 2
    states, actions = ([states], [actions]) if is_one else (states, actions)
    if len(states) != len(actions):
        raise UserError(f"there are states for {len(states)} episodes, and actions for {len(actions)}")
    found = []
    for number, episode in enumerate(zip(states, actions, strict=True)):
        own, taken = (_tensor(each) for each in episode)
        if (
            own.shape[1:] != (task.state_dim,)
            or taken.shape[1:] != (task.action_dim,)
            or len(own) - len(taken) not in (0, 1)
        ):
            raise UserError(
                f"episode {number} needs states [time + 1, {task.state_dim}] and actions [time, "
                f"{task.action_dim}], and has "
                f"{list(own.shape)} and {list(taken.shape)}"
            )
        if not (own.isfinite().all() and taken.isfinite().all()):
            raise UserError(f"episode {number} has a number that is not finite; cut the episode in two there")
        if taken.abs().max() > 1.001:
            raise UserError(f"episode {number} has an action of {taken.abs().max():.3g}, and a task's go from -1 to 1")
        for first in range(0, len(own) - 1, length):
            parts = (own[first:][: length + 1], length + 1, math.nan), (taken[first:][:length], length, 0)
            found.append(
                [torch.nn.functional.pad(part, (0, 0, 0, size - len(part)), value=fill) for part, size, fill in parts]
            )
    if not found:
        raise UserError("the log has no step")
    return _Windows(*(torch.stack(each, 1) for each in zip(*found, strict=True)))


def _tensor(values: Any) -> Tensor:
    return (values.detach().cpu() if isinstance(values, Tensor) else torch.tensor(np.asarray(values))).float()


def _parameters(task: Task, fields: Sequence[str] | Mapping[str, Any]) -> list[Parameter]:
    def is_real(value: Any) -> bool:
        return isinstance(value, float) or (
            isinstance(value, list | tuple) and bool(value) and all(isinstance(each, float) for each in value)
        )

    names = [each.name for each in dataclasses.fields(task) if each.init and is_real(getattr(task, each.name))]
    bounds, found = (
        fields if isinstance(fields, Mapping) else dict.fromkeys([fields] if isinstance(fields, str) else fields),
        [],
    )
    for name in (name for name in bounds or [""] if name not in names):
        raise UserError(
            f"{type(task).__name__} has no field {name!r} that holds floats; it has {', '.join(names) or 'none'}"
        )
    for name, ends in bounds.items():
        if ends is not None and (np.shape(ends) != (2,) or not ends[0] < ends[1]):
            raise UserError(f"the bounds of {name} must be (low, high), and are {ends}")
        values = getattr(task, name)
        for label, value in (
            {name: values}.items()
            if isinstance(values, float)
            else {f"{name}/{index}": each for index, each in enumerate(values)}.items()
        ):
            if not (ends or value):
                raise UserError(
                    f"{label} is 0, which gives it no scale; give its bounds, as in fields={{{name!r}: (0, 1)}}"
                )
            low, high = ends or sorted([SMALLEST * value, math.copysign(math.inf, value)])
            found.append(
                Parameter(
                    label, value, "", high - low if math.isfinite(high - low) else PRIOR * (abs(value) or 1), low, high
                )
            )
    return found
