"""Caches, signals, processors and files that are not as one would wish."""

import signal

import numpy as np
import onnxruntime
import pytest
import torch
from helpers import QUICK, ROOT, start

import apg_bench
from apg_bench import UserError, processor
from apg_bench.runs.directory import RunDirectory
from apg_bench.runs.video import write_video

TINY = {"total_steps": 800, "eval.episodes": 8, "eval.curve_episodes": 8, "eval.points": 1, "logger": "none"}


def test_a_damaged_entry_of_warps_cache_is_compiled_again(tmp_path):
    def check():
        process = start(
            "train", "env=cartpole_swingup", *QUICK, "env.horizon=2", "total_steps=8", "engine=torch", env=cache
        )
        assert (output := process.communicate()[0]) and process.returncode == 0, output

    cache = {"WARP_CACHE_PATH": str(tmp_path / "cache")}
    check()
    for path in (objects := list(tmp_path.glob("cache/**/wp_*/*.o")))[:1]:
        path.write_bytes(b"half a file")
    check()
    assert objects[0].stat().st_size > 100


def test_the_signal_that_submitit_is_told_to_use_saves_the_run(cli, interrupt, monkeypatch):
    monkeypatch.setenv("SUBMITIT_PREEMPT_SIGNAL", "USR1")
    interrupt(3, signal.SIGUSR1)
    cli("train", *QUICK, "hydra.run.dir=run")
    assert RunDirectory.existing("run").result()["env_steps"] == 1600


def test_what_needs_avx_is_refused_by_name_without_it(monkeypatch):
    monkeypatch.setattr(processor, "lacks_avx", lambda: True)
    with pytest.raises(UserError, match=r"MuJoCo.*AVX"):
        processor.require_avx("MuJoCo")


@pytest.mark.parametrize("suffix", ["gif", "mp4"])
def test_a_failed_video_leaves_no_file(tmp_path, suffix):
    def frames():
        yield from np.zeros((3, 32, 32, 3), np.uint8)
        raise ArithmeticError

    with pytest.raises(ArithmeticError):
        write_video(tmp_path / f"film.{suffix}", frames(), 25)
    assert not list(tmp_path.iterdir())


def test_an_export_takes_what_load_policy_takes_and_holds_no_path(cli, tmp_path):
    apg_bench.train({**TINY, "env.horizon": 5}, env="hopper", directory="run")
    assert cli("export", "run").code == 0
    session = onnxruntime.InferenceSession(tmp_path / "run/export/policy.onnx")
    for obs in torch.randn(3, 11), torch.randn(1, 40):
        np.testing.assert_allclose(
            session.run(None, {"obs": obs.numpy()})[0], apg_bench.load_policy("run")(obs), atol=1e-6
        )
    assert str(ROOT).encode() not in (tmp_path / "run/export/policy.onnx").read_bytes()


def test_init_from_keeps_raw_inputs_raw_and_takes_an_explicit_noise():
    first = apg_bench.train(TINY, normalize_obs=False, directory="first").result
    second = apg_bench.train({**TINY, "init_from": "first", "lr": 1e-9, "network.init_log_std": -3})
    assert second.result["eval"]["return"] == pytest.approx(first["eval"]["return"], rel=1e-4)
    assert "stay raw" in second.result["warnings"][0] and "no better than it began" in second.result["warnings"][1]
    assert apg_bench.load_policy(second).policy.actor.log_std.tolist() == pytest.approx([-3, -3])
