"""A recording as one robot's `qpos`. What a file leaves open is decided by which reading makes physical sense."""

import re
from typing import Any, NamedTuple

import numpy as np

from apg_bench.errors import UserError
from apg_bench.physics.model import HINGE
from apg_bench.robots.actuators import Actuators, joint_ranges
from apg_bench.robots.clips.formats import Order, Recording
from apg_bench.robots.clips.poses import Poses, size_of
from apg_bench.robots.joints import masters, with_followers
from apg_bench.robots.meshes import some_of

SAMPLES = 50  # Frames, to compare a file's bodies with the robot's.
BODY_TOLERANCE = 0.01  # Of the robot's size.
FAR_BEYOND = 0.25  # Radians past a joint's limit, which no retargeting would give.
FAR_SHARE = 0.02  # A clip is refused if this share of its angles are that far.
OFF_FLOOR = 0.2  # Of the robot's size: the most by which its lowest point may usually miss one level.
SLIDING_SECONDS = 0.1  # Weighs a sliding speed against a height.
UPSIDE_DOWN = 0.03  # Of the robot's size. An upside-down clip is as implausible as one that hovers so high.
SHIFT_WEIGHT = 0.25  # A clip that must be moved to reach the floor is a little implausible too.
ODDS = 2  # An unusual reading must be so many times as plausible as the usual one.


class Matched(NamedTuple):
    qpos: np.ndarray  # [frame, nq]
    reading: list[str]  # Phrases on how the file was read.
    warnings: list[str]  # Each follows the file's name.


def matched(recording: Recording, times: np.ndarray, mj: Any, home: np.ndarray, order: Order | None) -> Matched:
    """`home` [nq] has the angles of the joints that the recording lacks. A given `order` is always taken."""
    norms = np.linalg.norm(recording.quaternions, axis=1)
    columns, reading, warnings = _by_name(recording.names, mj) if recording.names else _by_count(recording, mj)
    if np.abs(norms - 1).max() > 0.05:
        raise UserError(
            f"has no unit quaternion after the trunk's position, in frame {np.abs(norms - 1).argmax() + 1}. A frame "
            "needs the position, a quaternion, and then the joints"
        )
    if np.median(np.abs(recording.positions[:, 1 if recording.is_y_up else 2])) > 5 * size_of(mj):
        raise UserError("puts the trunk far above or below the floor. Its positions must be in metres")
    is_hinge = mj.jnt_type[list(columns)] == HINGE
    if np.quantile(np.abs(recording.angles[:, list(columns.values())] * is_hinge).max(1), 0.5) > 2 * np.pi:
        angles, hinges = recording.angles.copy(), np.array(list(columns.values()))[is_hinge]
        angles[:, hinges] = np.radians(angles[:, hinges])
        recording, reading = recording._replace(angles=angles), f"{reading}, in degrees"
    if recording.bodies is not None:
        columns, reading = _by_bodies(recording, mj, home, columns, reading)
    elif not recording.names:
        _refuse_breadth_first(recording, mj, home, columns)
    _refuse_other_joints(mj, _qpos(recording, recording.order, columns, mj, home), bool(recording.names))

    usual = order or recording.order
    orders: list[Order] = [usual, "wxyz" if usual == "xyzw" else "xyzw"]
    candidates = [_qpos(recording, each, columns, mj, home) for each in orders]
    doubts = [_implausibility(Poses(mj, qpos), times) for qpos in candidates]
    best = int(ODDS * doubts[1] < doubts[0])
    if order and best:
        warnings.append(f"would stand on the floor far better with {orders[1]} quaternions; check env.quaternions")
        best = 0
    if (poses := Poses(mj, candidates[best])).share_upside_down > 0.5:
        warnings.append("is upside down most of the time; check env.quaternions")
    if (off := _off_floor(poses)) > OFF_FLOOR * size_of(mj):
        raise UserError(
            f"does not stand on a level floor: the robot's lowest point misses it by {off:.2f} m. The clip may be for "
            "another robot, have another axis than z up, or have the other order of quaternions (env.quaternions)"
        )
    unusual = f", since as {orders[0]} it would not stand on the floor" * best
    return Matched(candidates[best], [f"{orders[best]} quaternions{unusual} (env.quaternions)", reading], warnings)


def _plain(name: str) -> str:
    name = re.sub(r"\s*[(\[].*", "", name.lower())  # Without a unit.
    return re.sub(r"([\W_](joint|dof|pos|position|angle))+$", "", name).replace("-", "_").replace(" ", "_")


def _by_name(names: list[str], mj: Any) -> tuple[dict[int, int], str, list[str]]:
    """Each joint's column, a phrase, and warnings."""
    own = {mj.joint(joint).name: joint for joint in range(1, mj.njnt)}
    joints = [own.get(name) or {_plain(each): own[each] for each in own}.get(_plain(name)) for name in names]
    for name in (name for name, joint in zip(names, joints, strict=True) if joint and joints.count(joint) > 1):
        raise UserError(f"has more than one column for the joint of {name!r}")
    columns = {joint: column for column, joint in enumerate(joints) if joint}
    unknown = [name for name, joint in zip(names, joints, strict=True) if not joint]
    missing = [mj.joint(joint).name for joint in Actuators(mj).joints if joint not in columns]
    if len(missing) > mj.nu / 2:
        has = f"has {some_of(unknown)}" if unknown else "has no other joints"
        raise UserError(
            f"seems to be for another robot: it lacks {some_of(missing)}, and {has}. If it is for this one, give its "
            "joints the model's names, or leave the names out"
        )
    warnings = [f"lacks {some_of(missing)}, which will hold still"] if missing else []
    warnings += [f"has {some_of(unknown)}, which the robot lacks"] if unknown else []
    return columns, f"{len(columns)} joints by their names", warnings


