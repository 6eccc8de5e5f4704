"""`init_from`: begin with another run's networks and normaliser."""

import hashlib
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from apg_bench.config import components
from apg_bench.config.comparison import spell
from apg_bench.config.schema import Config, NetworkConfig
from apg_bench.errors import UserError
from apg_bench.runs.directory import RunDirectory

# Weights mean something else if any of these differs, even where their number is the same.
SHAPING: tuple[str, ...] = ("actor_widths", "critic_widths", "layer_norm", "activation")
SHAPING += ("state_dependent_std", "squash", "_target_", "kwargs")
_COUNTLESS = 1e30  # A normaliser that has seen so many observations never moves again.
KEYS = {"actor_widths": "hidden", "critic_widths": "critic_hidden"}


def check_source(source: Path, config: Config) -> None:
    """What can be checked without opening the checkpoint."""
    try:
        stored = NetworkConfig(**RunDirectory.existing(source).config()["network"])
    except UserError as error:
        raise UserError(f"init_from: {error}") from None
    for name in SHAPING:
        if (theirs := getattr(stored, name)) != (ours := getattr(config.network, name)):
            there, here = (spell(list(value) if isinstance(value, tuple) else value) for value in (theirs, ours))
            raise UserError(f"init_from={source}: network.{KEYS.get(name, name)} is {there} there, and {here} here")


def start_from(source: Path, state: Any, config: Config, context: Any = None) -> list[str]:
    """The optimisers, the counters and the envs begin anew. Returns warnings on the settings that do not take hold."""
    # These import PyTorch, which `check_source` does without.
    from apg_bench.algos.base import SourceRun
    from apg_bench.runs import checkpoints

    check_source(source, config)
    saved = (checkpoint := checkpoints.load_latest(source))["state"]
    theirs, ours = len(saved["policy"]["normalizer.shift"]), len(state.policy.normalizer.shift)
    if theirs != ours:
        problem = f"its policy takes {theirs} observations, and env={config.env['name']} gives {ours}"
        raise UserError(f"init_from={source}: {problem}")
    if (size := len(saved["policy"]["actor.weights"])) != len(state.policy.actor.weights):
        raise UserError(
            f"init_from={source}: its actor has {size:,} weights, and this one {len(state.policy.actor.weights):,}: "
            f"env={config.env['name']} has another number of actions"
        )
    state.policy.load_state_dict(saved["policy"])
    state.critic.load_state_dict(saved["critic"])
    stored = RunDirectory.existing(source).config()
    found = [*_keep_inputs(state.policy.normalizer, config), *_set_noise(state.policy, stored, config)]
    if stored["env"].get("revision") == 1 < config.env.get("revision", 0):
        found.append(
            "its policy learned env.revision=1, whose actions and observations may mean something else; "
            "+env.revision=1 keeps their meaning"
        )
    if context:
        found += _other_robot(context.engine.task, stored, checkpoint.get("drive"))
    if context and config.init_memory:
        algorithm: Any = config.algo_settings
        found += algorithm.inherit_memory(state, context, SourceRun(stored["algo"], saved["memory"]))
    if unfinished := RunDirectory.existing(source).describe_unfinished(saved["counters"]["env_steps"]):
        found.append(f"it {unfinished}")
    return [f"init_from={source.name}: {text}." for text in found]


def weights_digest(state: Mapping[str, Any]) -> str:
    """Of the networks in a checkpoint's state. It tells whether an `init_from` source has changed."""
    digest = hashlib.sha256()
    for network in "policy", "critic":
        for tensor in state[network].values():
            digest.update(tensor.cpu().double().numpy().tobytes())
    return digest.hexdigest()[:12]


def describe_source_change(run: RunDirectory, config: Config) -> str | None:
    """A sentence, if the source that `config` names has changed since `run` began from it."""
    recorded = run.provenance().get("init_from_weights")
    if not recorded or not config.init_from or config.init_from != run.config()["init_from"]:
        return None
    from apg_bench.runs import checkpoints

    check_source(source := Path(config.init_from), config)
    if weights_digest(checkpoints.load_latest(source)["state"]) == recorded:
        return None
    return f"init_from={source} has changed since {run.path} began from it, so this run begins from other networks"


def _other_robot(task: Any, stored: Mapping[str, Any], drive: Mapping[str, list[float]] | None) -> list[str]:
    """Gains and a standing pose follow from the file, so a small edit of it can change what the actions do."""
    if not hasattr(task, "action_meaning") or "revision" not in stored["env"]:
        return []
    try:  # Earlier releases did not store it.
        drive = drive or components.build(stored["env"], "env").action_meaning()
    except UserError:
        return ["its robot cannot be loaded, so its servos' gains may have been others"]
    found = []
    for name, ours in task.action_meaning().items():
        pairs = zip(drive.get(name, ours), ours, strict=False)
        if pair := next((pair for pair in pairs if not math.isclose(*pair, rel_tol=1e-3, abs_tol=1e-3)), None):
            found.append(f"{name} {pair[0]:.3g} there, and {pair[1]:.3g} here")
    return [f"its actions meant something else: {'; '.join(found)}"] if found else []


def _keep_inputs(normalizer: Any, config: Config) -> list[str]:
    if normalizer.count or not config.normalize_obs:
        return []
    normalizer.count.fill_(_COUNTLESS)
    return ["its policy takes raw observations, as under normalize_obs=false, so they stay raw here"]


def _set_noise(policy: Any, stored: dict[str, Any], config: Config) -> list[str]:
    wanted = config.network.init_log_std
    if config.reset_log_std:
        policy.set_log_std(wanted)
    elif wanted != stored["network"]["init_log_std"]:
        return [f"its action noise is kept, and network.init_log_std={wanted:g} unused; reset_log_std=true applies it"]
    return []
