"""Parts between the policy's action and the motors."""

import functools
import math
from dataclasses import dataclass
from typing import Annotated, Any, Literal

import numpy as np
import torch
from pydantic import Field
from torch import Tensor

from apg_bench.config.fields import NonNegative, Positive, PositiveRange
from apg_bench.errors import UserError
from apg_bench.robots import spec_editing
from apg_bench.robots.fitted import fitted_values
from apg_bench.robots.joints import velocity_limits
from apg_bench.robots.legged.gait import USABLE_SPEED, pace_of
from apg_bench.robots.legged.morphology import lifts, standing_torques, stuck_feet
from apg_bench.robots.meshes import some_of
from apg_bench.robots.servos import servos_of, unstable_servos
from apg_bench.tasks.base import uniform
from apg_bench.tasks.parts.base import Drive, Part, value_of, zeros
from apg_bench.tasks.parts.joint_physics import JointPhysics
from apg_bench.tasks.parts.legs import Legs, require_joint_motors
from apg_bench.tasks.terms import Fields, observation

STILL = 0.02  # A smaller command means standing still.
JITTER = 0.004  # Seconds by which a robot's delay may differ from the one that was fitted.
STEPPING_LAG = 0.12  # Seconds in which the gait clock fades in or out.


@dataclass
class JointTargets(Part):
    """PD servos replace the file's actuators. An action moves a target by up to `reach` radians from the home pose.

    A gain is one number, or is given by joint. The policy moves `joints`, and the others hold their pose.
    """

    reach: Positive = 0.5
    stiffness: Positive | dict[str, Positive] | None = None
    damping: NonNegative | dict[str, NonNegative] | None = None
    joints: Annotated[list[str], Field(min_length=1)] | Literal["all", "legs"] = "all"

    @functools.cached_property
    def servos(self) -> spec_editing.Servos:
        require_joint_motors(self.task, mj := self.mj)
        return servos_of(
            mj, self._morphology, self.stiffness, self.damping, self.task.revision, self.task.has_part(JointPhysics)
        )

    @functools.cached_property
    def moved(self) -> list[int]:
        """The servos that the policy moves, in the order of its actions."""
        names = [self.mj.joint(joint).name for joint in self.servos.joints]
        if self.joints == "legs":
            return np.flatnonzero(np.isin(self.servos.joints, self.task.part(Legs).joints)).tolist()
        for name in set() if self.joints == "all" else set(self.joints) - set(names):
            raise UserError(f"JointTargets: no joint with a motor is named {name!r}; they are {', '.join(names)}")
        return [names.index(name) for name in dict.fromkeys(names if self.joints == "all" else self.joints)]

    @property
    def addresses(self) -> list[int]:
        """Where each servo's joint is in qpos."""
        return self.mj.jnt_qposadr[self.servos.joints].tolist()

    @property
    def dofs(self) -> list[int]:
        return self.mj.jnt_dofadr[self.servos.joints].tolist()

    @property
    def home(self) -> np.ndarray:
        """[servo]"""
        return self.task.home_qpos[self.addresses]

    def complete(self, spec: Any) -> list[str]:
        spec_editing.name_parts(spec)
        return []

    def for_training(self, spec: Any) -> None:
        is_old = self.task.revision < 3
        (spec_editing.replace_actuators_of_revision_2 if is_old else spec_editing.replace_actuators)(spec, self.servos)

    def start(self, state: Fields, generator: torch.Generator) -> dict[str, Tensor]:
        return {} if self._morphology else {"qpos": self.task.home_pose(len(state.qpos))}

    def actuate(self, state: Fields, action: Tensor, outputs: dict[str, Tensor]) -> Fields:
        residual = action @ action.new_tensor(self.reach * np.eye(len(self.home))[self.moved])
        outputs["joint_target"] = self.centre(state, action) + outputs.get("joint_target", 0) + residual
        return state

    def centre(self, state: Fields, like: Tensor) -> Tensor:
        """[n, servo]: the targets of a zero action."""
        return like.new_tensor(self.home).expand(like.shape[0], -1)

    def description(self) -> dict[str, Any]:
        limits = velocity_limits(mj := self.mj)[self.servos.joints].clip(0, 1e30)
        return self.servos.described(mj) | {"default_pos": self.home.tolist(), "velocity_limits": limits.tolist()}

    def findings(self) -> list[str]:
        gains = (f"{min(each):g} to {max(each):g}" if np.ptp(each) else f"{each[0]:g}" for each in self.servos[1:3])
        held, which = len(self.home) - len(self.moved), (" outside the legs" if self.joints == "legs" else "")
        text = "Its servos' stiffness is {} (env.stiffness), and their damping {} (env.damping).".format(*gains)
        return [text + (f" {held} joints{which} hold their pose." if held else "")]

    def approximations(self) -> list[str]:
        mj, (joints, _, _, limits), notes = self.mj, self.servos, []
        if mj.na or mj.actuator_delay.any():
            notes.append("The servos that replace its actuators leave out their filters and delays; see env.max_delay.")
        if shaking := unstable_servos(mj, self._morphology, self.servos):
            notes.append(
                f"The gains of {some_of(shaking)} are too high for a servo loop at the file's time step, as in "
                "play.py. Lower env.stiffness or env.damping, or give the joints their motors' armature."
            )
        if self._morphology:
            torques = standing_torques(mj, self._morphology, joints)
            notes += spec_editing.too_weak(mj, joints, torques, limits, "the stance")
        return notes

    @property
    def _morphology(self) -> Any:
        return self.task.part(Legs).morphology if self.task.has_part(Legs) else None


