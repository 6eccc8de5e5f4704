"""A run's whole configuration as typed objects. `docs/config.md` describes every key."""

import dataclasses
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, Field

from apg_bench.config import components
from apg_bench.config.components import AlgorithmSettings, TaskSettings
from apg_bench.config.fields import Count, File, Fraction, Natural, Number, Positive, Settings, checked
from apg_bench.errors import UserError

COMPONENTS = ("env", "algo", "bootstrap", "segment")
MIN_ENVS_FOR_CUDA = 512


def _device(name: str) -> str:
    if not re.fullmatch(r"auto|cpu|cuda(:\d+)?", name):
        raise ValueError("must be auto, cpu, cuda or cuda:N")
    return name


def _slurm_word(text: str) -> str:
    # These go into #SBATCH lines, where a line break would start a command.
    if not re.fullmatch(r"[\w.,:@+&|*\[\]()-]+", text):
        raise ValueError("must be a SLURM name, without spaces, quotes or line breaks")
    return text


Beta = Annotated[Number, Field(ge=0, lt=1)]
SlurmWord = Annotated[str, AfterValidator(_slurm_word)]


@dataclass(frozen=True, kw_only=True)
class AdamConfig(Settings):
    beta1: Beta
    beta2: Beta
    eps: Positive


@dataclass(frozen=True, kw_only=True)
class NetworkConfig(Settings):
    width: Count
    layer_norm: bool
    init_log_std: Annotated[Number, Field(ge=-20, le=5)]
    hidden: list[Count] | None = None
    critic_hidden: list[Count] | None = None
    activation: Literal["tanh", "relu", "elu", "silu"] = "tanh"
    state_dependent_std: bool = False
    squash: bool = False
    _target_: str | None = None
    kwargs: dict[str, Any] = field(default_factory=dict)

    @property
    def actor_widths(self) -> tuple[int, ...]:
        return (self.width, self.width) if self.hidden is None else tuple(self.hidden)

    @property
    def critic_widths(self) -> tuple[int, ...]:
        return self.actor_widths if self.critic_hidden is None else tuple(self.critic_hidden)


@dataclass(frozen=True, kw_only=True)
class EvalConfig(Settings):
    episodes: Count
    curve_episodes: Count
    points: Count
    seed: Natural


@dataclass(frozen=True, kw_only=True)
class LoggerConfig(Settings):
    name: Literal["tensorboard", "wandb", "none"]
    # W&B's. Where one is None, its WANDB_* variable counts.
    project: str | None = None
    entity: str | None = None
    group: str | None = None
    run_name: str | None = None
    tags: list[str] | None = None
    notes: str | None = None
    mode: Literal["auto", "offline"] = "auto"
    timeout_seconds: Positive = 20


@dataclass(frozen=True, kw_only=True)
class LauncherConfig(Settings):
    name: Literal["basic", "local", "slurm"]
    jobs: Count | Literal["auto"] = "auto"
    partition: SlurmWord | None = None
    account: SlurmWord | None = None
    qos: SlurmWord | None = None
    constraint: SlurmWord | None = None
    timeout_min: Annotated[Count, Field(ge=3)] = 60
    mem_gb: Count = 4
    cpus: Count = 1
    gpus: Natural = 1
    array_width: Count = 64
    max_requeues: Natural = 20
    pack: Count = 1
    submitit: dict[str, Any] = field(default_factory=dict)

    def sets(self, *options: str) -> bool:
        """Whether `submitit` has any of these sbatch options, which then replace our default for the same thing."""
        given = {**self.submitit, **(self.submitit.get("additional_parameters") or {})}
        return any(key.replace("-", "_") in options and value is not None for key, value in given.items())

    @property
    def has_own_memory(self) -> bool:
        return self.sets("mem", "mem_gb", "mem_per_cpu", "mem_per_gpu")

    @property
    def has_own_gpus(self) -> bool:
        return self.sets("gres", "gpus", "gpus_per_node", "gpus_per_task", "gpus_per_socket")


@dataclass(frozen=True, kw_only=True)
class PPOBatch(Settings):
    """What one PPO update takes; `equalize_grad_steps` is measured against it."""

    env_steps: Count
    grad_steps: Count


@dataclass(frozen=True, kw_only=True)
class Extension(Settings):
    """A run made its first `updates` under another budget, and was then given more steps."""

    updates: Count
    total_steps: Count


