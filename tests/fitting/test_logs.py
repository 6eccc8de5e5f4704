"""Logs as people have them. Each form must give the same numbers, or name its fault."""

import re
from pathlib import Path

import mujoco
import numpy as np
import pytest
import torch
from fitting_rigs import ARM, KD, KP, NAMES, arm, columns, csv
from rosbags.rosbag2 import StoragePlugin, Writer
from rosbags.typesys import Stores, get_typestore

from apg_bench import UserError
from apg_bench.config.fields import checked
from apg_bench.fitting import diagnosis, logs, model_file
from apg_bench.fitting.rig import Rig
from apg_bench.fitting.settings import FitSettings, parsed
from apg_bench.fitting.windows import Commands

MODEL, GAINS = mujoco.MjModel.from_xml_string(ARM), [f"kp={KP}", f"kd={KD}"]
CLEAN = columns("pos", "target")
POSITIONS, TARGETS = (np.stack([CLEAN[f"{name}.{field}"] for name in NAMES], 1) for field in ("pos", "target"))


def read(paths, *words):
    return logs.read_logs(paths if isinstance(paths, list) else [paths], MODEL, checked(FitSettings, parsed(words)))


def arrays(name="log.npz", **content):
    if name.endswith(".pt"):
        torch.save({key: torch.tensor(value) for key, value in content.items()}, name)
    else:
        np.savez(name, **content)
    return Path(name)


def bag(storage, topics):
    store = get_typestore(Stores.LATEST)
    state, header, time = (
        store.types[name]
        for name in ("sensor_msgs/msg/JointState", "std_msgs/msg/Header", "builtin_interfaces/msg/Time")
    )
    with Writer("bag", version=9, storage_plugin=storage) as writer:
        for topic, (values, has_stamp) in topics.items():
            connection = writer.add_connection(topic, state.__msgtype__, typestore=store)
            for row, own in enumerate(values):
                stamp = 1_700_000_000 * 10**9 + 5_000_000 * row
                head = header(time(*divmod(stamp * has_stamp, 10**9)), "")
                message = state(head, NAMES[::-1], own[::-1].copy(), np.zeros(0), np.zeros(0))
                writer.write(connection, stamp + 3_000_000 * has_stamp, store.serialize_cdr(message, state.__msgtype__))
    return Path("bag")


