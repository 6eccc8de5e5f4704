"""A command that takes long says what it is doing. Here a silence is long at once, and the work waits to be named."""

import json
import logging
import math
import re
import threading
from pathlib import Path
from types import SimpleNamespace

import pytest
from helpers import QUICK, wait_for

from apg_bench import activity
from apg_bench.activity import Activity, doing, heartbeat
from apg_bench.engines.base import Engine
from apg_bench.jobs import worker
from apg_bench.jobs.local import _latest_news
from apg_bench.runs.directory import RunDirectory
from apg_bench.runs.learner import Learner
from apg_bench.runs.progress import Progress
from apg_bench.runs.signals import StopRequest


@pytest.fixture
def said(monkeypatch):
    """The heartbeat's lines."""
    lines = []

    def keep(record):
        lines.append(record.getMessage())
        return True

    for name, seconds in {"FIRST": 0, "REPEAT": 0, "BRIEF": 0, "POLL": 0.005}.items():
        monkeypatch.setattr(activity, f"{name}_SECONDS", seconds)
    monkeypatch.setattr(activity.log, "filters", [keep])
    return lines


@pytest.fixture
def stall(monkeypatch, said):
    """Make a method wait until the heartbeat has said something."""

    def arrange(owner, name, pattern, when=lambda self: True):
        original = getattr(owner, name)

        def stalled(self, *arguments):
            if when(self):
                wait_for(lambda: any(re.search(pattern, line) for line in list(said)), seconds=5)
            return original(self, *arguments)

        monkeypatch.setattr(owner, name, stalled)

    return arrange


def test_training_into_a_file_shows_its_steps_and_the_time_left(cli, stall):
    line = r"\[\d+ s\] Training: 1,200 of 6,400 steps, about \d+ s left, return -\d"
    stall(Learner, "update", line, lambda learner: learner.state.counters.updates == 3)
    outcome = cli("train", *QUICK)
    assert outcome.code == 0 and re.search(line, outcome.err)
    assert not activity._activities and activity.__name__ not in [thread.name for thread in threading.enumerate()]


def test_the_gap_between_two_activities_is_not_given_the_first_stages_name(monkeypatch, said):
    now = [0.0]

    class Polls:
        """Training lasts 19 s, and is last named at 6 s. A second passes before the next activity."""

        def wait(self, _):
            now[0] += 1
            activity._activities[:] = [training] if 5 < now[0] < 20 else []
            return now[0] > 20

    for name, seconds in {"FIRST": 5.5, "REPEAT": 15}.items():
        monkeypatch.setattr(activity, f"{name}_SECONDS", seconds)
    monkeypatch.setattr(activity, "time", SimpleNamespace(monotonic=lambda: now[0]))
    monkeypatch.setattr(activity, "_last_output", 0.0)
    monkeypatch.setattr(activity.log, "info", lambda line, *words: said.append(line % words))
    training = Activity("Training")
    training.began = 0.0
    activity._watch("Preparing to train", Polls())
    assert said == ["  [6 s] Training."]


def test_training_is_no_longer_named_once_its_last_steps_are_scored():
    progress = Progress(0, 2048)
    progress.show(2048, {"return": 1.0, "held_return": 1.0, "success_rate": None})
    named = [each.what for each in activity._activities]
    progress.close()
    assert "Training" not in named


def test_a_launchers_job_has_a_heartbeat_of_its_own(cli, interrupt, stall, tmp_path):
    interrupt(1)
    cli("train", *QUICK, "hydra.run.dir=run")
    stall(Learner, "update", "Training: 2,000 of", lambda learner: learner.state.counters.updates == 5)
    worker.work(job := RunDirectory(tmp_path / "run"), StopRequest())
    assert job.status() == "completed"


def test_progress_stays_out_of_evals_json(cli, stall):
    cli("train", *QUICK, "engine=torch", "total_steps=400", "hydra.run.dir=run")
    stall(Engine, "play", "Evaluating: 0 of 8 episodes")
    outcome = cli("eval", "run")
    assert json.loads(outcome.out)["episodes"] == 8 and "Evaluating: 0 of 8 episodes" in outcome.err


def test_each_activity_is_named_soon_and_then_seldom(said, monkeypatch):
    worker.log_to_stderr()
    monkeypatch.setattr(activity, "REPEAT_SECONDS", math.inf)
    with heartbeat("Starting"), heartbeat("Never said"):
        wait_for(lambda: len(said) > 0, seconds=5)
        with doing("Building"):
            wait_for(lambda: len(said) > 1, seconds=5)
            with doing("Compiling"):
                wait_for(lambda: len(said) > 2, seconds=5)
    assert [line.partition("] ")[2] for line in said] == ["Starting.", "Building.", "Building. Compiling."]


def test_any_line_ends_a_silence(monkeypatch):
    worker.log_to_stderr()
    monkeypatch.setattr(activity, "_last_output", -1.0)
    logging.getLogger("apg_bench.anything").info("A line")
    assert activity._last_output > 0


def test_the_time_left_counts_only_the_work_since_a_resume():
    activity = Activity("Training", 10_000, "steps", done=4_000)
    activity.began -= 1800
    activity.done += 2_000
    assert re.fullmatch(r"Training: 6,000 of 10,000 steps, about 1 h 0 min left", str(activity))


def test_a_parallel_sweep_passes_on_its_jobs_progress():
    Path("job").mkdir()
    assert _latest_news(jobs := [RunDirectory(Path("job"))]) == _latest_news([]) == ""
    Path("job/run.log").write_text("first\n  [5 s] Training: 1 of 2 steps.\n")
    assert _latest_news(jobs).endswith("job says: [5 s] Training: 1 of 2 steps")
