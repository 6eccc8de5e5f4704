import itertools
import json

import pytest
import torch
from helpers import PAPER_TASKS, QUICK, ROOT, assert_same_run, learner, seeded, tensorboard_points, untimed_metrics

import apg_bench
from apg_bench.algos.state import generator_for
from apg_bench.runs.evaluation import evaluate


def test_the_default_run_learns_and_records_everything(cli, tmp_path):
    outcome = cli("train", "hydra.run.dir=run")
    result, rows = json.loads((tmp_path / "run/result.json").read_text()), untimed_metrics(tmp_path / "run")
    assert outcome.code == 0 and len(outcome.err.splitlines()) < 12
    assert (
        result.items()
        >= {"format": 1, "status": "completed", "engine": "fused", "env_steps": 499200, "grad_steps": 1248}.items()
    )
    assert result["eval"]["success_rate"] > 0.7
    evaluations = [row for row in rows if row["kind"] == "eval"]
    assert [row["episodes"] for row in evaluations] == [256] * 26 and evaluations[0]["env_steps"] == 0
    charts = tensorboard_points(tmp_path / "run")
    for tag, axis in ("eval/return", "env_steps"), ("by_grad_steps/eval/return", "grad_steps"):
        assert charts[tag] == [(row[axis], pytest.approx(row["return"])) for row in evaluations]
    assert len(charts["by_milliseconds/eval/return"]) == 26
    assert json.loads(cli("eval", "run").out) == result["eval"]
    assert json.loads(cli("eval", "run", "env.tolerance=0.2").out)["length"] < result["eval"]["length"]


def test_ppo_solves_point_mass_simple():
    """About a third of the seeds stall with the paper's settings, and a CPU's rounding decides which."""
    runs = (apg_bench.train(env="point_mass_simple", algo="ppo", total_steps=100_000, seed=seed) for seed in range(12))
    assert 3 in itertools.accumulate(run.result["eval"]["success_rate"] > 0.95 for run in runs)  # It stops there.


@pytest.mark.parametrize(
    ("algo", "steps", "least"), [("apg", 50_000, 0.9), ("shac", 200_000, 0.9), ("ppo", 500_000, 0.65)]
)
def test_tuned_algorithms_learn_to_navigate(algo, steps, least):
    """Over seeds, PPO succeeds in 79 to 94% of the episodes, and the others in more than 99%."""
    assert apg_bench.train(algo=algo, preset="tuned", total_steps=steps).result["eval"]["success_rate"] > least


def test_a_seed_fixes_every_number(cli, tmp_path):
    for name, seed in ("a", 3), ("b", 3), ("c", 4):
        assert cli("train", *QUICK, f"seed={seed}", f"hydra.run.dir={name}").code == 0
    assert_same_run(tmp_path / "a", tmp_path / "b")
    assert untimed_metrics(tmp_path / "a") != untimed_metrics(tmp_path / "c")


def test_auto_engine_says_why_it_is_not_fused(cli):
    assert "because the fused engine is float32" in cli("train", *QUICK, "total_steps=400", "dtype=float64").err


@pytest.mark.parametrize("env", PAPER_TASKS[:2])
def test_evaluation_matches_episodes_played_one_by_one(env):
    trainer = learner(f"env={env}", "env.tolerance=0.4", "env.horizon=20", "env.terminate_on_success=false")
    task, policy = trainer.engine.task, trainer.state.policy.requires_grad_(False)
    policy.actor.weights += 0.1 * torch.randn(policy.actor.weights.shape, generator=seeded())
    episodes = []
    for state in task.reset(30, generator_for("evaluation", 0)).split(1):
        rewards, hits = [], []
        for time in range(1, 21):
            state, reward, success = task.step(state, policy(task.observe(state)).clamp(-1, 1))
            rewards.append(float(reward))
            hits += [time] * int(success)
        length = min(hits, default=20)
        episodes.append([sum(rewards[:length]), sum(rewards), bool(hits), length])
    table = torch.tensor(episodes)
    expected = [30, *table.mean(0).tolist(), float(table[table[:, 2] > 0, 3].mean())]
    assert list(evaluate(trainer.engine, policy, 30, 0).values()) == pytest.approx(expected, rel=1e-4)


def test_python_api(tmp_path):
    run = apg_bench.train({"env.horizon": 20, "eval.episodes": 16}, total_steps=8e3, seg=5, directory="a b/é,=")
    frame = apg_bench.load_results(tmp_path)
    assert frame["return"].tolist() == [run.result["eval"]["return"]]
    assert len(apg_bench.load_results(run, curves=True)) == 23
    assert apg_bench.load_policy(run)(100 * torch.ones(3, 14)).abs().max() <= 1
    with pytest.raises(apg_bench.UserError, match="lr=-1"):
        apg_bench.train(lr=-1)


@pytest.mark.parametrize("algo", ["apg", "ppo", "shac", "sapo", "hybrid", "world_model"])
def test_sharing_tensors_between_rollouts_changes_no_bit(algo):
    fresh, sharing = (learner(f"algo={algo}", "num_envs=4", "env.horizon=20") for _ in range(2))
    sharing.let_rollouts_share_tensors()
    for each in fresh, sharing:
        first, _, last = (each.update().trajectory for _ in range(3))
        assert (first.obs is last.obs) == (each is sharing)
    assert torch.equal(fresh.state.policy.actor.weights, sharing.state.policy.actor.weights)


def test_a_users_algorithm_may_keep_its_trajectories():
    trainer = learner("algo=reinforce", config_dir=ROOT / "examples")
    trainer.let_rollouts_share_tensors()
    first = trainer.update().trajectory
    rewards = first.rewards.clone()
    trainer.update()
    assert torch.equal(first.rewards, rewards)
