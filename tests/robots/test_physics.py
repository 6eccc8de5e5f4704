"""The twin against MuJoCo itself, and against finite differences."""

import re

import mujoco
import numpy as np
import pytest
import torch
from helpers import DATA, ROBOTS, seeded
from random_models import RandomModel

from apg_bench import make_task
from apg_bench.errors import UserError
from apg_bench.robots import Robot, State
from apg_bench.robots.reference import simulate_in_mujoco, stepping_in_mujoco


def mujoco_steps(mj, episodes=3, steps=150):
    """States along random controls, the velocities and positions that follow, and whether a constraint acted."""
    data, random, rows = mujoco.MjData(mj), np.random.default_rng(0), []
    for _ in range(episodes):
        mujoco.mj_resetData(mj, data)
        data.qvel[:] = random.normal(size=mj.nv)
        for time in range(steps):
            if time % 5 == 0:
                data.ctrl[:] = random.uniform(-1.2, 1.2, mj.nu)
            before = data.qpos.copy(), data.qvel.copy(), data.ctrl.copy()
            mujoco.mj_step(mj, data)
            rows.append((*before, data.qpos.copy(), data.qvel.copy(), data.nefc > 0))
    return [torch.tensor(np.array(column[::3])) for column in zip(*rows, strict=True)]


def assert_matches_mujoco(robot, steps=150):
    qpos, qvel, ctrl, next_qpos, next_qvel, constrained = mujoco_steps(robot.mj, steps=steps)
    ours = robot.step(qpos, qvel, ctrl)
    errors = (ours[1] - next_qvel).norm(dim=1) / (next_qvel - qvel).norm(dim=1)
    # In every state. The humanoid's file asks for PGS, which stops up to 5e-6 short of the solution.
    tolerance = 1e-8 if robot.mj.opt.solver == int(mujoco.mjtSolver.mjSOL_NEWTON) else 2e-5
    assert ours[0].dtype == torch.float64 and (ours[0] - next_qpos).abs().max() < tolerance
    assert errors.max() < tolerance and (errors[~constrained] < 1e-10).all()
    return constrained


@pytest.mark.parametrize("env", [*ROBOTS, "quadruped"])
def test_a_step_matches_mujoco(env):
    constrained = assert_matches_mujoco(Robot.from_file(make_task(env).path))
    assert constrained.any() and not constrained.all()


@pytest.mark.parametrize(
    "flag",
    [
        "gravity",
        "contact",
        "limit",
        "spring",
        "damper",
        "actuation",
        "eulerdamp",
        "clampctrl",
        "frictionloss",
        "constraint",
        "refsafe",
    ],
)
def test_the_files_flags_are_obeyed(flag, tmp_path):
    """On the states where the flag changes MuJoCo's own step, the twin makes the same change."""
    plain = re.sub('solref=".*?"', 'solref="0.005 1"', RandomModel(3, ["floor", "limits"]).xml).replace(
        'loss="0"', 'loss="0.3"'
    )
    plain = re.sub('integrator=".*?"', "", plain).replace('"-1.5 1.5"', '"-9 9"').replace('"-2 3"', '"-99 99"')
    (path := tmp_path / "tree.xml").write_text(plain.replace("/><asset>", f'><flag {flag}="disable"/></option><asset>'))
    robot, unflagged = Robot.from_file(path), mujoco.MjModel.from_xml_string(plain)
    states = mujoco_steps(unflagged, steps=90)[:3]
    wanted, without = (simulate_in_mujoco(mj, *states, 1).qvel for mj in (robot.mj, unflagged))
    effect, error = ((qvel - wanted).norm(dim=1) for qvel in (without, robot.step(*states)[1]))
    assert (effect > 1e-4).sum() >= 4 and error.max() < 1e-9


@pytest.mark.parametrize("condim", [1, 3])
def test_spheres_and_capsules_collide_with_each_other(condim, tmp_path):
    bodies = "".join(
        f'<body pos="{0.03 * index} {0.02 * index} {0.19 * index}" euler="90 {50 * index} 0">'
        f'<freejoint/><geom condim="{condim}" {shape}/></body>'
        for index, shape in enumerate(['type="capsule" size="0.1 0.4"', 'size="0.1"'], 1)
    )
    fixed = f'<geom type="capsule" size="0.1 0.5" euler="0 90 0" condim="{condim}"/>'
    (path := tmp_path / "pile.xml").write_text(f"<mujoco><worldbody>{fixed}{bodies}</worldbody></mujoco>")
    assert assert_matches_mujoco(Robot.from_file(path), steps=45).any()


