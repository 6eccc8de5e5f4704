"""Where in a task's code the first NaN or infinity arises."""

import traceback
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from apg_bench.compiler.program import innermost_line
from apg_bench.errors import UserError
from apg_bench.tasks.base import Task, outcome_of

SHOWN = 12  # Numbers of a state.


def describe_step(task: Task, state: Tensor, action: Tensor, noise: Tensor) -> str:
    """One env's inputs, each [size], of a step whose result is not finite -> a phrase that says which, and where.

    Compiled code gives NaN where PyTorch raises, as for an index out of range. That is a UserError here.
    """
    # Two envs, since a `squeeze()` would drop the dimension of one.
    inputs = [each.detach().cpu().expand(2, -1).clone() for each in (state, action.clamp(-1, 1), noise)]
    given = f"from the state {_shown(state)} and the action {_shown(action.clamp(-1, 1))}"
    try:
        with torch.no_grad(), _FirstNonFinite() as watcher:
            outcome = outcome_of(task, *inputs)
            results = {
                "next state": outcome.state,
                "reward": outcome.reward,
                "observation": task.observe(outcome.state),
            }
    except Exception as error:
        place, also = (
            innermost_line(traceback.extract_tb(error.__traceback__)),
            (f"; {watcher.first}" if watcher.first else ""),
        )
        raise UserError(
            f"{type(task).__name__} raises {type(error).__name__} at {place}, {given}: {error}{also}"
        ) from error
    name = next((name for name, values in results.items() if not values.isfinite().all()), "result")
    return f"the {name} is not finite, {given}" + (f"; {watcher.first}" if watcher.first else "")


class _FirstNonFinite(TorchFunctionMode):
    def __init__(self) -> None:
        super().__init__()
        self.first: str | None = None

    def __torch_function__(self, func: Callable, types: Any, args: tuple = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        is_computed = any(isinstance(arg, Tensor) for arg in args) and "new_" not in (name := func.__name__)
        if not self.first and is_computed and isinstance(result, Tensor) and not result.isfinite().all():
            place, value = innermost_line(), result[~result.isfinite()][0].item()
            self.first = f"the first such value is the {value} that {name.strip('_')} gives" + (
                f" at {place}" if place else ""
            )
        return result


def _shown(values: Tensor) -> str:
    return f"[{', '.join(f'{value:.4g}' for value in values[:SHOWN].tolist())}{', ...' * (len(values) > SHOWN)}]"
