"""The policy gradient of whole rollouts: against finite differences, and fused against torch."""

import copy

import pytest
import torch
from helpers import ALL_TASKS, NETWORKS, learner, perturb, relative_error, seeded

from apg_bench.algos.bootstraps import MonteCarlo
from apg_bench.algos.returns import segments_of
from apg_bench.engines.fused.engine import FusedEngine
from apg_bench.engines.objective import Objective
from apg_bench.engines.power_transform import PowerTransform

STEPS = 11
# Short episodes and wide tolerances put time limits and successes inside the window.
EVENTFUL = {
    "point_mass_simple": ["env.tolerance=0.5"],
    "point_mass_navigate": ["env.tolerance=0.6"],
    "push_t": ["env.tolerance=0.15", "env.angle_tolerance=1.5", "env.max_torque=0.02"],
    "franka_reach": ["env.tolerance=0.45", "env.orientation_tolerance=2"],
    "push_t_contact": ["env.tolerance=0.075", "env.angle_tolerance=0.5", "env.pusher_speed=0.6", "env.stiffness=50"],
    "cartpole_swingup": ["env.angle_tolerance=3", "env.balance_steps=3"],
}
cuda = pytest.param("cuda", marks=pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA GPU"))


class Problem:
    """A loss as a function of the actor's weights alone."""

    def __init__(self, env, *overrides, envs=7):
        self.trainer = learner(f"env={env}", "env.horizon=7", f"num_envs={envs}", *EVENTFUL.get(env, ()), *overrides)
        self.state, self.engine = self.trainer.state, self.trainer.engine
        self.weights = self.state.policy.actor.weights
        perturb(self.state)
        self.engine.restock(self.state.envs, STEPS, self.state.generators["starts"])
        self.state.envs.age = torch.arange(envs, dtype=torch.int32, device=self.engine.device) % 3
        self.noise = 4 * self.engine.noise(STEPS, envs, self.state.generators["noise"])  # Some actions are clipped.

    def rollout(self, seg=STEPS, **how):
        envs = copy.copy(self.state.envs)
        return self.engine.rollout(self.state.policy, envs, self.noise, differentiable=True, seg=seg, **how)

    def one_pass_gradient(self, seg=STEPS):
        weights = segments_of(self.rollout(), seg, 0.9).loss_weights
        return self.rollout(seg, reward_weights=weights).gradient

    def loss(self, seg=STEPS):
        return self.trainer.context.bootstrap.policy_loss(self.rollout(seg), self.state, seg, 0.9)

    def gradient(self, seg=STEPS):
        return torch.autograd.grad(self.loss(seg), self.weights)[0]

    def slope(self, function, direction, step):
        original, values = self.weights.detach().clone(), []
        for sign in 1, -1:
            self.weights.data.copy_(original + sign * step * direction)
            values.append(function().item())
        self.weights.data.copy_(original)
        return (values[0] - values[1]) / (2 * step)


@pytest.mark.parametrize("env", ALL_TASKS)
def test_gradient_matches_finite_differences(env):
    exact = env in ALL_TASKS[:3]
    problem = Problem(env, "engine=torch", f"dtype=float{64 if exact else 32}", "bootstrap=td_lambda")
    gradient, trajectory = problem.gradient(), problem.rollout()
    assert trajectory.terminated.any() and (trajectory.done & ~trajectory.terminated).any()
    random = torch.randn(len(gradient), generator=seeded(), dtype=gradient.dtype)
    step = 1e-6 if exact else 3e-4 if env == "push_t_contact" else 1e-3  # A longer one would cross a contact's kink.
    for direction in gradient / gradient.norm(), gradient / gradient.norm() * 0.3 + random / random.norm():
        slope = problem.slope(problem.loss, direction, step)
        assert slope == pytest.approx(float(gradient @ direction), rel=1e-6 if exact else 5e-3)


@pytest.mark.parametrize("bootstrap", ["mc", "critic"])
def test_segmented_gradient_matches_finite_differences_from_frozen_segment_starts(bootstrap):
    problem, seg = Problem("point_mass_navigate", "dtype=float64", f"bootstrap={bootstrap}"), 4
    engine, state, starts = problem.engine, problem.state, [problem.state.envs]
    for noise in problem.noise.split(seg):
        starts.append(copy.copy(starts[-1]))
        engine.rollout(state.policy, starts[-1], noise)

    def truncated_loss():
        total = 0
        for envs, noise in zip(starts, problem.noise.split(seg), strict=False):
            piece = engine.rollout(state.policy, copy.copy(envs), noise)
            total = total + sum(0.9**t * reward for t, reward in enumerate(piece.rewards))
            if bootstrap == "critic" and len(noise) == seg:
                total = total + 0.9**seg * state.value(piece.next_obs[-1]) * ~piece.terminated[-1]
        return -total.mean()

    gradient = problem.gradient(seg)
    direction = torch.randn(len(gradient), generator=seeded(), dtype=torch.float64)
    assert problem.slope(truncated_loss, direction, 1e-7) == pytest.approx(float(gradient @ direction), rel=1e-6)


def numbers_of(trajectory):
    """Without the short cuts that only some engines offer."""
    return vars(trajectory) | {"finite": trajectory.is_finite(), "drawn_log_probs": None, "step_actions": None}


def assert_engines_agree(env, *overrides, seg):
    reference, fused = (Problem(env, f"engine={engine}", *overrides) for engine in ("torch", "fused"))
    torch.testing.assert_close(numbers_of(fused.rollout()), numbers_of(reference.rollout()), rtol=1e-3, atol=2e-4)
    assert relative_error(fused.gradient(seg), reference.gradient(seg)) < 1e-4
    for problem in reference, fused:
        context = problem.trainer.context
        objective = context.bootstrap.objective(problem.state, 0.9, problem.noise.shape[:2])
        assert relative_error(problem.rollout(seg, objective=objective).gradient, reference.gradient(seg)) < 1e-4
    if "bootstrap=mc" in overrides and fused.engine.name == "fused":
        assert relative_error(fused.one_pass_gradient(seg), reference.gradient(seg)) < 1e-4


@pytest.mark.parametrize("device", ["cpu", cuda])
@pytest.mark.parametrize(("bootstrap", "seg"), [("mc", STEPS), ("mc", 4), ("critic", 4), ("td_lambda", 4)])
@pytest.mark.parametrize("env", ALL_TASKS)
def test_fused_matches_torch(env, bootstrap, seg, device):
    assert_engines_agree(env, f"bootstrap={bootstrap}", f"device={device}", seg=seg)


@pytest.mark.parametrize("network", NETWORKS)
def test_fused_matches_torch_for_other_networks(network):
    assert_engines_agree(
        "franka_reach" if "true" in network[-1] else "point_mass_navigate", "bootstrap=critic", *network, seg=4
    )


@pytest.mark.parametrize("engine", ["compiled", "fused"])
@pytest.mark.parametrize(
    "terms",
    [
        {"lam": 0.8, "per_action": True},
        {"lam": 0.8, "adjoint_clip": 1.0},
        {"lam": 0.8, "per_action": True, "root": PowerTransform(0.3, 2.0)},
        {"entropy_weight": 0.3, "entropy_offset": 0.1, "restarts": False, "bootstraps_last": False},
    ],
)
def test_every_term_of_an_objective_matches_torch(terms, engine):
    found, task = [], ["dmc", "env.task=acrobot-swingup"] if "root" in terms else ["push_t"]  # Its rewards are > 0.
    for name in "torch", engine:
        problem = Problem(*task, f"engine={name}", "network.squash=true", "network.state_dependent_std=true", envs=21)
        critic = problem.state.critic
        critics = (critic, critic.weights), (critic, 0.7 * critic.weights.detach())
        found.append(
            numbers_of(problem.rollout(6, objective=Objective(0.9, 0.1, critics, **{"restarts": True, **terms})))
        )
    torch.testing.assert_close(found[1], found[0], rtol=1e-3, atol=2e-4)


def test_an_actions_gradient_is_the_slope_of_the_return_that_follows_it():
    problem = Problem("point_mass_navigate", "dtype=float64")
    objective = Objective(
        0.9, 1, ((problem.state.critic, problem.state.critic.weights),), True, lam=0.7, per_action=True
    )
    before, sigma = problem.rollout(objective=objective), problem.state.policy.actor.log_std.exp()
    problem.noise[3, :, 1] += 1e-7 / sigma[1].item()
    slopes = (problem.rollout(objective=objective).to_go - before.to_go)[3] / 1e-7
    torch.testing.assert_close(slopes, before.action_gradients[3, :, 1], rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("network", [[], ["network.width=37", "network.layer_norm=true"]])
def test_one_pass_gives_the_rollout_and_gradient_of_two(network):
    problem = Problem("point_mass_navigate", *network, envs=21)
    weights = torch.randn(STEPS, 21, generator=seeded())
    one, two = problem.rollout(4, reward_weights=weights), problem.rollout(4)
    (two.gradient,) = torch.autograd.grad((two.rewards * weights).sum(), problem.weights)
    torch.testing.assert_close(vars(one), vars(two))


class Doubled(MonteCarlo):
    def policy_loss(self, *arguments):
        return 2 * super().policy_loss(*arguments)


def test_a_subclass_descends_its_own_loss():
    plain, doubled = learner("seg=30"), learner("seg=30")
    doubled.context.bootstrap = Doubled()
    assert doubled.update().metrics["grad_norm"] == pytest.approx(2 * plain.update().metrics["grad_norm"], rel=1e-5)


def test_a_live_rollout_keeps_the_normalizer_that_it_used():
    problem = Problem("point_mass_navigate")
    expected, loss = problem.gradient(), problem.loss()
    problem.engine.update_normalizer(problem.state.policy.normalizer, 3 * problem.rollout().obs)
    assert not torch.equal(problem.gradient(), expected)
    assert torch.equal(torch.autograd.grad(loss, problem.weights)[0], expected)


def test_threads_do_not_change_a_bit():
    one, three = (Problem("point_mass_navigate", f"threads={count}", envs=1001) for count in (1, 3))
    assert isinstance(three.engine, FusedEngine) and three.engine.threads == 3
    assert torch.equal(one.gradient(), three.gradient())
    assert torch.equal(one.one_pass_gradient(), three.one_pass_gradient())
    assert relative_error(three.gradient(), Problem("point_mass_navigate", "engine=torch", envs=1001).gradient()) < 1e-4


@pytest.mark.parametrize("engine", ["torch", "fused"])
@pytest.mark.parametrize("bootstrap", ["critic", "td_lambda"])
def test_policy_loss_leaves_the_critic_alone(bootstrap, engine):
    problem = Problem("point_mass_navigate", f"bootstrap={bootstrap}", f"engine={engine}")
    problem.loss(4).backward()
    assert problem.state.critic.weights.grad is None and problem.weights.grad.any()


@pytest.mark.parametrize(
    ("env", "engine"),
    [
        ("point_mass_navigate", "fused"),
        ("push_t", "compiled"),
        ("franka_reach", "torch"),
        ("cartpole_swingup", "torch"),
    ],
)
def test_two_rollouts_alive_at_once_and_backward_twice(env, engine):
    problem = Problem(env, f"engine={engine}")
    expected, first = problem.gradient(), problem.loss()
    problem.noise = -problem.noise
    second = problem.loss()
    assert not torch.equal(torch.autograd.grad(second, problem.weights)[0], expected)
    for _ in range(2):
        assert relative_error(torch.autograd.grad(first, problem.weights, retain_graph=True)[0], expected) < 1e-6
