"""Each reward term and disturbance of `fly`, against values worked out here from the packaged file."""

import math

import mujoco
import numpy as np
import pytest
import torch
from pins import (
    SIMULATORS,
    assert_each_acts_as_expected,
    assert_normal,
    assert_uniform,
    normals,
    one_at_a_time,
    paid,
    read,
    spec_of,
    started,
    vary,
)
from scipy.spatial.transform import Rotation

from apg_bench import make_task

PERIOD, TIME_STEP, HOVER = 0.02, 0.01, 0.6 * 9.81 / 4
LEVEL = [1, 0, 0, 0]


@pytest.fixture
def ball(tmp_path):
    """A drone in a vacuum, whose inertia is the same about every axis. So it keeps its velocity and its spin."""

    def make(inertia=0.002, **settings):
        spec = spec_of("drone.xml")
        body, spec.option.density, spec.option.viscosity = spec.body("drone"), 0, 0
        body.explicitinertial, body.mass, body.inertia, body.ipos = True, 0.6, [inertia] * 3, [0, 0, 0]
        (path := tmp_path / "ball.xml").write_text(spec.to_xml())
        return make_task("fly", **{"model": str(path), "vary": {}, "simulator": "mujoco"} | settings)

    return make


@pytest.mark.parametrize("simulator", SIMULATORS)
def test_every_term_has_its_value(ball, simulator):
    """It hovers at the target, and 1.3 m from it while it turns at 3 rad/s."""
    task, qpos = ball(simulator=simulator), [[0, 0, 0, *LEVEL], [0.3, -0.4, 1.2, *LEVEL]]
    state = started(task, 2, qpos=qpos, qvel=[[0] * 6, [0] * 5 + [3]], last_action=[[0] * 4, [0.2, -0.4, 0.4, 0.8]])
    expected = {
        "distance": [math.log(22 / 0.1), math.log(22 / 1.4)],
        "steady": [0.5, 0.5 * 4 / (4 + 9)],
        "action_rate": [0, -0.5 * (0.04 + 0.16 + 0.16 + 0.64) / 4],
    }
    found = paid(task.step(state, torch.zeros(2, 4).double()))
    assert found.keys() == expected.keys()
    for name, values in expected.items():
        assert found[name] == pytest.approx(values, abs=1e-5), name


def test_the_terms_are_of_the_state_after_the_step_and_of_every_axis():
    task, actions = make_task("fly", simulator="mujoco"), normals(2 * 16, 4).tanh().view(2, 16, 4)
    step = task.step(task.step(started(task, 16), actions[0]).state, actions[1])
    (qpos, qvel), found = read(task, step.state, "qpos", "qvel"), paid(step)
    assert found["distance"] == pytest.approx(np.log(22 / (np.linalg.norm(qpos[:, :3], axis=1) + 0.1)))
    assert found["steady"] == pytest.approx(0.5 * 4 / (4 + (qvel[:, 3:] ** 2).sum(1)))
    assert found["action_rate"] == pytest.approx(-0.5 * np.mean(np.diff(actions.numpy(), axis=0)[0] ** 2, 1))


def test_it_fails_beyond_22_metres_or_35_radians_a_second(ball):
    task, qpos = ball(), [[distance, 0, 0, *LEVEL] for distance in (21.9, 22.1, 0, 0)]
    state = started(task, 4, qpos=qpos, qvel=np.outer([0, 0, 34.9, 35.1], np.eye(6)[5]))
    assert task.step(state, torch.zeros(4, 4).double()).failure.tolist() == [False, True, False, True]


