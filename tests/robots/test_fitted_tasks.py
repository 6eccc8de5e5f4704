"""What walk, fly and pick work out from a file, and the physics that they add."""

import re

import mujoco
import numpy as np
import pytest
import torch
from helpers import seeded
from model_files import ROBOTS, changed, play
from urdfs import arm, clamp, saved

from apg_bench import UserError, make_task
from apg_bench.robots import Variation
from apg_bench.runs import in_mujoco
from apg_bench.tasks.parts import Delay, Drive, Hold, JointTargets, Legs
from apg_bench.tasks.robots.pick.arm import ArmAndCube

BALL = '<body name="ball"><freejoint/><geom size="0.1"/></body>'
UNDISTURBED = {"standing_share": 1, "push_speed": 0, "vary": {}, "vary_joints": False}


def test_a_quadruped_trots_and_its_gains_suit_its_weight():
    task = make_task("walk")
    assert (
        task.part(Legs).gait.phases[0]
        == task.part(Legs).gait.phases[3]
        != task.part(Legs).gait.phases[1]
        == task.part(Legs).gait.phases[2]
    )
    height = 0.4 * np.cos(0.75) + 0.022
    assert task.part(Legs).morphology.height == pytest.approx(height, abs=1e-3)
    assert task.part(JointTargets).servos.stiffness == pytest.approx(10 * 9.81 * height, rel=0.02)
    assert "front_left_shin, front_right_shin" in " ".join(task.findings())


def test_straight_legs_are_bent_with_level_feet_and_torque_motors_get_servos():
    task = make_task("biped")
    hip, knee, ankle = task.part(Legs).morphology.qpos[9:12]
    assert knee > 0.5 and hip == pytest.approx(-knee / 2, abs=0.02) and ankle == pytest.approx(-knee / 2, abs=0.02)
    np.testing.assert_allclose(task.part(Legs).morphology.qpos[7:13], task.part(Legs).morphology.qpos[13:], atol=0.01)
    assert task.robot.mj.actuator_forcerange.tolist() == [[-35, 35]] * 12
    pairs = {tuple(task.robot.mj.geom_bodyid[[pair.first, pair.second]]) for pair in task.robot.twin.collider.pairs}
    assert (task.robot.mj.body("left_foot").id, task.robot.mj.body("right_foot").id) in pairs


def test_each_target_acts_after_the_delay():
    task = make_task("walk")
    state = task.fields(task.reset(3, seeded())).replace(delay=torch.tensor([[0.0], [0.0125], [0.03]]))
    state = state.replace(sent=torch.tensor([2.0, 1])[None, :, None].expand(3, 2, 12))
    task.part(Delay).before_physics(state, None, drive := Drive(torch.full((3, 12), 3.0), Variation(), {}))
    torch.testing.assert_close(drive.ctrl[..., 0], torch.tensor([[3, 3, 3, 3], [2, 2, 2.5, 3], [1, 1, 2, 2]]))


def test_the_twin_takes_a_control_for_each_time_step():
    robot = make_task("walk").robot
    start = type(start := robot.start(2))(*(part.double() for part in start))
    start, ctrl = start._replace(qpos=start.qpos + torch.eye(19)[2]), torch.randn(2, 3, 12, generator=seeded()).double()
    data = mujoco.MjData(robot.mj)
    data.qpos = start.qpos[1]
    for data.ctrl in ctrl[1].numpy():
        mujoco.mj_step(robot.mj, data)
    np.testing.assert_allclose(robot.advance(start, ctrl, 3).state.qvel[1], data.qvel, atol=1e-8)


def test_at_a_zero_command_and_action_it_stands_still_on_rough_ground():
    task = make_task("walk", **UNDISTURBED, roughness=0.02, slope=2)
    state, step = play(task, lambda *_: torch.zeros(4, 12), 100)
    assert not step.failure.any() and state.qvel.abs().max() < 0.2 and step.metrics["rewards/foot_height"].min() > 0.9
    data, place = mujoco.MjData(task.robot.mj), torch.tensor([1.3, -0.4])
    mujoco.mj_kinematics(task.robot.mj, data)
    depth = mujoco.mj_rayHfield(task.robot.mj, data, 0, np.array([*place, 5]), np.array([0, 0, -1.0]))
    assert 5 - depth == pytest.approx(task.part(Legs).ground.height(place).item(), abs=0.004)


