"""Play controller.onnx in MuJoCo: python play.py [MODEL.xml] [--view]

It needs only MuJoCo, NumPy and ONNX Runtime. `control_loop` is the template for a robot's own. Each episode plays each
clip from its first frame to its last.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import mujoco
import numpy as np

from apg_bench.assets.play_controller import Controller
from apg_bench.assets.play_servos import Conditions, control_loop, has_free_base, play_from_command_line, under


class Episode(NamedTuple):
    errors: list[float]  # For each frame after the first: the bodies' mean distance from the clip's, in metres.
    reaches_end: bool
    drift: tuple[float, float]  # Of the trunk from the clip's, at the last frame played: in metres, and in radians.


def episode(
    model: Any,
    controller: Controller,
    clip: dict[str, Any],
    frames: range,
    conditions: Conditions,
    random: Any,
    show: Callable = id,
) -> Episode:
    """It begins in the clip's pose, with the clip's velocity, and stops when it has lost the clip."""
    about, data, wanted = controller.about, mujoco.MjData(model), mujoco.MjData(model)
    addresses = [*range(7), *(model.joint(name).qposadr[0] for name in about["clip_joint_names"])]
    data.qpos[addresses], wanted.qpos[addresses] = clip["qpos"][frames[0]], clip["qpos"][frames[1]]
    mujoco.mj_differentiatePos(model, data.qvel, about["control_period"], data.qpos, wanted.qpos)
    controller.first_memory[0, about["memory_offsets"]["frame"]] = clip["first_frame"] + frames[0]
    errors, drift = list[float](), (0.0, 0.0)
    for tick in control_loop(model, data, controller, conditions, random, [{}] * (len(frames) - 1)):
        show(data)
        wanted.qpos[addresses] = clip["qpos"][frames[tick + 1]]
        gaps, tilt, heading = difference(model, data, wanted)
        if not (np.abs(gaps[:, 2]).max() < about["lost_height"] and tilt < about["lost_tilt"]):
            return Episode(errors, False, drift)
        errors.append(float(np.linalg.norm(gaps, axis=1).mean()))
        drift = float(np.linalg.norm(data.qpos[:2] - wanted.qpos[:2])), abs(heading)
    return Episode(errors, True, drift)


def difference(model: Any, data: Any, wanted: Any) -> tuple[np.ndarray, float, float]:
    """Each body's offset [body, 3] without the trunk's horizontal drift and turn; the tilt's error; and that turn."""
    trunk, axes, places = model.jnt_bodyid[0], [], []
    for each in data, wanted:
        mujoco.mj_kinematics(model, each)
        axes.append(each.xmat[trunk].reshape(3, 3))
        places.append(each.xpos[model.body_rootid == trunk] - each.xpos[trunk] * [1, 1, 0])
    turn = axes[0] @ axes[1].T
    angle = np.arctan2(turn[1, 0] - turn[0, 1], turn[0, 0] + turn[1, 1])
    heading = np.array([[np.cos(angle), -np.sin(angle), 0], [np.sin(angle), np.cos(angle), 0], [0, 0, 1]])
    return places[0] @ heading - places[1], float(np.linalg.norm(axes[0][2] - axes[1][2])), float(angle)


def stretches_of(about: dict[str, Any], seconds: float | None = None) -> list[tuple[dict[str, Any], range]]:
    """Each clip with its frames: whole, or in stretches of that length. The last one ends at the clip's end."""
    found = []
    for clip in about["clips"]:
        last = len(clip["qpos"]) - 1
        steps = min(round(seconds / about["control_period"]), last) if seconds else last
        found += [
            (clip, range(min(first, last - steps), min(first + steps, last) + 1)) for first in range(0, last, steps)
        ]
    return found


def play(
    model: Any,
    controller: Controller,
    conditions: Conditions,
    episodes: int,
    seed: int = 0,
    show: Callable = id,
    stretches: list | None = None,
) -> dict[str, float]:
    """The share of tries that reach the end, the share of the frames played, their mean error, and the final drift."""
    model, tries = under(model, conditions), episodes * (stretches or stretches_of(controller.about))
    randoms = zip(tries, np.random.default_rng(seed).spawn(len(tries)), strict=True)
    played = [episode(model, controller, clip, frames, conditions, random, show) for (clip, frames), random in randoms]
    errors = [error for each in played for error in each.errors]
    return {
        "reaches_end": float(np.mean([each.reaches_end for each in played])),
        "share_played": len(errors) / sum(len(frames) - 1 for _, frames in tries),
        "body_error": float(np.mean(errors or [np.nan])),
        "position_drift": float(np.mean([each.drift[0] for each in played])),
        "heading_drift": float(np.mean([each.drift[1] for each in played])),
    }


def misfit(model: Any, about: dict[str, Any]) -> str:
    """Why the controller cannot be played on a model, if it cannot."""
    names = [model.joint(joint).name for joint in range(model.njnt)]
    if missing := [name for name in about["clip_joint_names"] if name not in names]:
        return f"has no joint {missing[0]}"
    root = model.body_rootid[model.joint(about["joint_names"][0]).bodyid[0]]
    if not has_free_base(model) or model.jnt_bodyid[0] != root:
        return "does not begin with the robot's free joint"
    return "has no floor" if not (model.body_weldid[model.geom_bodyid] == 0).any() else ""


if __name__ == "__main__":
    play_from_command_line(play, misfit, __doc__)
