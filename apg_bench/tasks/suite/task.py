"""`env=dmc`: one of the suite's tasks, with dm_control's rewards, observations and start states."""

import copy
import functools
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from apg_bench.config.fields import Count
from apg_bench.errors import UserError
from apg_bench.mujoco_log import silenced
from apg_bench.tasks.canvas import Canvas
from apg_bench.tasks.robots.parts_task import PartsTask
from apg_bench.tasks.suite import classic, legged, manipulation
from apg_bench.tasks.suite.domain import Domain
from apg_bench.tasks.terms import Fields

_TASKS: dict[str, Any] = {
    "acrobot-swingup": classic.Acrobot,
    "ball_in_cup-catch": manipulation.BallInCup,
    "cartpole-balance": functools.partial(classic.Cartpole, swings_up=False),
    "cartpole-swingup": classic.Cartpole,
    "cartpole-swingup_sparse": classic.SparseCartpole,
    "cheetah-run": legged.Cheetah,
    "finger-spin": manipulation.FingerSpin,
    "finger-turn_easy": manipulation.FingerTurn,
    "finger-turn_hard": manipulation.FingerTurn,
    "fish-swim": classic.Fish,
    "hopper-hop": functools.partial(legged.Hopper, speed=2),
    "hopper-stand": legged.Hopper,
    "humanoid-run": functools.partial(legged.Humanoid, speed=10),
    "humanoid-stand": legged.Humanoid,
    "humanoid-walk": functools.partial(legged.Humanoid, speed=1),
    "pendulum-swingup": classic.Pendulum,
    "quadruped-run": functools.partial(legged.Quadruped, speed=5),
    "quadruped-walk": functools.partial(legged.Quadruped, speed=0.5),
    "reacher-easy": manipulation.Reacher,
    "reacher-hard": manipulation.Reacher,
    "walker-run": functools.partial(legged.Walker, speed=8),
    "walker-stand": legged.Walker,
    "walker-walk": functools.partial(legged.Walker, speed=1),
}


@dataclass(frozen=True, kw_only=True)
class DeepMindControl(PartsTask):
    task: str
    frame_skip: Count | None = None  # type: ignore[assignment]  # None is the suite's.

    action_repeat = 2

    @property
    def path(self) -> Path:
        return Path(f"{self.task.partition('-')[0]}.xml")

    @property
    def steps_a_frame(self) -> int:
        return max(1, round(super().steps_a_frame / self.action_repeat))

    @property
    def frames_per_second(self) -> int:  # type: ignore[override]
        return round(1 / (self.dt * self.action_repeat * self.steps_a_frame))

    def start(self, n: int, generator: torch.Generator) -> dict[str, Tensor]:
        return self._domain.first_fields(n, generator)

    def transition(self, state: Fields, action: Tensor) -> Fields:
        scale, shift = map(action.new_tensor, self.action_map()[:2])
        return self._domain.with_sensors(self.advance(state, shift + scale * action))

    def action_map(self) -> list[Any]:
        low, high = self.robot.mj.actuator_ctrlrange.T
        return [(high - low) / 2, (high + low) / 2, low, high]

    def draw(self, state: list[float], canvas: Canvas, marker: list[float] | None = None) -> None:
        target = self.fields(torch.tensor([state])).stored_fields.get("target")
        super().draw(state, canvas, None if target is None else target[0].tolist())

    def _model_to_show(self) -> Any:
        """The file's target stays where it is, so the marker takes its place."""
        mj = copy.copy(super()._model_to_show())
        if "target" in self._layout.shapes:
            mj.geom_rgba[[geom for geom in range(mj.ngeom) if mj.geom(geom).name == "target"]] = 0
        return mj

    def _holders(self) -> list[Any]:
        return [self, self._domain]

    def _load(self) -> tuple[Any, list[str]]:
        return self._suite_model[0], []

    @property
    def _time_steps(self) -> int:
        return self.frame_skip or self._suite_model[1]

    @functools.cached_property
    def _suite_model(self) -> tuple[Any, int]:
        """And the time steps of a control. A reset gives the model its task's own sizes and damping."""
        (env := self._new_env(0)).reset()
        return copy.copy(env.physics.model.ptr), round(env.control_timestep() / env.physics.timestep())

    @functools.cached_property
    def _domain(self) -> Domain:
        robot = self.robot
        return _TASKS[self.task](robot)

    @silenced()
    def _new_env(self, seed: int) -> Any:
        if self.task not in _TASKS:
            raise UserError(f"env.task={self.task}: no such task; choose from {', '.join(_TASKS)}")
        try:
            with warnings.catch_warnings(action="ignore"):  # It looks for a display.
                from dm_control import suite
        except ImportError as error:
            raise UserError(f"env=dmc needs dm_control ({error}): pip install 'apg-bench[dmc]'") from None
        return suite.load(*self.task.split("-"), task_kwargs={"random": seed % 2**32})

    @torch.no_grad()
    def play_reference(self, policy: Any, episodes: int, seed: int) -> dict[str, float]:
        """Episodes in dm_control itself."""
        envs, (scale, shift, _, _), total = (
            [self._new_env(seed * episodes + number) for number in range(episodes)],
            self.action_map(),
            0.0,
        )
        steps, memory = [env.reset() for env in envs], torch.zeros(episodes, policy.memory_size)
        for _ in range(self.horizon):
            obs = [np.concatenate([np.ravel(part) for part in step.observation.values()]) for step in steps]
            actions, memory = policy(np.array(obs), memory)
            controls = shift + scale * actions.clamp(-1, 1).numpy()
            for _ in range(self.action_repeat):
                steps = [env.step(ctrl) for env, ctrl in zip(envs, controls, strict=True)]
                total += sum(float(step.reward) for step in steps)
            if steps[0].last():
                break
        return {"dm_control/return": total / episodes}
