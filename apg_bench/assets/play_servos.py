"""What the scripts of controllers that give joint targets share. `export` writes it into each."""

import argparse
import copy
import json
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any

import mujoco
import numpy as np

from apg_bench.assets.play_controller import Controller, load

NOISE = {"gyro": 0.2, "gravity": 0.05, "joint_pos": 0.03, "joint_vel": 1.5}  # Uniform, up to these.
PUSH_SECONDS = 3


@dataclass(frozen=True)
class Conditions:
    delay: float = 0.01  # Seconds.
    mass: float = 1.1  # A factor, like the next two.
    friction: float = 1.0
    noise: float = 1.0
    push: float = 0.0  # In m/s.


def control_loop(
    model: Any, data: Any, controller: Controller, conditions: Conditions, random: Any, commands: list[dict[str, Any]]
) -> Iterator[int]:
    """The template for a robot's own loop. It takes a control period for each of `commands`, and yields after each."""
    about, step = controller.about, model.opt.timestep
    joints = [model.joint(name) for name in about["joint_names"]]
    addresses, dofs = [joint.qposadr[0] for joint in joints], [joint.dofadr[0] for joint in joints]
    stiffness, damping, limits = (np.array(about[key]) for key in ("stiffness", "damping", "torque_limits"))
    strength = np.array(about.get("motor_strength", 1))  # As fitted. A real motor has it by itself.
    mount = np.array(about["imu"]["rotation"]) if about.get("imu") else np.eye(3)  # The IMU's frame to the trunk's.
    on_their_way = deque([data.qpos[addresses]] * round(conditions.delay / step))
    controller.reset()
    for tick, command in enumerate(commands):
        sensed = {name: mount @ vector for name, vector in read_imu(model, data, about).items()}
        sensed |= {"joint_pos": data.qpos[addresses], "joint_vel": data.qvel[dofs]}
        noisy = {name: x + conditions.noise * NOISE[name] * random.uniform(-1, 1, len(x)) for name, x in sensed.items()}
        if "attitude" in controller.inputs:
            noisy["attitude"] = data.qpos[3:7].copy()  # The IMU's, times the inverse of its mount.
            error = conditions.noise * NOISE["gravity"] * random.uniform(-1, 1, 3)
            mujoco.mju_quatIntegrate(noisy["attitude"], error, 1)
        target = controller(**command | noisy)
        if (tick + 1) % round(PUSH_SECONDS / about["control_period"]) == 0 and has_free_base(model):
            data.qvel[:2] += conditions.push * np.sin(random.uniform(0, 2 * np.pi) + np.array([np.pi / 2, 0]))
        for _ in range(round(about["control_period"] / step)):
            on_their_way.append(target)
            torque = stiffness * (on_their_way.popleft() - data.qpos[addresses]) - damping * data.qvel[dofs]
            data.qfrc_applied[dofs] = (strength * torque).clip(*limits.T)
            mujoco.mj_step(model, data)
        yield tick


def read_imu(model: Any, data: Any, about: dict[str, Any]) -> dict[str, np.ndarray]:
    """The angular velocity and the way down, in the IMU's own frame, as a real one gives them."""
    if "imu" not in about:
        return {}
    mujoco.mj_kinematics(model, data)
    imu, trunk = about["imu"], data.xmat[model.jnt_bodyid[0]].reshape(3, 3)
    axes = trunk @ imu["rotation"] if imu else trunk
    if imu and imu["is_on_trunk"] and mujoco.mj_name2id(model, mujoco.mju_str2Type(imu["kind"]), imu["name"]) >= 0:
        axes = getattr(data, imu["kind"])(imu["name"]).xmat.reshape(3, 3)
    return {"gyro": axes.T @ trunk @ data.qvel[3:6], "gravity": -axes[2]}


def has_free_base(model: Any) -> bool:
    return bool(model.jnt_type[0] == mujoco.mjtJoint.mjJNT_FREE)


def under(model: Any, conditions: Conditions) -> Any:
    """A copy of the model, with that mass and friction."""
    model = copy.copy(model)
    model.opt.disableflags |= int(mujoco.mjtDisableBit.mjDSBL_ACTUATION)  # Our servos replace the file's.
    model.body_mass[:] *= conditions.mass
    model.body_inertia[:] *= conditions.mass
    model.geom_friction[:] *= conditions.friction
    model.pair_friction[:] *= conditions.friction
    mujoco.mj_setConst(model, mujoco.MjData(model))
    return model


def means(scores: list[dict[str, float]]) -> dict[str, float]:
    known = {name: [each[name] for each in scores if np.isfinite(each[name])] for name in scores[0]}
    return {name: float(np.mean(values or [np.nan])) for name, values in known.items()}


def play_from_command_line(play: Callable, misfit: Callable[[Any, dict[str, Any]], str], description: str) -> None:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--view", action="store_true", help="watch it in MuJoCo's viewer")
    for name, default in vars(Conditions()).items():
        parser.add_argument(f"--{name}", type=float, default=None if name == "delay" else default)
    model, controller, options = load(parser, episodes=10)
    if problem := misfit(model, controller.about):
        parser.error(f"{options.model} {problem}; play model.xml, which has what the task added")
    if options.delay is None:
        options.delay = controller.about.get("fitted_delay", Conditions.delay)
    conditions = Conditions(**{name: getattr(options, name) for name in vars(Conditions())})
    with viewer(model, controller.about["control_period"]) if options.view else nullcontext(lambda data: None) as show:
        print(json.dumps(play(model, controller, conditions, options.episodes, show=show), indent=2))


@contextmanager
def viewer(model: Any, period: float) -> Iterator[Callable]:
    """The camera follows the robot, and closing the window ends the script."""
    from mujoco.viewer import launch_passive

    def show(data: Any) -> None:
        if not window.is_running():
            raise SystemExit
        shown.qpos = data.qpos
        mujoco.mj_forward(model, shown)
        window.sync()
        time.sleep(period)

    earlier = set(threading.enumerate())
    window = launch_passive(model, shown := mujoco.MjData(model), show_left_ui=False, show_right_ui=False)
    window.cam.type, window.cam.trackbodyid = mujoco.mjtCamera.mjCAMERA_TRACKING, model.jnt_bodyid[0]
    try:
        yield show
    finally:
        window.close()
        for thread in set(threading.enumerate()) - earlier:  # Python can crash if it exits while the window draws.
            thread.join()