@pytest.mark.parametrize(
    "edits",
    [
        ("<worldbody>", '<worldbody><geom type="box" size="1 1 0.1" conaffinity="1"/>'),
        (
            '<geom name="floor" type="plane"',
            '<geom name="floor" type="hfield" hfield="hill"',
            "<worldbody>",
            '<asset><hfield name="hill" nrow="2" ncol="2" size="2 2 0.2 1" elevation="0 1 0 1"/></asset><worldbody>',
        ),
    ],
)
def test_a_scenes_obstacles_and_hills_are_left_out_and_it_says_so(tmp_path, edits):
    task = make_task("walk", model=changed("quadruped.xml", tmp_path, *edits), **UNDISTURBED)
    assert "only a level floor" in task.approximations()[0] and not make_task("walk").approximations()
    state, step = play(task, lambda *_: torch.zeros(4, 12), 30)
    assert not step.failure.any() and state.qpos[:, 2].tolist() == pytest.approx([0.3] * 4, abs=0.02)


def test_a_mesh_that_is_only_seen_is_dropped_but_for_its_mass(tmp_path):
    asset = '<asset><mesh name="box" vertex="0 0 0 .2 0 0 0 .1 0 0 0 .3"/></asset><worldbody>'
    edits = "<worldbody>", asset, "<freejoint", '<geom type="mesh" mesh="box" pos="0.1 0 0" mass="2"/><freejoint'
    task = make_task("walk", model=(path := changed("quadruped.xml", tmp_path, *edits)))
    whole = mujoco.MjModel.from_xml_path(path)
    assert (task.robot.mj.nmesh, task.scene().nmesh) == (0, 1)
    for name in "body_mass", "body_inertia", "body_ipos", "body_iquat", "geom_pos":
        np.testing.assert_allclose(getattr(task.robot.mj, name), getattr(whole, name), atol=1e-12)


@pytest.mark.parametrize(("env", "name"), [("walk", "quadruped.xml"), ("pick", "arm.xml")])
def test_a_file_that_discards_what_cannot_collide_keeps_its_geoms_numbers(tmp_path, env, name):
    """Every URDF does, and training switches contacts off."""
    solid = ('contype="0"', 'contype="1"') if env == "walk" else ()
    path = changed(name, tmp_path, "<compiler ", '<compiler discardvisual="true" ', *solid)
    task = make_task(env, model=path)
    assert task.robot.mj.geom_bodyid.tolist() == task.scene().geom_bodyid.tolist()


def test_a_urdf_whose_links_overlap_stands(tmp_path):
    def link(name, depth, shape):
        mass = '<mass value="1"/><inertia ixx="0.01" iyy="0.01" izz="0.01" ixy="0" ixz="0" iyz="0"/>'
        solid = f'<origin xyz="0 0 -{depth}"/><geometry>{shape}</geometry>'
        return f'<link name="{name}"><inertial>{mass}</inertial><collision>{solid}</collision></link>'

    def joint(parent, child, place):
        ends = f'<parent link="{parent}"/><child link="{child}"/><origin xyz="{place}"/><axis xyz="0 1 0"/>'
        return f'<joint name="{child}" type="revolute">{ends}<limit lower="-2" upper="2" effort="30"/></joint>'

    parts, ball = [link("trunk", 0, '<box size="0.5 0.3 0.24"/>')], '<sphere radius="0.03"/>'
    for leg, place in enumerate(f"{x} {y} 0" for x in (-0.2, 0.2) for y in (-0.1, 0.1)):
        parts += [link(f"hip{leg}", 0, ball), link(f"thigh{leg}", 0.1, ball), link(f"shin{leg}", 0.2, ball)]
        parts += [joint("trunk", f"hip{leg}", place), joint(f"hip{leg}", f"thigh{leg}", "0 0 0")]
        parts += [joint(f"thigh{leg}", f"shin{leg}", "0 0 -0.2")]
    (path := tmp_path / "dog.urdf").write_text(f'<robot name="dog">{"".join(parts)}</robot>')
    task = make_task("walk", model=str(path), **UNDISTURBED)
    assert "trunk and thigh0, trunk and thigh1" in " ".join(task.approximations())
    _, step = play(task, lambda *_: torch.zeros(4, 12), 50)
    assert not step.failure.any() and step.metrics["rewards/collision"].min() > -1e-6


