from dataclasses import dataclass

import torch

from apg_bench.tasks.base import Task
from apg_bench.tasks.gradient_check import check_gradient


class Doubling(torch.autograd.Function):
    forward = staticmethod(lambda ctx, value: value.clone())
    backward = staticmethod(lambda ctx, gradient: 2 * gradient)


@dataclass(frozen=True, kw_only=True)
class ChangingContacts(Task):
    """As in a robot's solver, the shape of what it detaches depends on the action."""

    state_dim = obs_dim = action_dim = 1

    def reset(self, n, generator):
        return torch.zeros(n, 1)

    def step(self, state, action):
        touching = action[(1e6 * action).sin() > 0]
        after = state + Doubling.apply(action) + 0 * (touching.detach() - touching).sum()
        return after, after[:, 0], torch.zeros(len(state), dtype=torch.bool)


def test_the_gradient_check_gives_no_verdict_if_the_cuts_change_shape():
    assert check_gradient(ChangingContacts(horizon=4)) is None
