"""An arm is to grasp a cube that lies at a random place, and hold it at a random target.

An action moves the gripper, turns it about the vertical, and closes it. Inverse kinematics keeps it pointing down.
"""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from apg_bench.config.fields import Number, Positive
from apg_bench.physics.integrators import eliminated
from apg_bench.physics.spatial import cross, norm, rotation_matrix, times
from apg_bench.robots.actuators import Actuators
from apg_bench.robots.fitted import has_fitted_delay
from apg_bench.robots.joints import velocity_limits
from apg_bench.tasks.base import uniform
from apg_bench.tasks.canvas import Canvas
from apg_bench.tasks.parts import ActionRate, Delay, Hold, JointPhysics, LastAction, Part, TimeStep
from apg_bench.tasks.parts.base import closeness, forwarded
from apg_bench.tasks.parts.rewards import FREE_SPEED
from apg_bench.tasks.robots.model_task import PackagedTask
from apg_bench.tasks.robots.pick.arm import CUBE, ArmAndCube, GraspContacts
from apg_bench.tasks.robots.pick.chain import Chain, Grasp
from apg_bench.tasks.terms import Fields, observation, reward

IK_DAMPING = 0.05  # In the arm's reaches.
LEVELLING = 0.5  # The share of the gripper's tilt that a step undoes.
TURN_WEIGHT = 0.3  # A radian counts as so many reaches.
PAIR_COST = 0.7  # Microseconds a time step.
GRIP_SECONDS = 0.25  # The least that closing the gripper takes.


