"""Rollouts on any Gymnasium env. Its state lives in the env, so it cannot be differentiated or saved."""

from collections.abc import Iterator, Mapping
from typing import Any

import gymnasium
import numpy as np
import torch
from torch import Tensor

from apg_bench.agent.policy import Policy, steppable
from apg_bench.engines.base import Engine, Envs, Episodes, Trajectory
from apg_bench.engines.objective import Objective
from apg_bench.errors import UserError
from apg_bench.tasks.gym import GymTask
from apg_bench.tasks.gym_cut import CUT


class GymEngine(Engine):
    """It steps the envs itself: Gymnasium's vector envs must stack every `info`, and not all can be stacked."""

    name = "gym"

    def __init__(self, task: GymTask, device: torch.device) -> None:
        super().__init__(task, device)
        self._action_map, self._space, self._rounds = task.action_map(), task.action_space, task.whole_numbers
        self._envs: list[gymnasium.Env] = []

    def start(self, num_envs: int, generator: torch.Generator) -> Envs:
        while self._envs:
            self._envs.pop().close()
        zeros = torch.zeros(num_envs, dtype=torch.int32)
        return Envs(torch.zeros(num_envs, self.task.obs_dim), zeros, torch.zeros(0), zeros)

    def restock(self, envs: Envs, steps: int, generator: torch.Generator) -> None:
        """Begin fresh episodes if there are none yet: at the start, and after a resume."""
        if not self._envs:
            self._envs = [self.task.make() for _ in envs.state]
            seeds = draw_seeds(len(self._envs), generator)
            envs.state = self._tensor([env.reset(seed=seed)[0] for env, seed in zip(self._envs, seeds, strict=True)])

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
        objective: Objective | None = None,
    ) -> Trajectory:
        assert self._envs and not differentiable and not objective
        (steps, count, _), policy = noise.shape, steppable(policy)
        obs, next_obs = (np.empty((length, count, self.task.obs_dim), np.float32) for length in (steps + 1, steps))
        rewards, (success, terminated, done) = np.empty((steps, count), np.float32), np.zeros((3, steps, count), bool)
        obs[0], sample, drawn = envs.state.cpu().numpy(), policy.sampler(), []
        for time, step_noise in enumerate(noise):
            drawn.append(sample(torch.from_numpy(obs[time]).to(self.device), step_noise)[0])
            for index, action in enumerate(self.env_actions(policy.squashed(drawn[-1]))):
                place, env = (time, index), self._envs[index]
                next_obs[place], rewards[place], terminated[place], done[place], _ = self._step(env, action)
                done[place] |= envs.reward_floor is not None and rewards[place] < envs.reward_floor
                obs[time + 1, index] = env.reset()[0] if done[place] else next_obs[place]
        envs.state = self._tensor(obs[-1])
        arrays = obs[:-1], rewards, next_obs, success, terminated, done
        seen, *outcomes = (torch.from_numpy(values).to(self.device) for values in arrays)
        return Trajectory(seen, torch.stack(drawn), *outcomes)  # type: ignore[arg-type]

    @torch.no_grad()
    def play(self, policy: Policy, count: int, generator: torch.Generator) -> Episodes:
        policy = steppable(policy)
        envs, sample = [self.task.make() for _ in range(count)], policy.sampler()
        obs = [env.reset(seed=seed)[0] for env, seed in zip(envs, draw_seeds(count, generator), strict=True)]
        returns, lengths, successes = np.zeros(count), np.zeros(count), dict[int, bool]()
        running = list(range(count))
        seen = len(policy.normalizer.shift) if isinstance(policy, Policy) else None  # A twin may observe less.
        while running:
            drawn = sample(self._tensor([obs[index][:seen] for index in running]), None)[0]
            actions = self.env_actions(policy.squashed(drawn))
            for index, action in zip(list(running), actions, strict=True):
                obs[index], reward, _, done, info = self._step(envs[index], action)
                returns[index] += reward
                lengths[index] += 1
                if (flag := info.get("is_success", info.get("success"))) is not None:
                    successes[index] = successes.get(index, False) or bool(np.all(flag))
                if done:
                    running.remove(index)
                    envs[index].close()
        success = torch.tensor([successes.get(index, False) for index in range(count)]) if successes else None
        return Episodes(torch.tensor(returns), torch.tensor(returns), torch.tensor(lengths), success)

    def _step(self, env: Any, action: Any) -> tuple[Any, float, bool, bool, Mapping[str, Any]]:
        """-> observation, reward, terminated, done, info"""
        obs, reward, terminated, truncated, info = env.step(action)
        if not isinstance(reward, float) and np.size(reward) != 1:
            shape = np.shape(reward)
            raise UserError(f"env.id={self.task.id}: a reward must be one number, and this one has the shape {shape}")
        info = info if isinstance(info, Mapping) else {}
        if CUT in info:
            cut = f"{self.task.id} has no time limit, so episodes were cut at env.max_steps={self.task.max_steps}"
            self.warnings[f"{cut}; raise that, or set env.horizon."] = None
        number = reward if isinstance(reward, float) else np.asarray(reward).item()
        return obs, number, bool(terminated), bool(terminated or truncated), info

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
        fitted = np.minimum(np.maximum(actions.cpu().numpy() * scale + shift, low), high)
        fitted = np.rint(fitted) if self._rounds else fitted
        return fitted.astype(self._space.dtype).reshape(len(actions), *self._space.shape)

    def _tensor(self, values: object, dtype: torch.dtype = torch.float32) -> Tensor:
        return torch.tensor(np.asarray(values), dtype=dtype, device=self.device)


def draw_seeds(count: int, generator: torch.Generator) -> list[int | None]:
    """Unrelated seeds: Gymnasium's s, s + 1, ... would give neighbouring runs the same episodes."""
    return list(torch.randint(2**31, (count,), generator=generator, device=generator.device).tolist())
