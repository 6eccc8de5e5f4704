"""The models of a task whose parts change its file."""

import functools
from abc import ABC
from typing import Any

from apg_bench.robots import files
from apg_bench.robots.completion import with_servos
from apg_bench.robots.differences import differences
from apg_bench.robots.meshes import drop_looks
from apg_bench.robots.spec_editing import drop_visual_meshes


class Models:
    def __init__(self, task: Any) -> None:
        self.task = task

    @functools.cached_property
    def as_read(self) -> files.Loaded:
        """The file alone."""
        return self._loaded(None)

    @functools.cached_property
    def completed(self) -> Any:
        """The `MjModel` of the scene."""
        return self._loaded(self._complete).mj

    def scene_spec(self) -> Any:
        edit = self._complete if self.task.has_cheaper_model else None
        return files.load_spec(self.task.path, self.task.adds_servos, edit, self.task.revision)[0]

    def for_training(self, task: Any) -> files.Loaded:
        """For the task, or for a copy of it with other parts."""

        def edit(spec: Any) -> list[str]:
            changes = drop_all_looks(spec) + self._complete(spec)
            # Sensors cost time in every step, and only a user's code can read one.
            for sensor in [] if task.revision > 2 and has_own_code(task) else list(spec.sensors):
                spec.delete(sensor)
            for part in task.bound_parts:
                part.for_training(spec)
            return changes

        return self._loaded(edit)

    def differences_from_file(self, trained: Any) -> list[str]:
        """The episodes in MuJoCo run on an edited model too, so they alone would never show a wrong edit."""
        # A servo that is added may bring its rotor's inertia. The links' own still shows in their load.
        found = differences(trained, mj := self.as_read.mj, ["servo gain", *["inertia"] * (not mj.nu)])
        text = f"The robot that was trained and scored is not that of {self.task.path.name}: {'; '.join(found)}."
        return [text] if found else []

    def _complete(self, spec: Any) -> list[str]:
        changes = [change for part in self.task.bound_parts for change in part.complete(spec)]
        return changes + (
            [with_servos(spec, self.task.revision)] if self.task.adds_servos and not spec.actuators else []
        )

    def _loaded(self, edit: Any) -> files.Loaded:
        return files.load_model(self.task.path, False, edit, self.task.revision)


def drop_all_looks(spec: Any) -> list[str]:
    drop_looks(spec)
    drop_visual_meshes(spec)
    return []


def own_members(task: Any) -> dict[str, Any]:
    """The methods and properties of a user's subclass."""
    subclasses = [
        kind for kind in type(task).__mro__[:-1] if kind is not ABC and not kind.__module__.startswith("apg_bench.")
    ]
    members = {name: member for kind in subclasses for name, member in vars(kind).items() if not name.startswith("__")}
    return {name: member for name, member in members.items() if callable(member) or hasattr(member, "__get__")}


def has_own_code(task: Any) -> bool:
    return bool(task.terms or own_members(task)) or any(each.function for each in task.observations.values())