@dataclass
class GaitClock(Part):
    """Bends the legs in turn, so that each foot is lifted once in a stride. That fades out at a zero `VelocityCommand`.

    Terms can read `after.swing` [n, leg]: how high each foot should be, as a share of the swing height.
    """

    lead: NonNegative = 0.0  # Seconds by which the targets lead, beyond one step, since the servos lag.

    needs, remembered = ("Legs", "JointTargets"), ("phase", "stepping")

    @functools.cached_property
    def lifts(self) -> np.ndarray:
        """[leg, servo]: the change of the targets that raises each foot to its swing height."""
        legs, addresses = self.task.part(Legs), self.task.part(JointTargets).addresses
        return lifts(self.mj, legs.morphology, legs.gait.swing_height)[:, addresses]

    def start(self, state: Fields, generator: torch.Generator) -> dict[str, Tensor]:
        return {"phase": zeros(state, 1), "stepping": zeros(state, 1)}

    def actuate(self, state: Fields, action: Tensor, outputs: dict[str, Tensor]) -> Fields:
        dt, command = self.task.dt, state.stored_fields.get("command")
        phase = state.phase + self.task.part(Legs).gait.frequency * dt
        is_moving = 1 if command is None else (command.abs().amax(1, keepdim=True) > STILL).to(action.dtype)
        stepping = state.stepping + (is_moving - state.stepping) * min(dt / STEPPING_LAG, 1)
        state = state.replace(phase=phase - phase.floor(), stepping=stepping)
        fitted = self.task.part(Delay).fitted if self.task.has_part(Delay) else None
        lifted = self._swing(state, dt + (sum(fitted) / 2 if fitted else self.lead)) @ action.new_tensor(self.lifts)
        outputs["joint_target"] = outputs.get("joint_target", 0) + lifted
        return state

    def after_physics(self, state: Fields, noise: Tensor) -> Fields:
        return state.with_extras(swing=self._swing(state))

    @observation(mirror="clock")
    def clock(self, state: Fields) -> Tensor:
        angle = math.tau * state.phase
        return state.stepping * torch.cat([angle.sin(), angle.cos(), torch.ones_like(angle)], 1)

    def findings(self) -> list[str]:
        gait = (legs := self.task.part(Legs)).gait
        slowed = " Its joints' velocity limits slow it down." if gait != legs.unlimited_gait else ""
        return [
            f"It takes {gait.frequency:g} strides a second (env.frequency), in phases {gait.phases} (env.phases), "
            f"and lifts its feet {gait.swing_height:g} m (env.swing_height).{slowed}"
        ]

    def approximations(self) -> list[str]:
        mj, legs, notes = self.mj, self.task.part(Legs), []
        if (pace := pace_of(mj, legs.morphology, legs.gait)) > 1 / USABLE_SPEED:
            notes.append(
                f"The gait needs {pace * USABLE_SPEED:.1f} times a joint's velocity limit; lower env.frequency, "
                "env.swing_height or env.speeds."
            )
        if self.task.revision > 2 and (stuck := stuck_feet(mj, legs.morphology, legs.gait.swing_height)):
            notes.append(
                f"The legs cannot lift {some_of(stuck)} straight up by even half of env.swing_height. Check "
                "the joints' ranges and couplings, or give a more bent stance in env.pose."
            )
        return notes

    def _swing(self, state: Fields, lead: float = 0) -> Tensor:
        gait = self.task.part(Legs).gait
        phase = state.phase + state.phase.new_tensor(gait.phases) + lead * gait.frequency
        return state.stepping * (math.pi * ((phase - phase.floor()) / gait.swing_share).clamp_max(1)).sin()