def _by_count(recording: Recording, mj: Any) -> tuple[dict[int, int], str, list[str]]:
    count, driven = recording.angles.shape[1], sorted(Actuators(mj).joints.tolist())
    if count not in (mj.njnt - 1, len(driven)):
        raise UserError(
            f"has {count} numbers after the trunk's position and quaternion, and the robot has {mj.njnt - 1} joints "
            "(env.model). It may be for another robot, or have a column such as the time. "
            "With a header, joints match by name"
        )
    joints = driven if count == len(driven) else list(range(1, mj.njnt))
    ends = f"from {mj.joint(joints[0]).name} to {mj.joint(joints[-1]).name}"
    return dict(zip(joints, range(count), strict=True)), f"{count} joints in the model's order, {ends}", []


def _by_bodies(
    recording: Recording, mj: Any, home: np.ndarray, columns: dict[int, int], reading: str
) -> tuple[dict[int, int], str]:
    """Isaac Lab lists joints breadth first, and does not say so. Only the right order gives the file's own bodies."""
    assert recording.bodies is not None
    if recording.names:
        return columns, reading
    breadth_first = _breadth_first(columns, mj)
    frames, gaps = slice(None, None, len(recording.bodies) // SAMPLES + 1), []
    for each, phrase in (columns, reading), (breadth_first, f"{len(columns)} joints in Isaac Lab's order"):
        poses = Poses(mj, _qpos(recording, recording.order, each, mj, home)[frames])
        ours = poses.positions[:, mj.body_jntnum[poses.bodies] > 0]
        gaps.append(np.linalg.norm(ours[:, :, None] - recording.bodies[frames, None], axis=-1).min(2).mean())
        if gaps[-1] < BODY_TOLERANCE * size_of(mj):
            return each, phrase
    raise UserError(
        f"has bodies that are {100 * min(gaps):.0f} cm from where its joints put this robot's. It is for another "
        "robot, or has its joints in another order; add an array joint_names"
    )


def _breadth_first(columns: dict[int, int], mj: Any) -> dict[int, int]:
    def depth(body: int) -> int:
        return body and mj.body_jntnum[body] + depth(mj.body_parentid[body])

    return dict(zip(sorted(columns, key=lambda joint: depth(mj.jnt_bodyid[joint])), columns.values(), strict=True))


def _refuse_breadth_first(recording: Recording, mj: Any, home: np.ndarray, columns: dict[int, int]) -> None:
    usual, other = (
        beyond_limits(mj, _qpos(recording, recording.order, each, mj, home)).mean()
        for each in (columns, _breadth_first(columns, mj))
    )
    if usual > max(10 * other, 1e-3):
        raise UserError("keeps to the joints' limits only if its joints are in Isaac Lab's order; give it their names")


def _qpos(recording: Recording, order: Order, columns: dict[int, int], mj: Any, home: np.ndarray) -> np.ndarray:
    qpos = np.tile(home, (len(recording.positions), 1))
    qpos[:, :3], qpos[:, 3:7] = recording.positions, np.roll(recording.quaternions, order == "xyzw", 1)
    if recording.is_y_up:  # A quarter turn about x.
        x, y, z, qw, qx, qy, qz = qpos[:, :7].T
        qpos[:, :7] = np.stack([x, -z, y, qw - qx, qw + qx, qy - qz, qy + qz], 1)
    qpos[:, 3:7] /= np.linalg.norm(qpos[:, 3:7], axis=1, keepdims=True)
    qpos[:, mj.jnt_qposadr[list(columns)]] = recording.angles[:, list(columns.values())]
    return np.array([with_followers(mj, each, columns) for each in qpos]) if masters(mj) else qpos


def beyond_limits(mj: Any, qpos: np.ndarray) -> np.ndarray:
    """[frame, joint], without the free one."""
    low, high = joint_ranges(mj)[1:].T
    return np.maximum(low - qpos[:, 7:], qpos[:, 7:] - high).clip(0)


def _refuse_other_joints(mj: Any, qpos: np.ndarray, has_names: bool) -> None:
    if (is_far := beyond_limits(mj, qpos) > FAR_BEYOND).mean() > FAR_SHARE:
        worst = [
            mj.joint(joint + 1).name for joint in np.argsort(-is_far.sum(0), stable=True) if is_far[:, joint].any()
        ]
        cause = "has other zeros, signs or units" if has_names else "has its joints in another order, or other units"
        raise UserError(f"keeps {some_of(worst)} far beyond the limits. It is for another robot, or {cause}")


def _off_floor(poses: Poses) -> float:
    return float(np.median(np.abs(poses.heights - poses.standing_height)))


def _implausibility(poses: Poses, times: np.ndarray) -> float:
    """In metres. A robot with the wrong attitude hovers, sinks and slides."""
    hovering = np.abs(poses.heights - poses.standing_height).mean() + SHIFT_WEIGHT * abs(poses.standing_height)
    hovering += UPSIDE_DOWN * size_of(poses.mj) * poses.share_upside_down
    return float(hovering + SLIDING_SECONDS * np.median(poses.sliding_speeds(times)))
