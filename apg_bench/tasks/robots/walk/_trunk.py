"""Which of a scene's bodies is the robot's trunk."""

from typing import Any

import mujoco
import numpy as np

from apg_bench.errors import UserError


def keep_robot(spec: Any, trunk: str | None) -> list[str]:
    """Unless it is named, the trunk carries the most joints. A named one is set free, and all else that moves goes."""
    model = spec.compile()
    roots = model.body_rootid[model.jnt_bodyid]
    number = np.bincount(roots).argmax() if trunk is None else mujoco.mj_name2id(model, mujoco.mjtObj.mjOBJ_BODY, trunk)
    if number not in roots:
        known = ", ".join(model.body(root).name for root in np.unique(roots))
        raise UserError(
            f"has no body {trunk!r} that env.trunk could name; those at the root of some joints are {known}"
        )
    body, others = spec.bodies[number], [spec.bodies[root] for root in np.unique(roots[roots != number])]
    changes = [f"has other things that move, which were left out: {', '.join(each.name for each in others)}"] * bool(
        others
    )
    kept = np.repeat(roots == number, np.diff([*model.jnt_qposadr, model.nq]))
    is_freed = trunk is not None and mujoco.mjtJoint.mjJNT_FREE not in map(
        mujoco.mjtJoint, model.jnt_type[roots == number]
    )
    if not others and not is_freed:
        return []
    for element in [*spec.keys, *others]:
        spec.delete(element)
    place = [*model.body_pos[number], *model.body_quat[number]] * is_freed
    if is_freed:
        body.add_freejoint()
        changes.append(f"has a fixed base, so {trunk} was given a free joint")
    for key in map(model.key, range(model.nkey)):
        spec.add_key(name=key.name, qpos=[*place, *key.qpos[kept]])
    return changes
