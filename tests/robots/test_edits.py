"""What a task does to a model loses nothing of the file's, and takes on none of its defaults."""

import mujoco
import numpy as np
import pytest
import torch
from helpers import seeded
from model_files import changed, play

import apg_bench
from apg_bench import UserError, make_task
from apg_bench.robots import Robot, Variation, spec_editing
from apg_bench.robots.reference import stepping_in_mujoco
from apg_bench.tasks.parts import Legs

FLOOR = '<geom name="floor" type="plane" size="0 0 1" conaffinity="1" material="tiles"/>'
KNEE = '<position joint="front_left_knee"/>'
MOTOR = '<motor ctrlrange="0 3.5"/>'
TINY = {"env.horizon": 4, "env.simulator": "mujoco", "eval.episodes": 2, "eval.curve_episodes": 1, "eval.points": 1}
TINY |= {"algo": "ppo", "algo.rollout_steps": 4, "num_envs": 4, "total_steps": 16, "logger": "none"}


def felt(mj, dof):
    """The inertia, and the passive torque at 1 rad/s."""
    (data := mujoco.MjData(mj)).qvel[dof] = 1
    mujoco.mj_forward(mj, data)
    return mj.dof_M0[dof], data.qfrc_passive[dof]


def test_a_servo_keeps_what_a_geared_actuator_gave_its_joint(tmp_path):
    geared = '<general joint="front_left_knee" gear="-4" armature="0.002" damping="0.03" '
    geared += 'gainprm="2" biasprm="1 0 0" ctrlrange="-2 2" forcerange="-2.5 9"/>'
    mj, usual = (
        make_task("walk", model=changed("quadruped.xml", tmp_path, KNEE, geared)).robot.mj,
        make_task("walk").robot.mj,
    )
    assert np.subtract(felt(mj, 8), felt(usual, 8)) == pytest.approx([16 * 0.002, -16 * 0.03])
    assert mj.actuator_forcerange[2].tolist() == [-4 * (2 * 2 + 1), 4 * 2.5]


def test_a_motor_that_pick_makes_a_servo_keeps_its_armature(tmp_path):
    motor = '<position joint="elbow"/>', '<motor joint="elbow" gear="10" armature="0.01" ctrlrange="-3 3"/>'
    path = changed("arm.xml", tmp_path, *motor)
    assert felt(make_task("pick", model=path).robot.mj, 2) == pytest.approx(felt(mujoco.MjModel.from_xml_path(path), 2))


def test_added_parts_take_none_of_the_files_defaults(tmp_path):
    path = changed("quadruped.xml", tmp_path, FLOOR, "", 'friction="0.9"', 'friction="0.9" condim="1" margin="0.1"')
    floor = make_task("walk", model=path).robot.mj.geom(0)
    assert (floor.type, floor.condim, floor.margin) == (0, 3, 0)
    (path := tmp_path / "bare.xml").write_text(
        '<mujoco><default><general gear="9" ctrlrange="-.1 .1" dyntype="filter" armature="1"/></default>'
        '<worldbody><body><joint name="hinge"/><geom size=".1"/></body></worldbody></mujoco>'
    )
    mj = Robot.from_file(path, add_servos=True).mj
    assert (mj.actuator("hinge").gear[0], mj.actuator_ctrllimited[0], mj.na, mj.actuator_armature[0]) == (1, 0, 0, 0)


def test_the_cube_neither_shares_the_arms_total_mass_nor_its_defaults(tmp_path):
    edits = "<compiler ", '<compiler settotalmass="5" ', 'density="700"', 'density="700" priority="2"'
    path = changed("arm.xml", tmp_path, *edits)
    mj = make_task("pick", model=path).robot.mj
    assert mj.body_mass[:-1].sum() == pytest.approx(5) and mj.body_mass[-1] == pytest.approx(250 * 0.04**3)
    assert mj.geom("picked_cube").priority == 0


