"""Any Gymnasium env, as a black box for PPO."""

import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces

from apg_bench.config.tasks import GymTaskSettings
from apg_bench.errors import UserError


@dataclass(frozen=True, kw_only=True)
class GymTask(GymTaskSettings):
    """`horizon` is the time limit of an env that has none of its own."""

    frames_per_second = 30

    def make(self, **extra: Any) -> gymnasium.Env:
        """One env with flat observations."""
        try:
            with warnings.catch_warnings(action="ignore"):
                env = gymnasium.make(self.id, **{**self.kwargs, **extra})
        except (gymnasium.error.Error, ImportError, TypeError) as error:
            raise UserError(f"env.id={self.id}: {error}") from None
        if not env.observation_space.is_np_flattenable:
            raise UserError(f"env.id={self.id}: cannot flatten the observations {env.observation_space}")
        if not isinstance(env.action_space, spaces.Box | spaces.Discrete):
            raise UserError(f"env.id={self.id}: actions must be Box or Discrete, not {env.action_space}")
        if env.spec is None or env.spec.max_episode_steps is None:
            env = gymnasium.wrappers.TimeLimit(env, self.horizon)
        return gymnasium.wrappers.FlattenObservation(env)

    def picture(self, env: gymnasium.Env) -> Any:
        try:
            return env.render()
        except (gymnasium.error.Error, NotImplementedError) as error:
            raise UserError(f"env.id={self.id} cannot be rendered: {error}") from None

    @cached_property
    def _spaces(self) -> tuple[Any, Any]:
        env = self.make()
        env.close()
        return env.observation_space, env.action_space

    @property
    def action_space(self) -> Any:
        return self._spaces[1]

    @property
    def discrete(self) -> bool:
        return isinstance(self.action_space, spaces.Discrete)

    @property
    def obs_dim(self) -> int:
        return spaces.flatdim(self._spaces[0])

    @property
    def action_dim(self) -> int:
        return spaces.flatdim(self.action_space)

    def action_map(self) -> tuple[np.ndarray, ...]:
        """(scale, shift, low, high), each [action_dim]: the env gets clip(action * scale + shift, low, high).

        So [-1, 1] spans a bounded dimension, and an unbounded one is left alone. An index is only shifted.
        """
        space = self.action_space
        if self.discrete:
            return tuple(np.array([value]) for value in (1, space.start, space.start, space.start + space.n))
        low, high = space.low.ravel(), space.high.ravel()
        bounded = np.isfinite(low) & np.isfinite(high)
        left, right = np.where(bounded, low, -1), np.where(bounded, high, 1)
        return (right - left) / 2, (right + left) / 2, low, high
