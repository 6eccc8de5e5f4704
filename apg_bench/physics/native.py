"""The solver in a compiled step: a model's tables and the headers beside this file, as the compiler's native calls.

Traced code has one shape for all states. Which geoms touch and how many passes they need differ from step to step, so
those loops are written in C++, where what is far apart in all sixteen envs costs next to nothing.
"""

import functools
import itertools
import mmap
import os
from typing import Any

import mujoco
import numpy as np
import torch
from torch import Tensor
from torch.utils._python_dispatch import _disable_current_modes
from torch.utils._pytree import tree_leaves

from apg_bench.compiler.native import Native, traced_call
from apg_bench.kernels.library import LANES
from apg_bench.physics import convex, cpp, laws
from apg_bench.physics.collider import Collider
from apg_bench.physics.collision import FAR
from apg_bench.physics.kinematics import pose_of
from apg_bench.physics.model import WORLD, Array
from apg_bench.physics.narrowphase import Narrowphase
from apg_bench.physics.pairs import PLANE
from apg_bench.physics.solver import MAX_PROBES, SLOPE_LEFT, Effort, Problem, Solution

_POINT = 10  # The numbers of a `Point`.
_MAX_UNROLLED = 6000  # Products in the factorisation. More would take too long to compile.
_MAX_WORKERS = 32  # More threads than this take turns.


class NativeSolver:
    def __init__(self, collider: Collider, effort: Effort) -> None:
        self.collider, self.effort, self.model, self.dofs = collider, effort, collider.model, collider.model.mj.nv
        self.narrowphase = Narrowphase(collider)
        self.searched = self.narrowphase.forms
        # Kinematics keeps a zero exact, so one pose shows which parts of the axes are always zero.
        with _disable_current_modes():
            axes = torch.stack(pose_of(self.model, torch.linspace(0.3, 1.1, self.model.mj.nq, device="cpu")[None]).axes)
            self.space = tuple(axes.any(0)[0].nonzero()[:, 0].tolist())
        self._constraints: Native | None = None

    def solve_inertia(self, entries: Tensor, force: Tensor) -> Tensor:
        return _call(self._inertia, [entries, force])

    def solve(self, problem: Problem, guess: Tensor) -> Solution:
        inputs = {name: getattr(problem, name) for name in ("mass", "force", "qvel", "axes", "friction_scales")}
        inputs["axes"] = problem.axes[..., list(self.space)]
        inputs |= {
            name: torch.cat([part.flatten(2) for part in getattr(problem, name)], 2) for name in ("geoms", "sites")
        }
        for name in "jacobian", "aref", "weight", "low", "high":
            inputs[name] = torch.cat([guess[:, :0], *(getattr(rows, name).flatten(1) for rows in problem.rows)], 1)
        inputs["guess"], rows = guess, [dofs for rows in problem.rows for dofs in rows.dofs]
        outputs = Solution._make(
            [self.dofs, 6 * self.model.mj.nbody, len(self.collider.touch_sites), len(rows)]
        )._asdict()
        if not self._constraints:
            offsets = _offsets("IN", {name: part[0].numel() for name, part in inputs.items()}) | _offsets(
                "OUT", outputs
            )
            self._constraints = self._describe(offsets | {"OUTPUTS": sum(outputs.values())}, rows)
        qacc, wrenches, *rest = _call(self._constraints, list(inputs.values())).split(list(outputs.values()), 1)
        return Solution(qacc, wrenches.unflatten(1, (-1, 6)), *rest)

    @functools.cached_property
    def _inertia(self) -> Native:
        entries = len(self.model.mass_rows)
        return Native(lambda: self._tree + cpp.header("inertia.h"), 0, self.dofs, entries + self.dofs, 8 * entries)

    @functools.cached_property
    def _tree(self) -> str:
        model, lengths = self.model, np.bincount(self.model.mass_rows)
        unrolled = '_Pragma("unroll")' * int((lengths**2).sum() / 2 <= _MAX_UNROLLED)
        return (
            f"#undef UNROLLED\n#define UNROLLED {unrolled}\n"
            + cpp.constants(DOFS=self.dofs, ENTRIES=len(model.mass_rows))
            + cpp.tables(DOF_PARENT=model.mj.dof_parentid, DOF_START=np.cumsum([0, *lengths]))
            + cpp.tables(MASS_ROW=model.mass_rows, MASS_COLUMN=model.mass_columns)
            + cpp.header("tree.h")
        )

    def _describe(self, sizes: dict[str, int], rows: list[Array]) -> Native:
        collider, dofs, space = self.collider, self.dofs, len(self.space)
        most_dim, stiffness = max((cone.dim for cone in collider.cones), default=1), space * (space + 1) // 2
        record = _POINT + laws.contact_size(most_dim) + 2 * most_dim
        scratch = dict.fromkeys(["step", "imbalance", "momentum"], dofs) | {"row_residuals": len(rows)}
        scratch |= dict.fromkeys(
            ["velocity", "acceleration", "other", "change", "wrenches", "d_velocity", "d_change"], space * (dofs + 1)
        )
        scratch |= {
            "own_hessian": len(self.model.mass_rows),
            "stiffness": stiffness * dofs,
            "hessian": dofs * (dofs + 1) // 2,
        }
        own, shared = (
            sum(scratch.values()) + min(lanes * collider.capacity, collider.most_points) * (record + stiffness)
            for lanes in (1, LANES)
        )
        kept_parts = {"solution": 2 * dofs, "pairs": 1 + min(len(collider.pairs), collider.capacity)}
        kept_parts["points"] = (1 + _POINT) * (collider.capacity + 1) * bool(self.searched)
        sizes |= _offsets("AT", scratch | {"records": 0}) | _offsets("KEPT", kept_parts)
        sizes |= {"RECORD": record, "MAX_DIM": most_dim, "SPACE": space, "AT_POLYGONS": own}
        kept, work = (
            sum(kept_parts.values()),
            30 * len(self.model.mass_rows) + 10 * len(collider.pairs) + 500 * min(collider.capacity, dofs),
        )
        source, host = (
            functools.cache(lambda: self._source(sizes, rows)),
            functools.cache(lambda: _Host(collider, shared)),
        )
        own, needs_cpu = own + self.narrowphase.scratch, self.narrowphase.needs_cpu
        return Native(source, dofs, sizes["OUTPUTS"], kept, work, own, lambda: host().address, needs_cpu)

    def _source(self, sizes: dict[str, int], rows: list[Array]) -> str:
        collider, round_contacts = self.collider, self.collider.round_contacts
        counts = {
            "ROWS": len(rows),
            "PAIR_COUNT": len(collider.pairs),
            "FORMS": len(collider.forms),
            "TOUCH_SENSORS": len(collider.touch_sites),
        }
        limits = {
            "CAPACITY": collider.capacity,
            "MOST_POINTS": collider.most_points,
            "MAX_SEARCHED_POINTS": convex.MAX_POINTS,
        }
        limits |= {
            "PASSES": self.effort.passes,
            "MAX_PROBES": MAX_PROBES,
            "ROUND_CONTACTS": -1 if round_contacts is None else round_contacts,
        }
        return "".join(
            [
                self._tree,
                cpp.constants(
                    **sizes,
                    **counts,
                    **limits,
                    SEARCHES=bool(self.searched),
                    ROWS_ARE_SINGLE=all(len(dofs) == 1 for dofs in rows),
                    HAS_LINE_SEARCH=self.effort.searches,
                    SLOPE_LEFT=SLOPE_LEFT,
                    FAR=FAR,
                ),
                cpp.tables(ROW_START=np.cumsum([0, *map(len, rows)]), ROW_DOF=[dof for dofs in rows for dof in dofs]),
                cpp.tables(GEOM_NUMBER=collider.geoms, GEOM_SIZE=collider.sizes, GEOM_BOX=collider.boxes),
                cpp.tables(
                    TOUCH_BODY=self.model.mj.site_bodyid[collider.touch_sites],
                    TOUCH_ZONES=collider.zones.reshape(-1, 21),
                ),
                self._pairs(),
                self.narrowphase.source(),
                laws.shared(),
                laws.of_forms(collider.forms),
                laws.of_cones(collider.cones, self.space),
                *map(cpp.header, ("collider.h", "spatial.h", "solver.h", "gradient.h")),
            ]
        )

    def _pairs(self) -> str:
        collider, mj, model = self.collider, self.model.mj, self.model
        last_dofs = np.array([*(link.dofs[-1] for link in model.links), WORLD])[model.bodies.links[collider.bodies]]
        rows = np.column_stack(tree_leaves(collider.materials)) if collider.pairs else np.zeros((0, 1))
        materials, material = np.unique(rows, axis=0, return_inverse=True)
        margin = np.array([pair.margin for pair in collider.pairs])
        bound = mj.geom_rbound[collider.geoms[collider.ends]].sum(1) + margin + 1e-4
        is_searched = np.array([kinds in self.searched for kinds in collider.forms], bool)[collider.form_numbers]
        fields = {
            "first": collider.ends[:, 0],
            "second": collider.ends[:, 1],
            "bound": bound,
            "is_on_plane": collider.kinds[:, 0] == PLANE,
        }
        fields |= {"is_searched": is_searched, "is_floor": collider.is_floor, "is_round": collider.is_round}
        fields |= {
            "first_dof": last_dofs[:, 0],
            "second_dof": last_dofs[:, 1],
            "first_body": collider.bodies[:, 0],
            "second_body": collider.bodies[:, 1],
        }
        fields |= {
            "form": collider.form_numbers,
            "cone": collider.cone_numbers,
            "material": material.ravel(),
            "margin": margin,
            "reach": collider.reach,
        }
        members = " ".join(f"{cpp.type_of(values)} {name};" for name, values in fields.items())
        entries = "".join(f"{cpp.listed(pair)},\n" for pair in zip(*fields.values(), strict=True))
        return f"struct Pair {{ {members} }};\nTABLE Pair PAIRS[] = {{\n{entries}{{}}}};\n" + cpp.tables(
            MATERIALS=materials
        )


