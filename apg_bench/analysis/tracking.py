"""A controller of `env=track`, as play.py plays it: a video, and a figure of where it errs and fails."""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from apg_bench.agent.policy import StandalonePolicy
from apg_bench.analysis.controller import write_controller
from apg_bench.assets import play_track
from apg_bench.assets.play_controller import Controller
from apg_bench.assets.play_servos import Conditions, under
from apg_bench.report import style
from apg_bench.tasks.history import without_history
from apg_bench.tasks.robots.track import Track
from apg_bench.waiting import counted

MOST_PANELS = 12  # The figure shows the clips that fail most.


class Played(NamedTuple):
    """One try at one clip. After a failure it goes on from the clip's own pose."""

    qpos: np.ndarray  # [frame, nq]
    errors: np.ndarray  # [frame], in metres. It is NaN at the first frame and at a failure.

    @property
    def failures(self) -> np.ndarray:
        return np.flatnonzero(np.isnan(self.errors[1:])) + 1


def play_clips(task: Track, policy: StandalonePolicy, tries: int, seed: int) -> list[list[Played]]:
    """For each clip, its tries."""
    with tempfile.TemporaryDirectory() as folder:
        write_controller(task, policy, path := Path(folder, "controller.onnx"))
        controller, model = Controller(path), under(without_history(task).light_scene, Conditions())
    clips, random = controller.about["clips"], np.random.default_rng(seed)
    played = (_played(model, controller, clip, random) for clip in clips for _ in range(tries))
    found = list(counted(played, len(clips) * tries, "Playing"))
    return [found[first : first + tries] for first in range(0, len(found), tries)]


def _played(model: Any, controller: Controller, clip: dict[str, Any], random: Any) -> Played:
    qpos, errors = [np.array(clip["qpos"][0])], [np.nan]
    while len(frames := range(len(errors) - 1, len(clip["qpos"]))) > 1:
        episode = play_track.episode(
            model, controller, clip, frames, Conditions(), random, lambda data: qpos.append(data.qpos.copy())
        )
        errors += episode.errors + ([np.nan] if not episode.reaches_end else [])
    return Played(np.array(qpos), np.array(errors))


def frames_of(task: Track, played: list[list[Played]], pixels: int) -> Iterator[np.ndarray]:
    """Each clip's first try, beside its ghost."""
    for first, tries in zip(task.reference.firsts, played, strict=True):
        for frame in range(0, len(tries[0].qpos), task.steps_a_frame):
            yield task.picture(tries[0].qpos[frame], first + frame, pixels)


def write_figure(task: Track, played: list[list[Played]], stem: Path) -> None:
    from matplotlib.figure import Figure

    shown = sorted(
        zip(task.reference.clips, played, strict=True), key=lambda own: -sum(len(each.failures) for each in own[1])
    )
    with style.drawing():
        figure = Figure(figsize=(8, 0.4 + 2.2 * len(shown := shown[:MOST_PANELS])), layout="constrained")
        for (clip, tries), axes in zip(shown, figure.subplots(len(shown), squeeze=False)[:, 0], strict=True):
            times, errors = clip.begins + task.dt * np.arange(len(clip.qpos)), [100 * each.errors for each in tries]
            for own in errors:
                axes.plot(times, own, color=style.ALGO_COLOURS["ppo"], linewidth=0.7, alpha=max(1 / len(tries), 0.4))
            failures = np.concatenate([each.failures for each in tries])
            axes.vlines(times[failures], 0, 1, style.ALGO_COLOURS["auto"], transform=axes.get_xaxis_transform())
            whole = sum(not len(each.failures) for each in tries)
            title = f"{clip.name}: {whole} of {len(tries)} tries reach the end" + (
                ". Red lines are failures" if whole < len(tries) else ""
            )
            axes.set(
                title=title, xlabel="Time in the file, s", ylabel="Body error, cm", xlim=times[[0, -1]], ylim=(0, None)
            )
        style.save(figure, stem, ["png"])
