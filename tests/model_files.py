"""Edited copies of the packaged robots, and scripted episodes on them."""

from helpers import seeded

from apg_bench.paths import PACKAGE
from apg_bench.robots.reference import stepping_in_mujoco

ROBOTS = PACKAGE / "assets"


def changed(name, tmp_path, *pairs):
    text = (ROBOTS / name).read_text()
    for old, new in zip(pairs[::2], pairs[1::2], strict=True):
        assert old in text
        text = text.replace(old, new)
    (tmp_path / name).write_text(text)
    return str(tmp_path / name)


def play(task, act, steps, n=4):
    """The last state and step, in MuJoCo."""
    state = task.reset(n, seeded())
    with stepping_in_mujoco():
        for time in range(steps):
            state = (step := task.step(state, act(task.fields(state), time))).state
    return task.fields(state), step
