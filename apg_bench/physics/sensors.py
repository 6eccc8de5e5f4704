"""What can be measured in a state. Source: "sensor" in https://mujoco.readthedocs.io/en/stable/XMLreference.html"""

import functools
from typing import Any, NamedTuple

import mujoco
import numpy as np
import torch
from torch import Tensor

from apg_bench.errors import UserError
from apg_bench.physics import passive, smooth
from apg_bench.physics.actuation import transmission_of
from apg_bench.physics.forward import Forces, State
from apg_bench.physics.kinematics import Pose, body_quaternion, link_motions, of_links, pose_of
from apg_bench.physics.model import Array, Model
from apg_bench.physics.spatial import conjugate, cross, quaternion_product, times, unit, velocity_at
from apg_bench.physics.tendons import tendons_of
from apg_bench.physics.variation import Variation

INERTIAL, BODY, GEOM, SITE = (
    int(getattr(mujoco.mjtObj, f"mjOBJ_{name}")) for name in ("BODY", "XBODY", "GEOM", "SITE")
)
KINDS = """gyro velocimeter magnetometer jointpos jointvel ballquat ballangvel subtreecom subtreelinvel tendonpos
tendonvel actuatorpos actuatorvel framepos framequat framexaxis frameyaxis framezaxis framelinvel frameangvel
touch accelerometer force torque actuatorfrc jointactfrc framelinacc frameangacc""".split()  # noqa: SIM905


class Moving(NamedTuple):
    """A frame, in the world's axes. Several frames have a dimension after the envs'."""

    pos: Tensor  # [n, 3], from the pose's origin.
    mat: Tensor  # [n, 3, 3]
    velocity: Tensor  # [n, 3]
    angular_velocity: Tensor


