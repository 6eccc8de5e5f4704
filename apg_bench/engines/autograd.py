"""The reference engine: any task, stepped under autograd."""

from typing import NamedTuple

import torch
from torch import Tensor

from apg_bench.activity import doing
from apg_bench.agent.policy import Policy, mark_as_sampled, steppable
from apg_bench.engines.adjoints import clipped_adjoints, scaled_gradient
from apg_bench.engines.base import Engine, Envs, Trajectory
from apg_bench.engines.devices import task_code_on
from apg_bench.engines.graphs import is_exactly, on_host
from apg_bench.engines.objective import Objective
from apg_bench.tasks.base import Task, explaining_errors, outcome_of


class Transition(NamedTuple):
    state: Tensor
    obs: Tensor
    reward: Tensor  # [env], or [env, 1] from a kernel.
    success: Tensor
    failure: Tensor | None
    metrics: dict[str, Tensor]
    truncated: Tensor | None = None


def transition(task: Task, state: Tensor, action: Tensor, noise: Tensor | None) -> Transition:
    """The task's step as every engine takes it: on a clipped action, and with the observation that follows."""
    outcome = outcome_of(task, state.clone(), action.clamp(-1, 1), noise)  # It may write to its arguments.
    after, reward, success = outcome
    with explaining_errors(task, "observe()", len(state)):
        obs = task.observe(after)
    return Transition(after, obs, reward, success, outcome.failure, dict(outcome.metrics or {}), outcome.truncated)


def advance(
    task: Task, state: Tensor, age: Tensor, action: Tensor, terminate: bool, noise: Tensor | None = None
) -> tuple[Tensor, ...]:
    """One step with clipping and the time limit -> state, age, reward, success, terminated, truncated."""
    step, age = transition(task, state, action, noise), age + 1
    terminated, truncated = terminations(step, terminate), truncations(step, age >= task.horizon)
    return step.state, age, step.reward, step.success, terminated, truncated


def terminations(step: Transition, on_success: bool) -> Tensor:
    if step.failure is None:
        return step.success if on_success else torch.zeros_like(step.success)
    return step.success | step.failure if on_success else step.failure


def truncations(step: Transition, at_time_limit: Tensor) -> Tensor:
    return at_time_limit if step.truncated is None else at_time_limit | step.truncated


