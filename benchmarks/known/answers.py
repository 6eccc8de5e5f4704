"""Small tasks that mislead a gradient or an explorer. Each has a good policy from theory, its `reference`."""

import functools
from dataclasses import dataclass

import numpy as np
import scipy.linalg
import torch
from torch import Generator, Tensor

from apg_bench.tasks.base import Step, Task, uniform


@dataclass(frozen=True, kw_only=True)
class FixedCost(Task):
    """Any order at all costs 20, which has no gradient. Stock costs 1 a day, and a shortage 9. State: the stock."""

    state_dim, obs_dim, action_dim, noise_dim, defines_success = 1, 1, 1, 1, False

    def reset(self, n: int, generator: Generator) -> Tensor:
        return uniform(0, 10, (n, 1), generator)

    def step(self, state: Tensor, action: Tensor, noise: Tensor) -> Step:  # type: ignore[override]
        order = 30 * action.relu()
        stock = state + order - (3 + noise).relu()
        return Step(stock, -(20 * (order > 0) + stock.relu() + 9 * (-stock).relu())[:, 0])

    def reference(self, state: Tensor) -> Tensor:
        """An (s, S) policy, as is optimal (Scarf, 1960). A grid search gave the two levels."""
        return torch.where(state < 2, (12 - state) / 30, -1.0)


@dataclass(frozen=True, kw_only=True)
class Wall(Task):
    """A car is paid for being near a wall at 1, and the episode fails if it touches. State: its place and speed."""

    state_dim, obs_dim, action_dim, noise_dim, defines_success = 2, 2, 1, 1, False

    def reset(self, n: int, generator: Generator) -> Tensor:
        return uniform(0, 0.3, (n, 2), generator)

    def step(self, state: Tensor, action: Tensor, noise: Tensor) -> Step:  # type: ignore[override]
        speed = state[:, 1] + 0.1 * action[:, 0] + 0.02 * noise[:, 0]
        place = state[:, 0] + 0.1 * speed
        return Step(torch.stack([place, speed], 1), place.relu() ** 2, failure=place > 1)

    def reference(self, state: Tensor) -> Tensor:
        """It follows a curve from which it can brake, and stops 1 cm short. A grid search gave the numbers."""
        gap = 0.99 - state[:, :1]
        return 10 * (gap.sign() * (1.3 * gap.abs()).sqrt().minimum(3 * gap.abs()) - state[:, 1:])


@dataclass(frozen=True, kw_only=True)
class Levitation(Task):
    """A magnet holds a ball, whose error grows by 35% a step if left alone. The voltage's bounds are 30 times too wide.

    State: the gap, the speed and the current. They are seen in metres, micrometres a second and milliamperes.
    """

    state_dim, obs_dim, action_dim, defines_success = 3, 3, 1, False
    VOLTS = 400.0

    @functools.cached_property
    def system(self) -> list[Tensor]:
        """A and B of x' = Ax + Bu, and Riccati's gain for the cost |x|^2 + 0.01 u^2."""
        held = scipy.linalg.expm(0.1 * np.array([[0, 1, 0, 0], [9, 0, -6, 0], [0, 0, -5, 5], [0, 0, 0, 0]]))
        a, b = held[:3, :3], held[:3, 3:]
        p = scipy.linalg.solve_discrete_are(a, b, np.eye(3), [[0.01]])
        return [torch.tensor(each).float() for each in (a, b, np.linalg.solve(0.01 + b.T @ p @ b, b.T @ p @ a))]

    def reset(self, n: int, generator: Generator) -> Tensor:
        return uniform(-1, 1, (n, 3), generator)

    def observe(self, state: Tensor) -> Tensor:
        return state * torch.tensor([1e-4, 100.0, 50.0]) + torch.tensor([0.0, 0.0, 800.0])

    def step(self, state: Tensor, action: Tensor) -> Step:
        (a, b, _), volts = self.system, self.VOLTS * action
        return Step(state @ a.T + volts @ b.T, -state.square().sum(1) - 0.01 * volts[:, 0] ** 2)

    def reference(self, state: Tensor) -> Tensor:
        return -state @ self.system[2].T / self.VOLTS


@dataclass(frozen=True, kw_only=True)
class Swing(Task):
    """Weak pushes must build up a swing of 1.2 rad, which alone pays. State: the angle and its rate."""

    state_dim, obs_dim, action_dim = 2, 2, 1

    def reset(self, n: int, generator: Generator) -> Tensor:
        return uniform(-0.05, 0.05, (n, 2), generator)

    def step(self, state: Tensor, action: Tensor) -> Step:
        rate = state[:, 1] + 0.1 * (0.15 * action[:, 0] - state[:, 0].sin() - 0.02 * state[:, 1])
        angle = state[:, 0] + 0.1 * rate
        is_high = angle.abs() > 1.2
        return Step(torch.stack([angle, rate], 1), 10 * is_high - 0.01 * action[:, 0] ** 2, is_high)

    def reference(self, state: Tensor) -> Tensor:
        """It pushes the way that it swings. A grid search gave the strength."""
        return 0.5 * state[:, 1:].sign()


