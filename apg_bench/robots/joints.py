"""What a model says of its hinges and slides beyond MuJoCo's own fields: velocity limits, and which follow another."""

from typing import Any

import mujoco
import numpy as np

_VELOCITY_LIMIT = "velocity_limit/"  # With a joint's name, it names a <custom><numeric> element.


def set_velocity_limit(spec: Any, joint: str, speed: float) -> None:
    spec.add_numeric(name=_VELOCITY_LIMIT + joint, data=[speed], size=1)


def velocity_limits(mj: Any) -> np.ndarray:
    """[joint], in rad/s or m/s. A joint without one has infinity."""
    given = {(numeric := mj.numeric(number)).name: numeric.data[0] for number in range(mj.nnumeric)}
    return np.array([given.get(_VELOCITY_LIMIT + mj.joint(joint).name, np.inf) for joint in range(mj.njnt)])


def unique_names(names: list[str], kind: str) -> list[str]:
    """An empty name becomes the kind and its index, such as joint0, or joint0_ if that is taken."""

    def unused(name: str) -> str:
        return unused(f"{name}_") if name in names else name

    return [name or unused(f"{kind}{number}") for number, name in enumerate(names)]


def masters(mj: Any) -> dict[int, int]:
    """Each joint that an equality ties to another, as a URDF's <mimic> does -> that other joint."""
    return {int(mj.eq_obj1id[tie]): int(mj.eq_obj2id[tie]) for tie in _ties(mj)}


def with_followers(mj: Any, qpos: np.ndarray, driven: Any) -> np.ndarray:
    """[nq]: each tied joint that is not among the `driven` ones is put where its master takes it."""
    qpos, ties = qpos.copy(), [tie for tie in _ties(mj) if mj.eq_obj1id[tie] not in driven]
    for tie in ties * len(ties):  # A master may follow another.
        own, master = mj.jnt_qposadr[[mj.eq_obj1id[tie], mj.eq_obj2id[tie]]]
        qpos[own] = mj.qpos0[own] + np.polyval(mj.eq_data[tie, 4::-1], qpos[master] - mj.qpos0[master])
    return qpos


def _ties(mj: Any) -> np.ndarray:
    return np.flatnonzero((mj.eq_type == int(mujoco.mjtEq.mjEQ_JOINT)) & mj.eq_active0 & (mj.eq_obj2id >= 0))
