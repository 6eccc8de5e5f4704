import json
import statistics

import pytest
from helpers import QUICK, config

from apg_bench.runs.directory import RunDirectory

SEARCH = (
    "train",
    *QUICK,
    "search.trials=7",
    "search.batch=2",
    "seed=100,101",
    "lr=tag(log,interval(1e-5,1e-2))",
    "seg=5,50",
)


def trials(root):
    return json.loads((root / "search.json").read_text())["studies"][""]["trials"]


def test_a_search_resumes_without_losing_or_repeating_a_trial_and_writes_a_preset(cli, tmp_path, interrupt):
    straight = cli(*SEARCH, "hydra.sweep.dir=straight")
    found = trials(tmp_path / "straight")
    assert straight.code == 0 and len(found) == 7
    best = max(found, key=lambda trial: trial["value"])
    assert best["value"] == statistics.fmean(
        RunDirectory(tmp_path / "straight" / job).result()["eval"]["return"] for job in best["jobs"]
    )
    assert min(trial["params"]["lr"] for trial in found) < 1e-3 < best["params"]["lr"]

    assert cli(*SEARCH, "search.trials=4", "hydra.sweep.dir=stopped").code == 0
    written = (tmp_path / "stopped/trial-0_seed-100/result.json").stat().st_mtime_ns
    interrupt(3)
    assert cli("resume", "stopped", "search.trials=7").code > 128
    assert cli("resume", "stopped").code == 0 and trials(tmp_path / "stopped") == found
    assert (tmp_path / "stopped/trial-0_seed-100/result.json").stat().st_mtime_ns == written
    assert "another search" in cli(*SEARCH, "gamma=0.5", "hydra.sweep.dir=stopped").err

    assert "Best trials" in cli("report", "straight").out
    preset = config("preset=best", config_dir=tmp_path / "straight/report")
    assert (preset.lr, preset.seg, preset.seed) == (pytest.approx(best["params"]["lr"]), int(best["params"]["seg"]), 0)


def test_a_search_from_a_file_runs_in_parallel_with_a_study_for_each_algorithm(cli, tmp_path):
    (tmp_path / "own/sweeps").mkdir(parents=True)
    block = "search: {sampler: random, trials: 2, objective: length, direction: minimize, "
    block += "params: {num_envs: 'int(interval(2,6))'}}"
    (tmp_path / "own/sweeps/mine.yaml").write_text(block)
    outcome = cli(
        "train", "--config-dir", "own", "+sweep=mine", "algo=apg,ppo", *QUICK, "launcher=local", "hydra.sweep.dir=out"
    )
    assert outcome.code == 0 and "4 completed" in cli("status", "out").out
    assert 2 <= RunDirectory(tmp_path / "out/algo-ppo_trial-1_seed-0").config()["num_envs"] <= 6
    assert f"`cp -r out/report/preset {tmp_path / 'own'}`" in cli("report", "out").out


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("search.trials=3", "no key has several values"),
        ("search.trials=3 lr=interval(-1,1)", "lr=-1"),
        ("search.trials=3 lr=tag(log,interval(0,1))", "above 0"),
        ("search.trials=3 search.sampler=magic lr=1,2", "search.sampler"),
        ("search.trials=3 search.objective=retrun lr=1,2", "search.objective"),
        ("hydra/sweeper=optuna lr=1,2", "search.trials is missing"),
    ],
)
def test_a_bad_search_is_refused(cli, tmp_path, arguments, words):
    assert words in cli("train", *arguments.split()).err and not list(tmp_path.iterdir())


def test_the_qmc_sampler_follows_its_seed_and_avoids_the_corner(cli, tmp_path):
    for seed in 0, 1:
        cli(
            "train",
            *QUICK,
            "search.trials=2",
            "search.sampler=qmc",
            f"search.seed={seed}",
            "gamma=interval(0.5,1)",
            f"hydra.sweep.dir={seed}",
        )
    values = [trial["params"]["gamma"] for seed in "01" for trial in trials(tmp_path / seed)]
    assert len(set(values)) == 4 and min(values) > 0.5


def test_no_point_is_trained_twice_and_the_best_one_keeps_its_groups(cli, tmp_path):
    searched = "algo=shac", "bootstrap=mc", "search.trials=6", "gamma=0.9,0.99", "num_envs=4,8"
    assert cli("train", *QUICK, *searched, "hydra.sweep.dir=s").code == 0 and cli("report", "s").code == 0
    assert len(list(tmp_path.glob("s/*/checkpoint.pt"))) == 4
    assert config("preset=best", "algo=shac", config_dir=tmp_path / "s/report").bootstrap["name"] == "mc"


def test_each_gymnasium_id_gets_a_study(cli, tmp_path):
    ids = "env=gym", "algo=ppo", "env.id=CartPole-v1,Pendulum-v1", "total_steps=512", "eval.episodes=1"
    assert cli("train", *QUICK, *ids, "search.trials=1", "lr=interval(1e-4,1e-2)", "hydra.sweep.dir=s").code == 0
    assert len(json.loads((tmp_path / "s/search.json").read_text())["studies"]) == 2
