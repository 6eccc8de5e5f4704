"""Everything that changes during training, as one object that can be saved."""

import inspect
import logging
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from apg_bench.agent.adam import Adam
from apg_bench.agent.network import Architecture, Network
from apg_bench.agent.policy import Policy
from apg_bench.agent.user_network import UserNetwork
from apg_bench.algos.memory import Memory, storable
from apg_bench.config import components
from apg_bench.config.schema import Config
from apg_bench.engines.base import Engine, Envs
from apg_bench.errors import UserError
from apg_bench.tasks.base import Task
from apg_bench.tasks.curriculum import Curriculum

log = logging.getLogger(__name__)
STREAMS = ("weights", "starts", "noise", "minibatches", "evaluation", "analysis", "global", "extra weights")
CPU = torch.device("cpu")


def generator_for(stream: str, *seeds: int, device: torch.device = CPU) -> torch.Generator:
    """Hashing the seed with the stream's number keeps all streams of all seeds unrelated."""
    seed = np.random.SeedSequence(seeds, spawn_key=[STREAMS.index(stream)]).generate_state(1, np.uint64)
    return torch.Generator(device).manual_seed(int(seed[0]))


def architecture_of(config: Config, task: Any) -> Architecture:
    """The actor's."""
    network = config.network
    outputs = task.action_dim * (2 if network.state_dependent_std else 1)
    if not 0 <= (hidden := getattr(task, "critic_only_dim", 0)) < task.obs_dim:
        name = type(task).__name__
        raise UserError(f"{name}: critic_only_dim={hidden} leaves the actor none of {task.obs_dim} observations")
    inputs = task.obs_dim - hidden
    return Architecture(inputs, network.width, outputs, network.layer_norm, network.actor_widths, network.activation)


def new_policy(config: Config, task: Any) -> Policy:
    network, architecture, actor = config.network, architecture_of(config, task), None
    choices = () if task.differentiable else task.choices
    if choices and (network.state_dependent_std or network.squash):
        raise UserError("network.state_dependent_std and network.squash are for continuous actions")
    if network._target_:
        seed = generator_for("weights", config.seed).initial_seed()
        actor = UserNetwork(architecture, components.find(network._target_, "network"), network.kwargs, seed)
    heads = {"state_dependent_std": network.state_dependent_std, "squash": network.squash, "obs_dim": task.obs_dim}
    return Policy(architecture, bool(choices), getattr(torch, config.dtype), choices=choices, actor=actor, **heads)


def new_critic(config: Config, engine: Engine, generator: torch.Generator) -> Network:
    network, inputs = config.network, engine.task.obs_dim
    shape = Architecture(inputs, network.width, 1, network.layer_norm, network.critic_widths, network.activation)
    critic = Network(shape)
    critic.initialize(1.0, generator)
    return critic.to(engine.device, engine.dtype)


@dataclass
class Counters:
    updates: int = 0
    env_steps: int = 0
    grad_steps: int = 0
    skipped_updates: int = 0
    skipped_in_a_row: int = 0
    blow_ups: int = 0  # Of a robot's physics.


@dataclass
class TrainState:
    policy: Policy
    critic: Network
    actor_optimizer: Adam
    critic_optimizer: Adam
    envs: Envs
    generators: dict[str, torch.Generator]
    counters: Counters = field(default_factory=Counters)
    memory: dict[str, Any] = field(default_factory=Memory)  # What components remember, by name.
    curriculum: Curriculum | None = None  # The engine's.
    best: dict[str, Any] | None = None  # Under `keep_best`: the best networks so far, and their score.

    @classmethod
    def initial(cls, config: Config, engine: Engine) -> "TrainState":
        network, device = config.network, engine.device
        policy = new_policy(config, engine.task)
        weights = generator_for("weights", config.seed)
        policy.actor.initialize(0.01, weights, network.init_log_std)
        if network.state_dependent_std and not network._target_:
            bias = policy.actor.architecture.unpack(policy.actor.weights.data)["bias"]
            bias[engine.task.action_dim :] = network.init_log_std
        policy, critic = policy.to(device), new_critic(config, engine, weights)
        devices = {"starts": CPU, "noise": device, "minibatches": device}  # Any reset() works on the CPU.
        generators = {name: generator_for(name, config.seed, device=place) for name, place in devices.items()}
        envs = engine.start(config.num_envs, generators["starts"])
        optimizers = Adam(policy.actor, config.adam), Adam(critic, config.adam)
        return cls(policy, critic, *optimizers, envs, generators, curriculum=engine.curriculum)

    def value(self, obs: Tensor) -> Tensor:
        """The critic at raw observations: [..., obs] -> [...]."""
        return self.critic(self.policy.normalizer(obs))[..., 0]

    def state_dict(self) -> dict[str, Any]:
        return {
            **{name: getattr(self, name).state_dict() for name in _MODULES},
            "envs": vars(self.envs),
            "generators": {name: generator.get_state() for name, generator in self.generators.items()},
            "counters": asdict(self.counters),
            "best": self.best,
            "memory": storable(self.memory),
            "curriculum": storable(self._learned_by_curriculum(), "vars(curriculum)"),
        }

    def load_state_dict(self, saved: dict[str, Any]) -> None:
        device = self.critic.weights.device
        for name in _MODULES:
            getattr(self, name).load_state_dict(saved[name])
        self.envs = Envs(**tree_map_only(Tensor, lambda tensor: tensor.to(device), saved["envs"]))
        self.counters, self.best = Counters(**saved["counters"]), saved.get("best")
        made, self.memory = self.memory, Memory()
        self.memory.update(made)
        self.memory.load(saved["memory"], device)
        if self.curriculum:
            (learned := Memory()).update(self._learned_by_curriculum())
            learned.load(saved.get("curriculum", {}), CPU)
            vars(self.curriculum).update(learned)
        for name, generator in self.generators.items():
            if saved["generators"][name].shape == generator.get_state().shape:
                generator.set_state(saved["generators"][name])
            else:
                log.warning("The checkpoint is from another kind of device: the %s stream starts anew.", name)
                seeds = generator.initial_seed(), self.counters.updates
                self.generators[name] = generator_for(name, *seeds, device=generator.device)

    def _learned_by_curriculum(self) -> dict[str, Any]:
        """The curriculum's attributes, except for the task and for functions."""
        own = vars(self.curriculum).items() if self.curriculum else ()
        return {name: value for name, value in own if not (inspect.isroutine(value) or isinstance(value, Task))}


_MODULES = ("policy", "critic", "actor_optimizer", "critic_optimizer")
