"""Springs, dampers and gravity compensation. Source: #passive-forces."""

import numpy as np
import torch
from torch import Tensor

from apg_bench.physics.kinematics import Pose
from apg_bench.physics.model import BALL, FREE, Array, Model, is_disabled
from apg_bench.physics.smooth import body_inertias, centres_of, gravity, joint_forces, through_gears
from apg_bench.physics.spatial import conjugate, quaternion_product, rotation_vector, wrench_at
from apg_bench.physics.tendons import Tendons
from apg_bench.physics.variation import Variation, scaled


def has_passive_forces(model: Model) -> bool:
    """With springs and dampers both disabled, MuJoCo drops gravity compensation and fluids too."""
    return not (is_disabled(model.mj, "SPRING") and is_disabled(model.mj, "DAMPER"))


def joint_damping(model: Model) -> Array:
    return (model.mj.dof_damping + through_gears(model, "damping")) * (not is_disabled(model.mj, "DAMPER"))


def tendon_damping(model: Model) -> Array:
    return model.mj.tendon_damping * (not is_disabled(model.mj, "DAMPER"))


def joint_springs(model: Model, qpos: Tensor, qvel: Tensor, damping_scale: Tensor | None = None) -> Tensor:
    """[n, dof], with the dampers."""
    mj, constant = model.mj, qpos.new_tensor
    stiffness = mj.jnt_stiffness[mj.dof_jntid] * (not is_disabled(mj, "SPRING"))
    stretch, stretches = qpos - constant(mj.qpos_spring), []
    for joint in model.joints:
        first = joint.qpos + {FREE: 3, BALL: 0}.get(joint.kind, 1)
        stretches.append(stretch[:, joint.qpos : first])
        if joint.kind in (FREE, BALL):
            back = conjugate(constant(mj.qpos_spring[first : first + 4]))
            stretches.append(rotation_vector(quaternion_product(back, qpos[:, first : first + 4])))
    springs = -constant(stiffness) * torch.cat(stretches, -1)
    return springs - scaled(constant(joint_damping(model)), damping_scale) * qvel


def tendon_springs(model: Model, tendons: Tendons) -> Tensor:
    """[n, tendon], with the dampers. A spring is slack between its two lengths."""
    mj, constant = model.mj, tendons.length.new_tensor
    stretch = tendons.length - tendons.length.clamp(*constant(mj.tendon_lengthspring.T))
    tension = constant(mj.tendon_stiffness * (not is_disabled(mj, "SPRING"))) * stretch
    return -tension - constant(tendon_damping(model)) * tendons.velocity


def gravity_compensation(model: Model, pose: Pose, variation: Variation) -> Tensor:
    """[n, dof]"""
    mj, like = model.mj, pose.origin
    if not mj.body_gravcomp.any() or not has_passive_forces(model):
        return like.new_zeros(len(like), mj.nv)
    bodies = body_inertias(model, variation, like)
    lift = bodies.mass[..., None] * like.new_tensor(-np.outer(mj.body_gravcomp, gravity(model)))
    return joint_forces(model, pose, wrench_at(centres_of(pose, bodies), lift), bodies.links)


def applied_wrenches(model: Model, pose: Pose, variation: Variation) -> Tensor:
    """[n, body, 6]: `variation.forces`, about the pose's origin."""
    assert variation.forces is not None
    return wrench_at(centres_of(pose, body_inertias(model, variation, pose.origin)), *variation.forces.split(3, -1))
