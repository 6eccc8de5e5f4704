"""`algo=auto`."""

import math
from dataclasses import dataclass
from types import SimpleNamespace

import pytest
import torch
from helpers import QUICK, assert_same_run, learner, perturb, relative_error, seeded

import apg_bench
from apg_bench.agent.soap import Soap
from apg_bench.algos import trials
from apg_bench.algos.auto import estimator, multi_start, rewards
from apg_bench.algos.auto.exploration import hold_noise, limit_noise
from apg_bench.algos.auto.restarts import (
    ages_along,
    restart_from_novel_states,
    restart_from_starts,
    restart_from_surprises,
)
from apg_bench.algos.auto.state import AutoState, own_state
from apg_bench.engines.graphs import on_host
from apg_bench.runs import checkpoints
from apg_bench.tasks.base import Step, Task, uniform

SMALL = {"algo": "auto", "network.width": 32, "num_envs": 32, "eval.points": 1, "eval.episodes": 256, "logger": "none"}


@dataclass(frozen=True, kw_only=True)
class Line(Task):
    """A point is to reach zero. State: its place, and the time."""

    horizon: int = 20
    kind: str = "dense"
    scale: float = 1.0

    state_dim, obs_dim, action_dim = 2, 2, 1

    def reset(self, n, generator):
        return torch.cat([uniform(0.5, 1, (n, 1), generator), torch.zeros(n, 1)], 1)

    def observe(self, state):
        return state * torch.tensor([1.0, self.kind == "last"])

    def step(self, state, action):
        push = action[:, 0].sign() if self.kind == "threshold" else action[:, 0]
        place, time = state[:, 0] + 0.1 * push, state[:, 1] + 1
        reward = {
            "last": -(place**2) * (time == self.horizon) - 0.01 * push**2,
            "time": 0 * place - 1,
        }.get(self.kind, -place.abs())
        return Step(torch.stack([place, time], 1), self.scale * reward, (place.abs() < 0.1) & (self.kind == "time"))


def trained(steps=150_000, **fields):
    return apg_bench.train(SMALL, env=Line(**fields), total_steps=steps)


def begun(trainer, **changes):
    with torch.no_grad():
        trainer.algorithm._begin(trainer.state, trainer.context)
    vars(own_state(trainer.state)).update(changes)
    return trainer


@pytest.fixture
def short_heats(monkeypatch):
    monkeypatch.setattr(multi_start, "HEAT_STEPS", (4 * 256, 4 * 256))


@pytest.mark.parametrize("settings", ["algo.slopes=true", "algo.slopes=false", "network.state_dependent_std=true"])
@pytest.mark.parametrize("has_clock", [False, True])
def test_the_kernels_give_the_plain_twins_gradients(monkeypatch, settings, has_clock):
    found = []
    monkeypatch.setattr(Soap, "step", lambda _, gradient, *rest: found.append(gradient.clone()) or 1.0)
    for engine in "fused", "torch":
        trainer = learner("algo=auto", "env=push_t", "env.horizon=10", "num_envs=24", f"engine={engine}", settings)
        perturb(begun(trainer, has_clock=has_clock, analytic_lambda=0.7, reward_floor=-0.9).state, 0.02)
        trainer.update()
    assert len(found) == 32 and max(map(relative_error, found[:16], found[16:])) < 2e-3


@pytest.mark.parametrize("updates", [4, 11, 28])
def test_a_resumed_run_on_two_threads_ends_bit_for_bit_the_same(
    cli, tmp_path, interrupt, monkeypatch, short_heats, updates
):
    """It is stopped as a heat ends, within one, and between the last trials."""
    monkeypatch.setattr(trials, "TRIAL_SHARE", 0.1)
    arguments = "train", *QUICK, "algo=auto", "num_envs=16", "network.width=16", "env.horizon=20", "algo.heats=3"
    arguments += (f"total_steps={32 * 256}",)
    assert cli(*arguments, "threads=1", "hydra.run.dir=straight").code == 0
    interrupt(updates)
    assert cli(*arguments, "threads=2", "hydra.run.dir=broken").code > 128
    assert cli("resume", "broken").code == 0
    assert_same_run(tmp_path / "straight", tmp_path / "broken")


