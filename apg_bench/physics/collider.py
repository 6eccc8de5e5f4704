"""A model's pairs as tables, and the contacts that they have in a pose."""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import mujoco
import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from apg_bench.physics import convex
from apg_bench.physics.collision import CLOSED_FORMS, Point, boxes_overlap
from apg_bench.physics.contacts import Cone, Material
from apg_bench.physics.impedance import softness_of
from apg_bench.physics.kinematics import Placement
from apg_bench.physics.model import Array, Model
from apg_bench.physics.pairs import BOX, CAPSULE, CYLINDER, ELLIPSOID, HFIELD, MESH, PLANE, ROUND, SPHERE, all_pairs

_SLACK = 1e-4  # Metres, by which a bound allows for rounding.
_DEEP = 100.0  # How far a plane's bounding box reaches below it.


class Found(NamedTuple):
    """A flat list of contacts, from all envs."""

    envs: Tensor  # [contact]
    pairs: Tensor  # [contact]
    points: Point


class Collider:
    """Its arrays have a row for each pair, or for each geom that is in a pair.

    With `round_contacts`, only so many contacts between spheres and capsules act at once: the deepest ones.
    """

    def __init__(self, model: Model, round_contacts: int | None) -> None:
        self.model, mj, self.round_contacts = model, model.mj, round_contacts
        pairs = [pair for pair in all_pairs(model) if mj.geom_type[pair.second] <= MESH]
        if round_contacts == 0:
            pairs = [pair for pair in pairs if not np.isin(mj.geom_type[[pair.first, pair.second]], ROUND).all()]
        self.pairs = pairs
        numbers = np.array([(pair.first, pair.second) for pair in pairs], int).reshape(-1, 2)
        self.geoms, ends = np.unique(numbers, return_inverse=True)
        self.ends, self.bodies, self.kinds = ends.reshape(-1, 2), mj.geom_bodyid[numbers], mj.geom_type[numbers]
        self.is_round, self.is_floor = np.isin(self.kinds, ROUND).all(1), self.kinds[:, 0] <= HFIELD
        self.reach = np.array([pair.margin + pair.gap for pair in pairs])
        is_elliptic = mj.opt.cone == int(mujoco.mjtCone.mjCONE_ELLIPTIC)
        cones = [
            Cone(int(p.dimension), is_elliptic and int(p.dimension) > 1, mj.opt.impratio, max(1.0, float(p.solimp[4])))
            for p in pairs
        ]
        self.cones = sorted(set(cones))
        self.cone_numbers = np.array([self.cones.index(cone) for cone in cones], int)
        self.forms: list[tuple[int, int]] = sorted({(first, second) for first, second in self.kinds.tolist()})
        self.form_numbers = np.array([self.forms.index(tuple(kinds)) for kinds in self.kinds.tolist()], int)
        self.pair_points = [mujoco.mj_maxContact(mj, *geoms, 1) for geoms in numbers]  # The most, in one env.
        self.most_points = sum(self.pair_points)
        self.capacity = min(self.most_points, max(96, 3 * mj.nv))  # Contacts of one env. More count as a blow-up.
        self.touch_sensors = np.flatnonzero(mj.sensor_type == int(mujoco.mjtSensor.mjSENS_TOUCH))
        self.touch_sites = mj.sensor_objid[self.touch_sensors]

    @functools.cached_property
    def materials(self) -> Material:
        """Each pair's, as NumPy arrays."""
        mj = self.model.mj
        names = "friction", "margin", "solref", "solimp", "solreffriction"
        columns = (np.array([getattr(pair, name) for pair in self.pairs]) for name in names)
        friction, margin, solref, solimp, solreffriction = columns
        has_own = solreffriction.any(1, keepdims=True) & (mj.opt.cone == int(mujoco.mjtCone.mjCONE_ELLIPTIC))
        friction_damping = softness_of(mj, np.where(has_own, solreffriction, solref), solimp).damping
        invweight = mj.body_invweight0[self.bodies, 0].sum(1).clip(mujoco.mjMINVAL)
        arrays: tuple[Any, ...] = friction.clip(mujoco.mjMINMU), margin, invweight, friction_damping
        return Material._make([*arrays, softness_of(mj, solref, solimp)])

    @functools.cached_property
    def sizes(self) -> Array:
        """[geom, 3]. A plane's is only for drawing, and here it counts as large."""
        mj = self.model.mj
        return np.where(mj.geom_type[self.geoms, None] == PLANE, _DEEP, mj.geom_size[self.geoms])

    @functools.cached_property
    def boxes(self) -> Array:
        """[geom, 6]: bounds in the geom's own axes, wide enough for the farthest that any of its pairs reaches."""
        mj, reach = self.model.mj, np.zeros(len(self.geoms))
        np.maximum.at(reach, self.ends[:, 1], self.reach)
        is_plane = mj.geom_type[self.geoms, None] == PLANE
        boxes = np.where(is_plane, [0, 0, -_DEEP, 1e9, 1e9, _DEEP], mj.geom_aabb[self.geoms])
        return boxes + np.outer(reach + _SLACK, [0, 0, 0, 1, 1, 1])

    @functools.cached_property
    def zones(self) -> Array:
        """[touch sensor, 3, 7], for `is_sensed`."""
        mj, zones = self.model.mj, []
        for kind, size in zip(mj.site_type[self.touch_sites], mj.site_size[self.touch_sites], strict=True):
            radius, half = size[:2]
            ball, tube = [radius] * 3 + [1 / radius] * 3, [radius, radius, half, 1 / radius, 1 / radius, 0, 0]
            shapes = {SPHERE: [[*ball, 0]] * 3, CAPSULE: [tube, [*ball, half], [*ball, -half]], CYLINDER: [tube] * 3}
            shapes |= {BOX: [[*size, *(0.5 / size), 0]] * 3, ELLIPSOID: [[*size, *(1 / size.clip(1e-9)), 0]] * 3}
            zones.append(shapes[kind])
        return np.array(zones).reshape(-1, 3, 7)

    def contacts(self, placed: Placement) -> Found | None:
        """The geoms' placements [n, geom, ...] -> the points that push."""
        like = placed.pos
        with torch.no_grad():
            first, second = (Placement(*(part[:, side] for part in placed)) for side in self.ends.T.tolist())
            near = boxes_overlap(first, second, like.new_tensor(self.boxes[self.ends])).cpu().numpy()
        if not (batches := list(self._narrowed(placed, near))):
            return None
        found = tree_map(lambda *parts: torch.cat(parts), *batches)
        depth = like.new_tensor(self.materials.margin)[found.pairs] - found.points.dist
        acts = depth > 0
        if self.round_contacts:
            acts &= self._rank(found.envs.cpu().numpy(), found.pairs.cpu().numpy(), depth) < self.round_contacts
        return tree_map(lambda part: part[acts], found) if acts.any() else None

    def _narrowed(self, placed: Placement, near: Array) -> Iterator[Found]:
        like = placed.pos
        for number, kinds in enumerate(self.forms):
            envs, pairs = np.nonzero(near & (self.form_numbers == number))
            if kinds not in CLOSED_FORMS:
                envs, pairs, numbers = self._searched(placed, envs, pairs)
            if not len(envs):
                continue
            indices = torch.as_tensor(np.array([envs, pairs, *self.ends[pairs].T]), device=like.device)
            first, second = (Placement(*(part[indices[0], end] for part in placed)) for end in indices[2:])
            sizes = like.new_tensor(self.sizes[self.ends[pairs]])
            if kinds in CLOSED_FORMS:
                points = CLOSED_FORMS[kinds](first, second, sizes)
            else:
                dist, *vectors = like.new_tensor(numbers).split([1, 3, 3, 3], 1)
                points = [convex.attached(kinds, first, second, sizes, Point(dist[:, 0], *vectors))]
            yield from (Found(indices[0], indices[1], point) for point in points)

    def _searched(self, placed: Placement, envs: Array, pairs: Array) -> tuple[Array, Array, Array]:
        """Runs MuJoCo's collision functions. Returns each point's env, its pair, and its `Point` as ten numbers."""
        data, (pos, mat), found = self._data, (part.detach().flatten(2).cpu().numpy() for part in placed), []
        for env, pair in zip(envs, pairs, strict=True):
            geoms = self.geoms[ends := self.ends[pair]]
            data.geom_xpos[geoms], data.geom_xmat[geoms] = pos[env, ends], mat[env, ends]
            found.append(convex.search(self.model.mj, data, *geoms, self.reach[pair]))  # type: ignore[call-arg]
        counts = np.array([len(points) for points in found], int)
        return envs.repeat(counts), pairs.repeat(counts), np.concatenate([np.zeros((0, 10)), *found])

    def _rank(self, envs: Array, pairs: Array, depth: Tensor) -> Tensor:
        """For each contact of spheres and capsules, how many of its env's are deeper. Zero for the others."""
        is_round = np.asarray(self.is_round)[pairs]
        groups = np.where(is_round, envs, -1)
        order, ranks = np.lexsort((pairs, -depth.detach().cpu().numpy(), groups)), np.empty(len(envs))
        ranks[order] = np.arange(len(order)) - np.searchsorted(groups[order], groups[order])
        return depth.new_tensor(ranks * is_round)

    @functools.cached_property
    def _data(self) -> mujoco.MjData:
        return mujoco.MjData(self.model.mj)
