import logging
import math
import os
import signal
import types

import pytest
import torch
from hypothesis import settings

from apg_bench import activity
from apg_bench.cli.main import run_command
from apg_bench.runs.learner import Learner

settings.register_profile("quick", max_examples=30, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")
torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def isolated(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in "FIRST_SECONDS", "REPEAT_SECONDS":  # What a command prints must not depend on the machine's speed.
        monkeypatch.setattr(activity, name, math.inf)
    yield
    logging.getLogger("apg_bench").handlers.clear()


@pytest.fixture
def cli(capsys):
    """Run `apg-bench` in this process."""

    def run(*arguments):
        capsys.readouterr()
        code = run_command([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        return types.SimpleNamespace(code=code, out=out, err=err)

    return run


@pytest.fixture
def interrupt(monkeypatch):
    """Send this process a signal during the given update, once."""

    def arrange(at, number=signal.SIGTERM):
        original, pending = Learner.update, [number]

        def update(self):
            if self.state.counters.updates == at and pending:
                os.kill(os.getpid(), pending.pop())
            return original(self)

        monkeypatch.setattr(Learner, "update", update)

    return arrange