@dataclass(frozen=True)
class Budget:
    updates: int
    updates_per_iteration: int
    rollout_steps: int

    def lr_fraction(self, update: int) -> float:
        """Linear annealing, one step down an iteration."""
        iterations = -(-self.updates // self.updates_per_iteration)
        return 1 - (update // self.updates_per_iteration) / iterations


@dataclass(frozen=True, kw_only=True)
class Config(Settings):
    env: dict[str, Any]
    algo: dict[str, Any]
    bootstrap: dict[str, Any]
    segment: dict[str, Any]
    seg: Count | Literal["full"]
    preset: str
    seed: Natural
    total_steps: Count
    num_envs: Count
    lr: Positive
    critic_lr: Positive | None
    anneal_lr: bool
    gamma: Fraction
    max_grad_norm: Positive
    normalize_obs: bool
    adam: AdamConfig
    network: NetworkConfig
    equalize_grad_steps: bool
    max_skipped_updates: Count
    eval: EvalConfig
    engine: Literal["auto", "fused", "compiled", "torch"]
    dtype: Literal["float32", "float64"]
    device: Annotated[str, AfterValidator(_device)]
    threads: Count | Literal["auto"]
    video: bool
    checkpoint_seconds: Positive
    logger: LoggerConfig
    launcher: LauncherConfig
    ppo_batch: PPOBatch | None = None
    code_dirs: list[str] = field(default_factory=list)
    gradient_check: Literal["refuse", "warn", "skip"] = "refuse"
    allow_code_change: bool = False
    adjoint_clip: Positive | None = None
    init_from: File | None = None
    reset_log_std: bool | None = None  # None is off, as in the runs that were stored without it.
    init_memory: bool | None = True  # None is off, as in the runs that were stored with `init_from` and without it.
    obs_history: Annotated[Count, Field(le=1000)] | None = None
    keep_best: Annotated[Count, Field(le=16)] | None = 1  # None is 1, in the runs that were stored without it.
    extensions: list[Extension] | None = None

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> "Config":
        """Check every key, alone and against the others."""
        config = checked(cls, values)
        components.add_code_dirs(config.code_dirs)
        nodes: dict[str, Any] = {key: components.normalized(getattr(config, key), key) for key in COMPONENTS}
        config = dataclasses.replace(config, **nodes)
        config._check_combination()
        return config

    def to_dict(self) -> dict[str, Any]:
        return _plain(self)

    @cached_property
    def task_settings(self) -> TaskSettings:
        return components.settings_of(self.env, "env")

    @cached_property
    def algo_settings(self) -> AlgorithmSettings:
        return components.settings_of(self.algo, "algo")

    @cached_property
    def budget(self) -> Budget:
        algo = self.algo_settings
        steps, per_iteration = (algo.steps_per_rollout(self.task_settings.step_limit), algo.updates_per_iteration())
        if self.equalize_grad_steps and self.ppo_batch:
            cost = self.ppo_batch.env_steps
            updates = self.total_steps // cost * self.ppo_batch.grad_steps // algo.grad_steps_per_update()
        else:
            cost = steps * self.num_envs
            updates = self.total_steps // cost
            if updates >= per_iteration:
                updates -= updates % per_iteration
        if updates == 0:
            needed = f"{cost} steps at num_envs={self.num_envs}"
            raise UserError(f"total_steps={self.total_steps}: below one update, which takes {needed}")
        return Budget(updates, per_iteration, steps)

    @property
    def may_choose_gpu(self) -> bool:
        """Whether `device=auto` takes a GPU where there is one."""
        return self.num_envs >= MIN_ENVS_FOR_CUDA and self.task_settings.differentiable

    def budget_at(self, update: int) -> Budget:
        """The budget that held when this update, counted from 0, was made."""
        return next((budget for until, budget in self._earlier_budgets if update < until), self.budget)

    def total_steps_at(self, update: int) -> int:
        return next((each.total_steps for each in self.extensions or () if update < each.updates), self.total_steps)

    @cached_property
    def _earlier_budgets(self) -> list[tuple[int, Budget]]:
        earlier = self.extensions or ()
        return [(each.updates, dataclasses.replace(self, total_steps=each.total_steps).budget) for each in earlier]

    def _check_combination(self) -> None:
        task, algo, env = self.task_settings, self.algo_settings, self.env["name"]
        if not isinstance(task, TaskSettings) or not isinstance(algo, AlgorithmSettings):
            raise UserError("env._target_ must name a Task, and algo._target_ an Algorithm")
        if algo.differentiates and not task.differentiable:
            raise UserError(
                f"algo={self.algo['name']} backpropagates through the simulator, and env={env} is a "
                "black box: use algo=auto, ppo, sac or world_model, or write it as a differentiable task "
                "(docs/custom-tasks.md)"
            )
        if self.dtype == "float64" and not task.supports_float64:
            raise UserError(f"dtype=float64: env={env} runs in float32 only")
        if self.equalize_grad_steps and algo.differentiates and self.ppo_batch is None:
            raise UserError("equalize_grad_steps=true cannot be added to a stored config: start a new run")
        batch = self.budget.rollout_steps * self.num_envs
        for key in ("algo", "bootstrap") if algo.differentiates and "bootstrap" not in algo.unused_keys else ("algo",):
            minibatches = getattr(self, key).get("minibatches", 0)
            if 2 * minibatches > batch:
                problem = f"a rollout has only {batch} steps, and each minibatch needs two"
                raise UserError(f"{key}.minibatches={minibatches}: {problem}")


def _plain(value: Any) -> Any:
    """`dataclasses.asdict`, which takes ten times as long because it copies every number."""
    if isinstance(value, Settings):
        return {each.name: _plain(getattr(value, each.name)) for each in dataclasses.fields(value)}
    if isinstance(value, dict):
        return {key: _plain(inner) for key, inner in value.items()}
    return [_plain(inner) for inner in value] if isinstance(value, list) else value