@dataclass(frozen=True, kw_only=True)
class Pick(PackagedTask):
    """Each None is worked out from the file."""

    keyframe: str | None
    gripper: str | None  # An actuator.
    cube: Positive | None  # Its side.
    centre: tuple[Number, Number] | None  # Of the square in which it lies.
    tolerance: Positive
    speed: Positive  # The gripper's largest, in the arm's reaches a second.
    turning_speed: Positive
    vary_joints: bool | None = None  # None in the runs that were stored without it.

    packaged, player, remembered, _usual_period = "arm.xml", "pick", ("joint_target", "grip", "last_action"), 0.04

    def parts(self) -> list[Part]:
        return [
            ArmAndCube(self.keyframe, self.gripper, self.cube, self.centre),
            LastAction(),
            ActionRate(),
            *[Delay()] * has_fitted_delay(self.path),
            *([JointPhysics()] if self.vary_joints else []),
            Hold(lambda state: norm(state.qpos[:, -7:-4] - state.target), self.tolerance),
            *([GraspContacts()] if self.collisions == "needed" else []),
            *([TimeStep(self.time_step, "implicitfast")] if self.time_step else []),
        ]

    @property
    def action_dim(self) -> int:  # type: ignore[override]
        return 5

    @property
    def training_seconds(self) -> float:  # type: ignore[override]
        """For about two million steps."""
        return min(40 + 2 * self.step_microseconds(), 1200)

    def step_microseconds(self) -> float:
        """In a grasp, most of the pairs touch."""
        return super().step_microseconds() + PAIR_COST * self._time_steps * len(self.robot.twin.collider.pairs)

    def start(self, n: int, generator: torch.Generator) -> dict[str, Tensor]:
        space, side, heading = (
            self._arm.workspace,
            self._arm.gripper.side,
            uniform(-math.pi, math.pi, (n, 1), generator),
        )
        cube, target = heading.new_tensor(space.centre[:2]) + space.half_width * uniform(-1, 1, (2, n, 2), generator)
        arm, zero = heading.new_tensor(space.qpos).repeat(n, 1), torch.zeros_like(heading)
        arm[:, self._arm.addresses] += uniform(-0.08, 0.08, (n, len(self._arm.addresses)), generator)
        lying = [cube, zero + space.centre[2] + side / 2, heading.cos(), zero, zero, heading.sin()]
        height = space.centre[2] + uniform(
            min(side + 2 * self.tolerance, space.height), space.height, (n, 1), generator
        )
        joints, qpos = arm[:, self._arm.addresses], torch.cat([arm, *lying], 1)
        # The grip goes from 0 when it is told to open, to 1.
        own = {"qpos": qpos, "target": torch.cat([target, height], 1), "joint_target": joints, "grip": zero}
        act = self._controls(joints, zero)[:, np.flatnonzero(self.robot.mj.actuator_actadr >= 0).tolist()]
        return self.start_parts(own, n, generator) | ({"act": act} if self.robot.na else {})

    def sense(self, state: Fields) -> dict[str, Tensor]:
        qpos = state.qpos
        return {
            "joint_pos": qpos[:, self._arm.addresses],
            "joint_vel": state.qvel[:, self._arm.addresses],
            "gripper_pos": qpos @ qpos.new_tensor(self._gripper_coordinate)[:, None],
            "cube_pos": qpos[:, -7:-4],
            "cube_quat": qpos[:, -4:],
            "target": state.target,
        } | super().sense(state)

    def first_memory(self, sensed: Any) -> dict[str, Tensor]:
        return {"joint_target": sensed["joint_pos"]}

    def actuate(self, state: Fields, action: Tensor) -> tuple[Fields, dict[str, Tensor]]:
        """One damped least-squares step from the last joint targets."""
        constant, reach, grasp = action.new_tensor, self._arm.gripper.reach, self._grasp(state.joint_target)
        wanted = self._aim(grasp, action).clamp(*constant(self._box))
        down = constant([0, 0, -1.0])
        turn = LEVELLING * cross(grasp.axes[..., 2], down) - down * action[:, 3:4] * (self.turning_speed * self.dt)
        jacobian = torch.cat([grasp.velocities / reach, TURN_WEIGHT * grasp.spins], -1).mT
        error = torch.cat([(wanted - grasp.point) / reach, TURN_WEIGHT * turn], 1)
        square = jacobian @ jacobian.mT + constant(IK_DAMPING**2 * np.eye(6))
        move = times(jacobian.mT, eliminated(square, error))
        if np.isfinite(limits := velocity_limits(self._arm.bare)[self._arm.gripper.arm]).any():
            # All joints slow down together, so the gripper keeps its direction.
            excess = (move.abs() * constant(1 / (FREE_SPEED * self.dt * limits))).amax(1, keepdim=True)
            move = move / excess.clamp_min(1)
        joint_target = (state.joint_target + move).clamp(*constant(self._arm.gripper.ranges))
        grip = (state.grip + action[:, 4:] * (self.dt / self._grip_seconds)).clamp(0, 1)
        state = super().actuate(state, action)[0].replace(joint_target=joint_target, grip=grip)
        return state, {"ctrl": self._controls(joint_target, grip)}

    def transition(self, state: Fields, action: Tensor) -> Fields:
        after = super().transition(state, action)
        offset = (after.cube_pos - (grasp := self._grasp(after.joint_pos)).point) / self._arm.gripper.side
        return after.with_extras(offset=offset, yaw=_face_angle(grasp, after.cube_quat))

    def failed(self, state: Fields) -> Tensor:
        """The cube is out of reach."""
        space, cube = self._arm.workspace, state.qpos[:, -7:-4]
        is_near = (cube[:, :2] - cube.new_tensor(space.centre[:2])).abs().amax(1) < 2 * space.half_width
        return ~(is_near & (cube[:, 2] > space.centre[2]))

    def description(self) -> dict[str, Any]:
        mj, space = self.light_scene, self._arm.workspace
        return super().description() | {
            "joint_names": [mj.joint(joint).name for joint in self._arm.gripper.arm],
            "actuator_names": [mj.actuator(number).name for number in range(mj.nu)],
            "gripper_actuator": self._arm.gripper.actuator,
            "waiting_qpos": space.qpos.tolist(),
            "cube": {"name": CUBE, "side": self._arm.gripper.side},
            "workspace": {"centre": space.centre.tolist(), "half_width": space.half_width, "height": space.height},
        }

    @observation(noise=0.002)
    def to_cube(self, state: Fields) -> Tensor:
        return state.cube_pos - self._grasp(state.joint_pos).point

    @observation(noise=0.002)
    def to_target(self, state: Fields) -> Tensor:
        return state.target - state.cube_pos

    @observation
    def place(self, state: Fields) -> Tensor:
        """The gripper's, and how far the servos have still to move it."""
        point = self._grasp(state.joint_pos).point
        return torch.cat([point, self._grasp(state.joint_target).point - point], 1)

    @observation(noise=0.02)
    def cube_turn(self, state: Fields) -> Tensor:
        tilt = rotation_matrix(state.cube_quat)[:, 2, 2:]
        return torch.cat([_face_angle(self._grasp(state.joint_pos), state.cube_quat), tilt], 1)

    @observation
    def jaws(self, state: Fields) -> Tensor:
        return torch.cat([state.gripper_pos, state.grip], 1)

    last_action = observation(forwarded(LastAction, "last_action"))

    @observation(critic_only=True)
    def cube_velocity(self, state: Fields) -> Tensor:
        return state.qvel[:, -6:]

    @reward
    def reach(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        """It pays to be above the cube before coming down."""
        across, along = after.offset[:, :2].square().sum(1), after.offset[:, 2].square()
        return closeness(across + along, 3) + closeness(across, 0.5) * (1 + closeness(along, 0.7)) / 2

    @reward
    def align(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        return (1 + after.yaw[:, 0]) / 2

    @reward
    def grasp(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        """Closed around the cube, and open elsewhere."""
        is_around = (-after.offset.square().sum(1) / 0.5**2).exp()
        return is_around * self._squeeze(before, after) + 0.3 * (1 - is_around) * (1 - after.grip[:, 0])

    @reward
    def bring(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        is_held = closeness(after.offset.square().sum(1), 0.7) * self._squeeze(before, after)
        square = after.distance.square()
        return is_held * closeness(square, self._arm.workspace.height) + closeness(square, self.tolerance)

    @reward(weight=0.0)  # As in the runs that were stored without it.
    def overreach(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        """Pushing against the workspace's floor has no effect, so a policy could stay there and never try a lift."""
        aim = self._aim(self._grasp(before.joint_target), action)
        return -((aim - aim.clamp(*action.new_tensor(self._box))) / self._stride).square().sum(1)

    action_rate, distance = forwarded(ActionRate, "action_rate", weight=1.0), forwarded(Hold, "distance")

    def draw(self, state: list[float], canvas: Canvas, marker: list[float] | None = None) -> None:
        super().draw(state, canvas, self.fields(torch.tensor([state])).target[0].tolist())

    @property
    def _arm(self) -> ArmAndCube:
        return self.part(ArmAndCube)

    @property
    def _stride(self) -> float:
        """How far a full action moves the gripper."""
        return self.speed * self._arm.gripper.reach * self.dt

    @functools.cached_property
    def _grip_seconds(self) -> float:
        """For a full action to close the gripper, within its joint's velocity limit."""
        gripper, actuators = self._arm.gripper, Actuators(self._arm.bare)
        if (joint := actuators.joints[gripper.actuator]) < 0 or not actuators.is_servo[gripper.actuator]:
            return GRIP_SECONDS
        travel = abs((gripper.closed - gripper.opened) / actuators.in_joint_terms().by_position[gripper.actuator])
        return max(GRIP_SECONDS, float(travel / (FREE_SPEED * velocity_limits(self._arm.bare)[joint])))

    def _squeeze(self, before: Fields, after: Fields) -> Tensor:
        """[n]: the grip, unless the jaws have shut on nothing. A one-sided gripper could do that beside the cube."""
        surely, barely = self._arm.gripper.empty
        return after.grip[:, 0] * ((before.gripper_pos[:, 0] - surely) / (barely - surely)).clamp(0, 1)

    def _pose(self, joint_pos: Tensor) -> Tensor:
        """[n, nq], with the other joints as they wait."""
        spread, waiting = (
            np.eye(self.robot.nq)[self._arm.addresses],
            np.append(self._arm.workspace.qpos, self.robot.mj.qpos0[-7:]),
        )
        return joint_pos @ joint_pos.new_tensor(spread) + joint_pos.new_tensor(waiting * (1 - spread.sum(0)))

    def _grasp(self, joint_pos: Tensor) -> Grasp:
        return self._chain.grasp(joint_pos)

    def _aim(self, grasp: Grasp, action: Tensor) -> Tensor:
        """[env, 3]: where the action sends the gripper, even outside the workspace."""
        return grasp.point + action[:, :3] * self._stride

    @functools.cached_property
    def _chain(self) -> Chain:
        return Chain(self._arm.bare, self._arm.gripper, self._arm.workspace.qpos)

    def _controls(self, joint_target: Tensor, grip: Tensor) -> Tensor:
        gripper, qpos = self._arm.gripper, self._pose(joint_target)
        holding = self.controls(torch.zeros_like(qpos[:, :1]), qpos, 0)
        is_gripper = grip.new_tensor(np.eye(self.robot.nu)[gripper.actuator])
        return holding * (1 - is_gripper) + is_gripper * (gripper.opened + grip * (gripper.closed - gripper.opened))

    @functools.cached_property
    def _gripper_coordinate(self) -> np.ndarray:
        """[nq]: its actuator's length is this times qpos."""
        mj, number = self.robot.mj, self._arm.gripper.actuator
        return Actuators(mj).positions[number] * mj.actuator_gear[number, 0]

    @property
    def _box(self) -> np.ndarray:
        """[2, 3]: where the grasp may be sent. The jaws' tips stay above the surface."""
        space, wide = self._arm.workspace, 1.5 * self._arm.workspace.half_width
        return space.centre + np.array(
            [[-wide, -wide, 0.45 * self._arm.gripper.side], [wide, wide, 1.3 * space.height]]
        )


def _face_angle(grasp: Grasp, cube_quat: Tensor) -> Tensor:
    """[n, 2]: the cosine and sine of four times the angle between the jaws and the cube's x axis, seen from above."""
    (jaw_x, jaw_y), (cube_x, cube_y) = grasp.axes[:, :2, 0].unbind(1), rotation_matrix(cube_quat)[:, :2, 0].unbind(1)
    cosine, sine = jaw_x * cube_x + jaw_y * cube_y, jaw_x * cube_y - jaw_y * cube_x
    for _ in range(2):
        cosine, sine = cosine**2 - sine**2, 2 * cosine * sine
    return torch.stack([cosine, sine], 1)
