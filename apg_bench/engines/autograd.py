"""The reference engine: any task, stepped under autograd."""

import torch
from torch import Tensor

from apg_bench.agent.policy import Policy
from apg_bench.engines.base import Engine, Envs, Trajectory
from apg_bench.tasks.base import Task


def advance(task: Task, state: Tensor, age: Tensor, action: Tensor, terminate: bool) -> tuple[Tensor, ...]:
    """One step with clipping and the time limit -> state, age, reward, success, terminated, truncated."""
    state, reward, success = task.step(state, action.clamp(-1, 1))
    age = age + 1
    return state, age, reward, success, success & terminate, age >= task.horizon


class TorchEngine(Engine):
    name = "torch"

    def rollout(
        self,
        policy: Policy,
        envs: Envs,
        noise: Tensor,
        *,
        differentiable: bool = False,
        seg: int | None = None,
        terminate: bool = True,
        reward_weights: Tensor | None = None,
    ) -> Trajectory:
        state, age, used = envs.state, envs.age, envs.used
        each_env = torch.arange(len(state), device=self.device)
        steps = []
        with torch.set_grad_enabled(differentiable):
            for time, step_noise in enumerate(noise):
                if seg and time % seg == 0:
                    state = state.detach()
                obs = self.task.observe(state)
                action = policy(obs, step_noise)
                after, age, reward, success, terminated, truncated = advance(self.task, state, age, action, terminate)
                done = terminated | truncated
                next_obs = self.task.observe(after)
                steps.append(
                    (obs.detach(), action.detach(), reward, next_obs, success, terminated, done, state.detach())
                )
                state = torch.where(done[:, None], envs.starts[used, each_env], after)
                age, used = age * ~done, used + done
            trajectory = Trajectory(*(torch.stack(column) for column in zip(*steps, strict=True)))
        envs.state, envs.age, envs.used = state.detach(), age, used
        return trajectory
