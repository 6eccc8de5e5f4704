"""What the process is doing, and a thread that says so whenever the log has been silent for long."""

import logging
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TextIO, TypeVar

log = logging.getLogger(__name__)
FIRST_SECONDS = 5.0  # The silence before an activity is first named. A quick command or error ends within it.
REPEAT_SECONDS = 15.0  # The silence before it is named again.
BRIEF_SECONDS = 1.0  # An activity that is younger than this is not worth naming.
POLL_SECONDS = 0.25
Item = TypeVar("Item")


@dataclass(eq=False)
class Activity:
    """Its owner raises `done` as the work goes on."""

    what: str
    total: int | None = None
    unit: str = ""
    done: int = 0
    note: Callable[[], str] | None = None  # More to say. The heartbeat's thread calls it.
    began: float = field(init=False, default_factory=time.monotonic)

    def __post_init__(self) -> None:
        self._done_at_first = self.done

    def through(self, items: Iterable[Item]) -> Iterator[Item]:
        """Each item counts as done when the next is asked for."""
        for item in items:
            yield item
            self.done += 1

    def __str__(self) -> str:
        parts = []
        if self.total is not None:
            parts.append(f"{self.done:,} of {self.total:,} {self.unit}")
            if self._done_at_first < (done := self.done) < self.total:
                pace = (time.monotonic() - self.began) / (done - self._done_at_first)
                parts.append(f"about {_duration(pace * (self.total - done))} left")
        if self.note and (note := self.note()):
            parts.append(note)
        return f"{self.what}: {', '.join(parts)}" if parts else self.what


_activities: list[Activity] = []  # The outermost is first.
_last_output = 0.0


@contextmanager
def doing(
    what: str, total: int | None = None, unit: str = "", done: int = 0, note: Callable[[], str] | None = None
) -> Iterator[Activity]:
    """Name the work of a block or, as a decorator, of a function. `heartbeat` says it if it takes long."""
    activity = Activity(what, total, unit, done, note)
    _activities.append(activity)
    try:
        yield activity
    finally:
        _activities.remove(activity)


def note_output() -> None:
    """The user has just seen something, so the silence begins anew."""
    global _last_output
    _last_output = time.monotonic()


class Console(logging.StreamHandler[TextIO]):
    """Its lines end a silence, and on a terminal they go above the progress bar."""

    def emit(self, record: logging.LogRecord) -> None:
        note_output()
        if not self.stream.isatty():
            return super().emit(record)
        from tqdm import tqdm

        with tqdm.external_write_mode(self.stream):
            return super().emit(record)


@contextmanager
def heartbeat(what: str) -> Iterator[None]:
    """Logs a line after each long silence in the block, naming the activities or else `what`. Nested calls do nothing.

    It is a thread, because the compiler, MuJoCo and PyTorch release the GIL but do not return for a long time.
    """
    if not log.isEnabledFor(logging.INFO) or any(thread.name == __name__ for thread in threading.enumerate()):
        yield
        return
    note_output()
    ended = threading.Event()
    thread = threading.Thread(target=_watch, args=(what, ended), name=__name__, daemon=True)
    thread.start()
    try:
        yield
    finally:
        ended.set()
        thread.join()


def _watch(what: str, ended: threading.Event) -> None:
    began, named = time.monotonic(), set[tuple[str, ...]]()
    last_busy = began
    while not ended.wait(POLL_SECONDS):
        now = time.monotonic()
        lasting = [each for each in list(_activities) if now - each.began >= BRIEF_SECONDS]
        names = tuple(each.what for each in lasting)
        last_busy = now if lasting else last_busy
        if not lasting and now - last_busy < FIRST_SECONDS:
            continue  # Between two activities, `what` would name a stage that is long over.
        if now - _last_output >= (REPEAT_SECONDS if names in named else FIRST_SECONDS):
            log.info("  [%s] %s.", _duration(now - began), ". ".join(map(str, lasting)) or what)
            named.add(names)
            note_output()


def _duration(seconds: float) -> str:
    minutes, seconds = divmod(round(seconds), 60)
    hours, minutes = divmod(minutes, 60)
    return f"{hours:,} h {minutes} min" if hours else f"{minutes} min {seconds} s" if minutes else f"{seconds} s"