def test_the_scale_of_the_rewards_changes_nothing():
    runs = [trained(10_000, scale=scale) for scale in (2.0**-20, 2.0**20)]
    small, large = (checkpoints.load_latest(run.directory)["state"]["policy"]["actor.weights"] for run in runs)
    assert runs[0].result["eval"]["return"] < 0 and relative_error(small, large) < 1e-3


def test_a_reward_on_the_last_step_alone_is_maximised():
    """The best push is the same at every step, and costs x^2 / 21 from a start at x. E x^2 = 7 / 12."""
    assert trained(kind="last").result["eval"]["return"] == pytest.approx(-7 / 12 / 21, rel=0.1)


@pytest.mark.parametrize("slopes", [False, True])
def test_a_task_that_only_charges_for_time_is_ended_quickly(slopes):
    """At full speed it takes 7 steps on average, and the time limit is 20."""
    run = apg_bench.train(SMALL | {"algo.slopes": slopes}, env=Line(kind="time"), total_steps=75_000)
    assert run.result["eval"]["length"] < 8 and "algo.success_bonus" in run.result["findings"][-1]


def test_an_action_without_a_slope_is_learned_from_the_score_function():
    assert trained(kind="threshold").result["eval"]["return"] > -3.5  # The best is about -3.2.


def score_weight(jump, chaos=0.0):
    """The advantage is 0.5 a, with a jump of this size at a = 1. `chaos` is the deviation of the gradient's error."""
    generator, found = seeded(), None
    for _ in range(60):
        inputs, noise, others, errors = torch.randn(4, 16, 128, 1, generator=generator)
        advantages = 0.5 * noise + others + jump * (noise > 1)
        scores = (advantages - advantages.mean()) * noise
        found = estimator.running_estimates(found, inputs, 0.5 + chaos * errors, scores)
    return found.score_weights.item(), found.agreement.item()


def test_the_score_function_counts_as_far_as_the_gradient_is_biased_or_noisy():
    """A jump J adds J phi(1) to the true gradient. The score's variance is 1.5 without one."""
    assert score_weight(0) == pytest.approx((0, 1), abs=0.02)
    weight, agreement = score_weight(-4)
    assert weight > 0.98 and agreement < -0.98
    assert score_weight(0, chaos=1.5**0.5)[0] == pytest.approx(0.5, abs=0.05)


def test_lambda_falls_when_looking_ahead_lengthens_the_gradients():
    own, found = AutoState(torch.ones(1)), []
    for first in 1.0, 9.0, math.nan:
        estimator.steer_lambda(own, estimator.growth(torch.tensor([first, 3.0]).view(2, 1, 1)).item())
        found.append(own.analytic_lambda)
    assert found == pytest.approx([0.52, 0.5, 0.5])


def test_held_noise_keeps_its_deviation_and_lasts_across_rollouts():
    own, noise = AutoState(torch.ones(1)), torch.randn(2, 8, 3, 20_000, generator=seeded())
    white, own.held_noise = noise[:, :, 0].clone(), torch.randn(3, 20_000, generator=seeded(1))
    for rollout in noise:
        hold_noise(own, 2, rollout)
    assert torch.equal(noise[:, :, 0], white) and noise[1, -1].std(1).tolist() == pytest.approx([1] * 3, abs=0.02)
    lasting = (noise[0, -1] * noise[1, 0]).mean(1)
    assert lasting.tolist() == pytest.approx([0, math.exp(-1 / 32), math.exp(-1 / 2)], abs=0.03)


