"""What a task can read of a robot, by the names in its file. Vectors are in the world's axes."""

import functools
import itertools
from typing import Any

import mujoco
import torch
from torch import Tensor

from apg_bench.errors import UserError
from apg_bench.physics.forward import State
from apg_bench.physics.model import Model
from apg_bench.physics.sensors import BODY, GEOM, INERTIAL, SITE, Moving, Sensors, lack_of, needs_forces
from apg_bench.physics.variation import Variation
from apg_bench.robots.last_step import LastStep
from apg_bench.robots.mujoco_batch import Batch

_KINDS = {"site": SITE, "body": BODY, "geom": GEOM, "inertial": INERTIAL, "sensor": int(mujoco.mjtObj.mjOBJ_SENSOR)}
Name = str | tuple[str, str | int]  # A name alone, or with its kind: ("geom", "foot"), ("body", 3).
Names = Name | list[Name]
_FRAMES = "site", "body", "geom"


class Readings:
    """Readings of one state. A frame's name is a site's, or else a body's, or else a geom's.

    ("inertial", NAME) is a body's frame at its centre of mass. A list of names gives [n, name, ...].
    """

    def __init__(self, model: Model, state: State, variation: Variation, in_mujoco: Batch | None = None) -> None:
        self.state, self._model, self._variation = state, model, variation
        self._sensors = Sensors(model, state, variation)
        self._in_mujoco = in_mujoco  # Set for a robot that steps in MuJoCo, to read the sensors that the twin lacks.

    def position(self, name: Names) -> Tensor:
        """[n, 3]"""
        origin = self._sensors.pose.origin
        return (origin[:, None] if isinstance(name, list) else origin) + self._frame(name).pos

    def rotation(self, name: Names) -> Tensor:
        """[n, 3, 3]: its columns are the frame's axes."""
        return self._frame(name).mat

    def quaternion(self, name: Names) -> Tensor:
        """[n, 4], as wxyz."""
        if isinstance(name, list):
            return torch.stack([self.quaternion(each) for each in name], 1)
        return self._sensors.quaternion(*find(self._model.mj, name, *_FRAMES))

    def velocity(self, name: Names) -> Tensor:
        """[n, 3]"""
        return self._frame(name).velocity

    def angular_velocity(self, name: Names) -> Tensor:
        """[n, 3]"""
        return self._frame(name).angular_velocity

    def centre_of_mass(self, body: Name = ("body", 0)) -> Tensor:
        """[n, 3]: of a body and all that it carries."""
        return self._sensors.pose.origin + self._sensors.subtree(self._number(body, "body"))[0]

    def sensor(self, name: Name) -> Tensor:
        """[n, size]: one of the file's own, without noise."""
        mj, number = self._model.mj, self._number(name, "sensor")
        if not (lack := lack_of(mj, number)) or (self._in_mujoco and needs_forces(mj, number)):
            return self._sensors.read(number)
        if not self._in_mujoco:
            raise UserError(f"{lack}, which the twin lacks; it works with env.simulator=mujoco")
        return self._all_in_mujoco[:, mj.sensor_adr[number] :][:, : mj.sensor_dim[number]]

    def sharing_kinematics(self, other: "Readings | None") -> "Readings":
        """Itself, with the poses and velocities that the other has computed, if its state is equal."""
        pairs = zip(self.state, other.state, strict=True) if other else ()
        if other and all(ours.dtype == theirs.dtype and ours.equal(theirs) for ours, theirs in pairs):
            known = vars(other._sensors)
            vars(self._sensors).update({name: known[name] for name in ("pose", "_velocities") if name in known})
        return self

    def _frame(self, name: Names) -> Moving:
        if not isinstance(name, list):
            return self._sensors.frame(*find(self._model.mj, name, *_FRAMES))
        if not name:
            raise UserError("the list of the frames to read is empty")
        found = [find(self._model.mj, each, *_FRAMES) for each in name]
        runs = itertools.groupby(found, key=lambda frame: frame[0])
        frames = [self._sensors.frames(kind, [number for _, number in run]) for kind, run in runs]
        return Moving(*(torch.cat(parts, 1) for parts in zip(*frames, strict=True)))

    def _number(self, name: Name, kind: str) -> int:
        return find(self._model.mj, name, kind)[1]

    @functools.cached_property
    def _all_in_mujoco(self) -> Tensor:
        assert self._in_mujoco
        return self._in_mujoco.sensors(self.state, self._variation)


class Outcome(Readings):
    """The state after some time steps, and the forces of the last one.

    Where the physics blew up, `unstable` [n] is true, the state is the one before, and no force acts.
    """

    def __init__(self, readings: Readings, unstable: Tensor, last_step: LastStep) -> None:
        super().__init__(readings._model, readings.state, readings._variation, readings._in_mujoco)
        self.unstable, self._last_step, self._sensors = unstable, last_step, readings._sensors

    @property
    def actuator_force(self) -> Tensor:
        """[n, actuator]"""
        return self._last_step.actuator_force()

    @functools.cached_property
    def contact_wrenches(self) -> Tensor:
        """[n, body, 6]: MuJoCo's cfrc_ext. It counts connects, welds and spatial tendons as contacts."""
        return self._last_step.wrenches()

    def contact_force(self, body: Names) -> Tensor:
        """[n, 3]: the sum of the contact forces on a body."""
        if isinstance(body, list):
            return self.contact_wrenches[:, [self._number(each, "body") for each in body], 3:]
        return self.contact_wrenches[:, self._number(body, "body"), 3:]

    def sensor(self, name: Name) -> Tensor:
        number = self._number(name, "sensor")
        is_known = self._in_mujoco or not lack_of(self._model.mj, number)
        if is_known and needs_forces(self._model.mj, number):
            return self._last_step.sensor(number)
        return super().sensor(name)

    def last_position(self, name: Name) -> Tensor:
        return self._last_step.position(*find(self._model.mj, name, "site", "body"))

    def constraint_force(self) -> Tensor:
        return self._last_step.constraint_force()

    def moved_to(self, qpos: Tensor) -> "Outcome":
        """The same step, made elsewhere on the floor."""
        readings = Readings(self._model, self.state._replace(qpos=qpos), self._variation, self._in_mujoco)
        return Outcome(readings, self.unstable, self._last_step)


def find(mj: Any, name: Name, *kinds: str) -> tuple[int, int]:
    """MuJoCo's type and number of the first of these kinds that has the name."""
    if not isinstance(name, str) and (len(name) != 2 or name[0] not in _KINDS or isinstance(name[1], list)):
        raise UserError(f"{name!r} is no name or (kind, name); only the readings of frames take a list of those")
    kinds, label = (kinds, name) if isinstance(name, str) else (name[:1], name[1])
    counts = {"site": mj.nsite, "body": mj.nbody, "inertial": mj.nbody, "geom": mj.ngeom, "sensor": mj.nsensor}
    for kind in kinds:
        number = mujoco.mj_name2id(mj, _KINDS[kind], label) if isinstance(label, str) else label
        if 0 <= number < counts[kind]:
            return _KINDS[kind], number
    names = (mujoco.mj_id2name(mj, _KINDS[kind], number) for kind in kinds for number in range(counts[kind]))
    known = [name for name in names if name]
    raise UserError(f"the model has no {' or '.join(kinds)} {label!r}; it has {', '.join(known[:40]) or 'none'}")
