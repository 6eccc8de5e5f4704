"""A URDF means what it means in ROS."""

import re

import mujoco
import numpy as np
import pytest
import torch
import trimesh
from helpers import seeded
from model_files import play
from urdfs import DOG_MASS, arm, dog, fixed, inertial, joint, link, robot, saved, solid

from apg_bench import UserError, make_task
from apg_bench.config.model_files import dependencies
from apg_bench.robots import Robot
from apg_bench.tasks.parts import Legs

BOX = '<box size="0.1 0.2 0.3"/>'


def loaded(text, folder):
    return Robot.from_file(saved(text, folder), add_servos=True)


def pendulum(*parts):
    return robot(
        link("base"),
        link("bob", *parts),
        joint("hinge", "base", "bob", (0, 0, 1), (0, 1, 0)),
        fixed("weight", inertial(1), parent="bob"),
    )


def test_a_link_without_an_inertial_weighs_nothing(tmp_path):
    task = make_task("walk", model=saved(dog(more=fixed("shell", solid(BOX), place=(0, 0, 0.2))), tmp_path))
    assert task.scene().body_mass.sum() == pytest.approx(DOG_MASS) == task.robot.mj.body_mass.sum()


def test_a_file_without_any_inertial_weighs_its_shapes_and_says_so(tmp_path):
    own = loaded(
        robot(link("base"), link("bob", solid(BOX)), joint("hinge", "base", "bob", (0, 0, 1), (0, 1, 0))), tmp_path
    )
    assert own.mj.body("bob").mass == pytest.approx(6) and "from its collision shapes" in own.approximations[0]


def test_a_link_between_two_joints_may_weigh_nothing(tmp_path):
    more = link("cross") + link("tail", inertial(1)) + joint("wag", "trunk", "cross", (-0.2, 0, 0), (0, 0, 1))
    own = loaded(dog(more=more + joint("lift", "cross", "tail", (0, 0, 0), (0, 1, 0))), tmp_path)
    assert (
        own.mj.body_mass.sum() == pytest.approx(DOG_MASS + 1, rel=2e-4) and "token one: cross" in own.approximations[0]
    )


@pytest.mark.parametrize(
    ("moments", "repaired"),
    [((1, 1, 3), (1.5, 1.5, 3)), ((-1, 2, 2), (0, 2.5, 2.5)), ((0, 0, 2), (1, 1, 2))],
)
def test_an_impossible_inertia_becomes_the_nearest_possible_one(tmp_path, moments, repaired):
    """Those are the inertias with each negative second moment of mass set to zero."""
    own = loaded(pendulum(inertial(0.05, np.multiply(moments, 1e-4))), tmp_path)
    assert own.mj.body("bob").mass == pytest.approx(0.05) and "impossible inertias" in own.approximations[0]
    assert np.sort(own.mj.body("bob").inertia) * 1e4 == pytest.approx(repaired, abs=0.01)


def test_a_possible_inertia_is_left_alone(tmp_path):
    own = loaded(pendulum(inertial(2, (0.01, 0.02, 0.03))), tmp_path)
    assert np.sort(own.mj.body("bob").inertia) == pytest.approx([0.01, 0.02, 0.03], rel=2e-3)
    assert not any("inertia" in note for note in own.approximations)


def test_a_moving_point_mass_gets_the_inertia_of_its_shape(tmp_path):
    text = robot(
        link("base"), link("bob", inertial(12, 0), solid(BOX)), joint("hinge", "base", "bob", (0, 0, 1), (0, 1, 0))
    )
    assert loaded(text, tmp_path).mj.body("bob").inertia == pytest.approx([0.13, 0.1, 0.05])


def test_a_placeholder_for_an_inertia_is_kept_and_said(tmp_path):
    own = loaded(pendulum(inertial(0.1, 1), solid(BOX)), tmp_path)
    assert own.mj.body("bob").inertia.tolist() == [1, 1, 1] and "far too large" in own.approximations[0]


