"""Which of a scene's bodies is the robot's trunk."""

from typing import Any

import mujoco
import numpy as np

from apg_bench.errors import UserError
from apg_bench.physics.model import FREE
from apg_bench.robots.completion import set_free


def keep_robot(spec: Any, name: str | None, revision: int) -> list[str]:
    """Deletes every moving body that is not the robot's. A trunk that is named and fixed is set free."""
    model = spec.compile()
    roots = model.body_rootid[model.jnt_bodyid]  # [joint]
    trunk = _find_trunk(model, roots, name)
    body, others = spec.bodies[trunk], [spec.bodies[root] for root in np.unique(roots[roots != trunk])]
    is_freed, changes = name is not None and FREE not in model.jnt_type[roots == trunk], []
    if others:
        changes.append(f"has other things that move, which were left out: {', '.join(each.name for each in others)}")
    if is_freed:
        changes += set_free(body, model, revision)
    if not changes:
        return []
    for element in [*spec.keys, *others]:
        spec.delete(element)
    place = [*model.body_pos[trunk], *model.body_quat[trunk]] if is_freed else []
    is_kept = np.repeat(roots == trunk, np.diff([*model.jnt_qposadr, model.nq]))
    for key in map(model.key, range(model.nkey)):
        spec.add_key(name=key.name, qpos=[*place, *key.qpos[is_kept]])
    return changes


def _find_trunk(model: Any, roots: np.ndarray, name: str | None) -> int:
    """The named body, or else the root body that carries the most joints."""
    if name is None:
        return int(np.bincount(roots).argmax())
    if (trunk := mujoco.mj_name2id(model, mujoco.mjtObj.mjOBJ_BODY, name)) not in roots:
        known = ", ".join(model.body(root).name for root in np.unique(roots))
        rule = "which must be the root body of the robot"
        raise UserError(f"cannot have {name!r} as env.trunk, {rule}; choose from: {known}")
    return trunk
