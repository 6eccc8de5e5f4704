"""A multirotor is to recover from a throw, reach a target and hold it, under motor lag, gusts and sensor noise.

The target is the origin, in open air. Times and distances scale with how quickly the drone can turn.
"""

import functools
import math
from dataclasses import dataclass
from typing import Annotated, Any

import mujoco
import numpy as np
import torch
from pydantic import Field
from torch import Tensor

from apg_bench.config.fields import NonNegative, Number, Positive, PositiveRange
from apg_bench.errors import UserError
from apg_bench.physics.spatial import norm, quaternion_product, rotation_matrix, times, unit
from apg_bench.robots import files
from apg_bench.tasks.base import uniform
from apg_bench.tasks.canvas import Canvas
from apg_bench.tasks.parts import ActionRate, Gusts, Hold, LastAction, MotorLag, Part, TimeStep
from apg_bench.tasks.parts.base import closeness, forwarded, zeros
from apg_bench.tasks.robots.airframe import NO_ROTORS, Airframe, find_airframe
from apg_bench.tasks.robots.model_task import PackagedTask
from apg_bench.tasks.terms import Fields, observation, reward

AGILE_SECONDS = 0.2  # A drone whose attitude takes longer is slowed as a whole.
AGILE_PERIOD = 0.02  # Seconds between two actions, for one that is not.
MAX_SPIN = 35.0  # In rad/s: the range of common gyros.
GUST_SECONDS = 1.0
INTEGRAL_SECONDS = 1.5


class _Rotors(Part):
    """An action asks for thrust, roll, pitch and yaw, in open air."""

    def for_training(self, spec: Any) -> None:
        spec.option.disableflags |= int(mujoco.mjtDisableBit.mjDSBL_CONTACT)

    def start(self, state: Fields, generator: torch.Generator) -> dict[str, Tensor]:
        return {"integral": zeros(state, 3)}

    def actuate(self, state: Fields, action: Tensor, outputs: dict[str, Tensor]) -> Fields:
        """The leaky integral of small errors lets it cancel a steady force, such as a payload's."""
        task, frame, constant = self.task, self.task._airframe, action.new_tensor
        outputs["ctrl"] = (constant(frame.hover) + action @ constant(frame.mixer)).clamp(*constant(frame.limits))
        error, share = _limited(state.position_error, 2 * task.tolerance), task.dt / (INTEGRAL_SECONDS * task._slowness)
        return state.replace(integral=state.integral + (error - state.integral) * share)


