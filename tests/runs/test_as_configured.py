"""A run does what its config says, and says what it did."""

import json
import signal
from pathlib import Path

import pytest
import torch
import yaml
from helpers import assert_same_run, config, learner

import apg_bench
from apg_bench.algos import trials
from apg_bench.algos.auto import Auto, multi_start
from apg_bench.algos.auto.state import AutoState
from apg_bench.algos.memory import Memory, storable
from apg_bench.config.composer import with_overrides
from apg_bench.config.migrations import _ADDED_TO_AUTO
from apg_bench.runs import checkpoints
from apg_bench.runs.directory import RunDirectory
from apg_bench.runs.learner import Learner

TINY = ["env=point_mass_simple", "env.horizon=20", "network.width=8", "num_envs=4", "total_steps=640", "device=cpu"]
TINY += ["eval.episodes=4", "eval.curve_episodes=4", "eval.points=1", "logger=none"]
SAC = ["algo=sac", "algo.batch=8", "algo.gradient_steps=1", "algo.rollout_steps=16"]
SAC_LEARNS = "networks.0.weights", "networks.1.weights", "targets", "log_temperature"


def memory_of(name):
    return checkpoints.load_latest(Path(name))["state"]["memory"]


def as_an_earlier_release_stored_it(folder):
    def strip(values):
        values.pop("init_memory")
        values.pop("keep_best")
        for key in _ADDED_TO_AUTO if values["algo"]["name"] == "auto" else ():
            values["algo"].pop(key)

    for path in Path(folder).rglob("config.yaml"):
        strip(values := yaml.safe_load(path.read_text()))
        path.write_text(yaml.safe_dump(values))
    for path in Path(folder).rglob("checkpoint.pt"):
        strip((saved := checkpoints.read(path))["config"])
        torch.save(saved, path)
    for path in Path(folder).rglob("sweep.json"):
        for values in (sweep := json.loads(path.read_text()))["jobs"].values():
            strip(values)
        path.write_text(json.dumps(sweep))


@pytest.mark.parametrize(
    ("given", "used"),
    [
        ("gamma=auto", 1.0),
        ("gamma=0.9", 0.9),  # The automatic one.
        ("gamma=0.9 algo.adapts_gamma=null", 1.0),
        ("gamma=0.8 algo.adapts_gamma=null", 0.8),
    ],
)
def test_a_users_gamma_stands(given, used):
    trainer = learner("algo=auto", *TINY, *given.split())
    assert trainer.algorithm._discount(AutoState(torch.ones(2), has_clock=True), trainer.context) == used


def test_a_gamma_that_is_given_to_a_stored_config_stands():
    assert with_overrides(config("algo=auto", *TINY).to_dict(), ["gamma=0.9"]).algo["adapts_gamma"] is False


@pytest.mark.parametrize("arguments", ["algo=auto", "algo=auto gamma=0.9", "-m algo=apg,auto", "init_from=source"])
def test_the_same_command_continues_an_earlier_releases_run(cli, interrupt, arguments):
    cli("train", *TINY, "hydra.run.dir=source")
    command = "train", *TINY, *arguments.split(), "hydra.run.dir=run"
    interrupt(2)
    cli(*command)
    as_an_earlier_release_stored_it("run")
    assert cli(*command).code == cli(*command).code == 0
    stored = [RunDirectory(path.parent).config() for path in Path("run").rglob("config.yaml")]
    assert len(stored) == 1 + ("-m" in arguments)
    assert all(each["algo"].get("adapts_gamma") is None for each in stored)
    assert all(each["init_memory"] is None for each in stored if each["init_from"])


def test_sac_counts_the_gradient_steps_that_it_made(cli):
    cli("train", *TINY, *SAC, "algo.learning_starts=200", "hydra.run.dir=late")
    assert RunDirectory(Path("late")).result()["grad_steps"] == 7  # Of ten rollouts of 64 steps.
    assert "No gradient step was made" in cli("train", *TINY, *SAC, "algo.learning_starts=1000").err


@pytest.mark.parametrize(
    ("algo", "learned"),
    [
        (SAC, lambda memory: [memory["critics"]["data"][name] for name in SAC_LEARNS]),
        (["algo=sapo"], lambda memory: (memory["second_critic"][0]["data"], memory["log_temperature"])),
        (["algo=world_model", "algo.hidden=[8]"], lambda memory: memory["model"]["data"]["network.weights"]),
        (["algo=ppo", "algo.scale_rewards=true"], lambda memory: memory["reward_moments"]),
    ],
)
def test_init_from_takes_all_that_the_algorithm_learned(cli, monkeypatch, algo, learned):
    cli("train", *TINY, *algo, "hydra.run.dir=source")
    command = "train", *TINY, *algo, "init_from=source"
    with monkeypatch.context() as patch:  # It stops before its first update.
        patch.setattr(Learner, "warm_up", lambda self: signal.raise_signal(signal.SIGTERM))
        cli(*command, "hydra.run.dir=stopped")
        cli(*command, "init_memory=false", "hydra.run.dir=without")
    torch.testing.assert_close(learned(memory_of("stopped")), learned(memory_of("source")), rtol=0, atol=0)
    assert not memory_of("without")
    assert cli("resume", "stopped").code == cli(*command, "hydra.run.dir=straight").code == 0
    assert_same_run(Path("stopped"), Path("straight"))


