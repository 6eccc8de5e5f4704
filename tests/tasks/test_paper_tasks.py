import json
import math
from xml.etree import ElementTree

import pytest
import torch
from helpers import DATA, PAPER_TASKS, learner, seeded

from apg_bench import make_task
from apg_bench.engines.base import Envs
from apg_bench.tasks.analytic.franka_reach import HOME
from apg_bench.tasks.analytic.poses import link_poses, rotate
from apg_bench.tasks.analytic.urdf import FR3

RECORDED = [json.loads(line) for line in (DATA / "transitions.jsonl").read_text().splitlines()]


def one_step(trainer, states, actions, **how):
    """An actor of zeros has mean 0 and deviation 1, so its noise is the action."""
    trainer.state.policy.actor.weights.data.zero_()
    zeros = torch.zeros(len(states), dtype=torch.int32)
    return trainer.engine.rollout(trainer.state.policy, Envs(states, zeros, states[None], zeros), actions[None], **how)


@pytest.mark.parametrize("engine", ["torch", "fused"])
@pytest.mark.parametrize("env", PAPER_TASKS)
def test_recorded_transitions(env, engine):
    trainer = learner(f"env={env}", f"engine={engine}")
    rows = [row for row in RECORDED if row["task"] == type(trainer.engine.task).__name__]
    recorded = {key: torch.tensor([row[key] for row in rows]) for key in rows[0] if key != "task"}
    states = torch.cat([recorded["obs"], recorded["previous_action"]], -1) if env == "push_t" else recorded["obs"]
    step = one_step(trainer, states, recorded["action"])
    next_obs = step.next_obs[0].clone()
    if env == "franka_reach":
        next_obs[:, 10:14] *= (next_obs[:, 10:14] * recorded["next_obs"][:, 10:14]).sum(-1, keepdim=True).sign()
    assert len(rows) == 24
    torch.testing.assert_close(next_obs, recorded["next_obs"], rtol=0, atol=1e-5)
    torch.testing.assert_close(step.rewards[0], recorded["reward"], rtol=0, atol=1e-5)
    assert torch.equal(step.success[0], recorded["success"])


@pytest.mark.parametrize("engine", ["torch", "fused"])
@pytest.mark.parametrize("env", [*PAPER_TASKS, "push_t_contact"])
def test_gradients_are_finite_at_singular_states(env, engine):
    """Exactly on the goal, and at an obstacle's centre, with a zero action."""
    trainer = learner(f"env={env}", f"engine={engine}")
    task = trainer.engine.task
    states, actions = torch.zeros(24, task.state_dim), torch.zeros(24, task.action_dim)
    if env == "franka_reach":
        states = one_step(trainer, task.reset(24, seeded()), actions).next_obs[0].contiguous()
        states[:, 14:21] = states[:, 7:14]
    if env == "point_mass_navigate":
        states[:, 10] = 0.1
    if env == "push_t":
        states[0, 2] = math.pi
    if env == "push_t_contact":
        states[1:, 6] = 0.2
    step = one_step(trainer, states, actions, differentiable=True)
    (gradient,) = torch.autograd.grad(step.rewards.sum(), trainer.state.policy.actor.weights)
    assert step.success[0, 1:].all()
    assert gradient.isfinite().all()


def spans(values, low, high):
    slack = 0.02 * (high - low)
    return low - 1e-6 <= values.min() < low + slack and high - slack < values.max() <= high + 1e-6


