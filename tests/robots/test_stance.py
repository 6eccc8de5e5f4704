"""A legged robot is worked out rightly however its file turns it, or refused."""

import math
import re
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from helpers import config
from model_files import ROBOTS, changed, play
from scipy.spatial.transform import Rotation
from urdfs import BALL, LEGS, arm, coupled_dog, dog, fixed, inertial, joint, link, robot, saved, solid

from apg_bench import UserError, make_task
from apg_bench.tasks.parts import Legs
from apg_bench.tasks.robots.walk import Walk
from apg_bench.tasks.terms import reward

QUARTER = math.pi / 2
# A leg of two 0.22 m links, bent to 0.72 of its length.
STANDING = [0, math.acos(0.72), -2 * math.acos(0.72)] * 4
NAMELESS = dict(zip("abcd", LEGS.values(), strict=True))
STILL = {"standing_share": 1, "push_speed": 0}


def walker(text, folder, **keys):
    return make_task("walk", model=saved(text, folder), **keys)


def is_symmetric(task):
    return "mirror each other" in task.findings()[-1]


@pytest.mark.parametrize("legs", [LEGS, NAMELESS], ids=["named", "nameless"])
@pytest.mark.parametrize(
    "turn", [(0, 0, QUARTER), (0, 0, math.pi), (-QUARTER, -QUARTER, 0), (math.pi, 0, 0), (0.7, -0.4, 2)]
)
def test_how_a_urdf_is_drawn_changes_nothing(tmp_path, turn, legs):
    task = walker(dog(turn, legs=legs), tmp_path)
    about = task.description()
    np.testing.assert_allclose(about["trunk_axes"], Rotation.from_euler("xyz", turn).as_matrix(), atol=1e-6)
    np.testing.assert_allclose(about["default_pos"], STANDING, atol=0.01)
    assert task.part(Legs).gait.phases == [0.5, 0, 0, 0.5] and is_symmetric(task)
    assert ("by its legs' names" if legs is LEGS else "by its knees") in " ".join(task.findings())


@pytest.mark.parametrize(("env", "name"), [("walk", "quadruped.xml"), ("biped", "biped.xml")])
def test_how_a_robot_is_turned_in_the_world_changes_nothing(tmp_path, env, name):
    text = re.sub(
        r'(<body name="\w+" pos="0 0 [\d.]+")', r'\1 quat="0.6 0 0 0.8"', (ROBOTS / name).read_text(), count=1
    )
    usual, turned = (
        make_task(env),
        make_task("walk", model=saved(text.replace("0.315 1 0 0 0", "0.315 0.6 0 0 0.8"), tmp_path, name)),
    )
    np.testing.assert_allclose(turned.part(Legs).morphology.qpos, usual.part(Legs).morphology.qpos, atol=1e-5)
    assert turned.part(Legs).gait == usual.part(Legs).gait and is_symmetric(turned)


def test_a_nameless_biped_that_is_drawn_lying_is_stood_up_and_faces_its_toes(tmp_path):
    text = (ROBOTS / "biped.xml").read_text().replace("left", "a").replace("right", "b")
    text = text.replace("<freejoint/>", '<freejoint/><frame quat="0.5 0.5 -0.5 0.5">')
    task = make_task("walk", model=saved("</frame></body>".join(text.rsplit("</body>", 1)), tmp_path, "biped.xml"))
    np.testing.assert_allclose(
        task.part(Legs).morphology.axes, Rotation.from_quat([0.5, -0.5, 0.5, 0.5]).as_matrix(), atol=1e-6
    )
    np.testing.assert_allclose(
        task.part(Legs).morphology.qpos[7:], make_task("biped").part(Legs).morphology.qpos[7:], atol=2e-3
    )


def test_forward_has_a_key_and_is_said_to_be_a_guess_where_it_is_one(tmp_path):
    assert "faces x (env.forward), which is a guess" in " ".join(
        walker(dog(knee=None, legs=NAMELESS), tmp_path).findings()
    )
    for forward, wanted in ("-x", [-1, 0, 0]), ([0, 2, 0], [0, 1, 0]):
        assert np.array(make_task("walk", forward=forward).description()["trunk_axes"])[:, 0].tolist() == wanted
    with pytest.raises(UserError, match=r"env\.forward cannot be z"):
        make_task("walk", forward="z").verify()


