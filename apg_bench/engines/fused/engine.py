"""A rollout's inputs and threads, and its tie to autograd."""

import ctypes
import functools
import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from apg_bench.agent.network import Architecture
from apg_bench.agent.normalizer import Normalizer
from apg_bench.agent.policy import Policy, mark_as_sampled
from apg_bench.engines.base import MIN_STEPS_A_THREAD, Engine, Envs, Trajectory
from apg_bench.engines.compiled import CompiledEngine
from apg_bench.engines.fused.buffer import HISTORY, RolloutBuffer
from apg_bench.engines.objective import Objective
from apg_bench.engines.programs import TaskPrograms, programs_of
from apg_bench.errors import UserError
from apg_bench.first_order import first_order_only
from apg_bench.kernels import library
from apg_bench.kernels.layout import PackedNetwork
from apg_bench.kernels.memory import Workspace, long_lived
from apg_bench.released import moved_from
from apg_bench.tasks.base import Task

__getattr__ = moved_from(__name__)
MAX_GROUPS = 32
_TIED = "rewards", "next_obs", "obs", "actions"  # In the order of `_replay`'s cotangents.
Fields = dict[str, Any]  # Of the kernel's `Rollout` struct.


class FusedEngine(Engine):
    name = "fused"

    def __init__(
        self,
        task: Task,
        architecture: Architecture,
        device: torch.device,
        threads: int = 1,
        programs: TaskPrograms | None = None,
    ) -> None:
        if device.type != "cpu":
            raise UserError(f"the fused engine is for CPUs; on {device}, use CompiledEngine")
        super().__init__(task, device)
        self.threads, self.programs = threads, programs or programs_of(task)
        self._architecture, self._actor = architecture, PackedNetwork(architecture)
        self._critic = functools.cache(lambda role, shape: PackedNetwork(shape))
        self._pool, self._work, self._sums = ThreadPoolExecutor(threads), Workspace(), Workspace()
        names = "prepare_rollout", "roll", "finish_rollout"
        self._prepare, self._roll, self._finish = (library.kernel(name)[0] for name in names)
        sizes = {f"{name}_size": getattr(task, f"{name}_dim") for name in ("state", "obs", "action", "noise")}
        sizes |= {"horizon": task.horizon, "metric_count": len(self.programs.metrics)}
        self._blank = library.struct("Rollout", **sizes, observe=self.programs.observe.forward_only)
        self._step_cost = self.programs.step_cost
        self._kept: tuple[Envs, tuple, RolloutBuffer] | None = None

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
        objective: Objective | None = None,
    ) -> Trajectory:
        weights, given = policy.actor.weights, self._given(policy, envs, noise, seg, terminate)
        if objective:
            given |= self._objective(objective)
            extras = ["to_go", "action_gradients" if objective.per_action else "gradient"]
            extras += ["log_probs"] if objective.entropy_weight else []
        elif reward_weights is not None:
            extras, given["d_rewards"] = ["gradient"], reward_weights.contiguous()
        else:
            extras = [] if differentiable else ["drawn_log_probs"]
        buffer = self._buffer_for(envs, noise, (*HISTORY, *extras), is_tied=not extras)
        finished, trajectory = self._run(weights, given, buffer), buffer.trajectory()
        (envs.state, envs.age, envs.used), trajectory.finite = buffer.envs, not finished.met_non_finite
        if objective:
            trajectory.loss = finished.loss
        elif differentiable and reward_weights is None:
            given |= {name: given[name].clone() for name in ("shift", "scale")}
            replay = functools.partial(self._replay, weights.detach().clone(), given, trajectory.done.clone())
            with torch.enable_grad():
                tied = _Rollout.apply(weights, replay, tuple(getattr(trajectory, name) for name in _TIED))
            vars(trajectory).update(zip(_TIED, tied, strict=True))
            mark_as_sampled(trajectory.actions)
        return trajectory

    @functools.cached_property
    def stepwise(self) -> Engine:
        return CompiledEngine(self.task, self.device, self.programs)

    def weight_gradient(self, record: tuple, seg: int, d_rewards: Tensor | None, d_next_obs: Tensor | None) -> Tensor:
        """The weights' gradient, given those in a finished rollout's rewards and next observations.

        `record` holds the flat weights, which padding may follow, the normaliser's shift and scale, and the rollout's
        noise, states, actions and `done`. The gradient is cut every `seg` steps.
        """
        weights, shift, scale, noise, states, _, done = record
        policy = Policy(self._architecture, False, torch.float32, obs_dim=len(shift))
        policy.actor.weights.data = weights.detach()[: len(policy.actor.weights)].contiguous()
        policy.normalizer.replace(shift=shift, scale=scale)
        # Each env's queue holds the states at which its episodes began, and its age is set for its first end.
        queue = states.roll(-1, 0).gather(0, (~done).byte().argsort(dim=0, stable=True)[..., None].expand_as(states))
        age = torch.where(done.any(0), self.task.horizon - 1 - done.byte().argmax(0), 0).int()
        envs = Envs(states[0], age, queue.contiguous(), torch.zeros_like(age))
        for terminate in False, True:  # The record does not say whether success ended an episode.
            given, buffer = self._given(policy, envs, noise, seg, terminate), self._new_buffer(done.shape, ())
            self._run(policy.actor.weights, given, buffer)
            if torch.equal(buffer.trajectory().done, done):
                break
        return self._replay(policy.actor.weights, given, done, d_rewards, d_next_obs)  # type: ignore[return-value]

    def update_normalizer(self, normalizer: Normalizer, obs: Tensor) -> None:
        self._update_moments(normalizer, obs)  # A rollout that autograd holds has its own copy.

    def _outcomes(self, policy: Policy, envs: Envs, noise: Tensor) -> Trajectory:
        buffer = self._new_buffer(noise.shape[:2], ())
        self._run(policy.actor.weights, self._given(policy, envs, noise, None, False), buffer)
        envs.state, envs.age, envs.used = buffer.envs
        return buffer.trajectory()

    def _replay(
        self,
        weights: Tensor,
        given: Fields,
        done: Tensor,
        d_rewards: Tensor | None,
        d_next_obs: Tensor | None,
        d_obs: Tensor | None = None,
        d_actions: Tensor | None = None,
    ) -> Tensor | None:
        """The weights' gradient for any loss. Rolling out again is quicker than keeping every activation."""
        if d_obs is not None:  # An observation is the step before's next one, unless an episode or a segment ended.
            goes_on = ~done
            goes_on[given["seg"] - 1 :: given["seg"]] = goes_on[-1] = False
            passed = d_obs.roll(-1, 0).where(goes_on[..., None], 0)
            d_next_obs = passed if d_next_obs is None else d_next_obs + passed
        d_rewards = torch.zeros(done.shape) if d_rewards is None else d_rewards
        cotangents = {"d_rewards": d_rewards, "d_next_obs": d_next_obs, "d_actions": d_actions}
        buffer = self._new_buffer(done.shape, ("gradient",))
        self._run(weights, given | tree_map_only(Tensor, Tensor.contiguous, cotangents), buffer)
        return buffer.trajectory().gradient

    def _buffer_for(self, envs: Envs, noise: Tensor, extras: tuple[str, ...], is_tied: bool) -> RolloutBuffer:
        """Buffers are reused, since allocating one takes as long as filling it. One tied to autograd must be new."""
        needs = noise.shape[:2], extras
        if is_tied or not self.reuses_tensors:
            return self._new_buffer(*needs)
        if self._kept is None or self._kept[0] is not envs or self._kept[1] != needs:
            self._kept = envs, needs, self._new_buffer(*needs, long_lived)
        return self._kept[2]

    def _new_buffer(self, shape: torch.Size, extras: tuple[str, ...], empty: Callable = torch.empty) -> RolloutBuffer:
        steps, envs = shape
        goes_back = "gradient" in extras or "action_gradients" in extras
        step = self.programs.step.both_ways if goes_back else self.programs.step.forward_only
        group_size = library.LANES * -(-envs // (library.LANES * MAX_GROUPS))
        fields = {"step": step, "actor": self._actor.struct, "steps": steps, "envs": envs, "group_size": group_size}
        return RolloutBuffer(
            library.changed(self._blank, fields), self.programs, extras, self._actor.struct.size, empty
        )

    def _given(self, policy: Policy, envs: Envs, noise: Tensor, seg: int | None, terminate: bool) -> Fields:
        (steps, num_envs, size), moments, task = noise.shape, policy.normalizer.tensors, self.task
        if (size, *envs.state.shape) != (task.action_dim + task.noise_dim, num_envs, task.state_dim):
            shapes = f"the noise {list(noise.shape)} and the states {list(envs.state.shape)}"
            raise ValueError(f"{shapes} do not fit the task")
        if policy.actor.architecture is not self._architecture:
            if policy.actor.architecture != self._architecture:
                raise ValueError(f"this engine was made for {self._architecture}")
            self._architecture = policy.actor.architecture  # Identity is quicker to test than equality.
        is_zero = not any(noise.stride()) and not noise[0, 0, 0]
        return {
            "seg": min(seg or steps, steps), "terminate": terminate,
            "squash": policy.squash, "shift": moments["shift"], "scale": moments["scale"],
            "first_state": envs.state.contiguous(), "first_age": envs.age, "first_used": envs.used,
            "starts": envs.starts, "queue": envs.starts.shape[0], "noise": None if is_zero else noise.contiguous(),
            "reward_floor": -math.inf if envs.reward_floor is None else envs.reward_floor,
        }  # fmt: skip

    def _objective(self, objective: Objective) -> Fields:
        fields = {
            "gamma": objective.gamma, "lam": objective.lam, "loss_scale": objective.scale,
            "restarts": objective.restarts, "bootstraps_last": objective.bootstraps_last, "chains": objective.chains,
            "entropy_weight": objective.entropy_weight, "entropy_offset": objective.entropy_offset,
            "adjoint_clip": objective.adjoint_clip or 0, "bootstraps_time_limit": objective.bootstraps_time_limit,
            "root_power": objective.root.power, "root_unit": objective.root.unit,
        }  # fmt: skip
        for name, (critic, weights) in zip(("critic", "second_critic"), objective.critics, strict=False):
            fields[name] = self._critic(name, critic.architecture).of(weights)
        return fields

    def _run(self, weights: Tensor, given: Fields, buffer: RolloutBuffer) -> Any:
        """Fill the buffer, on as many threads as the rollout keeps busy, and return the finished `Rollout` struct."""
        rollout, actor = library.changed(buffer.struct, given), self._actor.of(weights)
        groups = -(-rollout.envs // rollout.group_size)
        busy = rollout.steps * rollout.envs * self._step_cost // MIN_STEPS_A_THREAD
        threads = max(1, min(self.threads, groups, busy))
        reference = ctypes.byref(rollout)
        self._prepare(reference)
        rollout.work = self._work.address(threads * rollout.work_size)
        rollout.group_sums = self._sums.address(groups * (actor.span + library.LANES))
        others = [self._pool.submit(self._roll, reference) for _ in range(1, threads)]
        self._roll(reference)
        for other in others:
            other.result()
        self._finish(reference)
        return rollout


class _Rollout(torch.autograd.Function):
    """Ties a finished rollout's rewards, observations and actions to the weights that made them."""

    @staticmethod
    def forward(ctx: Any, weights: Tensor, replay: Callable[..., Tensor], outputs: tuple) -> tuple:
        ctx.set_materialize_grads(False)
        ctx.replay, ctx.sources = replay, [weights]
        return outputs

    @staticmethod
    @first_order_only
    def backward(ctx: Any, *cotangents: Tensor | None) -> tuple[Tensor | None, ...]:
        return ctx.replay(*cotangents), None, None
