"""The fields that PointMassNavigate and PushT share."""

from dataclasses import dataclass

from apg_bench.config.components import TaskSettings
from apg_bench.config.fields import NonNegative, Positive


@dataclass(frozen=True, kw_only=True)
class PlanarSettings(TaskSettings):
    dt: Positive
    mass: Positive
    damping: NonNegative
    max_force: Positive
    bound: Positive
    bonus: NonNegative
    bonus_width: Positive
    action_rate_cost: NonNegative
    tolerance: Positive
