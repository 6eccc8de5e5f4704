"""The hybrid, SAPO and the world model."""

import math
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import QUICK, USER_DIR, assert_same_run, learner, perturb, relative_error

import apg_bench
from apg_bench.algos import hybrid
from apg_bench.algos.hybrid import half_gradients, measured_weight
from apg_bench.algos.world_model import through_model
from apg_bench.engines.objective import Objective
from apg_bench.runs.directory import RunDirectory


def linear_quadratic(*overrides):
    """x <- x + a from x = 1 for 6 steps, with actions b + sigma * noise and a critic of zero."""
    sizes = "num_envs=4000", "algo.rollout_steps=6", "network.width=1", "gamma=1", "adjoint_clip=null"
    trainer = learner(
        "env=linear_quadratic", "algo=hybrid", "algo.gae_lambda=1", *sizes, *overrides, config_dir=USER_DIR
    )
    trainer.state.critic.weights.data.zero_()
    trainer.state.policy.actor.weights.data.zero_()[-2:] = torch.tensor([-0.1, math.log(0.15)])
    return trainer


def hybrid_batch(trainer):
    state, context = trainer.state, trainer.context
    trajectory = context.collect(state, objective=Objective(1, restarts=True, per_action=True))
    value, actor = trainer.algorithm.batches(trajectory, state, context)
    return value.inputs, actor, (value.targets - value.values).std()


@pytest.mark.parametrize("engine", ["torch", "fused"])
@pytest.mark.parametrize("weight", [0.0, 1.0])
def test_both_extremes_of_the_hybrid_match_the_closed_form(weight, engine):
    """E x[t]^2 = (1 + t b)^2 + t sigma^2. The batch's loss is minus the return, for each step, in advantages' units."""
    trainer, t, samples = linear_quadratic(f"engine={engine}"), np.arange(1, 7), []
    truth = [-(2 * t * (1 - 0.1 * t)).sum(), -(2 * t * 0.15**2).sum()]
    for _ in range(40):
        inputs, batch, unit = hybrid_batch(trainer)
        samples.append(-6 * unit * half_gradients(inputs, batch, weight, trainer.state, trainer.context).mean(0)[-2:])
    samples = torch.stack(samples).numpy()
    errors = samples.std(0) / np.sqrt(len(samples))
    assert (np.abs(samples.mean(0) - truth) < 4 * errors).all() and (errors < 0.06 * np.abs(truth)).all()


@pytest.mark.parametrize(("distortion", "low", "high"), [(1.0, 0.15, 1), (0.0, 0, 0.02), (-1.0, 0, 0.02)])
def test_the_hybrid_trusts_the_analytic_gradient_only_where_it_is_right(distortion, low, high):
    """Over seeds, the true gradient gets 0.4 to 1, and a distorted one less than 0.002."""
    trainer = linear_quadratic()
    for _ in range(30):
        inputs, batch, _ = hybrid_batch(trainer)
        batch.analytic.action_gradients *= distortion
        weight = measured_weight(inputs, batch, trainer.state, trainer.context)
    assert low <= weight <= high


@pytest.mark.parametrize(("updates", "low", "high"), [(1, 0.98, 1), (60, 0, 0.02)])
def test_a_long_score_gradient_outweighs_the_analytic_one_only_on_repeated_evidence(monkeypatch, updates, low, high):
    """Both halves agree on s = 100 and a = 1 in the last update. With one such update in two, that may be chance."""
    agreed, opposed = torch.tensor([[100.0], [100.0]]), torch.tensor([[300.0], [-100.0]])
    state = SimpleNamespace(memory={})
    for score in [opposed] + [agreed] * updates:
        monkeypatch.setattr(
            hybrid, "half_gradients", lambda _, __, weight, *rest, score=score: torch.ones(2, 1) if weight else score
        )
        weight = measured_weight(None, None, state, None)
    assert low <= weight <= high


def test_an_action_beyond_its_bounds_is_pulled_back():
    """The task clamps an action of 3, so it has no slope of its own, and lies 2 beyond the bound."""
    trainer = linear_quadratic("algo.bound_weight=0.25")
    trainer.state.policy.actor.weights.data[-2:] = torch.tensor([3.0, -20.0])
    _, batch, _ = hybrid_batch(trainer)
    assert batch.analytic.action_gradients.unique().tolist() == pytest.approx([-0.5])


