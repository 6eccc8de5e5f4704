"""Any Gymnasium env, as a black box."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import gymnasium
import numpy as np

from apg_bench.config.components import TaskSettings
from apg_bench.config.fields import Count
from apg_bench.errors import UserError
from apg_bench.mujoco_log import silenced

UNBOUNDED = 1e6  # A bound this large only stands for "any number".


@contextmanager
def _quietly(env_id: str) -> Iterator[None]:
    """MuJoCo finds deprecated attributes in Gymnasium's own files, and would log each to the user's folder."""
    spec = gymnasium.registry.get(env_id)
    is_mujoco = spec and str(spec.entry_point).startswith("gymnasium.envs.mujoco")
    with warnings.catch_warnings(action="ignore"), silenced() if is_mujoco else nullcontext():
        yield


@dataclass(frozen=True, kw_only=True)
class GymTask(TaskSettings):
    """`horizon` replaces the env's time limit. Where there is neither, an episode is cut at `max_steps`."""

    id: str
    kwargs: dict[str, Any]
    horizon: Count | None = None  # type: ignore[assignment]
    max_steps: Count = 1000

    differentiable: ClassVar[bool] = False
    supports_float64: ClassVar[bool] = False
    noise_dim, frames_per_second = 0, 30

    @property
    def step_limit(self) -> int:
        return self.horizon or self.max_steps

    def verify(self) -> None:
        self.make().close()

    def approximations(self) -> list[str]:
        return []

    def make(self, **extra: Any) -> gymnasium.Env:
        """One env with flat observations."""
        limit = {"max_episode_steps": self.horizon} if self.horizon else {}
        try:
            with _quietly(self.id):
                env = gymnasium.make(self.id, **{"disable_env_checker": True, **self.kwargs, **limit, **extra})
        except (gymnasium.error.Error, ImportError, TypeError) as error:
            raise UserError(f"env.id={self.id}: {error}") from None
        spaces, seen = gymnasium.spaces, env.observation_space
        if not seen.is_np_flattenable:
            raise UserError(f"env.id={self.id}: cannot flatten the observations {seen}")
        if not isinstance(env.action_space, spaces.Box | spaces.Discrete | spaces.MultiDiscrete | spaces.MultiBinary):
            raise UserError(
                f"env.id={self.id}: actions must be Box, Discrete, MultiDiscrete or MultiBinary, not {env.action_space}"
            )
        if env.spec is None or env.spec.max_episode_steps is None:
            from apg_bench.tasks.gym_cut import Cut

            env = Cut(env, self.max_steps)
        return (
            env if isinstance(seen, spaces.Box) and len(seen.shape) == 1 else gymnasium.wrappers.FlattenObservation(env)
        )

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
        return not isinstance(self.action_space, gymnasium.spaces.Box)

    @property
    def choices(self) -> tuple[int, ...]:
        """Each discrete action's number of options."""
        space = self.action_space
        if isinstance(space, gymnasium.spaces.MultiBinary):
            return (2,) * int(np.prod(space.shape))
        return tuple(np.ravel(getattr(space, "nvec", getattr(space, "n", ()))).tolist())

    @property
    def whole_numbers(self) -> bool:
        return self.action_space.dtype.kind != "f"

    @property
    def obs_dim(self) -> int:
        return gymnasium.spaces.flatdim(self._spaces[0])

    @property
    def action_dim(self) -> int:
        """The actor's outputs."""
        return sum(self.choices) if self.discrete else gymnasium.spaces.flatdim(self.action_space)

    def action_map(self) -> tuple[np.ndarray, ...]:
        """(scale, shift, low, high), each [action]: the env gets clip(action * scale + shift, low, high).

        So [-1, 1] spans a bounded dimension, and an unbounded one is left alone. An index is only shifted.
        """
        space = self.action_space
        if self.discrete:
            start = np.ravel(getattr(space, "start", 0)) + np.zeros(len(self.choices), int)
            return np.ones_like(start), start, start, start + self.choices
        low, high = (end.ravel().astype(np.result_type(end, np.float32)) for end in (space.low, space.high))
        bounded = (np.abs(low) < UNBOUNDED) & (np.abs(high) < UNBOUNDED)
        left, right = np.where(bounded, low, -1), np.where(bounded, high, 1)
        return (right - left) / 2, (right + left) / 2, low, high
