"""Mirror-symmetric networks, and how `algo=auto` keeps them so."""

from dataclasses import dataclass

import pytest
import torch
from helpers import assert_same_run, seeded

import apg_bench
from apg_bench.agent.network import Architecture, Network
from apg_bench.agent.normalizer import Normalizer
from apg_bench.agent.symmetry import Mirror, Symmetry, symmetrize, weights_mirror
from apg_bench.tasks.base import Step, Task, uniform

SWAP = Mirror(torch.tensor([1, 0, 2]), torch.tensor([1.0, 1, -1]))
SMALL = {"algo": "auto", "network.width": 16, "num_envs": 32, "total_steps": 40_000, "eval.points": 1, "logger": "none"}


def swapped(values):
    return torch.stack([values[:, 1], values[:, 0], -values[:, 2]], 1)


@dataclass(frozen=True, kw_only=True)
class Origin(Task):
    """A point is to reach the origin. It starts on one side only, so nothing but the symmetry teaches the other."""

    horizon: int = 20
    is_declared: bool = True

    state_dim = obs_dim = action_dim = 3

    @property
    def mirror_symmetry(self):
        return Symmetry(SWAP, SWAP) if self.is_declared else None

    def reset(self, n, generator):
        return uniform(0.2, 1, (n, 3), generator) * torch.tensor([1, -1, 1])

    def step(self, state, action):
        return Step(state := state + 0.1 * action, -state.square().sum(1))


def asymmetry(run):
    policy, obs = apg_bench.load_policy(run), torch.randn(64, 3, generator=seeded())
    return (policy(swapped(obs)) - swapped(policy(obs))).abs().max()


@pytest.mark.parametrize(("hidden", "layer_norm"), [((8, 7), True), ((6,), False), ((), False)])
def test_tied_weights_give_the_mirror_image_of_the_output(hidden, layer_norm):
    network = Network(Architecture(3, 8, 3, layer_norm, hidden, "relu"))
    weights, inputs = (torch.randn(size, generator=seeded()) for size in (network.weights.shape, (32, 3)))
    with_a_critics_input = Mirror.joined([SWAP, Mirror.of_signs(-1)])
    tied = weights_mirror(network.architecture, with_a_critics_input, SWAP).symmetric_part(weights)
    torch.testing.assert_close(network(swapped(inputs), tied), swapped(network(inputs, tied)))
    assert network(inputs, tied).std(0).min() > 0.01 and tied[-3] == tied[-2] and tied[-1] == weights[-1]


def test_a_symmetrized_normalizer_has_seen_both_sides():
    one_side, both, values = Normalizer(3), Normalizer(3), torch.rand(50, 3, generator=seeded()) * torch.arange(1, 4)
    one_side.update(values[None])
    both.update(torch.stack([values, swapped(values)]))
    symmetrize(one_side, SWAP)
    torch.testing.assert_close([one_side.shift, one_side.scale], [both.shift, both.scale])


@pytest.mark.parametrize("state_dependent_std", [False, True])
def test_auto_learns_a_symmetric_policy(state_dependent_std):
    run = apg_bench.train(SMALL | {"network.state_dependent_std": state_dependent_std}, env=Origin())
    assert run.result["eval"]["return"] > -4 and asymmetry(run) < 0.15  # Seeds give 0.02 to 0.05.


def test_a_network_that_was_trained_without_the_symmetry_is_not_tied_later():
    free = apg_bench.train(SMALL, env=Origin(is_declared=False), directory="free")
    further = apg_bench.train(SMALL, env=Origin(), init_from="free", total_steps=1024, lr=1e-9)
    assert asymmetry(free) > 0.5  # Seeds give 1.7 to 1.9.
    assert further.result["eval"]["return"] == pytest.approx(free.result["eval"]["return"], rel=0.02)


def test_a_symmetric_run_stays_so_when_it_is_trained_further_and_is_the_same_on_two_threads():
    first, second = (apg_bench.train(SMALL, env=Origin(), threads=count, directory=f"{count}") for count in (1, 2))
    assert_same_run(first.directory, second.directory)
    assert asymmetry(apg_bench.train(SMALL, env=Origin(), init_from="1")) < 0.15
