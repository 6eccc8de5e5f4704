import warnings

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium import spaces
from gymnasium.utils.env_checker import check_env
from helpers import learner

import apg_bench


@pytest.mark.parametrize(
    "env_id", [id for id in apg_bench.GYMNASIUM_IDS if id[10:-3] not in ("Ant", "Humanoid", "Walker2d")]
)
def test_env_checker_and_rendering(env_id):
    env = gymnasium.make(env_id, render_mode="rgb_array").unwrapped
    with warnings.catch_warnings(action="error", category=UserWarning):
        check_env(env)
    pictures = [(env.reset(seed=seed), env.render())[1] for seed in (0, 1)]
    assert pictures[0].shape == (320, 320, 3) and (pictures[0] != pictures[1]).any()
    envs = gymnasium.make_vec(env_id, 3)
    envs.reset(seed=0)
    assert envs.step(envs.action_space.sample())[0] in envs.observation_space


def test_vector_envs_reset_in_the_same_step_and_seeds_share_no_episode():
    envs = gymnasium.make_vec("apg_bench/PointMassSimple-v0", 4, horizon=2, tolerance=1e-9)
    first, second = envs.reset(seed=1)[0], envs.reset(seed=2)[0]
    assert not np.isin(first, second).any()
    assert not envs.step(np.ones((4, 1)))[3].any()
    obs, _, terminated, truncated, info = envs.step(np.ones((4, 1)))
    assert truncated.all() and not terminated.any()
    assert (info["final_obs"][:, 2] == second[:, 2]).all() and (obs[:, 2] != second[:, 2]).all()


class Counter(gymnasium.Env):
    """It counts its steps, and pays the action that it was given."""

    observation_space = spaces.Dict({"count": spaces.Box(0, 100, (1,))})

    def __init__(self, actions="box", ends_at=99):
        kinds = {"box": spaces.Box(10, 20, (1,)), "index": spaces.Discrete(3, start=5), "text": spaces.Text(2)}
        self.action_space, self.ends_at = kinds[actions], ends_at

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        self.count = 0
        return {"count": np.zeros(1, np.float32)}, {}

    def step(self, action):
        assert action in self.action_space
        self.count += 1
        ended = self.count == self.ends_at
        return (
            {"count": np.full(1, self.count, np.float32)},
            float(np.sum(action)),
            ended,
            False,
            {"is_success": ended},
        )


gymnasium.register("Counter-v0", Counter, max_episode_steps=3)
COUNTER = "env=gym", "env.id=Counter-v0", "algo=ppo", "algo.rollout_steps=8", "num_envs=1"


@pytest.mark.parametrize("ends_at", [3, 99])
def test_black_box_resets_time_limits_and_bounds(ends_at):
    trainer = learner(*COUNTER, f"+env.kwargs.ends_at={ends_at}", "network.init_log_std=0")
    trajectory = trainer.context.collect(trainer.state)
    assert trajectory.obs.flatten().tolist() == [0, 1, 2, 0, 1, 2, 0, 1]
    assert trajectory.next_obs.flatten().tolist() == [1, 2, 3, 1, 2, 3, 1, 2]
    assert trajectory.done.sum() == 2 and trajectory.terminated.sum() == (2 if ends_at == 3 else 0)
    torch.testing.assert_close(trajectory.rewards, 15 + 5 * trajectory.actions[..., 0].clamp(-1, 1))
    assert trainer.engine.play(trainer.state.policy, 2, torch.Generator()).success.tolist() == [ends_at == 3] * 2


def test_discrete_actions_are_sampled_by_softmax_and_evaluated_by_argmax():
    trainer = learner(*COUNTER, "+env.kwargs.actions=index")
    policy, chances = trainer.state.policy, torch.tensor([0.2, 0.5, 0.3])
    policy.actor.architecture.unpack(policy.actor.weights.data)["bias"].copy_(chances.log())
    drawn = policy(torch.zeros(20_000, 1), trainer.engine.noise(1, 20_000, torch.Generator().manual_seed(0))[0])
    torch.testing.assert_close(drawn.flatten().bincount() / 20_000, chances, rtol=0, atol=0.015)
    assert trainer.engine.play(policy, 1, torch.Generator()).returns.item() == 3 * 6


def test_an_unsupported_space(cli):
    assert "must be Box, Discrete" in cli("train", *COUNTER, "+env.kwargs.actions=text").err


def test_cartpole_learns_across_a_resume_and_reports_no_success(cli, tmp_path, interrupt):
    interrupt(5)
    arguments = (
        "env=gym",
        "env.id=CartPole-v1",
        "algo=ppo",
        "preset=tuned",
        "total_steps=3e4",
        "eval.points=1",
        "eval.episodes=8",
    )
    assert cli("train", *arguments, "hydra.run.dir=run").code == 143
    assert cli("resume", "run").code == 0
    (row,) = apg_bench.load_results("run").to_dict("records")
    assert row["return"] > 150 and np.isnan(row["success_rate"])


@pytest.mark.slow
@pytest.mark.parametrize(("env_id", "target"), [("CartPole-v1", 475), ("Pendulum-v1", -200)])
def test_tuned_ppo_solves_the_classics(env_id, target):
    run = apg_bench.train({"env.id": env_id}, env="gym", algo="ppo", preset="tuned", total_steps=300_000)
    assert run.result["eval"]["return"] >= target
