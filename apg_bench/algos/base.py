"""What an algorithm is, and what the loop gives it."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from apg_bench.algos.memory import holds_objects
from apg_bench.algos.state import TrainState
from apg_bench.config.components import AlgorithmSettings
from apg_bench.config.schema import Config
from apg_bench.engines.base import Engine, Trajectory
from apg_bench.errors import UserError
from apg_bench.updates.autograd import Updates
from apg_bench.updates.batches import Metrics as Metrics
from apg_bench.updates.batches import Trained
from apg_bench.updates.native import NativeUpdates


@dataclass
class Context:
    """What stays the same through a run, and the current learning rates."""

    config: Config
    engine: Engine
    bootstrap: Any
    segment: Any
    lr_fraction: float = 1.0
    scratch: dict[str, Any] = field(default_factory=dict)  # Buffers to use again; never saved.

    def __post_init__(self) -> None:
        limit = self.config.max_grad_norm
        self.updates = NativeUpdates(limit) if self.engine.uses_kernels else Updates(limit, self.engine.graphs)

    def actor(self, state: TrainState) -> Trained:
        return Trained(state.policy.actor, state.actor_optimizer, self.actor_lr)

    def critic(self, state: TrainState) -> Trained:
        return Trained(state.critic, state.critic_optimizer, self.critic_lr)

    @property
    def actor_lr(self) -> float:
        return self.config.lr * self.lr_fraction

    @property
    def critic_lr(self) -> float:
        return (self.config.critic_lr or self.config.lr) * self.lr_fraction

    @property
    def fuses_updates(self) -> bool:
        """Whether `updates` are kernels. An algorithm need not know."""
        return self.engine.uses_kernels

    def collect(
        self,
        state: TrainState,
        colour: Callable[[Tensor], None] | None = None,
        action_hook: Callable[[int, Tensor], Tensor | None] | None = None,
        **how: Any,
    ) -> Trajectory:
        """Roll the training envs on from where they are. `colour` may change the actions' noise [time, env, action].

        On the way back through a differentiable rollout, `action_hook` gets each step's index and the loss's gradient
        in its actions [env, action], from the last step to the first. A tensor that it returns replaces the gradient.
        """
        if action_hook and (not how.get("differentiable") or how.get("objective")):
            raise UserError("collect(action_hook=...) needs differentiable=True, and no objective")
        engine, steps = self.engine, self.config.budget.rollout_steps
        engine.restock(state.envs, steps, state.generators["starts"])
        noise = engine.noise(steps, self.config.num_envs, state.generators["noise"])
        if colour:
            colour(noise[..., : engine.task.action_dim])
        how.setdefault("terminate", engine.task.terminate_on_success)
        how = self._with_gradient_keys(how)
        is_stepwise = action_hook or "adjoint_clip" in how
        trajectory = (engine.stepwise if is_stepwise else engine).rollout(state.policy, state.envs, noise, **how)
        if action_hook:
            for time, actions in enumerate(trajectory.step_actions or ()):
                actions.register_hook(functools.partial(action_hook, time))
        trajectory.noise = noise[..., : engine.task.action_dim] if engine.task.noise_dim else noise
        return trajectory

    def _with_gradient_keys(self, how: dict[str, Any]) -> dict[str, Any]:
        """Any algorithm gets the config's `adjoint_clip`. `seg` cannot be given so, since the loss must know it."""
        config, objective = self.config, how.get("objective")
        if objective:
            lacks_clip = config.adjoint_clip and objective.adjoint_clip is None
            return how | {"objective": replace(objective, adjoint_clip=config.adjoint_clip)} if lacks_clip else how
        if not how.get("differentiable"):
            return how
        if "seg" not in how and (config.seg != "full" or config.segment["name"] != "fixed"):
            self.engine.warnings["`seg` and `segment` did nothing: the algorithm passes no seg= to collect()."] = None
        return {"adjoint_clip": config.adjoint_clip} | how if config.adjoint_clip else how


@dataclass
class Update:
    trajectory: Trajectory
    metrics: Metrics
    finite: bool = True  # False if the update was skipped.
    grad_steps: int | None = None  # The steps that it made, if not the algorithm's `grad_steps_per_update()`.


class SourceRun(NamedTuple):
    """The run that `init_from` names."""

    algo: dict[str, Any]  # Its config's node.
    memory: dict[str, Any]  # As its checkpoint holds it.


@dataclass(frozen=True, kw_only=True)
class Algorithm(AlgorithmSettings, ABC):
    """Subclass as a frozen dataclass. All that it must remember goes in `state.memory`."""

    @abstractmethod
    def update(self, state: TrainState, context: Context) -> Update:
        """Collect one rollout and learn from it. The loop then updates the normaliser."""

    def warnings_before_training(self, context: Context) -> list[str]:
        return []

    def describe_state(self, state: TrainState) -> list[str]:
        """Sentences on what it has found out about the task, for the console and the result."""
        return []

    def inherit_memory(self, state: TrainState, context: Context, source: SourceRun) -> list[str]:
        """Under `init_from`, copies what the source learned into `state.memory`. Returns warnings on what it omits."""
        if type(self).__module__.startswith("apg_bench.") or source.algo["_target_"] != context.config.algo["_target_"]:
            return []
        names = [f"state.memory[{name!r}]" for name, value in source.memory.items() if holds_objects(value)]
        return [f"its {', '.join(names)} is not copied, and begins anew"] if names else []


def shuffled_minibatches(size: int, epochs: int, minibatches: int, generator: torch.Generator) -> Tensor:
    """Row indices [epochs * minibatches, size // minibatches]. Each epoch leaves out its own remainder."""
    rows = size // minibatches
    orders = torch.empty(epochs, size, dtype=torch.int64, device=generator.device)
    for order in orders.unbind():
        torch.randperm(size, generator=generator, out=order)
    return (orders[:, : rows * minibatches] if size % minibatches else orders).reshape(-1, rows)