@pytest.mark.parametrize("env", ["hopper", "quadruped"])
def test_gradients_through_contact_match_finite_differences(env):
    robot = Robot.from_file(make_task(env).path, passes=3)
    *inputs, _, _, constrained = mujoco_steps(robot.mj, 2)
    inputs = [tensor[constrained].requires_grad_() for tensor in inputs]
    directions = [torch.randn(tensor.shape, generator=seeded(), dtype=torch.float64) for tensor in inputs]

    def outcome(step):
        motion = robot.simulate(*(tensor + step * way for tensor, way in zip(inputs, directions, strict=True)), 3)
        return motion.qpos.sum(1) + motion.qvel.sum(1)

    gradients = torch.autograd.grad(outcome(0).sum(), inputs)
    slopes = sum((gradient * way).sum(1) for gradient, way in zip(gradients, directions, strict=True))
    with torch.no_grad():
        agrees = torch.isclose(slopes, (outcome(1e-8) - outcome(-1e-8)) / 2e-8, rtol=1e-4, atol=1e-4)
    assert slopes.isfinite().all() and (~agrees).sum() <= 2  # A step may cross a switch.


def test_gradients_are_finite_at_rest_in_the_reference_pose(tmp_path):
    (path := tmp_path / "tree.xml").write_text(
        RandomModel(3, ["floor", "limits", "tendons", "equalities", "fluid", "elliptic"]).xml
    )
    robot = Robot.from_file(path)
    inputs = [torch.tensor(values[None], dtype=torch.float32, requires_grad=True) for values in robot.keyframe()]
    assert all(
        each.isfinite().all() for each in torch.autograd.grad(sum(part.sum() for part in robot.step(*inputs)), inputs)
    )


def robot_of(bodies, rest="", **options):
    return Robot(mujoco.MjModel.from_xml_string(f"<mujoco><worldbody>{bodies}</worldbody>{rest}</mujoco>"), **options)


def both_after(robot, steps, ctrl=()):
    """The last states of the twin and of MuJoCo, each on its own from the reference pose."""
    start, ctrl = State(*(part.double() for part in robot.start(1))), torch.tensor([ctrl], dtype=torch.float64)
    with torch.no_grad():
        ours = robot.advance(start, ctrl, steps).state
    with stepping_in_mujoco():
        return ours, robot.advance(start, ctrl, steps).state


FLOOR, BRICK = '<geom type="plane" size="0 0 1"/>', '<freejoint/><geom type="box" size=".05 .04 .03"/>'
FINGER = '<body pos="{0}0.07 0 .3"><joint name="j{0}" type="slide" axis="1 0 0" damping="5"/>'
FINGER += '<geom type="box" size=".01 .03 .02"/></body>'
SCENES = {
    "stack": (
        FLOOR
        + "".join(f'<body pos="0.0{k} 0 {0.03 + 0.061 * k}" euler="0 0 {20 * k}">{BRICK}</body>' for k in range(3)),
        "",
    ),
    "sliding": (f'{FLOOR}<body pos="0 0 .03">{BRICK}</body>', '<option cone="elliptic" gravity="11 4 -9"/>'),
    "sticking": (
        f'{FLOOR}<body pos="0 0 .03">{BRICK}</body>',
        '<option cone="elliptic" impratio="100" gravity="5 0 -9"/>',
    ),
    "parallel capsules": (
        '<geom type="capsule" size=".05" fromto="-.3 0 0 .3 0 0"/><body pos="0 0 .0999"><joint type="slide"/>'
        '<joint axis="0 1 0"/><geom type="capsule" size=".05" fromto="-.1 0 0 .2 0 0"/></body>',
        "",
    ),
    "narrow limit": (
        '<body><joint axis="0 1 0" range="-1 1" margin="0.03"/><geom size=".05" pos=".2 0 0"/></body>',
        "",
    ),
}


@pytest.mark.parametrize("scene", SCENES)
def test_long_behaviour_matches_mujoco(scene):
    ours, theirs = both_after(robot_of(*SCENES[scene]), 100)
    torch.testing.assert_close(ours, theirs, atol=1e-4, rtol=1e-3)


