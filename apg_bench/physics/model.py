"""A model's tree as constants.

A link is a body with joints, together with the jointless bodies that are fixed to it. Its frame has the world's axes
in the file's reference pose, so no fixed rotation is left between links. The link WORLD holds all that never moves.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import mujoco
import numpy as np

WORLD = -1
FREE, BALL, SLIDE, HINGE = range(4)
Array = np.ndarray


@dataclass
class Joint:
    number: int
    kind: int
    qpos: int  # Its first coordinate.
    dof: int  # Its first degree of freedom.
    anchor: Array
    axis: Array


@dataclass
class Link:
    parent: int
    offset: Array  # From its parent's origin.
    body_axes: Array  # [3, 3]: the body's own, in which a ball or free joint turns.
    joints: list[Joint]
    dofs: range
    mass: float = 0.0
    centre: Array = field(default_factory=lambda: np.zeros(3))  # Of its mass.
    inertia: Array = field(default_factory=lambda: np.zeros((3, 3)))  # About that centre.
    lifted_mass: float = 0.0  # What gravity compensation carries, and where.
    lifted_centre: Array = field(default_factory=lambda: np.zeros(3))


class Frames(NamedTuple):
    """Bodies, geoms or sites, each fixed in a link."""

    links: Array  # [frame]
    pos: Array  # [frame, 3]
    mat: Array  # [frame, 3, 3]

    def take(self, numbers: Any) -> "Frames":
        return Frames(*(part[np.asarray(numbers, int)] for part in self))


class Model:
    """Parents come before their children in `links`. `mj` is MuJoCo's model, for the constants that need no change."""

    def __init__(self, mj: Any) -> None:
        self.mj, self.reference = mj, mujoco.MjData(mj)
        mujoco.mj_kinematics(mj, self.reference)
        self.links: list[Link] = []
        self.link_of_body = [WORLD]
        self._origins = {WORLD: np.zeros(3)}
        for body in range(1, mj.nbody):
            parent = self.link_of_body[mj.body_parentid[body]]
            self.link_of_body.append(self._add_link(body, parent) if mj.body_jntnum[body] else parent)
        for number, link in enumerate(self.links):
            self._weigh(link, number, [body for body in range(mj.nbody) if self.link_of_body[body] == number])
        # [link + 1, dof]: which degrees of freedom move each link. The world's row is the last.
        self.moves = np.zeros((len(self.links) + 1, mj.nv))
        for number, link in enumerate(self.links):
            self.moves[number] = self.moves[link.parent]
            self.moves[number, link.dofs] = 1
        self.joints = [joint for link in self.links for joint in link.joints]
        at, bodies = self.reference, np.arange(mj.nbody)
        self.bodies, self.inertials = self._frames(bodies, at.xpos, at.xmat), self._frames(bodies, at.xipos, at.ximat)
        self.geoms = self._frames(mj.geom_bodyid, at.geom_xpos, at.geom_xmat)
        self.sites = self._frames(mj.site_bodyid, at.site_xpos, at.site_xmat)
        # The mass matrix is kept as these entries: for each dof, those with its ancestors, and then its own.
        is_entry = np.tril(self.moves[self.bodies.links[mj.dof_bodyid]])
        self.mass_rows, self.mass_columns = (part.tolist() for part in np.nonzero(is_entry))

    def local(self, link: int, point: Array) -> Array:
        """A point of the reference pose, in a link's frame."""
        return snapped(point - self._origins[link])

    def _frames(self, bodies: Array, xpos: Array, xmat: Array) -> Frames:
        links = np.array(self.link_of_body)[bodies]
        pos = np.array([self.local(link, point) for link, point in zip(links, xpos, strict=True)])
        return Frames(links, pos.reshape(-1, 3), snapped(xmat.reshape(-1, 3, 3)))

    def _add_link(self, body: int, parent: int) -> int:
        mj, at, number = self.mj, self.reference, len(self.links)
        self._origins[number] = at.xpos[body]
        joints = []
        for j in range(mj.body_jntadr[body], mj.body_jntadr[body] + mj.body_jntnum[body]):
            kind, qpos, dof = int(mj.jnt_type[j]), int(mj.jnt_qposadr[j]), int(mj.jnt_dofadr[j])
            joints.append(Joint(j, kind, qpos, dof, self.local(number, at.xanchor[j]), snapped(at.xaxis[j])))
        dofs = range(mj.body_dofadr[body], mj.body_dofadr[body] + mj.body_dofnum[body])
        offset = self.local(parent, at.xpos[body])
        self.links.append(Link(parent, offset, snapped(at.xmat[body].reshape(3, 3)), joints, dofs))
        return number

    def _weigh(self, link: Link, number: int, bodies: list[int]) -> None:
        masses, centres = self.mj.body_mass[bodies], self.local(number, self.reference.xipos[bodies])
        lifted = masses * self.mj.body_gravcomp[bodies]
        link.mass, link.centre = masses.sum(), snapped(masses @ centres / (masses.sum() or 1))
        link.lifted_mass, link.lifted_centre = lifted.sum(), snapped(lifted @ centres / (lifted.sum() or 1))
        for body, mass, arm in zip(bodies, masses, centres - link.centre, strict=True):
            axes = self.reference.ximat[body].reshape(3, 3)
            parallel_axis = mass * (arm @ arm * np.eye(3) - np.outer(arm, arm))
            link.inertia += (axes * self.mj.body_inertia[body]) @ axes.T + parallel_axis
        link.inertia = snapped((link.inertia + link.inertia.T) / 2)


def is_disabled(model: Any, flag: str) -> bool:
    """`flag` is one of MuJoCo's, as in "GRAVITY". Turning constraints off turns off each kind."""
    flags = [flag, "CONSTRAINT"] if flag in ("CONTACT", "LIMIT", "FRICTIONLOSS", "EQUALITY") else [flag]
    return any(model.opt.disableflags & int(getattr(mujoco.mjtDisableBit, f"mjDSBL_{name}")) for name in flags)


def snapped(values: Array) -> Array:
    """Removes rounding errors from values near 0 and ±1, so that the compiler can fold them away."""
    nearest = np.clip(np.round(values), -1, 1)
    return np.where(np.abs(values - nearest) < 1e-14, nearest, values) + 0.0
