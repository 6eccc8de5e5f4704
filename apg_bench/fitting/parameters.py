"""A robot's parameters, and how they follow from the estimator's unknowns.

An unknown of 0 is the file's value, and 1 is a large change. The dynamics are nearly linear in the unknowns.
"""

import re
from typing import Any, NamedTuple

import mujoco
import numpy as np
import torch
from torch import Tensor

from apg_bench.errors import UserError
from apg_bench.fitting.posterior import ALWAYS, Unknowns
from apg_bench.fitting.rig import Rig
from apg_bench.fitting.settings import matching
from apg_bench.fitting.windows import smoothed
from apg_bench.physics.fluid import has_fluid
from apg_bench.physics.model import FREE, HINGE, Model
from apg_bench.robots.fitted import fitted_values
from apg_bench.robots.spec_editing import solid_geoms

JOINT_KINDS = {"armature": "dof_armature", "damping": "dof_damping", "friction": "dof_frictionloss"}
CONTACT_KINDS = "contact/friction", "contact/time", "contact/damping_ratio"
ENTRIES = {"xx": (0, 0), "xy": (1, 0), "yy": (1, 1), "xz": (2, 0), "yz": (2, 1), "zz": (2, 2)}
LONGEST_DELAY = 0.1
PAYLOAD = 400.0  # The prior variance of a link at a limb's end can be so many times that of the others.
_SIDES = {"left": "", "right": "", "l": "", "r": "", "fl": "f", "fr": "f", "lf": "f", "rf": "f"}
_SIDES |= dict.fromkeys(["rl", "rr", "hl", "hr", "lh", "rh", "bl", "br", "lb", "rb"], "h")


class Parameter(NamedTuple):
    name: str  # Such as damping/knee, or centre/trunk/x.
    file: float
    unit: str
    scale: float  # The change that an unknown of 1 makes.
    low: float = -np.inf
    high: float = np.inf
    group: str = ALWAYS  # The log must show that a group differs from the file, or it is left alone.
    size: float | None = None  # An interval that is wider than this says nothing. None is its own value.

    @property
    def kind(self) -> str:
        return self.name.partition("/")[0]

    @property
    def owner(self) -> str:
        """The joint or body."""
        rest = self.name.partition("/")[2]
        return rest.rpartition("/")[0] if self.kind in ("centre", "inertia") else rest


