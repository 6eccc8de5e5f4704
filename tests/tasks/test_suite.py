"""The suite's tasks against dm_control."""

import sys

import numpy as np
import pytest
import torch
from helpers import seeded

import apg_bench
from apg_bench import UserError, make_task
from apg_bench.tasks.suite.task import _TASKS


def state_of(task, physics):
    """dm_control's, as the task's fields."""
    fields = {name: getattr(physics.data, name) for name in ("qpos", "qvel", "act")}
    fields["sensed"] = [value for name in task._domain.sensors for value in physics.named.data.sensordata[name]]
    if "target" in task._layout.shapes:
        fields["target"] = (physics.named.data.site_xpos if "finger" in task.task else physics.named.data.geom_xpos)[
            "target"
        ]
    return task._layout.pack({name: torch.tensor(np.array([value])) for name, value in fields.items()}, 1)[0]


def flat(observation):
    return np.concatenate([np.ravel(part) for part in observation.values()])


def move_near_the_goal(name, physics, random):
    """Random actions would never be paid by most of the rewards."""
    qpos, qvel, named = physics.data.qpos, physics.data.qvel, physics.named
    domain, spread = name.partition("-")[0], random.choice([0.01, 0.1, 0.5])
    qvel[:] = random.normal(size=len(qvel)) * spread * (domain != "fish")
    if domain in ("reacher", "fish"):
        physics.forward()
        tip = named.data.geom_xpos["finger" if domain == "reacher" else "mouth"]
        named.model.geom_pos["target"] = tip + 0.3 * spread * random.normal(size=3)
    elif domain == "finger":
        qvel[2] = -60 * random.uniform() * ("spin" in name)
        named.model.site_pos["target"] = named.data.site_xpos["tip"] + 0.3 * spread * random.normal(size=3)
    else:
        qpos[:] = physics.model.qpos0 + spread * random.normal(size=len(qpos)) * (
            0.2 if domain in ("quadruped", "humanoid") else 1
        )
        if domain == "ball_in_cup":
            qpos[3] += 0.35
        qvel[1 if domain == "walker" else 0] += random.uniform(-3, 13) * (len(qvel) > 4)
    physics.forward()


@pytest.mark.parametrize("name", _TASKS)
def test_a_step_has_dm_controls_reward_and_observations(name):
    task, random, rows = make_task("dmc", task=name), np.random.default_rng(0), []
    env, (scale, shift, _, _) = task._new_env(1), task.action_map()
    env.physics.model.opt.tolerance = 1e-14
    for episode in range(40):
        obs = flat(env.reset().observation)
        np.testing.assert_allclose(task.observe(state_of(task, env.physics)[None])[0], obs, atol=1e-9)
        if episode % 2:
            move_near_the_goal(name, env.physics, random)
        for _ in range(episode % 4 // 2 * 20):
            env.step(random.uniform(-0.7, 0.7, task.action_dim))
        state, action = state_of(task, env.physics), random.uniform(-1, 1, task.action_dim)
        steps = [env.step(shift + scale * action) for _ in range(2)]
        rows.append((state, action, flat(steps[1].observation), steps[0].reward + steps[1].reward))
    states, actions, obs, rewards = (torch.tensor(np.array(column)) for column in zip(*rows, strict=True))
    step = task.step(states, actions)
    torch.testing.assert_close((step.reward, task.observe(step.state)), (rewards, obs), atol=1e-4, rtol=1e-4)
    assert rewards.max() > 1.3 and np.ptp(rewards.numpy()) > 0.5 and not step.failure.any()


@pytest.mark.parametrize(
    "name",
    {name.partition("-")[0] + "turn" * ("turn" in name) + "b" * ("bal" in name): name for name in _TASKS}.values(),
)
def test_start_states_are_dm_controls(name):
    task = make_task("dmc", task=name)
    env = task._new_env(1)
    theirs = np.array([flat(env.reset().observation) for _ in range(300)])
    ours = task.observe(task.reset(1500, seeded())).numpy()
    # The share of ours below each of their quartiles. The slack lets a constant count as equal.
    for share in 0.25, 0.5, 0.75:
        low, high = ((ours < np.quantile(theirs, share, 0) + slack).mean(0) for slack in (-1e-4, 1e-4))
        assert (low < share + 0.11).all() and (high > share - 0.11).all()


def test_a_run_ends_in_dm_control_and_its_policy_plays_there():
    settings = {"env.task": "cartpole-balance", "total_steps": 200_000, "eval.episodes": 4, "eval.points": 1}
    run = apg_bench.train(settings, env="dmc", algo="hybrid", preset="tuned")
    scores, policy = run.result["eval"], apg_bench.load_policy(run)
    assert run.result["engine"] == "fused" and scores["rewards/suite"] == pytest.approx(scores["return"], rel=1e-4)
    env, total = make_task("dmc", task="cartpole-balance")._new_env(5), 0
    step = env.reset()
    while not step.last():
        action = policy(flat(step.observation)).numpy()
        total += env.step(action).reward + (step := env.step(action)).reward
    assert total > 900 and [scores["dm_control/return"], scores["mujoco/return"]] == pytest.approx(
        [total] * 2, rel=0.05
    )


def test_an_unknown_task_or_a_missing_package_is_named(monkeypatch):
    with pytest.raises(UserError, match=r"env\.task=walker-fly: no such task.*walker-run"):
        make_task("dmc", task="walker-fly").verify()
    monkeypatch.setitem(sys.modules, "dm_control", None)
    with pytest.raises(UserError, match=r"pip install 'apg-bench\[dmc\]'"):
        make_task("dmc", task="walker-run").verify()
