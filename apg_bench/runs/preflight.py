"""What is checked of a user's task before the first update. None of it touches the run's random numbers."""

import dataclasses

import torch

from apg_bench.activity import doing
from apg_bench.compiler.compiled import disagreement
from apg_bench.config.fields import flatten
from apg_bench.config.paper_settings import empty_preset_warning, untuned_warning
from apg_bench.config.schema import Config
from apg_bench.engines.base import Engine
from apg_bench.engines.programs import Stepping, TaskPrograms, gradient_finding
from apg_bench.errors import OverridableError
from apg_bench.runs.in_mujoco import describe_mismatch, step_comparisons
from apg_bench.tasks.base import Task, offered_in_warp, outcome_of
from apg_bench.tasks.gradient_check import Finding
from apg_bench.tasks.history import without_history
from apg_bench.tasks.terms import TermTask


@doing("Checking the task before training")
def warnings_before_training(config: Config, engine: Engine) -> list[str]:
    """Raises a UserError for a wrong gradient, unless the config allows one."""
    setting = flatten(config.to_dict())
    return [*_of_task(config, engine), *filter(None, [untuned_warning(setting), empty_preset_warning(setting)])]


def _of_task(config: Config, engine: Engine) -> list[str]:
    task, programs = engine.task, getattr(engine, "programs", None)
    warnings = list(task.approximations()) if hasattr(task, "approximations") else []
    warnings += [describe_mismatch(each) for each in step_comparisons(task, programs) if not each.errors.are_small]
    own = without_history(task)
    has_own_terms = isinstance(own, TermTask) and (
        own.terms or any(each.function for each in own.observations.values())
    )
    is_built_in = type(task).__module__.startswith("apg_bench.") and not has_own_terms
    if is_built_in or not task.differentiable or config.gradient_check == "skip":
        return warnings
    warnings += _differs_between_processes(own)
    finding = _other_step_in_warp(task, programs) if programs and offered_in_warp(task) else None
    if not finding and config.algo_settings.differentiates:
        finding = gradient_finding(task, programs)
    if finding and finding.is_wrong and config.gradient_check == "refuse":
        raise OverridableError(finding.text, "gradient_check=warn")
    return [*warnings, finding.text] if finding else warnings


def _differs_between_processes(task: Task) -> list[str]:
    """A module that a task makes without a seed has other weights when the run is resumed or evaluated."""
    if not any(isinstance(value, torch.nn.Module) for value in vars(task).values()):
        return []
    state, outcomes = task.reset(2, torch.Generator().manual_seed(0)), []
    for copy in task, dataclasses.replace(task):
        with torch.random.fork_rng(devices=[]), torch.no_grad():
            torch.manual_seed(0)
            action, noise = (state.new_ones(2, size) for size in (task.action_dim, task.noise_dim))
            outcomes.append(torch.column_stack(outcome_of(copy, state.clone(), action, noise)[:2]))
    if torch.allclose(outcomes[0], outcomes[1], equal_nan=True):
        return []
    return [
        f"Two copies of {type(task).__name__} step differently, so `resume` and `eval` will see another task. "
        "Load its module's weights from a file, or seed them."
    ]


def _other_step_in_warp(task: Task, programs: TaskPrograms) -> Finding | None:
    if problem := disagreement(programs.step, Stepping(task).samples, gradients=False):
        return Finding(f"The warp_step() of {type(task).__name__} is not its step(): it gives {problem}.", True)
    return None