def test_a_mimic_joint_follows_its_master_and_has_no_motor(tmp_path):
    mj = loaded(arm('<mimic joint="left" multiplier="-0.5" offset="0.001"/>'), tmp_path).mj
    assert [mj.actuator(number).name for number in range(mj.nu)] == [
        "yaw",
        "shoulder",
        "elbow",
        "wrist",
        "twist",
        "left",
    ]
    mj.opt.disableflags |= int(mujoco.mjtDisableBit.mjDSBL_CONTACT)
    (data := mujoco.MjData(mj)).ctrl[-1] = 0.02
    mujoco.mj_step(mj, data, 1000)
    assert data.qpos[-2:] == pytest.approx([0.02, -0.009], abs=2e-4)  # That is beyond the follower's own limits.


def test_a_gripper_with_a_mimic_joint_lifts_the_cube(tmp_path):
    task = make_task("pick", model=saved(arm(), tmp_path), horizon=100)
    assert "The gripper is left (env.gripper). It opens 6.0 cm, on an arm of 5 joints" in task.findings()[0]

    def act(state, time):
        above = task.to_cube(state) + torch.tensor([0, 0, 0.07]) * (time < 20)
        move, turn = above if time < 45 else task.to_target(state), task.cube_turn(state)[:, 1:2] * (time < 35)
        return torch.cat([15 * move, 0.5 * turn.sign() * turn.abs().sqrt(), 0 * turn + (time > 35)], 1).clamp(-1, 1)

    assert play(task.as_in_file(), act, 100)[1].success.all()


def test_a_link_does_not_rub_on_a_base_that_is_fixed(tmp_path):
    text = pendulum(inertial(1), solid(BOX)).replace(link("base"), link("base", solid(BOX, (0, 0, 1))))
    mujoco.mj_forward(mj := loaded(text, tmp_path).mj, data := mujoco.MjData(mj))
    assert data.ncon == 0


def test_equal_limits_are_not_dropped_in_silence(tmp_path):
    assert (
        "two limits are equal, which were taken as unlimited: fl_knee"
        in loaded(dog(knee=(0, 0)), tmp_path).approximations[0]
    )


def test_velocity_limits_slow_the_gait_and_cost(tmp_path):
    quick, slow = (make_task("walk", model=saved(dog(velocity=limit), tmp_path / str(limit))) for limit in (50, 4))
    assert "velocity limits" in " ".join(slow.findings()) and "velocity limits" not in " ".join(quick.findings())
    assert slow.description()["velocity_limits"] == [4] * 12
    # The knee's angle for a height of the hip is 2 acos(height / 0.44), and a swing is half a sine wave.
    gait, height = slow.part(Legs).gait, slow.description()["hip_height"] - 0.025
    bend = 2 * (np.arccos((height - gait.swing_height) / 0.44) - np.arccos(height / 0.44))
    assert (
        2 < bend * np.pi * gait.frequency / gait.swing_share < 4
        and gait.speeds[0] < 0.5 * quick.part(Legs).gait.speeds[0]
    )

    state = slow.fields(slow.reset(2, seeded()))
    state = state.replace(qvel=torch.tensor([[0.0] * 16 + [3.1, -3.1], [0.0] * 16 + [4.0, -5.2]]))
    assert slow.reward_terms["joint_speed"].function(state, state, state.qvel).tolist() == pytest.approx(
        [0, -2 * (np.tanh(0.2) + np.tanh(0.5))]
    )
    assert slow._marked("metric")["too_fast"].function(state, state, state.qvel).tolist() == [0, 1]


def test_a_gait_of_ones_own_beyond_the_velocity_limits_is_warned_of(tmp_path):
    task = make_task("walk", model=saved(dog(velocity=4), tmp_path), frequency=2, swing_height=0.08)
    assert (task.part(Legs).gait.frequency, task.part(Legs).gait.swing_height) == (
        2,
        0.08,
    ) and "velocity limit" in task.approximations()[-1]


def test_an_arm_keeps_to_its_velocity_limits(tmp_path):
    task, fastest = make_task("pick", model=saved(arm(velocity=0.2), tmp_path)), []
    play(
        task,
        lambda state, time: fastest.append(state.qvel[:, :5].abs().max()) or torch.tensor([[1.0, 1, 0, 1, 0]] * 4),
        25,
    )
    assert 0.12 < max(fastest[8:]) < 0.2


