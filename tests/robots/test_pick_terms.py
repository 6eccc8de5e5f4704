"""Each reward term and disturbance of `pick`, against values worked out here from the packaged file."""

import functools

import mujoco
import numpy as np
import pytest
import torch
from pins import (
    SIMULATORS,
    assert_each_acts_as_expected,
    assert_normal,
    assert_uniform,
    close,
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

WEIGHTS = {"reach": 1.0, "align": 0.5, "grasp": 1.0, "bring": 3.0, "overreach": 0.3, "action_rate": 0.2}
SIDE, REACH = 0.04, 0.32 + 0.17 + 0.13 + 0.08 + 0.074  # Along the links, from the shoulder to the fingertips.
GRASP = [0, 0, 0.074 - SIDE / 4]  # In the hand's frame.
CENTRE, HALF_WIDTH, HIGHEST = np.array([REACH / 2, 0]), 0.14 * REACH, 0.25 * REACH
STRIDE = 0.4 * REACH * 0.04
BOX = [*(CENTRE - 1.5 * HALF_WIDTH), 0.45 * SIDE], [*(CENTRE + 1.5 * HALF_WIDTH), 1.3 * HIGHEST]


@functools.cache
def pick(simulator="mujoco"):
    return make_task("pick", simulator=simulator, vary_joints=False)


def arm_with_cube():
    spec = spec_of("arm.xml")
    spec.delete(spec.keys[0])
    cube = spec.worldbody.add_body(name="cube")
    cube.simple = False  # MuJoCo would keep the inertia that it compiled, whatever `vary` does to the mass.
    cube.add_freejoint()
    cube.add_geom(type=mujoco.mjtGeom.mjGEOM_BOX, size=[SIDE / 2] * 3, density=250)
    return spec.compile()


def grasps(qpos):
    """For each pose: where a held cube's centre would be, and the axis along which the jaws close."""
    data, rows = mujoco.MjData(model := spec_of("arm.xml").compile()), []
    for data.qpos in qpos[:, :8]:
        mujoco.mj_kinematics(model, data)
        axes = data.body("hand").xmat.reshape(3, 3)
        rows.append(np.array([data.body("hand").xpos + axes @ GRASP, axes[:, 1]]))
    return np.array(rows).swapaxes(0, 1)


def face_turns(jaws, quaternions):
    """exp(4i x the angle from the jaws to the cube's x axis), from above. It shrinks as either of them tilts."""
    edges = Rotation.from_quat(quaternions, scalar_first=True).apply([1, 0, 0])
    return ((edges[:, :2] @ [1, 1j]) * (jaws[:, :2] @ [1, -1j])) ** 4


def terms_by_hand(offset, turn, gap, grip, miss, change, aim):
    """Without their weights. The cube's offset from the grasp, and the gap of the jaws, are in the cube's sides."""
    squeeze, is_around = grip * np.interp(gap, [0.2, 0.7], [0, 1]), np.exp(-4 * offset @ offset)
    return {
        "reach": close(offset, 3) + close(offset[:2], 0.5) * (1 + close(offset[2], 0.7)) / 2,
        "align": (1 + turn.real) / 2,
        "grasp": is_around * squeeze + 0.3 * (1 - is_around) * (1 - grip),
        "bring": close(offset, 0.7) * squeeze * close(miss, HIGHEST) + close(miss, 0.03),
        "overreach": -np.sum(((aim - np.clip(aim, *BOX)) / STRIDE) ** 2),
        "action_rate": -np.mean(change**2),
    }


@functools.cache
def scenes(simulator, n=32):
    """The task's terms and ours, with the cube from between the jaws to far off, and the jaws from open to shut."""
    task, random = pick(simulator), np.random.default_rng(0)
    (qpos,), spread = read(task, started(task, n), "qpos"), np.geomspace(0.002, 0.08, n)[:, None]
    qpos[:, 6:8] = fingers = np.where(spread < 0.02, 0.03, random.uniform(0, 0.02, (n, 1)))
    qpos[:, 8:11] = grasps(qpos)[0] + spread * random.uniform(-1, 1, (n, 3))
    qpos[fingers[:, 0] < 0.02, 10] -= 0.035  # Below the fingertips, so that the jaws shut on nothing.
    target = qpos[:, 8:11] + random.permutation(spread) * random.uniform(-2, 2, (n, 3))
    grip, (last, action) = 1 - fingers / 0.04, random.uniform(-1, 1, (2, n, 5))
    sent = qpos.copy()
    sent[-8:, :6] += random.uniform(-0.4, 0.4, (8, 6))  # Some of these are outside the workspace.
    fields = {"qpos": qpos, "target": target, "grip": grip, "last_action": last, "joint_target": sent[:, :6]}
    step = task.step(started(task, n, **fields), torch.tensor(action))

    (qpos,) = read(task, step.state, "qpos")
    (points, jaws), cubes = grasps(qpos), qpos[:, 8:11]
    grip = np.clip(grip[:, 0] + action[:, 4] * 0.04 / 0.25, 0, 1)  # A full action closes it in 0.25 s.
    gaps = 2 * fingers[:, 0] / SIDE  # As sensed before the step. All else is of the state after it.
    parts = (cubes - points) / SIDE, face_turns(jaws, qpos[:, 11:]), gaps, grip, cubes - target
    rows = list(map(terms_by_hand, *parts, action - last, grasps(sent)[0] + STRIDE * action[:, :3]))
    return paid(step), {name: np.array([row[name] for row in rows]) for name in rows[0]}


def test_every_term_has_a_pin():
    found, expected = scenes("mujoco")
    assert found.keys() == expected.keys() == WEIGHTS.keys()


@pytest.mark.parametrize("term", WEIGHTS)
@pytest.mark.parametrize("simulator", SIMULATORS)
def test_a_term_has_its_value(simulator, term):
    found, expected = scenes(simulator)
    np.testing.assert_allclose(found[term], WEIGHTS[term] * expected[term], rtol=1e-3, atol=1e-4)
    assert np.ptp(expected[term]) > 0.3


def test_it_fails_when_the_cube_is_twice_as_far_out_as_it_may_start():
    task = pick()
    (qpos,) = read(task, started(task, 4), "qpos")
    qpos[:, 8:10] = CENTRE + HALF_WIDTH * np.array([[1.95, 0], [2.05, 0], [0, -1.95], [0, -2.05]])
    step = task.step(started(task, 4, qpos=qpos), torch.zeros(4, 5).double())
    assert step.failure.tolist() == [False, True, False, True]


@pytest.mark.parametrize("simulator", SIMULATORS)
def test_each_disturbance_moves_it_as_in_mujoco(simulator):
    """For a period in which the arm moves, and the cube slides on the floor."""
    task, random = pick(simulator), np.random.default_rng(0)
    changes = {
        "varied_mass": [*random.uniform(0.8, 1.3, 9), 1],
        "varied_friction": 0.7,
        "varied_gain": random.uniform(0.85, 1.15, 7),
    }
    fields, qvel = one_at_a_time(dict.fromkeys(changes, 1), changes), 0.5 * np.eye(14)[8]
    qpos = [*task.description()["waiting_qpos"], *CENTRE, SIDE / 2 - 1e-4, 1, 0, 0, 0]
    state = started(task, 4, qpos=qpos, qvel=qvel, joint_target=qpos[:6], **fields)
    action, expected = torch.tensor([[0.5, -0.5, 0.3, 0.4, 1]] * 4).double(), []
    ctrl = task.actuate(task.fields(state), action)[1]["ctrl"][0].numpy()
    for factors in zip(*fields.values(), strict=True):
        data = mujoco.MjData(model := vary(arm_with_cube(), *factors))
        data.qpos, data.qvel, data.ctrl = qpos, qvel, ctrl
        mujoco.mj_step(model, data, 10)
        expected.append(data.qvel)
    after = task.step(state, action).state
    assert_each_acts_as_expected(*read(task, after, "qvel"), expected, changes, 1e-5)
    for name, values in fields.items():
        np.testing.assert_array_equal(*read(task, after, name), values, err_msg=name)


@pytest.mark.parametrize("simulator", SIMULATORS)
def test_a_heavier_cube_falls_as_fast_and_presses_harder(simulator):
    """One falls freely, and one lies on the floor."""
    task, mass = pick(simulator), [1] * 9 + [1.3]
    arm, expected = task.description()["waiting_qpos"], []
    qpos = [[*arm, 1, 1, height, 1, 0, 0, 0] for height in (1, SIDE / 2 - 1e-4)]
    step = task.step(started(task, 2, qpos=qpos, varied_mass=mass, varied_friction=1), torch.zeros(2, 5).double())
    for each in qpos:
        data = mujoco.MjData(model := vary(arm_with_cube(), mass))
        data.qpos, data.ctrl = each, arm[:7]
        mujoco.mj_step(model, data, 10)
        expected.append(data.qpos[10])
    after, qvel = read(task, step.state, "qpos", "qvel")
    assert qvel[0, 10] == pytest.approx(-9.81 * 0.04) and after[:, 10] == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize(
    ("field", "low", "high"), [("varied_mass", 0.8, 1.3), ("varied_friction", 0.7, 1.3), ("varied_gain", 0.85, 1.15)]
)
def test_an_episode_draws_from_the_whole_range(field, low, high):
    assert_uniform(*read(pick(), started(pick(), 4000), field), low, high)
    assert pick().vary.keys() == {"mass", "friction", "gain"}


def test_the_cube_the_target_and_the_arm_start_anywhere_within_their_bounds():
    task = pick()
    qpos, target = read(task, started(task, 4000), "qpos", "target")
    waiting = np.array([task.description()["waiting_qpos"]])
    assert grasps(waiting)[0, 0] == pytest.approx([*CENTRE, 0.15 * REACH], abs=1e-3)
    assert_uniform(qpos[:, :6] - waiting[:, :6], -0.08, 0.08)
    assert_uniform(np.hstack([qpos[:, 8:10] - CENTRE, target[:, :2] - CENTRE]), -HALF_WIDTH, HALF_WIDTH)
    assert_uniform(target[:, 2], SIDE + 2 * 0.03, HIGHEST)
    assert_uniform(2 * np.arctan(qpos[:, 14] / qpos[:, 11]), -np.pi, np.pi)
    assert qpos[:, 10] == pytest.approx(SIDE / 2) and not qpos[:, 12:14].any()


@pytest.mark.parametrize("steps", [0, 1])
def test_the_actor_senses_the_cube_with_noise(steps):
    task, n = pick(), 1500
    state = started(task, n)
    if steps:
        state = task.step(state, torch.zeros(n, 5).double(), normals(n, task.noise_dim)).state
    qpos, target = read(task, state, "qpos", "target")
    (points, jaws), cubes, seen = grasps(qpos), qpos[:, 8:11], task.observe(state).numpy()
    turns = face_turns(jaws, qpos[:, 11:])
    truth = np.column_stack([cubes - points, target - cubes, turns.real, turns.imag, np.ones(n)])
    assert_normal(np.hstack([seen[:, :6], seen[:, 12:15]]) - truth, np.repeat([0.002, 0.002, 0.02], 3))
