"""How long the segments are that gradients flow through."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

from torch import Tensor

from apg_bench.algos.base import Metrics
from apg_bench.algos.state import TrainState
from apg_bench.config.fields import Count, Fraction, Positive, Settings
from apg_bench.errors import UserError


@dataclass(frozen=True, kw_only=True)
class SegmentSchedule(Settings, ABC):
    @abstractmethod
    def length(self, state: TrainState, seg: int, window: int) -> int:
        """The length for the next rollout of `window` steps, given the config's `seg`."""

    def observe(self, state: TrainState, gradient: Tensor, window: int) -> Metrics:
        """See the actor's finite gradient, after its step."""
        return {}


@dataclass(frozen=True, kw_only=True)
class Fixed(SegmentSchedule):
    def length(self, state: TrainState, seg: int, window: int) -> int:
        return seg


@dataclass(frozen=True, kw_only=True)
class Adaptive(SegmentSchedule):
    """Longer segments are less biased and noisier: grow while the gradient has signal, else shrink.

    Two gradients with signal power S and independent noise of power N have a cosine of about S / (S + N),
    so the running mean cosine c of successive gradients gives the ratio c / (1 - c) at no extra rollout.
    """

    min_length: Count
    max_length: Count
    target_snr: Positive
    rate: Positive
    smoothing: Fraction

    def __post_init__(self) -> None:
        if self.min_length > self.max_length:
            raise UserError(f"segment.min_length={self.min_length} is above segment.max_length={self.max_length}")

    def length(self, state: TrainState, seg: int, window: int) -> int:
        return round(state.memory.setdefault("segment_length", self._bounded(seg, window)))

    def observe(self, state: TrainState, gradient: Tensor, window: int) -> Metrics:
        memory, direction = state.memory, (gradient / gradient.dot(gradient).double().sqrt()).nan_to_num(0, 0, 0)
        previous, memory["segment_direction"] = memory.get("segment_direction"), direction
        if previous is None:
            return {}
        cosine = direction.dot(previous).item()
        mean = self.smoothing * memory.get("segment_cosine", cosine) + (1 - self.smoothing) * cosine
        snr = max(mean, 0) / max(1 - mean, 1e-6)
        change = self.rate * (snr - self.target_snr) / (snr + self.target_snr)
        growth = math.exp(min(change, 100))  # The cap avoids an overflow, and is already beyond any window.
        memory.update(segment_cosine=mean, segment_length=self._bounded(memory["segment_length"] * growth, window))
        return {"gradient_snr": snr}

    def _bounded(self, length: float, window: int) -> float:
        return float(min(max(length, self.min_length), self.max_length, window))
