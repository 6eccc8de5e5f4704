"""The update steps that algorithms share, in PyTorch: for any device and network, and the kernels' reference."""

import math
from typing import Any

import torch
from torch import Tensor

from apg_bench.agent.adam import clipped_step_on_device
from apg_bench.agent.network import Network
from apg_bench.agent.normalizer import Normalizer
from apg_bench.agent.policy import Policy
from apg_bench.agent.soap import Soap
from apg_bench.agent.symmetry import Mirror
from apg_bench.engines.base import Trajectory
from apg_bench.engines.graphs import Graphs, is_exactly, on_host
from apg_bench.engines.objective import accumulate_backward, where_needed
from apg_bench.updates.batches import ActorBatch, AnalyticBatch, Estimates, Metrics, Trained, ValueBatch

Actor = tuple[Policy, Trained, ActorBatch]


class Updates:
    """On a GPU, each descent is a CUDA graph, and its numbers stay tensors until a caller needs them."""

    def __init__(self, max_grad_norm: float, graphs: Graphs | None = None) -> None:
        self.max_grad_norm, self.graphs = max_grad_norm, graphs or Graphs()

    def step(self, trained: Trained, gradient: Tensor) -> Any:
        """One clipped Adam step, unless the gradient's norm, which it returns, is not finite."""
        norm = self.graphs.run(self._step_along, trained, gradient)
        return norm.item() if norm.is_cpu else norm

    def soap_step(self, optimizer: Soap, gradient: Tensor, lr: float, mirror: Mirror | None, index: int) -> Any:
        return optimizer.step(gradient, lr, mirror, index)

    def _step_along(self, trained: Trained, gradient: Tensor) -> Tensor:
        return clipped_step_on_device([(trained.optimizer, gradient, trained.lr)], self.max_grad_norm)

    @torch.no_grad()
    def predict(self, network: Network, normalizer: Normalizer, obs: Tensor, weights: Tensor | None = None) -> Tensor:
        """Raw observations [..., obs] -> [..., outputs]. `weights` stand in for the network's own."""
        return network(normalizer(obs), weights)

    @torch.no_grad()
    def estimate(
        self, critic: Network, normalizer: Normalizer, trajectory: Trajectory, rewards: Tensor, gamma: float, lam: float
    ) -> Estimates:
        """Generalised advantages, with `rewards` [time, env] for the trajectory's own."""
        inputs, unseen = normalizer(trajectory.obs.detach()).flatten(0, 1), trajectory.done.clone()
        unseen[-1] = True  # Elsewhere a step's next observation is the next step's.
        values = critic(inputs).view(unseen.shape)
        beyond = where_needed(unseen, lambda obs: critic(normalizer(obs))[:, 0], trajectory.next_obs)
        next_values = beyond.where(unseen, values.roll(-1, 0))
        gains = advantages(rewards, values, next_values, trajectory.terminated, trajectory.done, gamma, lam)
        return Estimates(inputs, values.flatten(), gains.flatten())

    def standardized(self, values: Tensor, order: Tensor) -> Tensor:
        """`values` [rows] in `order` [minibatch, row], with a mean of 0 and a deviation of 1 in each minibatch."""
        rows = order.shape[1]  # LayerNorm does it in one operation, but with a biased deviation.
        return torch.layer_norm(values.take(order), [rows], eps=1e-16) * math.sqrt(1 - 1 / rows)

    def descend(self, order: Tensor, critic: Trained, value: ValueBatch, actor: Actor | None = None) -> Metrics:
        """One Adam step for each minibatch of row indices in `order` [minibatch, row], clipped over both networks.

        It makes no step from the first one that is not finite. The metrics are the last minibatch's.
        """
        metrics = self.graphs.run(self._descend, order, critic, value, actor)
        return on_host(metrics) if actor or order.is_cpu else metrics

    def _descend(self, order: Tensor, critic: Trained, value: ValueBatch, actor: Actor | None) -> Metrics:
        metrics: Metrics = {}
        norm = None
        for index, rows in enumerate(order):
            inputs, before, targets = value.inputs[rows], value.values[rows], value.targets[rows]
            values = critic.network(inputs)[:, 0]
            clipped = values.clamp(before - value.clip, before + value.clip)
            error = torch.maximum((values - targets).square(), (clipped - targets).square()).mean()
            (gradient,) = torch.autograd.grad(value.weight * error, critic.network.weights)
            steps, metrics = [(critic.optimizer, gradient, critic.lr)], {"value_loss": error.detach()}
            if actor:
                policy, trained, batch = actor
                gradient, measured = _actor_gradient(policy, inputs, rows, batch.advantages[index], batch)
                steps.append((trained.optimizer, gradient, trained.lr))
                metrics |= measured
            metrics["grad_norm"] = norm = clipped_step_on_device(steps, self.max_grad_norm, norm)
        return metrics | ({"explained_variance": _explained_variance(value)} if actor else {})

    def actor_gradients(self, order: Tensor, inputs: Tensor, actor: Actor) -> Tensor:
        """[minibatch, weights]: what `descend` would follow first, for each minibatch. No step is taken."""
        return self.graphs.run(self._actor_gradients, order, inputs, actor)

    def _actor_gradients(self, order: Tensor, inputs: Tensor, actor: Actor) -> Tensor:
        policy, _, batch = actor
        if batch.analytic and is_exactly(batch.analytic.weight, 1):  # PPO's loss would double a GPU's launches.
            return torch.stack([_analytic_gradient(policy, inputs[rows], rows, batch) for rows in order])
        pairs = zip(order, batch.advantages, strict=True)
        return torch.stack([_actor_gradient(policy, inputs[rows], rows, gains, batch)[0] for rows, gains in pairs])

    def value_gradient(self, rows: Tensor, critic: Trained, value: ValueBatch) -> tuple[Tensor, float | Tensor]:
        """The gradient of the mean squared error on these rows, and that error."""
        with torch.enable_grad():
            error = (critic.network(value.inputs[rows])[:, 0] - value.targets[rows]).square().mean()
        return torch.autograd.grad(error, critic.network.weights)[0], error.detach()