@pytest.mark.parametrize("simulator", SIMULATORS)
def test_each_disturbance_moves_it_as_in_mujoco(simulator):
    """For three periods under half as much thrust again as it hovers with."""
    task = make_task("fly", simulator=simulator)
    changes = {"lag": [0.06], "wind": [0.3, -0.2, 0.1], "varied_mass": [1, 1.1], "varied_gain": [0.97, 1, 1.03, 1.01]}
    fields = one_at_a_time({"lag": 0.02, "wind": 0, "varied_mass": 1, "varied_gain": 1}, changes)
    qpos, qvel = [0, 0, 0, 0.8, 0.6, 0, 0], [0.5, 0, -0.3, 1, 0.5, -1]
    state, expected = started(task, 5, qpos=qpos, qvel=qvel, **fields), []
    for _ in range(3):
        state = task.step(state, torch.tensor([[0.5, 0, 0, 0]] * 5).double()).state
    for (lag,), wind, mass, gain in zip(*fields.values(), strict=True):
        model = vary(spec_of("drone.xml").compile(), mass, gain=gain)
        model.opt.timestep, model.opt.disableflags = TIME_STEP, mujoco.mjtDisableBit.mjDSBL_CONTACT
        data = mujoco.MjData(model)
        data.qpos, data.qvel = qpos, qvel
        for step in range(6):
            if step % 2 == 0:  # A gust fades in a second.
                data.qvel[:3] += PERIOD * wind * math.exp(-PERIOD * (step // 2 + 1))
            times = TIME_STEP * (step + (np.arange(1000) + 0.5) / 1000)
            data.ctrl = HOVER * (1 + 0.5 * np.mean(1 - np.exp(-times / lag)))
            mujoco.mj_step(model, data)
        expected.append(data.qvel)
    assert_each_acts_as_expected(*read(task, state, "qvel"), expected, changes, 1e-6)
    for name in "lag", "varied_mass", "varied_gain":
        np.testing.assert_array_equal(*read(task, state, name), fields[name], err_msg=name)


def assert_gusts(task, deviation, seconds):
    """A wind of that deviation keeps it, and forgets itself in so many seconds. It is the drone's acceleration."""
    n, period = 4000, task.description()["control_period"]
    wind = deviation * normals(n, 3, seed=2).numpy()
    state = started(task, n, qpos=[0, 0, 0, *LEVEL], qvel=0, wind=wind)
    step = task.step(state, torch.zeros(n, 4).double(), normals(n, task.noise_dim))
    (qvel, later), kept = read(task, step.state, "qvel", "wind"), math.exp(-period / seconds)
    assert_normal(later - kept * wind, deviation * (1 - kept**2) ** 0.5)
    np.testing.assert_allclose(qvel[:, :3] / period, later, atol=1e-5)


def test_gusts_are_of_three_tenths_of_a_metre_a_second_squared_and_last_a_second(ball):
    assert_gusts(ball(), 0.3, 1)


def assert_fills_a_ball(vectors, radius):
    lengths = np.linalg.norm(vectors, axis=1)
    assert_uniform((lengths / radius) ** 3, 0, 1)
    assert_uniform(vectors / lengths[:, None], -1, 1)  # Archimedes' theorem.


def test_it_is_thrown_from_anywhere_within_its_bounds():
    task = make_task("fly")
    qpos, qvel = read(task, started(task, 6000), "qpos", "qvel")
    for vectors, radius in (qpos[:, :3], 2), (qvel[:, :3], 1), (qvel[:, 3:], 2):
        assert_fills_a_ball(vectors, radius)
    up = Rotation.from_quat(qpos[:, 3:], scalar_first=True).apply([0, 0, 1])
    assert_uniform(np.arccos(up[:, 2].clip(-1, 1)), 0, np.pi / 2)
    towards, heading = np.arctan2(up[:, 1], up[:, 0]), 2 * np.arctan(qpos[:, 6] / qpos[:, 3])
    assert_uniform(np.stack([towards, heading], 1), -np.pi, np.pi)


@pytest.mark.parametrize(
    ("field", "low", "high"), [("lag", 0.02, 0.06), ("varied_mass", 0.9, 1.1), ("varied_gain", 0.97, 1.03)]
)
def test_an_episode_draws_from_the_whole_range(field, low, high):
    task = make_task("fly")
    assert_uniform(*read(task, started(task, 6000), field), low, high)
    assert task.vary.keys() == {"mass", "gain"}


def test_a_slow_drone_has_gentler_spins_and_gusts_and_wider_terms(ball):
    """Its rotors' moment of 4 x 0.09 m x HOVER turns it at 6.25 rad/s^2. That takes 0.4 s, twice an agile drone's."""
    task = ball(inertia=4 * 0.09 * HOVER / 6.25)
    assert [task.description()[key] for key in ("slowness", "control_period")] == pytest.approx([2, 0.04], rel=1e-4)
    assert_fills_a_ball(read(task, started(task, 6000), "qvel")[0][:, 3:], 2 / 2)
    assert_gusts(task, 0.3 / 2**2, 2)
    state = started(task, 1, qpos=[0.9, 0, 0, *LEVEL], qvel=[0] * 5 + [3])
    found = paid(task.step(state, torch.zeros(1, 4).double()))
    assert [*found["distance"], *found["steady"]] == pytest.approx([math.log(42), 0.5 / (1 + 9)], rel=1e-4)


@pytest.mark.parametrize("steps", [0, 1])
def test_the_actor_senses_with_noise(steps):
    task, n = make_task("fly", simulator="mujoco"), 4000
    state = started(task, n)
    if steps:
        state = task.step(state, torch.zeros(n, 4).double(), normals(n, task.noise_dim)).state
    qpos, qvel = read(task, state, "qpos", "qvel")
    to_body = Rotation.from_quat(qpos[:, 3:], scalar_first=True).inv()
    error, distance = to_body.apply(-qpos[:, :3]), np.linalg.norm(qpos[:, :3], axis=1, keepdims=True)
    limited = [error / np.hypot(1, distance / size) for size in (0.3, 2)]
    truth = np.hstack([*limited, to_body.apply(qvel[:, :3]), to_body.apply([0, 0, 1]), qvel[:, 3:]])
    assert_normal(task.observe(state)[:, :15].numpy() - truth, np.repeat([0.005, 0.005, 0.02, 0.01, 0.05], 3))
