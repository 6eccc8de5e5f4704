"""The tasks as Gymnasium envs, single and vector. Keyword arguments override the task's constants."""

import sys
from typing import Any

import gymnasium
import numpy as np
import torch
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from apg_bench.engines.autograd import terminations, transition, truncations
from apg_bench.errors import UserError
from apg_bench.tasks.making import make_task


class _Batch:
    """The episodes behind either kind of env."""

    def __init__(self, task: Any, count: int, render_mode: str | None, constants: dict[str, Any]) -> None:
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

    def step(self, actions: Any, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray, dict]:
        """-> reward, terminated, truncated, and the info: success and the task's metrics."""
        task, count = self.task, len(self.state)
        action = torch.tensor(np.asarray(actions), dtype=torch.float32).view(count, task.action_dim)
        noise = torch.from_numpy(random.standard_normal((count, task.noise_dim), np.float32))
        with torch.no_grad():
            step = transition(task, self.state, action, noise)
        self.state, self.age = step.state.contiguous(), self.age + 1
        info = {name: values.numpy().copy() for name, values in {"is_success": step.success, **step.metrics}.items()}
        terminated = terminations(step, task.terminate_on_success)
        return step.reward.numpy().copy(), terminated.numpy(), truncations(step, self.age >= task.horizon).numpy(), info

    def observe(self) -> np.ndarray:
        return self.task.observe(self.state).detach().numpy().copy()

    def frames(self) -> tuple[np.ndarray, ...]:
        return tuple(self.task.render(state) for state in self.state.tolist())


class TaskEnv(gymnasium.Env):
    metadata = {"render_modes": ["rgb_array"], "render_fps": 25}  # noqa: RUF012

    def __init__(
        self, task: Any, render_mode: str | None = None, max_episode_steps: int | None = None, **constants: Any
    ) -> None:
        """`task` is whatever `make_task` takes."""
        # `gymnasium.make` gives this argument only to a wrapper, which could shorten an episode but not lengthen it.
        if (caller := sys._getframe(1)).f_code is gymnasium.make.__code__:
            max_episode_steps = caller.f_locals.get("max_episode_steps")
        constants |= {"horizon": max_episode_steps} if max_episode_steps and max_episode_steps > 0 else {}
        self.batch, self.render_mode = _Batch(task, 1, render_mode, constants), render_mode
        self.observation_space, self.action_space = self.batch.observation_space, self.batch.action_space
        self.metadata = {**self.metadata, "render_fps": self.batch.task.frames_per_second}

    def reset(self, *, seed: int | None = None, options: dict | None = None) -> tuple[np.ndarray, dict]:
        super().reset(seed=seed)
        self.batch.reset(np.ones(1, bool), self.np_random)
        return self.batch.observe()[0], {}

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict]:
        *outcome, info = self.batch.step(action, self.np_random)
        reward, terminated, truncated = (values.item() for values in outcome)
        info = {key: value.item() for key, value in info.items()}
        return self.batch.observe()[0], reward, terminated, truncated, info

    def render(self) -> Any:
        return self.batch.frames()[0] if self.render_mode else None


class TaskVectorEnv(VectorEnv):
    """By default it resets in the step that ends an episode, and `info["final_obs"]` has the observation before that.

    With `autoreset_mode="NextStep"` it resets in the following step, as Gymnasium's own vector envs do.
    """

    metadata = {**TaskEnv.metadata, "autoreset_mode": AutoresetMode.SAME_STEP}  # noqa: RUF012

    def __init__(
        self,
        task: Any,
        num_envs: int = 1,
        render_mode: str | None = None,
        max_episode_steps: int | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.SAME_STEP,
        **constants: Any,
    ) -> None:
        self.metadata = {**self.metadata, "autoreset_mode": AutoresetMode(autoreset_mode)}
        self._ended = np.zeros(num_envs, bool)
        constants |= {"horizon": max_episode_steps} if max_episode_steps else {}
        self.batch, self.num_envs = _Batch(task, num_envs, render_mode, constants), num_envs
        self.render_mode = render_mode
        self.single_observation_space = self.batch.observation_space
        self.single_action_space = self.batch.action_space
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)

    def reset(self, *, seed: int | None = None, options: dict | None = None) -> tuple[np.ndarray, dict]:
        super().reset(seed=seed)
        which = (options or {}).get("reset_mask", np.ones(self.num_envs, bool))
        self.batch.reset(which, self.np_random)
        self._ended = self._ended & ~which
        return self.batch.observe(), {}

    def step(self, actions: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict]:
        reward, terminated, truncated, values = self.batch.step(actions, self.np_random)
        mode, stepped = self.metadata["autoreset_mode"], ~self._ended
        if self._ended.any():  # Their step is a reset.
            self.batch.reset(self._ended, self.np_random)
            reward, terminated, truncated = reward * stepped, terminated & stepped, truncated & stepped
        info: dict[str, Any] = {**values, **{f"_{name}": stepped for name in values}}
        done = terminated | truncated
        if mode == AutoresetMode.NEXT_STEP:
            self._ended = done
        elif mode == AutoresetMode.SAME_STEP and done.any():
            final_info = {**values, **{f"_{name}": done for name in values}}
            info |= {"final_obs": self.batch.observe(), "_final_obs": done}
            info |= {"final_info": final_info, "_final_info": done}
            self.batch.reset(done, self.np_random)
        return self.batch.observe(), reward, terminated, truncated, info

    def render(self) -> Any:
        return self.batch.frames() if self.render_mode else None
