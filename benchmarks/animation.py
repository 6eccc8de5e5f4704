"""The README's animation: stored policies side by side.

python -m benchmarks.animation OUTPUT.gif RUN...
"""

import itertools
import sys
from pathlib import Path

import numpy as np

from apg_bench.runs.stored import StoredRun
from apg_bench.runs.video import episode_frames, write_video

FRAMES, FRAMES_PER_SECOND, PIXELS = 160, 20, 200


def main() -> None:
    panels = []
    for run in map(StoredRun, sys.argv[2:]):
        episodes = FRAMES if run.task.defines_success else 4  # A success may end an episode after a few frames.
        frames = episode_frames(run.engine, run.policy, episodes, run.config.eval.seed, PIXELS)
        # Tasks with long steps show each frame twice.
        repeats = max(1, round(FRAMES_PER_SECOND / run.task.frames_per_second))
        panels.append(itertools.islice((frame for frame in frames for _ in range(repeats)), FRAMES))
    write_video(Path(sys.argv[1]), (np.hstack(row) for row in zip(*panels, strict=True)), FRAMES_PER_SECOND)


if __name__ == "__main__":
    main()
