"""The end of an episode that would otherwise never come."""

from typing import Any

import gymnasium

CUT = "apg_bench/cut"


class Cut(gymnasium.Wrapper):
    """A time limit that says in `info` when it, and not the env, ended an episode."""

    def __init__(self, env: gymnasium.Env, steps: int) -> None:
        super().__init__(env)
        self._limit, self._steps = steps, 0

    def reset(self, **options: Any) -> Any:
        self._steps = 0
        return self.env.reset(**options)

    def step(self, action: Any) -> Any:
        obs, reward, terminated, truncated, info = self.env.step(action)
        self._steps += 1
        if self._steps >= self._limit and not (terminated or truncated):
            return obs, reward, False, True, {CUT: True}
        return obs, reward, terminated, truncated, info
