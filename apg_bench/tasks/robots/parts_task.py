"""A task on a model file, composed of parts. `tasks/parts/base.py` says what a part can do."""

import contextlib
import copy
import functools
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Literal, TypeVar

import numpy as np
import torch
from torch import Tensor

from apg_bench.agent.symmetry import Symmetry
from apg_bench.config.fields import Number
from apg_bench.errors import UserError
from apg_bench.physics.model import FREE
from apg_bench.robots.actuators import Actuators
from apg_bench.robots.last_step import WrenchesOnly
from apg_bench.robots.robot import Forces, Outcome, State, Variation, keyframe_of
from apg_bench.tasks.base import uniform
from apg_bench.tasks.parts import Delay, Drive, JointTargets, Legs, MotorLag, Part, Symmetric, checks
from apg_bench.tasks.parts.base import control_of
from apg_bench.tasks.robots.base import RobotTask
from apg_bench.tasks.robots.models import Models, has_own_code
from apg_bench.tasks.terms import Fields, MirrorRule, TermTask, metric

Kind = TypeVar("Kind", bound=Part)
_Varied = Literal["mass", "centre_of_mass", "friction", "armature", "damping", "frictionloss", "gain", "servo_damping"]


@dataclass(frozen=True, kw_only=True)
class PartsTask(TermTask, RobotTask):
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

    # The parts

    def parts(self) -> Sequence[Part]:
        """New ones at each call. They make the model, so this cannot read it."""
        return []

    @functools.cached_property
    def bound_parts(self) -> list[Part]:
        if vars(self).get("_is_choosing_parts"):
            raise UserError(
                f"{type(self).__name__}: parts() reads the model, which the parts make. Give a number, or a function "
                "where docs/parts.md allows one, as in Pushes(speed=lambda: ...)"
            )
        vars(self)["_is_choosing_parts"] = True
        try:
            return self._bound(self.parts())
        finally:
            del vars(self)["_is_choosing_parts"]

    def has_part(self, kind: type[Part]) -> bool:
        return any(isinstance(part, kind) for part in self.bound_parts)

    def part(self, kind: type[Kind]) -> Kind:
        for part in self.bound_parts:
            if isinstance(part, kind):
                return part
        raise UserError(
            f"{type(self).__name__}: a term or a part's argument needs {kind.__name__}; add that to parts()"
        )

    def _bound(self, parts: Sequence[Part]) -> list[Part]:
        """`Legs` comes first, since the others read what it finds. A motor's lag follows the delay."""
        checks.check_parts(type(self).__name__, parts)
        for part in parts:
            part.task = self
        is_delayed = any(isinstance(part, Delay) for part in parts)
        return sorted(parts, key=lambda part: (is_delayed and isinstance(part, MotorLag)) - isinstance(part, Legs))

    def _from_parts(self, hook: str, *arguments: Any) -> list[Any]:
        return [getattr(part, hook)(*arguments) for part in self.bound_parts]

    def _holders(self) -> list[Any]:
        return [self, *(part for part in self.bound_parts if part.has_terms())]

    # The model

    def scene(self) -> Any:
        """The `MjModel` that a controller is played on: the user's file, with whatever the parts had to add."""
        return self.models.scene if self.has_cheaper_model else self.robot.file_model

    @property
    def light_scene(self) -> Any:
        """The same without the meshes that are only seen, which are slow to load."""
        return self.models.light_scene if self.has_cheaper_model else self.robot.file_model

    @functools.cached_property
    def models(self) -> Models:
        return Models(self)

    @functools.cached_property
    def has_cheaper_model(self) -> bool:  # type: ignore[override]
        """Whether any part edits the model."""
        return any(part.overrides("complete") or part.overrides("for_training") for part in self.bound_parts)

    @functools.cached_property
    def control_period(self) -> float:
        """In seconds. Unlike `dt`, it is known before the training model is."""
        return self.frame_skip * self.light_scene.opt.timestep

    @functools.cached_property
    def home_qpos(self) -> np.ndarray:
        """[nq]: the standing pose of `Legs`, or else the keyframe."""
        if self.has_part(Legs):
            return self.part(Legs).morphology.qpos
        return keyframe_of(self.light_scene, getattr(self, "keyframe", None))[0]

    @functools.cached_property
    def has_free_trunk(self) -> bool:
        """Not if the first free joint is that of a loose thing, beside a robot that is fixed."""
        mj = self.light_scene
        driven = mj.body_rootid[mj.jnt_bodyid[[joint for joint in Actuators(mj).joints if joint >= 0]]]
        return bool(mj.jnt_type[0] == FREE and (not len(driven) or mj.body_rootid[mj.jnt_bodyid[0]] in driven))

    def home_pose(self, n: int) -> Tensor:
        """[n, nq]"""
        return torch.tensor(self.home_qpos, dtype=torch.get_default_dtype()).repeat(n, 1)

    def as_in_file(self, replacing: Sequence[Part] = (), **changes: Any) -> "PartsTask":
        """Without the shortcuts. Each part in `replacing` takes the place of the one of its class, or is added."""
        if not self.has_cheaper_model:
            return self
        task = replace(self, **changes)
        # What the parts worked out from the scene still holds, and its meshes are slow to load.
        pairs = zip(self.bound_parts, task.bound_parts, strict=True)
        kept = [copy.copy(old) if old.overrides("complete") else new for old, new in pairs if not old.is_shortcut]
        by_class = {type(part): part for part in (*kept, *replacing)}
        vars(task).update(bound_parts=task._bound([*by_class.values()]), models=self.models, has_cheaper_model=True)
        return task

    def refusal(self, problem: str) -> UserError:
        """The error for a file that has this problem. A mesh that is missing or in the wrong unit may be the cause."""
        lost = [change for change in self.models.as_read.changes if re.search("cannot be read|millimetres", change)]
        return UserError(self._in_own_keys(f"env.model={self.path} {'. It '.join([problem, *lost])}"))

    @contextlib.contextmanager
    def refusing(self) -> Iterator[None]:
        """Turns a `UserError` that is raised inside into a refusal of the model file."""
        try:
            yield
        except UserError as error:
            is_whole = str(error).startswith("env.model=")
            raise error if is_whole else self.refusal(str(error).removeprefix("the model ")) from None

    def _load(self) -> tuple[Any, list[str]]:
        return self.models.for_training(self) if self.has_cheaper_model else super()._load()

    @property
    def _time_steps(self) -> int:
        return round(self.control_period / self.robot.timestep) if self.has_cheaper_model else self.frame_skip

    @functools.cached_property
    def _scene(self) -> Any:
        from apg_bench.robots import drawing  # It imports SciPy.

        # A picture shows the geoms that collide, and training may keep only some of those.
        scene = drawing.Scene(self.scene() if self.has_cheaper_model else self.robot.mj)
        if self.has_part(Legs):
            scene.ground_height = lambda xy: self.part(Legs).ground.height(torch.from_numpy(xy)).numpy()
        return scene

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
        """The remembered fields that do not begin as zeros."""
        return {}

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
        return found + [f"It will export no controller.onnx. {problem}."] * bool(problem)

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

    def _in_own_keys(self, text: str) -> str:
        """The parts' sentences name the keys of `env=walk`. A task without such a key has a part's argument."""
        arguments = {name: f"{name}= of {type(part).__name__}" for part in self.bound_parts for name in vars(part)}
        arguments["max_delay"] = "the part Delay"
        return re.sub(
            r"env\.(\w+)", lambda key: key[0] if hasattr(self, key[1]) else arguments.get(key[1], key[0]), text
        )


def _any_of(flags: list[Tensor | None]) -> Tensor | None:
    given = [each for each in flags if each is not None]
    return functools.reduce(torch.logical_or, given) if given else None
