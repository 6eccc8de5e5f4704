"""`obs_history`: any task, with the actor's earlier observations in front of the present one, the oldest first.

Those from before an episode began are copies of its first.
"""

from dataclasses import replace
from typing import Any

import gymnasium
import numpy as np
import torch
from torch import Tensor

from apg_bench.agent.symmetry import Mirror, Symmetry
from apg_bench.tasks.base import Step, outcome_of


def with_history(task: Any, length: int | None, seen: int | None = None) -> Any:
    """`length` counts the present observation too. Of a Gymnasium env's, only the first `seen` numbers are kept."""
    if (length or 1) == 1:
        return task
    kind, own = (_TaskHistory if task.differentiable else _GymHistory), type(task)
    # Messages name the task's class, and the checks before training ask for its module.
    return type(own.__name__, (kind,), {"__module__": own.__module__})(task, length, seen)


def without_history(task: Any) -> Any:
    return task.inner if isinstance(task, _History) else task


class _History:
    """It is the inner task in all else."""

    def __init__(self, inner: Any, length: int, seen: int | None = None) -> None:
        self.inner, self.length, hidden = inner, length, getattr(inner, "critic_only_dim", 0)
        self.seen = seen or inner.obs_dim - hidden
        self.obs_dim = length * self.seen + hidden

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return getattr(self.inner, name)


class _GymHistory(_History):
    def make(self, **extra: Any) -> gymnasium.Env:
        wrappers, space = gymnasium.wrappers, gymnasium.spaces.Box(-np.inf, np.inf, (self.seen,))
        env: Any = wrappers.TransformObservation(
            self.inner.make(**extra), lambda obs: obs[: self.seen].astype("f"), space
        )
        return wrappers.FlattenObservation(wrappers.FrameStackObservation(env, self.length))


class _TaskHistory(_History):
    """The earlier observations follow the inner task's state."""

    @property
    def state_dim(self) -> int:
        return self.inner.state_dim + (self.length - 1) * self.seen

    def reset(self, *arguments: Any) -> Tensor:
        state = self.inner.reset(*arguments)
        return torch.cat([state, self.inner.observe(state)[:, : self.seen].repeat(1, self.length - 1)], 1)

    def step(self, state: Tensor, action: Tensor, noise: Tensor | None = None) -> Step:
        own, earlier = state[:, : self.inner.state_dim], self.observe(state)[:, self.seen : self.length * self.seen]
        step = outcome_of(self.inner, own.clone(), action, noise)
        return replace(step, state=torch.cat([step.state, earlier], 1))

    def observe(self, state: Tensor) -> Tensor:
        size = self.inner.state_dim
        return torch.cat([state[:, size:], self.inner.observe(state[:, :size])], 1)

    def render(self, state: list[float], pixels: int = 320) -> np.ndarray:
        return self.inner.render(state[: self.inner.state_dim], pixels)

    def oracle(self) -> Any:
        return with_history(self.inner.oracle(), self.length)

    def as_in_file(self, **changes: Any) -> Any:
        return with_history(self.inner.as_in_file(**changes), self.length)

    @property
    def mirror_symmetry(self) -> Symmetry | None:
        if not (own := self.inner.mirror_symmetry):
            return None
        earlier = [Mirror(*(part[: self.seen] for part in own.obs))] * (self.length - 1)
        return own._replace(obs=Mirror.joined([*earlier, own.obs]))
