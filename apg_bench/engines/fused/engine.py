"""A rollout's tensors and threads, and its tie to autograd."""

import ctypes
import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch
from torch import Tensor

from apg_bench.agent.network import Architecture
from apg_bench.agent.normalizer import Normalizer
from apg_bench.agent.policy import Policy
from apg_bench.aliases import moved_from
from apg_bench.engines.base import MIN_STEPS_A_THREAD, Engine, Envs, Trajectory
from apg_bench.engines.objective import Objective
from apg_bench.engines.programs import TaskPrograms, programs_of
from apg_bench.errors import UserError
from apg_bench.kernels import library
from apg_bench.kernels.layout import PackedNetwork, Workspace
from apg_bench.kernels.moments import update_moments
from apg_bench.tasks.base import Task

__getattr__ = moved_from(__name__)
MAX_GROUPS = 32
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
        self._prepare, self._roll, self._finish = (
            library.kernel(name)[0] for name in ("prepare_rollout", "roll", "finish_rollout")
        )
        sizes = {f"{name}_size": getattr(task, f"{name}_dim") for name in ("state", "obs", "action", "noise")}
        constant = {
            "horizon": task.horizon,
            "metric_count": len(self.programs.metrics),
            "observe": self.programs.observe.forward_only,
        }
        self._blank = library.struct("Rollout", **sizes, **constant)
        self._step_cost = self.programs.step_cost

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
        weights = policy.actor.weights
        given = self._given(policy, envs, noise, seg, terminate)
        results = self._results(given, with_history=True)
        if objective:
            results |= self._losses(objective, given)
            given |= self._objective(objective)
        elif reward_weights is not None:
            results["gradient"], given["d_rewards"] = torch.empty(self._actor.struct.size), reward_weights.contiguous()
        loss = self._run(weights, given, results)
        envs.state, envs.age, envs.used = results.pop("state"), results.pop("age"), results.pop("used")
        trajectory = self._trajectory(results)
        if objective:
            trajectory.loss = loss
        elif differentiable and reward_weights is None:
            given |= {name: given[name].clone() for name in ("shift", "scale")}
            replay = functools.partial(self._replay, weights.detach().clone(), given)
            with torch.enable_grad():
                tied = _Rollout.apply(weights, replay, (trajectory.rewards, trajectory.next_obs))
            trajectory.rewards, trajectory.next_obs = tied
        return trajectory

    def update_normalizer(self, normalizer: Normalizer, obs: Tensor) -> None:
        update_moments(normalizer, obs, in_place=True)  # A rollout that autograd holds has its own copy.

    def _outcomes(self, policy: Policy, starts: Tensor, noise: Tensor | None) -> Trajectory:
        envs, noise = self._episode_inputs(starts, noise)
        given = self._given(policy, envs, noise, None, False)
        results = self._results(given, with_history=False)
        self._run(policy.actor.weights, given, results)
        del results["state"], results["age"], results["used"]
        return self._trajectory(results | dict.fromkeys(("obs", "actions", "next_obs"), torch.empty(0)))

    def _replay(self, weights: Tensor, given: Fields, d_rewards: Tensor | None, d_next_obs: Tensor | None) -> Tensor:
        """The weights' gradient for any loss. Rolling out again is quicker than keeping every activation."""
        results = self._results(given, with_history=False) | {"gradient": torch.empty_like(weights)}
        d_rewards = torch.zeros_like(results["rewards"]) if d_rewards is None else d_rewards.contiguous()
        d_next_obs = None if d_next_obs is None else d_next_obs.contiguous()
        self._run(weights, given | {"d_rewards": d_rewards, "d_next_obs": d_next_obs}, results)
        return results["gradient"]

    def _given(self, policy: Policy, envs: Envs, noise: Tensor, seg: int | None, terminate: bool) -> Fields:
        (steps, num_envs, size), moments, task = noise.shape, policy.normalizer.tensors, self.task
        if (size, *envs.state.shape) != (task.action_dim + task.noise_dim, num_envs, task.state_dim):
            raise ValueError(
                f"the noise {list(noise.shape)} and the states {list(envs.state.shape)} do not fit the task"
            )
        if policy.actor.architecture != self._architecture:
            raise ValueError(f"this engine was made for {self._architecture}")
        is_zero = not any(noise.stride()) and not noise[0, 0, 0]
        return {
            "steps": steps, "envs": num_envs, "seg": min(seg or steps, steps), "terminate": terminate,
            "squash": policy.squash, "shift": moments["shift"], "scale": moments["scale"],
            "first_state": envs.state.contiguous(), "first_age": envs.age, "first_used": envs.used,
            "starts": envs.starts, "queue": envs.starts.shape[0], "noise": None if is_zero else noise.contiguous(),
        }  # fmt: skip

    def _results(self, given: Fields, with_history: bool) -> Fields:
        task, empty, steps, envs = self.task, torch.empty, given["steps"], given["envs"]
        success, terminated, done, failure = empty(4, steps, envs, dtype=torch.bool).unbind()
        results = {"rewards": empty(steps, envs), "success": success, "terminated": terminated, "done": done}
        results["state"] = empty(envs, task.state_dim)
        results["age"], results["used"] = empty(envs, dtype=torch.int32), empty(envs, dtype=torch.int32)
        if with_history:
            results["obs"], results["next_obs"] = empty(steps, envs, task.obs_dim), empty(steps, envs, task.obs_dim)
            results["states"] = empty(steps, envs, task.state_dim)
            results["actions"] = empty(steps, envs, task.action_dim)
        if self.programs.can_fail:
            results["failure"] = failure
        if self.programs.metrics:
            results["metrics"] = empty(steps, envs, len(self.programs.metrics))
        return results

    def _losses(self, objective: Objective, given: Fields) -> Fields:
        shape = given["steps"], given["envs"]
        results = {"to_go": torch.empty(shape)}
        if objective.per_action:
            results["action_gradients"] = torch.empty(*shape, self.task.action_dim)
        else:
            results["gradient"] = torch.empty(self._actor.struct.size)
        if objective.entropy_weight:
            results["log_probs"] = torch.empty(shape)
        return results

    def _objective(self, objective: Objective) -> Fields:
        fields = {
            "gamma": objective.gamma, "lam": objective.lam, "loss_scale": objective.scale,
            "restarts": objective.restarts, "bootstraps_last": objective.bootstraps_last, "chains": objective.chains,
            "entropy_weight": objective.entropy_weight, "entropy_offset": objective.entropy_offset,
            "adjoint_clip": objective.adjoint_clip or 0,
        }  # fmt: skip
        for name, (critic, weights) in zip(("critic", "second_critic"), objective.critics, strict=False):
            fields[name] = self._critic(name, critic.architecture).of(weights)
        return fields

    def _trajectory(self, results: Fields) -> Trajectory:
        if self.programs.metrics:
            results["metrics"] = dict(zip(self.programs.metrics, results["metrics"].unbind(-1), strict=True))
        return Trajectory(**results)

    def _run(self, weights: Tensor, given: Fields, results: Fields) -> float:
        """Fill `results`, on as many threads as the rollout keeps busy, and return the loss."""
        goes_back = "gradient" in results or "action_gradients" in results
        envs = given["envs"]
        actor = self._actor.of(weights)
        step = self.programs.step.both_ways if goes_back else self.programs.step.forward_only
        group_size = library.LANES * -(-envs // (library.LANES * MAX_GROUPS))
        groups = -(-envs // group_size)
        threads = max(1, min(self.threads, groups, given["steps"] * envs * self._step_cost // MIN_STEPS_A_THREAD))
        rollout = library.changed(self._blank, given, results, {"step": step, "actor": actor, "group_size": group_size})
        reference = ctypes.byref(rollout)
        self._prepare(reference)
        rollout.work = self._work.address(threads * rollout.work_size)
        rollout.group_sums = self._sums.address(groups * (actor.span + library.LANES))
        others = [self._pool.submit(self._roll, reference) for _ in range(1, threads)]
        self._roll(reference)
        for other in others:
            other.result()
        if goes_back:
            self._finish(reference)
        return rollout.loss


class _Rollout(torch.autograd.Function):
    """Ties a finished rollout's rewards and observations to the weights that made them."""

    @staticmethod
    def forward(ctx: Any, weights: Tensor, replay: Callable[..., Tensor], outputs: tuple) -> tuple:
        ctx.set_materialize_grads(False)
        ctx.replay = replay
        return outputs

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, *cotangents: Tensor | None) -> tuple[Tensor | None, ...]:
        return ctx.replay(*cotangents), None, None
