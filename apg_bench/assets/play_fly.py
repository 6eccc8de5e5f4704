"""Play controller.onnx in MuJoCo: python play.py [MODEL.xml]

It needs only MuJoCo, NumPy and ONNX Runtime. The drone is thrown and must hold a point, and then flies a figure of
eight. It flies in open air: contacts are off. The loop in `fly` is the template for a drone's own.
"""

import argparse
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import mujoco
import numpy as np
import onnxruntime

LAP_SECONDS, EIGHT = 8.0, np.array([1.0, 0.5, 0])  # Half its length and half its width, in metres.
Route = Callable[[float], tuple[np.ndarray, np.ndarray]]  # A time -> the target, and its velocity.


def fly(model: Any, data: Any, session: Any, about: dict[str, Any], route: Route, seconds: float) -> np.ndarray:
    """The distance from the target, in each control period."""
    memory, distances = np.zeros((1, session.get_inputs()[-1].shape[1]), np.float32), []
    data.ctrl = about["hover_ctrl"]
    for _ in range(round(seconds / about["control_period"])):
        target, its_velocity = route(data.time)
        sensed = {
            "position_error": target - data.qpos[:3],
            "attitude": data.qpos[3:7],
            "velocity": data.qvel[:3] - its_velocity,
            "gyro": data.qvel[3:],
        }
        inputs = {name: value[None].astype(np.float32) for name, value in sensed.items()}
        ctrl, memory = session.run(["ctrl", "next_memory"], inputs | {"memory": memory})
        for _ in range(round(about["control_period"] / model.opt.timestep)):
            data.ctrl += (ctrl[0] - data.ctrl) * -np.expm1(-model.opt.timestep / np.mean(about["motor_lag"]))
            mujoco.mj_step(model, data)
        distances.append(np.linalg.norm(route(data.time)[0] - data.qpos[:3]))
    return np.array(distances)


def thrown(model: Any, about: dict[str, Any], random: Any) -> Any:
    """Away from the origin, tilted and moving, by up to as much as in training."""
    data, (place, velocity), towards = mujoco.MjData(model), random.normal(size=(2, 3)), random.uniform(0, 2 * np.pi)
    data.qpos[:3] = random.uniform(0, about["start"]["distance"]) * place / np.linalg.norm(place)
    data.qvel[:3] = random.uniform(0, about["start"]["speed"]) * velocity / np.linalg.norm(velocity)
    axis, angle = np.array([np.cos(towards), np.sin(towards), 0]), np.radians(random.uniform(0, about["start"]["tilt"]))
    mujoco.mju_axisAngle2Quat(tilt := np.empty(4), axis, angle)
    mujoco.mju_mulQuat(data.qpos[3:], tilt, np.array(about["level_attitude"]))
    return data


def play(model: Any, path: Path, episodes: int) -> dict[str, float]:
    session, random = onnxruntime.InferenceSession(str(path)), np.random.default_rng(0)
    about = json.loads(session.get_modelmeta().custom_metadata_map["controller"])
    model.opt.disableflags |= int(mujoco.mjtDisableBit.mjDSBL_CONTACT)
    second, lap, held = round(1 / about["control_period"]), LAP_SECONDS * about["slowness"], []
    for _ in range(episodes):
        distances = fly(
            model, thrown(model, about, random), session, about, lambda _: (np.zeros(3),) * 2, about["episode_seconds"]
        )
        held.append(distances[-second:].max() < about["tolerance"])

    def eight(time: float) -> tuple[np.ndarray, np.ndarray]:
        rates = 2 * np.pi / lap * np.array([1, 2, 0])
        return EIGHT * np.sin(rates * time), EIGHT * rates * np.cos(rates * time)

    (data := mujoco.MjData(model)).qpos = 0, 0, 0, *about["level_attitude"]
    second_lap = np.array_split(fly(model, data, session, about, eight, 2 * lap), 2)[1]
    return {"success": float(np.mean(held)), "lap_seconds": lap, "mean_error_on_the_eight": second_lap.mean()}


def main() -> None:
    here, parser = Path(__file__).parent, argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", nargs="?", help="an MJCF file (default: model.xml)")
    parser.add_argument("--episodes", type=int, default=20)
    path, episodes = vars(parser.parse_args()).values()
    try:
        model = mujoco.MjModel.from_xml_path(path or str(here / "model.xml"))
    except ValueError as error:
        parser.exit(
            2, f"MuJoCo {mujoco.__version__} cannot load {path or 'model.xml'}: {' '.join(str(error).split())}\n"
        )
    print(json.dumps(play(model, here / "controller.onnx", episodes), indent=2))


if __name__ == "__main__":
    main()
