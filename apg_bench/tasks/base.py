"""What a task is: pure functions of a state tensor."""

import copy
import math
import re
import traceback
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import FrozenInstanceError, dataclass, replace
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from apg_bench.agent.symmetry import Symmetry
from apg_bench.compiler.loops import repeat as repeat
from apg_bench.compiler.loops import repeat_until as repeat_until
from apg_bench.compiler.loops import when as when
from apg_bench.compiler.program import innermost_line
from apg_bench.config.components import TaskSettings
from apg_bench.config.fields import HOW_TO_HOLD
from apg_bench.errors import UserError
from apg_bench.tasks.canvas import Canvas
from apg_bench.tasks.curriculum import Curriculum

_ANY_NUMBER = (
    "reset(), step() and observe() must take any number of envs, and not only num_envs: "
    "draw each env's own parameters in reset(), and carry them in the state"
)


@dataclass(frozen=True)
class Step:
    """What `step` may return in place of (state, reward, success). It unpacks into those three."""

    state: Tensor  # [n, state_dim]
    reward: Tensor  # [n]
    success: Tensor | None = None  # [n] bool
    failure: Tensor | None = None  # [n] bool: ends the episode, and nothing is bootstrapped.
    metrics: Mapping[str, Tensor] | None = None  # Each [n]; logged, and never differentiated.
    truncated: Tensor | None = None  # [n] bool: ends the episode as the time limit does, so the critic's value follows.

    def __iter__(self) -> Iterator[Tensor]:
        never = torch.zeros_like(self.reward, dtype=torch.bool)
        return iter((self.state, self.reward, never if self.success is None else self.success))

    def __getitem__(self, index: Any) -> Any:
        return tuple(self)[index]


@dataclass(frozen=True)
class WarpStep:
    """One env's step as `wp.func`s over vectors, which the fused engine inlines and differentiates."""

    step: Any  # (state, action, constants) -> next state, reward, success
    constants: Any  # An instance of a `wp.struct`. Its values can change without recompiling.
    observe: Any = None  # (state, constants) -> observation; None if the state is the observation.


@dataclass(frozen=True, kw_only=True)
class Task(TaskSettings, ABC):
    """Subclass as a frozen dataclass, whose fields are the keys of the task's YAML file.

    A task keeps no state and draws no global random numbers. The engine clips actions to [-1, 1] before
    `step` sees them, and handles time limits and resets.
    """

    state_dim: ClassVar[int]
    obs_dim: ClassVar[int]
    action_dim: ClassVar[int]
    noise_dim: ClassVar[int] = 0  # If above 0, `step` gets a third argument: standard normals [n, noise_dim].
    critic_only_dim: ClassVar[int] = 0  # So many of the last observations are hidden from the actor.
    defines_success: ClassVar[bool] = True
    frames_per_second: ClassVar[int] = 25
    scored_by: ClassVar[str | None] = None  # A metric that evaluation sums in place of a shaped reward.
    # Whether the envs' first episodes differ in length. Long episodes in step would show their beginnings too seldom.
    staggers_episodes: ClassVar[bool] = False
    # Whether the gradient differs from the derivative on purpose, as under damping or a straight-through estimator.
    surrogate_gradient: ClassVar[bool] = False
    # What `algo=auto` may be told. None leaves it to judge by the task's size.
    training_seconds: ClassVar[float | None] = None  # Of one core.
    lookahead_steps: ClassVar[int | None] = None  # For how long an action has consequences.
    initial_noise: ClassVar[float | None] = None  # The actions' deviation, if a zero action is already a good guess.
    network_width: ClassVar[int | None] = None  # If the policy has much to remember.
    is_oracle: ClassVar[bool] = False
    has_cheaper_model: ClassVar[bool] = False  # Whether it trains on another model than its file's own.

    @abstractmethod
    def reset(self, n: int, generator: torch.Generator) -> Tensor:
        """Start states [n, state_dim]. The generator is the CPU's, and the engine moves them to its device."""

    @abstractmethod
    def step(self, state: Tensor, action: Tensor) -> Step | tuple[Tensor, Tensor, Tensor]:
        """[n, state_dim], [n, action_dim] -> a `Step`, or the next state, reward [n] and success [n] (bool)."""

    def observe(self, state: Tensor) -> Tensor:
        """[n, state_dim] -> [n, obs_dim]."""
        return state

    def new_curriculum(self) -> Curriculum | None:
        """If there is one, training passes it to `reset` as a third argument. Evaluation does not."""
        return None

    def warp_step(self) -> WarpStep | None:
        """The same step written in Warp, which the fused engine then takes in place of compiling `step`."""
        return None

    def oracle(self) -> "Task":
        """What `engine=torch` runs: a copy with `is_oracle` set, for a step that can then take another simulator."""
        oracle = copy.copy(self)
        vars(oracle)["is_oracle"] = True
        return oracle

    def as_in_file(self, **changes: Any) -> "Task":
        """If it has a cheaper model: a copy with the file's own time step and contacts."""
        return self

    def approximations(self) -> list[str]:
        """Sentences on what the task does not model faithfully. A run keeps them as warnings."""
        return []

    def findings(self) -> list[str]:
        """Sentences on what the task worked out by itself, such as an arm's tip. A run prints and keeps them."""
        return []

    def has_gradients(self) -> bool:
        """False if it steps a model file in MuJoCo itself."""
        return not any(getattr(part, "is_in_mujoco", False) for part in vars(self).values())

    def warnings_on_scores(self, scores: Mapping[str, Any]) -> list[str]:
        """Sentences on what is wrong with a policy that has these scores in MuJoCo."""
        return []

    @property
    def mirror_symmetry(self) -> Symmetry | None:
        """For a task that is its own mirror image."""
        return None

    def draw(self, state: list[float], canvas: Canvas) -> None:
        raise UserError(f"{type(self).__name__} has no draw(state, canvas) method, so it cannot be rendered")

    def render(self, state: list[float], pixels: int = 320) -> np.ndarray:
        """One state as [pixels, pixels, 3] bytes."""
        canvas = Canvas(pixels)
        self.draw(state, canvas)
        return canvas.array()

    def fill(self, struct: Any, **values: Any) -> Any:
        """An instance of a `wp.struct`, each field from `values` or this task's attribute of that name."""
        from apg_bench.bridge import start_warp

        start_warp()
        instance = struct()
        for name in struct.vars:
            setattr(instance, name, values[name] if name in values else getattr(self, name))
        return instance