def test_feet_are_moved_to_below_the_centre_of_mass_unless_a_keyframe_is_named(tmp_path):
    path, places = changed("quadruped.xml", tmp_path, "0.75 -1.5", "1.2 -1.5"), []
    for keyframe in None, "home":
        places.append(make_task("walk", model=path, keyframe=keyframe).part(Legs).morphology.feet[:, 0].mean())
    assert places == pytest.approx([0, 0.2 * (np.sin(0.3) - np.sin(1.2))], abs=0.04)


@pytest.mark.parametrize(
    ("edits", "trunk", "words"),
    [
        (
            ('<body name="trunk"', f'{BALL}<body name="trunk"', 'qpos="', 'qpos="1 0 1 1 0 0 0 '),
            None,
            "were left out: ball",
        ),
        (("<freejoint/>", "", 'qpos="0 0 0.315 1 0 0 0', 'qpos="'), "trunk", "trunk was given a free joint"),
    ],
)
def test_the_robot_is_found_among_loose_things_or_set_free(tmp_path, edits, trunk, words):
    task = make_task("walk", model=changed("quadruped.xml", tmp_path, *edits), trunk=trunk)
    assert words in task.approximations()[0]
    np.testing.assert_allclose(task.part(Legs).morphology.qpos, make_task("walk").part(Legs).morphology.qpos, atol=1e-5)


def test_a_keyframe_that_sits_gives_way_to_the_reference_pose_or_is_refused_if_it_is_named(tmp_path):
    text = (ROBOTS / "quadruped.xml").read_text().replace("0 0.75 -1.5", "0 -0.8 -1.5", 2)
    (path := tmp_path / "sitting.xml").write_text(text)
    morphology = make_task("walk", model=str(path)).part(Legs).morphology
    assert len(morphology.legs) == 4 and np.ptp(morphology.qpos[7:].reshape(4, 3), axis=0).max() < 0.01
    with pytest.raises(UserError, match=r"stands on 2 of its 4 legs.*env\.keyframe"):
        make_task("walk", model=str(path), keyframe="home").verify()


def test_a_gripper_that_cannot_touch_is_refused(tmp_path):
    (path := tmp_path / "arm.xml").write_text(
        re.sub(
            "<geom ",
            '<geom contype="0" conaffinity="0" ',
            re.sub(r'(contype|conaffinity)="\d+"', "", (ROBOTS / "arm.xml").read_text()),
        )
    )
    with pytest.raises(UserError, match="no geoms that collide on its gripper"):
        make_task("pick", model=str(path)).verify()


@pytest.mark.parametrize(
    ("env", "settings", "words"),
    [
        ("walk", {"feet": ["trunk", "nose"]}, "'nose' that can touch the floor, which env.feet names"),
        ("walk", {"phases": [0, 0.5]}, "env.phases.*4 feet"),
        ("walk", {"pose": {"tail": 1}}, "'tail', which env.pose names"),
        ("walk", {"model": str(ROBOTS / "arm.xml")}, "fixed base.*env.trunk"),
        ("walk", {"trunk": "front_left_hip"}, "as env.trunk.* choose from: trunk$"),
        ("fly", {"model": str(ROBOTS / "biped.xml")}, "one free joint, and no other"),
        ("pick", {"gripper": "claw"}, "'claw'.*env.gripper"),
        ("pick", {"cube": 0.2}, "too little for env.cube=0.2"),
        ("pick", {"centre": [3, 0]}, "cannot point its gripper down.*env.centre"),
        ("pick", {"model": str(ROBOTS / "drone.xml")}, "adds its own cube"),
    ],
)
def test_a_file_that_makes_no_sense_names_the_key(env, settings, words):
    with pytest.raises(UserError, match=words):
        make_task(env, **settings).verify()


def test_a_drone_hovers_and_each_action_turns_one_axis(tmp_path):
    frame = (task := make_task("fly"))._airframe
    assert frame.hover == pytest.approx(0.6 * 9.81 / 4) and frame.thrust_to_weight == pytest.approx(14 / (0.6 * 9.81))
    data = mujoco.MjData(task.robot.mj)
    for axis, row in enumerate(frame.mixer[1:]):
        data.ctrl = frame.hover + row
        mujoco.mj_forward(task.robot.mj, data)
        np.testing.assert_allclose(data.qacc[3:] / data.qacc[3 + axis], np.eye(3)[axis], atol=1e-6)
    with pytest.raises(UserError, match="too heavy"):
        make_task("fly", model=changed("drone.xml", tmp_path, "0 3.5", "0 1.4")).verify()


