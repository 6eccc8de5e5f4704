"""Stable-Baselines3's PPO on our Gymnasium envs."""

import time
from typing import Any

import gymnasium
import numpy as np
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize
from torch import Tensor

from apg_bench import GYMNASIUM_IDS, make_task
from apg_bench.engines.autograd import TorchEngine
from apg_bench.runs.evaluation import Scores, evaluate

NUM_ENVS = 4
PAPER_SETTINGS = {"n_steps": 128, "batch_size": 128, "n_epochs": 4, "learning_rate": 2.5e-4, "ent_coef": 0.01}


def train(task: str, steps: int, seed: int = 0, **settings: Any) -> tuple[Any, float]:
    """The trained model, and its steps a second. With no `settings`, it has the library's defaults."""
    env_id = next(env_id for env_id, name in GYMNASIUM_IDS.items() if name == task)
    envs = VecNormalize(make_vec_env(lambda: gymnasium.make(env_id), NUM_ENVS, seed))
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
