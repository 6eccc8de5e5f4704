"""What is checked of a user's task before the first update. None of it touches the run's random numbers."""

from apg_bench.compiler.compiled import disagreement
from apg_bench.config.schema import Config
from apg_bench.engines.base import Engine
from apg_bench.engines.programs import Stepping, TaskPrograms, quick_copy
from apg_bench.errors import UserError
from apg_bench.tasks.base import Task, offered_in_warp
from apg_bench.tasks.gradient_check import Finding, check_gradient


def warnings_before_training(config: Config, engine: Engine) -> list[str]:
    """Raises a UserError for a wrong gradient, unless the config allows one."""
    task, programs = engine.task, getattr(engine, "programs", None)
    warnings = list(task.approximations()) if hasattr(task, "approximations") else []
    if type(task).__module__.startswith("apg_bench.") or not task.differentiable or config.gradient_check == "skip":
        return warnings
    finding = _other_step_in_warp(task, programs) if programs and offered_in_warp(task) else None
    if not finding and config.algo_settings.differentiates:
        finding = check_gradient(quick_copy(task, programs) if programs else task)
    if finding and finding.is_wrong and config.gradient_check == "refuse":
        raise UserError(f"{finding.text} To train all the same, add gradient_check=warn")
    return [*warnings, finding.text] if finding else warnings


def _other_step_in_warp(task: Task, programs: TaskPrograms) -> Finding | None:
    if problem := disagreement(programs.step, Stepping(task).samples, gradients=False):
        return Finding(f"The warp_step() of {type(task).__name__} is not its step(): it gives {problem}.", True)
    return None