def test_init_from_leaves_a_changed_temperature_and_says_what_is_missing(cli):
    cli("train", *TINY, *SAC, "hydra.run.dir=sac")
    cli("train", *TINY, *SAC, "init_from=sac", "algo.initial_temperature=0.1", "total_steps=64", "hydra.run.dir=next")
    assert memory_of("next")["critics"]["data"]["log_temperature"].exp() == pytest.approx(0.1)
    stored = Path("sac/checkpoint.pt")
    (saved := checkpoints.read(stored))["state"]["memory"].clear()
    torch.save(saved, stored)
    assert "no Q networks" in cli("train", *TINY, *SAC, "init_from=sac").err


def test_a_changed_init_from_source_is_named(cli):
    cli("train", *TINY, "hydra.run.dir=source")
    cli("train", *TINY, "init_from=source", "hydra.run.dir=before")
    assert (same := cli("reproduce", "before")).code == 0 and "has changed" not in same.err
    cli("resume", "source", "total_steps=1280")
    assert f"init_from={Path('source').absolute()} has changed" in cli("reproduce", "before").err
    cli("train", *TINY, "init_from=source", "seed=1", "hydra.run.dir=after")
    assert apg_bench.load_results("before", "after")["method"].nunique() == 2


def test_an_extended_auto_run_reproduces(cli, monkeypatch):
    monkeypatch.setattr(trials, "TRIAL_SHARE", 0.3)  # So that so short a run chooses among its last policies.
    cli("train", "algo=auto", *TINY, "total_steps=1280", "hydra.run.dir=run")
    cli("resume", "run", "total_steps=2560")
    assert "match exactly" in cli("reproduce", "run").out


@pytest.mark.parametrize("update", [3, 4, 7])
def test_auto_resumes_exactly_around_the_end_of_a_start(cli, interrupt, monkeypatch, update):
    """The first rollout has no reward, so it does not make the optimisers that a checkpoint is restored into."""
    monkeypatch.setattr(multi_start, "HEAT_STEPS", (256, 256))  # Four updates.
    collect = Auto._collect

    def without_first_rewards(self, state, *others):
        trajectory = collect(self, state, *others)
        trajectory.rewards = trajectory.rewards * bool(state.counters.updates)
        trajectory.success = trajectory.success & bool(state.counters.updates)
        return trajectory

    monkeypatch.setattr(Auto, "_collect", without_first_rewards)
    command = "train", "algo=auto", *TINY, "algo.heats=2"
    cli(*command, "hydra.run.dir=straight")
    interrupt(update)
    assert cli(*command, "hydra.run.dir=stopped").code and not cli("resume", "stopped").code
    assert_same_run(Path("stopped"), Path("straight"))
    assert RunDirectory(Path("straight")).result()["grad_steps"] == 9 * 8  # The first update made none.


@pytest.mark.parametrize(
    "forget", [Memory.clear, lambda memory: memory.pop("net", None), lambda m: m.__delitem__("net")]
)
def test_what_is_removed_from_memory_does_not_return_after_a_resume(forget):
    memory = Memory()
    memory.load(storable({"net": torch.nn.Linear(1, 1)}), torch.device("cpu"))
    forget(memory)
    assert not storable(memory)


def test_whatever_uses_an_unfinished_run_says_so(cli, interrupt):
    interrupt(2)
    cli("train", *TINY, "hydra.run.dir=run")
    warning = "is unfinished (interrupted): its policy is that of step 240 of 640"
    for command in ("export", "run"), ("eval", "run", "eval.episodes=2"), ("train", *TINY, "init_from=run"):
        assert warning in (outcome := cli(*command)).err and outcome.code == 0
    cli("resume", "run")
    assert "unfinished" not in cli("eval", "run").err


def test_an_interval_of_a_whole_number_draws_whole_numbers(cli):
    intervals = "num_envs=interval(2,8)", "seg=tag(log,interval(2,10))", "max_grad_norm=interval(1,2)"
    assert cli("train", *TINY, "search.trials=2", *intervals, "hydra.sweep.dir=search").code == 0
    kinds = {"num_envs": int, "seg": int, "max_grad_norm": float}
    for trial in json.loads(Path("search/search.json").read_text())["studies"][""]["trials"]:
        assert {key: type(value) for key, value in trial["params"].items()} == kinds and trial["value"] is not None