class TorchEngine(Engine):
    name = "torch"

    def observe(self, state: Tensor) -> Tensor:
        with task_code_on(self.device):
            return self.task.observe(state)

    def step(self, state: Tensor, action: Tensor, noise: Tensor) -> Transition:
        with task_code_on(self.device):
            return transition(self.task, state, action, noise)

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
        adjoint_clip: float | None = None,
    ) -> Trajectory:
        """`adjoint_clip` is for a differentiable rollout. An objective has its own."""
        with torch.set_grad_enabled(differentiable or objective is not None):
            trajectory = self._rollout(policy, envs, noise, seg or len(noise), terminate, objective, adjoint_clip)
        trajectory.loss = on_host(trajectory.loss)
        return trajectory

    def _rollout(
        self,
        policy: Policy,
        envs: Envs,
        noise: Tensor,
        seg: int,
        terminate: bool,
        objective: Objective | None,
        adjoint_clip: float | None = None,
    ) -> Trajectory:
        """It reads nothing from a GPU, so the loss is still a tensor."""
        clip = objective.adjoint_clip if objective else adjoint_clip
        state, used, actor, horizon = envs.state, envs.used, steppable(policy), self.task.horizon
        obs, each_env = self.observe(state), torch.arange(len(state), device=self.device)
        action_noise, task_noise = noise.split([self.task.action_dim, self.task.noise_dim], -1)
        sample, rows, steps, log_stds = actor.sampler_along(action_noise), [], [], []
        last_times = horizon - 1 - envs.age  # The step of this rollout at which each env reaches its time limit.
        decay = objective.gamma * objective.lam if objective and objective.per_action else None
        with doing("Rolling out", len(noise), "steps") as stepping:
            for time, step_noise in enumerate(stepping.through(task_noise)):
                if time % seg == 0:
                    state, obs = state.detach(), obs.detach()
                elif decay is not None:
                    state, obs = scaled_gradient(state, decay), scaled_gradient(obs, decay)
                drawn, log_std = sample(obs, time)
                inputs = state, actor.squashed(drawn)
                if not is_exactly(clip, None, 0):
                    inputs = clipped_adjoints(*inputs, clip)  # type: ignore[arg-type]
                step = self.step(*inputs, step_noise)
                terminated = terminations(step, terminate)
                done = terminated | truncations(step, last_times <= time)
                if envs.reward_floor is not None:
                    done = done | (step.reward.view_as(done) < envs.reward_floor)
                rows.append((obs, drawn, step.reward, step.obs, step.success, terminated, done, state))
                steps.append(step)
                log_stds.append(log_std)
                state, obs = step.state, step.obs
                # On a GPU, reading `done` would cost more than it saves.
                if self.device.type != "cpu" or done.any():
                    starts, begins = envs.starts[used.clamp_max(len(envs.starts) - 1), each_env], done.unsqueeze(1)
                    state, obs = torch.where(begins, starts, state), torch.where(begins, self.observe(starts), obs)
                    last_times, used = last_times.masked_fill(done, time + horizon), used + done
        envs.state, envs.age, envs.used = state.detach(), horizon + len(noise) - 1 - last_times, used

        seen, actions, rewards, next_obs, success, terminated, done, states = map(torch.stack, zip(*rows, strict=True))
        rewards, states = rewards.view(done.shape), states.detach()
        trajectory = Trajectory(seen, actions, rewards, next_obs, success, terminated, done, states)
        if steps[0].failure is not None:
            trajectory.failure = torch.stack([step.failure for step in steps])  # type: ignore[misc]
        for name in steps[0].metrics:
            trajectory.metrics[name] = torch.stack([step.metrics[name] for step in steps]).detach().to(self.dtype)
        if objective and not is_exactly(objective.entropy_weight, 0):
            spreads = torch.stack([log_std.expand_as(drawn) for log_std in log_stds])
            trajectory.log_probs = policy.log_prob_of_squashed(actions, action_noise, spreads)
        step_actions = [row[1] for row in rows]  # As autograd knows them.
        if objective:
            differentiate_on_device(trajectory, step_actions, policy, objective, seg)
        elif actions.requires_grad:
            trajectory.step_actions = step_actions
            mark_as_sampled(actions)
        return trajectory


def differentiate(trajectory: Trajectory, drawn: list[Tensor], policy: Policy, objective: Objective, seg: int) -> None:
    """Fill in what an objective adds to a trajectory, and let go of autograd's graph."""
    differentiate_on_device(trajectory, drawn, policy, objective, seg)
    trajectory.loss = on_host(trajectory.loss)


def differentiate_on_device(
    trajectory: Trajectory, drawn: list[Tensor], policy: Policy, objective: Objective, seg: int
) -> None:
    """The same, but the loss stays a tensor."""
    ends = objective.ends(trajectory, seg)
    terms = objective.terms(trajectory, policy.normalizer, ends)
    loss = objective.loss(terms, ends, seg)
    if objective.per_action:
        trajectory.action_gradients = torch.stack(gradients_of(terms.sum(), drawn))
    else:
        (trajectory.gradient,) = gradients_of(loss, [policy.actor.weights])
    trajectory.loss, trajectory.to_go = loss.detach(), objective.to_go(terms, ends)  # type: ignore[assignment]
    vars(trajectory).update(vars(trajectory.detached()))


def gradients_of(loss: Tensor, inputs: list[Tensor]) -> tuple[Tensor, ...]:
    """Zeros where a task has cut every path."""
    if not loss.requires_grad:
        return tuple(torch.zeros_like(each) for each in inputs)
    return torch.autograd.grad(loss, inputs, materialize_grads=True)
