"""What may differ from one env to the next."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from apg_bench.errors import UserError


@dataclass(frozen=True, kw_only=True)
class Variation:
    """Each field but `centre_of_mass`, `inertia` and `forces` is a factor on the file's value. None leaves that."""

    mass: Tensor | None = None  # [n, body]: of its inertia too.
    centre_of_mass: Tensor | None = None  # [n, body, 3]: a shift along the body's own axes, in metres.
    inertia: Tensor | None = None  # [n, body, 3, 3]: about its centre and in its own axes, in place of the file's.
    friction: Tensor | None = None  # [n]: of every contact.
    contact_time: Tensor | None = None  # [n]: of every contact's time constant, the first number of solref.
    contact_damping_ratio: Tensor | None = None  # [n]: of the second.
    armature: Tensor | None = None  # [n, dof]
    damping: Tensor | None = None  # [n, dof]
    frictionloss: Tensor | None = None  # [n, dof]
    invweight: Tensor | None = None  # [n, dof]: dof_invweight0, which softens a joint's constraints.
    gain: Tensor | None = None  # [n, actuator]: of its whole force, before the limits.
    servo_damping: Tensor | None = None  # [n, actuator]: of the part that opposes speed, such as a servo's kv.
    forces: Tensor | None = None  # [n, body, 6]: MuJoCo's xfrc_applied, a force at the centre of mass and a torque.
    floor_friction: Tensor | None = None  # [n]: `Robot.simulate` varies only that of planes and height fields.

    @staticmethod
    def shapes(mj: Any) -> dict[str, list[int]]:
        """Each field's shape for one env."""
        of_bodies = {"mass": [], "centre_of_mass": [3], "inertia": [3, 3], "forces": [6]}
        shapes = {name: [mj.nbody, *shape] for name, shape in of_bodies.items()}
        shapes |= {name: [mj.nv] for name in ("armature", "damping", "frictionloss", "invweight")}
        shapes |= {name: [mj.nu] for name in ("gain", "servo_damping")}
        return shapes | {name: [] for name in ("friction", "floor_friction", "contact_time", "contact_damping_ratio")}

    def check_shapes(self, mj: Any, envs: int) -> None:
        for name, shape in self.shapes(mj).items():
            value, wanted = getattr(self, name), [envs, *shape]
            if value is not None and list(value.shape) != wanted:
                raise UserError(f"this robot's Variation.{name} has the shape {wanted}, not {list(value.shape)}")


def scaled(values: Tensor, factor: Tensor | None) -> Tensor:
    return values if factor is None else values * factor
