"""A learned model of one step: (observation, action) -> the observation's change, and the reward."""

import torch
from torch import Tensor, nn

from apg_bench.agent.adam import Adam, clipped_step_on_device
from apg_bench.agent.network import Architecture, Network
from apg_bench.agent.normalizer import Normalizer
from apg_bench.config.schema import AdamConfig

ADAM = AdamConfig(beta1=0.9, beta2=0.99, eps=1e-8)
MAX_GRAD_NORM = 1.0


class Dynamics(nn.Module):
    """It learns from rows [obs + action + obs + 1]: its inputs and then its targets, each normalised."""

    def __init__(
        self, obs_dim: int, action_dim: int, hidden: list[int], generator: torch.Generator, like: Tensor
    ) -> None:
        super().__init__()
        self.sizes = [obs_dim + action_dim, obs_dim + 1]
        self.network = Network(Architecture(self.sizes[0], 0, self.sizes[1], False, tuple(hidden), "silu"))
        self.network.initialize(0.1, generator)
        self.normalizer = Normalizer(sum(self.sizes), like.dtype).to(like.device)
        self.optimizer = Adam(self.network.to(like), ADAM)

    @staticmethod
    def rows(obs: Tensor, actions: Tensor, next_obs: Tensor, rewards: Tensor) -> Tensor:
        return torch.cat([obs, actions, next_obs - obs, rewards[..., None]], -1).flatten(0, -2)

    def forward(self, obs: Tensor, actions: Tensor) -> tuple[Tensor, Tensor]:
        """[n, obs], [n, action] -> the next observation and the reward [n]. The model's weights get no gradient."""
        shift, mean = self.normalizer.shift.split(self.sizes)
        scale, target_scale = self.normalizer.scale.split(self.sizes)
        inputs = (torch.cat([obs, actions], -1) - shift) * scale
        predicted = self.network(inputs, self.network.weights.detach()) / target_scale + mean
        return obs + predicted[:, :-1], predicted[:, -1]

    def fit(self, rows: Tensor, steps: int, batch: int, lr: float, generator: torch.Generator) -> Tensor:
        """Adam steps on random minibatches. Returns the last mean squared error, in units of the targets' variance."""
        chosen = torch.randint(len(rows), (steps, batch), generator=generator, device=generator.device)
        for minibatch in self.normalizer(rows[chosen]):
            inputs, targets = minibatch.split(self.sizes, -1)
            error = (self.network(inputs) - targets).square().mean()
            (gradient,) = torch.autograd.grad(error, self.network.weights)
            clipped_step_on_device([(self.optimizer, gradient, lr)], MAX_GRAD_NORM)
        return error.detach()