def outcome_of(task: Task, state: Tensor, action: Tensor, noise: Tensor | None = None) -> Step:
    """`task.step` as a `Step` with a success, whichever form it has, and with its shapes checked."""
    step: Any = task.step
    with explaining_errors(task, "step()", len(state)):
        outcome = step(state, action, noise) if task.noise_dim else step(state, action)
    if not isinstance(outcome, Step):
        if not isinstance(outcome, tuple | list) or len(outcome) != 3:
            raise UserError(f"{type(task).__name__}: step() must return a Step, or the next state, reward and success")
        outcome = Step(*outcome)
    count = len(state)
    expect_shape(task, "step()'s next state", outcome.state, (count, task.state_dim))
    expect_shape(task, "step()'s reward", outcome.reward, (count,))
    for name, flags in ("success", outcome.success), ("failure", outcome.failure), ("truncated", outcome.truncated):
        if flags is not None:
            expect_shape(task, f"step()'s {name}", flags, (count,), is_flag=True)
    for name, values in (outcome.metrics or {}).items():
        expect_shape(task, f"step()'s metric {name}", values, (count,))
    return outcome if outcome.success is not None else replace(outcome, success=outcome[2])


@contextmanager
def explaining_errors(task: Task, method: str, envs: int) -> Iterator[None]:
    """Errors of a task's code whose own words would not lead to their cause."""
    try:
        yield
    except (FrozenInstanceError, RuntimeError, IndexError, ValueError, AssertionError) as error:
        place = innermost_line(traceback.extract_tb(error.__traceback__))
        origin = f"{type(task).__name__}: {method} fails for {envs} envs{f' at {place}' if place else ''}: {error}"
        if isinstance(error, FrozenInstanceError):
            raise UserError(f"{origin}. {HOW_TO_HOLD}") from error
        if re.search(rf"(?i)(size|shape).*\b{envs}\b.*dimension 0|(size|shape|mask).*[\[( ]{envs}\b", str(error)):
            raise UserError(f"{origin}. {_ANY_NUMBER}") from error
        raise


def expect_shape(task: Task, name: str, value: object, shape: tuple[int, ...], is_flag: bool = False) -> None:
    """Broadcasting would hide a wrong shape, and give a wrong loss."""
    if not isinstance(value, Tensor):
        raise UserError(f"{type(task).__name__}: {name} is a {type(value).__name__}, not a tensor")
    if value.shape != shape or (is_flag and value.dtype != torch.bool):
        found, wanted = f"{value.dtype} {list(value.shape)}", f"{'torch.bool ' * is_flag}{list(shape)}"
        hint = f". {_ANY_NUMBER}" if value.shape[1:] == shape[1:] and value.shape[:1] not in (shape[:1], ()) else ""
        raise UserError(f"{type(task).__name__}: for {shape[0]} envs, {name} is {found}, not {wanted}{hint}")


def offered_in_warp(task: Task) -> WarpStep | None:
    """The task's Warp step, unless a subclass has since overridden `step` or `observe`, and so left it behind."""
    for kind in type(task).__mro__:
        if "warp_step" in vars(kind):
            return task.warp_step()
        if "step" in vars(kind) or "observe" in vars(kind):
            break
    return None


def uniform(low: float, high: float, shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
    return torch.empty(shape, device=generator.device).uniform_(low, high, generator=generator)


def length(vectors: Tensor) -> Tensor:
    """The norm over the last dimension. Its gradient at zero is zero, where a square root's is NaN."""
    return torch.linalg.vector_norm(vectors, dim=-1)


def wrap(angle: Tensor) -> Tensor:
    """Into [-pi, pi), with gradient 1 everywhere."""
    return angle - math.tau * torch.floor(angle / math.tau + 0.5)


def bell(distance: Tensor, width: float) -> Tensor:
    return torch.exp(-distance.square() / (2 * width**2))
