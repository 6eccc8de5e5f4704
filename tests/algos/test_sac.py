import math
from dataclasses import dataclass

import pytest
import torch
from helpers import QUICK, assert_same_run

import apg_bench
from apg_bench.agent.network import Architecture, Network
from apg_bench.runs import checkpoints
from apg_bench.tasks.base import Step, Task


@dataclass(frozen=True, kw_only=True)
class Bandit(Task):
    horizon: int = 1

    state_dim, obs_dim, action_dim, defines_success = 1, 1, 1, False

    def reset(self, n, generator):
        return torch.ones(n, 1)

    def step(self, state, action):
        return Step(state, -((action[:, 0] - 0.2) ** 2), failure=state[:, 0] > 0)


def test_it_finds_the_soft_optimum_of_a_bandit():
    """The best policy is a normal about 0.2 with the variance alpha / 2, and its entropy is the target, -1.

    Over seeds, the value at 0.4 is up to 0.007 off, and the temperature ends 9 to 19% above its limit.
    """
    settings = {"network.width": 32, "num_envs": 16, "algo.rollout_steps": 1, "algo.initial_temperature": 0.03}
    run = apg_bench.train(settings, env=Bandit, algo="sac", total_steps=4800, lr=3e-3, anneal_lr=True, logger="none")
    critics = checkpoints.load_latest(run.directory)["state"]["memory"]["critics"]["data"]
    temperature, critic = critics["log_temperature"].exp(), Network(Architecture(2, 32, 1, False, activation="relu"))
    values = critic(torch.tensor([[1, 0.2], [1, 0.4]]), critics["networks.0.weights"])[:, 0]
    assert values.tolist() == [pytest.approx(0, abs=0.01), pytest.approx(-0.04, abs=0.018)]
    assert apg_bench.load_policy(run)(torch.ones(1)).item() == pytest.approx(0.2, abs=0.03)
    assert temperature.item() == pytest.approx(2 * math.exp(-2) / (2 * math.pi * math.e), rel=0.35)


def test_a_resumed_run_with_a_full_buffer_ends_bit_for_bit_the_same(cli, tmp_path, interrupt):
    arguments = "train", *QUICK, "algo=sac", "total_steps=240", "num_envs=3", "network.width=8", "algo.capacity=110"
    assert cli(*arguments, "hydra.run.dir=straight").code == 0
    interrupt(12)
    assert cli(*arguments, "hydra.run.dir=broken").code > 128
    assert cli("resume", "broken").code == 0
    assert_same_run(tmp_path / "straight", tmp_path / "broken")
