"""Play controller.onnx in MuJoCo, on model.xml, which is the arm with its cube: python play.py [MODEL.xml]

It needs only MuJoCo, NumPy and ONNX Runtime. The loop in `episode` is the template for a robot's own.
"""

import argparse
import json
from typing import Any

import mujoco
import numpy as np

from apg_bench.assets.play_controller import Controller, load


def episode(model: Any, controller: Controller, random: Any) -> bool:
    """Whether the cube is at its target for the whole of the last second."""
    about, data, distances = controller.about, mujoco.MjData(model), []
    space, side = about["workspace"], about["cube"]["side"]
    cube, joints = data.joint(about["cube"]["name"]), [data.joint(name) for name in about["joint_names"]]
    lying, target = np.array(space["centre"]) + space["half_width"] * random.uniform(-1, 1, (2, 3)) * [1, 1, 0]
    target[2] += random.uniform(min(side + 2 * about["tolerance"], space["height"]), space["height"])
    heading = random.uniform(0, np.pi)
    data.qpos[: len(about["waiting_qpos"])] = about["waiting_qpos"]
    cube.qpos = *lying[:2], lying[2] + side / 2, np.cos(heading), 0, 0, np.sin(heading)
    mujoco.mj_forward(model, data)
    data.act = data.actuator_length[model.actuator_actadr >= 0]
    controller.reset()
    for _ in range(round(about["episode_seconds"] / about["control_period"])):
        mujoco.mj_forward(model, data)
        data.ctrl = controller(
            joint_pos=np.concatenate([joint.qpos for joint in joints]),
            joint_vel=np.concatenate([joint.qvel for joint in joints]),
            gripper_pos=data.actuator_length[[about["gripper_actuator"]]],
            cube_pos=cube.qpos[:3],
            cube_quat=cube.qpos[3:],
            target=target,
        )
        mujoco.mj_step(model, data, round(about["control_period"] / model.opt.timestep))
        distances.append(np.linalg.norm(cube.qpos[:3] - target))
    return bool(max(distances[-round(1 / about["control_period"]) :]) < about["tolerance"])


def main() -> None:
    model, controller, options = load(argparse.ArgumentParser(description=__doc__), episodes=20)
    successes = [episode(model, controller, random) for random in [np.random.default_rng(0)] * options.episodes]
    print(json.dumps({"success": np.mean(successes)}, indent=2))


if __name__ == "__main__":
    main()
