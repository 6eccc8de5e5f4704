"""Reading the user's model, and putting fitted values into it."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import mujoco
import numpy as np
import torch

from apg_bench.fitting.parameters import ENTRIES, JOINT_KINDS, inertia_matrix
from apg_bench.physics.model import HINGE
from apg_bench.robots import files, spec_editing
from apg_bench.robots.actuators import Actuators
from apg_bench.robots.fitted import fitted_values
from apg_bench.robots.meshes import drop_looks
from apg_bench.robots.mujoco_batch import softened


def load_model(path: Path) -> tuple[Any, Any, list[str]]:
    """The `MjSpec`, the `MjModel`, and how they differ from the file."""

    def edit(spec: Any) -> list[str]:
        spec_editing.name_parts(spec)
        model = spec.compile()
        # A servo's dampratio would give it another damping with each inertia that is tried.
        for actuator in (each for each in spec.actuators if each.biasprm[2] > 0):
            actuator.biasprm[2] = model.actuator_biasprm[actuator.id, 2]
        if spec.compiler.inertiafromgeom == mujoco.mjtInertiaFromGeom.mjINERTIAFROMGEOM_TRUE:
            spec.compiler.inertiafromgeom = mujoco.mjtInertiaFromGeom.mjINERTIAFROMGEOM_AUTO
            for body in spec.bodies[1:]:
                body.explicitinertial, body.ipos[0] = False, np.nan
        return []

    return files.load_spec(path, False, edit, files.REVISION)


def light_copy(spec: Any) -> Any:
    """Without what is only seen, so that it compiles quickly."""
    drop_looks(light := spec.copy())
    spec_editing.drop_visual_meshes(light)
    return light


def with_values(spec: Any, mj: Any, values: Mapping[str, float]) -> Any:
    """A copy of the spec, whose compiled form is `mj`. A body needs all of its ten values."""
    spec, joints = spec.copy(), Actuators(mj).joints.tolist()
    for name, value in values.items():
        kind, _, owner = name.partition("/")
        if kind == "damping":
            spec.joint(owner).damping[0] = value
        elif kind in JOINT_KINDS:
            setattr(spec.joint(owner), JOINT_KINDS[kind].removeprefix("dof_"), value)
        elif kind == "offset":  # The joint's position then reads as its encoder does.
            is_degrees = spec.compiler.degree and mj.joint(owner).type[0] == HINGE
            spec.joint(owner).ref += np.degrees(value) if is_degrees else value
            spec.joint(owner).springref += np.degrees(value) if is_degrees else value
        elif kind == "strength" and mj.joint(owner).id in joints:
            actuator, factor = (
                spec.actuators[joints.index(mj.joint(owner).id)],
                value / fitted_values(mj).get(name, [1])[0],
            )
            actuator.gainprm[:3], actuator.biasprm[:3] = factor * actuator.gainprm[:3], factor * actuator.biasprm[:3]
        elif kind == "mass":
            _set_inertia(spec.body(owner), owner, values)
    if "contact/friction" in values:
        factors = values["contact/time"], values["contact/damping_ratio"]
        for each in [*spec.geoms, *spec.pairs]:
            each.friction, each.solref = values["contact/friction"] * each.friction, softened(mj, each.solref, *factors)
    return spec


def _set_inertia(body: Any, name: str, values: Mapping[str, float]) -> None:
    moments, axes = np.linalg.eigh(
        inertia_matrix(torch.tensor([values[f"inertia/{name}/{each}"] for each in ENTRIES], dtype=torch.float64))
    )
    # The file has six digits, and its rounding must not break the triangle inequality.
    moments = moments.clip(1e-4 * moments[2] + 1e-12)
    moments[2] = min(moments[2], (1 - 1e-4) * moments[:2].sum())
    body.explicitinertial, body.fullinertia[0], body.ialt.type = True, np.nan, mujoco.mjtOrientation.mjORIENTATION_QUAT
    body.mass, body.ipos, body.inertia = (
        values[f"mass/{name}"],
        [values[f"centre/{name}/{each}"] for each in "xyz"],
        moments,
    )
    mujoco.mju_mat2Quat(body.iquat, (axes * np.linalg.det(axes)).ravel())
