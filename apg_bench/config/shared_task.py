"""One task object from composing a run's config to training it. A robot takes seconds to load, trace and check.

It is shared only within one command or run, since its files may change before the next.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

Result = TypeVar("Result")
_depth = 0
_task: Any = None
_known: dict[Any, Any] = {}


@contextlib.contextmanager
def sharing_task() -> Iterator[None]:
    global _depth, _task
    _depth += 1
    try:
        yield
    finally:
        _depth, _task = _depth - 1, None
        _known.clear()


def shared(task: Result) -> Result:
    """The last task that was built, if this one equals it."""
    global _task
    if not _depth or not getattr(task, "differentiable", False):  # A black box holds envs, which have a state.
        return task
    if type(task) is not type(_task) or task != _task:
        _task = task
        _known.clear()
    return _task


def once_for(task: Any, key: Any, compute: Callable[[], Result]) -> Result:
    """Remembered for the shared task, and computed anew for any other."""
    if task is not _task:
        return compute()
    if key not in _known:
        result = compute()
        if task is not _task:  # Computing it built another task.
            return result
        _known[key] = result
    return _known[key]