@pytest.mark.parametrize(
    "zero",
    [
        {f"{leg}_{part}": angle for leg in LEGS for part, angle in (("pitch", QUARTER), ("knee", -2.7))},
        {"fl_roll": 0.8, "hl_roll": 0.8, "fl_pitch": -2, "hr_knee": -1},
    ],
    ids=["folded flat", "each leg its own way"],
)
def test_a_robot_stands_symmetrically_whatever_its_file_calls_zero(tmp_path, zero):
    task = walker(dog(zero=zero), tmp_path, **STILL)
    about = task.description()
    true_angles = np.add(about["default_pos"], [zero.get(name, 0) for name in about["joint_names"]])
    np.testing.assert_allclose(true_angles, STANDING, atol=0.01)
    assert is_symmetric(task) and not play(task, lambda *_: torch.zeros(4, 12), 40)[1].failure.any()


def test_a_keyframe_in_mid_stride_is_evened_out_unless_it_is_named(tmp_path):
    path = changed("quadruped.xml", tmp_path, "0 0 0 0 0.75 -1.5 0 0.75", "0 0 0 0 0.75 -1.5 0 0.85")
    assert make_task("walk", model=path).description()["default_pos"] == pytest.approx([0, 0.75, -1.5] * 4, abs=1e-3)
    assert make_task("walk", model=path, keyframe="home").description()["default_pos"][4] == 0.85


def test_an_insect_whose_legs_lie_flat_stands_with_its_knees_up(tmp_path):
    parts = [link("trunk", inertial(1), solid('<box size="0.3 0.1 0.03"/>'))]
    for leg, (x, side) in enumerate((x, side) for x in (-0.12, 0, 0.12) for side in (1, -1)):
        parts += [link(f"coxa{leg}", inertial(0.03)), link(f"femur{leg}", inertial(0.03))]
        parts += [link(f"tibia{leg}", inertial(0.03), solid('<sphere radius="0.01"/>', (0.13, 0, 0)))]
        parts += [joint(f"yaw{leg}", "trunk", f"coxa{leg}", (x, 0.06 * side, 0), (0, 0, 1), rpy=(0, 0, side * QUARTER))]
        parts += [joint(f"lift{leg}", f"coxa{leg}", f"femur{leg}", (0.04, 0, 0), (0, 1, 0))]
        parts += [joint(f"knee{leg}", f"femur{leg}", f"tibia{leg}", (0.07, 0, 0), (0, 1, 0))]
    task = walker(robot(*parts), tmp_path)
    about = task.description()
    assert about["hip_height"] == pytest.approx(0.11, abs=2e-3) and abs(about["trunk_axes"][0][0]) == 1
    assert min(about["default_pos"][2::3]) > 1 and sorted(task.part(Legs).gait.phases) == [0] * 3 + [0.5] * 3


def test_a_trunk_whose_origin_is_far_off_is_measured_at_its_hips(tmp_path):
    text = dog().replace("<link", link("origin") + joint("offset", "origin", "trunk", (0.5, 0, 0.3)) + "<link", 1)
    task = walker(text, tmp_path, **STILL)
    state = task.fields(task.reset(1, torch.Generator()))
    # It turns on the spot: at 1 rad/s about the hips, the origin moves sideways.
    state = state.replace(
        qpos=torch.tensor(task.part(Legs).morphology.qpos).float()[None],
        qvel=torch.tensor([[0, -0.5, 0, 0, 0, 1] + [0] * 12]),
    )
    motion = task.true_motion(task.fields(task._layout.pack(state.stored_fields, 1)))[0]
    assert motion[:9].tolist() == pytest.approx([0, 0, 0, 0, 0, 1, 0, 0, 0], abs=1e-5)


def test_a_given_pose_comes_before_the_choice_of_feet_and_keeps_its_angles(tmp_path):
    task = walker(dog(), tmp_path, pose={f"{leg}_knee": -1.2 for leg in LEGS})
    assert task.description()["default_pos"] == pytest.approx([0, 0.6, -1.2] * 4, abs=0.02)


