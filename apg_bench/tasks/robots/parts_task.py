"""A task on a model file, composed of parts. `tasks/parts/base.py` says what a part can do."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Literal

import torch
from torch import Tensor

from apg_bench.agent.symmetry import Symmetry
from apg_bench.config.fields import Number
from apg_bench.errors import UserError
from apg_bench.robots.last_step import WrenchesOnly
from apg_bench.robots.robot import Forces, Outcome, State, Variation
from apg_bench.tasks.base import uniform
from apg_bench.tasks.parts import Drive, JointTargets, Symmetric, checks
from apg_bench.tasks.parts.base import control_of
from apg_bench.tasks.robots.base import RobotTask
from apg_bench.tasks.robots.composed import Composed
from apg_bench.tasks.robots.models import has_own_code
from apg_bench.tasks.terms import Fields, MirrorRule, TermTask, metric

_Varied = Literal["mass", "centre_of_mass", "friction", "armature", "damping", "frictionloss", "gain", "servo_damping"]


@dataclass(frozen=True, kw_only=True)
class PartsTask(TermTask, Composed):
    """The state begins with `qpos` and `qvel`, and `state.robot` reads it by the file's names.

    An exported controller runs the task's own `sense`, observations and `actuate`, and `parts/checks.py` sees that
    nothing else steers the robot in training.
    """

    # For each field of `Variation`, the range from which an episode draws each of its numbers.
    vary: dict[_Varied, tuple[Number, Number]] = field(default_factory=dict)

    remembered: ClassVar[tuple[str, ...]] = ()  # Fields that the controller keeps, beside those of the parts.
    mirrors: ClassVar[Mapping[str, MirrorRule]] = {}  # The mirror rule of each field that its `start` adds.
    player: ClassVar[str | None] = None  # Its play.py is assets/play_{player}.py. None is the general one.
    _normals_of_parts: ClassVar[int] = 0  # How many of `normals` it hands on to its parts, as `walk` and `fly` do.

    def _holders(self) -> list[Any]:
        return [self, *(part for part in self.bound_parts if part.has_terms())]

    # An episode

    @property
    def action_dim(self) -> int:  # type: ignore[override]
        return len(self.part(JointTargets).moved) if self.has_part(JointTargets) else self.robot.nu

    def start_parts(self, own: Mapping[str, Tensor], n: int, generator: torch.Generator) -> dict[str, Tensor]:
        """The task's `own` fields with those of its parts. The task may override a pose, a command or a target."""
        resting = self.robot.start(n, getattr(self, "keyframe", None) if self.robot.mj.nkey else None)
        fields, shared = {"qpos": resting.qpos, "qvel": resting.qvel, **own}, ("qpos", "qvel", "act")
        for part in self.bound_parts:
            overridden = tuple(name for name in ("command", "target") if name in own)
            fields = checks.joined(fields, part, part.start(Fields(fields), generator), shared + overridden) | dict(own)
        return fields

    def sense(self, state: Fields) -> dict[str, Tensor]:
        """The controller's inputs, each [n, size]. Commands come last."""
        sensed: dict[str, Tensor] = {}
        for part in self.bound_parts:
            sensed = checks.joined(sensed, part, part.sense(state))
        return dict(sorted(sensed.items(), key=lambda item: item[0] in state.stored_fields))

    def first_memory(self, sensed: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """The remembered fields that do not begin as the caller gives them. `sensed` has those fields too."""
        return {name: value for own in self._from_parts("first_memory", sensed) for name, value in own.items()}

    def actuate(self, state: Fields, action: Tensor) -> tuple[Fields, dict[str, Tensor]]:
        """The state with what the controller now remembers, and its outputs: `joint_target` or `ctrl`."""
        outputs = checks.Outputs()
        for part in self.bound_parts:
            state = checks.state_from(part, "actuate", state, action, outputs)
        return state.with_extras(_is_actuated=True), outputs

    def transition(self, state: Fields, action: Tensor) -> Fields:
        state, outputs = self.actuate(state, action)
        return self.advance(state, control_of(outputs))

    def advance(
        self, state: Fields, ctrl: Tensor, variation: Variation | None = None, forces: Forces | None = None
    ) -> Fields:
        """The state after one control period, with the parts' delays and pushes. `state.robot` then has the forces."""
        sizes = [part.noise_dim for part in self.bound_parts]
        noise = vars(state).get("_parts_noise", ctrl.new_zeros(len(ctrl), sum(sizes)))
        noises = list(zip(self.bound_parts, noise.split(sizes, 1), strict=True)) if sizes else []
        drive = Drive(ctrl, variation or Variation(), dict(forces or {}))
        for part, own in noises:
            state = checks.state_from(part, "before_physics", state, own, drive)
        start, varied = self._robot_state(state.stored_fields), self._variation(state.stored_fields, drive.variation)
        if type(self).simulate is RobotTask.simulate and "simulate" not in vars(self):
            outcome = self.robot.advance(start, drive.ctrl, self._time_steps, varied, drive.forces)
        else:
            qpos, qvel, wrenches = self.simulate(start.qpos, start.qvel, drive.ctrl, *self._scales(state))
            readings = self.robot.read(State(qpos, qvel, start.act))
            outcome = Outcome(readings, ~qvel.isfinite().all(1), WrenchesOnly(wrenches))
        moved = {name: value for name, value in outcome.state._asdict().items() if name in state.stored_fields}
        state = self._sensed(state.replace(**moved).with_extras(robot=outcome, ctrl=drive.ctrl, _given_ctrl=ctrl))
        for part, own in noises:
            state = checks.state_from(part, "after_physics", state, own)
        return state

    def named_fields(self, stored: Mapping[str, Tensor]) -> Fields:
        robot = self.robot.read(self._robot_state(stored), self._variation(stored))
        return self._sensed(Fields(stored, {"robot": robot}))

    def succeeded(self, state: Fields) -> Tensor | None:
        return _any_of(self._from_parts("succeeded", state))

    @property
    def defines_success(self) -> bool:  # type: ignore[override]
        is_own = type(self).succeeded is not PartsTask.succeeded
        return is_own or any(part.overrides("succeeded") for part in self.bound_parts)

    @metric
    def blow_ups(self, before: Fields, after: Fields, action: Tensor) -> Tensor:
        return after.robot.unstable if isinstance(after.robot, Outcome) else torch.zeros_like(action[:, 0])

    def _first_fields(self, n: int, generator: torch.Generator, *curriculum: Any) -> dict[str, Tensor]:
        own, mj = self._own_start(n, generator, *curriculum), self.robot.mj
        resting = self.robot.start(n, getattr(self, "keyframe", None) if mj.nkey else None)
        stored = {"qpos": resting.qpos, "qvel": resting.qvel, **own}
        stored |= {"act": own.get("act", resting.act)} if self.robot.na else {}
        for name, ends in self.vary.items():
            drawn = uniform(*ends, (n, *Variation.shapes(mj)[name]), generator)
            if name == "centre_of_mass":  # MuJoCo cannot move the centre of a body with no parent or child.
                drawn = drawn * drawn.new_tensor(mj.body_simple[:, None] == 0)
            stored[f"varied_{name}"] = drawn
        return stored

    def _own_start(self, n: int, generator: torch.Generator, *curriculum: Any) -> Mapping[str, Tensor]:
        """A built-in task's `start` calls `start_parts` itself, so that a subclass can read and change all fields."""
        own = self.start(n, generator, *curriculum)
        return own if own.keys() >= set(self.remembered) else self.start_parts(own, n, generator)

    @property
    def _transition_noise(self) -> int:
        return self.normals + sum(part.noise_dim for part in self.bound_parts) - self._normals_of_parts

    def next_fields(self, state: Fields, action: Tensor, noise: Tensor) -> Fields:
        own, of_parts = noise[:, : self.normals], noise[:, self.normals : self._transition_noise]
        return super().next_fields(state.with_extras(_parts_noise=of_parts), action, own)

    def _with_noise_for_parts(self, state: Fields, normals: Tensor) -> Fields:
        """For `walk` and `fly`, whose `transition` gets their parts' noise as an argument."""
        others = vars(state).get("_parts_noise", normals[:, :0])
        return state.with_extras(_parts_noise=torch.cat([normals[:, : self._normals_of_parts], others], 1))

    def _ends(self, after: Fields) -> tuple[Tensor | None, ...]:
        failures = [self.failed(after), *self._from_parts("failed", after), getattr(after.robot, "unstable", None)]
        truncations = [self.truncated(after), *self._from_parts("truncated", after)]
        return self.succeeded(after), _any_of(failures), _any_of(truncations)

    def _sensed(self, state: Fields) -> Fields:
        sensed = self.sense(state).items() if self.bound_parts else ()
        return state.with_extras(**{name: value for name, value in sensed if name not in state.stored_fields})

    def _robot_state(self, stored: Mapping[str, Tensor]) -> State:
        return State(stored["qpos"], stored["qvel"], stored.get("act", stored["qvel"][:, :0]))

    def _variation(self, stored: Mapping[str, Tensor], given: Variation | None = None) -> Variation:
        varied: dict[str, Any] = {
            name: stored[key].detach() for name in self.vary if (key := f"varied_{name}") in stored
        }
        for name, value in varied.items():
            if given and (other := getattr(given, name)) is not None:
                varied[name] = value + other if name == "centre_of_mass" else value * other
        return replace(given or Variation(), **varied)

    def _scales(self, state: Fields) -> tuple[Tensor | None, ...]:
        """What a subclass's own `simulate` takes after the control."""
        return ()

    # What it tells others

    def verify(self) -> None:
        for name, (low, high) in self.vary.items():
            if low > high or (name != "centre_of_mass" and low < 0) or (name in ("mass", "friction") and low == 0):
                raise UserError(f"env.vary.{name}=[{low}, {high}]: must rise, and a factor must be positive")
        try:
            RobotTask.verify(self)
            super().verify()
            _ = self.mirror_symmetry
        except UserError as error:
            raise UserError(self._in_own_keys(str(error))) from None

    def findings(self) -> list[str]:
        found = [self._in_own_keys(text) for own in self._from_parts("findings") for text in own]
        problem = self.has_controller and has_own_code(self) and self.problem_of_controller()
        return found + ([f"It will export no controller.onnx. {problem}."] if problem else [])

    def approximations(self) -> list[str]:
        of_parts = [self._in_own_keys(text) for own in self._from_parts("approximations") for text in own]
        return super().approximations() + of_parts

    def description(self) -> dict[str, Any]:
        """The controller's metadata."""
        of_parts = {name: value for own in self._from_parts("description") for name, value in own.items()}
        return {"control_period": self.dt, "episode_seconds": self.dt * self.horizon} | of_parts

    @property
    def has_controller(self) -> bool:
        """Not if a subclass has a `step` or `observe` of its own, which a controller would not run."""
        is_plain = type(self).step is TermTask.step and type(self).observe is TermTask.observe
        return is_plain and (bool(self.player) or self.gives_joint_targets)

    @property
    def gives_joint_targets(self) -> bool:
        return self.has_part(JointTargets)

    @property
    def remembered_fields(self) -> list[str]:
        return [*dict.fromkeys([*self.remembered, *(name for part in self.bound_parts for name in part.remembered)])]

    def problem_of_controller(self) -> str | None:
        return checks.problem_of_controller(self)

    @property
    def mirror_symmetry(self) -> Symmetry | None:
        return self.part(Symmetric).symmetry if self.has_part(Symmetric) else None


def _any_of(flags: list[Tensor | None]) -> Tensor | None:
    given = [each for each in flags if each is not None]
    return functools.reduce(torch.logical_or, given) if given else None
