"""Play controller.onnx in MuJoCo: python play.py [MODEL.xml]

It needs only MuJoCo, NumPy and ONNX Runtime. The drone is thrown and must hold a point, and then flies a figure of
eight. It flies in open air: contacts are off. The loop in `fly` is the template for a drone's own.
"""

import argparse
import json
from collections.abc import Callable
from typing import Any

import mujoco
import numpy as np

from apg_bench.assets.play_controller import Controller, load

LAP_SECONDS = 8.0
EIGHT = np.array([1.0, 0.5, 0])  # Half its length and half its width, in metres.
Route = Callable[[float], tuple[np.ndarray, np.ndarray]]  # A time -> the target, and its velocity.


def fly(model: Any, data: Any, controller: Controller, route: Route, seconds: float) -> np.ndarray:
    """The distance from the target, in each control period."""
    about, distances = controller.about, []
    controller.reset()
    data.ctrl = about["hover_ctrl"]
    for _ in range(round(seconds / about["control_period"])):
        target, its_velocity = route(data.time)
        error, velocity = target - data.qpos[:3], data.qvel[:3] - its_velocity
        ctrl = controller(position_error=error, attitude=data.qpos[3:7], velocity=velocity, gyro=data.qvel[3:])
        for _ in range(round(about["control_period"] / model.opt.timestep)):
            data.ctrl += (ctrl - data.ctrl) * -np.expm1(-model.opt.timestep / np.mean(about["motor_lag"]))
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


def play(model: Any, controller: Controller, episodes: int) -> dict[str, float]:
    about, random = controller.about, np.random.default_rng(0)
    model.opt.disableflags |= int(mujoco.mjtDisableBit.mjDSBL_CONTACT)
    second, lap, held = round(1 / about["control_period"]), LAP_SECONDS * about["slowness"], []
    for _ in range(episodes):
        data = thrown(model, about, random)
        distances = fly(model, data, controller, lambda _: (np.zeros(3),) * 2, about["episode_seconds"])
        held.append(distances[-second:].max() < about["tolerance"])

    def eight(time: float) -> tuple[np.ndarray, np.ndarray]:
        rates = 2 * np.pi / lap * np.array([1, 2, 0])
        return EIGHT * np.sin(rates * time), EIGHT * rates * np.cos(rates * time)

    (data := mujoco.MjData(model)).qpos = 0, 0, 0, *about["level_attitude"]
    second_lap = np.array_split(fly(model, data, controller, eight, 2 * lap), 2)[1]
    return {"success": float(np.mean(held)), "lap_seconds": lap, "mean_error_on_the_eight": second_lap.mean()}


def main() -> None:
    model, controller, options = load(argparse.ArgumentParser(description=__doc__), episodes=20)
    print(json.dumps(play(model, controller, options.episodes), indent=2))


if __name__ == "__main__":
    main()
