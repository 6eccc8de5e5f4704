"""Which geoms can touch, and each pair's contact parameters, by MuJoCo's rules."""

import functools
import itertools
from dataclasses import dataclass, field
from typing import Any

import mujoco
import numpy as np

from apg_bench.errors import UserError
from apg_bench.physics.model import WORLD, Array, Model, is_disabled

PLANE, HFIELD, SPHERE, CAPSULE, ELLIPSOID, CYLINDER, BOX, MESH = range(8)
ROUND = (SPHERE, CAPSULE)
MAX_GEOMS = 1000
MAX_PAIRS = 20_000


@dataclass
class Pair:
    first: int  # The geom of the lower type. The normal points away from it.
    second: int
    dimension: int  # MuJoCo's condim.
    friction: Array  # [5]: sliding twice, spinning, and rolling twice.
    solref: Array
    solimp: Array
    margin: float  # A contact pushes from this distance on.
    gap: float = 0.0  # How far beyond the margin a contact is detected, without pushing.
    solreffriction: Array = field(default_factory=lambda: np.zeros(2))


def all_pairs(model: Model) -> list[Pair]:
    """Sorted so that the pairs between the same two links are next to each other."""
    mj, explicit = model.mj, list[Pair]()
    if is_disabled(mj, "CONTACT"):
        return []
    for number, geoms in enumerate(zip(mj.pair_geom1, mj.pair_geom2, strict=True)):
        names = "dim", "friction", "solref", "solimp", "margin", "gap", "solreffriction"
        explicit.append(Pair(*_ordered(mj, *geoms), *(getattr(mj, f"pair_{name}")[number] for name in names)))  # type: ignore[call-arg]
    solid = np.flatnonzero(mj.geom_contype | mj.geom_conaffinity).tolist()
    if len(solid) > MAX_GEOMS:
        raise UserError(f"has {len(solid)} geoms that collide, and may have {MAX_GEOMS}")
    listed = {tuple(sorted((pair.first, pair.second))) for pair in explicit}
    found = [geoms for geoms in itertools.combinations(solid, 2) if geoms not in listed and _can_touch(model, *geoms)]
    if (count := len(found) + len(explicit)) > MAX_PAIRS:
        raise UserError(f"has {count} contact pairs, and may have {MAX_PAIRS}; narrow contype and conaffinity")
    pairs, links = [*explicit, *(_mixed(mj, *_ordered(mj, *geoms)) for geoms in found)], model.geoms.links
    pairs = [pair for pair in pairs if links[pair.first] != links[pair.second] and mj.geom_type[pair.second] > HFIELD]
    return sorted(pairs, key=lambda pair: sorted((links[pair.first], links[pair.second])))


def _ordered(mj: Any, a: int, b: int) -> tuple[int, int]:
    return (a, b) if mj.geom_type[a] <= mj.geom_type[b] else (b, a)


def _can_touch(model: Model, a: int, b: int) -> bool:
    mj = model.mj
    if not (mj.geom_contype[a] & mj.geom_conaffinity[b] or mj.geom_contype[b] & mj.geom_conaffinity[a]):
        return False
    low, high = sorted(mj.geom_bodyid[[a, b]].tolist())
    first, second = sorted(model.link_of_body[body] for body in (low, high))
    if first == second or (low << 16) + high in mj.exclude_signature:
        return False
    return first == WORLD or model.links[second].parent != first or is_disabled(mj, "FILTERPARENT")


def _mixed(mj: Any, a: int, b: int) -> Pair:
    """Lets MuJoCo mix the two geoms' parameters, by giving them to two spheres that overlap."""
    probe, data = _two_spheres()
    for name in "condim", "priority", "friction", "solref", "solimp":
        getattr(probe, f"geom_{name}")[:] = getattr(mj, f"geom_{name}")[[a, b]]
    probe.opt.fricmix, probe.opt.solmix = mj.opt.fricmix, mj.opt.solmix
    mujoco.mj_collision(probe, data)
    (contact,) = data.contact
    mixed = (values.copy() for values in (contact.friction, contact.solref, contact.solimp))
    return Pair(a, b, contact.dim, *mixed, margin=mj.geom_margin[[a, b]].sum(), gap=mj.geom_gap[[a, b]].sum())  # type: ignore[misc]


@functools.cache
def _two_spheres() -> tuple[Any, Any]:
    bodies = '<geom size="1"/><body pos="1 0 0"><freejoint/><geom size="1"/></body>'
    probe = mujoco.MjModel.from_xml_string(f"<mujoco><worldbody>{bodies}</worldbody></mujoco>")
    mujoco.mj_kinematics(probe, data := mujoco.MjData(probe))
    return probe, data
