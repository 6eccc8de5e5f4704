"""What a released version offered still works."""

import functools
import importlib

import pytest
import torch
from helpers import CPU, DATA, ROOT, learner, perturb, seeded

from apg_bench import make_task
from apg_bench.agent.network import Architecture
from apg_bench.agent.normalizer import Normalizer

NAMES = [
    line.split()
    for file in ("released_names.txt", "ad002e7/names.txt", "eedc99c/names.txt")
    for line in (DATA / file).read_text().splitlines()
]


def test_every_released_name_is_in_its_old_place():
    missing = []
    for module, *names in NAMES:
        for name in names:
            try:
                functools.reduce(getattr, name.split("."), importlib.import_module(module))
            except AttributeError:
                missing.append(f"{module}.{name}")
    assert not missing


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_the_released_warp_kernels_still_run():
    from apg_bench.engines.fused.layout import layout_of
    from apg_bench.engines.fused.normalizer import normalizer_kernel

    from apg_bench.bridge.launch import Launcher
    from apg_bench.engines.fused import kernels
    from apg_bench.engines.fused.engine import CPU_TILE
    from apg_bench.tasks.warp_task import functions_of

    plain, old, batch = Normalizer(3), Normalizer(3), torch.randn(6, 7, 3, generator=seeded())
    plain.update(batch)
    Launcher(normalizer_kernel(3), CPU)(1, batch, old.count, old.mean, old.variance, old.shift, old.scale)
    torch.testing.assert_close(old.state_dict(), plain.state_dict(), rtol=1e-5, atol=1e-6)
    layout = layout_of(
        functions_of(make_task("unicycle", config_dir=ROOT / "examples")), Architecture(2, 16, 2, False), CPU_TILE
    )
    weights, packed = torch.arange(float(layout.network.size)), torch.zeros(layout.network.packed_size)
    Launcher(kernels.pack_kernel(layout.network), CPU)(1, weights, packed)
    assert torch.equal(packed[: len(weights)], weights)


def test_an_engine_plays_a_plain_function():
    from apg_bench.engines.autograd import TorchEngine

    task = make_task("point_mass_simple")
    idle = TorchEngine(task, CPU).play(lambda obs, noise: torch.zeros_like(noise), 3, seeded())
    state, total = task.reset(3, seeded()), 0
    for _ in range(task.horizon):
        state, reward, _ = task.step(state, torch.zeros(3, 2))
        total += reward
    torch.testing.assert_close(idle.held_returns, total)


def test_the_fused_engine_gives_the_gradient_of_a_recorded_rollout():
    trainer = learner("env.horizon=7", "algo.window=20")
    perturb(state := trainer.state)
    trajectory, weights = trainer.context.collect(state, differentiable=True, seg=5), state.policy.actor.weights
    d_rewards, d_next_obs = (
        torch.rand(each.shape, generator=seeded()) for each in (trajectory.rewards, trajectory.next_obs)
    )
    (wanted,) = torch.autograd.grad([trajectory.rewards, trajectory.next_obs], weights, [d_rewards, d_next_obs])
    moments = state.policy.normalizer.shift, state.policy.normalizer.scale
    record = weights, *moments, trajectory.noise, trajectory.states, trajectory.actions, trajectory.done
    torch.testing.assert_close(trainer.engine.weight_gradient(record, 5, d_rewards, d_next_obs), wanted)
