"""What the robot is told to do. A command is an input of the controller."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from apg_bench.config.fields import Fraction, Positive
from apg_bench.physics.spatial import norm
from apg_bench.tasks.parts.base import Part, as_uniform, chance, closeness, zeros
from apg_bench.tasks.parts.legs import Legs
from apg_bench.tasks.terms import Fields, metric, observation, reward

VELOCITY_LAG = 0.25  # The time constant of the velocity's running mean, in seconds.
AXIS_AT_ZERO = 0.25  # The chance that one axis of a command is zero.
PLANAR = 1, -1, -1  # The mirror image of a forward, a sideways and a turning speed.


@dataclass
class VelocityCommand(Part):
    """A forward, sideways and turning speed, up to the `speeds` of `Legs`, and the rewards for following it."""

    seconds: Positive = 4.0  # Between changes, on average.
    standing_share: Fraction = 0.12

    needs, noise_dim, mirrors = ("Legs",), 8, {"command": PLANAR, "mean_velocity": PLANAR}

    def start(self, state: Fields, generator: torch.Generator) -> dict[str, Tensor]:
        noise = torch.randn(len(state.qpos), 7, generator=generator, device=generator.device)
        return {"command": self._drawn(noise), "mean_velocity": zeros(state, 3)}

    def sense(self, state: Fields) -> dict[str, Tensor]:
        return {"command": state.command}

    def after_physics(self, state: Fields, noise: Tensor) -> Fields:
        (drawn, changes), dt = noise.split([7, 1], 1), self.task.dt
        velocity = torch.cat([state.motion.velocity[:, :2], state.motion.angular_velocity[:, 2:]], 1)
        return state.replace(
            mean_velocity=state.mean_velocity.lerp(velocity, min(dt / VELOCITY_LAG, 1)),
            command=self._drawn(drawn).where(chance(changes, dt / self.seconds), state.command),
        )

    @observation(mirror=PLANAR)
    def command(self, state: Fields) -> Tensor:
        return state.command

    @reward(weight=3.0)
    def speed(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        """Half is for the present velocity, with a wide tolerance, and half for its running mean, with a narrow one."""
        velocities, usual = (after.motion.velocity, after.mean_velocity), self.task.part(Legs).usual_speed
        now, mean = ((each - before.command)[:, :2].square().sum(1) for each in velocities)
        return (closeness(now, 0.45 * usual) + closeness(mean, 0.12 * usual)) / 2

    @reward(weight=1.6)
    def turning(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        rates = after.motion.angular_velocity, after.mean_velocity
        now, mean = ((each - before.command)[:, 2].square() for each in rates)
        return (closeness(now, 0.5) + closeness(mean, 0.2)) / 2

    @metric
    def speed_error(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        """In m/s, of the velocity's running mean. It includes the time that a new command takes."""
        return norm((after.mean_velocity - before.command)[:, :2])

    def description(self) -> dict[str, Any]:
        return {"max_command": list(self.task.part(Legs).gait.speeds)}

    def findings(self) -> list[str]:
        speeds = self.task.part(Legs).gait.speeds
        return ["Commands go up to {:g} m/s forwards, {:g} m/s sideways and {:g} rad/s (env.speeds).".format(*speeds)]

    def _drawn(self, noise: Tensor) -> Tensor:
        """[n, 7] -> [n, 3]"""
        sizes, axes, stands = noise.split(3, 1)
        is_zero = chance(axes, AXIS_AT_ZERO) | chance(stands, self.standing_share)
        return as_uniform(sizes) * noise.new_tensor(self.task.part(Legs).gait.speeds) * ~is_zero


@dataclass
class Target(Part):
    """`draw(n, generator)` gives each episode's `target` [n, size]."""

    draw: Callable[[int, torch.Generator], Tensor]

    def start(self, state: Fields, generator: torch.Generator) -> dict[str, Tensor]:
        return {"target": self.draw(len(state.qpos), generator)}

    def sense(self, state: Fields) -> dict[str, Tensor]:
        return {"target": state.target}

    @observation
    def target(self, state: Fields) -> Tensor:
        return state.target
