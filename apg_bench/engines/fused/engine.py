"""The kernels' buffers and launches, behind one `torch.autograd.Function`."""

import functools
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch
from torch import Tensor

from apg_bench.agent.network import Architecture
from apg_bench.agent.normalizer import Normalizer
from apg_bench.agent.policy import Policy
from apg_bench.bridge.launch import Launcher
from apg_bench.engines.base import MIN_STEPS_A_THREAD, Engine, Envs, Trajectory
from apg_bench.engines.fused import kernels
from apg_bench.engines.fused.groups import Groups
from apg_bench.engines.fused.layout import layout_of
from apg_bench.engines.fused.normalizer import normalizer_kernel
from apg_bench.tasks.base import Task
from apg_bench.tasks.warp_task import functions_of

CPU_TILE, CUDA_TILE = 4, 1
Struct = tuple[Tensor, ...]  # The arrays of one of `Layout.structs`, in order.


class FusedEngine(Engine):
    name = "fused"

    def __init__(self, task: Task, architecture: Architecture, device: torch.device, threads: int = 1) -> None:
        super().__init__(task, device)
        offered, on_cpu = task.warp_step(), device.type == "cpu"
        assert offered is not None
        self.constants, self.threads = offered.constants, threads if on_cpu else 1
        self.layout = layout_of(functions_of(task), architecture, CPU_TILE if on_cpu else CUDA_TILE)
        self._pack = Launcher(kernels.pack_kernel(self.layout.network), device)
        self._rollout = Launcher(kernels.rollout_kernel(self.layout), device)
        self._pool = ThreadPoolExecutor(self.threads)
        self._groups: dict[int, Groups] = {}
        self._nothing = torch.empty(0, 0, device=device)

    @functools.cached_property
    def _gradient(self) -> Launcher:
        return Launcher(kernels.gradient_kernel(self.layout), self.device)

    @functools.cached_property
    def _update_normalizer(self) -> Launcher:
        return Launcher(normalizer_kernel(self.task.obs_dim), self.device)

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
        reward_weights: Tensor | None = None,
    ) -> Trajectory:
        task, weights, normalizer = self.task, policy.actor.weights, policy.normalizer
        steps, num_envs, _ = noise.shape
        packed = noise.new_empty(self.layout.network.packed_size)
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
        envs.state, envs.age, envs.used = envs.state.clone(), envs.age.clone(), envs.used.clone()
        record = packed, normalizer.shift, normalizer.scale, noise, states, actions, done
        course = obs, next_obs, rewards, success, envs.state, envs.age, envs.starts, envs.used
        forward, seg, gradient = (record, course, task.horizon, terminate), min(seg or steps, steps), None

        if reward_weights is not None:
            cotangents = reward_weights, self._nothing
            gradient = self._launch(self._gradient, done, *forward, cotangents, seg, keep=True).gradient()
        else:
            self._launch(self._rollout, done, *forward)
            if differentiable:
                with torch.enable_grad():
                    rewards, next_obs = _Rollout.apply(weights, self, record, seg, (rewards, next_obs))
        terminated = success if terminate else torch.zeros_like(success)
        return Trajectory(obs, actions, rewards, next_obs, success, terminated, done, states, gradient=gradient)

    def weight_gradient(self, record: Struct, seg: int, d_rewards: Tensor | None, d_next_obs: Tensor | None) -> Tensor:
        done, no_course = record[-1], ((self._nothing,) * 8, 0, False)
        if d_rewards is None:
            d_rewards = torch.zeros_like(done, dtype=torch.float32)
        if d_next_obs is None:
            d_next_obs = self._nothing
        elif d_next_obs.stride(-1) != 1:
            d_next_obs = d_next_obs.contiguous()
        return self._launch(self._gradient, done, record, *no_course, (d_rewards, d_next_obs), seg).gradient()

    def _launch(self, launcher: Launcher, like: Tensor, *arguments: Any, keep: bool = False) -> Groups:
        """Run a kernel on every group of a rollout `like` [time, env], on as many threads as they keep busy."""
        steps, num_envs = like.shape
        if num_envs not in self._groups:
            self._groups[num_envs] = Groups(num_envs, self.layout, self.device, self._pool)
        groups, threads = self._groups[num_envs], min(self.threads, steps * num_envs // MIN_STEPS_A_THREAD)
        groups.launch(launcher, threads, steps if keep else 0, self.constants, *arguments)
        return groups


class _Rollout(torch.autograd.Function):
    """Ties a finished rollout's rewards and observations to the weights that made them."""

    @staticmethod
    def forward(ctx: Any, weights: Tensor, engine: FusedEngine, record: Struct, seg: int, outputs: tuple) -> tuple:
        ctx.set_materialize_grads(False)
        ctx.gradient = functools.partial(engine.weight_gradient, record, seg)
        return outputs

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, *cotangents: Tensor | None) -> tuple[Tensor | None, ...]:
        return ctx.gradient(*cotangents), None, None, None, None