class _Host:
    """What collider.h's `Host` points to. The system gives a scratch its pages only when they are used."""

    def __init__(self, collider: Collider, scratch: int) -> None:
        mj, count = collider.model.mj, min(os.cpu_count() or 1, _MAX_WORKERS)
        self.data = [mujoco.MjData(mj) for _ in range(count)]
        self.scratch = [
            np.frombuffer(mmap.mmap(-1, 4 * LANES * scratch, access=mmap.ACCESS_COPY), np.uint8) for _ in range(count)
        ]
        words = [*itertools.starmap(convex.search_address, collider.forms), 0, count]
        for data, memory in zip(self.data, self.scratch, strict=True):
            words += [
                0,
                mj._address,
                data._address,
                *(part.ctypes.data for part in (data.geom_xpos, data.geom_xmat, memory)),
            ]
        self.words = np.array(words, np.int64)
        self.address = self.words.ctypes.data


def _call(native: Native, inputs: list[Tensor]) -> Tensor:
    return traced_call.get()(native, torch.cat([part.flatten(1) for part in inputs], 1))  # type: ignore[misc]


def _offsets(prefix: str, sizes: dict[str, Any]) -> dict[str, int]:
    starts = itertools.accumulate(sizes.values(), initial=0)
    return {f"{prefix}_{name.upper()}": start for name, start in zip(sizes, starts, strict=False)}