WHEELS = "".join(
    link(f"{leg}_tyre", inertial(0.3), solid('<cylinder radius="0.06" length="0.03"/>', rpy=(QUARTER, 0, 0)))
    + joint(f"{leg}_axle", f"{leg}_shin", f"{leg}_tyre", (0, 0, -0.22), (0, 1, 0))
    for leg in LEGS
)
CAR = robot(
    link("trunk", inertial(4), solid('<box size="0.4 0.1 0.04"/>')),
    *(
        link(f"{leg}_hub", inertial(0.1))
        + link(f"{leg}_tyre", inertial(0.3), solid('<cylinder radius="0.06" length="0.03"/>', rpy=(QUARTER, 0, 0)))
        + joint(f"{leg}_steer", "trunk", f"{leg}_hub", (0.2 * ahead, 0.1 * left, 0), (0, 0, 1), (-1, 1))
        + joint(f"{leg}_axle", f"{leg}_hub", f"{leg}_tyre", (0, 0.02 * left, 0), (0, 1, 0))
        for leg, (ahead, left) in LEGS.items()
    ),
)
FLAT = {f"{leg}_{part}": angle for leg in LEGS for part, angle in (("roll", 0), ("pitch", 1.7), ("knee", -0.2))}
HALVES = {
    f"{leg}{half}": (ahead, left * width) for leg, (ahead, left) in LEGS.items() for half, width in enumerate((1, 1.5))
}


