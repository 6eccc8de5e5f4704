"""Start states that respond to training."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from apg_bench.config.fields import Count, Fraction, checked_value

if TYPE_CHECKING:
    from apg_bench.engines.records import Trajectory


class Curriculum:
    """Keep what it learns in attributes, as numbers and CPU tensors. A checkpoint holds those."""

    def update(self, rollout: "Trajectory", progress: float) -> Mapping[str, float] | None:
        """After each update, with the share of the run that is done. What it returns is logged under curriculum/."""
        raise NotImplementedError(f"{type(self).__name__} needs a method update(rollout, progress)")


class WhereItFails(Curriculum):
    """Draws positions from 0 to 1 along something, such as a clip, and most often just before those of failures.

    `position` maps states [n, state_dim] to theirs [n]. A share `uniform` of the draws ignores the failures.
    """

    def __init__(
        self, position: Callable[[Tensor], Tensor], bins: int = 20, uniform: float = 0.5, decay: float = 0.99
    ) -> None:
        self.uniform, self.decay = checked_value(Fraction, uniform, "uniform"), checked_value(Fraction, decay, "decay")
        self.position, self.failures = position, torch.zeros(checked_value(Count, bins, "bins"))

    def draw(self, n: int, generator: torch.Generator) -> Tensor:
        """[n]"""
        bins = torch.multinomial(self.weights(), n, replacement=True, generator=generator)
        return ((bins + torch.rand(n, generator=generator)) / len(self.failures)).clamp_max(1 - 1e-7)

    def weights(self) -> Tensor:
        """[bin], which add up to 1. A failure counts for its own bin and for the one before."""
        counts = self.failures + torch.nn.functional.pad(self.failures[1:], (0, 1)) + 1e-3
        return (1 - self.uniform) * counts / counts.sum() + self.uniform / len(counts)

    def update(self, rollout: "Trajectory", progress: float) -> dict[str, float]:
        self.failures = self.decay * self.failures
        if (
            rollout.failure is not None
            and rollout.states is not None
            and len(states := rollout.states[rollout.failure])
        ):
            bins = (self.position(states.cpu()).flatten() * len(self.failures)).long().clamp(0, len(self.failures) - 1)
            self.failures += bins.bincount(minlength=len(self.failures))
        return {"largest_weight": float(self.weights().max())}


class Rising(Curriculum):
    """A `level` from 0 to 1. It rises by `step` while a share `target` of the episodes go well, and falls otherwise.

    An episode goes well if it does not fail. With `needs_success`, it must have a success too.
    """

    def __init__(
        self, target: float = 0.8, step: float = 0.05, episodes: int = 100, needs_success: bool = False
    ) -> None:
        self.target, self.step = checked_value(Fraction, target, "target"), checked_value(Fraction, step, "step")
        self.episodes, self.needs_success = checked_value(Count, episodes, "episodes"), needs_success
        self.level, self.ended, self.went_well, self.has_succeeded = 0.0, 0, 0, torch.tensor(False)

    def update(self, rollout: "Trajectory", progress: float) -> dict[str, float]:
        failure = torch.zeros_like(rollout.done) if rollout.failure is None else rollout.failure
        for done, success, failed in zip(*torch.stack([rollout.done, rollout.success, failure]).cpu(), strict=True):
            is_good = (self.has_succeeded | success | (not self.needs_success)) & ~failed
            self.ended, self.went_well = self.ended + int(done.sum()), self.went_well + int((done & is_good).sum())
            self.has_succeeded = (self.has_succeeded | success) & ~done
        if self.ended >= self.episodes:
            change = self.step if self.went_well >= self.target * self.ended else -self.step
            self.level, self.ended, self.went_well = min(max(self.level + change, 0.0), 1.0), 0, 0
        return {"level": self.level}
