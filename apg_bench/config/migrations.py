"""A stored config in today's keys, with the meaning that it had when it was written."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

from apg_bench.config.comparison import differences, identity
from apg_bench.released import current_target

# Keys that the first release lacked, with the values that behave as it did.
ADDED: dict[str, Any] = {
    "gradient_check": "refuse",
    "allow_code_change": False,
    "adjoint_clip": None,
    "init_from": None,
    "reset_log_std": None,
    "init_memory": True,  # It does nothing without `init_from`. With it, see `upgraded`.
    "extensions": None,
    "obs_history": None,
    "keep_best": None,
    "network": {
        "hidden": None,
        "critic_hidden": None,
        "activation": "tanh",
        "state_dependent_std": False,
        "squash": False,
        "_target_": None,
        "kwargs": {},
    },
}
# An earlier run of `auto` goes on with today's method, but without the parts that would upset it half-way.
_ADDED_TO_AUTO = {
    "adapts_gamma": None,
    "revision": 1,
    "score_weight": "auto",
    "relative_entropy_weight": 0.0,
    "final_noise": 1.0,
    "noise_rate_if_failing": 1.0,
    "restarts_if_failing": True,
    "opening_share": 0.0,
    "held_share": 0.0,
    "bound_weight": 0.02,
    "power_transform": True,
    "success_bonus": True,
    "failure_cost": False,
    "scales_actions": False,
    "cuts_runaways": False,
    "optimizer": "soap",
}
_ROBOT_KEYS = {"frame_skip", "passes", "round_contacts", "simulator"}
# A task's key -> its default now, and those of earlier releases.
_NEW_DEFAULTS: dict[str, tuple[Any, list[Any]]] = {
    "revision": (3, [1, 2]),
    "passes": (None, [2, 3]),
    "round_contacts": (None, [0, 3]),
    "vary_joints": (True, [None]),
}


def upgraded(stored: Mapping[str, Any]) -> dict[str, Any]:
    config = _filled(stored, ADDED)
    if config["init_from"] and "init_memory" not in stored:
        config["init_memory"] = None
    if config.get("algo", {}).get("_target_") == "apg_bench.algos.auto.Auto":
        config["keep_best"] = stored.get("keep_best", 6)
        config["algo"] = _filled(config["algo"], _ADDED_TO_AUTO)
    env = config.get("env", {})
    if isinstance(env.get("_target_"), str):
        env = config["env"] = {**env, "_target_": current_target(env["_target_"])}
    if env.get("_target_") == "apg_bench.tasks.gym.GymTask" and "max_steps" not in env:
        # Its horizon applied only to an env without a time limit.
        config["env"] = {**env, "horizon": None, "max_steps": env.get("horizon", 1000)}
    if env.keys() >= _ROBOT_KEYS and "revision" not in env:
        # Gymnasium's robots read their files alike in both revisions.
        config["env"] = {**env, "revision": 2 if "gym_id" in env else 1}
    return config


def as_begun(
    config: Mapping[str, Any], stored: Sequence[Mapping[str, Any]], left_to_auto: Collection[str] = ()
) -> dict[str, Any] | None:
    """`config` as the release that began the stored runs would have composed it, if that differs.

    `left_to_auto` are the dotted keys that have the value of conf/algo/auto.yaml.
    """
    earlier = _with_stored_defaults(config, stored[0])
    earlier = _with_stored_switches(earlier or config, stored) or earlier
    return _run_of_earlier_auto(earlier or config, stored, left_to_auto) or earlier


def _with_stored_defaults(config: Mapping[str, Any], stored: Mapping[str, Any]) -> dict[str, Any] | None:
    """`config` with the stored values of its task's keys, where those are an earlier release's defaults."""
    env, before = config["env"], stored["env"]
    at_default = [key for key, (now, _) in _NEW_DEFAULTS.items() if env.get(key, "") == now]
    kept = {key: before.get(key) for key in at_default if before.get(key) in _NEW_DEFAULTS[key][1]}
    return {**config, "env": {**env, **kept}} if kept else None


def _with_stored_switches(config: Mapping[str, Any], stored: Sequence[Mapping[str, Any]]) -> dict[str, Any] | None:
    """`config` without the switches that the stored runs began without. They are null there."""
    kept: dict[str, Any] = {}
    if config["init_from"] and any(each["init_memory"] is None for each in stored):
        kept["init_memory"] = None
    if any(each["keep_best"] is None for each in stored if each["algo"]["_target_"] == config["algo"]["_target_"]):
        kept["keep_best"] = None
    return {**config, **kept} if kept else None


def _run_of_earlier_auto(
    config: Mapping[str, Any], stored: Sequence[Mapping[str, Any]], left_to_auto: Collection[str]
) -> dict[str, Any] | None:
    """`config` as it is stored, if the earlier `auto` began it. That had other defaults, and chose otherwise."""
    for each in stored if left_to_auto else ():
        is_candidate = each["algo"].get("revision") == 1 and each["seed"] == config["seed"]
        if is_candidate and differences(identity(each), identity(config)).keys() <= {*left_to_auto, "algo.revision"}:
            return {**config, **{key: each[key] for key in {key.partition(".")[0] for key in left_to_auto}}}
    return None


def _filled(values: Mapping[str, Any], defaults: Mapping[str, Any]) -> dict[str, Any]:
    filled = dict(values)
    for key, default in defaults.items():
        filled[key] = _filled(values.get(key, {}), default) if isinstance(default, dict) else values.get(key, default)
    return filled
