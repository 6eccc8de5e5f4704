"""What a task reads from a model file: masses, the meaning of actions, the tip, and where the robot stands."""

import shutil

import mujoco
import pytest
import torch
from helpers import seeded

from apg_bench import UserError, make_task
from apg_bench.robots import Robot

SHORT = ["eval.episodes=4", "eval.curve_episodes=2", "eval.points=1", "logger=none", "env.horizon=5", "total_steps=40"]
SERVOS = '<position joint="a" kp="300" kv="20"/><position joint="b" kp="300" kv="20"/>'
# A tetrahedron whose volume is 0.3^3 / 6.
PART = "v 0 0 0\nv 0.3 0 0\nv 0 0.3 0\nv 0 0 0.3\nf 1 3 2\nf 1 2 4\nf 1 4 3\nf 2 3 4\n"
URDF = """<robot name="arm"><link name="base"/><link name="tool"/>
<link name="upper"><inertial><origin xyz="0.2 0 0"/><mass value="1"/>
<inertia ixx="0.01" iyy="0.01" izz="0.01" ixy="0" ixz="0" iyz="0"/></inertial></link>
<joint name="a" type="continuous"><parent link="base"/><child link="upper"/><origin xyz="0 0 1"/></joint>
<joint name="mount" type="fixed"><parent link="upper"/><child link="tool"/><origin xyz="0.4 0.1 0"/></joint>
{}</robot>"""


def arm(tmp_path, actuators=SERVOS, joint="", upper="", end='<site name="end" pos=".3 0 0"/>', world="", more=""):
    (path := tmp_path / "arm.xml").write_text(f"""<mujoco><option integrator="implicitfast" gravity="0 0 0"/>{more}
    <worldbody>{world}<body pos="0 0 .2"><joint name="a" axis="0 1 0" {joint}/>{upper}
    <geom type="capsule" size=".02" fromto="0 0 0 .3 0 0" contype="0" conaffinity="0"/>
    <body name="fore" pos=".3 0 0"><joint name="b" axis="0 1 0"/>{end}
    <geom type="capsule" size=".02" fromto="0 0 0 .3 0 0" contype="0" conaffinity="0"/></body></body></worldbody>
    <actuator>{actuators}</actuator></mujoco>""")
    return str(path)


def table(tmp_path, trunk='pos="0 0 .3"', inner="", floor='type="plane" size="0 0 1"'):
    """Its top's centre is 0.3 m above the soles of its feet. `inner` places all that in the trunk's frame."""
    legs = "".join(
        f'<body pos="{x} {y} 0"><joint name="j{x}{y}" axis="0 1 0" armature=".01"/>'
        '<geom size=".03" pos="0 0 -.27"/></body>'
        for x in (-0.2, 0.2)
        for y in (-0.1, 0.1)
    )
    servos = "".join(f'<position joint="j{x}{y}" kp="50" kv="1"/>' for x in (-0.2, 0.2) for y in (-0.1, 0.1))
    body = f'<body {trunk}><freejoint/><frame {inner}><geom type="box" size=".2 .1 .03"/>{legs}</frame></body>'
    text = f"<mujoco><worldbody><geom {floor}/>{body}</worldbody><actuator>{servos}</actuator></mujoco>"
    (path := tmp_path / "table.xml").write_text(text)
    return str(path)


@pytest.mark.parametrize("gone", ['<texture name="t" type="2d" file="gone.png"/>', '<mesh name="n" file="gone.stl"/>'])
def test_a_missing_asset_changes_no_other_mass(tmp_path, gone):
    (tmp_path / "part.obj").write_text(PART)
    path = arm(
        tmp_path,
        upper='<body name="m"><geom type="mesh" mesh="m"/></body>',
        more=f'<asset><mesh name="m" file="part.obj"/>{gone}</asset>',
    )
    assert Robot.from_file(path).mj.body("m").mass[0] == pytest.approx(4.5, rel=1e-5)


@pytest.mark.parametrize("simulator", ["twin", "mujoco"])
def test_a_missing_mesh_that_counts_is_said_under_both_simulators(tmp_path, simulator):
    path = arm(tmp_path, upper='<geom type="mesh" mesh="m"/>', more='<asset><mesh name="m" file="gone.stl"/></asset>')
    assert "gone.stl" in "".join(make_task("reach", model=path, simulator=simulator).approximations())


@pytest.mark.parametrize(
    "servo",
    [
        'position kp="300" kv="20"',
        'position kp="3" kv="0.2" gear="-10"',
        'general gainprm="5.236" biastype="affine" biasprm="0 -300 -20"',  # Its control is in degrees.
        'general gainprm="2" biastype="affine" biasprm="40 -300 -20"',
    ],
)
def test_a_servos_action_moves_its_joint_by_the_reach(tmp_path, servo):
    task = make_task("reach", model=arm(tmp_path, f'<{servo} joint="a"/><position joint="b" kp="300" kv="20"/>'))
    start = torch.tensor([[0.5, 0.0]] * 2)
    ctrl = task.controls(torch.tensor([[0.0, 0], [1, 0]]), start, 0.3)
    for wanted, own in zip((0.5, 0.8), ctrl, strict=True):
        data = mujoco.MjData(task.robot.mj)
        data.ctrl = own
        mujoco.mj_step(task.robot.mj, data, 1000)
        assert data.qpos[0] == pytest.approx(wanted, abs=1e-4)