@dataclass(frozen=True, kw_only=True)
class Fly(PackagedTask):
    tolerance: Positive
    max_control: Positive | None  # Of actuators that have no range.
    start_distance: NonNegative
    start_tilt: Annotated[Number, Field(ge=0, le=180)]  # Degrees.
    start_speed: NonNegative
    start_spin: NonNegative
    motor_lag: PositiveRange  # Its time constant, in seconds.
    gust: NonNegative  # The deviation of its acceleration, in m/s^2.

    packaged, player, remembered, training_seconds = "drone.xml", "fly", ("integral", "last_action"), 24
    normals = _normals_of_parts = 3

    def parts(self) -> list[Part]:
        """Gusts move a slow drone as far as a quick one."""
        if files.is_urdf(self.path):
            raise UserError(f"env.model={self.path} is a URDF, and so {NO_ROTORS}")
        longest = self.time_step or 0
        return [
            Hold(lambda state: norm(state.qpos[:, :3]), self.tolerance),
            MotorLag(self.motor_lag, resting=lambda: self._airframe.hover),
            Gusts(lambda: self.gust / self._slowness**2, lambda: GUST_SECONDS * self._slowness),
            _Rotors(),
            LastAction(),
            ActionRate(),
            *([TimeStep(lambda: longest * self._slowness, "euler")] if longest else []),
        ]

    @property
    def action_dim(self) -> int:  # type: ignore[override]
        return 4

    def findings(self) -> list[str]:
        frame, mj = self._airframe, self.light_scene
        mass = mj.body_subtreemass[mj.jnt_bodyid[0]]
        found = [
            f"It weighs {mass:.3g} kg, and its {mj.nu} actuators lift {frame.thrust_to_weight:.2f} "
            f"times that. It is controlled every {self.dt:.3g} s (env.frame_skip), for {self.dt * self.horizon:.3g} s."
        ]
        slow = (
            f"Its moments turn it at only {frame.turning:.2g} rad/s^2, so it falls far before it is level. It "
            f"flies {self._slowness:.1f} times as slowly as usual, with gentler starting spins and gusts."
        )
        no_yaw = "Its rotors cannot turn it about its z axis without tilting it, so its heading is left free."
        turned = f"Its thrust is along {(frame.axes[:, 2].round(2) + 0).tolist()} in its body's frame, so that is up."
        found += [turned] if frame.axes[2, 2] < 0.999 else []
        found += [slow] if self._slowness > 1 else []
        found += [] if frame.mixer[3].any() else [no_yaw]
        return super().findings() + found

    def approximations(self) -> list[str]:
        least = self._airframe.thrust_to_weight * self.vary.get("gain", (1, 1))[0] / self.vary.get("mass", (1, 1))[1]
        too_heavy = (
            f"In some episodes its rotors lift only {least:.2f} times its weight, so it cannot hover. Check the file's "
            "mass and thrust, or narrow env.vary.mass."
        )
        return super().approximations() + ([too_heavy] if least < 1 else [])

    def start(self, n: int, generator: torch.Generator) -> dict[str, Tensor]:
        def within(radius: float) -> Tensor:
            direction = unit(torch.randn(n, 3, generator=generator, device=generator.device))
            return radius * direction * uniform(0, 1, (n, 1), generator) ** (1 / 3)

        half_tilt = uniform(0, math.radians(self.start_tilt) / 2, (n, 1), generator)
        (towards, heading), zero = uniform(-math.pi, math.pi, (2, n, 1), generator), torch.zeros_like(half_tilt)
        tilt = torch.cat([half_tilt.cos(), half_tilt.sin() * towards.cos(), half_tilt.sin() * towards.sin(), zero], 1)
        attitude = quaternion_product(tilt, torch.cat([heading.cos(), zero, zero, heading.sin()], 1))
        attitude = quaternion_product(attitude, attitude.new_tensor(self._level))
        qpos = torch.cat([within(self.start_distance), attitude], 1)
        qvel = torch.cat([within(self.start_speed), within(self.start_spin / self._slowness)], 1)
        return self.start_parts({"qpos": qpos, "qvel": qvel}, n, generator)

    def sense(self, state: Fields) -> dict[str, Tensor]:
        qpos, qvel = state.qpos, state.qvel
        return {"position_error": -qpos[:, :3], "attitude": qpos[:, 3:7], "velocity": qvel[:, :3], "gyro": qvel[:, 3:]}

    def transition(self, state: Fields, action: Tensor, noise: Tensor) -> Fields:  # type: ignore[override]
        return super().transition(self._with_noise_for_parts(state, noise), action)

    def failed(self, state: Fields) -> Tensor:
        return ~((state.distance < self.start_distance + 20 * self._slowness) & (norm(state.qvel[:, 3:]) < MAX_SPIN))

    def description(self) -> dict[str, Any]:
        mj = self.light_scene
        return super().description() | {
            "actuator_names": [mj.actuator(number).name for number in range(mj.nu)],
            "hover_ctrl": self._airframe.hover.tolist(),
            "slowness": self._slowness,
            "level_attitude": self._level.tolist(),
            "motor_lag": list(self.motor_lag),
            "start": {"distance": self.start_distance, "tilt": self.start_tilt, "speed": self.start_speed},
        }

    @observation(noise=0.005)
    def near_error(self, state: Fields) -> Tensor:
        return _limited(self._in_body(state, state.position_error), 3 * self.tolerance)

    @observation(noise=0.005)
    def far_error(self, state: Fields) -> Tensor:
        return _limited(self._in_body(state, state.position_error), 2.0 * self._slowness)

    @observation(noise=0.02)
    def velocity(self, state: Fields) -> Tensor:
        return self._slowness * self._in_body(state, state.velocity)

    @observation(noise=0.01)
    def up(self, state: Fields) -> Tensor:
        return self._slowness * self._axes(state)[:, 2]

    @observation(noise=0.05)
    def gyro(self, state: Fields) -> Tensor:
        return self._slowness**2 * state.gyro @ state.gyro.new_tensor(self._airframe.axes)

    @observation
    def integral(self, state: Fields) -> Tensor:
        return self._in_body(state, state.integral)

    last_action = forwarded(LastAction, "last_action")

    @observation(critic_only=True)
    def hidden(self, state: Fields) -> Tensor:
        varied = [getattr(state, f"varied_{name}")[:, -1:] for name in ("mass",) if name in self.vary]
        return torch.cat([self._in_body(state, state.wind), state.motors, state.lag, *varied], 1)

    @reward(name="distance")
    def nearness(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        """Each halving of the distance pays alike. It is positive, so that ending the episode does not pay."""
        return ((self.start_distance + 20 * self._slowness) / (after.distance + self.tolerance)).log()

    @reward
    def steady(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        return closeness(after.qvel[:, 3:].square().sum(1), 2 / self._slowness)

    action_rate, distance = forwarded(ActionRate, "action_rate", weight=1.0), forwarded(Hold, "distance")

    def draw(self, state: list[float], canvas: Canvas, marker: list[float] | None = None) -> None:
        """The floor is drawn a little below it, to show the motion."""
        lift = 0.4 * self._scene.size - state[2]
        super().draw([*state[:2], state[2] + lift, *state[3:]], canvas, [0, 0, lift])

    def _load(self) -> tuple[Any, list[str]]:
        _ = self._airframe  # Its refusals name the true cause.
        return super()._load()

    @functools.cached_property
    def _airframe(self) -> Airframe:
        mj = self.light_scene
        with self.refusing():
            return find_airframe(mj, self.max_control, self.revision)

    @property
    def _slowness(self) -> float:
        return max(float(self._airframe.turning_seconds) / AGILE_SECONDS, 1.0)

    @property
    def _usual_period(self) -> float:  # type: ignore[override]
        return AGILE_PERIOD * self._slowness

    def _in_body(self, state: Fields, vectors: Tensor) -> Tensor:
        return times(self._axes(state).mT, vectors)

    def _axes(self, state: Fields) -> Tensor:
        """[n, 3, 3]: its columns are the drone's forward, left and up."""
        return rotation_matrix(state.attitude) @ state.attitude.new_tensor(self._airframe.axes)

    @functools.cached_property
    def _level(self) -> np.ndarray:
        """The attitude in which it hovers."""
        mujoco.mju_mat2Quat(attitude := np.empty(4), self._airframe.axes.T.flatten())
        return attitude


def _limited(vectors: Tensor, size: float) -> Tensor:
    """Short ones stay as they are, and long ones approach `size`."""
    return vectors / (1 + vectors.square().sum(1, keepdim=True) / size**2).sqrt()
