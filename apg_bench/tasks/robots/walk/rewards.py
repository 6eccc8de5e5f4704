"""The terms of `env=walk`. Each is in units of the robot's own size and speed, so one set of weights serves all."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from apg_bench.physics.spatial import cross, norm, rotation_matrix, times
from apg_bench.robots.actuators import joint_ranges
from apg_bench.tasks.robots.controlled import closeness
from apg_bench.tasks.terms import Fields, metric, reward

if TYPE_CHECKING:
    from apg_bench.tasks.robots.walk.task import Walk

STANDING = 0.01  # A foot is to be on the ground while the clock lifts it by less than this share of a swing.
RAISED = 0.6  # Of a swing. A flat foot that is lower may still have its toe on the ground.
LOADED = 0.02  # Of the robot's weight.
FREE_TRAVEL = 0.88  # The share of a joint's range that costs nothing.


class Motion(NamedTuple):
    """The trunk's vectors are [n, 3], in its axes forward, left and up."""

    velocity: Tensor
    spin: Tensor
    up: Tensor
    sinking: Tensor  # [n]: below its standing height, as a share of the hips' height.
    feet: Tensor  # [n, leg, 3], from the trunk and in its axes.
    toes: Tensor  # [n, leg, 3]: where each foot points, likewise.
    foot_heights: Tensor  # [n, leg], above standing.
    foot_speeds: Tensor  # [n, leg], along the ground.
    slip_speeds: Tensor  # [n, leg]: the same of the point on the ground, which is still under a round foot that rolls.


def motion_of(task: "Walk", state: Fields) -> Motion:
    morphology, robot, constant, qpos = task._morphology, state.robot, state.qpos.new_tensor, state.qpos
    axes, bodies = (
        rotation_matrix(qpos[:, 3:7]) @ constant(morphology.axes),
        [("body", leg.body) for leg in morphology.legs],
    )
    origins, turns, velocities, spins = (
        torch.stack([read(body) for body in bodies], 1)
        for read in (robot.position, robot.rotation, robot.velocity, robot.angular_velocity)
    )
    arms = times(turns, constant(np.array([leg.point for leg in morphology.legs])))
    feet, velocities = origins + arms, velocities + cross(spins, arms)
    rolling = cross(spins, constant(morphology.feet * [0, 0, -1]))
    centre, spin = morphology.centre @ morphology.axes, state.qvel[:, 3:6] @ constant(morphology.axes)
    height = qpos[:, 2] + axes[:, 2] @ constant(centre) - task._ground.height(feet[..., :2]).mean(1)
    return Motion(
        times(axes.mT, state.qvel[:, :3]) + cross(spin, constant(centre)),
        spin,
        axes[:, 2],
        (float(morphology.qpos[2] + centre[2] - morphology.floor) - height) / morphology.height,
        (feet - qpos[:, None, :3]) @ axes,
        times(turns, constant(morphology.toes)) @ axes,
        feet[..., 2] - task._ground.height(feet[..., :2]) - constant(morphology.feet[:, 2]),
        norm(velocities[..., :2]),
        norm((velocities + rolling)[..., :2]),
    )


