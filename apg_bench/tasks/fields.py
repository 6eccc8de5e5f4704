"""A state as a record of named tensors, and its place in the engine's flat tensor."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from apg_bench.errors import UserError


class Fields:
    """Each field is an attribute [n, ...]. Extras are attributes too, but last only until the step ends."""

    def __init__(self, stored: Mapping[str, Tensor], extras: Mapping[str, Any] | None = None) -> None:
        vars(self).update(extras or {}, **stored, stored_fields=dict(stored), _extras=dict(extras or {}))

    def replace(self, **changes: Tensor) -> "Fields":
        if unknown := changes.keys() - self.stored_fields.keys():
            raise UserError(f"the state has no field {min(unknown)!r}; start() gave it {self._names()}")
        return Fields(self.stored_fields | changes, self._extras)

    def with_extras(self, **extras: Any) -> "Fields":
        """What `transition` found on its way, for the terms to read."""
        return Fields(self.stored_fields, self._extras | extras)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        hint = (
            ". With Legs, only `after` has it; self.part(Legs).motion(state) gives any state's"
            if name == "motion"
            else ""
        )
        raise UserError(f"the state has no field {name!r}; it has {self._names()}{hint}")

    def __setattr__(self, name: str, value: Any) -> None:
        raise UserError(f"a state cannot be changed; return state.replace({name}=...)")

    def _names(self) -> str:
        return ", ".join(name for name in (*self.stored_fields, *self._extras) if not name.startswith("_"))


class Layout:
    """The fields lie end to end, in the order of the example."""

    def __init__(self, example: Mapping[str, Tensor]) -> None:
        self.shapes = {name: tuple(value.shape[1:]) for name, value in example.items()}
        self.sizes = [math.prod(shape) for shape in self.shapes.values()]

    def pack(self, values: Mapping[str, Tensor], envs: int) -> Tensor:
        for name, shape in self.shapes.items():
            if values[name].shape != (envs, *shape):
                raise UserError(
                    f"the state's field {name!r} has the shape {list(values[name].shape)}, not {[envs, *shape]}"
                )
        return torch.cat(
            [values[name].reshape(envs, size) for name, size in zip(self.shapes, self.sizes, strict=True)], 1
        )

    def unpack(self, flat: Tensor) -> dict[str, Tensor]:
        parts = zip(self.shapes.items(), flat.split(self.sizes, 1), strict=True)
        return {name: part.reshape(flat.shape[0], *shape) for (name, shape), part in parts}
