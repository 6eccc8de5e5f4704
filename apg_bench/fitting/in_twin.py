"""A log's windows replayed in the compiled twin, sixteen at a time, with each one's gradient."""

import copy
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from apg_bench.compiler.compiled import compile_function
from apg_bench.compiler.graph import UntraceableError
from apg_bench.compiler.program import Function
from apg_bench.errors import UserError
from apg_bench.fitting.estimation import Replayed
from apg_bench.fitting.logs import Log
from apg_bench.fitting.parameters import JOINT_KINDS, Parameters, body_inertia, inertia_matrix
from apg_bench.fitting.rig import Rig
from apg_bench.fitting.softening import softening_near
from apg_bench.fitting.windows import SMOOTHING_SECONDS, Commands, Window, start_state, windows_of
from apg_bench.kernels import library
from apg_bench.kernels.library import LANES
from apg_bench.physics import support
from apg_bench.physics.forward import State, Twin
from apg_bench.physics.integrators import Integrator
from apg_bench.physics.model import FREE, Model
from apg_bench.physics.smooth import through_gears
from apg_bench.physics.variation import Variation

WINDOW_SECONDS = 0.6
FREE_SECONDS = 0.25  # With a free body, whose contacts soon magnify any error.
START_SECONDS = 0.04  # The Kalman filter counts a smoothed start state as so many seconds of samples.
WINDOWS_MULTIPLE = 2 * LANES  # The count of windows is a multiple of this, so that two cores have no idle lane.


class _Chunk(NamedTuple):
    """Each last dimension is the windows."""

    begins: np.ndarray  # [window], in seconds.
    first: Tensor  # [state, window]
    timing: Tensor  # [step, 3, window]: a sample's place within its step, its time, and the time since the last one.
    measured: Tensor  # [step, position, window]. It is NaN at a step without a sample.


