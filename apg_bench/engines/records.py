"""What every engine takes and returns."""

import math
from dataclasses import dataclass, field, replace

from torch import Tensor


@dataclass
class Envs:
    """The state of a batch of envs between rollouts. Fields are replaced, never written in place."""

    state: Tensor  # [env, state]
    age: Tensor  # [env] int32: steps since the last reset.
    starts: Tensor  # [queue, env, state]: each env's next start states, drawn in bulk.
    used: Tensor  # [env] int32: how many of them it has taken.
    reward_floor: float | None = None  # An episode is truncated when a reward is below it.


@dataclass
class Trajectory:
    """Time-major tensors. In a differentiable rollout, `obs`, `actions`, `rewards` and `next_obs` carry gradients."""

    obs: Tensor  # [time, env, obs]
    actions: Tensor  # [time, env, action], as drawn: before squashing and clipping.
    rewards: Tensor  # [time, env]
    next_obs: Tensor  # [time, env, obs], before any reset.
    success: Tensor  # [time, env] bool
    terminated: Tensor  # [time, env] bool: failed, or succeeded where that ends an episode.
    done: Tensor  # [time, env] bool: terminated, truncated, or at the time limit.
    states: Tensor | None = None  # [time, env, state], before the step.
    noise: Tensor | None = None  # [time, env, action]: what a training rollout's actions were drawn with.
    gradient: Tensor | None = None  # In the actor's flat weights. With it, no other field carries gradients.
    failure: Tensor | None = None  # [time, env] bool, if the task can fail.
    metrics: dict[str, Tensor] = field(default_factory=dict)  # The task's own, each [time, env].
    # What an engine adds if it has them at no cost.
    drawn_log_probs: Tensor | None = None  # [time, env], of `actions`.
    finite: bool | None = None  # See `is_finite`.
    # What an objective adds.
    loss: float | None = None
    to_go: Tensor | None = None  # [time, env]: its returns G.
    log_probs: Tensor | None = None  # [time, env], if it has an entropy term.
    action_gradients: Tensor | None = None  # [time, env, action], if it asks for them.
    blow_ups: int | None = None  # The steps in which that metric is set, if the engine has read it.
    # What a differentiable rollout adds, if it went step by step under autograd.
    step_actions: list[Tensor] | None = None  # Each [env, action], as the step after it used it.

    def detached(self) -> "Trajectory":
        """The same numbers, without any gradient."""
        tied = {name: each for name, each in vars(self).items() if isinstance(each, Tensor) and each.requires_grad}
        return replace(self, step_actions=None, **{name: each.detach() for name, each in tied.items()})  # type: ignore[arg-type]

    def is_finite(self) -> bool:
        """Whether every reward and observation is."""
        if self.finite is None:
            return math.isfinite(self.rewards.sum().item() + self.next_obs.sum().item())
        return self.finite


@dataclass
class Episodes:
    """One greedy episode an env. Each field is [episode]."""

    returns: Tensor
    held_returns: Tensor  # Over the full horizon, had success not ended the episode.
    lengths: Tensor
    success: Tensor | None  # None where the task does not define it.
    failure: Tensor | None = None
    metrics: dict[str, Tensor] = field(default_factory=dict)  # Each one's sum over the episode.
