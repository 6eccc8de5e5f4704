"""The kernels' buffers and launches, behind one `torch.autograd.Function`."""

import functools
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import torch
from torch import Tensor

from apg_bench.agent.network import Architecture
from apg_bench.agent.normalizer import Normalizer
from apg_bench.agent.policy import Policy
from apg_bench.bridge.launch import Launcher
from apg_bench.engines.base import MIN_STEPS_A_THREAD, Engine, Envs, Trajectory
from apg_bench.engines.fused import kernels
from apg_bench.engines.fused.groups import Groups
from apg_bench.tasks.base import Task
from apg_bench.tasks.warp_task import functions_of

CPU_TILE, CUDA_TILE = 4, 1
MAX_KEPT_FLOATS = 2**22  # Keeping more activations saves little time, so the backward pass computes them again.


class FusedEngine(Engine):
    name = "fused"

    def __init__(self, task: Task, architecture: Architecture, device: torch.device, threads: int = 1) -> None:
        super().__init__(task, device)
        offered, on_cpu = task.warp_step(), device.type == "cpu"
        assert offered is not None
        self.constants, self.threads = offered.constants, threads if on_cpu else 1
        self.tile = CPU_TILE if on_cpu else CUDA_TILE
        self.network = kernels.tiled_network(architecture, self.tile)
        self._specialisation = functions_of(task), architecture, self.tile
        self._pack = Launcher(kernels.pack_kernel(architecture, self.tile), device)
        self._forward = Launcher(kernels.forward_kernel(*self._specialisation), device)
        self._pool = ThreadPoolExecutor(self.threads)
        self._groups: dict[int, Groups] = {}
        self._nothing = torch.empty(0, 0, 0, device=device)

    @functools.cached_property
    def _backward(self) -> Launcher:
        return Launcher(kernels.backward_kernel(*self._specialisation), self.device)

    @functools.cached_property
    def _update_normalizer(self) -> Launcher:
        return Launcher(kernels.normalizer_kernel(self.task.obs_dim), self.device)

    def update_normalizer(self, normalizer: Normalizer, obs: Tensor) -> None:
        if self.device.type != "cpu":
            return super().update_normalizer(normalizer, obs)
        # A live rollout holds the old shift and scale.
        shift, scale = normalizer.shift.clone(), normalizer.scale.clone()
        self._update_normalizer(1, obs, normalizer.count, normalizer.mean, normalizer.variance, shift, scale)
        normalizer.replace(shift=shift, scale=scale)

    def rollout(
        self,
        policy: Policy,
        envs: Envs,
        noise: Tensor,
        *,
        differentiable: bool = False,
        seg: int | None = None,
        terminate: bool = True,
    ) -> Trajectory:
        task, weights, normalizer = self.task, policy.actor.weights, policy.normalizer
        steps, num_envs, _ = noise.shape
        packed = noise.new_empty(self.network.packed_size)
        self._pack(1, weights, packed)

        def buffer(size: int | None = None, dtype: torch.dtype = torch.float32) -> Tensor:
            # Indexed by time first, but stored by env first, which is how a thread writes it.
            shape, strides = (
                ((steps, num_envs, size), (size, steps * size, 1)) if size else ((steps, num_envs), (1, steps))
            )
            return torch.empty_strided(shape, strides, dtype=dtype, device=self.device)

        obs, next_obs, states = buffer(task.obs_dim), buffer(task.obs_dim), buffer(task.state_dim)
        actions, rewards = buffer(task.action_dim), buffer()
        success, done = buffer(None, torch.bool), buffer(None, torch.bool)
        keep = differentiable and steps * num_envs * self.network.activations <= MAX_KEPT_FLOATS
        activations = buffer(self.network.activations) if keep else self._nothing
        envs.state, envs.age, envs.used = envs.state.clone(), envs.age.clone(), envs.used.clone()
        record = Record(packed, normalizer.shift, normalizer.scale, noise, states, actions, done, activations)
        outputs, limits = (obs, next_obs, rewards, success), (task.horizon, terminate)
        self._launch(self._forward, record, *outputs, *limits, envs.starts, envs.state, envs.age, envs.used)

        if differentiable:
            with torch.enable_grad():
                rewards, next_obs = _Rollout.apply(weights, self, record, min(seg or steps, steps), (rewards, next_obs))
        terminated = success if terminate else torch.zeros_like(success)
        return Trajectory(obs, actions, rewards, next_obs, success, terminated, done, states)

    def reward_gradient(self, policy: Policy, trajectory: Trajectory, weights: Tensor) -> Tensor:
        node: Any = trajectory.rewards.grad_fn
        if not hasattr(node, "gradient"):  # The caller has reshaped the rewards.
            return super().reward_gradient(policy, trajectory, weights)
        return node.gradient(weights, None)

    def weight_gradient(
        self, record: "Record", seg: int, d_rewards: Tensor | None, d_next_obs: Tensor | None
    ) -> Tensor:
        if d_rewards is None:
            d_rewards = record.noise.new_zeros(record.done.shape)
        if d_next_obs is None:
            d_next_obs = self._nothing
        elif d_next_obs.stride(-1) != 1:
            d_next_obs = d_next_obs.contiguous()
        return self._launch(self._backward, record, seg, d_rewards, d_next_obs).gradient()

    def _launch(self, launcher: Launcher, record: "Record", *arguments: Any) -> Groups:
        """Run a kernel on every group of envs, on as many threads as they keep busy."""
        steps, num_envs = record.done.shape
        if num_envs not in self._groups:
            self._groups[num_envs] = Groups(num_envs, self.network, self.device, self._pool)
        groups, threads = self._groups[num_envs], min(self.threads, steps * num_envs // MIN_STEPS_A_THREAD)
        groups.launch(launcher, threads, self.constants, *record, *arguments)
        return groups


class Record(NamedTuple):
    """What the backward pass needs. Nothing in it is written again, so many rollouts can be alive at once."""

    packed: Tensor
    shift: Tensor
    scale: Tensor
    noise: Tensor
    states: Tensor
    actions: Tensor
    done: Tensor
    activations: Tensor  # Empty if they are to be computed again.


class _Rollout(torch.autograd.Function):
    """Ties a finished rollout's rewards and observations to the weights that made them."""

    @staticmethod
    def forward(ctx: Any, weights: Tensor, engine: FusedEngine, record: Record, seg: int, outputs: tuple) -> tuple:
        ctx.set_materialize_grads(False)
        ctx.gradient = functools.partial(engine.weight_gradient, record, seg)
        return outputs

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, *cotangents: Tensor | None) -> tuple[Tensor | None, ...]:
        return ctx.gradient(*cotangents), None, None, None, None
