"""The shared steps as kernels, for float32 on a CPU. A user's module or a discrete policy takes PyTorch's."""

import ctypes
import functools
import math
from typing import Any

import torch
from torch import Tensor

from apg_bench.agent import soap
from apg_bench.agent.network import Network
from apg_bench.agent.normalizer import Normalizer
from apg_bench.agent.policy import Policy
from apg_bench.agent.symmetry import Mirror
from apg_bench.engines.base import Trajectory
from apg_bench.kernels import library
from apg_bench.kernels.layout import PackedNetwork, padded
from apg_bench.kernels.memory import Workspace
from apg_bench.updates.autograd import Actor as Actor
from apg_bench.updates.autograd import Updates
from apg_bench.updates.batches import Estimates, Metrics, Trained, ValueBatch


class NativeUpdates(Updates):
    def __init__(self, max_grad_norm: float) -> None:
        super().__init__(max_grad_norm)
        self._packed = functools.cache(lambda role, architecture: PackedNetwork(architecture))
        self._adams: dict[tuple[str, Any], Any] = {}
        self._work, self._step = Workspace(), library.Repeated("step_along")
        self._soap_step, self._soap_fields = library.Repeated("soap_step"), functools.lru_cache(2)(_soap_fields)

    def step(self, trained: Trained, gradient: Tensor) -> float:
        if type(trained.network) is not Network or gradient.numel() != sum(trained.network.architecture.sizes):
            return super().step(trained, gradient)
        adam = self._adam("actor", trained)
        return self._step(adam=adam, gradient=gradient.contiguous(), max_norm=self.max_grad_norm).norm

    def soap_step(self, optimizer: soap.Soap, gradient: Tensor, lr: float, mirror: Mirror | None, index: int) -> Any:
        if not optimizer.is_warm:
            return super().soap_step(optimizer, gradient, lr, mirror, index)
        (order, signs), follows = mirror or (None, None), index % soap.COVARIANCE_EVERY == 0
        given = {"gradient": gradient, "lr": float(lr), "follows_covariances": follows}
        return self._soap_step(**self._soap_fields(optimizer), **given, mirror_order=order, mirror_signs=signs).norm

    def predict(self, network: Network, normalizer: Normalizer, obs: Tensor, weights: Tensor | None = None) -> Tensor:
        if type(network) is not Network:
            return super().predict(network, normalizer, obs, weights)
        outputs = torch.empty(*obs.shape[:-1], network.architecture.outputs)
        library.call("predict", **self._prediction(network, normalizer, obs, weights), outputs=outputs)
        return outputs

    def estimate(
        self, critic: Network, normalizer: Normalizer, trajectory: Trajectory, rewards: Tensor, gamma: float, lam: float
    ) -> Estimates:
        rows, size = rewards.numel(), critic.architecture.inputs
        found = Estimates(torch.empty(rows, size), torch.empty(rows), torch.empty(rows))
        fields = self._prediction(critic, normalizer, trajectory.obs, None)
        values = library.struct("Prediction", **fields, inputs=found.inputs, outputs=found.values)
        given = {name: getattr(trajectory, name).contiguous() for name in ("next_obs", "terminated", "done")}
        given |= {"values": values, "rewards": rewards.contiguous(), "advantages": found.advantages}
        library.call("estimate_advantages", **given, envs=rewards.shape[1], gamma=gamma, lam=lam)
        return found

    def standardized(self, values: Tensor, order: Tensor) -> Tensor:
        results, (minibatches, size) = torch.empty(order.shape), order.shape
        tensors = {"values": values.contiguous(), "order": order.contiguous(), "results": results}
        library.call("standardize", **tensors, minibatches=minibatches, size=size)
        return results

    def descend(self, order: Tensor, critic: Trained, value: ValueBatch, actor: Actor | None = None) -> Metrics:
        if actor and not _has_kernel(actor[0]):
            return super().descend(order, critic, value, actor)
        fields = {"critic": self._adam("critic", critic), "value_clip": value.clip, "value_weight": float(value.weight)}
        fields |= {"targets": value.targets.contiguous(), "values": value.values.contiguous()}
        done = self._descent(order, value.inputs, fields | (self._actor_fields(actor) if actor else {}))
        names = ("policy_loss", "approx_kl", "clip_fraction", "explained_variance") if actor else ()
        return {name: getattr(done, name) for name in ("value_loss", *names, "grad_norm")}

    def actor_gradients(self, order: Tensor, inputs: Tensor, actor: Actor) -> Tensor:
        if not _has_kernel(actor[0]):
            return super().actor_gradients(order, inputs, actor)
        gradients = torch.empty(len(order), len(actor[0].actor.weights))
        self._descent(order, inputs, self._actor_fields(actor) | {"gradients": gradients})
        return gradients

    def value_gradient(self, rows: Tensor, critic: Trained, value: ValueBatch) -> tuple[Tensor, float]:
        gradient = torch.empty_like(critic.network.weights)
        fields = {"critic": self._adam("critic", critic), "value_clip": math.inf, "value_weight": 1.0}
        fields |= {"targets": value.targets, "values": value.values, "gradients": gradient}
        return gradient, self._descent(rows[None], value.inputs, fields).value_loss

    def _descent(self, order: Tensor, inputs: Tensor, fields: dict[str, Any]) -> Any:
        (minibatches, size), (rows, input_size) = order.shape, inputs.shape
        sizes = {"minibatches": minibatches, "size": size, "rows": rows, "input_size": input_size}
        tensors = {"order": order.contiguous(), "inputs": inputs.contiguous()}
        descent = library.call("measure_descent", **tensors, **sizes, max_norm=self.max_grad_norm, **fields)
        descent.work = self._work.address(descent.work_size)
        library.kernel("descend")[0](ctypes.byref(descent))
        return descent

    def _actor_fields(self, actor: Actor) -> dict[str, Any]:
        _, trained, batch = actor
        fields = {name: getattr(batch, name).contiguous() for name in ("actions", "log_probs", "advantages")}
        fields |= {"actor": self._adam("actor", trained), "action_size": batch.actions.shape[1]}
        if batch.analytic:
            for name in "action_gradients", "noise", "stds":
                fields[name] = getattr(batch.analytic, name).contiguous()
            fields |= {"analytic_weight": batch.analytic.weight, "trust": batch.analytic.trust}
        return fields | {"clip": batch.clip, "entropy_weight": float(batch.entropy_weight)}

    def _prediction(
        self, network: Network, normalizer: Normalizer, obs: Tensor, weights: Tensor | None
    ) -> dict[str, Any]:
        packed = self._packed("prediction", network.architecture).of(network.weights if weights is None else weights)
        return {
            "network": packed,
            "obs": obs.contiguous(),
            "rows": obs.numel() // obs.shape[-1],
            "obs_size": obs.shape[-1],
            "work": self._work.address(6 * library.LANES * packed.row),
            **{name: normalizer.tensors[name] for name in ("shift", "scale")},
        }

    def _adam(self, role: str, trained: Trained) -> Any:
        """An optimiser's tensors are only ever written in place, so its struct is made once."""
        if (adam := self._adams.get((role, trained.optimizer))) is None:
            optimizer, weights = trained.optimizer, trained.network.weights
            network = PackedNetwork(trained.network.architecture).of(weights)
            moments = {name: getattr(optimizer, name) for name in ("momentum", "velocity", "steps")}
            tensors = {"weights": weights, "gradient": torch.empty_like(weights), **moments}
            adam = library.struct("Adam", network=network, **tensors, **vars(optimizer.config))
            self._adams[role, optimizer] = adam
        adam.lr = trained.lr
        return adam


