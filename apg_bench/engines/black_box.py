"""Rollouts on any Gymnasium env. Its state lives in the env, so it cannot be differentiated or saved."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from torch import Tensor

from apg_bench.agent.policy import Policy
from apg_bench.engines.base import Engine, Envs, Episodes, Trajectory
from apg_bench.tasks.gym import GymTask


class GymEngine(Engine):
    name = "gym"

    def __init__(self, task: GymTask, device: torch.device) -> None:
        super().__init__(task, device)
        self._action_map = task.action_map()
        self._vector: SyncVectorEnv | None = None

    def start(self, num_envs: int, generator: torch.Generator) -> Envs:
        self._vector = None
        zeros = torch.zeros(num_envs, dtype=torch.int32)
        return Envs(torch.zeros(num_envs, self.task.obs_dim), zeros, torch.zeros(0), zeros)

    def restock(self, envs: Envs, steps: int, generator: torch.Generator) -> None:
        """Begin fresh episodes if there are none yet: at the start, and after a resume."""
        if self._vector is None:
            # The default, next-step auto-reset would add a false transition after each episode.
            makers = [self.task.make] * len(envs.state)
            self._vector = SyncVectorEnv(makers, autoreset_mode=AutoresetMode.SAME_STEP)
            envs.state = self._tensor(self._vector.reset(seed=draw_seeds(len(makers), generator))[0])

    @torch.no_grad()
    def rollout(
        self,
        policy: Policy,
        envs: Envs,
        noise: Tensor,
        *,
        differentiable: bool = False,
        seg: int | None = None,
        terminate: bool = True,
        reward_weights: Tensor | None = None,
    ) -> Trajectory:
        assert self._vector is not None and not differentiable
        steps = []
        for step_noise in noise:
            action = policy(envs.state, step_noise)
            obs, reward, terminated, truncated, info = self._vector.step(self.env_actions(action))
            done = terminated | truncated
            reached = [info["final_obs"][env] if done[env] else obs[env] for env in range(len(obs))]
            flags = [self._tensor(flag, torch.bool) for flag in (np.zeros_like(done), terminated, done)]
            steps.append((envs.state, action, self._tensor(reward), self._tensor(reached), *flags))
            envs.state = self._tensor(obs)
        return Trajectory(*(torch.stack(column) for column in zip(*steps, strict=True)))

    @torch.no_grad()
    def play(self, policy: Policy, count: int, generator: torch.Generator) -> Episodes:
        envs = [self.task.make() for _ in range(count)]
        obs = [env.reset(seed=seed)[0] for env, seed in zip(envs, draw_seeds(count, generator), strict=True)]
        returns, lengths, successes = np.zeros(count), np.zeros(count), dict[int, bool]()
        running = list(range(count))
        while running:
            actions = self.env_actions(policy(self._tensor([obs[index] for index in running])))
            for index, action in zip(list(running), actions, strict=True):
                obs[index], reward, terminated, truncated, info = envs[index].step(action)
                returns[index] += reward
                lengths[index] += 1
                if (flag := info.get("is_success", info.get("success"))) is not None:
                    successes[index] = successes.get(index, False) or bool(flag)
                if terminated or truncated:
                    running.remove(index)
                    envs[index].close()
        success = torch.tensor([successes.get(index, False) for index in range(count)]) if successes else None
        return Episodes(torch.tensor(returns), torch.tensor(returns), torch.tensor(lengths), success)

    @torch.no_grad()
    def frames(self, policy: Policy, episodes: int, generator: torch.Generator) -> Iterator[Any]:
        """The env's own pictures of greedy episodes."""
        with self.task.make(render_mode="rgb_array") as env:
            for seed in draw_seeds(episodes, generator):
                (obs, _), ended = env.reset(seed=seed), False
                while not ended:
                    yield self.task.picture(env)
                    obs, _, terminated, truncated, _ = env.step(self.env_actions(policy(self._tensor([obs])))[0])
                    ended = terminated or truncated

    def env_actions(self, actions: Tensor) -> np.ndarray:
        """The policy's actions [env, action] in the env's own bounds, shape and type."""
        scale, shift, low, high = self._action_map
        space = self.task.action_space
        fitted = np.clip(actions.cpu().numpy() * scale + shift, low, high)
        return fitted.astype(space.dtype).reshape(len(actions), *space.shape)

    def _tensor(self, values: object, dtype: torch.dtype = torch.float32) -> Tensor:
        return torch.tensor(np.asarray(values), dtype=dtype, device=self.device)


def draw_seeds(count: int, generator: torch.Generator) -> list[int | None]:
    """Unrelated seeds: Gymnasium's s, s + 1, ... would give neighbouring runs the same episodes."""
    return list(torch.randint(2**31, (count,), generator=generator, device=generator.device).tolist())
