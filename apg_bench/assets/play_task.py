"""Play controller.onnx in MuJoCo: python play.py [MODEL.xml] [--view]

It needs only MuJoCo, NumPy and ONNX Runtime. `control_loop` is the template for a robot's own. Episodes begin in some
of the task's start states. Any input but the IMU's and the encoders' keeps its first value: give yours in `episode`.
"""

from collections.abc import Callable
from typing import Any

import mujoco
import numpy as np

from apg_bench.assets.play_controller import Controller
from apg_bench.assets.play_servos import Conditions, control_loop, has_free_base, means, play_from_command_line, under


def episode(
    model: Any, controller: Controller, number: int, conditions: Conditions, show: Callable
) -> dict[str, float]:
    about, data, torques = controller.about, mujoco.MjData(model), []
    start = about["example_starts"][number % len(about["example_starts"])]
    data.qpos, data.qvel, ticks = (
        start["qpos"],
        start["qvel"],
        round(about["episode_seconds"] / about["control_period"]),
    )
    dofs = [model.joint(name).dofadr[0] for name in about["joint_names"]]
    for _ in control_loop(model, data, controller, conditions, np.random.default_rng(number), [start] * ticks):
        torques.append(np.abs(data.qfrc_applied[dofs]).mean())
        show(data)
    scores = {"mean_torque": np.mean(torques), "final_joint_speed": np.abs(data.qvel[dofs]).mean()}
    if not has_free_base(model):
        return scores
    up = data.xmat[model.jnt_bodyid[0]].reshape(3, 3)[2] @ np.array(about.get("trunk_axes", np.eye(3)))[:, 2]
    distance = np.linalg.norm(data.qpos[:2] - start["qpos"][:2])
    return {"ends_upright": float(up > np.cos(np.pi / 6)), "final_height": data.qpos[2], "distance": distance} | scores


def play(model: Any, controller: Controller, conditions: Conditions, episodes: int, show: Callable) -> dict[str, float]:
    model = under(model, conditions)
    return means([episode(model, controller, number, conditions, show) for number in range(episodes)])


def misfit(model: Any, about: dict[str, Any]) -> str:
    """Why the controller cannot be played on a model, if it cannot."""
    names = [model.joint(joint).name for joint in range(model.njnt)]
    if names != about["all_joint_names"]:
        return f"must have these joints, in this order: {', '.join(about['all_joint_names'])}"
    return ""


if __name__ == "__main__":
    play_from_command_line(play, misfit, __doc__)
