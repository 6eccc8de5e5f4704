"""What every engine takes and returns."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from apg_bench.agent.normalizer import Normalizer
from apg_bench.agent.policy import Policy

MIN_STEPS_A_THREAD = 3200  # With less of a rollout than this, a thread costs more than it gives.
MIN_START_POOL = 8192  # Draw at least this many start states at once, so that drawing is rare.


@dataclass
class Envs:
    """The state of a batch of envs between rollouts. Fields are replaced, never written in place."""

    state: Tensor  # [env, state]
    age: Tensor  # [env] int32: steps since the last reset.
    starts: Tensor  # [queue, env, state]: each env's next start states, drawn in bulk.
    used: Tensor  # [env] int32: how many of them it has taken.


@dataclass
class Trajectory:
    """Time-major tensors. In a differentiable rollout, `rewards` and `next_obs` carry gradients."""

    obs: Tensor  # [time, env, obs]
    actions: Tensor  # [time, env, action], before clipping.
    rewards: Tensor  # [time, env]
    next_obs: Tensor  # [time, env, obs], before any reset.
    success: Tensor  # [time, env] bool
    terminated: Tensor  # [time, env] bool
    done: Tensor  # [time, env] bool: terminated, or at the time limit.
    states: Tensor | None = None  # [time, env, state], before the step.
    noise: Tensor | None = None  # [time, env, action]: what a training rollout's actions were drawn with.
    gradient: Tensor | None = None  # In the actor's flat weights. With it, no other field carries gradients.


@dataclass
class Episodes:
    """One greedy episode an env. Each field is [episode]."""

    returns: Tensor
    held_returns: Tensor  # Over the full horizon, had success not ended the episode.
    lengths: Tensor
    success: Tensor | None  # None where the task does not define it.


class Engine(ABC):
    name: ClassVar[str]

    def __init__(self, task: Any, device: torch.device, dtype: torch.dtype = torch.float32) -> None:
        self.task, self.device, self.dtype = task, device, dtype

    @abstractmethod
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
        """Advance `envs` by one step for each row of `noise` [time, env, action], with auto-reset.

        Gradients are cut every `seg` steps and at an env's own resets. With `terminate`, success ends an
        episode. `restock` must have been called, since a rollout draws no random numbers.

        If the loss is the rewards' sum with `reward_weights` [time, env], an engine may skip autograd and
        return that sum's `gradient`.
        """

    def update_normalizer(self, normalizer: Normalizer, obs: Tensor) -> None:
        normalizer.update(obs)

    def start(self, num_envs: int, generator: torch.Generator) -> Envs:
        state = self._draw_starts(num_envs, generator)
        zeros = torch.zeros(num_envs, dtype=torch.int32, device=self.device)
        return Envs(state, zeros, state[None], zeros + 1)

    def restock(self, envs: Envs, steps: int, generator: torch.Generator) -> None:
        """Make sure that every env could reset at each of the next `steps` steps."""
        if int(envs.used.max()) + steps > len(envs.starts):
            num_envs = len(envs.state)
            queue = steps + max(steps, MIN_START_POOL // num_envs)
            envs.starts = self._draw_starts(queue * num_envs, generator).view(queue, num_envs, -1)
            envs.used = torch.zeros_like(envs.used)

    def noise(self, steps: int, num_envs: int, generator: torch.Generator) -> Tensor:
        shape = steps, num_envs, self.task.action_dim
        return torch.randn(shape, generator=generator, device=self.device, dtype=self.dtype)

    def whole_episodes(self, policy: Policy, starts: Tensor, noise: Tensor | None = None, **how: Any) -> Trajectory:
        """Roll `starts` [env, state] to the time limit, through any success; greedily if there is no noise."""
        zeros = torch.zeros(len(starts), dtype=torch.int32, device=self.device)
        starts = starts.to(self.device, self.dtype).contiguous()
        if noise is None:
            noise = starts.new_zeros(self.task.action_dim).expand(self.task.horizon, len(starts), -1)
        return self.rollout(policy, Envs(starts, zeros, starts[None], zeros), noise, terminate=False, **how)

    def play(self, policy: Policy, count: int, generator: torch.Generator) -> Episodes:
        """Greedy episodes that end at the first success. One rollout gives the held return too."""
        trajectory = self.whole_episodes(policy, self.task.reset(count, generator))
        success, rewards = trajectory.success, trajectory.rewards
        running = success.cumsum(0, dtype=torch.int32) == success
        return Episodes(
            returns=rewards.where(running, 0).sum(0),
            held_returns=rewards.sum(0),
            lengths=running.sum(0),
            success=success.any(0) if self.task.defines_success else None,
        )

    def _draw_starts(self, count: int, generator: torch.Generator) -> Tensor:
        return self.task.reset(count, generator).to(self.device, self.dtype).contiguous()