def test_a_drone_that_cannot_yaw_leaves_its_heading_free(tmp_path):
    (path := tmp_path / "drone.xml").write_text(
        re.sub(r"-?0\.015\"/>(?=\s*<(motor|/actuator))", '0"/>', (ROBOTS / "drone.xml").read_text())
    )
    frame = (task := make_task("fly", model=str(path)))._airframe
    assert frame.hover == pytest.approx(0.6 * 9.81 / 4) and frame.mixer[:3].all() and not frame.mixer[3].any()
    assert "heading is left free" in task.findings()[-1]


def test_a_motor_follows_its_command_with_a_lag():
    task = make_task("fly", motor_lag=[0.04, 0.04])
    state, _ = play(task, lambda *_: torch.eye(4)[[0] * 4], 2)
    risen = (state.motors.numpy() - task._airframe.hover) / task._airframe.mixer[0]
    np.testing.assert_allclose(risen, 1 - np.exp(-1), rtol=1e-4)


def test_only_a_target_that_is_held_for_the_last_second_is_a_success():
    task = make_task("fly", horizon=60)
    state, distances, flags = task.fields(task.reset(3, seeded())), torch.full((60, 3), 0.05), []
    distances[9, 1] = distances[10, 2] = 0.2
    for distance in distances:
        state = state.replace(qpos=distance[:, None] * torch.eye(7)[0])
        flags.append(task.succeeded(state := task.part(Hold).after_physics(state, None)))
    assert flags[-1].tolist() == [True, True, False] and not torch.stack(flags[:-1]).any()


def test_a_scripted_grasp_lifts_the_cube_to_its_target():
    task = make_task("pick", horizon=100)
    assert (task.part(ArmAndCube).gripper.opening, task.part(ArmAndCube).gripper.side) == pytest.approx(
        (0.08, 0.04), abs=1e-3
    )

    def act(state, time):
        above = task.to_cube(state) + torch.tensor([0, 0, 0.07]) * (time < 20)
        move = above if time < 45 else task.to_target(state)
        turn = task.cube_turn(state)[:, 1:2] * (time < 35)
        return torch.cat([20 * move, 0.5 * turn.sign() * turn.abs().sqrt(), 0 * turn + (time > 35)], 1).clamp(-1, 1)

    state, step = play(task, act, 100)
    assert step.success.all() and (state.qpos[:, -5] > 0.08).all() and (task._squeeze(state, state) == 1).all()


@pytest.mark.parametrize(
    "actuator",
    [
        '<position name="gripper" joint="left_finger" kp="300" kv="8" inheritrange="0" ctrlrange="-1 1"/>',
        '<position name="gripper" joint="left_finger" kp="300" kv="8" inheritrange="0"/>',
        '<motor name="gripper" joint="left_finger" ctrlrange="-20 20"/>',
    ],
)
def test_a_gripper_opens_whatever_its_actuator(tmp_path, actuator):
    edits = '<position name="gripper" joint="left_finger" kp="300" kv="8"/>', actuator
    path = changed("arm.xml", tmp_path, *edits, 'armature="0.1" damping="5"', 'armature="0.1" frictionloss="1"')
    gripper = make_task("pick", model=path).part(ArmAndCube).gripper
    assert (gripper.closed, gripper.opened) == pytest.approx((0, 0.04), abs=0.006) and gripper.opening > 0.06


def test_the_cube_lies_nearer_where_the_arm_cannot_point_down_at_half_its_reach(tmp_path):
    """Its elbow's servo cannot aim below 2 rad, though the joint could go there."""
    servo = '<position joint="elbow"/>', '<position joint="elbow" inheritrange="0" ctrlrange="2 2.6"/>'
    usual, task = make_task("pick"), make_task("pick", model=changed("arm.xml", tmp_path, *servo))
    assert usual.part(ArmAndCube).workspace.qpos[2] < 2 < task.part(ArmAndCube).workspace.qpos[2]
    assert (
        task.part(ArmAndCube).workspace.centre[0]
        < usual.part(ArmAndCube).workspace.centre[0]
        == pytest.approx(usual.part(ArmAndCube).gripper.reach / 2)
    )


