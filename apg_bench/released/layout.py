"""What the two passes of a rollout share: their arrays, their network and the task's step."""

import functools
from typing import Any

import warp as wp

from apg_bench.agent.network import Architecture
from apg_bench.released.network import Floats, warp_network
from apg_bench.tasks.warp_task import StepFunctions, vector

CHUNK = 8  # Steps whose share of the weights' gradient is added up at once.


class Layout:
    """Two-dimensional arrays are [time, env], unless a comment says otherwise."""

    def __init__(self, task: StepFunctions, architecture: Architecture, tile: int) -> None:
        State, Obs, Action = vector(task.state_dim), vector(task.obs_dim), vector(task.action_dim)
        Constants, step, action_dim = task.constants, task.step, task.action_dim

        @wp.struct
        class Record:
            """What the backward pass needs. It is written once, so many rollouts can be alive together."""

            packed: Floats
            shift: Floats
            scale: Floats
            noise: wp.array2d[Action]
            states: wp.array2d[State]
            actions: wp.array2d[Action]
            done: wp.array2d[wp.bool]

        @wp.struct
        class Course:
            """What only the forward pass writes, and the fields of `Envs`."""

            obs: wp.array2d[Obs]
            next_obs: wp.array2d[Obs]
            rewards: wp.array2d[float]
            success: wp.array2d[wp.bool]
            state: wp.array[State]
            age: wp.array[int]
            starts: wp.array2d[State]  # [queue, env]
            used: wp.array[int]

        @wp.struct
        class Cotangents:
            rewards: wp.array2d[float]
            next_obs: wp.array2d[Obs]  # Empty if no loss reads the observations.

        @wp.func
        def clip_and_step(state: State, action: Action, constants: Constants) -> tuple[State, float, bool]:
            clipped = Action()
            for i in range(action_dim):
                clipped[i] = wp.clamp(action[i], -1.0, 1.0)
            after, reward, success = step(state, clipped, constants)
            return after, reward, success

        self.task, self.tile, self.network = task, tile, warp_network(architecture, CHUNK * tile)
        self.State, self.Obs, self.Action, self.step = State, Obs, Action, clip_and_step
        self.structs: tuple[Any, Any, Any] = Record, Course, Cotangents


layout_of = functools.cache(Layout)
