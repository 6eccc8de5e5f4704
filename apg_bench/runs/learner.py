"""A run's live objects, built from its config: the task, the engine, the algorithm and the training state."""

import dataclasses
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from apg_bench.activity import doing
from apg_bench.algos.base import Algorithm, Context, Update
from apg_bench.algos.memory import holds_objects
from apg_bench.algos.state import TrainState, architecture_of, generator_for
from apg_bench.config import components
from apg_bench.config.machine import EVAL_BATCH
from apg_bench.config.schema import Config
from apg_bench.engines.autograd import TorchEngine
from apg_bench.engines.base import Engine, Trajectory
from apg_bench.engines.selection import make_engine, usable_device
from apg_bench.errors import UserError
from apg_bench.runs.best_policy import keep_best
from apg_bench.tasks.curriculum import Curriculum
from apg_bench.tasks.history import with_history, without_history
from apg_bench.tasks.non_finite import describe_step


@doing("Building the task")
def engine_for(config: Config) -> Engine:
    task = with_history(components.build(config.env, "env"), config.obs_history)
    return make_engine(config, task, architecture_of(config, task), usable_device(config))


@contextmanager
def torch_threads(count: int) -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


class Learner:
    def __init__(self, config: Config, engine: Engine | None = None) -> None:
        self.config, self.engine = config, engine or engine_for(config)
        self.algorithm: Algorithm = components.build(config.algo, "algo")
        parts = (components.build(getattr(config, key), key) for key in ("bootstrap", "segment"))
        self.context = Context(config, self.engine, *parts)
        self.why_skipped = "a value was NaN or infinite"
        with torch_threads(1):  # The orthogonal initialisation's rounding depends on the thread count.
            self.state = TrainState.initial(config, self.engine)

    def let_rollouts_share_tensors(self) -> None:
        """The caller must be done with each update before the next. It stays off for a user's components."""
        parts = self.algorithm, self.context.bootstrap, self.context.segment
        self.engine.reuses_tensors = all(type(part).__module__.startswith("apg_bench.") for part in parts)

    def leave_compiled_step(self) -> None:
        self.engine = TorchEngine(self.engine.task, self.engine.device)
        self.engine.curriculum = self.state.curriculum
        self.context = dataclasses.replace(self.context, engine=self.engine, scratch={})

    @doing("Warming up with a trial update")
    def warm_up(self) -> None:
        """Compile every kernel, by an update on a state that is thrown away."""
        if self.engine.task.differentiable:
            with torch.random.fork_rng(devices=[]):
                state = TrainState.initial(self.config, self.engine)
                update = self.algorithm.update(state, self.context)
            self.engine.update_normalizer(state.policy.normalizer, update.trajectory.obs.detach())

    def load(self, saved: dict[str, Any]) -> None:
        if holds_objects(saved["memory"]):  # A checkpoint holds no code: an update makes the objects to restore into.
            self.algorithm.update(self.state, self.context)
            self.engine.start(self.config.num_envs, self.state.generators["starts"])
        self.state.load_state_dict(saved)

    def update(self) -> Update:
        config, state, counters = self.config, self.state, self.state.counters
        done = counters.updates
        self.context.lr_fraction = config.budget_at(done).lr_fraction(done) if config.anneal_lr else 1.0
        if self.engine.device.type == "cuda":  # Users' code may draw from its global generator, which is not saved.
            seed = generator_for("global", config.seed, counters.updates).initial_seed()
            torch.cuda.default_generators[self.engine.device.index].manual_seed(seed)
        update = self.algorithm.update(state, self.context)
        if update.trajectory.actions.requires_grad:
            update.trajectory = update.trajectory.detached()
        keep_best(state, self.context)
        counters.updates += 1
        counters.env_steps += update.trajectory.rewards.numel()
        if update.trajectory.blow_ups is not None:
            counters.blow_ups += update.trajectory.blow_ups
        elif (blow_ups := update.trajectory.metrics.get("blow_ups")) is not None:
            counters.blow_ups += int(blow_ups.count_nonzero())
        if state.curriculum and update.finite:
            update.metrics |= self._update_curriculum(state.curriculum, update.trajectory)
        if counters.updates == 1:
            state.state_dict()  # What a checkpoint cannot hold is refused now, and not after hours.
        if not update.finite:
            self._recover(update)
            return update
        made = update.grad_steps
        counters.grad_steps += self.algorithm.grad_steps_per_update() if made is None else made
        counters.skipped_in_a_row = 0
        has_chosen = (config.keep_best or 1) > 1 and counters.updates == config.budget_at(done).updates
        if config.normalize_obs and not has_chosen:  # The chosen policy is to stay as it was played.
            self.engine.update_normalizer(state.policy.normalizer, update.trajectory.obs)
        return update

    @torch.no_grad()
    def _update_curriculum(self, curriculum: Curriculum, trajectory: Trajectory) -> dict[str, float]:
        assert trajectory.states is not None
        own_states = trajectory.states[..., : without_history(self.engine.task).state_dim]
        progress = (updates := self.state.counters.updates) / self.config.budget_at(updates - 1).updates
        logged = curriculum.update(dataclasses.replace(trajectory, states=own_states), progress) or {}
        return {f"curriculum/{name}": value for name, value in logged.items()}

    def why_evaluation_fails(self) -> str:
        """The end of a sentence on a final return that is not finite."""
        engine, settings, policy = self.engine, self.config.eval, self.state.policy
        if not engine.task.differentiable:
            return ""
        generator, count = generator_for("evaluation", settings.seed), min(settings.episodes, EVAL_BATCH)
        starts, noise = engine.task.reset(count, generator), engine.greedy_noise(count, generator)
        return self._first_non_finite(engine.whole_episodes(policy, starts, noise), noise)

    def _first_non_finite(self, trajectory: Trajectory, noise: Tensor | None) -> str:
        """`noise` [time, env, action + task noise] is the rollout's."""
        task, states = self.engine.task, trajectory.states
        places = (~(trajectory.rewards.isfinite() & trajectory.next_obs.isfinite().all(-1))).nonzero()
        if states is None or not len(places):
            return ""
        time, env = places[0].tolist()
        while time and not states[time, env].isfinite().all():  # A state that is not observed may have gone first.
            time -= 1
        own_noise = states.new_zeros(task.noise_dim)
        if noise is not None and task.noise_dim:
            own_noise = noise[time, env, task.action_dim :]
        action = self.state.policy.squashed(trajectory.actions[time, env])
        if not action.isfinite().all():
            return ": the policy's own action is, so its weights have diverged; lower lr"
        return f": at step {time + 1} of a rollout, {describe_step(task, states[time, env], action, own_noise)}"

    def _recover(self, update: Update) -> None:
        counters, trajectory = self.state.counters, update.trajectory
        counters.skipped_updates += 1
        counters.skipped_in_a_row += 1
        parts = {"a reward": trajectory.rewards, "an observation": trajectory.next_obs}
        cause = next((name for name, values in parts.items() if not values.isfinite().all()), None)
        self.why_skipped = "the gradient was NaN or infinite; lower lr or seg, or set adjoint_clip=4"
        if cause:
            where = self._first_non_finite(trajectory, self.engine.last_noise)
            self.why_skipped = f"{cause} was NaN or infinite{where}"
        if counters.skipped_in_a_row >= self.config.max_skipped_updates:
            raise UserError(
                f"{counters.skipped_in_a_row} updates in a row were not finite (max_skipped_updates), by step "
                f"{counters.env_steps:,}: {self.why_skipped}"
            )
        # The envs' own state may be what is not finite.
        self.state.envs = self.engine.start(self.config.num_envs, self.state.generators["starts"])
