"""Extending a run, and starting from another."""

import hashlib

import pytest
import torch
from helpers import QUICK

import apg_bench
from apg_bench.runs import checkpoints
from apg_bench.runs.directory import RunDirectory


def test_an_extended_run_anneals_anew_and_reproduces(cli, tmp_path):
    cli("train", *QUICK, "algo.grad_steps_per_iteration=1", "lr=1.6e-3", "hydra.run.dir=run")
    assert "can only grow" in cli("resume", "run", "total_steps=800").err
    assert "another config" in cli("resume", "run", "total_steps=12800", "lr=1").err
    assert cli("resume", "run", "total_steps=12800").code == cli("resume", "run", "total_steps=25600").code == 0
    run = RunDirectory(tmp_path / "run")
    rates = {row["update"]: row["lr"] for row in run.metrics("train")}
    assert [rates[update] for update in (16, 17, 33)] == pytest.approx([1e-4, 8e-4, 8e-4])
    assert run.result()["env_steps"] == 25600 and len(run.metrics("final")) == 1
    assert "match exactly" in cli("reproduce", "run").out

    cli(
        "train",
        *QUICK,
        "algo.grad_steps_per_iteration=1",
        "lr=1.6e-3",
        "total_steps=25600",
        "seed=1",
        "hydra.run.dir=straight",
    )
    assert apg_bench.load_results("run", "straight")["method"].nunique() == 2


def test_a_sweep_is_extended_whole(cli, interrupt):
    interrupt(3)
    cli("train", "-m", *QUICK, "seed=0,1", "hydra.sweep.dir=grid")
    assert cli("resume", "grid", "total_steps=12800").code == 0 and "already completed" in cli("resume", "grid").err
    assert apg_bench.load_results("grid")["env_steps"].tolist() == [12800, 12800]


def test_init_from_takes_the_networks_and_leaves_the_source_alone(cli, tmp_path):
    cli("train", *QUICK, "algo=ppo", "lr=3e-3", "hydra.run.dir=source")

    def files():
        return {
            path: hashlib.sha256(path.read_bytes()).digest()
            for path in (tmp_path / "source").rglob("*")
            if path.is_file()
        }

    before = files()
    frozen = "lr=1e-30", "normalize_obs=false", "num_envs=4"
    assert cli("train", *QUICK, "algo=shac", "env.mass=2", *frozen, "init_from=source", "hydra.run.dir=next").code == 0
    old, new = (checkpoints.load_latest(tmp_path / name)["state"] for name in ("source", "next"))
    torch.testing.assert_close((new["policy"], new["critic"]), (old["policy"], old["critic"]))
    assert (
        "network.hidden is [64, 64] there, and [32, 32] here"
        in cli("train", "network.width=32", "init_from=source").err
    )
    assert "takes 14 observations, and env=push_t gives 9" in cli("train", *QUICK, "env=push_t", "init_from=source").err
    assert "init_from" in cli("train", "init_from=nowhere").err and files() == before
