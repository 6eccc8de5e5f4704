"""What an algorithm of one's own can differentiate, read and change."""

import copy

import pytest
import torch
from helpers import learner, perturb, relative_error, seeded

from apg_bench.engines.objective import Objective
from apg_bench.errors import UserError

ENGINES = ["torch", "compiled", "fused"]


def prepared(engine, *overrides):
    keys = "env=point_mass_navigate", "env.horizon=7", "env.tolerance=0.6", "num_envs=19", "algo.window=11"
    trainer = learner(f"engine={engine}", *keys, *overrides)
    perturb(trainer.state)
    return trainer


def collected(trainer, differentiable=True, **how):
    """The same rollout at every call."""
    state = copy.copy(trainer.state)
    state.envs, state.generators = copy.copy(state.envs), {"starts": seeded(), "noise": seeded()}
    trainer.engine._spare_starts = None, 0
    return trainer.context.collect(state, differentiable=differentiable, **how)


def gradient_of(loss, trainer):
    return torch.autograd.grad(loss, trainer.state.policy.actor.weights)[0]


def weighted_squares(values):
    return (values.square() * torch.rand(values.shape, generator=seeded())).sum()


@pytest.mark.parametrize("field", ["actions", "obs"])
def test_a_loss_on_actions_or_observations_has_the_finite_differences_gradient(field):
    trainer = prepared("torch", "dtype=float64")
    weights = trainer.state.policy.actor.weights
    gradient = gradient_of(weighted_squares(getattr(collected(trainer), field)), trainer)
    direction, losses = torch.randn(len(weights), generator=seeded(), dtype=weights.dtype), []
    for step in 1e-6, -2e-6:
        weights.data += step * direction
        losses.append(weighted_squares(getattr(collected(trainer), field)).item())
    assert (gradient @ direction).item() == pytest.approx((losses[0] - losses[1]) / 2e-6, rel=1e-5)


@pytest.mark.parametrize("squash", ["true", "false"])
@pytest.mark.parametrize("field", ["actions", "obs"])
@pytest.mark.parametrize("seg", [4, 11])
def test_every_engine_has_that_gradient(field, seg, squash):
    found = []
    for engine in ENGINES:
        trajectory = collected(trainer := prepared(engine, f"network.squash={squash}"), seg=seg)
        assert trajectory.done[:-1].any()
        loss = weighted_squares(getattr(trajectory, field)) + trajectory.next_obs.sum() + trajectory.rewards.sum()
        found.append(gradient_of(loss, trainer))
    assert max(relative_error(other, found[0]) for other in found[1:]) < 1e-4


@pytest.mark.parametrize("engine", ENGINES)
def test_a_hook_reads_each_actions_gradient_and_those_give_each_envs(engine):
    trainer, seen = prepared(engine), {}
    trajectory = collected(trainer, action_hook=seen.__setitem__)
    gradient_of(trajectory.rewards.sum(), trainer)
    assert list(seen) == list(range(10, -1, -1))
    slopes = torch.stack([seen[time] for time in range(11)])
    by_env = trainer.state.policy.gradient_by_env(trajectory.obs, trajectory.noise, slopes)
    for env in 0, 18:
        assert relative_error(by_env[env], gradient_of(collected(trainer).rewards[:, env].sum(), trainer)) < 1e-4


@pytest.mark.parametrize("engine", ENGINES)
def test_a_hook_changes_the_gradient(engine):
    trainer = prepared(engine)
    only_first_env = torch.eye(19)[0, :, None]
    hooked = collected(trainer, action_hook=lambda time, gradient: gradient * only_first_env)
    expected = gradient_of(collected(trainer).rewards[:, 0].sum(), trainer)
    assert relative_error(gradient_of(hooked.rewards.sum(), trainer), expected) < 1e-4


def test_a_hook_that_would_never_be_called_is_refused():
    trainer = prepared("fused")
    with pytest.raises(UserError, match="differentiable=True"):
        trainer.context.collect(trainer.state, action_hook=print)


@pytest.mark.parametrize("engine", ENGINES)
def test_the_score_function_holds_a_rollouts_actions_fixed(engine):
    trainer = prepared(engine)
    trajectory, policy, found = collected(trainer), trainer.state.policy, []
    for each in trajectory, trajectory.detached():
        inputs, actions = policy.normalizer(each.obs)[1:].flatten(0, 1), each.actions[1:].flatten(0, 1)
        found.append(gradient_of(policy.log_prob_and_entropy(inputs, actions)[0].sum(), trainer))
    assert torch.equal(*found) and found[0].any()


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("bootstrap", ["critic", "td_lambda"])
def test_a_bootstrap_can_be_fitted_to_a_differentiable_rollout(engine, bootstrap):
    trainer = prepared(engine, f"bootstrap={bootstrap}")
    state, context, trajectory = trainer.state, trainer.context, collected(trainer)
    gradient_of(context.bootstrap.policy_loss(trajectory, state, 11, 0.9), trainer)
    before = state.critic.weights.detach().clone()
    context.bootstrap.fit(trajectory, state, 11, context)
    assert not torch.equal(state.critic.weights, before)


@pytest.mark.parametrize("engine", ENGINES)
def test_the_configs_adjoint_clip_reaches_a_loss_and_an_objective_of_ones_own(engine):
    def of_objective(trainer, **clip):
        return collected(trainer, differentiable=False, objective=Objective(1.0, **clip)).gradient.clone()

    expected, trainer = of_objective(prepared("fused"), adjoint_clip=1.0), prepared(engine, "adjoint_clip=1")
    assert relative_error(of_objective(prepared("fused")), expected) > 0.05
    assert relative_error(gradient_of(-collected(trainer).rewards.sum(), trainer), expected) < 1e-4
    assert relative_error(of_objective(trainer), expected) < 1e-4


@pytest.mark.parametrize(
    ("key", "how", "warns"),
    [("seg=4", {}, True), ("segment=adaptive", {}, True), ("seg=4", {"seg": 4}, False), ("seg=full", {}, False)],
)
def test_a_segment_that_the_algorithm_ignores_is_named(key, how, warns):
    collected(trainer := prepared("fused", key), **how)
    assert any("did nothing" in text for text in trainer.engine.warnings) == warns


@pytest.mark.parametrize("engine", ["compiled", "fused"])
def test_kernels_refuse_a_second_derivative_and_still_give_the_first(engine):
    trainer = prepared(engine)
    loss = collected(trainer).rewards.sum()
    (gradient,) = torch.autograd.grad(loss, trainer.state.policy.actor.weights, create_graph=True)
    assert torch.equal(gradient, gradient_of(collected(trainer).rewards.sum(), trainer))
    with pytest.raises(UserError, match="engine=torch"):
        gradient_of(loss + gradient.square().sum(), trainer)