def test_the_critic_learns_the_root_that_the_slopes_are_of(monkeypatch):
    trainer, seen = learner("algo=auto", "env=dmc", "env.task=acrobot-swingup", "num_envs=16"), {}
    begun(trainer, reward_power=0.5, reward_range=(0.0, 4.0))
    collect, estimate = trainer.context.collect, trainer.context.updates.estimate
    monkeypatch.setattr(trainer.context, "collect", lambda *given, **how: seen.update(how) or collect(*given, **how))
    monkeypatch.setattr(
        trainer.context.updates, "estimate", lambda *given: seen.update(of=given[3]) or estimate(*given)
    )
    raw = trainer.update().trajectory.rewards
    assert seen["objective"].root == (0.5, 4.0)
    torch.testing.assert_close(seen["of"], 2 * raw.sqrt())


@pytest.mark.parametrize("anneals", [True, False])
def test_the_root_is_gone_by_half_of_the_run(anneals):
    trainer = learner("algo=auto", "env=dmc", "env.task=acrobot-swingup", "num_envs=16", f"anneal_lr={anneals}")
    begun(trainer, reward_power=0.1)
    trainer.state.counters.updates = int(0.6 * trainer.config.budget.updates)
    assert trainer.update().metrics["reward_power"] == 1


def test_the_noise_has_a_falling_ceiling():
    trainer = learner("algo=auto", "env=push_t", "num_envs=16", "lr=1e-9", f"total_steps={10 * 256}")
    trainer.state.counters.updates = 6
    assert trainer.update().metrics["action_std"] == pytest.approx((1 - 0.95 * 0.6) * math.exp(0.18))


@pytest.mark.parametrize(("is_sparse", "bonus", "std"), [(True, None, 0.5), (True, 0.0, 0.01), (False, None, 0.01)])
def test_the_noise_stays_at_its_ceiling_during_a_search(is_sparse, bonus, std):
    trainer = learner("algo=auto", "env=push_t", "num_envs=16", "network.init_log_std=0")
    trainer.state.memory["auto"] = AutoState(action_unit=torch.ones(3), is_sparse=is_sparse, success_bonus=bonus)
    with torch.no_grad():
        trainer.state.policy.actor.log_std.fill_(math.log(0.01))
        assert limit_noise(trainer.state, trainer.context, 0.5) == pytest.approx(std)


def weights_through_a_run(monkeypatch, returns, *overrides):
    """The actor's weights before each of 20 updates and after the last, and those that the trials played."""
    trainer = learner("env=point_mass_simple", "num_envs=16", f"total_steps={20 * 256}", *overrides)
    weights, before, played, collect = trainer.state.policy.actor.weights, [], [], trainer.context.collect

    def play(*_):
        played.append(weights.clone())
        return SimpleNamespace(success=None, held_returns=torch.tensor([float(returns[len(played) - 1])]))

    monkeypatch.setattr(trainer.engine, "play", play)
    monkeypatch.setattr(
        trainer.context, "collect", lambda *given, **how: before.append(weights.clone()) or collect(*given, **how)
    )
    for _ in range(20):
        trainer.update()
    return [each[:100] for each in (*before, weights)], [each[:100] for each in played]


def test_every_heat_starts_alike_and_the_winner_goes_on(monkeypatch, short_heats):
    weights, played = weights_through_a_run(monkeypatch, [math.nan, 5, 2], "algo=auto", "algo.heats=3")
    assert len(played) == 3 and not torch.equal(played[0], played[1])
    assert torch.equal(weights[0], weights[4]) and torch.equal(weights[0], weights[8])
    assert torch.equal(weights[12], played[1])


def test_a_heat_that_found_the_goal_beats_one_that_still_searches(monkeypatch, short_heats):
    begun, next_heat = [], multi_start.next_heat
    monkeypatch.setattr(multi_start, "next_heat", lambda *given: next_heat(*given) or begun.append(1))
    monkeypatch.setattr(AutoState, "is_searching", property(lambda _: len(begun) > 4))
    weights, played = weights_through_a_run(monkeypatch, [-5, 0, 0], "algo=auto", "algo.heats=3")
    assert torch.equal(weights[12], played[0])


