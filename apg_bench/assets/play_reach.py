"""Play controller.onnx in MuJoCo: python play.py [MODEL.xml]

It needs only MuJoCo, NumPy and ONNX Runtime. The loop in `episode` is the template for a robot's own.
"""

import argparse
import json
from typing import Any

import mujoco
import numpy as np

from apg_bench.assets.play_controller import Controller, load


def episode(model: Any, controller: Controller, target: np.ndarray) -> float:
    """The tip's last distance from the target."""
    about, data = controller.about, mujoco.MjData(model)
    controller.reset()
    data.qpos, data.act = about["default_pos"], about["default_act"]
    for _ in range(round(about["episode_seconds"] / about["control_period"])):
        data.ctrl = controller(joint_pos=data.qpos, joint_vel=data.qvel, target=target)
        mujoco.mj_step(model, data, round(about["control_period"] / model.opt.timestep))
    mujoco.mj_kinematics(model, data)
    body = data.body(about["tip"]["body"])
    return float(np.linalg.norm(body.xpos + body.xmat.reshape(3, 3) @ about["tip"]["offset"] - target))


def main() -> None:
    model, controller, options = load(argparse.ArgumentParser(description=__doc__), episodes=10)
    about = controller.about
    distances = [episode(model, controller, np.array(each)) for each in about["example_targets"][: options.episodes]]
    scores = {"median_distance": np.median(distances), "largest_distance": max(distances)}
    print(json.dumps({"success": np.mean(np.less(distances, about["tolerance"]))} | scores, indent=2))


if __name__ == "__main__":
    main()