def test_jaws_that_shut_on_nothing_are_no_grasp():
    task = make_task("pick")
    state, _ = play(task, lambda *_: torch.eye(5)[[4] * 4], 25)
    assert (state.grip == 1).all() and not task._squeeze(state, state).any()


def test_the_arms_kinematics_are_mujocos(tmp_path):
    task = make_task(
        "pick",
        model=changed("arm.xml", tmp_path, '"forearm_roll" axis="0 0 1"', '"forearm_roll" type="slide" axis="0 0 1"'),
    )
    mj, gripper, angles = (
        task.part(ArmAndCube).bare,
        task.part(ArmAndCube).gripper,
        torch.randn(1, 6, generator=seeded()).double(),
    )
    data, jacobians, grasp = mujoco.MjData(mj), np.zeros((2, 3, mj.nv)), task._grasp(angles)
    data.qpos[:6] = angles[0]
    mujoco.mj_forward(mj, data)
    point = data.xpos[gripper.hand] + data.xmat[gripper.hand].reshape(3, 3) @ gripper.point
    mujoco.mj_jac(mj, data, *jacobians, point, gripper.hand)
    np.testing.assert_allclose(grasp.point[0], point, atol=1e-12)
    np.testing.assert_allclose(torch.cat([grasp.velocities, grasp.spins]).mT, jacobians[..., :6], atol=1e-12)


@pytest.mark.parametrize("ends", [(-1.5, 0), (0, 1.5)])
def test_one_swinging_jaw_is_closed_where_its_tip_meets_the_other(tmp_path, ends):
    gripper = make_task("pick", model=saved(clamp(ends), tmp_path)).part(ArmAndCube).gripper
    assert gripper.closed == 0 and gripper.opening == pytest.approx(0.08, abs=0.005)


def test_an_added_gripper_servo_overcomes_its_joints_damping_and_friction(tmp_path):
    task = make_task("pick", model=saved(clamp((0, 1.5), '<dynamics damping="1" friction="1"/>'), tmp_path))
    data, waiting = mujoco.MjData(mj := task.scene()), task.part(ArmAndCube).workspace.qpos
    data.qpos[:6], data.ctrl[:5] = waiting, waiting[:5]
    mujoco.mj_step(mj, data, round(1 / mj.opt.timestep))
    assert waiting[5] > 1 and data.qpos[5] < task.part(ArmAndCube).gripper.empty[1]


@pytest.mark.parametrize("last", ['"twist" type="revolute"', '"twist" type="continuous"'])
def test_an_arm_whose_fingers_are_fixed_is_told_to_add_a_gripper(tmp_path, last):
    text = arm(follows="").replace("prismatic", "fixed").replace('"twist" type="revolute"', last)
    with pytest.raises(UserError, match=r"twist.*add a gripper.*env=reach"):
        make_task("pick", model=saved(text, tmp_path)).verify()


def test_a_wrist_that_swings_a_tool_round_is_no_gripper(tmp_path):
    with pytest.raises(UserError, match="has no jaws that jaw opens"):
        make_task("pick", model=saved(clamp((0, 6)), tmp_path)).verify()


@pytest.mark.parametrize(("active", "count"), [("true", 1), ("false", 0)])
def test_a_hand_that_is_welded_to_a_mocap_body_is_named(tmp_path, active, count):
    weld = f'<equality><weld body1="handle" body2="hand" active="{active}"/>'
    edits = "</worldbody>", '<body name="handle" mocap="true"/></worldbody>', "<equality>", weld
    task = make_task("reach", model=changed("arm.xml", tmp_path, *edits))
    assert sum("ties hand to the mocap body handle" in note for note in task.approximations()) == count


def test_a_warning_that_mujoco_differs_says_which_episodes_each_return_is_from(cli, monkeypatch):
    monkeypatch.setattr(in_mujoco, "episode_count", lambda task, episodes: 2)
    monkeypatch.setattr(in_mujoco, "differences", lambda twin, mujoco: ["its return differs"])
    tiny = "algo=ppo algo.rollout_steps=4 num_envs=4 total_steps=16 eval.episodes=3 env.horizon=4 logger=none"
    said = cli("train", "env=fly", "env.simulator=mujoco", *tiny.split()).err
    assert "over the same 2 episodes, its return differs. The run's final score in the twin is over 3 episodes" in said
