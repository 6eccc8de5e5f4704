"""`init_from`: begin with another run's networks and normaliser."""

from pathlib import Path
from typing import Any

from apg_bench.config.comparison import spell
from apg_bench.config.schema import Config, NetworkConfig
from apg_bench.errors import UserError
from apg_bench.runs.directory import RunDirectory

# Weights mean something else if any of these differs, even where their number is the same.
SHAPING = (
    "actor_widths",
    "critic_widths",
    "layer_norm",
    "activation",
    "state_dependent_std",
    "squash",
    "_target_",
    "kwargs",
)
KEYS = {"actor_widths": "hidden", "critic_widths": "critic_hidden"}


def check_source(source: Path, config: Config) -> None:
    """What can be checked without opening the checkpoint."""
    try:
        stored = NetworkConfig(**RunDirectory.existing(source).config()["network"])
    except UserError as error:
        raise UserError(f"init_from: {error}") from None
    for name in SHAPING:
        if (theirs := getattr(stored, name)) != (ours := getattr(config.network, name)):
            shown = (spell(list(value) if isinstance(value, tuple) else value) for value in (theirs, ours))
            raise UserError(
                "init_from={}: network.{} is {} there, and {} here".format(source, KEYS.get(name, name), *shown)
            )


def start_from(source: Path, state: Any, config: Config) -> None:
    """The optimisers, the counters and the envs begin anew."""
    from apg_bench.runs import checkpoints  # It imports PyTorch, which `check_source` does without.

    check_source(source, config)
    saved = checkpoints.load_latest(source)["state"]
    theirs, ours = len(saved["policy"]["normalizer.shift"]), len(state.policy.normalizer.shift)
    if theirs != ours:
        raise UserError(
            f"init_from={source}: its policy takes {theirs} observations, and env={config.env['name']} gives {ours}"
        )
    if (size := len(saved["policy"]["actor.weights"])) != len(state.policy.actor.weights):
        raise UserError(
            f"init_from={source}: its actor has {size:,} weights, and this one {len(state.policy.actor.weights):,}: "
            f"env={config.env['name']} has another number of actions"
        )
    state.policy.load_state_dict(saved["policy"])
    state.critic.load_state_dict(saved["critic"])
