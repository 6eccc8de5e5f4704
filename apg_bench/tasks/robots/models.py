"""The models of a task whose parts change its file."""

import functools
from abc import ABC
from typing import Any

from apg_bench.robots import files
from apg_bench.robots.differences import differences
from apg_bench.robots.meshes import drop_looks
from apg_bench.robots.spec_editing import drop_visual_meshes


class Models:
    def __init__(self, task: Any) -> None:
        self.task = task

    @property
    def as_read(self) -> files.Loaded:
        """The file alone."""
        return files.load_model(self.task.path, False, revision=self.task.revision)

    @functools.cached_property
    def scene(self) -> Any:
        return self._load_spec(self._complete)[1]

    @property
    def light_scene(self) -> Any:
        return self._light[1]

    def scene_spec(self) -> Any:
        return self._load_spec(self._complete if self.task.has_cheaper_model else None)[0]

    def for_training(self, task: Any) -> files.Loaded:
        """For the task, or for a copy of it with other parts."""
        light_spec, _, changes = self._light
        with files.naming_errors(task.path):
            spec = light_spec.copy()
            # Sensors cost time in every step, and only a user's code can read one.
            for sensor in [] if task.revision > 2 and has_own_code(task) else list(spec.sensors):
                spec.delete(sensor)
            for part in task.bound_parts:
                part.for_training(spec)
            return files.Loaded(spec.compile(), changes)

    def differences_from_file(self, trained: Any) -> list[str]:
        """The episodes in MuJoCo run on an edited model too, so they alone would never show a wrong edit."""
        # A servo that is added may bring its rotor's inertia. The links' own still shows in their load.
        found = differences(trained, mj := self.as_read.mj, ["servo gain", *(["inertia"] if not mj.nu else [])])
        text = f"The robot that was trained and scored is not that of {self.task.path.name}: {'; '.join(found)}."
        return [text] if found else []

    @functools.cached_property
    def _light(self) -> tuple[Any, Any, list[str]]:
        def edit(spec: Any) -> list[str]:
            drop_looks(spec)
            drop_visual_meshes(spec)
            return self._complete(spec)

        return self._load_spec(edit)

    def _complete(self, spec: Any) -> list[str]:
        said = [part.complete(spec) or [] for part in self.task.bound_parts]
        return [change for own in said for change in ([own] if isinstance(own, str) else own)]

    def _load_spec(self, edit: Any) -> tuple[Any, Any, list[str]]:
        return files.load_spec(self.task.path, self.task.adds_servos, edit, self.task.revision)


def own_members(task: Any) -> dict[str, Any]:
    """The methods and properties of a user's subclass."""
    subclasses = [
        kind for kind in type(task).__mro__[:-1] if kind is not ABC and not kind.__module__.startswith("apg_bench.")
    ]
    members = {name: member for kind in subclasses for name, member in vars(kind).items() if not name.startswith("__")}
    return {name: member for name, member in members.items() if callable(member) or hasattr(member, "__get__")}


def has_own_code(task: Any) -> bool:
    return bool(task.terms or own_members(task)) or any(each.function for each in task.observations.values())
