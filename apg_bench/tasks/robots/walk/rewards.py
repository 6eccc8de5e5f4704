"""The terms that shape the gait of `env=walk`. They scale with the robot, so one set of weights serves all."""

import functools

import numpy as np
import torch
from torch import Tensor

from apg_bench.physics.spatial import norm, times
from apg_bench.robots.legged.morphology import Knee, knees
from apg_bench.tasks.parts import GaitClock, JointTargets, Legs, Part
from apg_bench.tasks.parts.base import closeness
from apg_bench.tasks.terms import Fields, metric, reward

STANDING = 0.01  # A foot is to be on the ground while the clock lifts it by less than this share of a swing.
RAISED = 0.6  # Of a swing. A flat foot that is lower may still have its toe on the ground.
LOADED = 0.02  # Of the robot's weight.


class GaitRewards(Part):
    @property
    def legs(self) -> Legs:
        return self.task.part(Legs)

    @functools.cached_property
    def knees(self) -> list[Knee]:
        return knees(self.mj, self.legs.morphology)

    @reward
    def alive(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        return torch.ones_like(action[:, 0])

    @reward
    def foot_height(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        heights = after.motion.foot_heights.relu() / self.legs.gait.swing_height
        return closeness((heights - after.swing).square(), 0.3).mean(1)

    @reward
    def stance(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        """A foot is down in its turn. The cost grows without bound, or a robot may learn to hop on half of its legs."""
        heights = after.motion.foot_heights.relu() / self.legs.gait.swing_height
        return -(heights * (after.swing < STANDING)).mean(1)

    @reward
    def knee_clearance(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        """In training only the feet touch the ground, so nothing else would keep a knee off it."""
        costs = []
        for knee in self.knees:
            body, least = ("body", knee.body), max(min(knee.clearance, 0.3 * self.legs.morphology.height) / 2, 1e-3)
            point = after.robot.position(body) + times(after.robot.rotation(body), action.new_tensor(knee.point))
            clearance = point[:, 2] - knee.radius - self.legs.ground.height(point[:, :2])
            costs.append((1 - clearance / least).clamp(0, 2).square())
        return -torch.stack(costs, 1).mean(1)

    @reward
    def height(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        return -after.motion.sinking.square()

    @reward
    def wobble(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        bounce = after.motion.velocity[:, 2] / self.legs.morphology.height
        return -(after.motion.angular_velocity[:, :2].square().sum(1) + bounce.square()) / self.legs.gait.frequency**2

    @reward
    def stance_width(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        """A foot that nears the middle could touch another leg, and one that is far out strains its hip."""
        offsets, feet = self._stance[:, 1], after.motion.feet[..., 1]
        shares = (feet - feet.mean(1, keepdim=True)) * action.new_tensor(offsets / (offsets**2 + 1e-6))
        costs = 3 * (0.85 - shares).relu().square() + (shares - 1.25).relu().square()
        return -(costs * action.new_tensor(np.abs(offsets) > 0.01)).mean(1)

    @reward
    def stance_length(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        """A quadruped would trail its hind legs, and sag at the back. Left and right strides cancel in this sum."""
        if self.legs.morphology.is_biped:
            return torch.zeros_like(action[:, 0])
        offsets = self._stance[:, 0]
        share = after.motion.feet[..., 0] @ action.new_tensor(offsets / (offsets @ offsets + 1e-6))
        return -((share - 1).abs() - 0.1).relu().square()

    @reward
    def toe_angle(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        """A biped with weak ankles would turn its toes far out, and waddle."""
        if not self.legs.morphology.is_biped:
            return torch.zeros_like(action[:, 0])
        return -(after.motion.toes[..., 1].abs() - 0.1).relu().square().mean(1)

    @reward
    def collision(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        return -(5 * self._other_forces(after)).tanh()

    @reward
    def pose(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        """Most of all in the joints that a step does not need, and when standing."""
        joints, lifts = self.task.part(JointTargets), np.abs(self.task.part(GaitClock).lifts).max(0)
        errors = after.qpos[:, joints.addresses] - action.new_tensor(joints.home)
        weights = 0.2 + 7 * action.new_tensor(lifts < 0.25 * lifts.max()) + 2 * (1 - after.stepping)
        return -(weights * errors.square())[:, joints.moved].mean(1)

    @reward
    def stand_still(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        return -(1 - after.stepping[:, 0]) * after.motion.foot_speeds.mean(1) / self.legs.usual_speed

    @metric
    def slip(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        """In m/s, of the feet that carry weight."""
        is_loaded = self._is_loaded(after).to(action.dtype)
        return (is_loaded * after.motion.slip_speeds).sum(1) / is_loaded.sum(1).clamp_min(1)

    @metric
    def missteps(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        """The share of feet that are in the air in their turn to stand, or on the ground at the top of their swing."""
        return torch.where(self._is_loaded(after), after.swing > 0.7, after.swing < STANDING).to(action.dtype).mean(1)

    @metric
    def other_contacts(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        """1 while anything touches, other than a foot on the ground."""
        return self._other_forces(after) > LOADED

    @metric
    def cost_of_transport(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        """The motors' positive power over weight times speed. A speed below a fifth of the largest counts as that."""
        power = (after.robot.actuator_force * after.joint_vel)[:, self.task.part(JointTargets).moved].relu().sum(1)
        return power / (self.legs.weight * norm(after.mean_velocity[:, :2]).clamp_min(0.2 * self.legs.usual_speed))

    @property
    def _feet(self) -> list[int]:
        return [leg.body for leg in self.legs.morphology.legs]

    @property
    def _stance(self) -> np.ndarray:
        """[leg, 3]: the standing feet from their middle, in the trunk's axes forward, left and up."""
        feet = self.legs.standing_feet @ self.legs.morphology.axes
        return feet - feet.mean(0)

    def _is_loaded(self, state: Fields) -> Tensor:
        return self._foot_forces(state)[..., 2] > LOADED * self.legs.weight

    def _foot_forces(self, state: Fields) -> Tensor:
        """[n, leg, 3]"""
        is_part = np.equal.outer(self._feet, self.task.robot.mj.body_weldid)
        return state.qpos.new_tensor(is_part) @ state.robot.contact_wrenches[..., 3:]

    def _other_forces(self, state: Fields) -> Tensor:
        """[n]: all but the ground's on the feet, as a share of the robot's weight. A raised foot has hit a leg."""
        others = np.flatnonzero(~np.isin(self.task.robot.mj.body_weldid, [0, *self._feet])).tolist()
        is_raised = state.motion.foot_heights > RAISED * self.legs.gait.swing_height
        on_feet = (norm(self._foot_forces(state)) * is_raised).sum(1)
        return (norm(state.robot.contact_wrenches[:, others, 3:]).sum(1) + on_feet) / self.legs.weight
