"""C++ collision functions for GPUs, which cannot call MuJoCo, for the pairs without a closed form.

They find the same points as MuJoCo. Either way, convex.py gives the points their gradient.
"""

import functools

import mujoco
import numpy as np

from apg_bench.physics import convex, cpp, hulls
from apg_bench.physics.collider import Collider
from apg_bench.physics.collision import CLOSED_FORMS
from apg_bench.physics.model import Array, is_disabled
from apg_bench.physics.pairs import BOX, CAPSULE, CYLINDER, HFIELD, MESH, PLANE, SPHERE

MAX_NUMBERS = 1_200_000  # In the tables of hulls and heights. NVRTC takes about seven seconds over a million.
_PRIMITIVES = {
    (PLANE, MESH): "plane_mesh",
    (SPHERE, CYLINDER): "sphere_cylinder",
    (SPHERE, BOX): "sphere_box",
    (CAPSULE, BOX): "capsule_box",
    (BOX, BOX): "box_box",
}
_HEADERS = "shapes.h", "polygons.h", "primitives.h", "distance.h", "manifold.h", "height_field.h"


class Narrowphase:
    def __init__(self, collider: Collider) -> None:
        self.collider, self.mj = collider, collider.model.mj
        self.forms = [kinds for kinds in collider.forms if kinds not in CLOSED_FORMS]
        self._kinds, self._data = self.mj.geom_type[collider.geoms], self.mj.geom_dataid[collider.geoms]
        self._meshes, self._fields = (np.unique(self._data[self._kinds == kind]) for kind in (MESH, HFIELD))

    @property
    def scratch(self) -> int:
        """The floats of scratch memory that two polygons take."""
        return 6 * self._most_corners if self.forms else 0

    @property
    def needs_cpu(self) -> str | None:
        """Why a GPU cannot run it, if so, as a phrase that follows "the compiled step"."""
        general = [kinds for kinds in self.forms if kinds not in _PRIMITIVES]
        if general and is_disabled(self.mj, "NATIVECCD"):
            return (
                f"has {_named(general)} contacts and turns nativeccd off, so that MuJoCo's older search finds them on "
                'the CPU (remove nativeccd="disable" from the file)'
            )
        if self.forms and (numbers := sum(table.size for table in self._tables.values())) > MAX_NUMBERS:
            large = [kinds for kinds in self.forms if {MESH, HFIELD} & set(kinds)]
            return (
                f"has {_named(large)} contacts whose geoms take {numbers:,} numbers, and a GPU's kernel holds "
                f"{MAX_NUMBERS:,} (give the meshes a maxhullvert, or the height fields fewer rows and columns)"
            )
        return None

    def source(self) -> str:
        """`narrowphase::find_points`, after the table GEOM_SIZE. A CPU's compiler skips it."""
        if not self.forms or self.needs_cpu:
            return ""
        calls = ""
        for kinds in self.forms:
            routine = _PRIMITIVES.get(kinds, "field_convex" if kinds[0] == HFIELD else "convex_convex")
            calls += f"if (form == {self.collider.forms.index(kinds)}) return {routine}(search);\n"
        constants = cpp.constants(
            KINDS=sum(1 << kind for kind in {kind for kinds in self.forms for kind in kinds}),
            HAS_MANIFOLDS=not is_disabled(self.mj, "MULTICCD"),
            MAX_CORNERS=self._most_corners,
            MAX_FIELD_POINTS=convex.MAX_POINTS,
            MAX_POINTS=convex.MAX_POINTS + 3 if len(self._fields) else 8,  # A prism adds four before they are merged.
            PRISM_VERTEX=len(hulls.BOX_HULL.vertices),
            PRISM_FACE=len(hulls.BOX_HULL.faces),
            CYLINDER_FACE=len(hulls.BOX_HULL.faces) + len(hulls.PRISM_HULL.faces),
        )
        shapes = constants + cpp.tables(**self._tables) + "".join(map(cpp.header, _HEADERS))
        dispatch = f"FUNCTION static void run_routine(int form, Search& search) {{\n{calls}}}\n"
        body = shapes + dispatch + cpp.header("narrowphase.h")
        return f"#ifndef ON_HOST\n#define HAS_NARROWPHASE\nnamespace narrowphase {{\n{body}}}\n#endif\n"

    @property
    def _most_corners(self) -> int:
        """The most corners that a face can have after another has clipped it."""
        return 2 * int(np.diff(self._tables["FACE_START"]).max())

    @functools.cached_property
    def _tables(self) -> dict[str, Array]:
        mj, fields, data = self.mj, self._fields, self._data
        rows, columns = mj.hfield_nrow[fields], mj.hfield_ncol[fields]
        starts = mj.hfield_adr[fields]
        heights = [mj.hfield_data[start:][:size] for start, size in zip(starts, rows * columns, strict=True)]
        return hulls.hull_tables([hulls.mesh_hull(mj, mesh) for mesh in self._meshes]) | {
            "GEOM_KIND": self._kinds,
            "GEOM_DATA": np.where(self._kinds == MESH, self._meshes.searchsorted(data), fields.searchsorted(data)),
            "GEOM_BOUND": mj.geom_rbound[self.collider.geoms],
            "FIELDS": np.column_stack([np.cumsum(rows * columns) - rows * columns, rows, columns]),
            "FIELD_SIZES": mj.hfield_size[fields],
            "HEIGHTS": np.concatenate([*heights, np.zeros(1)]),
        }


def _named(forms: list[tuple[int, int]]) -> str:
    return ", ".join("-".join(mujoco.mjtGeom(kind).name[7:].lower() for kind in kinds) for kinds in forms)