class Parameters:
    """`all` has those of each kind that is fitted at all. `unknown` [parameter] is each one's unknown, or -1."""

    def __init__(self, rig: Rig) -> None:
        settings, every = rig.settings, _candidates(rig)
        names, patterns = [each.name for each in every], ["*"] if settings.parameters is None else settings.parameters
        chosen = {name for pattern in patterns for name in matching(pattern, names, "parameters")}
        chosen -= {name for pattern in settings.fixed for name in matching(pattern, names, "fixed")}
        if not chosen:
            raise UserError("the keys parameters and fixed leave nothing to fit")
        for pattern, (low, high) in settings.bounds.items():
            for index in map(names.index, matching(pattern, names, "bounds")):
                every[index] = _bounded(every[index], low, high)
        kinds = {each.kind for each in every if each.name in chosen}
        kinds |= {"mass", "centre", "inertia"} if kinds & {"mass", "centre", "inertia"} else set()
        self.all = [each for each in every if each.kind in kinds]
        ties = _ties([each for each in self.all if each.name in chosen], settings.tie)
        leaders = list(dict.fromkeys(ties.values()))
        self.unknown = np.array([leaders.index(ties[each.name]) if each.name in ties else -1 for each in self.all])
        shared = [_shared([each for each in self.all if ties.get(each.name) == leader]) for leader in leaders]
        self._centres = torch.tensor(
            [each.file if own < 0 else shared[own].file for each, own in zip(self.all, self.unknown, strict=True)],
            dtype=torch.float64,
        )
        self._scales = torch.tensor([0 if own < 0 else shared[own].scale for own in self.unknown], dtype=torch.float64)
        inertias = inertia_matrix(self._centres[self.indices("inertia")].view(-1, 6))
        self._second_moments = _trace(inertias) / 2 * torch.eye(3) - inertias

        # All masses may be a little off, or one link may be far off. So each has a second unknown, for its density.
        spread = [own for own, each in enumerate(shared) if each.kind == "mass" and each.high == np.inf]
        self._second = np.array([len(shared) + spread.index(own) if own in spread else -1 for own in self.unknown])
        shared += [
            each._replace(low=each.file - each.scale, high=each.file + each.scale, group="masses")
            for each in map(shared.__getitem__, spread)
        ]
        lows, highs = (
            np.array([(getattr(each, end) - each.file) / each.scale for each in shared]) for end in ("low", "high")
        )
        ends = {each.group for each in self.all if each.kind == "mass" and _may_carry_load(rig.mj, each.owner)}
        widest = np.array([PAYLOAD if each.group in ends else 1.0 for each in shared])
        self.unknowns = Unknowns(lows, highs, [each.group for each in shared], widest, self._cuts)

    def indices(self, kind: str) -> list[int]:
        return [index for index, each in enumerate(self.all) if each.kind == kind]

    def values(self, unknowns: Tensor) -> Tensor:
        """[..., unknown] -> [..., parameter]. Any unknowns within their bounds give a body that could exist."""
        values, moments = self._unconstrained(unknowns)
        if inertias := self.indices("inertia"):
            (rows, columns), moments = np.tril_indices(3), _physical(moments)
            values[..., inertias] = (_trace(moments) * torch.eye(3) - moments)[..., rows, columns].flatten(-2)
        return values

    def _unconstrained(self, unknowns: Tensor) -> tuple[Tensor, Tensor]:
        """The values but for the inertias, and the bodies' central second moments of mass [..., body, 3, 3]."""
        by_density = unknowns[..., self._second] * torch.tensor(self._second >= 0) * self._scales
        changes = unknowns[..., self.unknown] * self._scales + by_density
        values, (masses, centres, inertias) = self._centres + changes, map(self.indices, ("mass", "centre", "inertia"))
        # The unknowns are first and second moments about the file's centre, in which the dynamics are linear.
        mass = values[..., masses, None]
        shifts = changes[..., centres].unflatten(-1, (len(masses), 3)) * self._centres[masses, None] / mass
        moments = inertia_matrix(changes[..., inertias].unflatten(-1, (len(masses), 6)))
        # If the inertias stayed, they would seem to tell a limb's total mass, which its motion cannot.
        has_free_inertia = torch.from_numpy(self.unknown[inertias] >= 0).view(-1, 6).all(1)
        denser = 1 + has_free_inertia * by_density[..., masses] / self._centres[masses]
        moments = moments + self._second_moments * denser[..., None, None]
        values[..., centres] = self._centres[centres] + shifts.flatten(-2)
        return values, moments - mass[..., None] * shifts[..., None] * shifts[..., None, :]

    def _cuts(self, unknowns: np.ndarray) -> np.ndarray:
        """A cutting plane for each direction in which a body's second moment of mass would be negative."""
        moments = self._unconstrained(at := torch.from_numpy(unknowns))[1]
        sizes, axes = torch.linalg.eigh(moments)
        if not (is_lacking := sizes < -1e-4 * _trace(self._second_moments)[..., 0]).any():
            return np.zeros((0, len(at) + 1))
        nudged = self._unconstrained(at + 1e-6 * torch.eye(len(at), dtype=at.dtype))[1]
        slopes = (axes * ((nudged - moments) @ axes)).sum(-2)[:, is_lacking].T / 1e-6
        return torch.column_stack([slopes, sizes[is_lacking] - slopes @ at]).numpy()

    def at(self, unknowns: np.ndarray) -> dict[str, float]:
        values = self.values(torch.from_numpy(unknowns)).tolist()
        return {each.name: value for each, value in zip(self.all, values, strict=True)}


def _shared(tied: list[Parameter]) -> Parameter:
    """The one parameter that replaces several tied ones."""
    files, scales, lows, highs = np.array([(each.file, each.scale, each.low, each.high) for each in tied]).T
    return tied[0]._replace(file=files.mean(), scale=scales.max(), low=lows.max(), high=highs.min())


