"""The shared steps in PyTorch: for any device and network, and the oracle of the kernels."""

import math

import torch
from torch import Tensor

from apg_bench.agent.adam import clipped_step
from apg_bench.agent.network import Network
from apg_bench.agent.normalizer import Normalizer
from apg_bench.agent.policy import Policy
from apg_bench.engines.base import Trajectory
from apg_bench.engines.objective import accumulate_backward
from apg_bench.updates.batches import ActorBatch, AnalyticBatch, Estimates, Metrics, Trained, ValueBatch


class Updates:
    def __init__(self, max_grad_norm: float) -> None:
        self.max_grad_norm = max_grad_norm

    def step(self, trained: Trained, gradient: Tensor) -> float:
        """One clipped Adam step, unless the gradient's norm, which it returns, is not finite."""
        return clipped_step([(trained.optimizer, gradient, trained.lr)], self.max_grad_norm)

    @torch.no_grad()
    def predict(self, network: Network, normalizer: Normalizer, obs: Tensor, weights: Tensor | None = None) -> Tensor:
        """Raw observations [..., obs] -> [..., outputs]. `weights` stand in for the network's own."""
        return network(normalizer(obs), weights)

    @torch.no_grad()
    def estimate(
        self, critic: Network, normalizer: Normalizer, trajectory: Trajectory, rewards: Tensor, gamma: float, lam: float
    ) -> Estimates:
        """Generalised advantages, with `rewards` [time, env] for the trajectory's own."""
        inputs, unseen = normalizer(trajectory.obs).flatten(0, 1), trajectory.done.clone()
        unseen[-1] = True  # Elsewhere a step's next observation is the next step's.
        values, beyond = critic(torch.cat([inputs, normalizer(trajectory.next_obs[unseen])]))[:, 0].tensor_split(
            [len(inputs)]
        )
        next_values = values.view(unseen.shape).roll(-1, 0).masked_scatter_(unseen, beyond)
        gains = advantages(
            rewards, values.view(unseen.shape), next_values, trajectory.terminated, trajectory.done, gamma, lam
        )
        return Estimates(inputs, values, gains.flatten())

    def standardized(self, values: Tensor, order: Tensor) -> Tensor:
        """`values` [rows] in `order` [minibatch, row], with a mean of 0 and a deviation of 1 in each minibatch."""
        rows = order.shape[1]  # LayerNorm does it in one operation, but with a biased deviation.
        return torch.layer_norm(values.take(order), [rows], eps=1e-16) * math.sqrt(1 - 1 / rows)

    def descend(
        self, order: Tensor, critic: Trained, value: ValueBatch, actor: tuple[Policy, Trained, ActorBatch] | None = None
    ) -> Metrics:
        """One Adam step for each minibatch of row indices in `order` [minibatch, row], clipped over both networks.

        It stops before a step that is not finite. The metrics are the last minibatch's.
        """
        metrics: Metrics = {}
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
            metrics["grad_norm"] = clipped_step(steps, self.max_grad_norm)
            if not math.isfinite(metrics["grad_norm"]):
                break
        return metrics | ({"explained_variance": _explained_variance(value)} if actor else {})

    def actor_gradients(self, order: Tensor, inputs: Tensor, actor: tuple[Policy, Trained, ActorBatch]) -> Tensor:
        """[minibatch, weights]: what `descend` would follow first, for each minibatch. No step is taken."""
        policy, _, batch = actor
        pairs = zip(order, batch.advantages, strict=True)
        return torch.stack([_actor_gradient(policy, inputs[rows], rows, gains, batch)[0] for rows, gains in pairs])

    def _value_gradient(self, rows: Tensor, critic: Trained, value: ValueBatch) -> tuple[Tensor, float]:
        """Of the mean squared error on these rows, and that error."""
        with torch.enable_grad():
            error = (critic.network(value.inputs[rows])[:, 0] - value.targets[rows]).square().mean()
        return torch.autograd.grad(error, critic.network.weights)[0], error.item()


def advantages(
    rewards: Tensor, values: Tensor, next_values: Tensor, terminated: Tensor, cut: Tensor, gamma: float, lam: float
) -> Tensor:
    """Generalised advantage estimates; adding `values` gives the TD(lambda) targets.

    `next_values` are taken before any reset, so a time limit bootstraps and only termination does not.
    No later step counts towards a step where `cut` is set.
    """
    errors = rewards + gamma * next_values.masked_fill(terminated, 0) - values
    return accumulate_backward(errors, (~cut).to(errors.dtype) * (gamma * lam))


def _explained_variance(batch: ValueBatch) -> float:
    """The share of the returns' variance that the critic predicted. 0 is no better than their mean."""
    unexplained, variance = torch.stack([batch.targets - batch.values, batch.targets]).var(1).tolist()
    return 1 - unexplained / variance if variance else math.nan


def _actor_gradient(
    policy: Policy, inputs: Tensor, rows: Tensor, gains: Tensor, batch: ActorBatch
) -> tuple[Tensor, Metrics]:
    log_probs, entropy = policy.log_prob_and_entropy(inputs, batch.actions[rows])
    log_ratio = log_probs - batch.log_probs[rows]
    ratio = log_ratio.exp()
    loss = surrogate = -torch.minimum(ratio * gains, ratio.clamp(1 - batch.clip, 1 + batch.clip) * gains).mean()
    if batch.analytic:
        loss = loss.lerp(
            _analytic_loss(policy, inputs, batch.actions[rows], rows, batch.analytic), batch.analytic.weight
        )
    (gradient,) = torch.autograd.grad(loss - batch.entropy_weight * entropy, policy.actor.weights)
    return gradient, {
        "policy_loss": surrogate.detach(),
        "approx_kl": (ratio - 1 - log_ratio).detach().mean(),
        "clip_fraction": ((ratio - 1).abs() > batch.clip).float().mean(),
    }


def _analytic_loss(policy: Policy, inputs: Tensor, actions: Tensor, rows: Tensor, batch: AnalyticBatch) -> Tensor:
    means, log_std = policy.gaussian(policy.actor(inputs))
    moved = means + log_std.exp() * batch.noise[rows] - actions
    gain, distance = (batch.action_gradients[rows] * moved).sum(-1), (moved / batch.stds[rows]).square().sum(-1) / 2
    return -torch.where((distance > batch.trust) & (gain > 0), gain.detach(), gain).mean()
