"""Where metric rows go. The checkpoint holds every row, so each log is rebuilt from it on a resume."""

import time
from collections.abc import Iterator
from pathlib import Path
from typing import Protocol

from apg_bench.runs.directory import AXES, Row, to_json, write_atomically


class Logger(Protocol):
    def write(self, row: Row) -> None: ...

    def close(self, failed: bool) -> None: ...


def scalars(row: Row) -> Iterator[tuple[str, float]]:
    """A row's measurements under their chart names, such as eval/return."""
    for name, value in row.items():
        if name not in ("kind", "update", "episodes", *AXES) and value is not None:
            yield f"{row['kind']}/{name}", value


class JsonLines:
    def __init__(self, folder: Path, history: list[Row]) -> None:
        path = folder / "metrics.jsonl"
        write_atomically(path, "".join(map(to_json, history)).encode())
        self.file = path.open("ab", buffering=0)

    def write(self, row: Row) -> None:
        self.file.write(to_json(row).encode())

    def close(self, failed: bool) -> None:
        self.file.close()


class TensorBoard:
    """Evaluations are charted three times: against env steps, gradient steps and milliseconds of training."""

    def __init__(self, folder: Path, history: list[Row]) -> None:
        # The record layer alone: torch.utils.tensorboard is slow to import, and writes from a thread.
        from tensorboard.compat.proto.event_pb2 import Event
        from tensorboard.summary.writer.record_writer import RecordWriter

        folder = folder / "tensorboard"
        folder.mkdir(exist_ok=True)
        for stale in folder.glob("events.out.tfevents.*"):
            stale.unlink()
        self.event = Event
        self.records = RecordWriter((folder / f"events.out.tfevents.{time.time_ns()}").open("wb", buffering=0))
        self.records.write(Event(wall_time=time.time(), file_version="brain.Event:2").SerializeToString())
        for row in history:
            self.write(row)

    def write(self, row: Row) -> None:
        steps = {"": row["env_steps"]}
        if row["kind"] == "eval":
            steps |= {"by_grad_steps/": row["grad_steps"], "by_milliseconds/": round(1000 * row["seconds"])}
        for prefix, step in steps.items():
            event = self.event(wall_time=time.time(), step=step)
            for name, value in scalars(row):
                event.summary.value.add(tag=prefix + name, simple_value=value)
            self.records.write(event.SerializeToString())

    def close(self, failed: bool) -> None:
        self.records.close()
