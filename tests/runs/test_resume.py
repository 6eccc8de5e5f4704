import errno
import os
import random
import shutil
import signal
import time

import pytest
import torch
from helpers import DATA, QUICK, assert_same_run, start, tensorboard_points, untimed_metrics, wait_for

import apg_bench
from apg_bench.runs.directory import RunDirectory, locked


def snapshot(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def assert_same_charts(first, second):
    charts = [tensorboard_points(path) for path in (first, second)]
    untimed = [{tag: points for tag, points in each.items() if "milliseconds" not in tag} for each in charts]
    assert untimed[0] == untimed[1]


@pytest.mark.parametrize("engine", ["fused", "torch"])
@pytest.mark.parametrize(
    ("algo", "number"),
    [
        ("algo=apg bootstrap=critic seg=6 segment=adaptive", signal.SIGUSR2),
        ("algo=ppo algo.rollout_steps=20 algo.scale_rewards=true", signal.SIGINT),
        ("algo=shac num_envs=4 algo.window=13 bootstrap.epochs=2", signal.SIGTERM),
    ],
)
def test_an_interrupted_run_ends_bit_for_bit_the_same(cli, tmp_path, interrupt, algo, number, engine):
    arguments = "train", *QUICK, "total_steps=700", "env.horizon=20", f"engine={engine}", *algo.split()
    assert cli(*arguments, "hydra.run.dir=straight").code == 0
    interrupt(4, number)
    assert cli(*arguments, "hydra.run.dir=broken").code == 128 + number
    assert RunDirectory(tmp_path / "broken").status() == "interrupted"
    assert "Resuming" in cli("resume", "broken").err
    assert_same_run(tmp_path / "straight", tmp_path / "broken")
    assert_same_charts(tmp_path / "straight", tmp_path / "broken")


@pytest.mark.parametrize("moments", [range(3), pytest.param(range(20), marks=pytest.mark.slow)], ids=["3", "20"])
def test_sigkill_at_seeded_moments(cli, tmp_path, moments):
    arguments = "train", *QUICK, "total_steps=64000", "eval.points=20", "checkpoint_seconds=0.005"
    assert cli(*arguments, "hydra.run.dir=straight").code == 0
    for moment in moments:
        folder, size = tmp_path / str(moment), random.Random(moment).randrange(15_000)
        process = start(*arguments, f"hydra.run.dir={folder}")
        metrics, partial = folder / "metrics.jsonl", folder / ".checkpoint.pt.partial"
        wait_for(lambda: metrics.exists() and metrics.stat().st_size >= size, process)  # noqa: B023
        while moment % 2:  # Freeze it until it is caught in the middle of a save.
            assert process.poll() is None
            if partial.exists():
                process.send_signal(signal.SIGSTOP)
                time.sleep(0.02)
                if partial.exists():
                    break
                process.send_signal(signal.SIGCONT)
        process.kill()
        process.communicate()
        assert RunDirectory(folder).status() == "killed"
        assert cli("resume", folder).code == 0
        assert_same_run(tmp_path / "straight", folder)
        assert_same_charts(tmp_path / "straight", folder)


def test_completed_other_config_and_live_process_change_nothing(cli, tmp_path):
    arguments = "train", *QUICK, "hydra.run.dir=run"
    cli(*arguments)
    before = snapshot(tmp_path)
    assert "Already completed" in cli(*arguments, "threads=2").err
    refused = cli(*arguments, "lr=0.01", "env.mass=2")
    assert refused.code == 2 and "lr: stored 0.00025, now 0.01" in refused.err and "env.mass" in refused.err
    with locked(tmp_path / "run"):
        assert "another live process" in cli(*arguments).err
    assert "holds a single run" in cli("train", "-m", "seg=1,2", "hydra.sweep.dir=run").err
    assert snapshot(tmp_path) == before


@pytest.mark.parametrize("damage", ["truncated", "flipped"])
def test_a_damaged_checkpoint_falls_back_to_the_one_before(cli, tmp_path, damage):
    cli("train", *QUICK, "checkpoint_seconds=1e-9", "hydra.run.dir=good")
    shutil.copytree("good", "bad")
    data = bytearray((tmp_path / "bad/checkpoint.pt").read_bytes())
    data[len(data) // 2] ^= 1
    (tmp_path / "bad/checkpoint.pt").write_bytes(data[:1000] if damage == "truncated" else data)
    assert "checkpoint.pt is damaged" in cli("eval", "bad").err
    assert "continuing from checkpoint.previous.pt" in cli("resume", "bad").err
    assert_same_run(tmp_path / "good", tmp_path / "bad")


def test_the_only_checkpoint_damaged(cli, tmp_path, interrupt):
    interrupt(3)
    cli("train", *QUICK, "hydra.run.dir=run")
    (tmp_path / "run/checkpoint.pt").write_bytes(b"junk")
    metrics, outcome = untimed_metrics(tmp_path / "run"), cli("resume", "run")
    assert outcome.code == 1 and "checkpoint.pt is damaged" in outcome.err
    assert untimed_metrics(tmp_path / "run") == metrics


def test_a_full_disk_keeps_the_last_good_state(cli, tmp_path, monkeypatch):
    arguments = "train", *QUICK, "checkpoint_seconds=1e-9"
    cli(*arguments, "hydra.run.dir=straight")
    room = iter(range(16))

    def fsync(descriptor):
        if next(room, None) is None:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        outcome = cli(*arguments, "hydra.run.dir=full")
    assert outcome.code == 1 and "No space left" in outcome.err and "Traceback" not in outcome.err
    assert "Resuming" in cli("resume", "full").err
    assert_same_run(tmp_path / "straight", tmp_path / "full")


def test_a_stored_format_1_run_opens_and_resumes(cli, tmp_path):
    run = shutil.copytree(DATA / "format1", tmp_path / "run")
    stored = untimed_metrics(run)
    assert "interrupted" in cli("status", run).out
    assert apg_bench.load_policy(run)(torch.zeros(1, 3)).shape == (1, 1)
    assert cli("resume", run).code == 0
    assert untimed_metrics(run)[: len(stored)] == stored
    # Rounding differs between processors, so the stored outcome is matched closely, not exactly.
    assert RunDirectory(run).result()["eval"]["held_return"] == pytest.approx(-7.2489, rel=1e-3)


def test_a_newer_format_is_refused(cli, tmp_path):
    run = shutil.copytree(DATA / "format1", tmp_path / "run")
    (run / "config.yaml").write_text((run / "config.yaml").read_text().replace("format: 1", "format: 2"))
    assert "newer apg-bench" in cli("resume", run).err
