"""Stable-Baselines3's PPO on our Gymnasium envs, and its SAC on Pendulum."""

import time
from typing import Any

import gymnasium
import numpy as np
import torch
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import VecEnv, VecNormalize
from torch import Tensor

from apg_bench import GYMNASIUM_IDS, make_task
from apg_bench.engines.autograd import TorchEngine
from apg_bench.runs.evaluation import Scores, evaluate

NUM_ENVS = 4
PAPER_SETTINGS = {"n_steps": 128, "batch_size": 128, "n_epochs": 4, "learning_rate": 2.5e-4, "ent_coef": 0.01}


class BatchedEnvs(VecEnv):
    """Our vector env in the peer's interface. Four single envs would slow the peer down."""

    def __init__(self, envs: Any) -> None:
        self.envs = envs
        super().__init__(envs.num_envs, envs.single_observation_space, envs.single_action_space)

    def reset(self) -> np.ndarray:
        return self.envs.reset(seed=self._seeds[0])[0]

    def step_async(self, actions: np.ndarray) -> None:
        self.actions = actions

    def step_wait(self) -> tuple:
        obs, rewards, terminated, truncated, info = self.envs.step(self.actions)
        infos = [
            {"terminal_observation": info["final_obs"][env], "TimeLimit.truncated": not terminated[env]} if done else {}
            for env, done in enumerate(terminated | truncated)
        ]
        return obs, rewards, terminated | truncated, infos

    def get_attr(self, name: str, indices: Any = None) -> list[Any]:
        return [getattr(self.envs, name)] * self.envs.num_envs

    def env_is_wrapped(self, wrapper: Any, indices: Any = None) -> list[bool]:
        return [False] * self.envs.num_envs

    def close(self) -> None:
        self.envs.close()

    def set_attr(self, *arguments: Any, **keywords: Any) -> Any:
        raise NotImplementedError("the batch has no single envs to address")

    env_method = set_attr


def train(task: str, steps: int, seed: int = 0, **settings: Any) -> tuple[Any, float]:
    """The trained model, and its steps a second. With no `settings`, it has the library's defaults."""
    env_id = next(env_id for env_id, name in GYMNASIUM_IDS.items() if name == task)
    envs = VecNormalize(BatchedEnvs(gymnasium.make_vec(env_id, NUM_ENVS)))
    model = PPO("MlpPolicy", envs, seed=seed, device="cpu", **settings)
    began = time.perf_counter()
    model.learn(steps)
    return model, model.num_timesteps / (time.perf_counter() - began)


def score(model: Any, task: str) -> Scores:
    """Our evaluation: the same 1,024 greedy episodes that our runs end with."""

    def act(obs: Tensor, noise: Tensor) -> Tensor:
        inputs = model.get_env().normalize_obs(obs.numpy())
        return torch.from_numpy(np.asarray(model.predict(inputs, deterministic=True)[0]))

    policy: Any = act
    return evaluate(TorchEngine(make_task(task), torch.device("cpu")), policy, 1024, seed=0)


def pendulum(steps: int, seed: int) -> dict[str, float]:
    """Steps a second on Gymnasium's Pendulum-v1, with our default settings."""
    envs = VecNormalize(make_vec_env("Pendulum-v1", NUM_ENVS, seed), norm_reward=False)
    model = PPO("MlpPolicy", envs, seed=seed, device="cpu", clip_range_vf=0.2, **PAPER_SETTINGS)
    began = time.perf_counter()
    model.learn(steps)
    return {"rate": model.num_timesteps / (time.perf_counter() - began)}


def sac(steps: int, seed: int) -> dict[str, float]:
    """With its defaults, which are ours too."""
    model, began = SAC("MlpPolicy", "Pendulum-v1", seed=seed, device="cpu"), time.perf_counter()
    rate = model.learn(steps).num_timesteps / (time.perf_counter() - began)
    return {"rate": rate, "return": float(evaluate_policy(model, make_vec_env("Pendulum-v1", 20, 0), 100)[0])}