def inertia_matrix(entries: Tensor) -> Tensor:
    """[..., 6], in the order of ENTRIES -> [..., 3, 3]"""
    return entries[..., [0, 1, 3, 1, 2, 4, 3, 4, 5]].unflatten(-1, (3, 3))


def body_inertia(mj: Any, body: int) -> np.ndarray:
    """[3, 3]: about its centre, in its own axes."""
    mujoco.mju_quat2Mat(axes := np.empty(9), mj.body_iquat[body])
    return axes.reshape(3, 3) * mj.body_inertia[body] @ axes.reshape(3, 3).T


def _trace(matrices: Tensor) -> Tensor:
    return matrices.diagonal(0, -2, -1).sum(-1)[..., None, None]


def _physical(moments: Tensor) -> Tensor:
    """[..., body, 3, 3] without negative eigenvalues, so that the inertia's triangle inequalities hold.

    The leading dimensions only hold copies, or nearly so, and share their eigenvectors.
    """
    axes = torch.linalg.eigh(moments.detach().reshape(-1, *moments.shape[-3:])[0]).eigenvectors
    lacking = (-(axes * (moments @ axes)).sum(-2, keepdim=True)).relu()
    return moments + (axes * lacking) @ axes.mT


def _candidates(rig: Rig) -> list[Parameter]:
    mj, log, found = rig.mj, rig.log, list[Parameter]()
    for name, (torque, speed) in _usual_motion(rig).items():
        joint = mj.joint(name)
        dof, is_hinge = joint.dofadr[0], joint.type[0] == HINGE
        scales = max(mj.dof_M0[dof] / 2, 0.02 * torque / speed), torque / speed / 2, torque / 2
        units = ("kg m²", "N m s", "N m") if is_hinge else ("kg", "N s/m", "N")
        for (kind, array), scale, unit in zip(JOINT_KINDS.items(), scales, units, strict=True):
            own = float(getattr(mj, array)[dof])
            found.append(Parameter(f"{kind}/{name}", own, unit, max(scale, own), 0))
        reach = 0.05 if is_hinge else 0.005
        found.append(
            Parameter(f"offset/{name}", 0, "rad" if is_hinge else "m", reach, -4 * reach, 4 * reach, "offsets", reach)
        )
    found += [Parameter(f"strength/{name}", rig.strengths[name], "", 0.2, 0.3, 2, "strengths") for name in log.driven]
    if log.driven:
        delay = fitted_values(mj).get("delay", [0.0])[0]
        found.append(Parameter("delay", delay, "s", 0.02, 0, LONGEST_DELAY, size=0.01))
    for link in np.unique(mj.body_weldid[[mj.joint(name).bodyid[0] for name in log.joints]]):
        found += [] if has_fluid(Model(mj)) else _of_link(mj, link)  # A fluid's drag depends on the inertia.
    if rig.has_contacts and len(solid_geoms(mj)) > 1:
        times = np.r_[mj.geom_solref[solid_geoms(mj), 0], mj.pair_solref[:, 0]]
        shortest = (
            2 * mj.opt.timestep / max(times[times > 0].min(initial=np.inf), 2 * mj.opt.timestep)
            if (times > 0).any()
            else 0.3
        )
        for name, low in zip(CONTACT_KINDS, (0.01, shortest, 0.05), strict=True):
            found.append(Parameter(name, 1, "times the file's", 0.5, low, 20))
    return found