def test_a_grasp_holds():
    motors = (
        '<actuator><motor joint="j-"/><motor joint="j" gear="-1"/></actuator><option cone="elliptic" impratio="10"/>'
    )
    ours, theirs = both_after(
        robot_of(f'{FINGER.format("-")}{FINGER.format("")}<body pos="0 0 .3">{BRICK}</body>', motors), 200, [20, 20]
    )
    assert ours.qpos[0, 4] > 0.28
    torch.testing.assert_close(ours.qpos, theirs.qpos, atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    ("below", "above"),
    [
        ("box", "sphere"),
        ("cylinder", "sphere"),
        ("box", "capsule"),
        ("box", "box"),
        ("ellipsoid", "ellipsoid"),
        ("box", "cylinder"),
        ("plane", "mesh"),
    ],
)
def test_searched_contacts_have_mujocos_slopes(below, above):
    """One geom is pressed into another in random poses, and moves."""
    shape = 'mesh="rock"' if above == "mesh" else 'size=".1 .07 .05"'
    rock = '<asset><mesh name="rock" vertex="0 0 -.1 .1 0 .05 -.1 .1 .05 -.1 -.1 .05"/></asset>'
    options = '<option ccd_tolerance="1e-12" ccd_iterations="200" tolerance="0" cone="elliptic">'
    options += '<flag multiccd="disable"/></option>'
    robot = robot_of(
        f'<geom type="{below}" size=".12 .1 .08"/><body><freejoint/><geom type="{above}" {shape}/></body>',
        options + rock,
    )
    data, random, poses = mujoco.MjData(robot.mj), np.random.default_rng(0), []
    while len(poses) < 40:
        data.qpos = [*random.uniform(-0.2, 0.2, 3), *random.normal(size=4)]
        mujoco.mj_forward(robot.mj, data)
        if data.ncon == 1 and -0.005 < data.contact.dist[0] < -0.002:
            poses.append(data.qpos.copy())
    qpos = torch.tensor(np.array(poses), requires_grad=True)
    qvel, weights, way = (torch.randn(40, size, generator=seeded(size)).double() for size in (6, 6, 7))
    (gradient,) = torch.autograd.grad((robot.step(qpos, 0.1 * qvel, qvel[:, :0])[1] * weights).sum(), qpos)

    def error(step):
        ahead, behind = (
            simulate_in_mujoco(robot.mj, qpos.detach() + sign * step * way, 0.1 * qvel, qvel[:, :0], 1).qvel
            for sign in (1, -1)
        )
        wanted = ((ahead - behind) * weights).sum(1) / (2 * step)
        return ((gradient * way).sum(1) - wanted).abs() / wanted.abs().clamp_min(0.1)

    # A long step may cross a switch, and a short one magnifies the search's noise.
    errors = torch.stack([error(step) for step in (1e-4, 1e-5, 1e-6)]).amin(0)
    is_iterated = above in (
        "ellipsoid",
        "cylinder",
    )  # MuJoCo only approaches their contact, and its differences are noisy.
    assert errors.max() < (0.02 if is_iterated else 1e-5) and (errors > 3e-3).sum() <= 2


@pytest.mark.parametrize("in_mujoco", [False, True])
def test_an_env_that_blows_up_is_held_and_spoils_no_other(in_mujoco):
    robot = Robot.from_file(make_task("ant").path)
    robot.is_in_mujoco, start, gain = in_mujoco, robot.start(3), torch.ones(1, requires_grad=not in_mujoco)
    start.qvel[1] = 1e9
    after = robot.advance(start, 0.3 * gain.expand(3, 8), 5)
    assert after.unstable.tolist() == [False, True, False] and torch.equal(after.state.qvel[1], start.qvel[1])
    assert after.contact_wrenches.isfinite().all() and torch.equal(after.state.qvel[0], after.state.qvel[2])
    if not in_mujoco:
        alone = robot.advance(robot.start(1), 0.3 * gain.expand(1, 8), 5)
        slopes = [torch.autograd.grad(each.state.qvel.sum(), gain)[0] for each in (after, alone)]
        torch.testing.assert_close(slopes[0], 2 * slopes[1], rtol=1e-3, atol=0)


