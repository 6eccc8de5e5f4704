"""The settings of the built-in algorithms, bootstraps and segment schedules."""

from dataclasses import dataclass
from typing import ClassVar

from apg_bench.config.fields import Count, Fraction, NonNegative, Positive, Settings
from apg_bench.errors import UserError


@dataclass(frozen=True, kw_only=True)
class AlgorithmSettings(Settings):
    """What the loop must know of an algorithm to plan its budget. An update is one rollout's learning."""

    differentiates: ClassVar[bool] = False

    def steps_per_rollout(self, horizon: int) -> int:
        return horizon

    def grad_steps_per_update(self) -> int:
        return 1

    def updates_per_iteration(self) -> int:
        """How many updates share a learning rate."""
        return 1


@dataclass(frozen=True, kw_only=True)
class PPOSettings(AlgorithmSettings):
    rollout_steps: Count
    minibatches: Count
    epochs: Count
    gae_lambda: Fraction
    clip: Positive
    value_weight: NonNegative
    entropy_weight: NonNegative
    clip_value: bool
    normalize_advantages: bool
    scale_rewards: bool

    def steps_per_rollout(self, horizon: int) -> int:
        return self.rollout_steps

    def grad_steps_per_update(self) -> int:
        return self.epochs * self.minibatches


@dataclass(frozen=True, kw_only=True)
class APGSettings(AlgorithmSettings):
    window: Count | None
    grad_steps_per_iteration: Count

    differentiates: ClassVar[bool] = True

    def steps_per_rollout(self, horizon: int) -> int:
        return self.window or horizon

    def updates_per_iteration(self) -> int:
        return self.grad_steps_per_iteration


@dataclass(frozen=True, kw_only=True)
class MonteCarloSettings(Settings):
    pass


@dataclass(frozen=True, kw_only=True)
class CriticSettings(Settings):
    loss_weight: Positive


@dataclass(frozen=True, kw_only=True)
class TDLambdaSettings(Settings):
    td_lambda: Fraction
    target_keep: Fraction
    epochs: Count
    minibatches: Count


@dataclass(frozen=True, kw_only=True)
class FixedSettings(Settings):
    pass


@dataclass(frozen=True, kw_only=True)
class AdaptiveSettings(Settings):
    min_length: Count
    max_length: Count
    target_snr: Positive
    rate: Positive
    smoothing: Fraction

    def __post_init__(self) -> None:
        if self.min_length > self.max_length:
            raise UserError(f"segment.min_length={self.min_length} is above segment.max_length={self.max_length}")
