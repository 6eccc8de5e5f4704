import pytest
import torch
from helpers import NETWORKS, USER_DIR, learner, perturb, relative_error, seeded

from apg_bench import UserError
from apg_bench.agent.adam import clipped_step
from apg_bench.agent.normalizer import Normalizer
from apg_bench.algos.gae import estimate
from apg_bench.algos.state import generator_for
from apg_bench.kernels.moments import MomentsUpdate


@pytest.mark.parametrize(
    "overrides",
    [
        ["algo=ppo", "lr=3e-3", "critic_lr=1e-2"],  # Large steps, so that both clips act.
        ["algo=ppo", "algo.clip_value=false", "algo.scale_rewards=true", "algo.minibatches=7", "env.horizon=20"],
        ["algo=ppo", "network.width=37", "network.layer_norm=true"],
        ["algo=shac", "num_envs=5", "bootstrap.epochs=3"],
        ["algo=apg", "bootstrap=critic", "seg=7"],
        ["algo=sapo", "num_envs=5", "algo.epochs=2"],
        ["algo=hybrid", "num_envs=6", "algo.epochs=2", "algo.trust=1e-3"],
        ["algo=hybrid", "num_envs=6", "algo.epochs=2", "algo.analytic_weight=0.6", *NETWORKS[-1]],
        *(["algo=ppo", "algo.epochs=2", *network] for network in NETWORKS[2:]),
    ],
)
def test_fused_updates_match_autograd(overrides):
    changes, metrics = [], []
    for engine in "torch", "fused":
        trainer = learner(f"engine={engine}", *overrides)
        perturb(state := trainer.state)
        weights = [state.policy.actor.weights, state.critic.weights]
        before = torch.cat(weights).detach()
        metrics.append({key: float(value) for key, value in trainer.update().metrics.items()})
        changes.append((torch.cat(weights).detach() - before, state.policy.normalizer.state_dict()))
    assert relative_error(changes[1][0], changes[0][0]) < 1e-3
    torch.testing.assert_close(changes[1][1], changes[0][1], rtol=1e-4, atol=1e-5)
    assert metrics[1] == pytest.approx(metrics[0], rel=1e-3, abs=1e-5)


@pytest.mark.parametrize(("envs", "steps"), [(5, 13), (1, 8), (8, 1)])
def test_fused_advantages_match_pytorch_through_successes_and_time_limits(envs, steps):
    sizes = f"num_envs={envs}", f"algo.rollout_steps={steps}", "env.horizon=4", "env.tolerance=0.7"
    fused, plain = (learner("algo=ppo", f"engine={engine}", *sizes) for engine in ("fused", "torch"))
    perturb(state := fused.state)
    trajectories = [fused.context.collect(state) for _ in range(8)]
    assert any(each.terminated.any() for each in trajectories)
    assert any((each.done & ~each.terminated).any() for each in trajectories)
    for trajectory in trajectories:
        both = (estimate(trajectory, 2 * trajectory.rewards, state, side.context, 0.8) for side in (fused, plain))
        torch.testing.assert_close(*both, rtol=1e-5, atol=1e-5)


def test_adam_and_clipping_match_pytorch():
    state = learner("engine=torch", "adam.beta1=0.7").state
    twin = torch.nn.Parameter(state.critic.weights.detach().clone())
    reference, generator = torch.optim.Adam([twin], 1e-2, (0.7, 0.999), 1e-5), seeded()
    for size in 1e-3, 1, 1e-2:
        twin.grad = size * torch.randn(twin.shape, generator=generator)
        clipped_step([(state.critic_optimizer, twin.grad.clone(), 1e-2)], 0.5)
        torch.nn.utils.clip_grad_norm_(twin, 0.5)
        reference.step()
    torch.testing.assert_close(state.critic.weights, twin)


def test_normalizer_matches_the_moments_of_all_that_it_saw():
    normalizer, values = Normalizer(3), 5 + 2 * torch.randn(40, 6, 3, generator=seeded())
    for batch in (*values.split(7), torch.full((2, 6, 3), torch.nan)):
        normalizer.update(batch)
    torch.testing.assert_close(normalizer.mean.float(), values.mean((0, 1)))
    torch.testing.assert_close(normalizer.variance.float(), values.var((0, 1), correction=0), rtol=1e-4, atol=0)