def test_a_model_that_the_twin_lacks_steps_in_mujoco_with_all_its_memory():
    delayed = '<actuator><motor joint="j" delay="0.007" nsample="8"/></actuator>'
    robot = robot_of('<body><joint name="j"/><geom size=".1"/></body>', delayed)
    state, data = State(*(part.double() for part in robot.start(2))), mujoco.MjData(robot.mj)
    for control in 1.0, -2.0, 0.5, 3.0:
        state = robot.advance(state, torch.tensor([[9.0], [control]]).double(), 3).state
        data.ctrl = control
        mujoco.mj_step(robot.mj, data, 3)
    assert state.qvel[1, 0] == data.qvel[0] != 0 and "actuators with a delay" in robot.approximations[0]
    with pytest.raises(UserError, match=r"with a delay .* the twin lacks.*algo=auto, ppo or sac"):
        robot.advance(state, torch.zeros(2, 1, requires_grad=True))


def test_passes_and_round_contacts_limit_the_solver():
    balls = "".join(
        f'<body pos="{k} 0 {0.19 - 0.01 * k}"><joint type="slide"/><geom size=".1"/></body>' for k in range(3)
    )
    rail = '<geom type="capsule" size=".1" fromto="-1 0 0 3 0 0"/>'
    for most, is_held in (None, [True] * 3), (2, [False, True, True]), (0, [False] * 3):
        assert (both_after(robot_of(rail + balls, round_contacts=most), 1)[0].qvel[0] > 0).tolist() == is_held
    one, converged = (Robot.from_file(make_task("walker2d").path, passes=passes) for passes in (1, None))
    qpos, qvel, ctrl, _, wanted, _ = mujoco_steps(one.mj, 1)
    assert (
        (one.step(qpos, qvel, ctrl)[1] - wanted).abs().max()
        > 1e-3
        > 1e3 * (converged.step(qpos, qvel, ctrl)[1] - wanted).abs().max()
    )


def test_the_released_stages_give_their_released_numbers():
    from apg_bench.robots.solver import Solution

    stored, robot = (
        torch.load(DATA / "ad002e7" / "stages.pt"),
        Robot.from_file(make_task("humanoid").path, round_contacts=3),
    )
    qpos, qvel, forces, masses, friction = stored["inputs"]
    problem = robot.problem(qpos, qvel, forces, masses, friction)
    qacc, _ = problem.solve(Solution(0 * qvel, 0 * qvel), 3)
    torch.testing.assert_close([qacc, problem.contact_wrenches(qacc, 0 * qpos[:, :3])], stored["solved"])
    torch.testing.assert_close(
        Robot.from_file(make_task("humanoid").path, passes=3, round_contacts=3)
        .simulate(qpos, qvel, forces[:, :17], 2, masses, friction)
        .qvel,
        stored["simulated"],
        atol=1e-4,  # RK4 now turns a free joint as MuJoCo does.
        rtol=0,
    )


@pytest.mark.parametrize("nesting", ["<body>{}<body>{}</body></body>", "<body>{}</body><body>{}</body>"])
def test_a_tendon_is_damped_as_in_mujoco_along_a_chain_and_between_two_fingers(nesting):
    bodies = nesting.format(*(f'<joint name="{name}"/><geom size=".05" contype="0"/>' for name in "ab"))
    mj = mujoco.MjModel.from_xml_string(
        f"""<mujoco><option integrator="implicitfast"/><worldbody>{bodies}</worldbody>
        <tendon><fixed name="t" damping="0.2"><joint joint="a" coef="1"/><joint joint="b" coef="1"/></fixed></tendon>
        <actuator><position tendon="t" kp="1" kv="0.3"/></actuator></mujoco>"""
    )
    robot, data = Robot(mj), mujoco.MjData(mj)
    data.ctrl = 1
    mujoco.mj_step(mj, data)
    assert robot.advance(robot.start(1), torch.ones(1, 1)).state.qvel[0] == pytest.approx(data.qvel, abs=1e-5)


def test_a_tendons_limit_is_shared_by_its_actuators():
    mj = mujoco.MjModel.from_xml_string(
        """<mujoco><worldbody><body><joint name="j"/><geom size=".1"/></body></worldbody>
        <tendon><fixed name="t" actuatorfrcrange="-1 1.5"><joint joint="j" coef="2"/></fixed></tendon>
        <actuator><motor tendon="t"/><motor tendon="t"/></actuator></mujoco>"""
    )
    robot, data, ctrl = Robot(mj), mujoco.MjData(mj), torch.tensor([[3.0, 1], [-2, -1], [0.5, 0.2]])
    for control, qvel in zip(ctrl, robot.advance(robot.start(3), ctrl).state.qvel, strict=True):
        data.ctrl, data.qvel = control, 0
        mujoco.mj_step(mj, data)
        assert qvel.item() == pytest.approx(data.qvel[0], rel=1e-5)
