"""Greedy episodes as a GIF or an MP4."""

import itertools
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from apg_bench.activity import doing
from apg_bench.agent.policy import Policy
from apg_bench.algos.state import generator_for
from apg_bench.errors import UserError

PAUSE_SECONDS = 0.4
GIF_COLOURS = 256


def episode_frames(engine: Any, policy: Policy, episodes: int, seed: int, pixels: int) -> Iterator[np.ndarray]:
    """Each episode up to its first success or failure, with a pause on its last frame."""
    task, generator = engine.task, generator_for("evaluation", seed)
    if not task.differentiable:
        yield from engine.frames(policy, episodes, generator)
        return
    starts, noise = task.reset(episodes, generator), engine.greedy_noise(episodes, generator)
    trajectory = engine.whole_episodes(policy, starts, noise)
    by_episode = (each.unbind(1) for each in (trajectory.states, trajectory.success, trajectory.done))
    for states, success, done in zip(*by_episode, strict=True):
        shown = min(int(success.int().argmax()) + 2 if success.any() else len(states), int(done.int().argmax()) + 1)
        for state in states[: shown : getattr(task, "steps_a_frame", 1)].tolist():
            yield (frame := task.render(state, pixels))
        yield from [frame] * round(PAUSE_SECONDS * task.frames_per_second)


def check_name(path: Path) -> None:
    if path.suffix.lower() not in (".gif", ".mp4"):
        raise UserError(f"{path}: a video's name must end in .gif or .mp4")


def write_video(path: Path, frames: Iterable[np.ndarray], frames_per_second: float) -> None:
    check_name(path)
    drawn = 0

    def count(frame: np.ndarray) -> np.ndarray:
        nonlocal drawn
        drawn += 1
        return frame

    frames = map(count, frames)
    first = next(frames)
    frames = itertools.chain([first], frames)  # A robot's frames would take gigabytes all at once.
    path.parent.mkdir(parents=True, exist_ok=True)
    with (
        tempfile.TemporaryDirectory(dir=path.parent, prefix=".") as folder,  # So a failure leaves no half of a file.
        doing(f"Drawing {path.name}", note=lambda: f"{drawn:,} frames so far"),
    ):
        partial = Path(folder, path.name).absolute()
        if path.suffix.lower() == ".gif":
            head, *rest = (Image.fromarray(frame).quantize(GIF_COLOURS, Image.Quantize.FASTOCTREE) for frame in frames)
            head.save(partial, save_all=True, append_images=rest, duration=1000 / frames_per_second, loop=0)
        else:
            _write_mp4(partial, frames, first.shape[1::-1], frames_per_second)
        partial.replace(path)


def _write_mp4(path: Path, frames: Iterable[np.ndarray], size: tuple[int, ...], frames_per_second: float) -> None:
    import imageio_ffmpeg

    writer = imageio_ffmpeg.write_frames(str(path), size, fps=frames_per_second, ffmpeg_log_level="error")
    with closing(writer):
        writer.send(None)
        for frame in frames:
            writer.send(np.ascontiguousarray(frame))
