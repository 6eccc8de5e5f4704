"""Evaluation, which stops stepping the envs that have failed."""

from dataclasses import dataclass

import pytest
import torch
from helpers import config, seeded

from apg_bench.algos.state import architecture_of, new_policy
from apg_bench.engines.autograd import TorchEngine
from apg_bench.engines.selection import make_engine
from apg_bench.tasks.base import Step, Task


@dataclass(frozen=True, kw_only=True)
class Fuse(Task):
    """State: the steps that are left until it fails. Each step pays 1, and logs its noise."""

    horizon: int = 90
    lengths: tuple[int, ...]

    state_dim, obs_dim, action_dim, noise_dim = 1, 1, 1, 1

    def reset(self, n, generator):
        return torch.tensor(self.lengths).float().repeat(n)[:n, None]

    def step(self, state, action, noise):
        left = state[:, 0] - 1
        return Step(left[:, None], 1 + 0 * action[:, 0], failure=left <= 0, metrics={"noise": noise[:, 0]})


@pytest.mark.parametrize("engine", ["fused", "compiled", "torch"])
@pytest.mark.parametrize("lengths", [(3, 500, 20, 21, 45, 90), (3, 500, 7), (2, 30)])
def test_each_episode_counts_to_its_own_failure_with_its_own_noise(engine, lengths):
    task, settings = Fuse(lengths=lengths), config(f"engine={engine}")
    engine = make_engine(settings, task, architecture_of(settings, task), torch.device("cpu"))
    played, ends = engine.play(new_policy(settings, task), len(lengths), seeded()), [min(n, 90) for n in lengths]
    assert played.returns.tolist() == played.held_returns.tolist() == played.lengths.tolist() == ends
    assert played.failure.tolist() == [length <= 90 for length in lengths]
    noise = torch.randn(90, len(lengths), generator=seeded())
    torch.testing.assert_close(
        played.metrics["noise"], torch.stack([noise[:n, env].sum() for env, n in enumerate(ends)])
    )


def test_failed_envs_are_not_stepped_for_long(monkeypatch):
    engine, sizes = TorchEngine(Fuse(lengths=(3, 3, 30, 35, 70)), torch.device("cpu")), []
    monkeypatch.setattr(
        engine, "step", lambda state, *rest, step=engine.step: sizes.append(len(state)) or step(state, *rest)
    )
    engine.play(lambda obs, noise: 0 * obs, 5, seeded())
    assert sizes == [5] * 20 + [3] * 20 + [2] * 40
