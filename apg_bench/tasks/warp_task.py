"""Tasks written once, in Warp. The torch engine reaches them through the tape."""

import functools
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import warp as wp
from torch import Tensor

from apg_bench.bridge.tape import call_warp
from apg_bench.tasks.base import Task, WarpStep
from apg_bench.warp_internals import last_parameter_type


def vector(length: int) -> Any:
    """Warp's float vector type of this length."""
    return wp.types.vector(length, float)


@dataclass(frozen=True, kw_only=True)
class WarpTask(Task):
    """Implement `reset` in PyTorch and `warp_step`; `step` and `observe` follow from them."""

    supports_float64: ClassVar[bool] = False

    @abstractmethod
    def warp_step(self) -> WarpStep: ...

    def step(self, state: Tensor, action: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        def program(states: wp.array, actions: wp.array) -> list[wp.array]:
            rewards = wp.empty(len(states), dtype=float, requires_grad=states.requires_grad)
            outputs = [wp.empty_like(states), rewards, wp.empty(len(states), dtype=wp.bool)]
            wp.launch(self.kernels[0], len(states), [states, actions, self._constants], outputs)
            return outputs

        inputs = (state, vector(self.state_dim)), (action, vector(self.action_dim))
        next_state, reward, success = call_warp(program, *inputs)
        return next_state, reward, success

    def observe(self, state: Tensor) -> Tensor:
        def program(states: wp.array) -> list[wp.array]:
            obs = wp.empty(len(states), dtype=vector(self.obs_dim), requires_grad=states.requires_grad)
            wp.launch(self.kernels[1], len(states), [states, self._constants], [obs])
            return [obs]

        return call_warp(program, (state, vector(self.state_dim)))[0]

    @functools.cached_property
    def _constants(self) -> Any:
        return self.warp_step().constants

    @functools.cached_property
    def kernels(self) -> tuple[wp.Kernel, wp.Kernel]:
        """The batched step and observation."""
        return _batched(functions_of(self))


@dataclass(frozen=True)
class StepFunctions:
    """All that kernels are specialised on, and so the key under which they are kept."""

    step: Any
    observe: Any
    constants: Any  # The struct's type.
    state_dim: int
    obs_dim: int
    action_dim: int


def functions_of(task: Task) -> StepFunctions:
    offered = task.warp_step()
    assert offered is not None
    constants = last_parameter_type(offered.step)
    observe = offered.observe or _whole_state(task.state_dim, constants)
    return StepFunctions(offered.step, observe, constants, task.state_dim, task.obs_dim, task.action_dim)


@functools.cache
def _whole_state(state_dim: int, Constants: Any) -> Any:
    State = vector(state_dim)

    @wp.func
    def observe(state: State, constants: Constants) -> State:
        return state

    return observe


@functools.cache
def _batched(task: StepFunctions) -> tuple[wp.Kernel, wp.Kernel]:
    State, Obs, Action = vector(task.state_dim), vector(task.obs_dim), vector(task.action_dim)
    step, observe, Constants = task.step, task.observe, task.constants

    @wp.kernel(module="unique")
    def step_all(
        states: wp.array[State],
        actions: wp.array[Action],
        constants: Constants,
        next_states: wp.array[State],
        rewards: wp.array[float],
        successes: wp.array[wp.bool],
    ) -> None:
        env = wp.tid()
        next_state, reward, success = step(states[env], actions[env], constants)
        next_states[env] = next_state
        rewards[env] = reward
        successes[env] = success

    @wp.kernel(module="unique")
    def observe_all(states: wp.array[State], constants: Constants, obs: wp.array[Obs]) -> None:
        env = wp.tid()
        obs[env] = observe(states[env], constants)

    return step_all, observe_all