class TwinReplay:
    def __init__(self, rig: Rig, part: Log, parameters: Parameters, start: np.ndarray | None = None) -> None:
        """The compiled step is checked at the unknowns `start`, or else at the file's values."""
        if missing := support.missing_features(rig.mj):
            raise UserError(
                f"the model has {', '.join(missing)}, which the twin lacks, so it has no gradient to fit by"
            )
        self.rig, self.parameters, self.commands = rig, parameters, Commands(part)
        seconds = rig.settings.window_seconds or (FREE_SECONDS if rig.has_contacts else WINDOW_SECONDS)
        if not rig.settings.window_seconds:
            count = WINDOWS_MULTIPLE * max(round(part.seconds / seconds / WINDOWS_MULTIPLE), 1)
            seconds = min(
                max(part.seconds / max(count - len(part.stretches) + 1, count / 2), seconds / 2), 1.5 * seconds
            )
        windows = windows_of(part, seconds, SMOOTHING_SECONDS * (not rig.has_contacts))
        self.chunks = [self._chunk(windows[first : first + LANES]) for first in range(0, len(windows), LANES)]
        start = np.zeros(len(parameters.unknowns.low)) if start is None else start
        self.refresh(start)
        self.program = self._compiled(_Step(rig, parameters), start)

    def refresh(self, unknowns: np.ndarray) -> None:
        self.softening = softening_near(self.rig, self.parameters, unknowns)

    def replay(self, chunk: _Chunk, unknowns: np.ndarray) -> Replayed:
        values = self._numbers(torch.from_numpy(unknowns))
        numbers = values.float()
        (steps, channels, _), program = chunk.measured.shape, self.program.program
        states, predictions = torch.empty(steps + 1, *chunk.first.shape), torch.empty(steps, channels, LANES)
        states[0] = chunk.first
        arguments: dict[str, Any] = {"program": self.program.both_ways, "steps": steps, "states": states}
        arguments |= {
            "state_size": len(chunk.first),
            "parameter_size": len(numbers),
            "given": self._given(chunk, values),
        }
        arguments["parameters"] = numbers[:, None].repeat(1, LANES)

        def work(cotangents: int) -> Tensor:
            return torch.empty(LANES * (sum(program.sizes) + program.tape_size + cotangents * program.sizes[1]))

        library.call("replay_forward", **arguments, predictions=predictions, work=work(0))

        def pull_back(cotangents: Tensor) -> Tensor:
            count = len(cotangents)
            totals = torch.zeros(count, len(numbers), LANES)
            library.call(
                "replay_backward",
                **arguments,
                cotangents=count,
                d_predictions=cotangents,
                d_parameters=totals,
                work=work(count),
            )
            with torch.enable_grad():
                each = torch.from_numpy(unknowns).expand(count, LANES, -1).requires_grad_()
                return torch.autograd.grad(self._numbers(each), each, totals.mT.double())[0]

        return Replayed(predictions, chunk.measured, pull_back)

    def _numbers(self, unknowns: Tensor) -> Tensor:
        """[..., unknown] -> [..., parameter + dof]: the parameters' values, and the softening."""
        values = self.parameters.values(unknowns)
        return torch.cat([values, self.softening.at(values)], -1)

    def _given(self, chunk: _Chunk, values: Tensor) -> Tensor:
        """[step, given, window]"""
        delay = float(values[self.parameters.indices("delay")].sum())
        edges = chunk.begins - delay + self.rig.mj.opt.timestep * np.arange(len(chunk.measured) + 1)[:, None]
        return torch.cat(
            [
                *(torch.from_numpy(each).float().mT for each in self.commands.over(edges)),
                chunk.timing,
                chunk.measured.nan_to_num(),
            ],
            1,
        )

    def _chunk(self, windows: list[Window]) -> _Chunk:
        """Idle lanes repeat the last window, and have no samples."""
        log, step, lanes = self.rig.log, self.rig.mj.opt.timestep, windows + windows[-1:] * (LANES - len(windows))
        begins = log.times[[each.first for each in lanes]]
        steps = max(math.ceil((log.times[each.scored[-1]] - log.times[each.first]) / step) for each in windows)
        timing, measured = np.zeros((steps, 3, LANES)), np.full((steps, len(self.rig.addresses), LANES), np.nan)
        for lane, window in enumerate(windows):
            elapsed = (log.times[window.scored] - begins[lane]) / step
            taken = (np.ceil(elapsed).astype(int) - 1).clip(0, steps - 1)  # Of several in one step, the last counts.
            interval = max((elapsed[-1] - elapsed[0]) / max(len(elapsed) - 1, 1), 1) * step
            timing[taken, :, lane] = np.stack([elapsed - taken, elapsed * step, np.full(len(taken), interval)], 1)
            measured[taken, :, lane] = log.positions[window.scored]
        first = np.stack(
            [np.concatenate([*start_state(self.rig, each), np.zeros(self.rig.mj.nv)]) for each in lanes], 1
        )
        return _Chunk(
            begins, *(torch.tensor(each, dtype=torch.float32).contiguous() for each in (first, timing, measured))
        )

    def _compiled(self, step: "_Step", unknowns: np.ndarray) -> Any:
        values, chunk = self._numbers(torch.from_numpy(unknowns)), self.chunks[0]
        samples = chunk.first.T, values.float().repeat(LANES, 1), self._given(chunk, values)[0].T
        function = Function(step, tuple(each.shape[1] for each in samples), (2, 2))
        try:
            return compile_function(function, lambda _: [each.contiguous() for each in samples], "the model's step")
        except UntraceableError as error:
            raise UserError(f"the model's step {error}") from None


