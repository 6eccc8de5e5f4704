"""Forces on bodies, reading many frames at once, and the quaternion helpers; against MuJoCo and SciPy."""

import mujoco
import numpy as np
import pytest
import torch
from helpers import seeded
from scipy.spatial.transform import Rotation

from apg_bench import UserError
from apg_bench.compiler.compiled import apply, compile_function
from apg_bench.compiler.program import Function
from apg_bench.robots import Robot, State
from apg_bench.robots.reference import stepping_in_mujoco
from apg_bench.tasks import quaternions

TWO_TREES = """<mujoco><worldbody>
<body name="box" pos="3 0 1"><freejoint/><geom name="lid" type="box" size=".1 .2 .3" pos=".1 0 0" contype="0"/></body>
<body name="upper" pos="0 1 1"><joint axis="0 1 0"/><geom size=".1" pos=".2 0 0" contype="0"/>
  <body name="lower" pos=".4 0 0"><joint axis="1 1 0"/><geom size=".1" pos="0 .1 .3" contype="0"/>
    <site name="wrist" euler="10 20 30"/></body></body>
</worldbody>
<sensor><force name="force" site="wrist"/><torque name="torque" site="wrist"/></sensor></mujoco>"""


@pytest.fixture(scope="module")
def moving():
    mj = mujoco.MjModel.from_xml_string(TWO_TREES)
    data, random = mujoco.MjData(mj), np.random.default_rng(0)
    data.qpos[3:], data.qvel = random.normal(size=6), random.normal(size=8)
    mujoco.mj_normalizeQuat(mj, data.qpos)
    mujoco.mj_forward(mj, data)
    return Robot(mj), data, State(*(torch.tensor(each)[None] for each in (data.qpos, data.qvel, data.act)))


@pytest.mark.parametrize("simulator", [torch.no_grad, stepping_in_mujoco])
def test_a_force_on_a_body_is_mujocos_applied_force_and_no_contact(moving, simulator):
    robot, _, state = moving
    data, forces = mujoco.MjData(robot.mj), {"box": [[1.0, -20, 3, 4, 5, -6]], "lower": [[7.0, 8, -9]]}
    data.qpos, data.qvel = state.qpos[0], state.qvel[0]
    data.xfrc_applied[1], data.xfrc_applied[3, :3] = forces["box"][0], forces["lower"][0]
    mujoco.mj_step(robot.mj, data, 5)
    with simulator():
        given = {name: torch.tensor(force).double() for name, force in forces.items()}
        outcome, free = (robot.advance(state, state.act, 5, forces=each) for each in (given, None))
    np.testing.assert_allclose(outcome.state.qvel[0], data.qvel, atol=1e-9)
    np.testing.assert_allclose(
        torch.cat([outcome.sensor("force"), outcome.sensor("torque")], 1)[0], data.sensordata, atol=1e-8
    )
    assert (
        not outcome.contact_force(["box", "lower"]).any() and (outcome.state.qvel - free.state.qvel).abs().min() > 1e-4
    )


def test_a_force_compiles_with_its_gradient(moving):
    robot, _, state = moving

    def speed(force):
        start = State(*(each.to(force).expand(len(force), -1) for each in state))
        return [robot.advance(start, force[:, :0], 2, forces={"box": force}).state.qvel[:, :3]]

    force = torch.randn(16, 3, generator=seeded(), requires_grad=True)
    program = compile_function(Function(speed, (3,), (1, 1)), lambda _: [force.detach()], "a push")
    (gradient,) = torch.autograd.grad(apply(program, force)[0][:, 0].sum(), force)
    np.testing.assert_allclose(gradient[0], [2 * robot.timestep / 48, 0, 0], atol=1e-8, rtol=1e-3)


def test_a_list_of_names_reads_each_frame(moving):
    robot, data, state = moving
    read, names = robot.read(state), ["lower", "box", "wrist", ("geom", "lid"), "upper"]
    kinds = [mujoco.mjtObj.mjOBJ_XBODY] * 2 + [
        mujoco.mjtObj.mjOBJ_SITE,
        mujoco.mjtObj.mjOBJ_GEOM,
        mujoco.mjtObj.mjOBJ_XBODY,
    ]
    frames = [data.body("lower"), data.body("box"), data.site("wrist"), data.geom("lid"), data.body("upper")]
    motions = np.zeros((5, 6))
    for kind, frame, motion in zip(kinds, frames, motions, strict=True):
        mujoco.mj_objectVelocity(robot.mj, data, kind, frame.id, motion, 0)
    np.testing.assert_allclose(read.position(names)[0], [frame.xpos for frame in frames], atol=1e-12)
    for rotation in read.rotation(names), quaternions.to_matrix(read.quaternion(names)):
        np.testing.assert_allclose(rotation[0].flatten(1), [frame.xmat for frame in frames], atol=1e-12)
    np.testing.assert_allclose(
        torch.cat([read.angular_velocity(names), read.velocity(names)], 2)[0], motions, atol=1e-12
    )
    with pytest.raises(UserError, match="take a list of those"):
        read.position(("box", "lower"))


def test_the_quaternion_helpers_agree_with_scipy():
    first, second = (quaternions.random(500, seeded(seed)).double() for seed in (0, 1))
    one, other = (Rotation.from_quat(each, scalar_first=True) for each in (first, second))
    vectors = torch.randn(500, 3, generator=seeded()).double()
    for ours, theirs in [
        (quaternions.rotate(first, vectors), one.apply(vectors)),
        (
            quaternions.to_matrix(quaternions.multiply(first, quaternions.conjugate(second))),
            (one * other.inv()).as_matrix(),
        ),
        (quaternions.to_rotation_vector(first), one.as_rotvec()),
        (quaternions.to_matrix(quaternions.from_rotation_vector(vectors)), Rotation.from_rotvec(vectors).as_matrix()),
        (quaternions.angle_between(first, second), (one.inv() * other).magnitude()),
    ]:
        np.testing.assert_allclose(ours, theirs, atol=1e-6)
    tilted = Rotation.from_rotvec([0, 0, 2.0]) * Rotation.from_rotvec([0.6, -0.8, 0])
    heading = quaternions.heading(torch.tensor(tilted.as_quat(scalar_first=True)))
    np.testing.assert_allclose(quaternions.to_rotation_vector(heading), [0, 0, 2], atol=1e-7)
    assert abs(quaternions.to_matrix(first).mean(0)).max() < 0.1
    (gradient,) = torch.autograd.grad(quaternions.angle_between(first.requires_grad_(), first.detach()).sum(), first)
    assert gradient.isfinite().all()
