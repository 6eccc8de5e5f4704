"""A gait, speeds and servo gains that suit a robot. They scale as a pendulum of its height does (Froude's law)."""

from typing import Any, NamedTuple

import numpy as np

from apg_bench.physics.model import HINGE
from apg_bench.robots.joints import velocity_limits
from apg_bench.robots.legged.morphology import Morphology, lifts

SWING_SHARE = 0.42  # The share of a stride that a foot spends in the air.
STRIDES = 0.37  # The stride frequency, in units of sqrt(g / height).
USABLE_SPEED = 0.8  # The share of a joint's velocity limit that the gait may take. The rest is for balance.
LOWEST_SWING = 0.5  # The least share of its usual height to which slow joints bring a swing down.
MOST_PACE = 20.0  # A robot whose gait must be slowed by more than this factor cannot walk.


class Gait(NamedTuple):
    frequency: float  # Strides a second.
    swing_height: float
    swing_share: float  # Of a stride.
    phases: list[float]  # Each foot's, in strides.
    speeds: tuple[float, float, float]  # The largest commands: forward, sideways and turning.


def gait_of(mj: Any, morphology: Morphology) -> Gait:
    """Neighbouring feet take turns: two feet walk, four trot, and six keep a tripod down."""
    gravity, height, is_biped = -mj.opt.gravity[2], morphology.height, morphology.is_biped
    forward, left = morphology.feet[:, 0], morphology.feet[:, 1] > morphology.feet[:, 1].mean()
    ranks = [((left == side) & (forward > place)).sum() for place, side in zip(forward, left, strict=True)]
    speed = round((0.26 if is_biped else 0.65) * (gravity * height) ** 0.5, 2)
    frequency = round(STRIDES * (gravity / height) ** 0.5, 2)
    swing_height = round((0.1 if is_biped else 0.25) * height, 3)
    phases = [float((rank + side) % 2 / 2) for rank, side in zip(ranks, left, strict=True)]
    return Gait(frequency, swing_height, SWING_SHARE, phases, (speed, round(0.55 * speed, 2), 0.7 if is_biped else 1.1))


def within_limits(gait: Gait, given: set[str], pace: float) -> Gait:
    """Slows the gait by `pace`, the joint speed that it needs over the speed allowed. `given` fields are kept."""
    if pace <= 1:
        return gait
    # Both the stride frequency and the swing height drop: cutting only one would spoil the balance, or trip the feet.
    lower = max(pace**-0.5, LOWEST_SWING)
    slower = 1 / pace if "swing_height" in given else 1 / (pace * lower)
    lower = max(1 / pace, LOWEST_SWING) if "frequency" in given else lower
    forward, sideways, turning = (round(speed / pace, 2) for speed in gait.speeds)
    changes: dict[str, Any] = {"frequency": round(gait.frequency * slower, 2), "speeds": (forward, sideways, turning)}
    changes["swing_height"] = round(gait.swing_height * lower, 3)
    return gait._replace(**{name: value for name, value in changes.items() if name not in given})


def pace_of(mj: Any, morphology: Morphology, gait: Gait) -> float:
    """The largest speed that a foot's swing needs of a joint, as a share of what its velocity limit leaves usable."""
    if np.isinf(limits := velocity_limits(mj)).all():
        return 0.0
    raising = np.abs(lifts(mj, morphology, gait.swing_height)).max(0)[mj.jnt_qposadr] * np.pi * gait.frequency
    # During its swing, a foot must cover the distance that the body travels in a whole stride.
    striding = gait.speeds[0] * (1 - gait.swing_share) / morphology.height * (mj.jnt_type == HINGE)
    in_legs = np.concatenate([leg.joints for leg in morphology.legs])
    return float((np.maximum(raising, striding) / gait.swing_share / (USABLE_SPEED * limits))[in_legs].max())
