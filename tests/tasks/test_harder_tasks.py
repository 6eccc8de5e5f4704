import math
import re

import gymnasium
import numpy as np
import pytest
import torch
from helpers import QUICK, ROOT, learner, seeded

import apg_bench
from apg_bench import make_task
from apg_bench.tasks.analytic.t_block import BAR_Y

EXAMPLES = ROOT / "examples"


def simulate(task, state, action, steps):
    states = [state]
    for _ in range(steps):
        states.append(task.step(states[-1], torch.tensor([action]).float().expand(len(state), -1))[0])
    return torch.stack(states)


def pusher_at(x, y):
    return torch.tensor([[0, 0, 0, 0, 0, 0, x, y, 0, 0]])


def test_no_force_at_a_distance():
    """The pusher slides along the top of the bar, a tenth of a millimetre clear of it."""
    states = simulate(make_task("push_t_contact"), pusher_at(-0.1, BAR_Y + 0.0301), [1, 0], 20)
    assert states[-1, 0, 6] > 0.09 and not states[:, 0, :6].any()


@pytest.mark.parametrize(("x", "turn"), [(0.05, -1), (-0.05, 1), (0.0, 0)])
def test_an_off_centre_push_turns_the_block_the_right_way(x, turn):
    """Pushing down on the bar's right end turns it clockwise."""
    block = simulate(make_task("push_t_contact"), pusher_at(x, 0.06), [0, -0.5], 8)[-1, 0]
    assert block[1] < -0.005 and (block[2] * turn > 0.2 if turn else abs(block[2]) < 1e-4)


@pytest.mark.parametrize("stiffness", [10, 300, 3000])
def test_collisions_make_no_energy_and_keep_momentum(stiffness):
    """With the servo and the table off, a pusher is thrown at the block from every side."""
    task = make_task("push_t_contact", stiffness=stiffness, pusher_gain=1e-9, table_friction=0)
    state = task.reset(256, seeded())
    state[:, 8:10] = 3 * (state[:, 0:2] - state[:, 6:8])
    states = simulate(task, state, [0, 0], 25)
    masses = torch.tensor([0, 0, 0, task.mass, task.mass, task.inertia, 0, 0, task.pusher_mass, task.pusher_mass])
    energy, momentum = (masses * states.square()).sum(-1) / 2, states[..., 3:5] + states[..., 8:10]
    assert states[-1, :, 3:5].any(-1).all() and (energy <= energy[0] * 1.0001).all()
    torch.testing.assert_close(momentum[-1], momentum[0])


def test_a_sliding_block_stops_where_coulomb_friction_says():
    state = pusher_at(-1.0, -1.0)
    state[0, 3] = 1
    block = simulate(make_task("push_t_contact"), state, [0, 0], 15)[-1, 0]
    assert block[0] == pytest.approx(1 / (2 * 0.5 * 9.81), rel=0.03) and block[3] < 1e-4


def test_newtons_pole_swings_with_the_period_of_a_rod():
    task = make_task("cartpole_swingup", cart_mass=1000).oracle()
    angles = simulate(task, torch.tensor([[0, math.pi - 0.05, 0, 0, 0]]), [0], 66)[:, 0, 1]
    crossings = (angles[1:].sign() != angles[:-1].sign()).nonzero().flatten()
    period = float(crossings[-1] - crossings[0]) / (len(crossings) - 1) * 2 * task.dt
    assert period == pytest.approx(math.tau * math.sqrt(2 / (3 * 9.81)), rel=0.03)


def test_the_example_pendulum_is_gymnasiums():
    task = learner("env=pendulum", config_dir=EXAMPLES).engine.task
    env, random = gymnasium.make("Pendulum-v1").unwrapped, np.random.default_rng(0)
    env.reset(seed=0)
    state = torch.tensor(env.state)[None]
    for action in np.repeat(random.uniform(-1, 1, (20, 1)), 10, axis=0):
        obs, reward, *_ = env.step(2 * action)
        state, ours, _ = task.step(state, torch.tensor(action)[None])
        np.testing.assert_allclose([*task.observe(state)[0], ours[0]], [*obs, reward], atol=1e-5)


def test_the_examples_work_with_every_algorithm_and_the_report(cli):
    arguments = ("--config-dir", EXAMPLES, "env=pendulum,unicycle", "algo=apg,shac,ppo", *QUICK, "total_steps=2048")
    outcome = cli("train", "-m", *arguments, "hydra.sweep.dir=grid")
    assert outcome.code == 0 and "shac on unicycle: fused engine" in outcome.err
    assert "shac on pendulum: fused engine" in outcome.err
    assert outcome.err.count("Warning") == len(
        re.findall("Warning: (The policy ended no|No evaluation had|(APG|PPO) has the paper)", outcome.err)
    )
    assert apg_bench.load_results("grid")["success_rate"].isna().tolist() == [True] * 3 + [False] * 3


def test_the_example_unicycle_learns():
    run = apg_bench.train(env="unicycle", preset="tuned", total_steps=100_000, config_dir=EXAMPLES)
    assert run.result["eval"]["success_rate"] > 0.9
