"""Play controller.onnx in MuJoCo: python play.py [MODEL.xml] [--view]

It needs only MuJoCo, NumPy and ONNX Runtime. The loop in `episode` is the template for a robot's own.
"""

import argparse
import copy
import json
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import mujoco
import numpy as np
import onnxruntime

NOISE = {"gyro": 0.2, "gravity": 0.05, "joint_pos": 0.03, "joint_vel": 1.5}  # Uniform, up to these.
SECONDS, COMMAND_SECONDS, SETTLING_SECONDS, PUSH_SECONDS = 12, 4, 1, 3


@dataclass(frozen=True)
class Conditions:
    delay: float = 0.01  # Seconds.
    mass: float = 1.1  # A factor, like the next two.
    friction: float = 1.0
    noise: float = 1.0
    push: float = 0.0  # In m/s.


class Controller:
    def __init__(self, path: Path) -> None:
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1
        self.session = onnxruntime.InferenceSession(str(path), options)
        self.about = json.loads(self.session.get_modelmeta().custom_metadata_map["controller"])
        self.reset()

    def reset(self) -> None:
        self.memory = np.zeros((1, self.session.get_inputs()[-1].shape[1]), np.float32)

    def __call__(self, **sensed: np.ndarray) -> np.ndarray:
        inputs = {name: value[None].astype(np.float32) for name, value in sensed.items()}
        target, self.memory = self.session.run(["joint_target", "next_memory"], inputs | {"memory": self.memory})
        return target[0]


def episode(
    model: Any, controller: Controller, commands: np.ndarray, conditions: Conditions, random: Any, show: Callable
) -> dict[str, float]:
    """`commands` [command, 3] each last COMMAND_SECONDS."""
    about, data, step = controller.about, mujoco.MjData(model), model.opt.timestep
    joints = [model.joint(name) for name in about["joint_names"]]
    places, dofs = [joint.qposadr[0] for joint in joints], [joint.dofadr[0] for joint in joints]
    stiffness, damping, limits = (np.array(about[key]) for key in ("stiffness", "damping", "torque_limits"))
    stand(model, data, about)
    mount = np.array(about["imu"]["rotation"]) if about["imu"] else np.eye(3)  # From the IMU's frame to the trunk's.
    on_their_way, score = deque([np.array(about["default_pos"])] * round(conditions.delay / step)), Score(model, about)
    controller.reset()
    for tick in range(round(len(commands) * COMMAND_SECONDS / about["control_period"])):
        number, since = divmod(tick * about["control_period"], COMMAND_SECONDS)
        gyro, gravity = read_imu(model, data, about)
        sensed = {
            "gyro": mount @ gyro,
            "gravity": mount @ gravity,
            "joint_pos": data.qpos[places],
            "joint_vel": data.qvel[dofs],
        }
        sensed = {
            name: x + conditions.noise * NOISE[name] * random.uniform(-1, 1, len(x)) for name, x in sensed.items()
        }
        target = controller(**sensed, command=commands[int(number)])
        if (tick + 1) % round(PUSH_SECONDS / about["control_period"]) == 0:
            data.qvel[:2] += conditions.push * np.sin(random.uniform(0, 2 * np.pi) + np.array([np.pi / 2, 0]))
        for _ in range(round(about["control_period"] / step)):
            on_their_way.append(target)
            torque = stiffness * (on_their_way.popleft() - data.qpos[places]) - damping * data.qvel[dofs]
            data.qfrc_applied[dofs] = torque.clip(*limits.T)
            mujoco.mj_step(model, data)
        show(data)
        if not score.add(data, int(number) if since >= SETTLING_SECONDS else None):
            break
    return score.summary(commands)


def stand(model: Any, data: Any, about: dict[str, Any]) -> None:
    """By the joints' names, which another file of the robot may have in another order."""
    data.qpos[:7] = about["standing_qpos"][:7]
    for joint in range(1, model.njnt):
        if (name := model.joint(joint).name) in about["standing_pose"]:
            data.joint(joint).qpos = about["standing_pose"][name]


def read_imu(model: Any, data: Any, about: dict[str, Any]) -> tuple[np.ndarray, np.ndarray]:
    """The angular velocity and the way down, in the IMU's own frame, as a real one gives them."""
    mujoco.mj_kinematics(model, data)
    imu, trunk = about["imu"], data.xmat[model.jnt_bodyid[0]].reshape(3, 3)
    if not imu:
        return data.qvel[3:6], -trunk[2]
    if imu["is_on_trunk"] and mujoco.mj_name2id(model, mujoco.mju_str2Type(imu["kind"]), imu["name"]) >= 0:
        axes = getattr(data, imu["kind"])(imu["name"]).xmat.reshape(3, 3)
    else:
        axes = trunk @ imu["rotation"]
    return axes.T @ trunk @ data.qvel[3:6], -axes[2]


