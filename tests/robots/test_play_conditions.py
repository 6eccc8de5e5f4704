"""The conditions of a walking controller's `play.py`, and the rows of `robustness`, against MuJoCo stepped here."""

import importlib.util
import itertools
import json
import re
import sys
from contextlib import suppress
from dataclasses import asdict
from types import SimpleNamespace

import mujoco
import numpy as np
import pytest
from pins import assert_uniform, spec_of

import apg_bench
from apg_bench.assets import play_walk as walk
from apg_bench.cli.main import run_command

HOME = np.array([0, 0.75, -1.5] * 4)
IDEAL = {"delay": 0, "mass": 1, "friction": 1, "noise": 0, "push": 0}
USUAL = {"delay": 0.01, "mass": 1.1, "friction": 1, "noise": 1, "push": 0}


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    """A run of one update, its controller, and its own copy of the script."""
    run = tmp_path_factory.mktemp("walk") / "run"
    settings = {"env.simulator": "mujoco", "env.horizon": 4, "algo.rollout_steps": 4, "network.width": 8}
    settings |= {"eval.points": 1, "eval.episodes": 1, "eval.curve_episodes": 1, "logger": "none"}
    apg_bench.train(settings, env="walk", algo="ppo", total_steps=16, num_envs=4, directory=run)
    assert run_command(["export", str(run)]) == 0
    spec = importlib.util.spec_from_file_location("play", run / "export/play.py")
    spec.loader.exec_module(script := importlib.util.module_from_spec(spec))
    return SimpleNamespace(run=run, script=script, path=run / "export/controller.onnx")


def scripted(exported, model, targets, **conditions):
    """What a controller that gives these targets senses before each, and the trunk's velocity after each."""
    script, sensed, velocities = exported.script, [], []

    class Scripted(script.Controller):
        def __call__(self, **inputs):
            if len(sensed) == len(targets):
                raise EOFError
            sensed.append({name: np.array(value) for name, value in inputs.items()})
            return targets[len(sensed) - 1]

    conditions = script.Conditions(**IDEAL | conditions)
    with suppress(EOFError):
        script.play(
            model, Scripted(exported.path), conditions, 1, 0, show=lambda data: velocities.append(data.qvel[:3].copy())
        )
    assert len(sensed) == len(targets)
    return {name: np.array([each[name] for each in sensed]) for name in sensed[0]}, np.array(velocities)


