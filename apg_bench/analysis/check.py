"""Tests that a task is fit to learn from, with what is wrong in plain words."""

import dataclasses
import traceback
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from apg_bench.activity import doing
from apg_bench.compiler.graph import UntraceableError
from apg_bench.config import components
from apg_bench.config.schema import Config
from apg_bench.engines.programs import programs_of, quick_copy
from apg_bench.errors import UserError
from apg_bench.runs.in_mujoco import describe_mismatch, step_comparisons
from apg_bench.runs.learner import Learner
from apg_bench.tasks.base import Task, offered_in_warp, outcome_of
from apg_bench.tasks.gradient_check import ON_PURPOSE
from apg_bench.tasks.history import with_history
from apg_bench.tasks.non_finite import describe_step

ENVS = 64  # In each check's batch.
STEPS = 12  # Of a check that follows a gradient over time.


class Problem(Exception):
    """What a check found."""


def check_task(config: Config) -> Iterator[tuple[str, str | None]]:
    """Each check's name and its problem, if any. Checks that an earlier failure makes meaningless are not run."""
    probe = Probe(config)
    stages: list[dict[str, Callable[[], None]]] = [
        {"shapes": probe.shapes},
        {"no in-place writes": probe.purity},
        {"finite values": probe.finite_values},
        {"determinism": probe.determinism, "independent envs": probe.independence},
        {"finite gradients": probe.finite_gradients},
        {"the reward's gradient reaches the action": probe.reward_gradient, "finite differences": probe.derivatives},
    ]
    if getattr(probe.task, "surrogate_gradient", False):
        del stages[-1]["finite differences"]
    for stage in stages:
        outcomes = [(name, _attempt(name, check)) for name, check in stage.items()]
        yield from outcomes
        if any(problem for _, problem in outcomes):
            return
    for comparison in step_comparisons(probe._plain_task):
        if comparison.errors.are_small:
            yield f"the twin's step is MuJoCo's, to {comparison.errors}", None
        else:
            yield "the twin's step is MuJoCo's", describe_mismatch(comparison)
    if probe.obstacle:
        yield f"it runs on the torch engine, because it {probe.obstacle}", None
    else:
        yield (name := "the engines agree"), _attempt(name, probe.engines)


def _attempt(name: str, check: Callable[[], None]) -> str | None:
    try:
        with doing(f"Checking '{name}'"):
            check()
    except (Problem, UserError) as problem:
        return str(problem)
    except Exception as error:  # A user's task can raise anything.
        frames = traceback.extract_tb(error.__traceback__)
        frame = next((frame for frame in reversed(frames) if "site-packages" not in frame.filename), frames[-1])
        in_place = "inplace" in str(error).replace("-", "")
        cause = "an in-place write changes a tensor that the gradient needs; build new tensors instead. " * in_place
        return f"{cause}{type(error).__name__} at {frame.filename}:{frame.lineno}: {str(error).strip()[:400]}"
    return None


