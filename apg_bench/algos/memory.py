"""What components remember between updates, and how that gets into a checkpoint and back."""

from collections import deque
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from apg_bench.errors import UserError

KIND = "__kind__"


class Memory(dict[str, Any]):
    """Numbers, text, tensors, arrays, generators, anything with a `state_dict`, and containers of those.

    A checkpoint holds no code, so a module or an optimiser is restored into the object that its owner makes:
    the one that is here when the checkpoint is loaded, or else the next one that is stored under its name.
    """

    def __init__(self) -> None:
        super().__init__()
        self._waiting: dict[str, Any] = {}
        self._device = torch.device("cpu")

    def __setitem__(self, name: str, value: Any) -> None:
        if name in self._waiting:
            value = _restored(self._waiting.pop(name), value, self._device)
        super().__setitem__(name, value)

    def setdefault(self, name: str, default: Any = None) -> Any:
        if name not in self:
            self[name] = default
        return self[name]

    def update(self, *others: Any, **named: Any) -> None:  # type: ignore[override]
        for name, value in dict(*others, **named).items():
            self[name] = value

    def clear(self) -> None:
        """Saved values that still wait for their objects are dropped too, as in a run that was never resumed."""
        self._waiting.clear()
        super().clear()

    def pop(self, name: str, *default: Any) -> Any:  # type: ignore[override]
        self._waiting.pop(name, None)
        return super().pop(name, *default)

    def __delitem__(self, name: str) -> None:
        if self._waiting.pop(name, None) is None:
            super().__delitem__(name)

    def load(self, saved: Mapping[str, Any], device: torch.device) -> None:
        made = dict(self)
        self.clear()
        self._device, self._waiting = device, dict(saved)
        for name, value in saved.items():
            if name in made or not holds_objects(value):
                self[name] = made.get(name)


def storable(memory: Mapping[str, Any], owner: str = "state.memory") -> dict[str, Any]:
    """The memory as data that `torch.load` reads without running code."""
    stored = {name: _stored(value, f"{owner}[{name!r}]") for name, value in memory.items()}
    return getattr(memory, "_waiting", {}) | stored


def holds_objects(stored: Any) -> bool:
    if isinstance(stored, dict):
        return stored.get(KIND) == "object" or any(map(holds_objects, stored.values()))
    return isinstance(stored, list | tuple) and any(map(holds_objects, stored))


def load_parts(module: nn.Module, stored: Mapping[str, Any], *parts: str) -> None:
    """Copy those attributes of a module that a checkpoint's memory holds, and leave the others as they are."""
    chosen = {name: value for name, value in stored["data"].items() if name.partition(".")[0] in parts}
    module.load_state_dict(module.state_dict() | chosen)


def _stored(value: Any, place: str) -> Any:
    if value is None or type(value) in (bool, int, float, str, bytes) or isinstance(value, Tensor):
        return value
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biuf":
        return {KIND: "array" if isinstance(value, np.ndarray) else "number", "data": torch.tensor(np.array(value))}
    if isinstance(value, torch.Generator):
        return {KIND: "generator", "data": value.get_state(), "device": str(value.device)}
    if hasattr(value, "state_dict") and hasattr(value, "load_state_dict"):
        return {KIND: "object", "data": _stored(dict(value.state_dict()), f"{place}.state_dict()")}
    if type(value) is deque:
        return {KIND: "deque", "data": _stored(list(value), place), "maxlen": value.maxlen}
    if type(value) is dict:
        return {_stored(key, place): _stored(inner, f"{place}[{key!r}]") for key, inner in value.items()}
    if type(value) in (list, tuple):
        return type(value)(_stored(inner, f"{place}[{index}]") for index, inner in enumerate(value))
    raise UserError(
        f"{place} is a {type(value).__name__}, which a checkpoint cannot hold; give it state_dict() and "
        "load_state_dict(), or keep numbers, tensors, arrays, lists and dicts"
    )


def _restored(stored: Any, made: Any, device: torch.device) -> Any:
    """`made` is what the owner has put in the same place, if anything."""
    if isinstance(stored, Tensor):
        if isinstance(made, Tensor) and made.requires_grad and made.is_leaf:  # An optimiser may hold it.
            made.data.copy_(stored)
            return made
        return stored.to(device)
    if isinstance(stored, list | tuple):
        parts = [*(made if isinstance(made, list | tuple | deque) else ()), *[None] * len(stored)]
        return type(stored)(_restored(inner, part, device) for inner, part in zip(stored, parts, strict=False))
    if not isinstance(stored, dict):
        return stored
    match stored.get(KIND):
        case "array":
            return stored["data"].numpy()
        case "number":
            return stored["data"].numpy()[()]
        case "generator":
            return torch.Generator(stored["device"]).set_state(stored["data"])
        case "deque":
            return deque(_restored(stored["data"], made, device), stored["maxlen"])
        case "object" if made is None:
            raise UserError("state.memory: a module in a list or dict can be resumed only if the first update makes it")
        case "object":
            made.load_state_dict(_restored(stored["data"], None, torch.device("cpu")))
            return made
    return {key: _restored(inner, (made or {}).get(key), device) for key, inner in stored.items()}
