"""What `algo=auto` finds out before its first update, on linear systems whose answers are known."""

from dataclasses import dataclass

import pytest
import torch
from helpers import learner, seeded

import apg_bench
from apg_bench.algos.auto.hidden_state import hidden_observations
from apg_bench.algos.auto.survey import surveyed
from apg_bench.config.composer import Composer
from apg_bench.config.live import with_names
from apg_bench.runs.learner import Learner
from apg_bench.tasks.base import Step, Task, uniform

SMALL = {"algo": "auto", "network.width": 32, "num_envs": 32, "eval.points": 1, "eval.episodes": 256, "logger": "none"}


@dataclass(frozen=True, kw_only=True)
class Plant(Task):
    """Two places, x' = growth x + 0.3 gain action, with the cost |x|^2."""

    horizon: int = 60
    growth: float = 0.9
    second_gain: float = 1.0
    second_unit: float = 1.0
    bound: float = 1e30

    state_dim, obs_dim, action_dim, defines_success = 2, 2, 2, False

    def reset(self, n, generator):
        return uniform(-1, 1, (n, 2), generator)

    def observe(self, state):
        return state * state.new_tensor([1, self.second_unit])

    def step(self, state, action):
        after = self.growth * state + action * action.new_tensor([0.3, 0.3 * self.second_gain])
        return Step(after, -after.square().sum(1), failure=after.abs().amax(1) > self.bound)


@dataclass(frozen=True, kw_only=True)
class Cart(Task):
    horizon: int = 60
    obs_dim: int = 1

    state_dim, action_dim, defines_success = 2, 1, False

    def reset(self, n, generator):
        return uniform(-1, 1, (n, 2), generator)

    def observe(self, state):
        return state[:, : self.obs_dim]

    def step(self, state, action):
        speed = state[:, 1] + 0.2 * action[:, 0]
        return Step(torch.stack([state[:, 0] + 0.1 * speed, speed], 1), -state[:, 0].square())


def learner_of(task, *overrides):
    settings = [f"{key}={value}" for key, value in with_names({"env": task}).items()]
    return Learner(Composer().config(["algo=auto", "device=cpu", *settings, *overrides]))


def context_of(task):
    return learner_of(task).context


def test_an_ordinary_task_is_left_as_it_is():
    found = surveyed(context_of(Plant()))
    assert found.action_unit.tolist() == found.obs_unit.tolist() == [1, 1]
    assert not (found.has_clock or found.is_sparse or found.fails or found.reward_floor)


def test_only_the_action_whose_bounds_are_too_wide_gets_a_unit():
    first, second = surveyed(context_of(Plant(second_gain=1000))).action_unit.tolist()
    assert first == 1 and 0.25 < 1000 * second < 4


def test_a_tiny_observation_is_normalised_and_learned_from():
    """The best policy goes to zero at full speed, and then stays."""
    state, best = Plant().reset(4096, seeded()), 0
    for _ in range(5):
        state = torch.nn.functional.softshrink(0.9 * state, 0.3)
        best -= state.square().sum(1).mean().item()
    result = apg_bench.train(SMALL, env=Plant(second_unit=1e-9, horizon=20), total_steps=60_000).result
    assert result["eval"]["return"] == pytest.approx(best, abs=0.05)


@pytest.mark.parametrize("engine", ["fused", "torch"])
def test_episodes_whose_costs_run_away_are_cut_in_training(engine):
    trainer = learner_of(Plant(growth=1.5), f"engine={engine}")
    trajectory, floor = trainer.update().trajectory, surveyed(trainer.context).reward_floor
    assert -400 < floor < -100 and trajectory.rewards.min() > 3 * floor
    assert trajectory.done[trajectory.rewards < floor].all() and not trajectory.terminated.any()


def test_where_random_actions_fail_the_noise_is_learned_faster():
    """SOAP's first step is its learning rate over the twenty steps of its warm-up."""
    for bound, rate in (1.0, 5), (1e30, 1):
        trainer = learner_of(Plant(bound=bound), "algo.epochs=1", "algo.minibatches=1")
        with torch.no_grad():
            trainer.algorithm._begin(trainer.state, trainer.context)
        trainer.state.policy.set_log_std(0)  # Clear of its ceiling.
        trainer.update()
        assert trainer.state.policy.actor.log_std.abs().tolist() == pytest.approx([rate * 5e-5] * 2, rel=0.02)


def test_a_hidden_velocity_is_said_and_a_curved_system_is_not_mistaken_for_one():
    assert hidden_observations(context_of(Cart())) == [0] and not hidden_observations(context_of(Cart(obs_dim=2)))
    assert not hidden_observations(learner("algo=auto", "env=dmc", "env.task=acrobot-swingup").context)
    for history in 1, 2:
        result = apg_bench.train(SMALL, env=Cart(), total_steps=52_000, obs_history=history).result
        assert any("try obs_history=3" in text for text in result["warnings"]) == (history == 1)