@pytest.mark.parametrize("algo", ["algo=auto", "algo=ppo algo.rollout_steps=16"])
def test_a_run_ends_with_the_best_of_its_last_policies(monkeypatch, algo):
    monkeypatch.setattr(trials, "TRIAL_SHARE", 1.0)
    weights, played = weights_through_a_run(monkeypatch, [1, 7, 3, 7, 2, 4], *algo.split(), "keep_best=6")
    assert len(played) == 6 and torch.equal(weights[-1], played[3]) and not torch.equal(played[3], played[5])


@pytest.mark.parametrize(("second_return", "kept"), [(6.0, {1, 3}), (4.0, {3})])
def test_the_archive_takes_good_surprises_and_of_its_own_only_those_that_lead_up(second_return, kept):
    envs = SimpleNamespace(state=torch.zeros(4, 1), age=torch.zeros(4, dtype=torch.int32))
    state = SimpleNamespace(envs=envs, generators={"minibatches": seeded()}, memory={"auto": AutoState(torch.ones(1))})
    trajectory = SimpleNamespace(states=torch.arange(4.0).view(1, 4, 1), done=torch.zeros(1, 4, dtype=torch.bool))
    returns, advantages = torch.tensor([0, second_return, 5, 5]), torch.tensor([-1.0, 1, -1, 1])
    for _ in range(20):
        restart_from_surprises(state, trajectory, envs.age, returns, advantages, 0.5)
    assert set(own_state(state).archive[0].flatten().tolist()) == kept


@pytest.mark.parametrize(("updates", "kept"), [(0, 9), (1, -4)])
def test_before_a_first_success_the_archive_takes_the_state_farthest_from_the_starts_or_from_itself(updates, kept):
    envs = SimpleNamespace(state=torch.zeros(4, 1), age=torch.zeros(4, dtype=torch.int32), starts=torch.zeros(1, 4, 1))
    own = AutoState(torch.ones(1), is_sparse=True, archive=(torch.tensor([[8.0]]), envs.age[:1]))
    state = SimpleNamespace(envs=envs, generators={"minibatches": seeded()}, memory={"auto": own})
    state.counters, states = SimpleNamespace(updates=updates), torch.tensor([1.0, -4, 9, 2]).view(1, 4, 1)
    trajectory = SimpleNamespace(states=states, done=torch.zeros(1, 4, dtype=torch.bool))
    restart_from_novel_states(state, trajectory, envs.age, 0.5)
    assert own.archive[0].flatten().tolist() == [kept, 8]


def test_while_every_reward_is_equal_the_search_goes_farther_than_an_episode_can():
    run = apg_bench.train(SMALL, env=Line(scale=0.0), total_steps=50_000)
    (places, _) = checkpoints.load_latest(run.directory)["state"]["memory"]["auto"]["data"]["archive"]
    assert places.abs().max() > 1 + 0.1 * 20 and "restarts from stored states" in run.result["findings"][-1]


@pytest.mark.parametrize(("step_limit", "share", "restarted"), [(1000, 0.25, 4), (200, 0.25, 0), (1000, 0, 0)])
def test_some_envs_of_a_long_task_begin_anew(step_limit, share, restarted):
    """Of 25 envs, each begins anew every 100 steps on average: four after a rollout of 16."""
    envs = SimpleNamespace(state=torch.zeros(100, 1), age=torch.full((100,), 7), starts=torch.ones(2, 100, 1))
    restart_from_starts(SimpleNamespace(envs=envs, generators={"minibatches": seeded()}), share, 16, step_limit)
    assert envs.state[50:75].sum() == envs.state.sum() == restarted
    assert torch.equal(envs.age == 0, envs.state[:, 0] == 1)