class _Step:
    """(state, parameters, given) -> the state one time step later, and the positions at this step's sample.

    The state has the positions as the encoders read them, the velocities, the activations and the solver's warm start.
    """

    def __init__(self, rig: Rig, parameters: Parameters) -> None:
        self.rig, self.parameters, mj = rig, parameters, copy.copy(rig.mj)
        for kind, array in JOINT_KINDS.items():  # The twin takes factors, and the file's values may be zero.
            getattr(mj, array)[self._places(kind, lambda name: mj.joint(name).dofadr[0])] = 1
        self.twin = Twin(Model(mj))

    def __call__(self, state: Tensor, numbers: Tensor, given: Tensor) -> list[Tensor]:
        rig, mj, constant = self.rig, self.rig.mj, state.new_tensor
        qpos, qvel, act, guess = state.split([mj.nq, mj.nv, mj.na, mj.nv], 1)
        commands, by_delay, timing, measured = given.split([len(rig.log.driven)] * 2 + [3, len(rig.addresses)], 1)
        delay = numbers[:, self.parameters.indices("delay")].sum(1, keepdim=True)
        commands = commands + by_delay * (delay - delay.detach())
        offsets = self._spread(numbers, "offset", np.zeros(mj.nq), lambda name: mj.joint(name).qposadr[0])
        # A file's own servo compares its target with the true position.
        commands = commands - offsets[:, rig.addresses[rig.driven_columns].tolist()] * constant(rig.is_servo)
        drive = [constant(each) for each in rig.drive]
        ctrl = commands @ drive[0] + qpos @ drive[1] + qvel @ drive[2] + drive[3]
        stepped = Integrator(self.twin, ctrl, self._variation(numbers)).advance(
            State(qpos - offsets, qvel, act), 1, guess.detach()
        )
        after = stepped.state._replace(qpos=stepped.state.qpos + offsets)
        predicted = qpos.lerp(after.qpos, timing[:, :1])[:, rig.addresses.tolist()]
        after = self._corrected(after, measured - predicted, timing)
        return [torch.cat([*after, stepped.last.qacc.detach()], 1), predicted]

    def _corrected(self, state: State, errors: Tensor, timing: Tensor) -> State:
        """The start state's noise would pass for an error of the model, so each sample corrects the hinges and slides.

        The gains are a Kalman filter's for a free mass, and fade as fast as a servo makes its joint forget the start.
        """
        rig, mj, constant, (_, elapsed, interval) = self.rig, self.rig.mj, errors.new_tensor, timing.split(1, 1)
        joints = [joint for joint in map(mj.joint, rig.log.joints) if joint.type[0] != FREE]
        if not joints:
            return state
        addresses, dofs = ([getattr(joint, name)[0] for joint in joints] for name in ("qposadr", "dofadr"))
        gains = dict(zip(rig.log.driven, zip(rig.kp, rig.kd, strict=True), strict=True))
        kp, kd = np.array([gains.get(joint.name, (0, 0)) for joint in joints]).T
        forgetting = np.minimum(kd / (2 * mj.dof_M0[dofs]), kp / kd.clip(1e-9))
        known = elapsed + (5 * interval).clamp_min(START_SECONDS)
        errors = (
            errors[:, rig.addresses.searchsorted(addresses).tolist()]
            * (-constant(forgetting) * elapsed).exp()
            * interval
            / known
        )
        qpos = state.qpos + 4 * errors @ constant(np.eye(mj.nq)[addresses])
        return State(qpos, state.qvel + 6 * errors / known @ constant(np.eye(mj.nv)[dofs]), state.act)

    def _variation(self, numbers: Tensor) -> Variation:
        rig, mj, model, constant = self.rig, self.rig.mj, self.twin.model, numbers.new_tensor
        kinds, found = {each.kind for each in self.parameters.all}, {"invweight": numbers[:, -mj.nv :]}
        for kind in kinds & JOINT_KINDS.keys():
            own = getattr(model.mj, JOINT_KINDS[kind])
            geared = through_gears(model, kind) if kind != "friction" else 0 * own
            values = self._spread(numbers, kind, own, lambda name: mj.joint(name).dofadr[0]) + constant(geared)
            found[JOINT_KINDS[kind].removeprefix("dof_")] = values / constant(np.where(own + geared, own + geared, 1))
        if "strength" in kinds:
            numbers_of = dict(zip(rig.log.driven, rig.actuators, strict=True))
            own = np.array([rig.strengths[name] for name in sorted(numbers_of, key=numbers_of.__getitem__)])
            found["gain"] = self._spread(numbers, "strength", own, numbers_of.__getitem__) / constant(own)
        if "mass" in kinds:
            found |= self._of_bodies(numbers)
        if "contact" in kinds:
            names = "friction", "contact_time", "contact_damping_ratio"
            found |= dict(zip(names, numbers[:, self.parameters.indices("contact")].unbind(1), strict=True))
        return Variation(**found)

    def _of_bodies(self, numbers: Tensor) -> dict[str, Tensor]:
        mj, constant = self.rig.mj, numbers.new_tensor

        def spread(kind: str, own: np.ndarray) -> Tensor:
            return self._spread(numbers, kind, own, lambda name: mj.body(name).id)

        inertias = np.array([body_inertia(mj, body)[np.tril_indices(3)] for body in range(mj.nbody)])
        return {
            "mass": spread("mass", mj.body_mass) / constant(np.where(mj.body_mass, mj.body_mass, 1)),
            "centre_of_mass": spread("centre", mj.body_ipos) - constant(mj.body_ipos),
            "inertia": inertia_matrix(spread("inertia", inertias)),
        }

    def _places(self, kind: str, place: Callable[[str], int]) -> list[int]:
        return [int(place(self.parameters.all[index].owner)) for index in self.parameters.indices(kind)]

    def _spread(self, numbers: Tensor, kind: str, own: np.ndarray, place: Callable[[str], int]) -> Tensor:
        """[n, *own.shape]: one of the model's arrays, with the parameters of that kind in their places."""
        entries, width = list(numbers.new_tensor(own.ravel()).expand(len(numbers), -1).unbind(1)), own[0].size
        for count, (index, row) in enumerate(
            zip(self.parameters.indices(kind), self._places(kind, place), strict=True)
        ):
            entries[row * width + count % width] = numbers[:, index]
        return torch.stack(entries, 1).unflatten(1, own.shape)
