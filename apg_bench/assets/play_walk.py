"""Play controller.onnx in MuJoCo: python play.py [MODEL.xml] [--view]

It needs only MuJoCo, NumPy and ONNX Runtime. `control_loop` is the template for a robot's own.
"""

from collections.abc import Callable
from typing import Any

import mujoco
import numpy as np

from apg_bench.assets.play_controller import Controller
from apg_bench.assets.play_servos import Conditions, control_loop, has_free_base, means, play_from_command_line, under

SECONDS = 12
COMMAND_SECONDS = 4
SETTLING_SECONDS = 1  # After a new command, the errors do not count for so long.


def episode(
    model: Any, controller: Controller, commands: np.ndarray, conditions: Conditions, random: Any, show: Callable
) -> dict[str, float]:
    """`commands` [command, 3] each last COMMAND_SECONDS."""
    about, data, period = controller.about, mujoco.MjData(model), controller.about["control_period"]
    stand(model, data, about)
    times = [divmod(tick * period, COMMAND_SECONDS) for tick in range(round(len(commands) * COMMAND_SECONDS / period))]
    given, score = [{"command": commands[int(number)]} for number, _ in times], Score(model, about)
    for tick in control_loop(model, data, controller, conditions, random, given):
        show(data)
        if not score.add(data, int(times[tick][0]) if times[tick][1] >= SETTLING_SECONDS else None):
            break
    return score.summary(commands)


def stand(model: Any, data: Any, about: dict[str, Any]) -> None:
    """By the joints' names, which another file of the robot may have in another order."""
    data.qpos[:7] = about["standing_qpos"][:7]
    for joint in range(1, model.njnt):
        if (name := model.joint(joint).name) in about["standing_pose"]:
            data.joint(joint).qpos = about["standing_pose"][name]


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
        errors = [np.mean(seen, 0) - commands[number] for number, seen in self.velocities.items()]
        errors = errors or [np.full(3, np.nan)]
        return {
            "falls": float(self.has_fallen),
            "speed_error": float(np.mean([np.linalg.norm(error[:2]) for error in errors])),
            "turning_error": float(np.mean([abs(error[2]) for error in errors])),
            "slip": float(np.mean(self.slips or [np.nan])),
            "other_contacts": float(np.mean(self.other_contacts)),
            "too_fast": float(np.mean(self.too_fast)),
        }


def play(
    model: Any, controller: Controller, conditions: Conditions, episodes: int, seed: int = 0, show: Callable = id
) -> dict[str, float]:
    """The means over episodes. Commands are uniform, up to the largest that the controller was trained for."""
    model, scores = under(model, conditions), []
    for random in np.random.default_rng(seed).spawn(episodes):  # So an episode does not depend on how many there are.
        commands = random.uniform(-1, 1, (SECONDS // COMMAND_SECONDS, 3)) * controller.about["max_command"]
        scores.append(episode(model, controller, commands, conditions, random, show))
    return means(scores)


def misfit(model: Any, about: dict[str, Any]) -> str:
    """Why the controller cannot be played on a model, if it cannot."""
    names = [model.joint(joint).name for joint in range(model.njnt)]
    if missing := [name for name in (*about["joint_names"], *about["foot_joints"]) if name not in names]:
        return f"has no joint {missing[0]}"
    root = model.body_rootid[model.joint(about["joint_names"][0]).bodyid[0]]
    if not has_free_base(model) or model.jnt_bodyid[0] != root:
        return "does not begin with the robot's free joint"
    return "has no floor" if not (model.body_weldid[model.geom_bodyid] == 0).any() else ""


if __name__ == "__main__":
    play_from_command_line(play, misfit, __doc__)