class Sensors:
    """Reads one state. Sensors of force and acceleration also need `forces`."""

    def __init__(self, model: Model, state: State, variation: Variation, forces: Forces | None = None) -> None:
        self.model, self.mj, self.state, self.variation, self.forces = model, model.mj, state, variation, forces

    @functools.cached_property
    def pose(self) -> Pose:
        return pose_of(self.model, self.state.qpos)

    @property
    def acting(self) -> Forces:
        assert self.forces
        return self.forces

    def frame(self, kind: int, number: int) -> Moving:
        return Moving(*(part[:, 0] for part in self.frames(kind, [number])))

    def frames(self, kind: int, numbers: list[int]) -> Moving:
        model = self.model
        of_kind = {INERTIAL: model.inertials, BODY: model.bodies, GEOM: model.geoms, SITE: model.sites}[kind]
        frames = of_kind.take(numbers)
        (pos, mat), motions = self.pose.place(frames), of_links(self._velocities, frames.links)
        pos = smooth.centres_of(self.pose, self._bodies)[:, numbers] if kind == INERTIAL else pos
        return Moving(pos, mat, velocity_at(motions, pos), motions[..., :3])

    def quaternion(self, kind: int, number: int) -> Tensor:
        """[n, 4]: a frame's, with MuJoCo's sign."""
        mj, qpos = self.mj, self.state.qpos
        of_body = body_quaternion(self.model, qpos, self._body_of(kind, number))
        own = {INERTIAL: mj.body_iquat, GEOM: mj.geom_quat, SITE: mj.site_quat}.get(kind)
        return of_body if own is None else quaternion_product(of_body, qpos.new_tensor(own[number]))

    def subtree(self, body: int) -> tuple[Tensor, Tensor]:
        """Its centre of mass [n, 3] from the pose's origin, and that point's velocity."""
        masses = self._bodies.mass * self.state.qpos.new_tensor(self._below(body))
        shares = (masses / masses.sum(-1, keepdim=True).clamp_min(1e-15))[..., None]
        centres = smooth.centres_of(self.pose, self._bodies)
        velocities = velocity_at(of_links(self._velocities, self._bodies.links), centres)
        return (shares * centres).sum(1), (shares * velocities).sum(1)

    def external_wrenches(self) -> Tensor:
        """[n, body, 6]: MuJoCo's cfrc_ext, each about the centre of mass of the body's tree. The world's is zero."""
        centres = {root: self.subtree(root)[0] for root in np.unique(self.mj.body_rootid)}
        (torque, force), is_body = self.acting.wrenches.split(3, -1), np.arange(self.mj.nbody)[:, None] > 0
        about = torch.stack([centres[root] for root in self.mj.body_rootid], 1)
        return torch.cat([torque - cross(about, force), force], -1) * force.new_tensor(is_body)

    def read(self, sensor: int) -> Tensor:
        """[n, size]"""
        mj, kind = self.mj, kind_of(self.mj, sensor)
        value = self._of_forces(kind, sensor) if needs_forces(mj, sensor) else self._of_motion(kind, sensor)
        cutoff = mj.sensor_cutoff[sensor]
        can_be_cut = mj.sensor_datatype[sensor] <= int(mujoco.mjtDataType.mjDATATYPE_POSITIVE)
        return (value.clamp(-cutoff, cutoff) if cutoff and can_be_cut else value).reshape(len(value), -1)

    def _of_motion(self, kind: str, sensor: int) -> Tensor:
        mj, target, (qpos, qvel, _) = self.mj, self.mj.sensor_objid[sensor], self.state
        if kind.startswith("frame"):
            return self._of_frame(kind, sensor)
        if kind in ("gyro", "velocimeter", "magnetometer"):
            site = self.frame(SITE, target)
            vectors = {"gyro": site.angular_velocity, "velocimeter": site.velocity}
            return times(site.mat.mT, vectors.get(kind, qpos.new_tensor(mj.opt.magnetic)))
        if kind in ("jointpos", "ballquat"):
            own = qpos[:, mj.jnt_qposadr[target] :][:, : mj.sensor_dim[sensor]]
            return unit(own) if kind == "ballquat" else own
        if kind in ("jointvel", "ballangvel"):
            return qvel[:, mj.jnt_dofadr[target] :][:, : mj.sensor_dim[sensor]]
        if kind in ("subtreecom", "subtreelinvel"):
            centre, velocity = self.subtree(target)
            return self.pose.origin + centre if kind == "subtreecom" else velocity
        tendons = tendons_of(self.model, self.pose, qpos, qvel)
        measured = tendons if "tendon" in kind else transmission_of(self.model, self.pose, tendons, qpos, qvel)
        return (measured.length if kind.endswith("pos") else measured.velocity)[:, target]

    def _of_frame(self, kind: str, sensor: int) -> Tensor:
        """Relative to a reference frame, which is the world's if the sensor names none."""
        mj = self.mj
        base = (mj.sensor_reftype[sensor], mj.sensor_refid[sensor]) if mj.sensor_refid[sensor] >= 0 else (BODY, 0)
        ends = (mj.sensor_objtype[sensor], mj.sensor_objid[sensor]), base
        own, reference = (self.frame(*end) for end in ends)
        if kind == "framequat":
            return quaternion_product(conjugate(self.quaternion(*ends[1])), self.quaternion(*ends[0]))
        gap = own.pos - reference.pos
        vectors = {"framepos": gap, "frameangvel": own.angular_velocity - reference.angular_velocity}
        vectors |= {"framelinvel": own.velocity - reference.velocity - cross(reference.angular_velocity, gap)}
        vectors |= {f"frame{name}axis": axis for name, axis in zip("xyz", own.mat.unbind(-1), strict=True)}
        return times(reference.mat.mT, vectors[kind])

    def _body_of(self, kind: int, number: int) -> int:
        return {GEOM: self.mj.geom_bodyid, SITE: self.mj.site_bodyid}[kind][number] if kind in (GEOM, SITE) else number

    def _of_forces(self, kind: str, sensor: int) -> Tensor:
        mj, target, forces = self.mj, self.mj.sensor_objid[sensor], self.forces
        if not forces:
            name = mj.sensor(sensor).name
            raise UserError(f"the sensor {name!r} measures forces, so only the outcome of a step has it")
        if kind == "touch":
            # Within the solver's tolerance, a contact that is letting go may pull.
            return forces.touch[:, (mj.sensor_type[:sensor] == mj.sensor_type[sensor]).sum()].relu()
        if kind == "actuatorfrc":
            return forces.actuator_force[:, target]
        if kind == "jointactfrc":
            return forces.joint_force[:, mj.jnt_dofadr[target]]
        frame, links = self.frame(mj.sensor_objtype[sensor], target), self._bodies.links
        body = self._body_of(mj.sensor_objtype[sensor], target)
        velocities, biases = (of_links(part, links) for part in self._motions)
        accelerations = biases + of_links(link_motions(self.model, self.pose, forces.qacc), links)
        if kind in ("force", "torque"):  # What the body's parent exerts on it.
            inertias = smooth.spatial_inertias(self.pose, self._bodies)
            needed = smooth.inertial_wrenches(inertias, velocities, accelerations)
            if self.variation.forces is not None:
                needed = needed - passive.applied_wrenches(self.model, self.pose, self.variation)
            carried = (needed - forces.wrenches) * needed.new_tensor(self._below(body))[:, None]
            torque, force = carried.sum(1).split(3, -1)
            return times(frame.mat.mT, force if kind == "force" else torque - cross(frame.pos, force))
        own = accelerations[:, body] * bool(mj.body_weldid[body])  # MuJoCo gives a fixed body none.
        linear = velocity_at(own, frame.pos) + cross(frame.angular_velocity, frame.velocity)
        return {"framelinacc": linear, "frameangacc": own[:, :3], "accelerometer": times(frame.mat.mT, linear)}[kind]

    def _below(self, body: int) -> Array:
        """[body]: true for this body and for its descendants."""
        is_below = np.arange(self.mj.nbody) == body
        for child in range(body + 1, self.mj.nbody):
            is_below[child] = is_below[self.mj.body_parentid[child]]
        return is_below

    @functools.cached_property
    def _motions(self) -> smooth.LinkMotions:
        return smooth.link_velocities(self.model, self.pose, self.state.qvel)

    @functools.cached_property
    def _velocities(self) -> dict[int, Tensor]:
        """Those of `_motions`, without the work for the accelerations that most readings never need."""
        return link_motions(self.model, self.pose, self.state.qvel)

    @functools.cached_property
    def _bodies(self) -> smooth.Inertias:
        return smooth.body_inertias(self.model, self.variation, self.state.qpos)


def lack_of(mj: Any, sensor: int) -> str:
    """What keeps the twin from reading it, if anything."""
    name, kind = f"the sensor {mj.sensor(sensor).name!r}", kind_of(mj, sensor)
    if mj.sensor_delay[sensor] or mj.sensor_interval[sensor].any():
        return f"{name} has a delay or an interval"
    if int(mujoco.mjtObj.mjOBJ_CAMERA) in (mj.sensor_objtype[sensor], mj.sensor_reftype[sensor]) and kind in KINDS:
        return f"{name} is on a camera"
    return f"{name} is a {kind}" if kind not in KINDS else ""


def needs_forces(mj: Any, sensor: int) -> bool:
    return bool(mj.sensor_needstage[sensor] == int(mujoco.mjtStage.mjSTAGE_ACC))


def kind_of(mj: Any, sensor: int) -> str:
    return mujoco.mjtSensor(mj.sensor_type[sensor]).name.removeprefix("mjSENS_").lower()