@pytest.mark.parametrize(
    "floor",
    [
        f'<body pos="1 2 -0.1" euler="0 0 1">{FLOOR}</body>',
        f'<frame pos="0 0 0.2" euler="0 0 2">{FLOOR}</frame>',
        FLOOR.replace("size=", 'euler="0.2 0 0.7" size='),
    ],
)
def test_rough_ground_lies_where_the_rewards_think(tmp_path, floor):
    task = make_task("walk", model=changed("quadruped.xml", tmp_path, FLOOR, floor), slope=10, roughness=0.02)
    mujoco.mj_forward(mj := task.robot.mj, data := mujoco.MjData(mj))
    places = np.random.default_rng(0).uniform(-3, 3, (20, 2))
    heights = [
        5 - mujoco.mj_rayHfield(mj, data, mj.geom("floor").id, np.array([*place, 5]), np.array([0, 0, -1.0]))
        for place in places
    ]
    np.testing.assert_allclose(task.part(Legs).ground.height(torch.tensor(places)), heights, atol=0.005)
    assert any("slopes" in note for note in task.approximations()) == ("0.2 0 0.7" in floor)


@pytest.mark.parametrize("name", ["armature", "damping"])
def test_the_twin_and_mujoco_vary_an_actuators_share_alike(tmp_path, name):
    robot = Robot.from_file(
        changed("quadruped.xml", tmp_path, "<position joint=", '<position armature="0.05" damping="2" joint=')
    )
    start = type(start := robot.start(2))(*(part.double() for part in start))
    start = start._replace(qpos=start.qpos + torch.eye(19)[2], qvel=start.qvel + 1)
    arguments = (
        start,
        torch.zeros(2, 12).double(),
        2,
        Variation(**{name: torch.tensor([[1.0], [3]]).double().expand(2, 18)}),
    )
    with stepping_in_mujoco():
        theirs = robot.advance(*arguments).state.qvel
    torch.testing.assert_close(robot.advance(*arguments).state.qvel, theirs)
    assert (theirs[0] - theirs[1]).abs().max() > 0.1


@pytest.mark.parametrize("key", ["mass_spread", "friction_spread"])
def test_locomotion_varies_the_same_things_in_both_simulators(key):
    twin, mujocos, usual = (
        make_task("quadruped", **{key: 0.9}),
        make_task("quadruped", simulator="mujoco", **{key: 0.9}),
        make_task("quadruped"),
    )
    state, action = twin.reset(4, seeded()).double(), torch.ones(4, 12).double()
    state[:, 2], state[:, 19] = 0.31, 1
    ours, theirs, plain = (task.step(state, action).state for task in (twin, mujocos, usual))
    torch.testing.assert_close(ours, theirs, atol=1e-4, rtol=0)
    assert (theirs - plain).abs().max() > 0.1


def test_a_sensor_that_the_twin_lacks_works_in_mujoco_and_in_a_term_of_walk(tmp_path):
    sensor = '<sensor><rangefinder name="depth" site="down"/></sensor><actuator>'
    path = changed(
        "quadruped.xml",
        tmp_path,
        "<freejoint/>",
        '<freejoint/><site name="down" zaxis="0 0 -1"/>',
        "<actuator>",
        sensor,
    )
    (tmp_path / "own_terms.py").write_text(
        "def depth(task, before, after, action):\n    return after.robot.sensor('depth')[:, 0]\n"
    )
    apg_bench.config.components.add_code_dirs([str(tmp_path)])
    keys = {"model": path, "terms": {"depth": "own_terms.depth"}}
    task = make_task("walk", simulator="mujoco", **keys)
    step = task.step(state := task.reset(2, seeded()), torch.zeros(2, 12))
    torch.testing.assert_close(step.metrics["rewards/depth"], step.state[:, 2], atol=1e-3, rtol=0)
    torch.testing.assert_close(task.fields(state).robot.sensor("depth")[:, 0], state[:, 2])
    with pytest.raises(
        UserError, match=r"'depth' is a rangefinder, which the twin lacks; it works with env\.simulator=mujoco"
    ):
        make_task("walk", **keys).step(state, torch.zeros(2, 12))


def test_a_touch_sensor_on_a_mesh_steps_in_mujoco():
    mesh = '<asset><mesh name="m" vertex="-1 -1 -1 1 -1 -1 0 1 -1 0 0 1"/></asset>'
    ball = '<body pos="0 0 .099"><freejoint/><geom size=".1"/><site name="s" type="mesh" mesh="m"/></body>'
    sensor = '<sensor><touch name="t" site="s"/></sensor>'
    text = f'<mujoco>{mesh}<worldbody><geom type="plane" size="0 0 1"/>{ball}</worldbody>{sensor}</mujoco>'
    robot = Robot(mujoco.MjModel.from_xml_string(text))
    assert "touch sensor" in robot.missing[0] and robot.advance(robot.start(1), torch.zeros(1, 0)).sensor("t") > 1


