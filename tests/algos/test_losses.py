"""Hand-computed cases, with gamma = 1/2."""

import pytest
import torch
from helpers import learner, seeded
from hypothesis import given
from hypothesis import strategies as st

from apg_bench.algos.bootstraps import Critic, MonteCarlo
from apg_bench.algos.ppo import scaled_rewards
from apg_bench.algos.returns import accumulate_backward, advantages
from apg_bench.algos.td_lambda import TDLambda
from apg_bench.engines.base import Trajectory

REWARDS = [1.0, 2.0, 4.0, 8.0, 16.0]


def column(values):
    return torch.tensor(values)[:, None]


def trajectory(terminated=(), truncated=()):
    """One env. The observation is 10 t; the next is 10 (t + 1), also where a reset follows."""
    time = torch.arange(5)[:, None]
    ended, timed_out = (torch.isin(time, torch.tensor(steps, dtype=torch.long)) for steps in (terminated, truncated))
    obs = 10.0 * time[..., None].expand(5, 1, 3)
    return Trajectory(obs, obs[..., :1], column(REWARDS), obs + 10, ended, ended, ended | timed_out)


@pytest.fixture
def state():
    """Its critic's value is the observation's first component."""
    state = learner("env=point_mass_simple", "engine=torch").state
    state.critic.forward = lambda inputs, weights=None: inputs[..., :1]
    return state


def test_gae_with_a_termination_and_a_time_limit():
    terminated, done = column([False, True, False, False, False]), column([False, True, False, True, False])
    values, next_values = column([1.0, 2, 3, 4, 5]), column([2.0, 100, 4, 10, 6])
    # Errors: 1+1-1, 2+0-2, 4+2-3, 8+5-4, 16+3-5. Each step carries gamma * lambda = 1/4 of the next.
    result = advantages(column(REWARDS), values, next_values, terminated, done, 0.5, 0.5)
    assert result.flatten().tolist() == [1, 0, 3 + 9 / 4, 9, 14]


def test_ppo_bootstraps_a_time_limit_from_the_observation_before_the_reset(state):
    trainer = learner("algo=ppo", "engine=torch", "algo.gae_lambda=0", "gamma=0.5")
    steps = trajectory(terminated=[1], truncated=[3])
    steps.next_obs[3] = 70
    value_batch, _ = trainer.algorithm.batches(steps, state, torch.arange(5)[None], trainer.context)
    assert value_batch.targets.tolist() == [1 + 5, 2, 4 + 15, 8 + 35, 16 + 25]


def test_mc_adds_the_later_segments(state):
    # Returns 2, 8, 16; bootstraps (8 + 4) / 4, 16 / 4, 0.
    assert MonteCarlo().policy_loss(trajectory(), state, 2, 0.5) == -(26 + 3 + 4)
    assert MonteCarlo().policy_loss(trajectory(), state, 5, 0.5) == -5


def test_mc_has_the_gradient_of_plain_truncation(state):
    steps = trajectory()
    steps.rewards.requires_grad_()
    MonteCarlo().policy_loss(steps, state, 2, 0.5).backward()
    assert steps.rewards.grad.flatten().tolist() == [-1, -0.5, -1, -0.5, -1]


@pytest.mark.parametrize(
    ("ends", "bootstraps"),
    [({}, 5 + 10), ({"terminated": [1]}, 10), ({"truncated": [1]}, 5 + 10), ({"terminated": [0]}, 15)],
)
def test_critic_bootstraps_all_but_the_last_segment_and_terminations(state, ends, bootstraps):
    assert Critic(loss_weight=0.5).policy_loss(trajectory(**ends), state, 2, 0.5) == -(26 + bootstraps)


def test_td_lambda_splits_the_window_at_episode_ends(state):
    bootstrap = TDLambda(td_lambda=0.5, target_keep=0.2, epochs=1, minibatches=1)
    steps = trajectory(terminated=[0], truncated=[2])
    # Pieces: 1; 2 + 4/2 + 30/4; 8 + 16/2 + 50/4.
    assert bootstrap.policy_loss(steps, state, 5, 0.5) == pytest.approx(-(1 + 11.5 + 28.5) / 5)
    targets = [1, 2 + (20 + 19) / 4, 4 + 15, 8 + (40 + 41) / 4, 16 + 25]
    assert bootstrap.targets(steps, state, 5, 0.5).flatten().tolist() == targets
    # A segment's end after the fourth step: the last piece becomes 8 + 40/2 and 16 + 50/2.
    assert bootstrap.policy_loss(steps, state, 4, 0.5) == pytest.approx(-(1 + 11.5 + 28 + 41) / 5)


def test_reward_scaling_follows_the_discounted_sum_across_rollouts(state):
    scaled_rewards(trajectory(terminated=[2]), state, 0.5)
    scaled = scaled_rewards(trajectory(), state, 0.5)
    sums = torch.tensor([1, 2.5, 5.25, 8, 20, 11, 7.5, 7.75, 11.875, 21.9375])
    torch.testing.assert_close(scaled, column(REWARDS) / sums.std(correction=0))


@given(st.integers(1, 70), st.integers(0, 1000))
def test_accumulation_equals_a_loop(steps, seed):
    terms, factors = torch.rand(2, steps, 3, generator=seeded(seed), dtype=torch.float64)
    expected = terms.clone()
    for t in reversed(range(steps - 1)):
        expected[t] += factors[t] * expected[t + 1]
    torch.testing.assert_close(accumulate_backward(terms, factors), expected)
