"""Small tasks for `algo=auto`, four of them from outside robotics. Each has a difficulty of its own."""

from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from apg_bench.tasks.base import Step, Task, uniform


@dataclass(frozen=True, kw_only=True)
class Inventory(Task):
    """Orders arrive three days late, demand is random, and costs run to thousands. State: stock, and three orders."""

    state_dim, obs_dim, action_dim, noise_dim, defines_success = 4, 4, 1, 1, False

    def reset(self, n: int, generator: Generator) -> Tensor:
        return uniform(0, 100, (n, 4), generator)

    def step(self, state: Tensor, action: Tensor, noise: Tensor) -> Step:  # type: ignore[override]
        left = state[:, :1] + state[:, 1:2] - (50 + 15 * noise).relu()
        cost = 2 * left.relu() + 30 * (-left).relu()
        return Step(torch.cat([left.relu(), state[:, 2:], 100 * (action + 1)], 1), -cost[:, 0])


@dataclass(frozen=True, kw_only=True)
class Fishery(Task):
    """A large catch now shrinks the stock, and below a tenth it collapses. State: the stock, and its growth rate."""

    state_dim, obs_dim, action_dim, noise_dim, defines_success = 2, 2, 1, 1, False

    def reset(self, n: int, generator: Generator) -> Tensor:
        return torch.cat([uniform(0.25, 1, (n, 1), generator), uniform(0.1, 0.3, (n, 1), generator)], 1)

    def step(self, state: Tensor, action: Tensor, noise: Tensor) -> Step:  # type: ignore[override]
        stock, rate = state.unbind(1)
        catch = 0.15 * (action[:, 0] + 1) * stock
        stock = (stock + rate * stock * (1 - stock) - catch) * (0.04 * noise[:, 0]).exp()
        return Step(torch.stack([stock, rate], 1), catch, failure=stock < 0.1)


@dataclass(frozen=True, kw_only=True)
class Reactor(Task):
    """A batch of A -> B -> C is paid for its B at the last step alone. State: A, B, the temperature and the time."""

    state_dim, obs_dim, action_dim, defines_success = 4, 4, 1, False

    def reset(self, n: int, generator: Generator) -> Tensor:
        zeros = torch.zeros(n, 1)
        return torch.cat([uniform(0.8, 1.2, (n, 1), generator), zeros, zeros + 330, zeros], 1)

    def step(self, state: Tensor, action: Tensor) -> Step:
        first, second, kelvin, time = state.unbind(1)
        kelvin = kelvin + 0.3 * (348 + 50 * action[:, 0] - kelvin)
        made = 4000 * (-2500 / kelvin).exp() * first**2 / self.horizon
        spoiled = 620_000 * (-5000 / kelvin).exp() * second / self.horizon
        after = torch.stack([first - made, second + made - spoiled, kelvin, time + 1], 1)
        return Step(after, after[:, 1] * (time > self.horizon - 1.5))


@dataclass(frozen=True, kw_only=True)
class Dosing(Task):
    """A drug acts through two slow compartments, and only an effect within a narrow window pays.

    State: the levels in the blood, the tissue and the organ, and the patient's clearance.
    """

    state_dim, obs_dim, action_dim, defines_success = 4, 4, 1, False

    def reset(self, n: int, generator: Generator) -> Tensor:
        return torch.cat([torch.zeros(n, 3), uniform(0.05, 0.2, (n, 1), generator)], 1)

    def step(self, state: Tensor, action: Tensor) -> Step:
        blood, tissue, organ, clearance = state.unbind(1)
        exchange = 0.05 * (blood - tissue)
        blood, organ = blood + 0.4 * (action[:, 0] + 1) - clearance * blood - exchange, organ + 0.1 * (blood - organ)
        return Step(torch.stack([blood, tissue + exchange, organ, clearance], 1), 1e-3 * ((organ - 1).abs() < 0.05))


@dataclass(frozen=True, kw_only=True)
class Beacon(Task):
    """A puck in six dimensions is paid by a narrow bell around the origin, so from afar its reward is almost flat."""

    state_dim, obs_dim, action_dim = 12, 12, 6
    defines_success = False

    def reset(self, n: int, generator: Generator) -> Tensor:
        return torch.cat([uniform(-1, 1, (n, 6), generator), torch.zeros(n, 6)], -1)

    def step(self, state: Tensor, action: Tensor) -> Step:
        position, velocity = state.split(6, -1)
        velocity = 0.9 * velocity + 0.2 * action
        position = position + 0.05 * velocity
        return Step(torch.cat([position, velocity], -1), torch.exp(-position.square().sum(-1) / (2 * 0.03**2)))
