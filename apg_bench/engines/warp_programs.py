"""A task that is written in Warp, behind the same two passes as a traced one."""

import ctypes
import functools
from typing import Any

import torch
import warp as wp

from apg_bench.bridge import start_warp
from apg_bench.compiler.cpu import CpuProgram
from apg_bench.compiler.program import Function, Program
from apg_bench.kernels import library
from apg_bench.tasks.base import Task
from apg_bench.tasks.warp_task import StepFunctions, functions_of, vector
from apg_bench.warp_internals import entry_of

OPTIONS = {"module": "unique", "enable_backward": False, "module_options": {"optimization_level": 3}}
Address = wp.uint64


class WarpProgram(CpuProgram):
    def __init__(self, function: Function, outputs: tuple[int, ...], kernels: tuple[Any, ...], constants: Any) -> None:
        super().__init__(Program(function, outputs, "", "", torch.zeros(1), 0, 0), "")
        start_warp()
        blank = [0, 0, 0, 0, constants]
        self._launches = [wp.launch(kernel, 1, blank, device="cpu", record_cmd=True) for kernel in kernels]
        (forward, bounds, arguments), (backward, _, _) = (entry_of(self._launches[end]) for end in (0, -1))
        entry = {"bounds": bounds, "arguments": arguments, "size": ctypes.sizeof(arguments)}
        call = library.struct("WarpCall", forward=forward, backward=backward, **entry)
        passes = library.address("warp_forward"), library.address("warp_backward")
        self.forward_only = self.both_ways = self._struct(*passes, call)


def warp_programs(task: Task, step: Function, observe: Function) -> tuple[WarpProgram, WarpProgram]:
    offered = task.warp_step()
    assert offered is not None
    forward, backward, observation = _kernels(functions_of(task))
    stepping = WarpProgram(step, (task.state_dim, task.obs_dim, 1, 1, 1), (forward, backward), offered.constants)
    return stepping, WarpProgram(observe, (task.obs_dim,), (observation,), offered.constants)


@wp.func_native("return ((const float*)lanes)[number * 16 + env];")
def _get(lanes: Address, number: int, env: int) -> float: ...


@wp.func_native("((float*)lanes)[number * 16 + env] = value;")
def _set(lanes: Address, number: int, env: int, value: float) -> None: ...


def _vector_access(size: int) -> tuple[Any, Any]:
    Vector = vector(size)

    @wp.func
    def read(lanes: Address, first: int, env: int) -> Vector:
        values = Vector()
        for i in range(size):
            values[i] = _get(lanes, first + i, env)
        return values

    @wp.func
    def write(lanes: Address, first: int, env: int, values: Vector) -> None:
        for i in range(size):
            _set(lanes, first + i, env, values[i])

    return read, write


@functools.cache
def _kernels(task: StepFunctions) -> tuple[wp.Kernel, wp.Kernel, wp.Kernel]:
    states, seen, actions = task.state_dim, task.obs_dim, task.action_dim
    Constants, step, observe = task.constants, task.step, task.observe
    State, Obs, Action = vector(states), vector(seen), vector(actions)
    (read_state, write_state), (read_obs, write_obs), (read_action, _) = map(_vector_access, (states, seen, actions))

    @wp.func
    def weighted(state: State, action: Action, c: Constants, d_after: State, d_obs: Obs, d_reward: float) -> float:
        after, reward, _success = step(state, action, c)
        return wp.dot(after, d_after) + wp.dot(observe(after, c), d_obs) + reward * d_reward

    @wp.kernel(**OPTIONS)
    def forward(given: Address, d_out: Address, out: Address, envs: wp.int64, c: Constants) -> None:
        for env in range(int(envs)):
            action = wp.min(wp.max(read_action(given, states, env), Action(-1.0)), Action(1.0))
            after, reward, success = step(read_state(given, 0, env), action, c)
            write_state(out, 0, env, after)
            write_obs(out, states, env, observe(after, c))
            _set(out, states + seen, env, reward)
            _set(out, states + seen + 1, env, wp.where(success, 1.0, 0.0))
            _set(out, states + seen + 2, env, 0.0)

    @wp.kernel(**OPTIONS)
    def backward(given: Address, d_out: Address, out: Address, envs: wp.int64, c: Constants) -> None:
        for env in range(int(envs)):
            drawn = read_action(given, states, env)
            action = wp.min(wp.max(drawn, Action(-1.0)), Action(1.0))
            d_state, d_action, _c, _d_after, _d_obs, _d_reward = wp.grad(weighted)(
                read_state(given, 0, env),
                action,
                c,
                read_state(d_out, 0, env),
                read_obs(d_out, states, env),
                _get(d_out, states + seen, env),
            )
            write_state(out, 0, env, d_state)
            for i in range(actions):
                _set(out, states + i, env, wp.where(action[i] == drawn[i], d_action[i], 0.0))

    @wp.kernel(**OPTIONS)
    def observation(given: Address, d_out: Address, out: Address, envs: wp.int64, c: Constants) -> None:
        for env in range(int(envs)):
            write_obs(out, 0, env, observe(read_state(given, 0, env), c))

    return forward, backward, observation