class Probe:
    """The task, and states along random episodes to try it at. Only the engines' check leaves the CPU."""

    def __init__(self, config: Config) -> None:
        self.config = config
        self.task: Task = with_history(components.build(config.env, "env"), config.obs_history)
        self._plain_task = self.task  # `task` becomes its compiled copy, if that is quicker.
        self.generator = torch.Generator().manual_seed(config.seed)
        self.noise = torch.randn(ENVS, self.task.noise_dim, generator=self.generator)
        self.obstacle: str | None = None

    def shapes(self) -> None:
        task = self.task
        state = self._starts()
        _expect("reset()'s state", state, task.state_dim)
        _expect("observe()'s observation", task.observe(state.clone()), task.obs_dim)
        outcome = self._step(state.clone(), self._actions())
        _expect("step()'s next state", outcome[0], task.state_dim)
        _expect("step()'s reward", outcome[1])
        _expect("step()'s success", outcome[2], dtype=torch.bool)

    def purity(self) -> None:
        inputs = {"state": self._starts(), "action": self._actions()}
        self.task.observe(inputs["state"])
        self._step(*inputs.values())
        for name, tensor in inputs.items():
            if tensor._version > 0:
                how = "in-place (as with += or x[...] = y)"
                raise Problem(f"the task writes to its {name} argument {how}; build a new tensor")

    def finite_values(self) -> None:
        try:
            self.task = quick_copy(self.task, programs_of(self.task))
        except UntraceableError as error:
            self.obstacle = str(error)
        visited = self._episodes("random actions", self._actions)
        # A policy soon learns to hold an action at its limit, which random actions never do.
        held = self._actions().sign()
        held[0], held[1] = 1, -1
        self._episodes("an action that is held at its limit", lambda: held)
        # Each env's state is taken from a different moment of its episode.
        self.states = torch.stack([visited[env * len(visited) // ENVS][env] for env in range(ENVS)]).detach()
        self.actions = self._actions()

    def _episodes(self, what: str, actions: Callable[[], Tensor]) -> list[Tensor]:
        """The states of one episode an env. One that ends early begins again."""
        state, visited = self._starts(), []
        for time in range(self.task.horizon):
            visited.append(state)
            outcome = outcome_of(self.task, state, action := actions(), self.noise)
            ends = [flags for flags in (outcome.failure, outcome.truncated) if flags is not None]
            is_over = torch.stack([torch.zeros(ENVS, dtype=torch.bool), *ends]).any(0)
            results = torch.column_stack([outcome.state, outcome.reward, self.task.observe(outcome.state)])
            for env in (~results.isfinite().all(1)).nonzero()[:1, 0].tolist():
                where = describe_step(self._plain_task, state[env], action[env], self.noise[env])
                raise Problem(f"a value is NaN or infinite at step {time + 1} of {what}: {where}")
            state = torch.where(is_over[:, None], visited[0], outcome.state)
        return visited

    def determinism(self) -> None:
        if not torch.equal(self._starts(), self._starts()):
            raise Problem("reset() gives other states for the same seed; draw only from its `generator`")
        if not torch.equal(self._outputs(self.states, self.actions), self._outputs(self.states, self.actions)):
            advice = "it must keep no state and draw no random numbers"
            raise Problem(f"step() gives other results for the same input; {advice}")

    def independence(self) -> None:
        others = torch.cat([self.states[:1], self._starts()[1:]])
        if not torch.allclose(self._outputs(self.states, self.actions)[0], self._outputs(others, self.actions)[0]):
            raise Problem("one env's step depends on the other envs; look for a sum or mean without a dimension")

    def finite_gradients(self) -> None:
        for state, action in (self.states, self.actions), (self._starts(), 0 * self.actions):
            bad = (~self._jacobian(state, action).isfinite()).any(2).any(0).nonzero()
            if len(bad):
                raise Problem(
                    f"the gradient of {self._output_name(int(bad[0]))} is NaN or infinite, though its value is finite. "
                    "Roots, norms and atan2 do this at zero, even in the branch that a `where` drops"
                )

    def reward_gradient(self) -> None:
        """An action may show in the reward only some steps later."""
        state, action = self.states, self.actions.clone().requires_grad_()
        total = 0 * action.sum()
        for _ in range(STEPS):
            state, reward, _ = self._step(state.clone(), action.clone())
            total = total + reward.sum()
        if not torch.autograd.grad(total, action)[0].any():
            raise Problem(
                f"the reward does not depend on the action within {STEPS} steps, as far as gradients can tell. "
                "Compute it without .detach(), .item(), NumPy or torch.no_grad()"
            )

    def derivatives(self) -> None:
        """Only differences that agree at two step sizes count: a kink or rounding spoils that agreement."""
        analytic, inputs = (self._jacobian(self.states, self.actions), torch.cat([self.states, self.actions], -1))
        split = [self.task.state_dim, self.task.action_dim]

        def slopes(column: int, step: float) -> Tensor:
            nudge = step * torch.eye(inputs.shape[1])[column]
            high, low = (self._outputs(*(inputs + sign * nudge).split(split, -1)) for sign in (1, -1))
            return (high - low) / (2 * step)

        # What no step changes, such as a drawn mass, takes no part in a policy's gradient.
        is_fixed = (self._step(self.states.clone(), self.actions.clone())[0] == self.states).all(0).tolist()
        for column in [column for column in range(inputs.shape[1]) if column >= split[0] or not is_fixed[column]]:
            coarse, fine = slopes(column, 4e-3), slopes(column, 1e-3)
            settled = torch.isclose(coarse, fine, rtol=0.02, atol=2e-4)
            wrong = settled & ~torch.isclose(analytic[..., column], fine, rtol=0.05, atol=2e-3)
            output = int(wrong.sum(0).argmax())
            if wrong[:, output].sum() > ENVS // 10:
                env = int(wrong[:, output].nonzero()[0])
                given, measured = float(analytic[env, output, column]), float(fine[env, output])
                source = f"state[{column}]" if column < split[0] else f"action[{column - split[0]}]"
                cause = "the state or action is detached on the way (.detach(), .item(), NumPy or torch.tensor(...))"
                cause = cause if given == 0 else "part of it is detached, or its adjoint is wrong"
                found = f"the derivative of {self._output_name(output)} by {source} is {given:.4g}"
                raise Problem(f"{found}, but finite differences give {measured:.4g}: {cause}. {ON_PURPOSE}")

    def engines(self) -> None:
        # Contact magnifies rounding, and PyTorch takes seconds over a robot's step.
        outcomes, steps = [], 1 if "step" in vars(self.task) else min(STEPS, self.task.horizon)
        for engine in "torch", "auto":
            learner = Learner(dataclasses.replace(self.config, engine=engine, dtype="float32"))  # type: ignore[arg-type]
            policy, device = learner.state.policy, learner.engine.device
            noise = 3 * learner.engine.noise(steps, ENVS, torch.Generator(device).manual_seed(0))
            trajectory = learner.engine.whole_episodes(policy, self.states, noise, differentiable=True)
            (gradient,) = torch.autograd.grad(trajectory.rewards.sum(), policy.actor.weights)
            values = trajectory.next_obs, trajectory.rewards, trajectory.success.float(), gradient
            outcomes.append([value.detach() for value in values])
        names = "observations", "rewards", "successes", "policy gradients"
        for name, reference, fused in zip(names, *outcomes, strict=True):
            if not (error := float((fused - reference).norm() / (reference.norm() + 1e-12))) < 1e-2:
                other = "warp_step()" if offered_in_warp(self.task) else "its compiled form"
                raise Problem(f"the {name} of step() and {other} differ by {error:.1%} over {steps} steps")

    def _step(self, state: Tensor, action: Tensor) -> tuple[Tensor, ...]:
        return tuple(outcome_of(self.task, state, action, self.noise))

    def _starts(self) -> Tensor:
        starts = self.task.reset(ENVS, torch.Generator().manual_seed(self.config.seed))
        return starts.clone() if isinstance(starts, Tensor) else starts

    def _actions(self) -> Tensor:
        return 1.8 * torch.rand(ENVS, self.task.action_dim, generator=self.generator) - 0.9

    def _outputs(self, state: Tensor, action: Tensor) -> Tensor:
        """[env, 1 + state + obs]: the reward, the next state, and the observation."""
        after, reward, _ = self._step(state.clone(), action.clone())
        return torch.cat([reward[:, None], after, self.task.observe(state.clone())], -1)

    def _output_name(self, index: int) -> str:
        names = ["the reward", *(f"next state[{i}]" for i in range(self.task.state_dim))]
        return names[index] if index < len(names) else f"observation[{index - len(names)}]"

    def _jacobian(self, state: Tensor, action: Tensor) -> Tensor:
        """[env, output, state + action]"""
        inputs = torch.cat([state, action], -1).requires_grad_()
        outputs = self._outputs(*inputs.split([self.task.state_dim, self.task.action_dim], -1)) + 0 * inputs[:, :1]
        return torch.stack([torch.autograd.grad(column.sum(), inputs, retain_graph=True)[0] for column in outputs.T], 1)


def _expect(name: str, value: object, *trailing: int, dtype: torch.dtype = torch.float32) -> None:
    if not isinstance(value, Tensor):
        raise Problem(f"{name} is a {type(value).__name__}, not a tensor")
    if value.shape != (ENVS, *trailing) or value.dtype != dtype:
        raise Problem(f"for {ENVS} envs, {name} is {value.dtype} {list(value.shape)}, not {dtype} {[ENVS, *trailing]}")
