"""Play controller.onnx in MuJoCo: python play.py [MODEL.xml]

It needs only MuJoCo, NumPy and ONNX Runtime. The loop in `episode` is the template for a robot's own.
"""

import argparse
import json
from pathlib import Path
from typing import Any

import mujoco
import numpy as np
import onnxruntime


def episode(model: Any, session: Any, about: dict[str, Any], target: np.ndarray) -> float:
    """The tip's last distance from the target."""
    data, memory = mujoco.MjData(model), np.zeros((1, session.get_inputs()[-1].shape[1]), np.float32)
    data.qpos, data.act = about["default_pos"], about["default_act"]
    for _ in range(round(about["episode_seconds"] / about["control_period"])):
        sensed = {"joint_pos": data.qpos, "joint_vel": data.qvel, "target": target}
        inputs = {name: value[None].astype(np.float32) for name, value in sensed.items()}
        (data.ctrl,), memory = session.run(["ctrl", "next_memory"], inputs | {"memory": memory})
        mujoco.mj_step(model, data, round(about["control_period"] / model.opt.timestep))
    mujoco.mj_kinematics(model, data)
    body = data.body(about["tip"]["body"])
    return float(np.linalg.norm(body.xpos + body.xmat.reshape(3, 3) @ about["tip"]["offset"] - target))


def main() -> None:
    here, parser = Path(__file__).parent, argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", nargs="?", help="an MJCF file (default: model.xml)")
    path = parser.parse_args().model
    try:
        model = mujoco.MjModel.from_xml_path(path or str(here / "model.xml"))
    except ValueError as error:
        parser.exit(
            2, f"MuJoCo {mujoco.__version__} cannot load {path or 'model.xml'}: {' '.join(str(error).split())}\n"
        )
    session = onnxruntime.InferenceSession(str(here / "controller.onnx"))
    about = json.loads(session.get_modelmeta().custom_metadata_map["controller"])
    distances = [episode(model, session, about, np.array(target)) for target in about["example_targets"]]
    scores = {"median_distance": np.median(distances), "largest_distance": max(distances)}
    print(json.dumps({"success": np.mean(np.less(distances, about["tolerance"]))} | scores, indent=2))


if __name__ == "__main__":
    main()