@pytest.mark.parametrize(
    ("motor", "joint"),
    [
        ('motor ctrlrange="-40 40"', ""),
        ('motor ctrlrange="-1 1" gear="-40"', ""),
        ('motor forcerange="-4 4" gear="10"', ""),
        ("motor", 'actuatorfrcrange="-40 40"'),
        ('general gainprm="8" ctrlrange="-100 100"', 'actuatorfrcrange="-40 40"'),
    ],
)
def test_a_motors_action_spans_the_torques_that_the_file_allows(tmp_path, motor, joint):
    task = make_task("reach", model=arm(tmp_path, f'<{motor} joint="a"/>', joint))
    data = mujoco.MjData(task.robot.mj)
    data.ctrl = task.controls(torch.tensor([[0.5]]), torch.zeros(1, 2), 0.3)[0]
    mujoco.mj_forward(task.robot.mj, data)
    assert data.qfrc_actuator[0] == pytest.approx(20)


def test_an_action_that_is_too_weak_for_the_joints_friction_is_said(tmp_path):
    task = make_task("reach", model=arm(tmp_path, '<position joint="a" kp="1"/>', 'frictionloss="1"'))
    assert "gives 0.3 N m against 1 N m of friction" in "".join(task.approximations())


def test_the_tip_is_a_point_that_the_joints_move(tmp_path):
    task = make_task("reach", model=(path := arm(tmp_path, upper='<site name="imu"/>', end="")))
    assert task.findings() == ["The tip is the far end of the body fore."]
    assert task._tip_at(torch.zeros(1, 2))[0].tolist() == pytest.approx([0.6, 0, 0.2])
    with pytest.raises(UserError, match=r"env\.tip=imu: no joint moves"):
        make_task("reach", model=path, tip="imu").verify()


@pytest.mark.parametrize("name", ["arm.urdf", "ARM.URDF"])
def test_a_urdfs_fixed_link_keeps_its_name_and_is_the_tip(tmp_path, name):
    (tmp_path / name).write_text(URDF.format(""))
    task = make_task("reach", model=name)
    assert task.findings() == ["The tip is the body tool."] and "implicitfast" in task.approximations()[0]
    assert task.robot.position(torch.zeros(1, 1), "tool")[0].tolist() == pytest.approx([0.4, 0.1, 1])


def test_xacro_that_was_not_expanded_is_refused(tmp_path):
    (tmp_path / "arm.urdf").write_text(URDF.format("<xacro:hand/>"))
    with pytest.raises(UserError, match="still has xacro"):
        Robot.from_file("arm.urdf")


def test_no_target_is_under_the_floor(tmp_path):
    targets = make_task("reach", model=arm(tmp_path, world='<geom type="plane" size="0 0 1"/>')).reset(500, seeded())
    assert 0 <= targets[:, 6].min() < 0.05 and targets[:, 6].max() > 0.5


@pytest.mark.parametrize(
    "placed",
    [
        {},
        {"trunk": 'pos="0 0 1.5"'},
        {"trunk": "", "inner": 'pos="0 0 .3"'},
        {"trunk": 'pos="0 0 .3" euler="90 0 0"', "inner": 'euler="-90 0 0"'},
        {"trunk": 'pos="0 0 1.3"', "floor": 'type="plane" size="0 0 1" pos="0 0 1"'},
    ],
)
def test_standing_still_is_standing_wherever_the_file_puts_the_robot(tmp_path, placed):
    still = dict.fromkeys(("forward_speeds", "sideways_speeds", "turning_speeds"), (0, 0))
    task = make_task("locomotion", model=table(tmp_path, **placed), simulator="mujoco", reset_noise=0, **still)
    state = task.reset(1, seeded())
    for _ in range(25):
        state = (step := task.step(state, torch.zeros(1, 4))).state
    assert not step.failure and step.reward == pytest.approx(1.5, abs=0.01)
    assert task.observe(state)[0, :4].tolist() == pytest.approx([0.3, 0, 0, 1], abs=2e-3)


def test_the_size_limit_counts_degrees_of_freedom(tmp_path):
    with pytest.raises(UserError, match="has 134 degrees of freedom"):
        Robot.from_file(arm(tmp_path, world='<body><freejoint/><geom size=".1"/></body>' * 22))


def test_an_absurd_frame_skip_is_refused_by_name(cli):
    assert "env.frame_skip=100000000: a step may have" in cli("train", "env=hopper", "env.frame_skip=100000000").err


def test_a_run_notices_an_edit_of_a_mesh_and_survives_a_move(cli, tmp_path):
    (old := tmp_path / "old").mkdir()
    (old / "part.obj").write_text(PART)
    path = arm(old, upper='<geom type="mesh" mesh="m"/>', more='<asset><mesh name="m" file="part.obj"/></asset>')
    assert cli("train", "env=reach", f"env.model={path}", *SHORT, "hydra.run.dir=old/run").code == 0
    shutil.move(old, "new")
    assert cli("resume", "new/run", "total_steps=80").code == 0
    (tmp_path / "new/part.obj").write_text(PART.replace("0.3", "0.4"))
    assert "part.obj" in (refused := cli("resume", "new/run", "total_steps=120")).err and refused.code


def test_a_twin_that_differs_from_mujoco_is_said_with_the_cause(cli, tmp_path):
    (path := tmp_path / "early.xml").write_text(
        (tmp_path / table(tmp_path)).read_text().replace("<mujoco>", '<mujoco><option iterations="1" solver="CG"/>')
    )
    arguments = "env=locomotion", f"env.model={path}", *SHORT
    run, check = cli("train", *arguments, "algo=ppo", "algo.rollout_steps=10"), cli("check", *arguments[:2])
    assert "differs from MuJoCo's on early.xml" in run.err and "solver stops early" in run.err
    assert "in MuJoCo" in run.err and check.code and "solver stops early" in check.out + check.err
