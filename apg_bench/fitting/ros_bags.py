"""The JointState messages of a ROS bag or an MCAP file, as tables."""

import collections
from array import array
from pathlib import Path

import numpy as np

from apg_bench.errors import UserError
from apg_bench.fitting.settings import FitSettings

JOINT_STATE = "sensor_msgs/msg/JointState"
_Samples = dict[tuple[str, str], tuple[array, array]]  # (joint, field) -> times and values.


def read_bag(path: Path, settings: FitSettings) -> list[dict[str, np.ndarray]]:
    """Without a topic of commands, the states' own effort is the torque."""
    try:
        from rosbags.highlevel import AnyReader, AnyReaderError
        from rosbags.typesys import Stores, get_typestore
    except ImportError:
        raise UserError('is a ROS bag, which needs an extra: pip install "apg-bench[ros]"') from None
    samples: dict[str, _Samples] = collections.defaultdict(
        lambda: collections.defaultdict(lambda: (array("d"), array("d")))
    )
    try:
        with AnyReader([path], default_typestore=get_typestore(Stores.LATEST)) as reader:
            connections = [each for each in reader.connections if each.msgtype == JOINT_STATE]
            states, commands = _topics(sorted({each.topic for each in connections}), settings)
            for connection, received, data in reader.messages(
                [each for each in connections if each.topic in (states, commands)]
            ):
                message = reader.deserialize(data, JOINT_STATE)
                _note(samples[connection.topic], message, received)
    except (AnyReaderError, OSError) as error:
        raise UserError(f"cannot be read as a ROS bag: {error}") from None
    if commands is None:
        return _tables(samples[states], {"position": "pos", "velocity": "vel", "effort": "torque"})
    measured = _tables(samples[states], {"position": "pos", "velocity": "vel"})
    return measured + _tables(samples[commands], {"position": "target", "effort": "torque"})


def _topics(topics: list[str], settings: FitSettings) -> tuple[str, str | None]:
    listed = f"its topics of {JOINT_STATE} are {', '.join(topics) or 'none'}"
    for given in {settings.topic, settings.command_topic} - {None, *topics}:
        raise UserError(f"has no topic {given}; {listed}")
    states = (
        [settings.topic] if settings.topic else [each for each in topics if each.endswith("joint_states")] or topics
    )
    commands = [settings.command_topic] if settings.command_topic else [each for each in topics if each not in states]
    if len(states) != 1 or len(commands) > 1:
        raise UserError(f"needs topic= for the measured joints, and command_topic= for the commands; {listed}")
    return states[0], next(iter(commands), None)


def _note(samples: _Samples, message: object, received: int) -> None:
    """A command often has no stamp of its own."""
    stamp = message.header.stamp  # type: ignore[attr-defined]
    time = stamp.sec + 1e-9 * stamp.nanosec or 1e-9 * received
    for field in "position", "velocity", "effort":
        for name, value in zip(message.name, getattr(message, field), strict=False):  # type: ignore[attr-defined]
            times, values = samples[name, field]
            times.append(time)
            values.append(value)


def _tables(samples: _Samples, fields: dict[str, str]) -> list[dict[str, np.ndarray]]:
    """One for each column, since two messages of a topic may name other joints."""
    return [
        {"time": np.array(times), f"{name}.{fields[field]}": np.array(values)}
        for (name, field), (times, values) in samples.items()
        if field in fields
    ]