@pytest.mark.parametrize(
    ("text", "keys", "words"),
    [
        (dog(), {"pose": {"fl_knee": 0.5}}, r"env.pose.fl_knee=0.5: its range is -2.7 to -0.2"),
        (dog(), {"pose": {"fl_knee": -90}}, "in radians"),
        (dog(), {"pose": FLAT}, "lies flat.*env.pose"),
        (dog(more=WHEELS), {}, r"has wheels \(fl_tyre.*env.feet"),
        (CAR, {}, "has wheels .* and no legs"),
        (CAR, {"feet": ["fl_tyre", "fr_tyre"]}, "has wheels .* and no legs"),
        (
            re.sub('<joint name="right".*|<link name="right.*', "", arm()).replace(inertial(3), ""),
            {},
            "fewer than two legs",
        ),
        (arm(), {}, "fewer than two limbs with motors"),
        (dog().replace(solid(BALL, (0, 0, -0.22)), ""), {}, "no shapes that collide .* fl_shin.*<collision>"),
        (dog().replace(solid(BALL, (0, 0, -0.22)), ""), {"feet": ["fl_shin", "fr_shin"]}, "on fl_shin.*<collision>"),
        (dog(legs=HALVES), {}, "closed linkage"),
        (
            dog(more=fixed("keel", solid('<sphere radius="0.1"/>'), place=(0, 0, -0.5))),
            {},
            "its keel lower than its feet",
        ),
        (
            dog(zero={"fl_pitch": 2}).replace('<axis xyz="1 0 0"/>', '<axis xyz="0 0 1"/>', 1),
            {},
            "fl_roll and fr_roll are 90 degrees",
        ),
        (dog(), {"stiffness": {"knee": 3}}, "env.stiffness.knee: no joint"),
        (dog(), {"imu": "nose"}, "'nose' on the robot, which env.imu names"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 80 else "",
)
def test_a_stance_that_makes_no_sense_is_refused_with_its_cause(tmp_path, text, keys, words):
    with pytest.raises(UserError, match=words):
        walker(text, tmp_path, **keys).findings()


def test_wheels_that_are_named_as_feet_are_held(tmp_path):
    task = walker(dog(more=WHEELS), tmp_path, feet=[f"{leg}_tyre" for leg in LEGS])
    assert task.action_dim == 12 and "walks on its wheels" in task.approximations()[-1]


def test_gravity_that_is_not_down_is_refused(tmp_path):
    with pytest.raises(UserError, match="needs it to point down"):
        make_task("walk", model=changed("quadruped.xml", tmp_path, "<option", '<option gravity="0 -9.81 0"')).verify()


@pytest.mark.parametrize(
    "edit",
    [
        ('<position joint="front_left_knee"', '<position joint="front_left_knee" forcerange="-8 8"'),
        ('<position joint="front_left_knee"', '<position joint="front_left_knee" armature="0.02"'),
        ('<joint name="front_left_knee"', '<joint name="front_left_knee" damping="1"'),
        ('<joint name="front_left_knee"', '<joint name="front_left_knee" frictionloss="1"'),
        ('<joint name="front_left_knee"', '<joint name="front_left_knee" range="-1.6 -0.5"'),
    ],
)
def test_unequal_joints_are_not_tied_as_symmetric(tmp_path, edit):
    task = make_task("walk", model=changed("quadruped.xml", tmp_path, *edit))
    assert (
        task.mirror_symmetry is None
        and "since front_left_knee and front_right_knee are not alike" in task.findings()[-1]
    )


def test_a_subclass_keeps_the_symmetry_unless_it_has_code():
    @dataclass(frozen=True, kw_only=True)
    class Same(Walk):
        servo_reach: float = 0.4

    class Leaning(Walk):
        @reward
        def leftward(self, before, after, action):
            return after.qvel[:, 1]

    keys = {name: value for name, value in config("env=walk").env.items() if name not in ("name", "_target_")}
    assert is_symmetric(make_task(Same, **keys)) and not is_symmetric(make_task(Leaning, **keys))


@pytest.mark.parametrize("words", ["+env.stiffness.front_left_knee=33.3", "env.stiffness={front_left_knee:33.3}"])
def test_gains_are_given_by_joint_and_are_not_rounded(words):
    task = config("env=walk", words, "env.damping=0.777").task_settings
    assert task.description()["stiffness"][1:4] == [31, 33.3, 31] and set(task.description()["damping"]) == {0.777}
    assert task.robot.mj.actuator_biasprm[2, 1:3].tolist() == [-33.3, -0.777]


def test_gains_that_would_shake_a_servo_loop_are_warned_of():
    assert "too high for a servo loop" in make_task("walk", damping=20).approximations()[0]


@pytest.mark.parametrize(
    ("legs", "turn"),
    [({"l": (0, 1), "r": (0, -1)}, (0, 0.15, 0)), ({"l": (0, 1), "r": (0, -1)}, (0.06, -0.3, 1)), (LEGS, (0, 0.03, 0))],
)
def test_a_robot_that_is_drawn_a_little_tilted_is_set_upright(tmp_path, legs, turn):
    level, tilted = (walker(dog(each, legs=legs, knee=None), tmp_path / str(each)) for each in ((0, 0, 0), turn))
    np.testing.assert_allclose(
        tilted.part(Legs).morphology.axes, Rotation.from_euler("xyz", turn).as_matrix(), atol=1e-6
    )
    np.testing.assert_allclose(tilted.part(Legs).morphology.qpos[7:], level.part(Legs).morphology.qpos[7:], atol=0.01)


FOLDED = {f"{leg}_{part}": angle for leg in NAMELESS for part, angle in (("pitch", QUARTER), ("knee", -math.pi))}


def test_up_is_said_to_be_a_guess_where_the_legs_lie_flat(tmp_path):
    on_its_back = walker(dog((math.pi, 0, 0), legs=NAMELESS, zero=FOLDED, knee=(-math.pi, 0)), tmp_path)
    assert "up is -z (env.up), which is a guess" in " ".join(on_its_back.findings())
    assert "guess" not in " ".join(walker(dog(), tmp_path).findings())


def test_a_knee_that_follows_its_hip_is_bent_with_it(tmp_path):
    task = walker(coupled_dog(-2), tmp_path)
    assert task.part(Legs).morphology.height == pytest.approx(0.72 * 0.44 + 0.025, abs=0.005) and task.action_dim == 8


def test_legs_that_cannot_lift_their_feet_are_said_to(tmp_path):
    task = walker(coupled_dog(-1), tmp_path)
    assert "cannot lift fl_shin" in " ".join(task.approximations()) and "bent" not in " ".join(task.findings())


def test_the_run_says_why_the_two_sides_learn_apart(tmp_path):
    loaded_on_the_left = walker(dog(more=fixed("load", inertial(2), place=(0, 0.2, 0))), tmp_path)
    assert "since its centre of mass is 3.1 cm left or right" in loaded_on_the_left.findings()[-1]
    assert "since you turned symmetry off" in make_task("walk", symmetric=False).findings()[-1]
    assert "since env.phases" in make_task("walk", phases=[0, 0.25, 0.5, 0.75]).findings()[-1]


def test_other_automatic_gains_in_a_stored_run_are_no_misreading(tmp_path):
    path = changed("quadruped.xml", tmp_path, 'armature="0.01"', 'armature="0"')
    stored, new = (make_task("walk", model=path, revision=revision) for revision in (2, 3))
    assert stored.description()["damping"] != new.description()["damping"] and not stored.approximations()