class Score:
    def __init__(self, model: Any, about: dict[str, Any]) -> None:
        self.model, self.about, self.has_fallen = model, about, False
        self.feet = [model.joint(name).bodyid[0] for name in about["foot_joints"]]
        self.velocities: dict[int, list[np.ndarray]] = {}
        self.slips: list[float] = []
        self.other_contacts: list[bool] = []
        self.too_fast: list[bool] = []

    def add(self, data: Any, command: int | None) -> bool:
        """Returns whether the robot is still up: within 60 degrees of upright, and above half of its height."""
        model, about = self.model, self.about
        trunk, centre = data.xmat[model.jnt_bodyid[0]].reshape(3, 3), np.array(about["trunk_centre"])
        axes = trunk @ about["trunk_axes"]
        if command is not None:
            linear = data.qvel[:3] + trunk @ np.cross(data.qvel[3:6], centre)
            velocity = [*(linear @ axes)[:2], (data.qvel[3:6] @ about["trunk_axes"])[2]]
            self.velocities.setdefault(command, []).append(np.array(velocity))
        links = np.sort(model.body_weldid[model.geom_bodyid[data.contact.geom]], 1)
        is_step, jacobian = (links[:, 0] == 0) & np.isin(links[:, 1], self.feet), np.zeros((3, model.nv))
        for point, foot in zip(data.contact.pos[is_step], links[is_step, 1], strict=True):
            mujoco.mj_jac(model, data, jacobian, None, point, foot)
            self.slips.append(float(np.linalg.norm(jacobian[:2] @ data.qvel)))
        self.other_contacts.append(bool((~is_step & (data.contact.dist < 0)).any()))
        speeds = np.concatenate([data.joint(name).qvel for name in about["joint_names"]])
        self.too_fast.append(bool((np.abs(speeds) > about["velocity_limits"]).any()))
        sunk = about["standing_qpos"][2] + (centre @ about["trunk_axes"])[2] - data.qpos[2] - trunk[2] @ centre
        self.has_fallen = not (axes[2, 2] > 0.5 and sunk < about["hip_height"] / 2)
        return not self.has_fallen

    def summary(self, commands: np.ndarray) -> dict[str, float]:
        errors = [np.mean(seen, 0) - commands[number] for number, seen in self.velocities.items()] or [
            np.full(3, np.nan)
        ]
        return {
            "falls": float(self.has_fallen),
            "speed_error": float(np.mean([np.linalg.norm(error[:2]) for error in errors])),
            "turning_error": float(np.mean([abs(error[2]) for error in errors])),
            "slip": float(np.mean(self.slips or [np.nan])),
            "other_contacts": float(np.mean(self.other_contacts)),
            "too_fast": float(np.mean(self.too_fast)),
        }


def play(
    model: Any,
    controller: Controller,
    conditions: Conditions,
    episodes: int,
    seed: int = 0,
    show: Callable = lambda data: None,
) -> dict[str, float]:
    """The means over episodes. Commands are uniform, up to the largest that the controller was trained for."""
    model = copy.copy(model)
    model.opt.disableflags |= int(mujoco.mjtDisableBit.mjDSBL_ACTUATION)  # Our servos replace the file's.
    model.body_mass[:] *= conditions.mass
    model.body_inertia[:] *= conditions.mass
    model.geom_friction[:] *= conditions.friction
    model.pair_friction[:] *= conditions.friction
    mujoco.mj_setConst(model, mujoco.MjData(model))
    scores = []
    for random in np.random.default_rng(seed).spawn(episodes):  # So an episode does not depend on how many there are.
        commands = random.uniform(-1, 1, (SECONDS // COMMAND_SECONDS, 3)) * controller.about["max_command"]
        scores.append(episode(model, controller, commands, conditions, random, show))
    known = {name: [each[name] for each in scores if np.isfinite(each[name])] for name in scores[0]}
    return {name: float(np.mean(values or [np.nan])) for name, values in known.items()}


def misfit(model: Any, about: dict[str, Any]) -> str:
    """Why the controller cannot be played on a model, if it cannot."""
    names = [model.joint(joint).name for joint in range(model.njnt)]
    if missing := [name for name in (*about["joint_names"], *about["foot_joints"]) if name not in names]:
        return f"has no joint {missing[0]}"
    root = model.body_rootid[model.joint(about["joint_names"][0]).bodyid[0]]
    if model.jnt_type[0] != mujoco.mjtJoint.mjJNT_FREE or model.jnt_bodyid[0] != root:
        return "does not begin with the robot's free joint"
    return "has no floor" * (not (model.body_weldid[model.geom_bodyid] == 0).any())


def main() -> None:
    here, parser = Path(__file__).parent, argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", nargs="?", help="an MJCF file with a floor (default: model.xml)")
    parser.add_argument("--episodes", type=int, default=10)
    parser.add_argument("--view", action="store_true", help="watch it in MuJoCo's viewer")
    for name, default in vars(Conditions()).items():
        parser.add_argument(f"--{name}", type=float, default=default)
    options = vars(parser.parse_args())
    path, episodes, is_viewed = (options.pop(name) for name in ("model", "episodes", "view"))
    try:
        model = mujoco.MjModel.from_xml_path(path or str(here / "model.xml"))
    except ValueError as error:
        parser.exit(
            2, f"MuJoCo {mujoco.__version__} cannot load {path or 'model.xml'}: {' '.join(str(error).split())}\n"
        )
    controller = Controller(here / "controller.onnx")
    if problem := misfit(model, controller.about):
        parser.error(f"{path} {problem}; play model.xml, which has what the task added")
    with viewer(model, controller.about["control_period"]) if is_viewed else nullcontext(lambda data: None) as show:
        print(json.dumps(play(model, controller, Conditions(**options), episodes, show=show), indent=2))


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


if __name__ == "__main__":
    main()
