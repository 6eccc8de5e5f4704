"""The kernels' buffers and launches, behind one `torch.autograd.Function`."""

import functools
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor

from apg_bench.agent.network import Architecture
from apg_bench.agent.normalizer import Normalizer
from apg_bench.agent.policy import Policy
from apg_bench.bridge.launch import Launcher
from apg_bench.engines.base import MIN_STEPS_A_THREAD, Engine, Envs, Trajectory
from apg_bench.engines.fused import kernels
from apg_bench.tasks.base import Task
from apg_bench.tasks.warp_task import functions_of

CPU_TILE, CUDA_TILE = 4, 1
# Each group of envs sums its own gradient. Groups do not depend on the thread count, so results do not.
CPU_GROUPS, CPU_GROUP_SIZE = 64, 16
CUDA_SCRATCH_FLOATS = 2**27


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
        self._scratches: dict[int, Tensor] = {}
        self._nothing = torch.empty(0, 0, device=device)

    @functools.cached_property
    def _backward(self) -> Launcher:
        return Launcher(kernels.backward_kernel(*self._specialisation), self.device)

    @functools.cached_property
    def _update_normalizer(self) -> Launcher:
        return Launcher(kernels.normalizer_kernel(self.task.obs_dim), self.device)

    def update_normalizer(self, normalizer: Normalizer, obs: Tensor) -> None:
        if self.device.type != "cpu":
            return super().update_normalizer(normalizer, obs)
        moments = normalizer.count[None], normalizer.mean, normalizer.variance
        self._update_normalizer(1, obs, *moments, normalizer.shift, normalizer.scale)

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
        actions, rewards, success, done = (
            buffer(task.action_dim),
            buffer(),
            buffer(None, torch.bool),
            buffer(None, torch.bool),
        )
        envs.state, envs.age, envs.used = envs.state.clone(), envs.age.clone(), envs.used.clone()
        record = Record(packed, torch.stack([normalizer.shift, normalizer.scale]), noise, states, actions, done)
        outputs, limits = (obs, next_obs, rewards, success), (task.horizon, terminate)
        self._launch(self._forward, record, *outputs, *limits, envs.starts, envs.state, envs.age, envs.used)

        if differentiable:
            with torch.enable_grad():
                rewards, next_obs = _Rollout.apply(weights, self, record, min(seg or steps, steps), (rewards, next_obs))
        return Trajectory(obs, actions, rewards, next_obs, success, success & terminate, done, states)

    def weight_gradient(
        self, record: "Record", seg: int, d_rewards: Tensor | None, d_next_obs: Tensor | None
    ) -> Tensor:
        if d_rewards is None:
            d_rewards = record.noise.new_zeros(record.done.shape)
        if d_next_obs is None:
            d_next_obs = self._nothing
        elif d_next_obs.stride(-1) != 1:
            d_next_obs = d_next_obs.contiguous()
        d_states = record.states.new_empty(record.states.shape[1:])
        scratches = self._launch(self._backward, record, seg, d_rewards, d_next_obs, d_states)
        return scratches[:, : self.network.size].sum(0)

    def _launch(self, launcher: Launcher, record: "Record", *arguments: Any) -> Tensor:
        """Run a kernel on every group of envs, on as many threads as they keep busy. Returns their scratch."""
        steps, num_envs = record.done.shape
        size = self._group_size(num_envs)
        groups = -(-num_envs // size)
        if groups not in self._scratches:
            self._scratches[groups] = record.packed.new_zeros(groups, self.network.scratch_size)
        arguments = size, self.constants, record.packed, self._scratches[groups], *record[1:], *arguments

        threads = max(1, min(self.threads, groups, steps * num_envs // MIN_STEPS_A_THREAD))
        edges = [groups * thread // threads for thread in range(threads + 1)]
        # A kernel releases the GIL.
        others = [self._pool.submit(launcher, end - first, first, *arguments) for first, end in pairwise(edges[1:])]
        launcher(edges[1], 0, *arguments)
        for other in others:
            other.result()
        return self._scratches[groups]

    def _group_size(self, num_envs: int) -> int:
        if self.device.type == "cpu":
            return CPU_GROUP_SIZE * -(-num_envs // (CPU_GROUP_SIZE * CPU_GROUPS))
        return -(-num_envs * self.network.scratch_size // CUDA_SCRATCH_FLOATS)


class Record(NamedTuple):
    """What the backward pass needs. Nothing in it is written again, so many rollouts can be alive at once."""

    packed: Tensor
    normalizer: Tensor
    noise: Tensor
    states: Tensor
    actions: Tensor
    done: Tensor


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