@pytest.mark.parametrize("engine", ["torch", "fused"])
def test_without_critic_slopes_the_critic_does_not_steer_the_analytic_gradient(engine):
    """The last action leads to x = 1 - 6 * 0.1, and its reward of -x^2 has the slope -0.8."""
    trainer = linear_quadratic("algo.critic_slopes=false", f"engine={engine}", "algo.analytic_lambda=0.5")
    state, context = trainer.state, trainer.context
    state.critic.weights.data.normal_(generator=torch.Generator().manual_seed(0))
    state.policy.actor.weights.data[-1] = -20.0
    slopes = context.collect(state, objective=trainer.algorithm.objective(state, context)).action_gradients
    assert slopes[-2:, 0, 0].tolist() == pytest.approx([-1.0 - 0.5 * 0.8, -0.8], rel=1e-4)


def test_sapos_log_density_is_that_of_a_squashed_normal():
    trainer = learner("algo=sapo", "num_envs=4")
    perturb(state := trainer.state)
    trajectory = trainer.context.collect(state, objective=Objective(0.9, entropy_weight=1.0))
    means, log_std = state.policy.gaussian(state.policy.actor(state.policy.normalizer(trajectory.obs)))
    kinds = torch.distributions
    squashed = kinds.TransformedDistribution(
        kinds.Normal(means.double(), log_std.double().exp()), kinds.TanhTransform()
    )
    expected = squashed.log_prob(trajectory.actions.double().tanh()).sum(-1)
    torch.testing.assert_close(trajectory.log_probs, expected.detach().float(), rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(("target", "sign"), [(-5, -1), (5, 1)])
def test_sapos_temperature_moves_the_entropy_towards_its_target(target, sign):
    trainer = learner("algo=sapo", "num_envs=4", f"algo.target_entropy={target}")
    trainer.update()
    assert trainer.state.memory["log_temperature"] == pytest.approx(sign * 5e-3)


def test_a_perfect_model_gives_the_true_gradient():
    trainer = learner("engine=torch", "env.horizon=7", "algo.window=12")
    perturb(state := trainer.state)
    real, task = trainer.context.collect(state, differentiable=True), trainer.engine.task
    (truth,) = torch.autograd.grad(real.rewards.sum(), state.policy.actor.weights)
    real.rewards, real.next_obs = real.rewards.detach(), real.next_obs.detach()
    retraced = through_model(lambda obs, action: task.step(obs, action.clamp(-1, 1))[:2], state.policy, real)
    assert torch.equal(retraced.rewards, real.rewards)
    assert relative_error(torch.autograd.grad(retraced.rewards.sum(), state.policy.actor.weights)[0], truth) < 1e-5


@pytest.mark.parametrize("algo", ["hybrid", "sapo", "world_model"])
def test_they_resume_bit_for_bit_and_report(cli, tmp_path, interrupt, algo):
    arguments = "train", f"algo={algo}", *QUICK, "num_envs=8", "total_steps=2048"
    assert cli(*arguments, "hydra.run.dir=straight").code == 0
    interrupt(3)
    assert cli(*arguments, "hydra.run.dir=stopped").code > 128 and cli("resume", "stopped").code == 0
    assert_same_run(tmp_path / "straight", tmp_path / "stopped")
    assert algo != "hybrid" or 0 <= RunDirectory(tmp_path / "stopped").metrics("train")[-1]["analytic_weight"] <= 1
    assert apg_bench.load_results("straight")["algo"].tolist() == [algo]


def test_the_models_gradient_improves_with_data(cli, tmp_path, monkeypatch):
    monkeypatch.setattr("apg_bench.analysis.model_gradients.AMOUNTS", (100, 8000))
    monkeypatch.setattr("apg_bench.analysis.model_gradients.FIT_STEPS", 400)
    cli(
        "train",
        "algo=world_model",
        "env=point_mass_simple",
        "env.horizon=20",
        *QUICK,
        "total_steps=2048",
        "hydra.run.dir=run",
    )
    assert (
        "Cosine between the model"
        in cli("gradients", "run", "--lengths", "4,16", "--batches", "2", "--reference", "64").out
    )
    cosines = pd.read_csv(tmp_path / "run/gradients/model_gradients.csv").set_index(["model", "steps", "horizon"])[
        "cosine"
    ]
    assert cosines["fresh", 100, 16] < cosines["fresh", 8000, 16] > 0.8


def test_the_world_model_refuses_discrete_actions(cli):
    assert "needs continuous actions" in cli("train", "algo=world_model", "env=gym", "env.id=CartPole-v1").err


@pytest.mark.slow
def test_the_world_model_swings_gymnasiums_pendulum_up():
    settings = {"env": "gym", "env.id": "Pendulum-v1", "algo": "world_model", "preset": "tuned", "total_steps": 30_000}
    assert apg_bench.train(settings).result["eval"]["return"] > -200


@pytest.mark.slow
def test_the_hybrid_pushes_the_block_through_contact():
    assert apg_bench.train(env="push_t_contact", algo="hybrid", preset="tuned").result["eval"]["success_rate"] > 0.9
