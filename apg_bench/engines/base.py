"""What every engine does."""

import functools
from abc import ABC, abstractmethod
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.utils._pytree import tree_map, tree_map_only

from apg_bench.agent.normalizer import Normalizer
from apg_bench.agent.policy import Policy
from apg_bench.engines.graphs import Graphs
from apg_bench.engines.objective import Objective
from apg_bench.engines.records import Envs as Envs
from apg_bench.engines.records import Episodes as Episodes
from apg_bench.engines.records import Trajectory as Trajectory
from apg_bench.errors import UserError
from apg_bench.kernels.moments import MomentsUpdate
from apg_bench.tasks.base import expect_shape
from apg_bench.tasks.curriculum import Curriculum

MIN_STEPS_A_THREAD = 3200  # With fewer env steps than this in a rollout, a thread costs more than it saves.
MIN_START_POOL = 8192  # Draw at least this many start states at once, so that drawing is rare.
STEPS_A_START = 8  # Under a curriculum, one start state is drawn for so many steps. If they run out, the last repeats.
STRETCH = 20  # An evaluation drops the envs that have failed after every so many steps.


class Engine(ABC):
    name: ClassVar[str]
    remark: str | None = None  # Why `engine=auto` did not take a faster one.
    reuses_tensors = False  # If set, a rollout may overwrite the last trajectory of the same envs, and their state.

    def __init__(self, task: Any, device: torch.device, dtype: torch.dtype = torch.float32) -> None:
        self.task, self.device, self.dtype = task, device, dtype
        self.uses_kernels = self.name != "torch" and device.type == "cpu"
        self._spare_starts: tuple[Tensor | None, int] = None, 0  # A queue, and how many every env has left at least.
        self.last_noise = torch.empty(0)
        self.warnings: dict[str, None] = {}  # What the run should tell its user, in order.
        self.graphs = Graphs()
        self.curriculum: Curriculum | None = task.new_curriculum() if task.differentiable else None
        if getattr(self.curriculum, "needs_success", False) and not task.defines_success:
            raise UserError(f"{type(task).__name__}: its curriculum needs successes, and it defines none")

    @abstractmethod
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
        """Advance `envs` by one step for each row of `noise` [time, env, action + task noise], with auto-reset.

        Gradients are cut every `seg` steps and at an env's own resets. With `terminate`, success ends an
        episode. `restock` must have been called, since a rollout draws no random numbers.

        If the loss is the rewards' sum with `reward_weights` [time, env], an engine may skip autograd and
        return that sum's `gradient`. With an `objective`, every engine returns its gradient.
        """

    @property
    def stepwise(self) -> "Engine":
        """An engine for the same task whose differentiable rollouts have `step_actions`."""
        return self

    def update_normalizer(self, normalizer: Normalizer, obs: Tensor) -> None:
        if self.uses_kernels:
            # A live rollout keeps the shift and scale that it used.
            normalizer.replace(shift=normalizer.shift.clone(), scale=normalizer.scale.clone())
            self._update_moments(normalizer, obs)
        else:
            normalizer.update(obs)

    @functools.cached_property
    def _update_moments(self) -> MomentsUpdate:
        return MomentsUpdate()

    def start(self, num_envs: int, generator: torch.Generator) -> Envs:
        state = self._draw_starts(num_envs, generator)
        zeros = torch.zeros(num_envs, dtype=torch.int32, device=self.device)
        age = torch.arange(num_envs).to(zeros) * self.task.horizon // num_envs if self.task.staggers_episodes else zeros
        return Envs(state, age, state[None], zeros + 1)

    def restock(self, envs: Envs, steps: int, generator: torch.Generator) -> None:
        """Make sure that every env could reset at each of the next `steps` steps."""
        starts, spare = self._spare_starts
        if self.curriculum:  # The curriculum has changed since the start states were drawn.
            spare = 0
        elif starts is not envs.starts or spare < steps:  # Reading `used` takes as long as twenty env steps.
            spare = len(envs.starts) - int(envs.used.max())
        if spare < steps:
            ample = steps + max(steps, MIN_START_POOL // len(envs.state))
            spare = -(-steps // STEPS_A_START) if self.curriculum else ample
            self._renew_starts(envs, spare, generator)
        self._spare_starts = envs.starts, spare - steps

    def _renew_starts(self, envs: Envs, each: int, generator: torch.Generator) -> None:
        num_envs = len(envs.state)
        envs.starts = self._draw_starts(each * num_envs, generator).view(each, num_envs, -1)
        envs.used = torch.zeros_like(envs.used)

    def noise(self, steps: int, num_envs: int, generator: torch.Generator) -> Tensor:
        shape = steps, num_envs, self.task.action_dim + self.task.noise_dim
        if not self.reuses_tensors or self.last_noise.shape != shape:
            self.last_noise = torch.empty(shape, device=self.device, dtype=self.dtype)
        return self.last_noise.normal_(generator=generator)

    def greedy_noise(self, num_envs: int, generator: torch.Generator) -> Tensor | None:
        """For whole episodes: none for the actions, and the task's own if it has any."""
        if not self.task.noise_dim:
            return None
        shape = self.task.horizon, num_envs, self.task.noise_dim
        noise = torch.randn(shape, generator=generator, device=generator.device)
        return torch.nn.functional.pad(noise, (self.task.action_dim, 0)).to(self.device, self.dtype)

    def whole_episodes(self, policy: Policy, starts: Tensor, noise: Tensor | None = None, **how: Any) -> Trajectory:
        """Roll `starts` [env, state] to the time limit, through any success; greedily if there is no noise.

        An env that fails or is truncated begins again from its start.
        """
        return self.rollout(policy, *self._episode_inputs(starts, noise), terminate=False, **how)

    def play(self, policy: Policy, count: int, generator: torch.Generator) -> Episodes:
        """Greedy episodes that end at the first success, if not before. One rollout gives the held return too."""
        inputs = self._episode_inputs(self.task.reset(count, generator), self.greedy_noise(count, generator))
        rewards, success, failure, done, metrics = self._until_ends(policy, *inputs)
        if self.task.scored_by:
            rewards = metrics.pop(self.task.scored_by)
        rewards, success = rewards.where(until_first(done), 0), success if failure is None else success & ~failure
        running = until_first(success | done)
        return Episodes(
            returns=rewards.where(running, 0).sum(0),
            held_returns=rewards.sum(0),
            lengths=running.sum(0),
            success=(success & running).any(0) if self.task.defines_success else None,
            failure=None if failure is None else (failure & running).any(0),
            metrics={name: values.where(running, 0).sum(0) for name, values in metrics.items()},
        )

    def _until_ends(self, policy: Policy, envs: Envs, noise: Tensor) -> Any:
        """The rewards, success, failure, done and metrics [time, env], with zeros from soon after an env is done."""
        count, stretches = len(envs.state), []
        playing = torch.arange(count, device=self.device)

        def of_all_envs(values: Tensor) -> Tensor:
            return values.new_zeros(len(values), count).index_copy_(1, playing, values)

        steps = STRETCH
        while len(noise):
            found, noise = self._outcomes(policy, envs, noise[:steps]), noise[steps:]
            outcomes = found.rewards, found.success, found.failure, found.done, found.metrics
            stretches.append(tree_map_only(Tensor, of_all_envs, outcomes))
            if found.failure is None:
                steps = len(noise)
            elif not len(kept := (~found.done.any(0)).nonzero()[:, 0]):
                break
            elif len(kept) < len(playing):
                kept = kept.repeat(2) if len(kept) == 1 else kept  # A task's squeeze() would drop a batch of one.
                envs = Envs(envs.state[kept], envs.age[kept], envs.starts[:, kept].contiguous(), envs.used[kept])
                playing, noise = playing[kept], noise[:, kept] if any(noise.stride()) else noise[:, : len(kept)]
        return tree_map(lambda *parts: None if parts[0] is None else torch.cat(parts), *stretches)

    def _outcomes(self, policy: Policy, envs: Envs, noise: Tensor) -> Trajectory:
        """A rollout through any success, of which only the rewards, flags and metrics are read."""
        return self.rollout(policy, envs, noise, terminate=False)

    def _episode_inputs(self, starts: Tensor, noise: Tensor | None) -> tuple[Envs, Tensor]:
        task, zeros = self.task, torch.zeros(len(starts), dtype=torch.int32, device=self.device)
        starts = starts.to(self.device, self.dtype).contiguous()
        if noise is None:
            noise = starts.new_zeros(()).expand(task.horizon, len(starts), task.action_dim + task.noise_dim)
        return Envs(starts, zeros, starts[None], zeros), noise

    def _draw_starts(self, count: int, generator: torch.Generator) -> Tensor:
        try:
            starts = self.task.reset(count, generator, *([self.curriculum] if self.curriculum else []))
        except TypeError as error:
            if self.curriculum and "positional argument" in str(error):
                raise UserError(f"{error}: a task with a curriculum takes it there, as curriculum=None") from None
            raise
        expect_shape(self.task, "reset()'s state", starts, (count, self.task.state_dim))
        return starts.to(self.device, self.dtype).contiguous()


def until_first(flags: Tensor) -> Tensor:
    """[time, env]: true up to each env's first flag, and at it."""
    return flags.cumsum(0, dtype=torch.int32) == flags