def powers_of_the_root(batches, progress=0.0):
    """After each batch of rewards, repeated for 200 updates."""
    own, powers = AutoState(torch.ones(1)), []
    for each in batches:
        for _ in range(200):
            rewards.steer(own, on_host(rewards.statistics(each, own)), progress, 20)
        powers.append(own.reward_power)
    return powers


def test_a_root_is_taken_of_faint_rewards_until_they_are_even():
    """exp(-s u), with u uniform, has an evenness of 2 tanh(s / 2) / s. That is 0.6 at s = 3.03."""
    faint, mild = (-torch.tensor([[50.0], [20.0]]) * torch.linspace(0, 1, 4000)).exp()
    assert powers_of_the_root([mild, faint, mild, torch.ones(9)]) == pytest.approx([1, 0.1, 3.03 / 20, 1], rel=0.03)
    assert powers_of_the_root([faint], progress=0.5) == powers_of_the_root([-mild, faint])[1:] == [1]


def test_the_reward_floor_gives_way_while_it_cuts_most_episodes():
    own = AutoState(torch.ones(1), reward_floor=-10.0)
    for cut in 1, 3:  # Of the 100 steps, which are five episodes' worth.
        rewards.steer(own, on_host(rewards.statistics(-11.0 * (torch.arange(100) < cut), own)), 0, 20)
    assert own.reward_floor == pytest.approx(-10.1)


@pytest.mark.parametrize(
    ("earned", "success", "bonus"),
    [
        ([-1, -3, -2], [0, 0, 1], 2),
        ([-1, -3, -1.7], [0, 0, 1], 0),
        ([-3, 3, 0], [0, 0, 1], 3),
        ([0, 0, 0], [0, 0, 1], 1),
        ([1, 2, 3], [0, 0, 0], math.nan),
        ([1, 2, 3], [1, 1, 1], math.nan),
    ],
)
def test_a_success_that_pays_nothing_gets_the_other_rewards_size(earned, success, bonus):
    found = rewards.success_bonus(torch.tensor([earned]).float(), torch.tensor([success]).bool())
    assert found.item() == pytest.approx(bonus, nan_ok=True)


@pytest.mark.parametrize(
    ("earned", "horizon", "lookahead", "value", "cost"),
    [
        ([4, 4, 4, 4], 600, None, 50, 2 * 50),  # The discount sees 100 of the 300 steps that are forfeited.
        ([4, 4, 4, 4], 10_000, None, 50, 4 * 50),
        ([4, 4, 4, 4], 600, None, 900, 2 * 300),  # Going on earns 3 a step.
        ([4, 4, 4, 4], 150, None, 50, 0),
        ([4, 4, 4, 4], 600, 100, 50, 0),
        ([-1, -1, -1, 100], 600, None, 50, 0),  # The end is a goal.
    ],
)
def test_a_failure_costs_the_steps_that_the_discount_does_not_see(earned, horizon, lookahead, value, cost):
    own, earned = AutoState(torch.ones(1), value_moments=(1, value, 1)), torch.tensor([earned]).float()
    task, failed = SimpleNamespace(step_limit=horizon, lookahead_steps=lookahead), torch.arange(4)[None] == 3
    assert float(rewards.failure_cost(earned, failed, own, 0.99, task)) == pytest.approx(cost)


def test_ages_along_a_rollout():
    done = torch.tensor([[0, 1, 0, 0, 1], [0, 0, 0, 0, 0]]).T.bool()
    assert ages_along(done, torch.tensor([7, 0])).T.tolist() == [[7, 8, 0, 1, 2], [0, 1, 2, 3, 4]]


def test_it_learns_a_gymnasium_env():
    settings = {"env.id": "CartPole-v1", "eval.episodes": 5, "eval.curve_episodes": 1, "eval.points": 1}
    assert apg_bench.train(settings, env="gym", algo="auto", total_steps=30_000).result["eval"]["return"] > 300
