"""The tensors that a rollout writes."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from apg_bench.engines.base import Trajectory
from apg_bench.engines.programs import TaskPrograms
from apg_bench.kernels import library

ENVS = ("state", "age", "used")
OUTCOMES = ("rewards", "success", "terminated", "done")
HISTORY = ("obs", "actions", "next_obs", "states")
_DTYPES = dict.fromkeys(("success", "terminated", "done", "failure"), torch.bool)
_DTYPES |= dict.fromkeys(("age", "used"), torch.int32)


class RolloutBuffer:
    """`struct` is a `Rollout` that points to the envs' next state, the outcomes, and whichever `extras` are named."""

    def __init__(
        self, blank: Any, programs: TaskPrograms, extras: tuple[str, ...], weights: int, empty: Callable = torch.empty
    ) -> None:
        """`blank` has the sizes of the task and of the rollout. `weights` is the actor's number of parameters."""
        each = blank.steps, blank.envs
        shapes = {
            "state": (blank.envs, blank.state_size),
            **dict.fromkeys(("age", "used"), (blank.envs,)),
            **dict.fromkeys(("obs", "next_obs"), (*each, blank.obs_size)),
            **dict.fromkeys(("actions", "action_gradients"), (*each, blank.action_size)),
            "states": (*each, blank.state_size),
            "metrics": (*each, blank.metric_count),
            "gradient": (weights,),
        }
        names = [*ENVS, *OUTCOMES, *extras]
        names += ["failure"] if programs.can_fail else []
        names += ["metrics"] if programs.metrics else []
        tensors = {name: empty(shapes.get(name, each), dtype=_DTYPES.get(name, torch.float32)) for name in names}
        self.struct = library.changed(blank, dict(tensors))
        self.envs: list[Tensor] = [tensors.pop(name) for name in ENVS]
        metrics = tensors.pop("metrics").unbind(-1) if programs.metrics else ()
        self._metrics = dict(zip(programs.metrics, metrics, strict=True))
        self._fields = dict.fromkeys(HISTORY, torch.empty(0)) | tensors

    def trajectory(self) -> Trajectory:
        return Trajectory(**self._fields, metrics=dict(self._metrics))  # type: ignore[arg-type]