TOPICS = {"/robot/joint_states": (POSITIONS, True), "/commands": (TARGETS, False)}
FORMS = {
    "a German Excel": (
        lambda: csv(CLEAN, "log.CSV", ";", lambda text: re.sub(r"(\d)\.", r"\1,", text), "utf-8-sig"),
        [],
    ),
    "savetxt": (lambda: csv(CLEAN, delimiter=" , ", edit=lambda text: "# " + text.replace("\n", "\r\n")), []),
    "other columns": (lambda: csv({"note": 0 * CLEAN["time"]} | dict(reversed(CLEAN.items()))), []),
    "an epoch": (lambda: csv(CLEAN | {"time": CLEAN["time"] + 1.7e9}), []),
    "other names": (
        lambda: csv(dict(zip(["t", "q0", "q1", "shoulder_cmd", "E"], CLEAN.values(), strict=True))),
        ["columns.time=t", "columns.pos=q{index}", "columns.target={joint}_cmd", "columns.elbow.target=E"],
    ),
    "PACE": (lambda: arrays(time=CLEAN["time"], dof_pos=POSITIONS, des_dof_pos=TARGETS), []),
    "PACE's tensors in another order": (
        lambda: arrays("log.pt", time=CLEAN["time"], dof_pos=POSITIONS[:, [1, 0]], des_dof_pos=TARGETS[:, [1, 0]]),
        ["joints=[elbow,shoulder]"],
    ),
    "a ROS 2 bag": (lambda: bag(StoragePlugin.SQLITE3, TOPICS), []),
    "an MCAP file": (lambda: next(bag(StoragePlugin.MCAP, TOPICS).glob("*.mcap")), []),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_same_log(form):
    write, words = FORMS[form]
    log, findings, warnings = read(write(), *words)
    for found, wanted in (log.times, CLEAN["time"]), (log.positions, POSITIONS), (log.commands, TARGETS):
        np.testing.assert_allclose(found, wanted, atol=1e-6)
    assert (
        "14.0 s at 200 Hz: the positions of 2 joints (shoulder, elbow), and targets for 2" in findings[0]
        and not warnings
    )


def test_a_file_that_mujoco_sysid_saved_gives_its_sensors_and_its_motors_torques():
    sysid = pytest.importorskip("mujoco.sysid")
    table = columns("torque")
    torques = np.stack([table[f"{name}.torque"] for name in NAMES], 1)
    control = sysid.TimeSeries.from_control_names(CLEAN["time"], torques, MODEL)
    sensors = sysid.TimeSeries.from_names(CLEAN["time"], POSITIONS[:, ::-1], MODEL)
    sysid.SystemTrajectory(MODEL, control, sensors, np.zeros(5), None).save_to_disk(Path("log.npz"))
    log = read(Path("log.npz"))[0]
    assert log.command == "torque" and (log.positions == POSITIONS).all() and (log.commands == torques).all()


def test_gaps_empty_cells_repeated_rows_and_a_clock_that_begins_anew():
    kept = np.r_[0:500, 499, 500:1000, 1100:2800]
    table = {name: each[kept] for name, each in CLEAN.items()}
    table["time"][2001:] -= 9
    table["elbow.pos"][300], table["shoulder.target"][400], table["elbow.pos"][1500:1600] = np.nan, np.nan, np.nan
    log, findings, _ = read(csv(table))
    assert [len(each) for each in log.stretches] == [1000, 499, 401, 700] and "cut at 3 gaps" in findings[0]
    np.testing.assert_allclose(log.positions[300], POSITIONS[300], atol=2e-3)
    np.testing.assert_allclose(log.commands[400], [TARGETS[399, 0], TARGETS[400, 1]], atol=1e-8)


def test_the_end_of_each_log_is_held_out_or_the_last_of_many():
    fitted, tested = read([csv(CLEAN)] * 2)[0].split(0.3)
    assert fitted.stretches == [range(1960), range(2800, 4760)]
    assert not set(np.concatenate(fitted.stretches)) & set(
        np.concatenate(tested.stretches)
    ) and tested.seconds == pytest.approx(8.4, abs=0.02)
    assert read([csv(CLEAN)] * 7)[0].split(0.3)[1].files == [5, 6]


def test_a_time_step_gets_the_mean_of_the_commands_that_act_in_it():
    means, by_delay = Commands(read(csv(CLEAN))[0]).over(np.array([0.009, 0.013, 0.017]))
    np.testing.assert_allclose(means, [(TARGETS[1] + 3 * TARGETS[2]) / 4, (TARGETS[2] + TARGETS[3]) / 2], atol=1e-8)
    np.testing.assert_allclose(by_delay, -np.diff(TARGETS[1:4], axis=0) / 0.004, atol=1e-6)


def changed(fields=("pos", "target"), **changes):
    table = columns(*fields)
    return table | {name.replace("_", "."): change(table) for name, change in changes.items()}


def times(name, factor):
    return lambda table: factor * table[name]


TORQUES, BOTH = ("pos", "torque"), ("pos", "target")


@pytest.mark.parametrize(
    ("write", "words", "cause"),
    [
        (lambda: csv(changed(time=times("time", 1e3))), GAINS, "in milliseconds"),
        (lambda: csv(changed(elbow_pos=lambda table: 0.7 + 0 * table["time"])), GAINS, "elbow never moves"),
        (
            lambda: csv({name: np.roll(each, 10 * name.endswith("target")) for name, each in CLEAN.items()}),
            GAINS,
            "40 ms before its commands",
        ),
        (lambda: csv({name: each[:0] for name, each in CLEAN.items()}), GAINS, "no row with a time"),
        (lambda: csv(CLEAN), [*GAINS, "columns.vel=v_{joint}"], "no column like columns.vel"),
        (lambda: csv(CLEAN), [*GAINS, "topic=/joints"], "no use for the key topic"),
        (lambda: csv(changed(time=times("time", 1e9))), GAINS, "in nanoseconds"),
        (lambda: csv(changed(elbow_pos=times("elbow.pos", 57.3))), GAINS, "positions of elbow .* in degrees"),
        (lambda: csv(changed(elbow_target=times("elbow.target", 57.3))), GAINS, "targets of elbow .* in degrees"),
        (
            lambda: csv(changed((*BOTH, "vel"), elbow_vel=times("elbow.vel", 57.3))),
            GAINS,
            "velocities of elbow .* degrees",
        ),
        (lambda: csv(changed(shoulder_pos=times("shoulder.pos", -1))), GAINS, "shoulder moves against its targets"),
        (
            lambda: csv(changed(elbow_pos=times("elbow.pos", -1), elbow_target=times("elbow.target", -1))),
            GAINS,
            "elbow .* flipped",
        ),
        (
            lambda: csv(changed(shoulder_pos=times("shoulder.pos", -1), shoulder_target=times("shoulder.target", -1))),
            GAINS,
            "sign of shoulder",
        ),
        (
            lambda: csv(changed(TORQUES, shoulder_torque=times("shoulder.torque", -1))),
            [],
            "sign of the torques of shoulder",
        ),
        (
            lambda: csv(changed(elbow_target=times("shoulder.target", 1), shoulder_target=times("elbow.target", 1))),
            GAINS,
            "swapped",
        ),
        (
            lambda: csv(
                changed(TORQUES, elbow_torque=times("shoulder.torque", 1), shoulder_torque=times("elbow.torque", 1))
            ),
            [],
            "swapped",
        ),
        (lambda: csv(CLEAN), [], "give both gains"),
        (lambda: csv(CLEAN), ["kp=[1,2,3]", "kd=1"], "kp has 3 numbers"),
        (lambda: csv(CLEAN), ["kp.elbow=1", "kd=1"], "kp has no value for shoulder"),
        (lambda: csv(columns("pos")), [], "no column shoulder.target or shoulder.torque"),
        (lambda: csv({f"_{name}": each for name, each in CLEAN.items()}), [], "no column 'time'.*columns.time="),
        (lambda: csv({"time": CLEAN["time"], "q0": POSITIONS[:, 0]}), [], "such as shoulder.pos"),
        (lambda: csv(CLEAN), ["columns.knee.pos=x"], "no joint of the model"),
        (lambda: csv(CLEAN, edit=lambda text: text.replace("elbow.target", "elbow.pos")), [], "two columns named"),
        (
            lambda: csv(CLEAN, edit=lambda text: text.replace("\n0.010000000,", "\nlost,")),
            [],
            "text in the column 'time'",
        ),
        (lambda: csv(CLEAN, encoding="utf-16"), [], "not UTF-8"),
        (lambda: csv({name: each[:9] for name, each in CLEAN.items()}), [], "only 9 samples"),
        (lambda: csv(CLEAN, name="log.npz"), [], "damaged"),
        (lambda: arrays(time=np.array([{}])), [], "more than named arrays"),
        (lambda: arrays(time=CLEAN["time"], dof_pos=POSITIONS[:, :1]), [], "1 columns in dof_pos, for 2 joints"),
        (lambda: bag(StoragePlugin.MCAP, TOPICS | {"/third": (TARGETS, True)}), [], "command_topic=.*/third"),
        (lambda: csv(CLEAN, name="log.mcap"), [], "cannot be read as a ROS bag"),
    ],
)
def test_a_fault_is_named(write, words, cause):
    with pytest.raises(UserError, match=cause):
        diagnosis.check(
            Rig(model_file.load_model(arm())[0], read(write(), *words)[0], checked(FitSettings, parsed(words)))
        )


@pytest.mark.parametrize(("fields", "words"), [(BOTH, GAINS), ((*TORQUES, "vel"), [])])
@pytest.mark.parametrize("payload", [0, 1.5])
def test_a_right_log_passes_however_wrong_the_file_is(fields, words, payload):
    log = read(csv(columns(*fields, payload=payload)), *words)[0]
    assert diagnosis.check(Rig(model_file.load_model(arm())[0], log, checked(FitSettings, parsed(words)))) is None


def test_more_than_an_hour_is_refused(monkeypatch):
    monkeypatch.setattr(logs, "LONGEST_SECONDS", 20)
    with pytest.raises(UserError, match="an hour is the most"):
        read([csv(CLEAN)] * 2)


def test_a_lone_glitch_is_left_out():
    log, _, warnings = read(csv(changed(elbow_pos=lambda table: table["elbow.pos"] + 12 * (table["time"] == 2.5))))
    assert np.abs(log.positions - POSITIONS).max() < 0.01 and "in the positions of elbow" in warnings[0]
