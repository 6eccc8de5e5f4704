"""The kernels' buffers and launches, behind one `torch.autograd.Function`."""

import threading
import weakref
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch
from torch import Tensor

from apg_bench.agent.network import Architecture
from apg_bench.agent.policy import Policy
from apg_bench.bridge.launch import Launcher
from apg_bench.engines.base import Engine, Envs, Trajectory
from apg_bench.engines.fused import kernels
from apg_bench.engines.fused.network import WeightGradient, records, warp_network
from apg_bench.tasks.base import Task
from apg_bench.tasks.warp_task import functions_of

# On the CPU the backward pass takes this many steps at a time, so that their deltas stay in the cache.
# The chunks do not depend on the thread count, so neither does the result.
CHUNK_STEPS = 1600


class FusedEngine(Engine):
    name = "fused"

    def __init__(self, task: Task, architecture: Architecture, device: torch.device, threads: int = 1) -> None:
        super().__init__(task, device)
        offered = task.warp_step()
        assert offered is not None
        self.architecture, self.constants, self.functions = architecture, offered.constants, functions_of(task)
        self.threads = threads if device.type == "cpu" else 1
        self.nothing = torch.empty(0, 0, device=device)
        self._forward = Launcher(kernels.forward_kernel(self.functions, architecture), device)
        self._backward: Launcher | None = None
        self._pool = ThreadPoolExecutor(self.threads, initializer=torch.set_num_threads, initargs=(1,))
        self._spare: Workspace | None = None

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
        steps, num_envs, action_dim = noise.shape
        workspace = self._workspace(steps, num_envs) if differentiable else None
        weights, normalizer = policy.actor.weights, policy.normalizer
        scale = normalizer.scale[None]

        def buffer(*element: int, dtype: torch.dtype = torch.float32) -> Tensor:
            # Indexed by time first, but stored by env first, which is how a thread writes it.
            return torch.empty(num_envs, steps, *element, dtype=dtype, device=self.device).transpose(0, 1)

        obs, next_obs, states = buffer(self.task.obs_dim), buffer(self.task.obs_dim), buffer(self.task.state_dim)
        actions, rewards = buffer(action_dim), buffer()
        success, done = buffer(dtype=torch.bool), buffer(dtype=torch.bool)
        envs.state = envs.state.clone(memory_format=torch.contiguous_format)
        envs.age, envs.used = envs.age.clone(), envs.used.clone()
        arguments = (
            *(self.constants, self.task.horizon, terminate, weights, normalizer.shift[None], scale, noise),
            *(envs.starts, envs.state, envs.age, envs.used, obs, actions, rewards, next_obs, success, done, states),
            workspace.activations if workspace else self.nothing,
        )
        self._in_parallel(lambda share: self._forward(len(share), share.start, *arguments), num_envs, steps)

        if workspace:
            record = (min(seg or steps, steps), weights.detach().clone(), scale, noise, states, actions, done)
            with torch.enable_grad():
                rewards, next_obs = _Rollout.apply(weights, self, workspace, record, (rewards, next_obs))
        return Trajectory(obs, actions, rewards, next_obs, success, success & terminate, done, states)

    def weight_gradient(self, workspace: "Workspace", record: tuple, cotangents: tuple[Tensor, Tensor]) -> Tensor:
        if self._backward is None:
            self._backward = Launcher(kernels.backward_kernel(self.functions, self.architecture), self.device)
        launch, arguments = self._backward, (self.constants, *record, workspace.activations, *cotangents)

        def run(share: range) -> None:
            for index in share:
                chunk = workspace.chunks[index]
                deltas, gradient = workspace.views(index)
                launch(len(chunk), chunk.start, *arguments, deltas)
                gradient()

        self._in_parallel(run, len(workspace.chunks), CHUNK_STEPS)
        return workspace.gradients.sum(0)

    def release(self, workspace: "Workspace") -> None:
        self._spare = workspace

    def _workspace(self, steps: int, num_envs: int) -> "Workspace":
        spare, self._spare = self._spare, None
        if spare and spare.activations.shape[:2] == (steps, num_envs):
            return spare
        return Workspace(self.architecture, steps, num_envs, self.device)

    def _in_parallel(self, work: Callable[[range], None], items: int, steps_each: int) -> None:
        """Share `range(items)` among the threads that it can keep busy. Kernels release the GIL."""
        threads = max(1, min(self.threads, items, items * steps_each // CHUNK_STEPS))
        shares = [range(items * i // threads, items * (i + 1) // threads) for i in range(threads)]
        pending = [self._pool.submit(work, share) for share in shares[1:]]
        work(shares[0])
        for future in pending:
            future.result()


class Workspace:
    """The large buffers of one differentiable rollout. They are used again once its graph is gone."""

    def __init__(self, architecture: Architecture, steps: int, num_envs: int, device: torch.device) -> None:
        self.architecture, self.network, self.device = architecture, warp_network(architecture), device
        self.activations = records(self.network.Activations, num_envs, steps, device=device).transpose(0, 1)
        size = max(1, CHUNK_STEPS // steps) if device.type == "cpu" else num_envs
        self.chunks = [range(start, min(start + size, num_envs)) for start in range(0, num_envs, size)]
        self.gradients = torch.empty(len(self.chunks), sum(architecture.sizes), device=device)
        self._local = threading.local()

    def views(self, index: int) -> tuple[Tensor, WeightGradient]:
        """This thread's deltas [time, env, floats] for a chunk, and the product that reduces them."""
        local, chunk = self._local, self.chunks[index]
        if not hasattr(local, "views"):
            shape = len(self.chunks[0]), len(self.activations)
            local.deltas, local.views = records(self.network.Deltas, *shape, device=self.device), {}
        if index not in local.views:
            deltas = local.deltas[: len(chunk)]
            rows = self.activations.transpose(0, 1)[chunk.start : chunk.stop].flatten(0, 1)
            gradient = WeightGradient(self.architecture, rows, deltas.flatten(0, 1), self.gradients[index])
            local.views[index] = deltas.transpose(0, 1), gradient
        return local.views[index]


class _Rollout(torch.autograd.Function):
    """Ties a finished rollout's rewards and observations to the weights that made them."""

    @staticmethod
    def forward(ctx: Any, weights: Tensor, engine: FusedEngine, workspace: Workspace, record: tuple, outputs: tuple) -> tuple:
        ctx.set_materialize_grads(False)
        ctx.engine, ctx.workspace, ctx.record = engine, workspace, record
        weakref.finalize(ctx, engine.release, workspace)
        return tuple(output.detach() for output in outputs)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, d_rewards: Tensor | None, d_next_obs: Tensor | None) -> tuple[Tensor | None, ...]:
        engine, activations = ctx.engine, ctx.workspace.activations
        if d_rewards is None:
            d_rewards = activations.new_zeros(activations.shape[:2])
        if d_next_obs is None:
            d_next_obs = engine.nothing
        elif d_next_obs.stride(-1) != 1:
            d_next_obs = d_next_obs.contiguous()
        return engine.weight_gradient(ctx.workspace, ctx.record, (d_rewards, d_next_obs)), None, None, None, None