def by_hand(about, targets, delay=0, mass=1, friction=1):
    """The joints' angles before each target."""
    spec = spec_of("quadruped.xml")
    for element in [*spec.keys, *spec.actuators]:
        spec.delete(element)
    for geom in spec.geoms:
        geom.mass, geom.friction = geom.mass * mass, geom.friction * friction
    data, angles = mujoco.MjData(model := spec.compile()), []
    data.qpos = about["standing_qpos"]
    for step in range(4 * len(targets)):
        angles.append(data.qpos[7:].copy())
        sent = step - round(delay / 0.005)
        error = (targets[sent // 4] if sent >= 0 else HOME) - data.qpos[7:]
        data.qfrc_applied[6:] = np.clip(about["stiffness"] * error - about["damping"] * data.qvel[6:], -22, 22)
        mujoco.mj_step(model, data)
    return np.array(angles[::4])


def floating():
    """Without gravity or contacts the robot stays exactly as it starts."""
    model = spec_of("quadruped.xml").compile()
    model.opt.gravity, model.opt.disableflags = 0, mujoco.mjtDisableBit.mjDSBL_CONTACT
    return model


@pytest.mark.parametrize("change", [{}, {"delay": 0.01}, {"delay": 0.045}, {"mass": 1.5}, {"friction": 0.25}], ids=str)
def test_a_condition_moves_the_robot_as_in_mujoco(exported, change):
    targets = HOME + np.random.default_rng(0).uniform(-0.3, 0.3, (15, 12))
    model, about = spec_of("quadruped.xml").compile(), exported.script.Controller(exported.path).about
    expected = by_hand(about, targets, **change)
    for _ in range(2):  # The caller's model must stay as it was.
        np.testing.assert_allclose(scripted(exported, model, targets, **change)[0]["joint_pos"], expected, atol=1e-5)
    assert not change or np.abs(expected - by_hand(about, targets)).max() > 0.01


@pytest.mark.parametrize("noise", [1, 0.5])
def test_the_sensors_have_uniform_noise(exported, noise):
    sensed, _ = scripted(exported, floating(), [HOME] * 600, noise=noise)
    errors = np.hstack(
        [sensed["gyro"], sensed["gravity"] - [0, 0, -1], sensed["joint_pos"] - HOME, sensed["joint_vel"]]
    )
    sizes = noise * np.repeat([0.2, 0.05, 0.03, 1.5], [3, 3, 12, 12])
    assert_uniform(errors, -sizes, sizes)


def test_a_push_of_that_speed_comes_every_three_seconds_and_a_command_every_four(exported):
    sensed, velocities = scripted(exported, floating(), [HOME] * 600, push=0.7)
    kicks = np.diff(velocities, axis=0, prepend=0)
    ticks = np.flatnonzero(np.linalg.norm(kicks, axis=1) > 1e-6)
    assert ticks.tolist() == [149, 299, 449, 599] and np.hypot(*kicks[ticks, :2].T) == pytest.approx([0.7] * 4)
    assert len(np.unique(kicks[ticks, 0].round(4))) == 4 and np.abs(kicks[:, 2]).max() < 1e-6
    assert np.flatnonzero(np.diff(sensed["command"], axis=0).any(1)).tolist() == [199, 399]


@pytest.mark.parametrize("flags", [{}, {"delay": 0.03, "mass": 1.3, "friction": 0.5, "noise": 2, "push": 0.4}])
def test_the_scripts_flags_are_its_conditions(exported, flags, monkeypatch, capsys):
    script, seen, episode = exported.script, [], exported.script.episode

    def watched(model, controller, commands, conditions, *rest, **options):
        seen.append(asdict(conditions))
        return episode(model, controller, commands[:1], conditions, *rest, **options)

    monkeypatch.setattr(script, "episode", watched)
    monkeypatch.setattr(sys, "argv", ["play.py", "--episodes=2", *(f"--{key}={value}" for key, value in flags.items())])
    script.play_from_command_line(script.play, script.misfit, "")
    assert seen == [USUAL | flags] * 2 and "falls" in json.loads(capsys.readouterr().out)


def test_each_row_of_the_robustness_table_is_played_under_what_it_says(exported, cli, monkeypatch):
    """An episode gives its number as its slip, so that a row names the episode behind it."""
    seen, numbers, episode = {}, itertools.count(), walk.episode

    def watched(model, controller, commands, conditions, *rest, **options):
        physics = {"mass": model.body_mass.sum() / 10, "friction": model.geom_friction[:, 0].max() / 0.9}
        seen[number := next(numbers)] = asdict(conditions) | physics
        return episode(model, controller, commands[:1], conditions, *rest, **options) | {"slip": number}

    monkeypatch.setattr(walk, "episode", watched)
    table, levels = cli("robustness", exported.run, "--episodes", 1).out, {}
    for kind, level, number in re.findall(r"^(\w+) +(?:x )?([\d.]+ )?.*% .* (\d+)\.00 *$", table, re.MULTILINE):
        assert seen[int(number)] == pytest.approx(USUAL | ({kind: float(level)} if level else {})), kind
        levels.setdefault(kind, []).extend(map(float, level.split()))
    assert levels == {
        "usual": [],
        "delay": [0.02, 0.03, 0.045, 0.06, 0.08],
        "mass": [1.25, 1.5, 1.75, 2],
        "friction": [0.6, 0.4, 0.25, 0.15],
        "push": [0.5, 1, 1.5, 2],
    }
