"""The constants of the built-in tasks, kept apart from their code so that checking them is quick.

The values are in `conf/env/`. Units are SI.
"""

from dataclasses import dataclass
from typing import Any, ClassVar

from apg_bench.config.fields import Count, NonNegative, Positive, Settings
from apg_bench.errors import UserError


@dataclass(frozen=True, kw_only=True)
class TaskSettings(Settings):
    horizon: Count
    terminate_on_success: bool = True

    differentiable: ClassVar[bool] = True
    supports_float64: ClassVar[bool] = True


@dataclass(frozen=True, kw_only=True)
class PointMassSimpleSettings(TaskSettings):
    dt: Positive
    damping: NonNegative
    tolerance: Positive


@dataclass(frozen=True, kw_only=True)
class PlanarSettings(TaskSettings):
    """A damped mass in a square workspace, rewarded for being near a goal."""

    dt: Positive
    mass: Positive
    damping: NonNegative
    max_force: Positive
    bound: Positive
    bonus: NonNegative
    bonus_width: Positive
    action_rate_cost: NonNegative
    tolerance: Positive


@dataclass(frozen=True, kw_only=True)
class PointMassNavigateSettings(PlanarSettings):
    speed_cost: NonNegative
    obstacle_cost: NonNegative


@dataclass(frozen=True, kw_only=True)
class PushTSettings(PlanarSettings):
    inertia: Positive
    angular_damping: NonNegative
    max_torque: Positive
    angle_cost: NonNegative
    angle_tolerance: Positive


@dataclass(frozen=True, kw_only=True)
class FrankaReachSettings(TaskSettings):
    urdf: str | None
    tool_link: str
    joint_step: Positive
    distance_cost: NonNegative
    bonus: NonNegative
    bonus_width: Positive
    orientation_cost: NonNegative
    action_rate_cost: NonNegative
    tolerance: Positive
    orientation_tolerance: Positive

    supports_float64: ClassVar[bool] = False


@dataclass(frozen=True, kw_only=True)
class PushTContactSettings(TaskSettings):
    dt: Positive
    stiffness: Positive
    contact_damping: NonNegative
    contact_friction: NonNegative
    table_friction: NonNegative
    mass: Positive
    inertia: Positive
    pusher_mass: Positive
    pusher_radius: Positive
    pusher_speed: Positive
    pusher_gain: Positive
    max_start_distance: Positive
    max_start_angle: NonNegative
    distance_cost: NonNegative
    angle_cost: NonNegative
    reach_cost: NonNegative
    tolerance: Positive
    angle_tolerance: Positive

    supports_float64: ClassVar[bool] = False
    substeps: ClassVar[int] = 16

    @property
    def contact_mass(self) -> float:
        """The least effective mass that a contact meets: at the tip of the stem, 8.5 cm from the centre."""
        return 1 / (1 / self.pusher_mass + 1 / self.mass + 0.085**2 / self.inertia)

    def __post_init__(self) -> None:
        limit = self.contact_mass / (self.dt / self.substeps) ** 2
        if self.stiffness > limit:
            raise UserError(
                f"env.stiffness={self.stiffness:g}: above {limit:.0f} the contact is unstable "
                "at this time step; lower it, or lower env.dt"
            )


@dataclass(frozen=True, kw_only=True)
class CartpoleSwingupSettings(TaskSettings):
    dt: Positive
    cart_mass: Positive
    pole_mass: Positive
    pole_length: Positive
    max_force: Positive
    position_cost: NonNegative
    speed_cost: NonNegative
    spin_cost: NonNegative
    angle_tolerance: Positive
    position_tolerance: Positive
    balance_steps: Count

    supports_float64: ClassVar[bool] = False


@dataclass(frozen=True, kw_only=True)
class GymTaskSettings(TaskSettings):
    id: str
    kwargs: dict[str, Any]

    differentiable: ClassVar[bool] = False
    supports_float64: ClassVar[bool] = False