@dataclass
class Rewards:
    task: "Walk"

    @reward
    def alive(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        return torch.ones_like(action[:, 0])

    @reward
    def speed(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        """Loosely at each moment, and closely over a stride."""
        now, mean = (
            (each - before.command)[:, :2].square().sum(1) for each in (after.motion.velocity, after.mean_velocity)
        )
        return (closeness(now, 0.45 * self._speed) + closeness(mean, 0.12 * self._speed)) / 2

    @reward
    def turning(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        now, mean = ((each - before.command)[:, 2].square() for each in (after.motion.spin, after.mean_velocity))
        return (closeness(now, 0.5) + closeness(mean, 0.2)) / 2

    @reward
    def foot_height(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        heights = after.motion.foot_heights.relu() / self.task._gait.swing_height
        return closeness((heights - after.swing).square(), 0.3).mean(1)

    @reward
    def stance(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        """A foot is down in its turn. The cost grows without bound, or a robot may learn to hop on half of its legs."""
        heights = after.motion.foot_heights.relu() / self.task._gait.swing_height
        return -(heights * (after.swing < STANDING)).mean(1)

    @reward
    def knee_clearance(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        """In training only the feet touch the ground, so nothing else would keep a knee off it."""
        costs = []
        for knee in self.task._knees:
            body, least = ("body", knee.body), max(min(knee.clearance, 0.3 * self.task._morphology.height) / 2, 1e-3)
            place = after.robot.position(body) + times(after.robot.rotation(body), action.new_tensor(knee.point))
            clearance = place[:, 2] - knee.radius - self.task._ground.height(place[:, :2])
            costs.append((1 - clearance / least).clamp(0, 2).square())
        return -torch.stack(costs, 1).mean(1)

    @reward(name="slip")
    def sliding(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        is_low = (1 - after.motion.foot_heights / (0.2 * self.task._gait.swing_height)).clamp(0, 1)
        return -(is_low * after.motion.slip_speeds).mean(1) / self._speed

    @reward
    def tilt(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        return -after.motion.up[:, :2].square().sum(1)

    @reward
    def height(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        return -after.motion.sinking.square()

    @reward
    def wobble(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        bounce = after.motion.velocity[:, 2] / self.task._morphology.height
        return -(after.motion.spin[:, :2].square().sum(1) + bounce.square()) / self.task._gait.frequency**2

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
        if self.task._morphology.is_biped:
            return torch.zeros_like(action[:, 0])
        offsets = self._stance[:, 0]
        share = after.motion.feet[..., 0] @ action.new_tensor(offsets / (offsets @ offsets + 1e-6))
        return -((share - 1).abs() - 0.1).relu().square()

    @reward
    def toe_angle(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        """A biped with weak ankles would turn its toes far out, and waddle."""
        if not self.task._morphology.is_biped:
            return torch.zeros_like(action[:, 0])
        return -(after.motion.toes[..., 1].abs() - 0.1).relu().square().mean(1)

    @reward
    def collision(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        return -(5 * self._other_forces(after)).tanh()

    @reward
    def pose(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        """Most of all in the joints that a step does not need, and when standing."""
        task = self.task
        errors = after.qpos[:, task._places] - action.new_tensor(task._morphology.qpos[task._places])
        is_idle = action.new_tensor(np.abs(task._lifts).max(0) < 0.25 * np.abs(task._lifts).max())
        weights = 0.2 + 7 * is_idle + 2 * (1 - after.stepping)
        return -(weights * errors.square())[:, task._moved].mean(1)

    @reward
    def joint_limits(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        """A biped would rest on its ankles' end stops, which are soft only in MuJoCo."""
        standing = self._off_centre(action.new_tensor(self.task._morphology.qpos)[None])
        return -(self._off_centre(after.qpos) - standing.clamp_min(FREE_TRAVEL)).relu().sum(1)

    @reward
    def stand_still(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        return -(1 - after.stepping[:, 0]) * after.motion.foot_speeds.mean(1) / self._speed

    @reward
    def action_rate(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        return -(action - before.last_action).square().mean(1)

    @reward(name="torque")
    def effort(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        return -(self._torques(after) / (self._weight * self.task._morphology.height)).square().mean(1)

    @metric
    def speed_error(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        """In m/s, of the velocity's running mean. It includes the time that a new command takes."""
        return norm((after.mean_velocity - before.command)[:, :2])

    @metric
    def slip(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        """In m/s, of the feet that carry weight."""
        is_loaded = self._is_loaded(after).to(action.dtype)
        return (is_loaded * after.motion.slip_speeds).sum(1) / is_loaded.sum(1).clamp_min(1)

    @metric
    def missteps(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        """The share of feet that are in the air in their turn to stand, or on the ground at the top of their swing."""
        is_wrong = torch.where(self._is_loaded(after), after.swing > 0.7, after.swing < STANDING)
        return is_wrong.to(action.dtype).mean(1)

    @metric
    def other_contacts(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        """1 while anything touches, other than a foot on the ground."""
        return (self._other_forces(after) > LOADED).to(action.dtype)

    @metric
    def at_limits(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        """1 while a leg's joint presses on its end stop."""
        return (self._off_centre(after.qpos).amax(1) > 1).to(action.dtype)

    @metric
    def torque(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        """The mean size, in N m."""
        return self._torques(after).abs().mean(1)

    @metric
    def cost_of_transport(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        """The motors' positive power over weight times speed. A speed below a fifth of the largest counts as that."""
        speeds = after.qvel[:, [self.task._places[servo] - 1 for servo in self.task._moved]]
        speed = norm(after.mean_velocity[:, :2]).clamp_min(0.2 * self._speed)
        return (self._torques(after) * speeds).relu().sum(1) / (self._weight * speed)

    @property
    def _speed(self) -> float:
        return max(*self.task._gait.speeds[:2], 0.1)

    @property
    def _weight(self) -> float:
        mj = self.task.robot.mj
        return float(mj.body_subtreemass[mj.jnt_bodyid[0]] * -mj.opt.gravity[2])

    @property
    def _feet(self) -> list[int]:
        return [leg.body for leg in self.task._morphology.legs]

    @property
    def _stance(self) -> np.ndarray:
        """[leg, 3]: the standing feet from their middle, in the trunk's axes forward, left and up."""
        feet = self.task._morphology.feet @ self.task._home_rotation @ self.task._morphology.axes
        return feet - feet.mean(0)

    def _off_centre(self, qpos: Tensor) -> Tensor:
        """[n, leg joint]: 0 in the middle of a joint's range, and 1 at either end."""
        task = self.task
        low, high = qpos.new_tensor(joint_ranges(task.robot.mj, 1e3)[task._servos.joints].T)
        return ((2 * qpos[:, task._places] - low - high).abs() / (high - low))[:, task._moved]

    def _is_loaded(self, state: Fields) -> Tensor:
        return self._foot_forces(state)[..., 2] > LOADED * self._weight

    def _foot_forces(self, state: Fields) -> Tensor:
        """[n, leg, 3]"""
        is_part = np.equal.outer(self._feet, self.task.robot.mj.body_weldid)
        return state.qpos.new_tensor(is_part) @ state.robot.contact_wrenches[..., 3:]

    def _other_forces(self, state: Fields) -> Tensor:
        """[n]: all but the ground's on the feet, as a share of the robot's weight. A raised foot has hit a leg."""
        others = np.flatnonzero(~np.isin(self.task.robot.mj.body_weldid, [0, *self._feet])).tolist()
        is_raised = state.motion.foot_heights > RAISED * self.task._gait.swing_height
        on_feet = (norm(self._foot_forces(state)) * is_raised).sum(1)
        return (norm(state.robot.contact_wrenches[:, others, 3:]).sum(1) + on_feet) / self._weight

    def _torques(self, state: Fields) -> Tensor:
        return state.robot.actuator_force[:, self.task._moved]
