"""Which joint of a robot's right side does what a joint of its left side does."""

from typing import Any, NamedTuple

import mujoco
import numpy as np
import torch

from apg_bench.agent.symmetry import Mirror
from apg_bench.physics.model import Model
from apg_bench.physics.passive import joint_damping
from apg_bench.physics.smooth import through_gears
from apg_bench.robots.actuators import joint_ranges
from apg_bench.robots.joints import velocity_limits
from apg_bench.robots.legged.limbs import Leg
from apg_bench.robots.legged.morphology import Morphology
from apg_bench.robots.spec_editing import Servos

TOLERANCE = 0.05  # Of the hips' height, or in radians.
UNEQUAL = 0.15  # Two motors that differ by this share are not alike. Training varies their gains by as much.
VECTOR = np.array([1, -1, 1])  # The signs of a vector's mirror image, in the axes forward, left and up.
AXIAL = np.array([-1, 1, -1])  # The same for an angular velocity.


class Sides(NamedTuple):
    legs: Mirror
    joints: Mirror  # For angles that are measured from the standing pose.
    clock: float  # The sign of its sine and cosine: -1 if the sides take turns, and 1 if they step together.


def find_sides(mj: Any, morphology: Morphology, joints: list[int], phases: list[float]) -> Sides | str:
    """The symmetry, or else why the standing robot or its gait has none. `joints` are in the order of the actions."""
    (data := mujoco.MjData(mj)).qpos = morphology.qpos
    mujoco.mj_kinematics(mj, data)
    mujoco.mj_comPos(mj, data)
    trunk = mj.jnt_bodyid[0]
    axes = data.xmat[trunk].reshape(3, 3) @ morphology.axes
    points = np.array([data.xpos[leg.body] + data.xmat[leg.body].reshape(3, 3) @ leg.point for leg in morphology.legs])
    feet = (points - data.subtree_com[trunk]) @ axes / morphology.height
    gaps = np.linalg.norm(feet[:, None] * VECTOR - feet, axis=2)
    others = gaps.argmin(1)
    lags = np.exp(2j * np.pi * (np.array(phases)[others] - phases))
    clock = 1.0 if lags[0].real > 0 else -1.0
    if gaps.min(1).max() > 2 * TOLERANCE:
        if (aside := abs(feet[:, 1].mean())) > TOLERANCE / 2:
            return f"its centre of mass is {100 * aside * morphology.height:.1f} cm left or right of its feet's middle"
        return "its feet do not stand in mirrored places"
    if not np.allclose(lags, clock):
        return "env.phases does not treat the two sides alike"

    def motions(leg: Leg, point: np.ndarray) -> np.ndarray:
        """[joint, 6]: the foot's linear and angular velocity, for a unit of each joint's speed."""
        mujoco.mj_jac(mj, data, *(jacobians := np.zeros((2, 3, mj.nv))), point, leg.body)
        velocities, angular = jacobians[..., mj.jnt_dofadr[leg.joints]].mT @ axes
        return np.hstack([velocities / morphology.height, angular])

    each_legs = [motions(leg, point) for leg, point in zip(morphology.legs, points, strict=True)]
    images: dict[int, tuple[int, float]] = {}
    for leg, own, other in zip(morphology.legs, each_legs, others, strict=True):
        mirrored = each_legs[other] * [*VECTOR, *AXIAL]
        feet_names = " and ".join(mj.body(each.body).name for each in (leg, morphology.legs[other]))
        if own.shape != mirrored.shape:
            return f"the legs of {feet_names} have unequal numbers of motors"
        signs = np.sign((own * mirrored).sum(1))
        if np.abs(own - signs[:, None] * mirrored).max() > TOLERANCE:
            return f"the joints of {feet_names} do not move those feet in mirrored ways"
        other_joints = map(joints.index, morphology.legs[other].joints)
        images |= zip(leg.joints, zip(other_joints, signs, strict=True), strict=True)
    order, joint_signs = zip(*(images[joint] for joint in joints), strict=True)
    legs = Mirror(torch.tensor(others), torch.ones(len(others)))
    return Sides(legs, Mirror(torch.tensor(order), torch.tensor(joint_signs, dtype=torch.float32)), clock)


def unequal_joints(
    mj: Any, morphology: Morphology, servos: Servos, moved: list[int], mirror: Mirror
) -> tuple[str, str] | None:
    """The names of two joints that mirror each other, but differ in their motors, gains, ranges or loads."""
    joints, model, signs = servos.joints[moved], Model(mj), mirror.signs.numpy()[:, None]
    dofs, others = mj.jnt_dofadr[joints], mirror.order.numpy()
    sizes = [servos.stiffness[moved], servos.damping[moved], velocity_limits(mj)[joints], joint_damping(model)[dofs]]
    sizes += [(mj.dof_armature + through_gears(model, "armature"))[dofs], mj.dof_frictionloss[dofs]]
    sizes += [mj.jnt_stiffness[joints], mj.body_subtreemass[mj.jnt_bodyid[joints]]]
    own, torques = np.stack(sizes, 1), servos.limits.T[moved]
    # Travel far from standing is never used.
    travels = (joint_ranges(mj)[joints] - morphology.qpos[mj.jnt_qposadr[joints], None]).clip(-0.6, 0.6)
    is_equal = np.isclose(own, own[others], UNEQUAL, 1e-6).all(1)
    is_equal &= np.isclose(torques, np.sort(signs * torques[others]), UNEQUAL).all(1)
    is_equal &= np.isclose(travels, np.sort(signs * travels[others]), 0, UNEQUAL).all(1)
    first = is_equal.argmin()
    return None if is_equal.all() else (mj.joint(joints[first]).name, mj.joint(joints[others[first]]).name)
