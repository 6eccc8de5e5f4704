"""What is checked of a task's parts, so that a mistake gets a message and not a wrong result."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from apg_bench.config.fields import checked_value
from apg_bench.errors import UserError
from apg_bench.robots.reference import stepping_in_mujoco
from apg_bench.tasks.base import uniform
from apg_bench.tasks.parts.base import Part, control_of
from apg_bench.tasks.terms import Fields


def check_parts(task_name: str, parts: Any) -> None:
    if not isinstance(parts, list | tuple):
        raise UserError(f"{task_name}: parts() must return a list of parts, and it returns {parts!r}")
    for number, part in enumerate(parts):
        if not isinstance(part, Part):
            raise UserError(f"{task_name}: parts() has {part!r}, which is not a part. Write Imu(), and not Imu")
        name = type(part).__name__
        if type(part) in map(type, parts[:number]):
            raise UserError(f"{task_name}: parts() has {name} twice")
        if isinstance(part.remembered, str):
            raise UserError(f"{name}: remembered must be a tuple of names, as in ({part.remembered!r},)")
        if dataclasses.is_dataclass(part) and type(part).__module__.startswith("apg_bench."):
            for each in dataclasses.fields(part):
                setattr(part, each.name, checked_value(each.type, getattr(part, each.name), f"{name}: {each.name}"))
    present = {kind.__name__ for part in parts for kind in type(part).__mro__}
    for part in parts:
        for missing in sorted(set(part.needs) - present):
            raise UserError(f"{task_name}: {type(part).__name__} needs {missing}; add that to parts()")


def state_from(part: Part, hook: str, state: Fields, *arguments: Any) -> Fields:
    if not isinstance(result := getattr(part, hook)(state, *arguments), Fields):
        raise UserError(f"{type(part).__name__}: {hook}() must return the state, and it returns {result!r}")
    return result


def joined(fields: dict[str, Tensor], part: Part, own: Mapping[str, Tensor], shared: tuple[str, ...] = ()) -> dict:
    for name in fields.keys() & own.keys() - set(shared):
        raise UserError(
            f"{type(part).__name__} has a field {name!r}, and so has the task or another part; rename yours"
        )
    return fields | dict(own)


class Outputs(dict[str, Tensor]):
    """The controller's, as the parts build them."""

    def __missing__(self, name: str) -> Tensor:
        raise UserError(f"no part has given the output {name!r} yet; list your part after JointTargets")

    def __setitem__(self, name: str, value: Tensor) -> None:
        if name not in ("joint_target", "ctrl"):
            raise UserError(f"a controller's output is joint_target or ctrl, and not {name!r}")
        super().__setitem__(name, value)


def problem_of_controller(task: Any) -> str | None:
    """Why an exported controller could not do as the policy does in training, if it could not."""
    state = task.fields(task.reset(2, generator := torch.Generator().manual_seed(0)))
    sensed, action = task.sense(state), uniform(-1, 1, (2, task.action_dim), generator)
    memory = {name: getattr(state, name) for name in task.remembered_fields}
    known, has = Fields(sensed | memory), f"A controller has only {', '.join(sensed | memory)}"
    for name, term in task.observation_terms.items():
        try:
            _ = term.options.critic_only or term.function(known)
        except UserError:
            remedy = f"Train with +env.observations.{name}.critic_only=true"
            return f"The actor's observation {name} reads what a controller does not have. {has}. {remedy}"
    try:
        actuated, outputs = task.actuate(known, action)
    except UserError:
        return f"An actuate() reads a field that is neither sensed nor listed in `remembered`. {has}"
    with stepping_in_mujoco():
        after = task.next_fields(state, action, action.new_zeros(2, task.noise_dim))
    for name, first in memory.items():
        if name not in task.first_memory(sensed | memory) and first.any():
            return f"A controller's memory begins as zeros, and the remembered field {name} does not"
        if not getattr(after, name).allclose(getattr(actuated, name)):
            return f"The remembered field {name} changes outside actuate(), which is all that a controller runs"
    given = vars(after).get("_given_ctrl")
    if given is not None and given.ndim == 2 and not given.allclose(control_of(outputs)):
        return "Its transition() changes the action or the control, which a controller would not; do that in actuate()"
    return None
