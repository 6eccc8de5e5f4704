"""A small arm, and logs of it that MuJoCo makes without any of the fit's code."""

import functools
from pathlib import Path

import mujoco
import numpy as np

NAMES, KP, KD, RATE = ["shoulder", "elbow"], 8.0, 0.4, 200
ARM = """<mujoco><compiler angle="radian"/><option timestep="0.0025" integrator="implicitfast"/>
<default><joint axis="0 1 0" armature="0.01" damping="0.5" range="-2 2"/><motor ctrlrange="-20 20"/></default>
<worldbody><body name="upper" pos="0 0 1" euler="0 0.5 0"><joint name="shoulder"/>
<geom type="capsule" fromto="0 0 0 0.25 0 0" size="0.02" mass="0.8"/>
<body name="lower" pos="0.25 0 0"><joint name="elbow" range="-0.5 2"/>
<geom type="capsule" fromto="0 0 0 0.2 0 0" size="0.02" mass="0.4"/></body></body></worldbody>
<actuator><motor name="a" joint="shoulder"/><motor name="b" joint="elbow"/></actuator>
<sensor><jointpos name="p" joint="elbow"/><jointpos name="q" joint="shoulder"/></sensor></mujoco>"""
TRUTH = {"armature": [0.03, 0.015], "damping": [0.15, 0.08], "friction": [0.2, 0.1]}
DELAY = 0.0075


def arm(*pairs):
    text = ARM
    for old, new in zip(pairs[::2], pairs[1::2], strict=True):
        assert old in text
        text = text.replace(old, new)
    Path("arm.xml").write_text(text)
    return Path("arm.xml")


@functools.cache
def recorded(seconds=14, payload=0.0, offset=0.0, moves_elbow=True, is_true=False, noise=3e-4):
    """Columns by name. A torque is the mean of those that were asked for until the next row."""
    spec = mujoco.MjSpec.from_string(ARM)
    for number, joint in enumerate(() if is_true else spec.joints):
        joint.armature, joint.damping[0], joint.frictionloss = (each[number] for each in TRUTH.values())
    if payload:
        spec.body("lower").add_geom(size=[0.02, 0, 0], pos=[0.2, 0, 0], mass=payload)
    if not moves_elbow:
        spec.joint("elbow").frictionloss = spec.joint("elbow").armature = 1e3
    data, times = mujoco.MjData(model := spec.compile()), np.arange(seconds * RATE) / RATE
    chirp = np.sin(np.cumsum(2 * np.pi * (1.7 - 1.4 * np.cos(times[:, None] * [1.3, 1.7])), 0) / RATE)
    targets = [0, 0.7] + 0.25 * chirp + 0.6 * np.sin(times[:, None] * [0.9, 1.4])
    data.qpos, random, rows, late = targets[0], np.random.default_rng(0), [], 0 if is_true else round(DELAY / 0.0025)
    for step in range(2 * len(times)):
        sensed = data.qpos + [offset, 0]  # noqa: RUF005
        data.ctrl = KP * (targets[max(step - late, 0) // 2] - sensed) - KD * data.qvel
        rows.append([sensed + random.normal(0, noise, 2), data.qvel.copy(), data.ctrl.copy()])
        mujoco.mj_step(model, data)
    rows = np.array(rows)
    fields = {"pos": rows[::2, 0], "vel": rows[::2, 1], "target": targets, "torque": (rows[::2, 2] + rows[1::2, 2]) / 2}
    return {"time": times} | {
        f"{name}.{field}": each[:, j] for field, each in fields.items() for j, name in enumerate(NAMES)
    }


def columns(*fields, **options):
    return {
        name: each.copy()
        for name, each in recorded(**options).items()
        if name == "time" or name.split(".")[1] in fields
    }


def csv(table, name="log.csv", delimiter=",", edit=str, encoding="utf-8"):
    rows = [
        list(table),
        *([f"{value:.9f}".replace("nan", "") for value in row] for row in zip(*table.values(), strict=True)),
    ]
    Path(name).write_bytes(edit("".join(delimiter.join(row) + "\n" for row in rows)).encode(encoding))
    return Path(name)
