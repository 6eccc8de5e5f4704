"""The README's animations: stored policies side by side.

    python -m benchmarks.animation OUTPUT.gif RUN...

A run of `env=walk` shows the first episode that its exported `play.py` scores, whole. A fall stays in the picture.
"""

import itertools
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from apg_bench.analysis.controller import export_controller
from apg_bench.assets import play_walk as walk
from apg_bench.runs.stored import StoredRun
from apg_bench.runs.video import episode_frames, write_video

SECONDS, FRAMES_PER_SECOND, PIXELS = 8, 20, 200


def episodes(run: StoredRun) -> Iterator[np.ndarray]:
    count = SECONDS * FRAMES_PER_SECOND
    # A success may end an episode after a few frames.
    frames = episode_frames(
        run.engine, run.policy, count if run.task.defines_success else 4, run.config.eval.seed, PIXELS
    )
    # Tasks with long steps show each frame twice.
    repeats = max(1, round(FRAMES_PER_SECOND / run.task.frames_per_second))
    return itertools.islice((frame for frame in frames for _ in range(repeats)), count)


def gait(run: StoredRun) -> Iterator[np.ndarray]:
    task, poses = run.task, []
    with tempfile.TemporaryDirectory() as folder:
        controller = walk.Controller(export_controller(task, run.greedy_policy(), Path(folder))[0])
    walk.play(task.scene(), controller, walk.Conditions(), 1, show=lambda data: poses.append(data.qpos.tolist()))
    for time in np.arange(0, walk.SECONDS, 1 / FRAMES_PER_SECOND):
        yield task.render(poses[min(round(time / task.dt), len(poses) - 1)], PIXELS)


def main() -> None:
    runs = map(StoredRun, sys.argv[2:])
    panels = [gait(run) if getattr(run.task, "player", None) == "walk" else episodes(run) for run in runs]
    write_video(Path(sys.argv[1]), (np.hstack(row) for row in zip(*panels, strict=True)), FRAMES_PER_SECOND)


if __name__ == "__main__":
    main()