def test_start_states():
    simple, navigate, push, arm = (make_task(name).reset(4000, seeded()) for name in PAPER_TASKS)
    assert spans(simple[:, 0], -1, 1) and spans(simple[:, 1], -0.25, 0.25) and spans(simple[:, 2], -1, 1)
    obstacles = navigate[:, 8:].view(-1, 2, 3)
    assert spans(navigate[:, :2], -0.6, 0.6) and spans(navigate[:, 4:6], -0.7, 0.7)
    assert spans(obstacles[..., :2], -0.8, 0.8) and spans(obstacles[..., 2], 0.08, 0.15)
    assert 0.25 < (obstacles[..., :2] - navigate[:, None, 4:6]).norm(dim=-1).min() < 0.26
    assert spans(push[:, [0, 1, 3, 4]], -0.15, 0.15) and spans(push[:, [2, 5]], -math.pi, math.pi)
    assert not navigate[:, [2, 3, 6, 7]].any() and not push[:, 6:].any() and not arm[:, 21:].any()
    assert spans(arm[:, 1], -1.5 * 0.7854, -0.5 * 0.7854) and spans(arm[:, 3], -3.0421, -0.5 * 2.3562)
    pointing = rotate(arm[:, 17:21], torch.tensor([[0.0, 0, 1]]))
    assert spans(-pointing[:, 2], 0.5, 1) and spans(arm[:, 14], 0.05, 0.7) and spans(arm[:, 16], 0.2, 0.95)


def test_tool_pose_at_home():
    pose = link_poses(make_task("franka_reach").arm, torch.tensor([HOME]))[0, -1]
    torch.testing.assert_close(pose.abs(), torch.tensor([0.30689, 0, 0.48688, 1, 0, 0, 0]), rtol=0, atol=2e-5)


def test_a_users_urdf_moves_newton_and_the_fused_step_alike(tmp_path):
    finger = """<link name="finger"/><joint name="grip" type="prismatic"><parent link="fr3_hand"/>
        <child link="finger"/><axis xyz="0 1 0"/><limit lower="0" upper="0.04"/></joint></robot>"""
    text = FR3.read_text().replace('xyz="0 0 0.333" rpy="0 0 0"', 'xyz="0.1 0 0.5" rpy="0.2 -0.3 0.4"')
    (tmp_path / "arm.urdf").write_text(
        text.replace('axis xyz="0 0 1"', 'axis xyz="0 0.6 0.8"', 2).replace("</robot>", finger)
    )
    trainers = [learner("env=franka_reach", "env.urdf=arm.urdf", f"engine={name}") for name in ("torch", "fused")]
    states, actions = trainers[0].engine.task.reset(5, seeded()), torch.randn(5, 7, generator=seeded())
    newton, fused = (one_step(trainer, states, actions).next_obs[0] for trainer in trainers)
    torch.testing.assert_close(fused, newton, rtol=0, atol=1e-5)
    torch.testing.assert_close(link_poses(trainers[0].engine.task.arm, fused[:, :7])[:, -1], fused[:, 7:14])
    assert (states[:, 7:10] - make_task("franka_reach").reset(5, seeded())[:, 7:10]).norm(dim=-1).min() > 0.05


@pytest.mark.parametrize("engine", ["torch", "fused"])
def test_a_urdf_with_missing_meshes_a_continuous_joint_and_a_mimic_joint(engine, tmp_path):
    robot = ElementTree.parse(FR3)
    first, second, third, *_ = (joint for joint in robot.findall("joint") if joint.get("type") == "revolute")
    first.set("type", "continuous")
    ElementTree.SubElement(third, "mimic", joint=second.get("name"), multiplier="-0.5", offset="0.1")
    robot.find("link").append(
        ElementTree.XML('<visual><geometry><mesh filename="package://gone/a.stl"/></geometry></visual>')
    )
    robot.write(tmp_path / "arm.urdf")
    trainer = learner("env=franka_reach", f"engine={engine}", f"env.urdf={tmp_path / 'arm.urdf'}")
    states = trainer.engine.task.reset(24, seeded())
    states[:, 0] = 9
    after = one_step(trainer, states, torch.ones(24, 7)).next_obs[0]
    torch.testing.assert_close(
        after[:, :3], torch.stack([states[:, 0] + 0.2, states[:, 1] + 0.2, -0.5 * states[:, 1]], -1)
    )
    torch.testing.assert_close(after[:, 7:10], link_poses(trainer.engine.task.arm, after[:, :7])[:, -1, :3])
