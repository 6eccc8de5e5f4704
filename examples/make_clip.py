"""Writes the packaged biped's clip: a kick, and two jumps with half a turn each.

    python examples/make_clip.py jump.csv

Key poses give the centre of mass, the heading and the feet. Inverse kinematics then finds the joints, frame by frame.
"""

import sys

import mujoco
import numpy as np
from scipy.interpolate import CubicHermiteSpline
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from apg_bench.paths import PACKAGE

RATE = 50  # Frames a second.
STANDING, CROUCHED, STRETCHED = 0.52, 0.39, 0.55  # Heights of the centre of mass.
ANKLE = np.array([-0.015, 0.08, 0.037])  # Of the left foot, from the point below that centre.
PUSH, FLIGHT = 0.2, 0.36  # Seconds.
TWIST = 0.4  # Radians by which the hips wind up before a jump.
LEAP = 0.25  # Metres.
TUCK = 0.22  # How high the feet come in a jump.

# Each channel's keys are (time, value) or (time, value, rate).
keys: dict[str, list[tuple[float, ...]]] = {
    name: [(0, 0)] for name in ("x", "y", "lean", "turn", "feet_x", "feet_z", "feet_turn", "kick_x", "kick_z")
}
keys["z"] = [(0, STANDING)]


def kick(at: float) -> None:
    """The weight moves over the right foot, and the left one swings back and then forward."""
    keys["y"] += [(at, 0), (at + 0.5, -0.07), (at + 1.6, -0.07), (at + 2.1, 0)]
    keys["kick_x"] += [(at + 0.5, 0), (at + 0.8, -0.15), (at + 1.15, 0.36), (at + 1.6, 0)]
    keys["kick_z"] += [(at + 0.45, 0), (at + 0.8, 0.1), (at + 1.15, 0.3), (at + 1.65, 0)]
    keys["lean"] += [(at + 0.5, 0), (at + 0.8, 0.1), (at + 1.15, -0.2), (at + 1.6, 0)]


def jump(at: float, way: int) -> None:
    """Along x, and turning, both in the direction of `way`. In the air the centre of mass follows a parabola."""
    low, off = at + 0.45, at + 0.45 + PUSH
    on, rise = off + FLIGHT, 9.81 * FLIGHT / 2
    x, turn = keys["feet_x"][-1][1], keys["feet_turn"][-1][1]
    end_x, end_turn, twist, lead = x + way * LEAP, turn + way * np.pi, way * TWIST, way * LEAP / 6
    speed, spin = (end_x - x - 2 * lead) / FLIGHT, (end_turn - turn - 2 * twist) / FLIGHT
    keys["z"] += [(at, STANDING), (low, CROUCHED), (off, STRETCHED, rise), (on, STRETCHED, -rise)]
    keys["z"] += [(on + PUSH, CROUCHED), (on + 0.7, STANDING)]
    keys["x"] += [(low, x), (off, x + lead, speed), (on, end_x - lead, speed), (on + PUSH, end_x)]
    keys["turn"] += [(at, turn), (low, turn - twist), (off, turn + twist, spin), (on, end_turn - twist, spin)]
    keys["turn"] += [(on + PUSH, end_turn + twist / 2), (on + 0.7, end_turn)]
    keys["lean"] += [(at, 0), (low, 0.3), (off, 0.05), (on, 0.05), (on + PUSH, 0.3), (on + 0.7, 0)]
    keys["feet_x"] += [(off, x), (on, end_x)]
    keys["feet_z"] += [(off, 0, rise), (off + FLIGHT / 2, TUCK), (on, 0, -rise)]
    keys["feet_turn"] += [(off, turn, spin), (on, end_turn, spin)]


def value(name: str, time: float) -> float:
    """Between two keys of the same value a foot rests, whatever rate it leaves or lands with."""
    times, values, rates = np.array([(*key, 0)[:3] for key in keys[name]]).T
    before = min(times.searchsorted(time, "right"), len(times) - 1) - 1
    if time >= times[-1] or (name.startswith("feet") and values[before] == values[before + 1]):
        return values[-1] if time >= times[-1] else values[before]
    return float(CubicHermiteSpline(times, values, rates)(time))


def pose(model: mujoco.MjModel, time: float, guess: np.ndarray) -> np.ndarray:
    """[nq], from a guess at it."""
    now, data = {name: value(name, time) for name in keys}, mujoco.MjData(model)
    data.qpos[3:7] = Rotation.from_euler("ZY", [now["turn"], now["lean"]]).as_quat(scalar_first=True)
    feet, free = Rotation.from_euler("z", now["feet_turn"]), np.r_[:3, 7 : model.nq]
    ankles = {"left_foot": np.add(ANKLE, [now["kick_x"], 0, now["kick_z"]]), "right_foot": ANKLE * [1, -1, 1]}

    def errors(numbers: np.ndarray) -> np.ndarray:
        data.qpos[free] = numbers
        mujoco.mj_kinematics(model, data)
        mujoco.mj_comPos(model, data)
        found = [data.subtree_com[1] - [now["x"], now["y"], now["z"]]]
        for name, ankle in ankles.items():
            found.append(data.body(name).xpos - feet.apply(ankle) - [now["feet_x"], 0, now["feet_z"]])
            found.append(0.05 * (feet.inv() * Rotation.from_quat(data.body(name).xquat, scalar_first=True)).as_rotvec())
        return np.concatenate(found)

    bounds = np.vstack([[[-np.inf, np.inf]] * 3, 0.97 * model.jnt_range[1:] + 0.01]).T
    errors(least_squares(errors, guess[free].clip(*bounds), bounds=bounds).x)
    return data.qpos.copy()


def main(path: str) -> None:
    kick(0.3)
    jump(2.5, 1)
    jump(4.3, -1)
    model = mujoco.MjModel.from_xml_path(str(PACKAGE / "assets" / "biped.xml"))
    qpos, rows = model.qpos0 + 0.1, []
    for time in np.arange(6.4 * RATE + 1) / RATE:
        rows.append([time, *(qpos := pose(model, time, qpos))])
    joints = [model.joint(joint).name for joint in range(1, model.njnt)]
    header = ",".join(["time", "root_x", "root_y", "root_z", "root_qw", "root_qx", "root_qy", "root_qz", *joints])
    np.savetxt(path, np.round(rows, 4) + 0, "%g", ",", header=header, comments="")


if __name__ == "__main__":
    main(sys.argv[1])
