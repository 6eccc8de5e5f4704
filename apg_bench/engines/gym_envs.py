"""The tasks as Gymnasium envs, single and vector. Keyword arguments override the task's constants."""

from typing import Any

import gymnasium
import numpy as np
import torch
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from apg_bench.api import make_task
from apg_bench.engines.autograd import advance
from apg_bench.errors import UserError


class _Batch:
    """The episodes behind either kind of env."""

    def __init__(self, task: str, count: int, render_mode: str | None, constants: dict[str, Any]) -> None:
        if render_mode not in (None, "rgb_array"):
            raise UserError(f"render_mode={render_mode!r}: only 'rgb_array' is supported")
        self.task = make_task(task, **constants)
        self.state, self.age = torch.zeros(count, self.task.state_dim), torch.zeros(count, dtype=torch.int32)
        limit = np.finfo(np.float32).max
        self.observation_space = gymnasium.spaces.Box(-limit, limit, (self.task.obs_dim,))
        self.action_space = gymnasium.spaces.Box(-1, 1, (self.task.action_dim,))

    def reset(self, which: np.ndarray, random: np.random.Generator) -> None:
        mask, generator = torch.from_numpy(which), torch.Generator().manual_seed(int(random.integers(2**63)))
        self.state[mask], self.age[mask] = self.task.reset(int(which.sum()), generator), 0

    def step(self, actions: Any) -> list[np.ndarray]:
        """-> reward, success, terminated, truncated"""
        action = torch.tensor(np.asarray(actions), dtype=torch.float32).view(len(self.state), self.task.action_dim)
        self.state, self.age, *outcome = advance(
            self.task, self.state, self.age, action, self.task.terminate_on_success
        )
        return [values.numpy() for values in outcome]

    def observe(self) -> np.ndarray:
        return self.task.observe(self.state).numpy().copy()

    def frames(self) -> tuple[np.ndarray, ...]:
        return tuple(self.task.render(state) for state in self.state.tolist())


class TaskEnv(gymnasium.Env):
    metadata = {"render_modes": ["rgb_array"], "render_fps": 25}  # noqa: RUF012

    def __init__(self, task: str, render_mode: str | None = None, **constants: Any) -> None:
        self.batch, self.render_mode = _Batch(task, 1, render_mode, constants), render_mode
        self.observation_space, self.action_space = self.batch.observation_space, self.batch.action_space
        self.metadata = {**self.metadata, "render_fps": self.batch.task.frames_per_second}

    def reset(self, *, seed: int | None = None, options: dict | None = None) -> tuple[np.ndarray, dict]:
        super().reset(seed=seed)
        self.batch.reset(np.ones(1, bool), self.np_random)
        return self.batch.observe()[0], {}

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict]:
        reward, success, terminated, truncated = (values.item() for values in self.batch.step(action))
        return self.batch.observe()[0], reward, terminated, truncated, {"is_success": success}

    def render(self) -> Any:
        return self.batch.frames()[0] if self.render_mode else None


class TaskVectorEnv(VectorEnv):
    """Resets in the step that ends an episode; `info["final_obs"]` holds the observation before that."""

    metadata = {**TaskEnv.metadata, "autoreset_mode": AutoresetMode.SAME_STEP}  # noqa: RUF012

    def __init__(
        self,
        task: str,
        num_envs: int = 1,
        render_mode: str | None = None,
        max_episode_steps: int | None = None,
        **constants: Any,
    ) -> None:
        constants |= {"horizon": max_episode_steps} if max_episode_steps else {}
        self.batch, self.num_envs = _Batch(task, num_envs, render_mode, constants), num_envs
        self.render_mode = render_mode
        self.single_observation_space = self.batch.observation_space
        self.single_action_space = self.batch.action_space
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)

    def reset(self, *, seed: int | None = None, options: dict | None = None) -> tuple[np.ndarray, dict]:
        super().reset(seed=seed)
        self.batch.reset((options or {}).get("reset_mask", np.ones(self.num_envs, bool)), self.np_random)
        return self.batch.observe(), {}

    def step(self, actions: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict]:
        reward, success, terminated, truncated = self.batch.step(actions)
        info: dict[str, Any] = {"is_success": success, "_is_success": np.ones_like(success)}
        if (done := terminated | truncated).any():
            final_info = {"is_success": success, "_is_success": done}
            info |= {
                "final_obs": self.batch.observe(),
                "_final_obs": done,
                "final_info": final_info,
                "_final_info": done,
            }
            self.batch.reset(done, self.np_random)
        return self.batch.observe(), reward, terminated, truncated, info

    def render(self) -> Any:
        return self.batch.frames() if self.render_mode else None
