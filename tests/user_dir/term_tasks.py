from dataclasses import dataclass

import torch

from apg_bench.tasks.terms import TermTask, metric, observation, reward


@dataclass(frozen=True, kw_only=True)
class Drifter(TermTask):
    """A point in a wind that only the critic is told."""

    def start(self, n, generator):
        return {"place": torch.randn(n, 2, generator=generator), "wind": 0.02 * torch.randn(n, 2, generator=generator)}

    action_dim = 2

    def transition(self, state, action):
        return state.replace(place=state.place + 0.1 * action + state.wind)

    @observation(critic_only=True)
    def wind(self, state):
        return state.wind

    @observation(noise=0.01, history=3)
    def place(self, state):
        return state.place

    @reward
    def distance(self, before, after, action):
        return -after.place.square().sum(1)

    @reward(weight=0.1)
    def effort(self, before, after, action):
        return -action.square().sum(1)

    @metric
    def east(self, before, after, action):
        return after.place[:, 0]


def foot_speed(task, before, after, action):
    return -after.robot.velocity("foot").square().sum(1)


def foot_height(task, state):
    return state.robot.position("foot")[:, 2]


def misshapen(task, before, after, action):
    return action
