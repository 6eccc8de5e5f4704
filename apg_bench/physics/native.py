"""The solver in a compiled step: a model's tables and the headers beside this file, as the compiler's native calls.

Traced code has one shape for all states. Which geoms touch and how many iterations they need differ from step to step,
so those loops are written in C++, where a pair that is far apart in all sixteen envs costs next to nothing.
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
from apg_bench.physics.solver import MAX_PROBES, SLOPE_LEFT, Problem, Solution, SolverOptions

_POINT = 10  # The numbers of a `Point`.
_MAX_UNROLLED = 6000  # Products in the factorisation. More would take too long to compile.
_MAX_WORKERS = 32  # More threads than this take turns.


class NativeSolver:
    def __init__(self, collider: Collider, options: SolverOptions) -> None:
        self.collider, self.options, self.model, self.dofs = collider, options, collider.model, collider.model.mj.nv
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
        inputs["hardening"] = problem.hardening
        inputs["axes"] = problem.axes[..., list(self.space)]
        for name in "geoms", "sites":
            inputs[name] = torch.cat([part.flatten(2) for part in getattr(problem, name)], 2)
        for name in "jacobian", "aref", "weight", "low", "high":
            inputs[name] = torch.cat([guess[:, :0], *(getattr(rows, name).flatten(1) for rows in problem.rows)], 1)
        inputs["guess"], rows = guess, [dofs for rows in problem.rows for dofs in rows.dofs]
        sizes = self.dofs, 6 * self.model.mj.nbody, len(self.collider.touch_sites), len(rows)
        outputs = dict(zip(Solution._fields, sizes, strict=True))
        if not self._constraints:
            offsets = _offsets("IN", {name: part[0].numel() for name, part in inputs.items()})
            self._constraints = self._describe(offsets | _offsets("OUT", outputs) | {"OUTPUTS": sum(sizes)}, rows)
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
        constants = cpp.constants(DOFS=self.dofs, ENTRIES=len(model.mass_rows))
        dofs = cpp.tables(DOF_PARENT=model.mj.dof_parentid, DOF_START=np.cumsum([0, *lengths]))
        entries = cpp.tables(MASS_ROW=model.mass_rows, MASS_COLUMN=model.mass_columns)
        return f"#undef UNROLLED\n#define UNROLLED {unrolled}\n{constants}{dofs}{entries}{cpp.header('tree.h')}"

    @functools.cached_property
    def _most_listed(self) -> int:
        """The points that push in any env of a vector. A box's four on a plane may be any of its corners."""
        listed = [laws.points_of(kinds) for kinds in self.collider.forms]
        return sum(map(max, self.collider.pair_points, (listed[form] for form in self.collider.form_numbers)))

    def _describe(self, sizes: dict[str, int], rows: list[Array]) -> Native:
        collider, dofs, space = self.collider, self.dofs, len(self.space)
        most_dim, stiffness = max((cone.dim for cone in collider.cones), default=1), space * (space + 1) // 2
        record = _POINT + laws.contact_size(most_dim) + 2 * most_dim
        scratch = dict.fromkeys(["step", "imbalance", "momentum"], dofs) | {"row_residuals": len(rows)}
        motions = "velocity", "acceleration", "other", "change", "wrenches", "d_velocity", "d_change"
        scratch |= dict.fromkeys(motions, space * (dofs + 1))
        scratch["own_hessian"] = len(self.model.mass_rows)
        scratch |= {"stiffness": stiffness * dofs, "hessian": dofs * (dofs + 1) // 2}
        points = (min(lanes * collider.capacity, self._most_listed) for lanes in (1, LANES))
        own, shared = (sum(scratch.values()) + count * (record + stiffness) for count in points)
        kept_parts = {"solution": 2 * dofs, "pairs": 1 + min(len(collider.pairs), collider.capacity)}
        kept_parts["points"] = (1 + _POINT) * (collider.capacity + 1) * bool(self.searched)
        sizes |= _offsets("AT", scratch | {"records": 0}) | _offsets("KEPT", kept_parts)
        sizes |= {"RECORD": record, "MAX_DIM": most_dim, "SPACE": space, "AT_POLYGONS": own}
        kept = sum(kept_parts.values())
        work = 30 * len(self.model.mass_rows) + 10 * len(collider.pairs) + 500 * min(collider.capacity, dofs)
        source = functools.cache(lambda: self._source(sizes, rows))
        host = functools.cache(lambda: _Host(collider, shared))
        own, needs_cpu = own + self.narrowphase.scratch, self.narrowphase.needs_cpu
        return Native(source, dofs, sizes["OUTPUTS"], kept, work, own, lambda: host().address, needs_cpu)

    def _source(self, sizes: dict[str, int], rows: list[Array]) -> str:
        collider = self.collider
        constants = cpp.constants(
            **sizes,
            ROWS=len(rows),
            PAIR_COUNT=len(collider.pairs),
            FORMS=len(collider.forms),
            TOUCH_SENSORS=len(collider.touch_sites),
            CAPACITY=collider.capacity,
            MOST_POINTS=self._most_listed,
            MAX_SEARCHED_POINTS=convex.MAX_POINTS,
            PASSES=self.options.iterations,
            MAX_PROBES=MAX_PROBES,
            ROUND_CONTACTS=-1 if collider.round_contacts is None else collider.round_contacts,
            SEARCHES=bool(self.searched),
            ROWS_ARE_SINGLE=all(len(dofs) == 1 for dofs in rows),
            HAS_LINE_SEARCH=self.options.has_line_search,
            SLOPE_LEFT=SLOPE_LEFT,
            FAR=FAR,
        )
        tables = cpp.tables(
            ROW_START=np.cumsum([0, *map(len, rows)]),
            ROW_DOF=[dof for dofs in rows for dof in dofs],
            GEOM_NUMBER=collider.geoms,
            GEOM_SIZE=collider.sizes,
            GEOM_BOX=collider.boxes,
            TOUCH_BODY=self.model.mj.site_bodyid[collider.touch_sites],
            TOUCH_ZONES=collider.zones.reshape(-1, 21),
        )
        data = self._tree + constants + tables + self._pairs() + self.narrowphase.source()
        equations = laws.shared() + laws.of_forms(collider.forms) + laws.of_cones(collider.cones, self.space)
        return data + equations + "".join(map(cpp.header, ("collider.h", "spatial.h", "solver.h", "gradient.h")))

    def _pairs(self) -> str:
        collider, mj, model = self.collider, self.model.mj, self.model
        last_dofs = np.array([*(link.dofs[-1] for link in model.links), WORLD])[model.bodies.links[collider.bodies]]
        rows = np.column_stack(tree_leaves(collider.materials)) if collider.pairs else np.zeros((0, 1))
        materials, material = np.unique(rows, axis=0, return_inverse=True)
        margin = np.array([pair.margin for pair in collider.pairs])
        is_searched = np.array([kinds in self.searched for kinds in collider.forms], bool)
        fields = {
            "first": collider.ends[:, 0],
            "second": collider.ends[:, 1],
            "bound": mj.geom_rbound[collider.geoms[collider.ends]].sum(1) + margin + 1e-4,
            "is_on_plane": collider.kinds[:, 0] == PLANE,
            "is_searched": is_searched[collider.form_numbers],
            "is_floor": collider.is_floor,
            "is_round": collider.is_round,
            "first_dof": last_dofs[:, 0],
            "second_dof": last_dofs[:, 1],
            "first_body": collider.bodies[:, 0],
            "second_body": collider.bodies[:, 1],
            "form": collider.form_numbers,
            "cone": collider.cone_numbers,
            "material": material.ravel(),
            "margin": margin,
            "reach": collider.reach,
        }
        members = " ".join(f"{cpp.type_of(values)} {name};" for name, values in fields.items())
        entries = "".join(f"{cpp.listed(pair)},\n" for pair in zip(*fields.values(), strict=True))
        pairs = f"struct Pair {{ {members} }};\nTABLE Pair PAIRS[] = {{\n{entries}{{}}}};\n"
        return pairs + cpp.tables(MATERIALS=materials)


class _Host:
    """The memory that collider.h's `Host` points to. A worker's scratch is mapped lazily, so an idle one is free."""

    def __init__(self, collider: Collider, scratch: int) -> None:
        mj, count = collider.model.mj, min(os.cpu_count() or 1, _MAX_WORKERS)
        self.data = [mujoco.MjData(mj) for _ in range(count)]
        size = 4 * LANES * scratch
        self.scratch = [np.frombuffer(mmap.mmap(-1, size, access=mmap.ACCESS_COPY), np.uint8) for _ in range(count)]
        words = [*itertools.starmap(convex.search_address, collider.forms), 0, count]
        for data, memory in zip(self.data, self.scratch, strict=True):
            arrays = (part.ctypes.data for part in (data.geom_xpos, data.geom_xmat, memory))
            words += [0, mj._address, data._address, *arrays]
        self.words = np.array(words, np.int64)
        self.address = self.words.ctypes.data


def _call(native: Native, inputs: list[Tensor]) -> Tensor:
    return traced_call.get()(native, torch.cat([part.flatten(1) for part in inputs], 1))  # type: ignore[misc]


def _offsets(prefix: str, sizes: dict[str, Any]) -> dict[str, int]:
    starts = itertools.accumulate(sizes.values(), initial=0)
    return {f"{prefix}_{name.upper()}": start for name, start in zip(sizes, starts, strict=False)}