def _has_kernel(policy: Policy) -> bool:
    return type(policy.actor) is Network and not policy.discrete


def _soap_fields(optimizer: soap.Soap) -> dict[str, Any]:
    """Those that never change, since its tensors are only written in place."""
    matrices, longest, size = [], 0, len(optimizer.weights)
    sides: Any = optimizer.sides
    for offset, (left, right) in zip(optimizer.offsets, sides, strict=True):
        fields = {"offset": offset, "rows": len(left.basis), "columns": len(right.basis)}
        fields |= {"left": left.basis, "left_covariance": left.covariance}
        matrices.append(library.struct("RotatedMatrix", **fields, right=right.basis, right_covariance=right.covariance))
        longest = max(longest, len(left.basis), len(right.basis))
    tensors = "weights", "momentum", "velocity", "steps", "running_norm", "step_sizes"
    return {
        **{name: getattr(optimizer, name) for name in tensors},
        **vars(optimizer.config),
        "matrices": (type(matrices[0]) * len(matrices))(*matrices) if matrices else None,
        "matrix_count": len(matrices),
        "size": size,
        "longest_side": longest,
        "work": torch.empty(2 * padded(size) + 3 * padded(longest) ** 2),
        "max_jump": soap.MAX_JUMP,
        "norm_keep": soap.NORM_KEEP,
        "covariance_keep": soap.COVARIANCE_KEEP,
    }
