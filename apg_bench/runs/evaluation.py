"""Greedy evaluation, on start states that every algorithm and training seed shares."""

from typing import Any

import torch

from apg_bench.activity import doing
from apg_bench.agent.policy import Policy, PolicyWithHistory, copy_on_cpu
from apg_bench.algos.state import generator_for
from apg_bench.config.machine import EVAL_BATCH
from apg_bench.config.schema import EvalConfig
from apg_bench.engines.base import Engine, Episodes
from apg_bench.errors import UserError
from apg_bench.runs import in_mujoco
from apg_bench.tasks.base import outcome_of
from apg_bench.tasks.history import with_history, without_history
from apg_bench.tasks.terms import REWARD_PREFIX

REFERENCE_EPISODES = 10
Scores = dict[str, float | None]


def evaluate(engine: Engine, policy: Policy, episodes: int, seed: int) -> Scores:
    generator = generator_for("evaluation", seed)
    batches = []
    with doing("Evaluating", episodes, "episodes") as activity:
        while size := min(EVAL_BATCH, episodes - activity.done):
            batches.append(engine.play(policy, size, generator))
            activity.done += size
    return _scores(batches)


def _scores(batches: list[Episodes]) -> Scores:
    def joined(field: str) -> torch.Tensor:
        return torch.cat([getattr(batch, field) for batch in batches]).double()

    lengths = joined("lengths")
    success = None if any(batch.success is None for batch in batches) else joined("success")
    scores: Scores = {
        "episodes": len(lengths),
        "return": joined("returns").mean().item(),
        "held_return": joined("held_returns").mean().item(),
        "success_rate": None if success is None else success.mean().item(),
        "length": lengths.mean().item(),
        "time_to_success": lengths[success > 0].mean().item() if success is not None and success.any() else None,
    }
    if batches[0].failure is not None:
        scores["failure_rate"] = joined("failure").mean().item()
    for name in batches[0].metrics:
        total = sum(batch.metrics[name].double().sum().item() for batch in batches)
        scores[score_key(name)] = total / (len(lengths) if name.startswith(REWARD_PREFIX) else lengths.sum().item())
    return scores


def score_key(metric: str) -> str:
    return metric if metric.startswith(REWARD_PREFIX) else f"metrics/{metric}"


def score_names(task: Any) -> list[str]:
    """Those of a run's result that can have a value."""
    names = ["episodes", "return", "held_return", "length"]
    names += ["success_rate", "time_to_success"] * getattr(task, "defines_success", True)
    if not task.differentiable:
        return names
    state = task.reset(2, torch.Generator())
    step = outcome_of(task, state, *(state.new_zeros(2, size) for size in (task.action_dim, task.noise_dim)))
    names += ["failure_rate"] if step.failure is not None else []
    names += [score_key(name) for name in step.metrics or () if name != task.scored_by]
    on_file = in_mujoco.is_on_a_model_file(task)
    in_gymnasium = ["gym/return", "gym/length"] if hasattr(task, "gym_id") else []
    in_gymnasium += ["dm_control/return"] if hasattr(task, "play_reference") else []
    return names + [f"mujoco/{name}" for name in names if on_file] + in_gymnasium


def evaluate_in_gymnasium(task: Any, policy: Policy, gym_id: str, episodes: int, seed: int) -> Scores:
    """The policy in a Gymnasium env that has the task's observations and actions."""
    from apg_bench.engines.black_box import GymEngine
    from apg_bench.tasks.gym import GymTask

    other, own = GymTask(id=gym_id, kwargs={}), without_history(task)
    seen = min(other.obs_dim, own.obs_dim) if getattr(task, "ignores_extra_obs", False) else other.obs_dim
    if (seen, other.action_dim) != (own.obs_dim, task.action_dim):
        raise UserError(
            f"--gym {gym_id} has {other.obs_dim} observations and {other.action_dim} actions, "
            f"and the policy has {own.obs_dim} and {task.action_dim}"
        )
    other = with_history(other, task.obs_dim // seen, seen)
    return evaluate(GymEngine(other, torch.device("cpu")), copy_on_cpu(policy), episodes, seed)


@doing("Playing in the original env")
def reference_scores(task: Any, policy: Policy, settings: EvalConfig) -> Scores:
    """For the twin of an env of Gymnasium or dm_control: the score there, under gym/ or dm_control/."""
    if getattr(task, "observations", None):  # That env does not show what the policy was trained on.
        return {}
    if hasattr(task, "play_reference"):
        seen = without_history(task).obs_dim
        remembering = PolicyWithHistory(copy_on_cpu(policy), seen, task.obs_dim // seen)
        return task.play_reference(remembering, min(settings.episodes, 2 * REFERENCE_EPISODES), settings.seed)
    if not (gym_id := getattr(task, "gym_id", None)):
        return {}
    scores = evaluate_in_gymnasium(task, policy, gym_id, min(settings.episodes, REFERENCE_EPISODES), settings.seed)
    return {f"gym/{name}": scores[name] for name in ("return", "length")}


def mujoco_scores(engine: Engine, policy: Policy, settings: EvalConfig) -> tuple[Scores, list[str]]:
    """For a task on a model file: its scores in MuJoCo, under mujoco/, and a warning if they are not the twin's."""
    if not in_mujoco.is_on_a_model_file(task := engine.task):
        return {}, []
    count = in_mujoco.episode_count(task, settings.episodes)
    on_file = task.as_in_file()
    episodes, compare_steps = in_mujoco.play(on_file, copy_on_cpu(policy), count, settings.seed)
    scores = {"failure_rate": None, **_scores([episodes])}
    found = in_mujoco.differences(engine.play(policy, count, generator_for("evaluation", settings.seed)), episodes)
    warnings = []
    if found:
        causes = [in_mujoco.describe_mismatch(each) for each in compare_steps() if not each.errors.are_small]
        said = f"The policy behaves differently in MuJoCo: over the same {count:,} episodes, {'; '.join(found)}."
        if count != settings.episodes:
            said += f" The run's final score in the twin is over {settings.episodes:,} episodes (eval.episodes)."
        warnings = [" ".join([said, *causes])]
    warnings += task.models.differences_from_file(on_file.robot.file_model) if on_file.has_cheaper_model else []
    return {f"mujoco/{name}": value for name, value in scores.items()}, warnings + task.warnings_on_scores(scores)
