"""The twin against MuJoCo itself, and against finite differences."""

import re

import mujoco
import numpy as np
import pytest
import torch
from helpers import ROBOTS, seeded

from apg_bench import make_task
from apg_bench.robots import Robot
from apg_bench.robots.reference import simulate_in_mujoco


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
    assert ours[0].dtype == torch.float64 and (ours[0] - next_qpos).abs().amax(1).median() < 1e-5
    assert constrained.all() or errors[~constrained].median() < 1e-6
    assert not constrained.any() or (errors[constrained].median() < 1e-4 and errors[constrained].quantile(0.8) < 0.02)
    return constrained


@pytest.mark.parametrize("env", [*ROBOTS, "quadruped"])
def test_a_step_matches_mujoco(env):
    constrained = assert_matches_mujoco(Robot.from_file(make_task(env).path))
    assert constrained.any() and not constrained.all()


def random_tree(seed, constrained):
    """Every kind of joint, geom and actuator, with random parameters."""
    random, actuators = np.random.default_rng(seed), []

    def numbers(count, low=-1.0, high=1.0):
        return " ".join(f"{value:.3f}" for value in random.uniform(low, high, count))

    def joint(name, kind):
        text = f'<joint name="{name}" type="{kind}" pos="{numbers(3, -0.05, 0.05)}" axis="{numbers(3)}" '
        text += f'stiffness="{numbers(1, 0, 3)}" damping="{numbers(1, 0, 0.5)}" armature="{numbers(1, 0.01, 0.05)}" '
        if constrained:
            text += (
                f'range="{0 if kind == "ball" else -0.15} 0.15" margin="0.01" frictionloss="{random.choice([0, 0.3])}" '
            )
        if kind != "ball":
            text += f'ref="{numbers(1, -0.1, 0.1)}" springref="{numbers(1, -0.1, 0.1)}" actuatorfrcrange="-2 3" '
            drive = random.choice(['motor gear="3"', 'position kp="8" kv="0.5" gear="1.5"', 'velocity kv="1"'])
            actuators.append(f'<{drive} joint="{name}" ctrlrange="-1 1" forcerange="-1.5 1.5"/>')
        return text + "/>"

    def geom():
        kind = random.choice(["sphere", "capsule", "box", "cylinder"])
        size = numbers({"sphere": 1, "box": 3}.get(kind, 2), 0.05, 0.12)
        contact = (
            f'condim="{random.choice([1, 3, 4, 6])}" priority="{random.integers(2)}" margin="{numbers(1, 0, 0.01)}" '
        )
        contact += f'friction="{numbers(1, 0.3, 1.2)} 0.02 0.01" '
        contact += f'solref="{random.choice(["0.02 1", "0.04 0.8", "-2000 -60"])}" '
        contact += f'solimp="{numbers(1, 0.5, 0.8)} 0.95 0.01 {numbers(1, 0.3, 0.7)} {random.choice([1, 2, 2.5])}"'
        pose = f'pos="{numbers(3, -0.05, 0.05)}" quat="{numbers(4)}"'
        return f'<geom type="{kind}" size="{size}" {pose} conaffinity="0" {contact}/>'

    def body(name, depth):
        kinds = [["hinge"], ["ball"], ["slide", "hinge"], ["hinge", "hinge"], []][random.integers(5)]
        joints = "".join(joint(f"{name}{index}j", kind) for index, kind in enumerate(kinds))
        children = "".join(body(f"{name}{index}", depth - 1) for index in range(random.integers(1, 3) if depth else 0))
        pose = f'pos="{numbers(3, -0.2, 0.2)}" quat="{numbers(4)}"'
        return f'<body {pose} gravcomp="{random.choice([0, 0.5])}">{joints}{geom()}{children}</body>'

    root = "<freejoint/>" if seed % 2 else '<joint type="slide" axis="0 0.3 1"/><joint axis="1 0 0"/>'
    floor = '<geom type="plane" size="0 0 1" euler="0.1 0.05 0"/>' * constrained
    options = f'timestep="0.004" integrator="{["Euler", "RK4", "implicitfast"][seed % 3]}" impratio="{1 + seed % 2}"'
    trees = f'<body pos="0 0 0.25" quat="{numbers(4)}">{root}{geom()}{body("a", 1)}</body>'
    trees += f'<body pos="2 0 0.3">{joint("own", "hinge")}{geom()}</body>'
    world = f"<worldbody>{floor}{trees}</worldbody><actuator>{''.join(actuators)}</actuator>"
    return f'<mujoco><compiler angle="radian"/><option {options}/>{world}</mujoco>'


@pytest.mark.parametrize("constrained", [False, True])
@pytest.mark.parametrize("seed", range(9))
def test_random_trees_match_mujoco(seed, constrained, tmp_path):
    (path := tmp_path / "tree.xml").write_text(random_tree(seed, constrained))
    robot = Robot.from_file(path)
    assert not robot.approximations and assert_matches_mujoco(robot).any() == constrained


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
    plain = re.sub('solref=".*?"', 'solref="0.005 1"', random_tree(3, True)).replace('loss="0.0"', 'loss="0.3"')
    plain = plain.replace('"-1.5 1.5"', '"-9 9"').replace('"-2 3"', '"-99 99"')
    (path := tmp_path / "tree.xml").write_text(
        plain.replace("/><worldbody>", f'><flag {flag}="disable"/></option><worldbody>')
    )
    robot, unflagged = Robot.from_file(path, passes=8), mujoco.MjModel.from_xml_string(plain)
    states = mujoco_steps(unflagged, steps=90)[:3]
    wanted, without = (simulate_in_mujoco(mj, *states, 1).qvel for mj in (robot.mj, unflagged))
    effect, error = ((qvel - wanted).norm(dim=1) for qvel in (without, robot.step(*states)[1]))
    assert (effect > 1e-4).sum() >= 5 and (error / effect)[effect > 1e-4].quantile(0.8) < 0.01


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
    assert slopes.isfinite().all() and agrees.float().mean() > 0.97  # The others cross a switch.


def test_gradients_are_finite_at_rest_in_the_reference_pose(tmp_path):
    (path := tmp_path / "tree.xml").write_text(random_tree(3, True))
    robot = Robot.from_file(path)
    inputs = [torch.tensor(values[None], dtype=torch.float32, requires_grad=True) for values in robot.keyframe()]
    assert all(
        each.isfinite().all() for each in torch.autograd.grad(sum(part.sum() for part in robot.step(*inputs)), inputs)
    )