@dataclass(frozen=True, kw_only=True)
class Detour(Task):
    """A goal lies behind a long wall, and only reaching it pays. Moving costs a little. State: the place."""

    state_dim, obs_dim, action_dim = 2, 2, 2

    def reset(self, n: int, generator: Generator) -> Tensor:
        return uniform(-0.05, 0.05, (n, 2), generator) - torch.tensor([0.3, 0.8])

    def step(self, state: Tensor, action: Tensor) -> Step:
        moved = (state + 0.04 * action).clamp(-1, 1)
        state = state.where((moved[:, :1].abs() < 0.1) & (moved[:, 1:] < 0.5), moved)
        is_there = (state - torch.tensor([0.6, -0.6])).norm(dim=1) < 0.15
        return Step(state, 10 * is_there - 0.01 * action.square().sum(1), is_there)

    def reference(self, state: Tensor) -> Tensor:
        """Straight lines past the wall's two corners, at a speed that just arrives in time."""
        x, y = state.split(1, 1)
        corner = torch.where(y < 0.51, torch.tensor([-0.11, 0.53]), torch.tensor([0.13, 0.52]))
        way = corner.where(x < 0.11, torch.tensor([0.6, -0.6])) - state
        return 0.36 * way / way.norm(dim=1, keepdim=True)


@dataclass(frozen=True, kw_only=True)
class HiddenSpring(Task):
    """A mass on a spring is to be stilled in gusts, and only its place is seen. State: place, speed, last place."""

    state_dim, obs_dim, action_dim, noise_dim, defines_success = 3, 1, 1, 1, False

    def reset(self, n: int, generator: Generator) -> Tensor:
        place = uniform(-1, 1, (n, 1), generator)
        return torch.cat([place, 0 * place, place], 1)

    def observe(self, state: Tensor) -> Tensor:
        return state[:, :1]

    def step(self, state: Tensor, action: Tensor, noise: Tensor) -> Step:  # type: ignore[override]
        place, speed, _ = state.unbind(1)
        speed = speed + 0.1 * (3 * action[:, 0] - 4 * place) + 0.1 * noise[:, 0]
        return Step(torch.stack([place + 0.1 * speed, speed, place], 1), -(place**2) - 0.3 * action[:, 0] ** 2)

    def reference(self, state: Tensor) -> Tensor:
        """Riccati's gain, on the difference of the last two places."""
        a, b = np.array([[0.96, 0.1], [-0.4, 1]]), np.array([[0.03], [0.3]])
        p = scipy.linalg.solve_discrete_are(a, b, np.diag([1.0, 0]), [[0.3]])
        on_place, on_speed = np.linalg.solve(0.3 + b.T @ p @ b, b.T @ p @ a)[0]
        return -on_place * state[:, :1] - on_speed * (state[:, :1] - state[:, 2:]) / 0.1


@dataclass(frozen=True, kw_only=True)
class Offers(Task):
    """An offer comes each day, and waiting costs 0.05. Selling is a yes or no. State: the offer, and 1 once sold."""

    state_dim, obs_dim, action_dim, noise_dim, defines_success = 2, 2, 1, 1, False

    def reset(self, n: int, generator: Generator) -> Tensor:
        return torch.randn(n, 2, generator=generator) * torch.tensor([1.0, 0.0])

    def step(self, state: Tensor, action: Tensor, noise: Tensor) -> Step:  # type: ignore[override]
        (offer, sold), sells = state.unbind(1), action[:, 0] > 0
        return Step(torch.stack([noise[:, 0], sold.where(~sells, 1.0)], 1), (1 - sold) * offer.where(sells, -0.05))

    def reference(self, state: Tensor) -> Tensor:
        """It sells above the price x at which E max(offer - x, 0) equals a day's cost (McCall, 1970)."""
        return (state[:, :1] - 1.256).sign()


@dataclass(frozen=True, kw_only=True)
class DeadZone(Task):
    """A valve does nothing for the first 70% of its travel, and is to hold a noisy level. State: its error."""

    state_dim, obs_dim, action_dim, noise_dim, defines_success = 1, 1, 1, 1, False

    def reset(self, n: int, generator: Generator) -> Tensor:
        return uniform(-2, 2, (n, 1), generator)

    def step(self, state: Tensor, action: Tensor, noise: Tensor) -> Step:  # type: ignore[override]
        flow = 5 * (action - action.clamp(-0.7, 0.7))
        return Step(state + flow + 0.2 * noise, -(state.square() + flow.square())[:, 0])

    def reference(self, state: Tensor) -> Tensor:
        """Riccati's gain, which is the golden ratio less 1, beyond the dead zone."""
        return -0.618 * state / 5 - 0.7 * state.sign()
