"""Signals that ask a run to save and stop."""

import os
import signal
import threading
from types import FrameType
from typing import Any, Self

from apg_bench.errors import UserError


def requeue_signal() -> signal.Signals:
    """What submitit asks SLURM to send before the time limit."""
    name = os.environ.get("SUBMITIT_PREEMPT_SIGNAL", "USR2")
    if f"SIG{name}" not in signal.Signals.__members__ or name in ("KILL", "STOP"):
        raise UserError(f"SUBMITIT_PREEMPT_SIGNAL={name}: must name a signal that can be caught, such as USR1")
    return signal.Signals[f"SIG{name}"]


class StopRequest:
    """Notes SIGUSR2, SIGTERM and Ctrl-C, for the work to act on when it can. A second Ctrl-C acts at once."""

    def __init__(self) -> None:
        self.signal: signal.Signals | None = None
        self._previous: dict[signal.Signals, Any] = {}

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            for number in {requeue_signal(), signal.SIGUSR2, signal.SIGTERM, signal.SIGINT}:
                self._previous[number] = signal.signal(number, self._note)
        return self

    def __exit__(self, *exception: object) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, handler)

    def _note(self, number: int, frame: FrameType | None) -> None:
        if number == self.signal == signal.SIGINT:
            raise KeyboardInterrupt
        if self.signal != requeue_signal():  # A request to requeue outranks the others.
            self.signal = signal.Signals(number)
