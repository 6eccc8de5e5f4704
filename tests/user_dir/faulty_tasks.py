"""A user's task, with the mistakes that users make."""

import os
import signal
from dataclasses import dataclass

import torch
import warp as wp

from apg_bench.tasks.base import Task, WarpStep, uniform


@dataclass(frozen=True, kw_only=True)
class Faulty(Task):
    fault: str

    state_dim, obs_dim, action_dim = 2, 2, 2

    def reset(self, n, generator):
        return torch.rand(n, 2) if self.fault == "global_random" else uniform(-1, 1, (n, 2), generator)

    def step(self, state, action):
        if self.fault == "in_place":
            state += 0.1 * action
        else:
            state = (state.detach() if self.fault == "detached" else state) + 0.1 * action
        reward = -(state.detach() if self.fault == "no_gradient" else state).square().sum(-1)
        match self.fault:
            case "nan_gradient":
                reward = reward + torch.where(state[:, 0] > 0, state[:, 0].sqrt(), 0)
            case "rare_nan_gradient":
                reward = reward + torch.where(state[:, 0] < 0.8, (0.8 - state[:, 0]).sqrt(), 0)
            case "wrong_gradient":
                reward = reward + state[:, 0].detach()
            case "nan_state":
                state, reward = state * torch.nan, reward * torch.nan
            case "runaway":
                reward = reward + 1e-38 * (50 * state[:, 0]).exp()
            case "shape":
                reward = reward[:, None]
            case "mixes_envs":
                reward = reward - state.mean()
            case "raises":
                raise ArithmeticError("the simulator broke")
            case "dies":
                os.kill(os.getpid(), signal.SIGKILL)
        return state, reward, state.norm(dim=-1) < 0.01

    def warp_step(self):
        return WarpStep(_other_step, self.fill(Constants, gain=0.2)) if self.fault == "other_warp_step" else None


@wp.struct
class Constants:
    gain: float


@wp.func
def _other_step(state: wp.vec2, action: wp.vec2, c: Constants):
    after = state + c.gain * action
    return after, -wp.length_sq(after), False


@dataclass(frozen=True, kw_only=True)
class LinearQuadratic(Task):
    """x <- x + a, with reward -x^2, from x = 1."""

    state_dim, obs_dim, action_dim = 1, 1, 1

    def reset(self, n, generator):
        return torch.ones(n, 1)

    def step(self, state, action):
        state = state + action
        return state, -state[:, 0].square(), torch.zeros(len(state), dtype=torch.bool)