def test_a_term_sees_what_is_sensed_after_the_step():
    task = make_task("walk", simulator="mujoco", joint_zero_error=0)
    after = task.transition(task.fields(task.reset(2, seeded())), torch.ones(2, 12), torch.zeros(2, task.normals))
    assert torch.equal(after.joint_pos, after.qpos[:, 7:])


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda spec: None, None),
        (lambda spec: setattr(spec.actuators[2], "armature", 0), "front_left_knee has another inertia"),
        (lambda spec: setattr(spec.actuators[2], "forcerange", [-30, 30]), "front_left_knee has another torque limit"),
        (lambda spec: setattr(spec.joints[2], "damping", [0, 0, 0]), "front_left_pitch has another damping"),
        (lambda spec: setattr(spec.geoms[1], "mass", 4), "it weighs 9 kg, and not 10"),
        (lambda spec: setattr(spec.geoms[5], "friction", [2, 0, 0]), "front_left_knee has another shape or surface"),
    ],
)
def test_the_end_of_a_run_catches_a_wrong_edit(tmp_path, monkeypatch, mistake, words):
    replace = spec_editing.replace_actuators
    monkeypatch.setattr(spec_editing, "replace_actuators", lambda spec, servos: replace(spec, servos) or mistake(spec))
    path = changed("quadruped.xml", tmp_path, "<position joint=", '<position armature="0.01" joint=')
    said = [
        text
        for text in apg_bench.train(TINY | {"env.model": path}, env="walk").result["warnings"]
        if "not that of" in text
    ]
    assert words in said[0] if words else not said


def test_init_from_says_when_an_edit_of_the_file_changed_the_gains(tmp_path):
    def warnings(directory, **keys):
        run = apg_bench.train(TINY | {"env.model": path} | keys, env="walk", directory=directory)
        return " ".join(text for text in run.result["warnings"] if "init_from" in text)

    path = changed("quadruped.xml", tmp_path)
    assert not warnings("first") and not warnings("same", init_from="first")
    changed("quadruped.xml", tmp_path, 'mass="5"', 'mass="8"')
    assert "(env.stiffness) is 31 there, and 40 here" in warnings("heavier", init_from="first")


UPSIDE_DOWN = "<freejoint/>", '<freejoint/><frame quat="0 1 0 0">', "</body>", "</frame></body>"


@pytest.mark.parametrize(
    ("edits", "lift"),
    [
        ((MOTOR, '<motor ctrlrange="0 3.5" forcerange="0 2.5"/>'), 10),
        ((MOTOR, '<motor forcerange="0 2.5"/>'), 10),
        (
            (
                MOTOR,
                '<general ctrlrange="-1 1" gainprm="1.75" biastype="affine" biasprm="1.75"/>',
                "<motor name",
                "<general name",
            ),
            14,
        ),
        (('<body name="drone"', '<body pos="1 0 0"><geom size="0.2"/></body><body name="drone"'), 14),
        (("<option", '<compiler alignfree="true"/><option'), 14),
        (UPSIDE_DOWN, 14),
    ],
)
def test_a_drone_is_measured_by_what_its_rotors_do(tmp_path, edits, lift):
    task = make_task(
        "fly", model=changed("drone.xml", tmp_path, *edits), start_tilt=0, start_spin=0, start_speed=0, gust=0, vary={}
    )
    assert f"It weighs 0.6 kg, and its 4 actuators lift {lift / 0.6 / 9.81:.2f} times" in task.findings()[0]
    state, _ = play(task, lambda *_: torch.zeros(4, 4), 10)
    assert state.qvel.abs().max() < 1e-4 and task.up(state).flatten().tolist() == pytest.approx([0, 0, 1] * 4, abs=1e-5)
    state, _ = play(task, lambda *_: 0.1 * torch.eye(4)[[1] * 4], 2)
    assert (task.gyro(state)[:, 0] > 0.05).all() and task.gyro(state)[:, 1:].abs().max() < 1e-3


def test_a_drone_that_some_episodes_overload_is_said_to_be():
    """14 N lift 0.6 kg 2.38 times."""
    assert "lift only 0.86 times" in make_task("fly", vary={"mass": [1, 2.5], "gain": [0.9, 1]}).approximations()[-1]
    assert "hover" not in " ".join(make_task("fly").approximations())