@pytest.mark.parametrize("env", ["reach", "locomotion"])
def test_the_other_tasks_charge_for_speed_beyond_a_limit(tmp_path, env):
    task = make_task(env, model=saved((arm if env == "reach" else dog)(velocity=0.05), tmp_path), simulator="mujoco")
    step = task.step(task.reset(2, seeded()), torch.ones(2, task.action_dim))
    assert (step.metrics["rewards/joint_speed"] < 0).all() and step.metrics["too_fast"].all()


@pytest.mark.parametrize(
    ("written", "lies"),
    [
        ("package://renamed/meshes/foot.stl", "pkg/meshes/foot.stl"),
        ("package://meshes/foot.stl", "pkg/urdf/meshes/foot.stl"),
        ("model://dog/meshes/foot.stl", "pkg/meshes/foot.stl"),
        ("file:///home/maker/ws/dog/meshes/foot.stl", "pkg/meshes/foot.stl"),
        ("..\\meshes\\foot.stl", "pkg/meshes/foot.stl"),
        ("../Meshes/foot.STL", "pkg/meshes/Foot.stl"),
        ("package://other/foot.stl", "installed/share/other/foot.stl"),
        ("../meshes/foot.dae", "pkg/meshes/foot.dae"),
        ("../meshes/foot.ply", "pkg/meshes/foot.ply"),
        ("package://pkg/my%20meshes/foot%201.stl", "pkg/my meshes/foot 1.stl"),
    ],
)
def test_a_mesh_that_is_on_disk_is_found_and_read(tmp_path, monkeypatch, written, lies):
    monkeypatch.setenv("AMENT_PREFIX_PATH", str(tmp_path / "installed"))
    (mesh := tmp_path / lies).parent.mkdir(parents=True)
    trimesh.creation.box([0.02, 0.04, 0.06]).export(mesh)
    own = loaded(pendulum(solid(f'<mesh filename="{written}" scale="2 2 2"/>')), tmp_path / "pkg/urdf")
    assert np.sort(own.mj.geom_aabb[0, 3:]) == pytest.approx([0.02, 0.04, 0.06], abs=1e-6) and own.mj.geom_contype[0]
    model = tmp_path / "pkg/urdf/robot.urdf"
    assert mesh in dependencies(model)
    model.write_text(model.read_text(), "utf-16")
    assert mesh in dependencies(model)


def test_a_mesh_is_found_although_meshdir_repeats_its_folder(tmp_path):
    (tmp_path / "meshes").mkdir()
    trimesh.creation.box([1, 1, 1]).export(tmp_path / "meshes/part.stl", file_type="stl_ascii")
    text = pendulum(solid('<mesh filename="meshes/part.stl"/>')).replace(
        "<link", '<mujoco><compiler meshdir="meshes"/></mujoco><link', 1
    )
    assert loaded(text, tmp_path).mj.geom_rbound[0] == pytest.approx(0.75**0.5)


def test_a_dae_has_its_own_unit_and_an_obj_all_its_objects(tmp_path):
    text = trimesh.creation.box([20, 20, 20]).export(file_type="dae").decode()
    (tmp_path / "part.dae").write_text(text.replace("<asset>", '<asset><unit meter="0.001" name="mm"/>'))
    boxes = [trimesh.creation.box(bounds=[[x, 0, 0], [x + 1, 1, 1]]) for x in (0, 3)]
    (tmp_path / "part.obj").write_text(trimesh.Scene(dict(zip("ab", boxes, strict=True))).export(file_type="obj"))
    for name, longest in ("part.dae", 0.02), ("part.obj", 4):
        mj = loaded(pendulum(solid(f'<mesh filename="{name}"/>')), tmp_path).mj
        assert np.ptp(mj.mesh_vert, axis=0).max() == pytest.approx(longest, rel=1e-5)


@pytest.mark.parametrize("content", [None, b"<COLLADA>"])
def test_a_refusal_names_the_mesh_that_the_feet_lost(tmp_path, content):
    if content:
        (tmp_path / "foot.dae").write_bytes(content)
    with pytest.raises(UserError, match=r"cannot be read \(.*foot\.dae"):
        make_task("walk", model=saved(dog(foot='<mesh filename="foot.dae"/>'), tmp_path)).verify()


def test_a_drones_urdf_is_told_what_it_lacks(tmp_path):
    with pytest.raises(UserError, match=r"has no rotors\. Describe it in MJCF") as refusal:
        make_task("fly", model=saved(robot(link("frame", inertial(1))), tmp_path)).verify()
    assert len(re.findall("robot.urdf", str(refusal.value))) == 1