def advantages(
    rewards: Tensor, values: Tensor, next_values: Tensor, terminated: Tensor, cut: Tensor, gamma: float, lam: float
) -> Tensor:
    """Generalised advantage estimates; adding `values` gives the TD(lambda) targets.

    `next_values` are taken before any reset, so a time limit bootstraps and only termination does not.
    No later step counts towards a step where `cut` is set.
    """
    errors = rewards + gamma * next_values.masked_fill(terminated, 0) - values
    return accumulate_backward(errors, (~cut).to(errors.dtype) * (gamma * lam))


def _explained_variance(batch: ValueBatch) -> Tensor:
    """The share of the returns' variance that the critic predicted. 0 is no better than their mean."""
    unexplained, variance = torch.stack([batch.targets - batch.values, batch.targets]).var(1)
    return (1 - unexplained / variance).where(variance > 0, math.nan)


def _actor_gradient(
    policy: Policy, inputs: Tensor, rows: Tensor, gains: Tensor, batch: ActorBatch
) -> tuple[Tensor, Metrics]:
    log_probs, entropy = policy.log_prob_and_entropy(inputs, batch.actions[rows])
    log_ratio = log_probs - batch.log_probs[rows]
    ratio = log_ratio.exp()
    loss = surrogate = -torch.minimum(ratio * gains, ratio.clamp(1 - batch.clip, 1 + batch.clip) * gains).mean()
    if batch.analytic:
        analytic = _analytic_loss(*policy.gaussian(policy.actor(inputs)), batch.actions[rows], rows, batch.analytic)
        loss = loss.lerp(analytic, batch.analytic.weight)
    (gradient,) = torch.autograd.grad(loss - batch.entropy_weight * entropy, policy.actor.weights)
    return gradient, {
        "policy_loss": surrogate.detach(),
        "approx_kl": (ratio - 1 - log_ratio).detach().mean(),
        "clip_fraction": ((ratio - 1).abs() > batch.clip).float().mean(),
    }


def _analytic_gradient(policy: Policy, inputs: Tensor, rows: Tensor, batch: ActorBatch) -> Tensor:
    assert batch.analytic
    means, log_std = policy.gaussian(policy.actor(inputs))
    loss = _analytic_loss(means, log_std, batch.actions[rows], rows, batch.analytic)
    entropy = log_std.sum(-1).mean()  # But for a constant.
    return torch.autograd.grad(loss - batch.entropy_weight * entropy, policy.actor.weights)[0]


def _analytic_loss(means: Tensor, log_std: Tensor, actions: Tensor, rows: Tensor, batch: AnalyticBatch) -> Tensor:
    moved = means + log_std.exp() * batch.noise[rows] - actions
    gain, distance = (batch.action_gradients[rows] * moved).sum(-1), (moved / batch.stds[rows]).square().sum(-1) / 2
    return -torch.where((distance > batch.trust) & (gain > 0), gain.detach(), gain).mean()
