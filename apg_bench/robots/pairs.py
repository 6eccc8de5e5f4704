"""Which geoms can touch, and each pair's contact parameters, by MuJoCo's rules."""

import functools
import itertools
from collections import Counter
from dataclasses import dataclass
from typing import Any

import mujoco
import numpy as np

from apg_bench.errors import UserError
from apg_bench.robots.files import is_disabled
from apg_bench.robots.model import WORLD, Array, Model

PLANE, _, SPHERE, CAPSULE, _, CYLINDER, BOX = range(7)
ROUND = (SPHERE, CAPSULE)
MAX_GEOMS, MAX_PLANE_PAIRS, MAX_ROUND_PAIRS = 400, 64, 1000


@dataclass
class Pair:
    first: int  # The geom of the lower type. The normal points away from it.
    second: int
    dimension: int  # MuJoCo's condim.
    friction: Array  # [5]: sliding twice, spinning, and rolling twice.
    solref: Array
    solimp: Array
    margin: float


def contact_pairs(model: Model) -> tuple[list[Pair], list[Pair], list[str]]:
    """Those with a plane, those of spheres and capsules, and a note on the ones that are left out."""
    mj, on_planes, of_round, others = model.mj, [], [], Counter[str]()
    for pair in () if is_disabled(mj, "CONTACT") else _all_pairs(model):
        kinds = mj.geom_type[[pair.first, pair.second]].tolist()
        if kinds[0] == PLANE and kinds[1] in (*ROUND, CYLINDER, BOX):
            on_planes.append(pair)
        elif kinds[0] in ROUND and kinds[1] in ROUND:
            of_round.append(pair)
        else:
            others["-".join(mujoco.mjtGeom(kind).name.removeprefix("mjGEOM_").lower() for kind in kinds)] += 1
    for pairs, most, name in (
        (on_planes, MAX_PLANE_PAIRS, "with planes"),
        (of_round, MAX_ROUND_PAIRS, "of spheres and capsules"),
    ):
        if len(pairs) > most:
            raise UserError(
                f"has {len(pairs)} contact pairs {name}, and may have {most}; narrow contype and conaffinity"
            )
    listed = ", ".join(f"{count} {name}" for name, count in sorted(others.items()))
    return on_planes, of_round, [f"has contact pairs that pass through each other in the twin: {listed}"] * bool(others)


def _all_pairs(model: Model) -> list[Pair]:
    mj, explicit = model.mj, {}
    for number, geoms in enumerate(zip(mj.pair_geom1, mj.pair_geom2, strict=True)):
        values = (getattr(mj, f"pair_{name}")[number] for name in ("dim", "friction", "solref", "solimp", "margin"))
        explicit[tuple(sorted(geoms))] = Pair(*_ordered(mj, *geoms), *values)  # type: ignore[call-arg]
    solid = np.flatnonzero(mj.geom_contype | mj.geom_conaffinity).tolist()
    if len(solid) > MAX_GEOMS:
        raise UserError(f"has {len(solid)} geoms that collide, and may have {MAX_GEOMS}")
    found = [geoms for geoms in itertools.combinations(solid, 2) if geoms not in explicit and _can_touch(model, *geoms)]
    return [*explicit.values(), *(_mixed(mj, *_ordered(mj, *geoms)) for geoms in found)]


def _ordered(mj: Any, a: int, b: int) -> tuple[int, int]:
    return (a, b) if mj.geom_type[a] <= mj.geom_type[b] else (b, a)


def _can_touch(model: Model, a: int, b: int) -> bool:
    mj = model.mj
    low, high = sorted(mj.geom_bodyid[[a, b]].tolist())
    first, second = sorted(model.link_of_body[body] for body in (low, high))
    if first == second or (low << 16) + high in mj.exclude_signature:
        return False
    if first != WORLD and model.links[second].parent == first and not is_disabled(mj, "FILTERPARENT"):
        return False
    return bool(mj.geom_contype[a] & mj.geom_conaffinity[b] or mj.geom_contype[b] & mj.geom_conaffinity[a])


def _mixed(mj: Any, a: int, b: int) -> Pair:
    """MuJoCo mixes the two geoms' parameters itself: on two spheres that overlap, and have those parameters."""
    probe, data = _two_spheres()
    for name in "condim", "priority", "friction", "solref", "solimp":
        getattr(probe, f"geom_{name}")[:] = getattr(mj, f"geom_{name}")[[a, b]]
    probe.opt.fricmix, probe.opt.solmix = mj.opt.fricmix, mj.opt.solmix
    mujoco.mj_collision(probe, data)
    (contact,) = data.contact
    mixed = (values.copy() for values in (contact.friction, contact.solref, contact.solimp))
    return Pair(a, b, contact.dim, *mixed, margin=float(mj.geom_margin[[a, b]].sum()))  # type: ignore[misc]


@functools.cache
def _two_spheres() -> tuple[Any, Any]:
    bodies = '<geom size="1"/><body pos="1 0 0"><freejoint/><geom size="1"/></body>'
    probe = mujoco.MjModel.from_xml_string(f"<mujoco><worldbody>{bodies}</worldbody></mujoco>")
    mujoco.mj_kinematics(probe, data := mujoco.MjData(probe))
    return probe, data
