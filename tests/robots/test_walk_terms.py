"""Each reward term and disturbance of `walk`, against values worked out here from the packaged files."""

import functools
import math
from types import SimpleNamespace

import mujoco
import numpy as np
import pytest
import torch
from pins import (
    SIMULATORS,
    assert_each_acts_as_expected,
    assert_normal,
    assert_share,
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

WEIGHTS = {
    "alive": 1.0,
    "speed": 3.0,
    "turning": 1.6,
    "foot_height": 1.0,
    "stance": 3.0,
    "knee_clearance": 3.0,
    "slip": 4.0,
    "tilt": 5.0,
    "height": 25.0,
    "wobble": 0.1,
    "stance_width": 3.0,
    "stance_length": 6.0,
    "toe_angle": 8.0,
    "collision": 1.0,
    "pose": 1.0,
    "joint_limits": 3.0,
    "stand_still": 1.0,
    "action_rate": 1.0,
    "torque": 1.0,
}
PERIOD, TIME_STEP = 0.02, 0.005
HOME, HIPS = np.array([0, 0.75, -1.5] * 4), 0.4 * math.cos(0.75) + 0.022
CALM = {"vary_joints": False, "vary": {}, "weight": [1, 1], "max_delay": 0, "joint_zero_error": 0, "push_speed": 0}
# A foot's point is in its body's frame. Its sole is `radius` below that. A step needs no joint that is `idle`.
ROBOTS = {
    "walk": SimpleNamespace(
        file="quadruped.xml",
        mass=10,
        feet=[f"{end}_{side}_shin" for end in ("front", "rear") for side in ("left", "right")],
        point=[0, 0, -0.2],
        radius=0.022,
        phases=[0.5, 0, 0, 0.5],
        idle=[1, 0, 0] * 4,
        froude=0.65,
        lift=0.25,
    ),
    "biped": SimpleNamespace(
        file="biped.xml",
        mass=12,
        feet=["left_foot", "right_foot"],
        point=[0.015, 0, -0.037],
        radius=0,
        phases=[0.5, 0],
        idle=[1, 1, 0, 0, 0, 1] * 2,
        froude=0.26,
        lift=0.1,
    ),
}


def servo_model(env, about):
    """The packaged file, with the servos that the controller describes."""
    spec = spec_of(ROBOTS[env].file)
    for element in [*spec.keys, *spec.actuators]:
        spec.delete(element)
    limit = {"walk": 22, "biped": 35}[env]
    for joint, stiffness, damping in zip(about["joint_names"], about["stiffness"], about["damping"], strict=True):
        servo = spec.add_actuator(target=joint, trntype=mujoco.mjtTrn.mjTRN_JOINT)
        servo.set_to_position(kp=stiffness, kv=damping)
        servo.ctrllimited, servo.forcelimited, servo.forcerange = False, True, [-limit, limit]
    spec.option.timestep, spec.option.integrator = TIME_STEP, mujoco.mjtIntegrator.mjINT_IMPLICITFAST
    return spec.compile()


def simulated(model, qpos, qvel, targets):
    """After a time step for each target. The forces are those of the last."""
    data = mujoco.MjData(model)
    data.qpos, data.qvel = qpos, qvel
    for data.ctrl in targets:
        mujoco.mj_step(model, data)
    mujoco.mj_rnePostConstraint(model, data)
    return data


def feet_of(robot, model, qpos, qvel=0):
    """In the world: the feet's points, their velocities, those of their soles, the toes and the last joints."""
    data, jacobian, rows = mujoco.MjData(model), np.zeros((6, model.nv)), []
    data.qpos, data.qvel = qpos, qvel
    mujoco.mj_forward(model, data)
    for body in map(data.body, robot.feet):
        point = body.xpos + body.xmat.reshape(3, 3) @ robot.point
        mujoco.mj_jac(model, data, jacobian[:3], jacobian[3:], point, body.id)
        velocity, spin = np.split(jacobian @ data.qvel, 2)
        rows.append([point, velocity, velocity + np.cross(spin, [0, 0, -robot.radius]), body.xmat[::3], body.xpos])
    return np.array(rows).swapaxes(0, 1)


def terms_by_hand(robot, model, standing, before, action, data):
    """Without their weights. `data` holds the state after the step, and `before` the task's own fields."""
    qpos, qvel, command, is_biped = data.qpos, data.qvel, before["command"], len(robot.feet) == 2
    hips = standing[2] - 0.05 * is_biped
    top_speed, lift = round(robot.froude * (9.81 * hips) ** 0.5, 2), round(robot.lift * hips, 3)
    frequency, weight = round(0.37 * (9.81 / hips) ** 0.5, 2), 9.81 * robot.mass

    axes = Rotation.from_quat(qpos[3:7], scalar_first=True).as_matrix()
    velocity, spin = qvel[:3] @ axes, qvel[3:6]
    error = np.append(velocity[:2], spin[2]) - command
    mean_error = 0.92 * (before["mean_velocity"] - command) + 0.08 * error  # It lags by 0.25 s.
    stepping = before["stepping"] + (command.any() - before["stepping"]) * PERIOD / 0.12
    phases = (before["phase"] + frequency * PERIOD + np.array(robot.phases)) % 1
    swing = stepping * np.sin(np.pi * phases / 0.42) * (phases < 0.42)

    points, speeds, slips, toes, knees = feet_of(robot, model, qpos, qvel)
    resting, *_, resting_knees = feet_of(robot, model, standing)
    heights, feet, resting = (points[:, 2] - robot.radius) / lift, (points - qpos[:3]) @ axes, resting - resting.mean(0)
    widths = (feet[:, 1] - feet[:, 1].mean()) / resting[:, 1]
    length = 1 if is_biped else (feet[:2, 0].mean() - feet[2:, 0].mean()) / 0.4
    least = min(resting_knees[0, 2], 0.3 * hips) / 2
    low, high = model.jnt_range[1:].T

    forces, is_foot = np.linalg.norm(data.cfrc_ext[:, 3:], axis=1), [model.body(name).id for name in robot.feet]
    knocks = np.delete(forces, [0, *is_foot]).sum() + forces[is_foot] @ (heights > 0.6)

    def above(values):
        return np.maximum(values, 0)

    return {
        "alive": 1,
        "speed": (close(error[:2], 0.45 * top_speed) + close(mean_error[:2], 0.12 * top_speed)) / 2,
        "turning": (close(error[2], 0.5) + close(mean_error[2], 0.2)) / 2,
        "foot_height": np.mean([close(each, 0.3) for each in above(heights) - swing]),
        "stance": -np.mean(above(heights) * (swing < 0.01)),
        "knee_clearance": -np.mean(np.clip(1 - knees[:, 2] / least, 0, 2) ** 2),
        "slip": -np.mean(np.clip(1 - heights / 0.2, 0, 1) * np.hypot(*slips[:, :2].T)) / top_speed,
        "tilt": -(1 - axes[2, 2] ** 2),
        "height": -(((standing[2] - qpos[2]) / hips) ** 2),
        "wobble": -(spin[0] ** 2 + spin[1] ** 2 + (velocity[2] / hips) ** 2) / frequency**2,
        "stance_width": -np.mean(3 * above(0.85 - widths) ** 2 + above(widths - 1.25) ** 2),
        "stance_length": -(above(abs(length - 1) - 0.1) ** 2),
        "toe_angle": -np.mean(above(np.abs(toes @ axes[:, 1]) - 0.1) ** 2) * is_biped,
        "collision": -np.tanh(5 * knocks / weight),
        "pose": -np.mean((0.2 + 7 * np.array(robot.idle) + 2 * (1 - stepping)) * (qpos[7:] - standing[7:]) ** 2),
        "joint_limits": -above(np.abs(2 * (qpos[7:] - low) / (high - low) - 1) - 0.88).sum(),
        "stand_still": -(1 - stepping) * np.hypot(*speeds[:, :2].T).mean() / top_speed,
        "action_rate": -np.mean((action - before["last_action"]) ** 2),
        "torque": -np.mean((data.actuator_force / (weight * hips)) ** 2),
    }


@functools.cache
def scenes(env, simulator, n=48):
    """The task's terms and ours, in poses from nearly standing to sprawled, with every part in motion."""
    task, robot, random = (
        make_task(env, simulator=simulator, collisions="all", **CALM),
        ROBOTS[env],
        np.random.default_rng(0),
    )
    about, wildness = task.description(), np.linspace(0.05, 1, n)[:, None]
    model, standing = servo_model(env, about), np.array(about["standing_qpos"])
    qpos = standing + np.pad(wildness * random.uniform(-0.9, 0.9, (n, 12)), ((0, 0), (7, 0)))
    qpos[:, 7:] = qpos[:, 7:].clip(*model.jnt_range[1:].T)
    angles = np.hstack([random.uniform(-3, 3, (n, 1)), wildness * random.uniform(-0.5, 0.5, (n, 2))])
    qpos[:, 3:7] = Rotation.from_euler("ZYX", angles).as_quat(scalar_first=True)
    for each in qpos:
        each[2] -= feet_of(robot, model, each)[0][:, 2].min() - robot.radius + 0.002
    if env == "walk":  # On its knees; and on its belly, with its legs at their stops.
        qpos[-2] = [0, 0, 0.16, 1, 0, 0, 0, *[0, -0.8, -2.6] * 4]
        qpos[-1] = [0, 0, 0.065, 1, 0, 0, 0, *[0.7, 2.2, -0.5] * 4]
    else:  # Sunk to its ankles.
        qpos[-1] = standing - 0.06 * np.eye(19)[2]
    own = {
        "command": random.uniform(-0.6, 0.6, (n, 3)) * (np.arange(n) % 3 > 0)[:, None],
        "mean_velocity": random.uniform(-0.3, 0.3, (n, 3)),
        "phase": random.uniform(0, 1, (n, 1)),
        "stepping": random.uniform(0, 1, (n, 1)),
        "last_action": random.uniform(-1, 1, (n, 12)),
    }
    qvel, actions = random.normal(0, 0.4, (n, 18)), random.uniform(-1, 1, (n, 12))
    actions[-2:], qvel[-2:] = [[-1], [1]], 0
    state = started(task, n, qpos=qpos, qvel=qvel, **own)
    targets = task.actuate(task.fields(state), torch.tensor(actions))[1]["joint_target"].numpy()
    rows = []
    for k in range(n):
        before = {name: values[k].squeeze() for name, values in own.items()}
        data = simulated(model, qpos[k], qvel[k], [targets[k]] * 4)
        rows.append(terms_by_hand(robot, model, standing, before, actions[k], data))
    expected = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    return paid(task.step(state, torch.tensor(actions))), expected


def test_every_term_has_a_pin():
    for env in ROBOTS:
        found, expected = scenes(env, "mujoco")
        assert found.keys() == expected.keys() == WEIGHTS.keys()


@pytest.mark.parametrize("term", WEIGHTS)
@pytest.mark.parametrize(("env", "simulator"), [("walk", "mujoco"), ("walk", "twin"), ("biped", "mujoco")])
def test_a_term_has_its_value(env, simulator, term):
    found, expected = scenes(env, simulator)
    np.testing.assert_allclose(found[term] / WEIGHTS[term], expected[term], rtol=2e-3, atol=4e-4)
    is_for_the_other = term == {"walk": "toe_angle", "biped": "stance_length"}[env]
    assert is_for_the_other or np.abs(expected[term]).max() > 0.02


def aloft(task, n, **fields):
    """The quadruped in its standing pose, far above the floor."""
    return started(task, n, **{"qpos": [0, 0, 2, 1, 0, 0, 0, *HOME], "qvel": 0} | fields)


def test_following_the_command_pays_in_full_and_going_against_it_pays_little():
    """Against it, the errors are 1 m/s and 1 rad/s. The largest command is 1.14 m/s."""
    task = make_task("walk", simulator="mujoco", **CALM)
    motions = np.array([[0.5, 0, 0], [0, 0.5, 0], [0, 0, 0.5]] * 2)
    qvel, commands = motions @ np.eye(18)[[0, 1, 5]], motions * np.repeat([1, -1], 3)[:, None]
    state = aloft(task, 6, qvel=qvel, mean_velocity=motions, command=commands, phase=0.45)
    terms = paid(task.step(state, torch.zeros(6, 12).double()))
    assert terms["speed"] == pytest.approx([3, 3, 3, 0.340, 0.340, 3], abs=0.01)
    assert terms["turning"] == pytest.approx([1.6, 1.6, 1.6, 1.6, 1.6, 0.191], abs=0.01)


def test_it_fails_when_it_tips_by_45_degrees_or_sinks_by_two_fifths():
    task, qpos = make_task("walk", simulator="mujoco", **CALM), np.array([[0, 0, 2, 1, 0, 0, 0, *HOME]] * 4)
    qpos[:2, 3:7] = Rotation.from_euler("x", [[44], [47]], degrees=True).as_quat(scalar_first=True)
    qpos[2:, 2], qpos[2:, 7:] = [0.62 * HIPS, 0.59 * HIPS], [0, 1.3, -2.6] * 4
    step = task.step(aloft(task, 4, qpos=qpos, command=0), torch.tensor([[0, 1, -1] * 4] * 4).double())
    assert step.failure.tolist() == [False, True, False, True]


def test_the_clock_raises_a_foot_by_a_quarter_of_the_hips_height_and_an_action_adds_half_a_radian():
    """The targets lead by a period and half of the longest delay. At 2.07 strides a second, a swing peaks at 0.21."""
    task, action = make_task("walk", simulator="mujoco"), normals(2, 12).tanh()
    state = task.fields(aloft(task, 2, phase=0.21 - 2.07 * 0.055, stepping=[[0], [1]], command=[[0] * 3, [0.5] * 3]))
    still, raised = task.actuate(state, action)[1]["joint_target"].numpy() - 0.5 * action.numpy()
    points = feet_of(ROBOTS["walk"], spec_of("quadruped.xml").compile(), [0, 0, HIPS, 1, 0, 0, 0, *raised])[0]
    assert still == pytest.approx(HOME) and points[:, 2] - 0.022 == pytest.approx([0, HIPS / 4, HIPS / 4, 0], abs=2e-3)


@pytest.mark.parametrize("simulator", SIMULATORS)
@pytest.mark.parametrize("delay", [0.0035, 0.0275])
def test_each_disturbance_moves_it_as_in_mujoco(simulator, delay):
    """For three periods, in which it slides sideways on its feet."""
    task, random = make_task("walk", simulator=simulator, vary_joints=False), np.random.default_rng(0)
    changes = {
        "delay": [delay],
        "weight": [1.2],
        "joint_zeros": random.uniform(-0.02, 0.02, 12),
        "varied_mass": random.uniform(0.85, 1.15, 14),
        "varied_friction": 0.5,
        "varied_gain": random.uniform(0.85, 1.15, 12),
        "varied_servo_damping": random.uniform(0.7, 1.3, 12),
    }
    fields, n = one_at_a_time(dict.fromkeys(changes, 1) | {"delay": 0, "joint_zeros": 0}, changes), len(changes) + 1
    qpos, qvel = [0, 0, HIPS - 0.002, 1, 0, 0, 0, *HOME], np.eye(18)[1]
    state, actions = started(task, n, qpos=qpos, qvel=qvel, command=0, **fields), random.uniform(-0.4, 0.4, (3, 12))
    for action in actions:
        state = task.step(state, torch.tensor(action).expand(n, -1)).state
    expected = []
    for late, weight, zeros, mass, *factors in zip(*fields.values(), strict=True):
        # What reaches the servos in each half millisecond. A time step gets the mean.
        sent = np.concatenate([np.zeros((round(late[0] / 0.0005), 12)), np.repeat(0.5 * actions, 40, 0)])
        targets = HOME + sent[:120].reshape(12, 10, 12).mean(1) - zeros
        model = vary(servo_model("walk", task.description()), weight * mass, *factors)
        expected.append(simulated(model, qpos, qvel, targets).qvel)
    assert_each_acts_as_expected(*read(task, state, "qvel"), expected, changes, 1e-4)
    for name, values in fields.items():
        np.testing.assert_array_equal(*read(task, state, name), values, err_msg=name)


@pytest.mark.parametrize(
    ("field", "low", "high"),
    [
        ("delay", 0, 0.03),
        ("weight", 0.9, 1.2),
        ("joint_zeros", -0.02, 0.02),
        ("varied_mass", 0.85, 1.15),
        ("varied_friction", 0.5, 1.25),
        ("varied_gain", 0.85, 1.15),
        ("varied_servo_damping", 0.7, 1.3),
        ("qvel", -0.1, 0.1),
    ],
)
def test_an_episode_draws_from_the_whole_range(crowd, field, low, high):
    assert_uniform(*read(crowd.task, crowd.before, field), low, high)
    assert crowd.task.vary.keys() == {"mass", "friction", "gain", "servo_damping"}


def test_it_starts_near_its_pose_with_any_heading(crowd):
    (qpos,) = read(crowd.task, crowd.before, "qpos")
    assert_uniform(qpos[:, 7:] - HOME, -0.03, 0.03)
    assert_uniform(2 * np.arctan2(qpos[:, 6], qpos[:, 3]), -np.pi, np.pi)
    assert qpos[:, 2] == pytest.approx(1.02 * HIPS, abs=1e-4) and not qpos[:, 4:6].any()


@pytest.fixture(scope="module")
def crowd():
    """Many start states under the YAML file's settings, and a step from them."""
    task, n = make_task("walk", simulator="mujoco"), 6000
    before = started(task, n)
    after = task.step(before, torch.zeros(n, 12).double(), normals(n, task.noise_dim)).state
    return SimpleNamespace(task=task, before=before, after=after)


def pushes(n, **settings):
    """In free fall, nothing else changes the trunk's velocity along the floor."""
    task = make_task("walk", joint_zero_error=0, **settings)
    step = task.step(aloft(task, n, command=0), torch.zeros(n, 12).double(), normals(n, task.noise_dim))
    (qvel,) = read(task, step.state, "qvel")
    assert qvel[:, 2] == pytest.approx(-9.81 * PERIOD) and np.abs(qvel[:, 3:]).max() < 1e-4
    return qvel[:, :2], np.abs(qvel[:, :2]).max(1) > 1e-5


def test_it_is_pushed_every_three_seconds_by_three_tenths_of_its_speed():
    _, is_pushed = pushes(6000, simulator="mujoco")
    assert_share(is_pushed, PERIOD / 3)
    velocities, is_pushed = pushes(4000, simulator="mujoco", push_seconds=0.04)
    assert_share(is_pushed, 0.5)
    assert_normal(velocities[is_pushed], 0.3 * 1.14)
    assert make_task("walk").push_seconds == 3  # So rare an event gives only a rough count.


def test_the_twin_gets_the_same_pushes():
    (twin, is_pushed), (in_mujoco, _) = (pushes(16, simulator=each, push_seconds=0.04) for each in ("twin", "mujoco"))
    assert is_pushed.any() and twin == pytest.approx(in_mujoco, abs=1e-6)


def assert_are_commands(commands):
    """It stands in 12% of them. In the others, each part is zero one time in four."""
    assert_share(~commands.any(1), 0.12 + 0.88 * 0.25**3)
    for part, largest in zip(commands.T, [1.14, 0.63, 1.1], strict=True):
        assert_share(part == 0, 0.12 + 0.88 * 0.25)
        assert_uniform(part[part != 0], -largest, largest)


def test_commands_are_uniform_and_sometimes_zero(crowd):
    assert_are_commands(*read(crowd.task, started(crowd.task, 30_000), "command"))


def test_a_command_changes_every_four_seconds(crowd):
    (before,), (after,) = (read(crowd.task, state, "command") for state in (crowd.before, crowd.after))
    assert_share((before != after).any(1)[before.any(1)], PERIOD / 4)
    assert crowd.task.command_seconds == 4

    task, n = make_task("walk", simulator="mujoco", command_seconds=0.04), 4000
    step = task.step(aloft(task, n, command=9), torch.zeros(n, 12).double(), normals(n, task.noise_dim))
    (commands,) = read(task, step.state, "command")
    assert_share(is_new := (commands != 9).all(1), 0.5)
    assert_are_commands(commands[is_new])


@pytest.mark.parametrize("moment", ["before", "after"])
def test_the_actor_senses_with_noise_and_through_the_joints_zero_errors(crowd, moment):
    task, state = crowd.task, getattr(crowd, moment)
    qpos, qvel, zeros, command = read(task, state, "qpos", "qvel", "joint_zeros", "command")
    seen = task.observe(state)[:, : -task.critic_only_dim].numpy()
    gyro, gravity, joint_pos, joint_vel, _, seen_command, clock = np.split(seen, np.cumsum([9, 3, 36, 12, 24, 3]), 1)
    down = Rotation.from_quat(qpos[:, 3:7], scalar_first=True).inv().apply([0, 0, -1])
    errors = [
        gyro[:, :3] - qvel[:, 3:6],
        gravity - down,
        joint_pos[:, :12] - (qpos[:, 7:] + zeros - HOME),
        joint_vel - qvel[:, 6:],
    ]
    assert_normal(np.hstack(errors), np.repeat([0.1, 0.03, 0.015, 0.7], [3, 3, 12, 12]))
    assert (seen_command == command).all() and clock.shape[1] == 3