@pytest.mark.parametrize("size", [1, 14, 37])
def test_the_normalizers_kernel_matches_pytorch_at_any_size(size):
    plain, fused, values = Normalizer(size), Normalizer(size), 5 + 2 * torch.randn(60, 20, size, generator=seeded())
    values[..., 1:2] = 0.3
    for batch in values.transpose(0, 1).split(7):
        plain.update(batch)
        MomentsUpdate()(fused, batch)
    torch.testing.assert_close(fused.state_dict(), plain.state_dict(), rtol=1e-5, atol=1e-6)


def test_a_constant_input_is_not_magnified_and_a_small_one_is_normalised():
    normalizer = Normalizer(3)
    values = torch.tensor([0.3, 2000, 0]) + torch.tensor([0, 0, 1e-3]) * torch.randn(500, 4, 3, generator=seeded())
    normalizer.update(values)
    assert normalizer(torch.tensor([0.31, 2020, 1e-3])).tolist() == pytest.approx([0.01, 0.01, 1], rel=0.06)


def test_initial_networks_are_the_papers():
    state = learner("engine=torch").state
    for network, gain in (state.policy.actor, 0.01), (state.critic, 1):
        parts = network.architecture.unpack(network.weights.detach())
        for name, scale in ("w1", 2**0.5), ("w2", 2**0.5), ("w3", gain):
            torch.testing.assert_close(parts[name] @ parts[name].T / scale**2, torch.eye(len(parts[name])))
    assert state.policy.actor.log_std.tolist() == [-2, -2]


def test_target_critic_keeps_alpha_of_itself():
    trainer = learner("algo=shac", "num_envs=4")
    before = trainer.state.critic.weights.detach().clone()
    trainer.update()
    torch.testing.assert_close(trainer.state.memory["target_critic"], 0.2 * before + 0.8 * trainer.state.critic.weights)


def test_adaptive_length_follows_the_signal_within_its_bounds():
    trainer = learner("segment=adaptive", "seg=20", "segment.min_length=5", "segment.max_length=60", "engine=torch")
    schedule, state, generator = trainer.context.segment, trainer.state, seeded()
    assert schedule.length(state, 20, 100) == 20
    for signal, expected in (1, 60), (0, 5):
        for _ in range(300):
            schedule.observe(state, signal + torch.randn(5000, generator=generator), 100)
        assert schedule.length(state, 20, 100) == expected
    snr = [schedule.observe(state, 0.5 + torch.randn(5000, generator=generator), 100) for _ in range(80)][-1]
    assert snr["gradient_snr"] == pytest.approx(0.25, rel=0.1)


def test_changing_the_length_compiles_nothing(monkeypatch):
    trainer = learner("segment=adaptive", "seg=20", "segment.rate=0.3")
    trainer.update()
    monkeypatch.setattr("apg_bench.kernels.toolchain.load", lambda *_: pytest.fail("a new kernel was loaded"))
    assert len({trainer.update().metrics["seg"] for _ in range(12)}) > 2


@pytest.mark.parametrize("algo", ["apg", "shac", "ppo"])
def test_non_finite_updates_are_skipped_and_then_fail(algo):
    trainer = learner("env=faulty", "env.fault=nan_state", f"algo={algo}", "max_skipped_updates=3", config_dir=USER_DIR)
    learned = ["policy", "critic", "actor_optimizer", "critic_optimizer"]
    before = [{key: value.clone() for key, value in trainer.state.state_dict()[name].items()} for name in learned]
    assert not trainer.update().finite and not trainer.update().finite
    with pytest.raises(UserError, match="3 updates in a row were not finite"):
        trainer.update()
    torch.testing.assert_close([dict(trainer.state.state_dict()[name]) for name in learned], before, rtol=0, atol=0)
    assert (trainer.state.counters.skipped_updates, trainer.state.counters.grad_steps) == (3, 0)


@pytest.mark.parametrize("algo", ["apg", "shac", "ppo"])
def test_the_fused_engine_recovers_from_one_bad_state(algo):
    trainer = learner(f"algo={algo}")
    trainer.state.envs.state[0, 4] = torch.nan
    assert [trainer.update().finite for _ in range(2)] == [False, True]
    assert all(tensor.isfinite().all() for tensor in trainer.state.policy.state_dict().values())


def test_seeds_share_no_stream():
    streams = [(name, seed) for name in ("weights", "starts", "noise", "evaluation") for seed in (0, 1, 2, 2**32)]
    draws = torch.cat([torch.randint(2**62, (50,), generator=generator_for(*stream)) for stream in streams])
    assert len(draws.unique()) == len(draws)
