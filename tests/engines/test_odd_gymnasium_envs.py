"""Gymnasium envs as people write them."""

import gymnasium
import numpy as np
import pytest
from gymnasium import spaces

import apg_bench
from apg_bench import UserError

LARGEST = np.finfo(np.float32).max


class Toy(gymnasium.Env):
    observation_space = spaces.Box(-1, 1, (2,))

    def __init__(self, kind, length=10):
        (self.action_space, self.pay), self.length = KINDS[kind], length

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.time = 0
        return np.zeros(2, np.float32), {}

    def step(self, action):
        assert self.action_space.contains(action)
        self.time += 1
        info = {"contacts": np.zeros(self.time % 3), "hit": None if self.time % 2 else 1}
        return (
            self.np_random.uniform(-1, 1, 2).astype(np.float32),
            self.pay(action),
            self.time >= self.length,
            False,
            info,
        )


KINDS = {
    "integer": (spaces.Box(0, 1, (1,), np.int64), lambda action: float(action[0])),
    "several": (spaces.MultiDiscrete([3, 2], start=[-1, 5]), lambda action: float(action.tolist() == [1, 5])),
    "bits": (spaces.MultiBinary((1, 2)), lambda action: float(action.tolist() == [[0, 1]])),
    "huge": (spaces.Box(-LARGEST, LARGEST, (1,)), lambda action: 1 - 0.2 * np.abs(action - 0.5)),  # An array, too.
    "nan": (spaces.Box(-1, 1, (1,)), lambda action: np.nan),
}
gymnasium.register("Toy-v0", Toy)


def train(kind, steps=8192, **settings):
    settings |= {
        "env.id": "Toy-v0",
        "+env.kwargs.kind": kind,
        "eval.episodes": 4,
        "eval.curve_episodes": 1,
        "eval.points": 1,
    }
    return apg_bench.train(settings, env="gym", algo="ppo", total_steps=steps, lr=3e-3, gamma=0.5)


@pytest.mark.parametrize("kind", ["integer", "several", "bits", "huge"])
def test_every_kind_of_action_is_learned_and_loaded(kind):
    run, (space, pay) = train(kind), KINDS[kind]
    action = apg_bench.load_policy(run)(np.zeros(2, np.float32)).numpy().reshape(space.shape).astype(space.dtype)
    assert run.result["eval"]["return"] == pytest.approx(10, abs=0.7) and pay(action) > 0.93


def test_rewards_that_are_all_nan_fail_the_run():
    with pytest.raises(UserError, match=r"no update was made.*a reward was NaN"):
        train("nan", 1024)


def test_a_horizon_is_obeyed_and_a_cut_is_announced():
    long = {"+env.kwargs.length": 1500}
    cut, whole = train("huge", 512, **long).result, train("huge", 512, **long, **{"env.horizon": 2000}).result
    assert (cut["eval"]["length"], whole["eval"]["length"]) == (1000, 1500) and "cut" not in str(whole["warnings"])
    assert "cut at env.max_steps=1000" in str(cut["warnings"])
    for horizon in 50, 300:
        settings = {"env.id": "Pendulum-v1", "env.horizon": horizon, "eval.episodes": 2, "eval.curve_episodes": 1}
        assert apg_bench.train(settings, env="gym", algo="ppo", total_steps=512).result["eval"]["length"] == horizon


@pytest.mark.parametrize("steps", [7, 130])
def test_our_envs_take_max_episode_steps(steps):
    env = gymnasium.make("apg_bench/PointMassNavigate-v0", max_episode_steps=steps, tolerance=1e-9)
    env.reset(seed=0)
    assert [env.step(np.zeros(2, np.float32))[3] for _ in range(steps)] == [False] * (steps - 1) + [True]


def test_next_step_auto_reset_suits_gymnasiums_own_wrappers():
    envs = gymnasium.make_vec("apg_bench/PushT-v0", 2, max_episode_steps=3, autoreset_mode="NextStep")
    envs = gymnasium.wrappers.vector.RecordEpisodeStatistics(envs)
    envs.reset(seed=0)
    steps = [envs.step(np.ones((2, 3), np.float32)) for _ in range(7)]
    assert [step[3].all() for step in steps] == [False, False, True, False, False, False, True]
    assert steps[2][0][:, 6].all() and not steps[3][0][:, 6:].any() and not steps[3][1].any()
    np.testing.assert_allclose(steps[6][4]["episode"]["r"], sum(step[1] for step in steps[4:]), rtol=1e-6)
