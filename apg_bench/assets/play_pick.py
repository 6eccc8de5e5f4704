"""Play controller.onnx in MuJoCo, on model.xml, which is the arm with its cube: python play.py [MODEL.xml]

It needs only MuJoCo, NumPy and ONNX Runtime. The loop in `episode` is the template for a robot's own.
"""

import argparse
import json
from pathlib import Path
from typing import Any

import mujoco
import numpy as np
import onnxruntime


def episode(model: Any, session: Any, about: dict[str, Any], random: Any) -> bool:
    """Whether the cube is at its target for the whole of the last second."""
    data, space, side = mujoco.MjData(model), about["workspace"], about["cube"]["side"]
    cube, joints = data.joint(about["cube"]["name"]), [data.joint(name) for name in about["joint_names"]]
    lying, target = np.array(space["centre"]) + space["half_width"] * random.uniform(-1, 1, (2, 3)) * [1, 1, 0]
    target[2] += random.uniform(min(side + 2 * about["tolerance"], space["height"]), space["height"])
    heading = random.uniform(0, np.pi)
    data.qpos[: len(about["waiting_qpos"])] = about["waiting_qpos"]
    cube.qpos = *lying[:2], lying[2] + side / 2, np.cos(heading), 0, 0, np.sin(heading)
    mujoco.mj_forward(model, data)
    data.act = data.actuator_length[model.actuator_actadr >= 0]
    memory, distances = np.zeros((1, session.get_inputs()[-1].shape[1]), np.float32), []
    for _ in range(round(about["episode_seconds"] / about["control_period"])):
        mujoco.mj_forward(model, data)
        sensed = {
            "joint_pos": np.concatenate([joint.qpos for joint in joints]),
            "joint_vel": np.concatenate([joint.qvel for joint in joints]),
            "gripper_pos": data.actuator_length[[about["gripper_actuator"]]],
            "cube_pos": cube.qpos[:3],
            "cube_quat": cube.qpos[3:],
            "target": target,
        }
        inputs = {name: value[None].astype(np.float32) for name, value in sensed.items()}
        (data.ctrl,), memory = session.run(["ctrl", "next_memory"], inputs | {"memory": memory})
        mujoco.mj_step(model, data, round(about["control_period"] / model.opt.timestep))
        distances.append(np.linalg.norm(cube.qpos[:3] - target))
    return bool(max(distances[-round(1 / about["control_period"]) :]) < about["tolerance"])


def main() -> None:
    here, parser = Path(__file__).parent, argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", nargs="?", help="an MJCF file with the cube (default: model.xml)")
    parser.add_argument("--episodes", type=int, default=20)
    (path, episodes), random = vars(parser.parse_args()).values(), np.random.default_rng(0)
    try:
        model = mujoco.MjModel.from_xml_path(path or str(here / "model.xml"))
    except ValueError as error:
        parser.exit(
            2, f"MuJoCo {mujoco.__version__} cannot load {path or 'model.xml'}: {' '.join(str(error).split())}\n"
        )
    session = onnxruntime.InferenceSession(str(here / "controller.onnx"))
    about = json.loads(session.get_modelmeta().custom_metadata_map["controller"])
    print(json.dumps({"success": np.mean([episode(model, session, about, random) for _ in range(episodes)])}, indent=2))


if __name__ == "__main__":
    main()
