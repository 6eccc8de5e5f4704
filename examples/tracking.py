"""A car that follows a reference path, which is a table of 10,000 rows. State: x, y, heading, speed and the row."""

import functools
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from apg_bench.tasks.base import Step, Task, length, uniform

ROWS, ROWS_A_STEP = 10_000, 25
AHEAD = torch.tensor([0, 4, 8]) * ROWS_A_STEP  # The rows of the path that the driver sees.


@dataclass(frozen=True, kw_only=True)
class Tracking(Task):
    dt: float

    state_dim, obs_dim, action_dim = 5, 7, 2
    defines_success = False

    @functools.cached_property
    def path(self) -> Tensor:
        """[row, 2]: a figure of eight. Yours could come from a file."""
        angle = torch.arange(ROWS) * (math.tau / ROWS)
        return torch.stack([4 * angle.sin(), 2 * (2 * angle).sin()], 1)

    def reset(self, n: int, generator: torch.Generator) -> Tensor:
        row = torch.randint(ROWS, (n,), generator=generator)
        dx, dy = (self.path[(row + ROWS_A_STEP) % ROWS] - self.path[row]).unbind(1)
        place = self.path[row] + uniform(-0.3, 0.3, (n, 2), generator)
        return torch.column_stack([place, torch.atan2(dy, dx), torch.ones(n), row])

    def step(self, state: Tensor, action: Tensor) -> Step:
        x, y, heading, speed, row = state.unbind(1)
        speed, row = speed + 3 * self.dt * action[:, 0], (row + ROWS_A_STEP) % ROWS
        heading = heading + 2 * self.dt * speed * action[:, 1]
        place = torch.stack([x + self.dt * speed * heading.cos(), y + self.dt * speed * heading.sin()], 1)
        error = length(place - self.path[row.long()])
        return Step(torch.column_stack([place, heading, speed, row]), -error, metrics={"error": error})

    def observe(self, state: Tensor) -> Tensor:
        """The speed, and the path ahead in the car's own frame."""
        dx, dy = (self.path[(state[:, 4:].long() + AHEAD) % ROWS] - state[:, None, :2]).unbind(-1)
        cos, sin = state[:, 2:3].cos(), state[:, 2:3].sin()
        return torch.cat([state[:, 3:4], cos * dx + sin * dy, cos * dy - sin * dx], 1)