def limited(limit):
    return re.sub("<limit[^>]*>", limit, pendulum(inertial(1))).replace("continuous", "revolute")


@pytest.mark.parametrize(("limit", "ends"), [('lower="-0.4"', [-0.4, 0]), ('upper="0.7"', [0, 0.7])])
def test_a_missing_end_of_a_range_is_zero(tmp_path, limit, ends):
    hinge = loaded(limited(f"<limit {limit}/>"), tmp_path).mj.joint("hinge")
    assert hinge.limited and hinge.range.tolist() == ends


@pytest.mark.parametrize(
    ("limit", "words"),
    [
        ("", "two limits are equal"),
        ('<limit effort="1"/>', "two limits are equal"),
        ('<limit lower="3" upper="0"/>', "lower limit is not below"),
        ('<limit upper="1" effort="0"/>', "torque is unlimited"),
        ('<limit upper="1" effort="-1"/>', "torque is unlimited"),
        ('<limit upper="1" velocity="0"/>', "speed is unlimited"),
    ],
)
def test_a_limit_that_is_none_is_said(tmp_path, limit, words):
    own = loaded(limited(limit), tmp_path)
    assert re.search(f"{words}.*: hinge", own.approximations[0])
    assert "torque" not in words or not own.mj.jnt_actfrclimited[0]


def test_revision_2_keeps_its_reading_of_limits(tmp_path):
    mj = Robot.from_file(saved(limited('<limit lower="-0.4" effort="-1"/>'), tmp_path), revision=2).mj
    assert not mj.jnt_limited[0] and mj.jnt_actfrcrange[0].tolist() == [-1, 1]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (limited('<limit velocity="1,5"/>'), 'joint hinge has <limit velocity="1,5">'),
        (limited('<limit effort="high"/>'), 'joint hinge has <limit effort="high">'),
        (arm('<mimic joint="nope"/>'), "joint right mimics 'nope'"),
        (pendulum(inertial(-1)), "link bob has a negative mass"),
        (pendulum(solid('<box size="$(arg size)"/>')), "xacro in it, on line 3, in <box> of the link bob"),
        ("<!--\n\n-->" + pendulum(solid('<box\nsize="1 1 1"/>'), solid('<box size="1"/>')), "line 6"),
    ],
    ids=["velocity", "effort", "mimic", "mass", "xacro", "line"],
)
def test_a_fault_is_refused_with_its_place(tmp_path, text, words):
    with pytest.raises(UserError, match=re.escape(words)):
        loaded(text, tmp_path)


@pytest.mark.parametrize(
    "looks",
    [
        f'<geometry>{BOX}</geometry><material name="a"/><material name="b"/>',
        f'<geometry>{BOX}</geometry><material><color rgba="1 0"/></material>',
        '<geometry><box size="0 0 0"/></geometry>',
        '<geometry><mesh filename="$(find dog)/shell.stl"/></geometry>',
    ],
)
def test_looks_never_stop_a_load(tmp_path, looks):
    text = pendulum(inertial(1), solid(BOX), f"<visual>{looks}</visual>")
    text = text.replace("<link", '<mujoco><compiler discardvisual="false"/></mujoco><link', 1)
    assert loaded(text, tmp_path).mj.geom_contype.sum() == 1


def test_what_only_gazebo_reads_never_stops_a_load(tmp_path):
    more = '<!-- a -- b --><gazebo><sensor:camera a="1"b="R&D"/><plugin filename="$(find dog)/x.so"/></gazebo>'
    assert loaded('\n<?xml version="1.0"?>' + dog(more=more), tmp_path).nu == 12


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-be", "utf-8-sig"])
def test_a_file_is_read_in_its_own_encoding(tmp_path, encoding):
    (path := tmp_path / "dog.urdf").write_text(dog().replace("fl_knee", "genou_é"), encoding)
    assert "genou_é" in make_task("walk", model=str(path)).description()["joint_names"]


def test_a_joint_may_have_a_name_that_a_task_would_make_up(tmp_path):
    task = make_task("walk", model=saved(dog().replace("fl_knee", "joint0"), tmp_path))
    assert task.description()["joint_names"][2] == "joint0"
    assert not task.models.differences_from_file(task.as_in_file().robot.file_model)


