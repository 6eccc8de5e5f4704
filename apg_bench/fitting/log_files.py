"""A log file as tables of named columns. An error's text follows the file's name."""

import collections
import json
import pickle
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import mujoco
import numpy as np

from apg_bench.errors import UserError
from apg_bench.fitting.settings import FitSettings
from apg_bench.physics.model import BALL, FREE
from apg_bench.robots.actuators import Actuators

Table = dict[str, np.ndarray]  # Each column is [row].
MOST_BYTES = 2**32
POSE = "x", "y", "z", "qw", "qx", "qy", "qz"
TWIST = "vx", "vy", "vz", "wx", "wy", "wz"
_ARRAYS = {"dof_pos": "pos", "dof_vel": "vel", "des_dof_pos": "target", "dof_torque": "torque"}


def read_tables(path: Path, mj: Any, settings: FitSettings) -> list[Table]:
    """Each table has times of its own."""
    suffix = path.suffix.lower()
    if not path.exists():
        raise UserError("does not exist")
    if path.is_dir() or suffix in (".mcap", ".db3", ".bag"):
        from apg_bench.fitting.ros_bags import read_bag

        return read_bag(path, settings)
    for key in ("topic", "command_topic", *(["joints"] if suffix not in (".npz", ".pt") else [])):
        if getattr(settings, key) is not None:
            raise UserError(f"is a kind of log that has no use for the key {key}")
    if path.stat().st_size > MOST_BYTES:
        raise UserError(f"has more than {MOST_BYTES // 2**30} GiB; cut it to an hour, and to the joints' columns")
    if suffix not in (".npz", ".pt"):
        return [_of_csv(path)]
    arrays = _arrays(path)
    try:
        return _of_sysid(arrays, mj) if "control_data" in arrays else [_of_pace(arrays, mj, settings)]
    except (KeyError, IndexError, ValueError, TypeError) as error:
        raise UserError(f"lacks an array, or has one of the wrong shape: {error}") from None


def _of_csv(path: Path) -> Table:
    import pandas as pd

    try:
        with path.open(encoding="utf-8-sig") as file:
            header, first = file.readline(), file.readline()
        delimiter = next((each for each in ";\t," if each in header), r"\s+")
        options = {"sep": delimiter, "encoding": "utf-8-sig", "skipinitialspace": True, "index_col": False}
        names = [str(name).strip("# ") for name in pd.read_csv(path, header=None, nrows=1, **options).iloc[0]]
        frame = pd.read_csv(path, decimal="," if delimiter in ";\t" and "," in first else ".", comment=None, **options)
    except UnicodeDecodeError:
        raise UserError("is not UTF-8 text, an npz file or a ROS bag") from None
    except (pd.errors.EmptyDataError, pd.errors.ParserError) as error:
        raise UserError(f"is not a table: {' '.join(str(error).split())}") from None
    for name in (name for name, count in collections.Counter(names).items() if count > 1 and name != "nan"):
        raise UserError(f"has two columns named {name!r}")
    return {name: frame.iloc[:, column].to_numpy() for column, name in enumerate(names)}


def _arrays(path: Path) -> Mapping[str, np.ndarray]:
    """Neither way of loading can run code."""
    try:
        if path.suffix.lower() == ".pt":
            import torch

            return {name: np.asarray(each) for name, each in torch.load(path, "cpu", weights_only=True).items()}
        with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as arrays:
            return dict(arrays)
    except (zipfile.BadZipFile, pickle.UnpicklingError, ValueError, RuntimeError, AttributeError, EOFError):
        raise UserError("is damaged, or holds more than named arrays of numbers and text") from None


def _of_pace(arrays: Mapping[str, np.ndarray], mj: Any, settings: FitSettings) -> Table:
    if not {"time", "dof_pos"} <= arrays.keys():
        raise UserError(
            "needs PACE's arrays time, dof_pos and des_dof_pos, or those that mujoco.sysid's SystemTrajectory saves. "
            f"It has {', '.join(arrays) or 'none'}"
        )
    scalar = [mj.joint(joint).name for joint in np.flatnonzero(mj.jnt_type > BALL)]
    names = settings.joints or list(arrays.get("joint_names", scalar))
    table = {"time": arrays["time"].reshape(-1)}
    for array in _ARRAYS.keys() & arrays.keys():
        if (values := arrays[array].reshape(len(table["time"]), -1)).shape[1] != len(names):
            advice = "name its columns with joints=[...]"
            raise UserError(f"has {values.shape[1]} columns in {array}, for {len(names)} joints; {advice}")
        table |= {f"{name}.{_ARRAYS[array]}": column for name, column in zip(names, values.T, strict=True)}
    return table


def _of_sysid(arrays: Mapping[str, np.ndarray], mj: Any) -> list[Table]:
    """Its controls are those of the model's own actuators. Its sensors are the measurements, or else its states."""
    actuators, commands = Actuators(mj), {"time": arrays["control_times"]}
    controls = _signals(arrays, "control", {f"{mj.actuator(each).name}_ctrl": [each] for each in range(mj.nu)})
    for number, joint in enumerate(actuators.joints):
        if joint >= 0 and (control := controls.get(f"{mj.actuator(number).name}_ctrl")) is not None:
            force, gear = actuators.gain[number] * control[:, 0] + actuators.bias[number], actuators.gear[number]
            if actuators.is_servo[number]:
                commands[f"{mj.joint(joint).name}.target"] = -force / (actuators.by_length[number] * gear)
            else:
                commands[f"{mj.joint(joint).name}.torque"] = force * gear

    sensors = [mj.sensor(each) for each in range(mj.nsensor)]
    layout = {each.name: list(range(each.adr[0], each.adr[0] + each.dim[0])) for each in sensors}
    kinds = {int(mujoco.mjtSensor.mjSENS_JOINTPOS): "qpos", int(mujoco.mjtSensor.mjSENS_JOINTVEL): "qvel"}
    states = {
        each.name: f"{mj.joint(each.objid[0]).name}_{kinds[each.type[0]]}" for each in sensors if each.type[0] in kinds
    }
    for source in ("sensordata", "state") if "state_data" in arrays else ("sensordata",):
        signals = _signals(arrays, source, layout if source == "sensordata" else {})
        if measured := _joint_columns({states.get(name, name): each for name, each in signals.items()}, mj):
            return [{"time": arrays[f"{source}_times"], **measured}, commands]
    raise UserError("has no joint positions, among its sensors or its states")


def _signals(arrays: Mapping[str, np.ndarray], source: str, usual: dict[str, list[int]]) -> Table:
    if (mapping := arrays.get(f"{source}_signal_mapping")) is not None:
        usual = {name: columns for name, (_, columns) in json.loads(str(mapping)).items()}
    return {name: arrays[f"{source}_data"][:, columns] for name, columns in usual.items()}


def _joint_columns(signals: Table, mj: Any) -> Table:
    table: Table = {}
    for joint in map(mj.joint, range(mj.njnt)):
        is_free = joint.type[0] == FREE
        name = mj.body(joint.bodyid[0]).name if is_free else joint.name
        for suffix, fields in ("qpos", POSE if is_free else ["pos"]), ("qvel", TWIST if is_free else ["vel"]):
            if (values := signals.get(f"{name}_{suffix}")) is not None and joint.type[0] != BALL:
                table |= {f"{name}.{field}": column for field, column in zip(fields, values.T, strict=True)}
    return table
