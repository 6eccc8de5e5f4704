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
from apg_bench.config._model_files import dependencies
from apg_bench.robots import Robot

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

    assert play(task._as_in_file(), act, 100)[1].success.all()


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
    gait, height = slow._gait, slow.description()["hip_height"] - 0.025
    bend = 2 * (np.arccos((height - gait.swing_height) / 0.44) - np.arccos(height / 0.44))
    assert 2 < bend * np.pi * gait.frequency / gait.swing_share < 4 and gait.speeds[0] < 0.5 * quick._gait.speeds[0]

    state = slow.fields(slow.reset(2, seeded()))
    state = state.replace(qvel=torch.tensor([[0.0] * 16 + [3.1, -3.1], [0.0] * 16 + [4.0, -5.2]]))
    assert slow._weighted["joint_speed"].function(state, state, state.qvel).tolist() == pytest.approx(
        [0, -2 * (np.tanh(0.2) + np.tanh(0.5))]
    )
    assert slow._marked("metric")["too_fast"].function(state, state, state.qvel).tolist() == [0, 1]


def test_a_gait_of_ones_own_beyond_the_velocity_limits_is_warned_of(tmp_path):
    task = make_task("walk", model=saved(dog(velocity=4), tmp_path), frequency=2, swing_height=0.08)
    assert (task._gait.frequency, task._gait.swing_height) == (2, 0.08) and "velocity limit" in task.approximations()[
        -1
    ]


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
    ],
)
def test_a_mesh_that_is_on_disk_is_found_and_read(tmp_path, monkeypatch, written, lies):
    monkeypatch.setenv("AMENT_PREFIX_PATH", str(tmp_path / "installed"))
    (mesh := tmp_path / lies).parent.mkdir(parents=True)
    trimesh.creation.box([0.02, 0.04, 0.06]).export(mesh)
    own = loaded(pendulum(solid(f'<mesh filename="{written}" scale="2 2 2"/>')), tmp_path / "pkg/urdf")
    assert np.sort(own.mj.geom_aabb[0, 3:]) == pytest.approx([0.02, 0.04, 0.06], abs=1e-6) and own.mj.geom_contype[0]
    assert mesh in dependencies(tmp_path / "pkg/urdf/robot.urdf")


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
    with pytest.raises(UserError, match="has no rotors. Describe it in MJCF") as refusal:
        make_task("fly", model=saved(robot(link("frame", inertial(1))), tmp_path)).verify()
    assert len(re.findall("robot.urdf", str(refusal.value))) == 1
