"""Greedy evaluation, on start states that every algorithm and training seed shares."""

import copy
from typing import Any

import torch

from apg_bench.agent.policy import Policy
from apg_bench.algos.state import generator_for
from apg_bench.config.machine import EVAL_BATCH
from apg_bench.config.schema import EvalConfig
from apg_bench.engines.base import Engine
from apg_bench.errors import UserError

REFERENCE_EPISODES = 10
Scores = dict[str, float | None]


def evaluate(engine: Engine, policy: Policy, episodes: int, seed: int) -> Scores:
    generator = generator_for("evaluation", seed)
    sizes = [min(EVAL_BATCH, episodes - done) for done in range(0, episodes, EVAL_BATCH)]
    batches = [engine.play(policy, size, generator) for size in sizes]

    def joined(field: str) -> torch.Tensor:
        return torch.cat([getattr(batch, field) for batch in batches]).double()

    lengths = joined("lengths")
    success = None if any(batch.success is None for batch in batches) else joined("success")
    scores: Scores = {
        "episodes": episodes,
        "return": joined("returns").mean().item(),
        "held_return": joined("held_returns").mean().item(),
        "success_rate": None if success is None else success.mean().item(),
        "length": lengths.mean().item(),
        "time_to_success": lengths[success > 0].mean().item() if success is not None and success.any() else None,
    }
    if batches[0].failure is not None:
        scores["failure_rate"] = joined("failure").mean().item()
    for name in batches[0].metrics:
        scores[f"metrics/{name}"] = (
            sum(batch.metrics[name].double().sum().item() for batch in batches) / lengths.sum().item()
        )
    return scores


def evaluate_in_gymnasium(task: Any, policy: Policy, gym_id: str, episodes: int, seed: int) -> Scores:
    """The policy in a Gymnasium env that has the task's observations and actions."""
    from apg_bench.engines.black_box import GymEngine
    from apg_bench.tasks.gym import GymTask

    other = GymTask(id=gym_id, kwargs={})
    seen = min(other.obs_dim, task.obs_dim) if getattr(task, "ignores_extra_obs", False) else other.obs_dim
    if (seen, other.action_dim) != (task.obs_dim, task.action_dim):
        raise UserError(
            f"--gym {gym_id} has {other.obs_dim} observations and {other.action_dim} actions, "
            f"and the policy has {task.obs_dim} and {task.action_dim}"
        )
    return evaluate(GymEngine(other, torch.device("cpu")), copy_on_cpu(policy), episodes, seed)


def reference_scores(task: Any, policy: Policy, settings: EvalConfig) -> Scores:
    """For a task that is the twin of a Gymnasium env: the score there, under gym/."""
    if not (gym_id := getattr(task, "gym_id", None)):
        return {}
    scores = evaluate_in_gymnasium(task, policy, gym_id, min(settings.episodes, REFERENCE_EPISODES), settings.seed)
    return {f"gym/{name}": scores[name] for name in ("return", "length")}


def copy_on_cpu(policy: Policy) -> Policy:
    weights = policy.actor.weights
    return policy if weights.is_cpu and weights.dtype == torch.float32 else copy.deepcopy(policy).cpu().float()