class LastAction(Part):
    remembered, mirrors = ("last_action",), {"last_action": "joints"}

    def start(self, state: Fields, generator: torch.Generator) -> dict[str, Tensor]:
        return {"last_action": zeros(state, self.task.action_dim)}

    def actuate(self, state: Fields, action: Tensor, outputs: dict[str, Tensor]) -> Fields:
        return state.replace(last_action=action)

    @observation(history=2, mirror="joints")
    def last_action(self, state: Fields) -> Tensor:
        return state.last_action


@dataclass
class Delay(Part):
    """The controls reach the motors late, by a time that each episode draws from 0 to `longest` seconds.

    If it `takes_fit`, a fitted file's delay takes the place of that range.
    """

    longest: Annotated[NonNegative, Field(le=2)] = 0.02
    takes_fit: bool = True

    @functools.cached_property
    def fitted(self) -> tuple[float, float] | None:
        """The range."""
        found = fitted_values(self.mj).get("delay") if self.takes_fit else None
        return (max(found.low - JITTER, 0), found.high + JITTER) if found else None

    def start(self, state: Fields, generator: torch.Generator) -> dict[str, Tensor]:
        """`sent` [n, age, control] has the controls that are still on their way, the newest first."""
        shortest, longest = self.fitted or (0, self.longest)
        sent = _holding(self.task, state)[:, None, self._delayed].repeat(1, math.ceil(longest / self.task.dt) or 1, 1)
        return {"sent": sent, "delay": uniform(shortest, longest, (len(sent), 1), generator)}

    def description(self) -> dict[str, Any]:
        return {"fitted_delay": fitted_values(self.mj)["delay"].value} if self.fitted else {}

    def findings(self) -> list[str]:
        text = (
            "The file has a fitted delay, so episodes draw theirs from {:.0f} to {:.0f} ms, whatever env.max_delay is."
        )
        return [text.format(*np.multiply(self.fitted, 1000))] if self.fitted else []

    def before_physics(self, state: Fields, noise: Tensor, drive: Drive) -> Fields:
        """A time step gets the mean of the controls that act during it."""
        if drive.ctrl.ndim > 2:
            raise UserError("Delay needs one control for the whole step; list it before a part that gives several")
        step, dt, constant = self.task.robot.timestep, self.task.dt, state.qpos.new_tensor
        controls = torch.cat([drive.ctrl[:, None, self._delayed], state.sent], 1)
        begins = constant(step * np.arange(round(dt / step))[:, None] + dt * np.arange(state.sent.shape[1]))
        waiting = ((state.delay.detach()[:, None] - begins) / step).clamp(0, 1)  # [n, time step, age]
        lag = waiting @ controls.diff(dim=1) @ constant(np.eye(self.task.robot.nu)[self._delayed])
        drive.ctrl = drive.ctrl[:, None] + lag
        return state.replace(sent=controls[:, :-1])

    @property
    def _delayed(self) -> list[int]:
        """The controls that ever change."""
        return self.task.part(JointTargets).moved if self.task.has_part(JointTargets) else [*range(self.task.robot.nu)]


@dataclass
class MotorLag(Part):
    """The controls follow their commands from `resting`, with a time constant drawn from `seconds`."""

    seconds: PositiveRange
    resting: Any = None  # [control], or a function that gives it. None is what holds the robot still.

    def start(self, state: Fields, generator: torch.Generator) -> dict[str, Tensor]:
        motors = _holding(self.task, state)
        if self.resting is not None:
            motors = 0 * motors + motors.new_tensor(value_of(self.resting))
        return {"motors": motors, "lag": uniform(*self.seconds, (len(motors), 1), generator)}

    def before_physics(self, state: Fields, noise: Tensor, drive: Drive) -> Fields:
        step, lag = self.task.robot.timestep, state.lag.detach()
        if drive.ctrl.ndim > 2:  # After a delay, each time step has a control of its own.
            motors, means, keep = state.motors, [], (-step / lag).exp()
            for ctrl in drive.ctrl.unbind(1):
                means.append(ctrl + (1 - keep) * lag / step * (motors - ctrl))
                motors = ctrl + keep * (motors - ctrl)
            drive.ctrl = torch.stack(means, 1)
            return state.replace(motors=motors)
        # The share of the gap that is left at the ends of each time step, and its mean over that step.
        edges = (-lag.new_tensor(step * np.arange(round(self.task.dt / step) + 1)) / lag).exp()
        left, gap = -edges.diff(dim=1) * lag / step, state.motors - drive.ctrl
        motors, drive.ctrl = drive.ctrl + edges[:, -1:] * gap, drive.ctrl[:, None] + left[..., None] * gap[:, None]
        return state.replace(motors=motors)


def _holding(task: Any, state: Fields) -> Tensor:
    """[n, control]: what the motors were told before the episode began."""
    if task.has_part(JointTargets):
        return task.part(JointTargets).centre(state, state.qpos)
    return task.controls(zeros(state, task.robot.nu), state.qpos, 0)