def _usual_motion(rig: Rig) -> dict[str, tuple[float, float]]:
    """Each measured hinge's or slide's usual torque and speed. They give the priors their scale."""
    mj, log = rig.mj, rig.log
    stretch = max(log.stretches, key=len)
    samples = stretch[:: len(stretch) // 100 + 1]
    positions, speeds, _ = np.stack([smoothed(log, sample, stretch) for sample in samples], 1)
    commands = log.commands[(log.command_times.searchsorted(log.times[samples], "right") - 1).clip(0)]
    if log.command == "target":
        commands = rig.kp * (commands - positions[:, rig.driven_columns]) - rig.kd * speeds[:, rig.driven_columns]
    torques = dict(zip(log.driven, np.sqrt(np.mean(commands**2, 0)).tolist(), strict=True))
    found, least = {}, 0.1 * np.median([*torques.values()] or [0])
    for joint in (joint for joint in map(mj.joint, log.joints) if joint.type[0] != FREE):
        column, unit = rig.addresses.searchsorted(joint.qposadr[0]), 1 if joint.type[0] == HINGE else 0.1
        speed = max(float(np.sqrt(np.mean(speeds[:, column] ** 2))), 0.5 * unit)
        found[joint.name] = max(torques.get(joint.name, 0), least, mj.dof_M0[joint.dofadr[0]] * speed), speed
    return found


def _of_link(mj: Any, link: int) -> list[Parameter]:
    """The heaviest of the bodies that are fixed to each other stands for them all."""
    members = np.flatnonzero(mj.body_weldid == link)
    body = mj.body(members[mj.body_mass[members].argmax()])
    if (mass := float(body.mass[0])) < 1e-4 * mj.body_subtreemass[link]:
        return []
    inertia, group = body_inertia(mj, body.id), f"link {body.name}"
    radius = float(np.sqrt(np.trace(inertia) / (2 * mass)))  # Of gyration.
    # A lone body's motion does not depend on its mass.
    has_scale = mj.body_subtreemass[mj.body_rootid[link]] > mass * 1.0001 or mj.jnt_type[mj.body_jntadr[link]] != FREE
    found = [
        Parameter(
            f"mass/{body.name}", mass, "kg", 0.3 * mass, *((0.4 * mass, np.inf) if has_scale else (mass, mass)), group
        )
    ]
    for axis, own in zip("xyz", body.ipos, strict=True):
        found.append(Parameter(f"centre/{body.name}/{axis}", own, "m", 0.4 * radius, group=group, size=radius))
    for entry, place in ENTRIES.items():
        size = None if place[0] == place[1] else float(np.trace(inertia) / 3)
        found.append(
            Parameter(
                f"inertia/{body.name}/{entry}",
                inertia[place],
                "kg m²",
                0.6 * mass * radius**2,
                group=group,
                size=size,
            )
        )
    return found


def _may_carry_load(mj: Any, body: str) -> bool:
    """Whether it may carry a payload, as a limb's last link or a free trunk does."""
    link, links = mj.body(body).weldid[0], np.unique(mj.body_weldid)[1:]
    return bool(
        link not in mj.body_weldid[mj.body_parentid[links[mj.dof_armature[mj.body_dofadr[links]] < 1e7]]]
        or mj.jnt_type[mj.body_jntadr[link]] == FREE
    )


def _bounded(parameter: Parameter, low: float, high: float) -> Parameter:
    if parameter.kind in ("centre", "inertia"):
        raise UserError(f"bounds: {parameter.name} can have none; it is kept physical, or left out with the key fixed")
    if parameter.kind not in ("offset", "delay") and (low < 0 or (low == 0 and parameter.kind not in JOINT_KINDS)):
        raise UserError(f"bounds: {parameter.name} cannot be as low as {low:g}")
    return parameter._replace(low=low, high=high)


def _ties(chosen: list[Parameter], patterns: list[str]) -> dict[str, str]:
    """Each name -> the first of those that share its value. `sides` ties the left to the right."""
    ties = {each.name: each.name for each in chosen}
    able = [each for each in chosen if each.kind in (*JOINT_KINDS, "strength", "mass")]
    for pattern in patterns:
        if pattern == "sides":
            keys = {
                each.name: (each.kind, *(_SIDES.get(word, word) for word in re.split(r"[\W_]+", each.owner.lower())))
                for each in able
            }
        else:
            owners = matching(pattern, list(dict.fromkeys(each.owner for each in able)), "tie")
            keys = {each.name: (each.kind,) for each in able if each.owner in owners}
        if len(set(keys.values())) == len(keys):
            raise UserError(
                f"tie={pattern} finds no two joints or bodies to tie; give patterns, as in tie=[*_hip,*_knee]"
            )
        firsts: dict[tuple, str] = {}
        for name, key in keys.items():
            old, new = ties[name], ties[firsts.setdefault(key, name)]
            ties = {each: new if leader == old else leader for each, leader in ties.items()}
    return ties