@pytest.mark.parametrize("trunk", ["", inertial(0)], ids=["no inertial", "zero"])
@pytest.mark.parametrize("keys", [{}, {"trunk": "trunk"}])
def test_a_trunk_without_mass_gets_a_token_one(tmp_path, trunk, keys):
    task = make_task("walk", model=saved(dog().replace(inertial(6, 0.06), trunk), tmp_path), **keys)
    assert task.scene().body("trunk").mass == pytest.approx(1e-4 * (DOG_MASS - 6))
    assert "trunk without a mass" in " ".join(task.approximations())
    assert not task.models.differences_from_file(task.as_in_file().robot.file_model)


def test_motors_that_cannot_hold_the_stance_are_said(tmp_path):
    """A knee holds a quarter of the weight at its lever, less the shin's own weight at half of that."""
    lever = 0.22 * np.sin(np.arccos(0.72))
    needed = 9.81 * lever * (DOG_MASS / 4 - 0.25 / 2)
    weak, enough = (
        make_task("walk", model=saved(dog(effort=share * needed), tmp_path / str(share))) for share in (0.5, 1.2)
    )
    said = re.search(r"cannot hold the stance: \w+_knee needs ([\d.]+) N m", weak.approximations()[-1])
    assert float(said[1]) == pytest.approx(needed, rel=0.12) and "cannot hold" not in " ".join(enough.approximations())


def test_motors_that_cannot_hold_an_arm_are_said(tmp_path):
    weak, enough = (make_task("pick", model=saved(arm(effort=each), tmp_path / str(each))) for each in (0.5, 60))
    assert "cannot hold the arm" in weak.approximations()[-1] and "cannot hold" not in enough.approximations()[-1]


def test_velocity_limits_that_allow_no_gait_are_refused(tmp_path):
    with pytest.raises(UserError, match=r"too slow to walk.*fl_roll has 0\.01"):
        make_task("walk", model=saved(dog(velocity=0.01), tmp_path)).findings()


def notes_on_mesh(tmp_path, written, lies, size=0.1, edit=lambda text: text):
    (mesh := tmp_path / lies).parent.mkdir(exist_ok=True)
    trimesh.creation.box([size, 2 * size, 3 * size]).export(mesh)
    mesh.write_bytes(edit(mesh.read_bytes()))
    own = loaded(pendulum(solid(f'<mesh filename="{written}"/>')), tmp_path)
    return own.mj, " ".join(own.approximations)


def test_a_mesh_that_only_shares_its_file_name_is_said(tmp_path):
    assert "only the file name" in notes_on_mesh(tmp_path, "package://other/collision/a.stl", "meshes/a.stl")[1]
    assert "only the file name" not in notes_on_mesh(tmp_path, "package://renamed/meshes/a.stl", "meshes/a.stl")[1]


def test_a_file_uri_is_percent_decoded(tmp_path):
    mj, notes = notes_on_mesh(tmp_path, (tmp_path / "my parts/a 1.stl").as_uri(), "my parts/a 1.stl")
    assert mj.geom_contype[0] and "mesh" not in notes


def test_a_mesh_in_millimetres_is_said(tmp_path):
    assert 'scale="0.001 0.001 0.001"' in notes_on_mesh(tmp_path, "a.stl", "a.stl", size=20)[1]
    assert "millimetres" not in notes_on_mesh(tmp_path, "a.stl", "a.stl")[1]


@pytest.mark.parametrize("axis", [b"X_UP", b"Y_UP", b"Z_UP"])
def test_a_daes_up_axis_is_ignored_as_in_ros_and_said(tmp_path, axis):
    mj, notes = notes_on_mesh(tmp_path, "a.dae", "a.dae", edit=lambda text: re.sub(b"[XYZ]_UP", axis, text))
    mujoco.mj_kinematics(mj, data := mujoco.MjData(mj))
    assert np.ptp(mj.mesh_vert @ data.geom_xmat[0].reshape(3, 3).T, axis=0) == pytest.approx([0.1, 0.2, 0.3], abs=1e-5)
    assert ("<up_axis>" in notes) == (axis != b"Z_UP")
