"""`apg-bench fit`: from a model file and logs to a fitted file, and to what can be said of it."""

import logging
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from apg_bench.activity import doing
from apg_bench.analysis import scene_files
from apg_bench.errors import UserError
from apg_bench.fitting import diagnosis, in_mujoco, model_file
from apg_bench.fitting.estimation import estimate
from apg_bench.fitting.in_twin import TwinReplay
from apg_bench.fitting.logs import Log, read_logs
from apg_bench.fitting.parameters import Parameters
from apg_bench.fitting.rig import Rig
from apg_bench.fitting.settings import FitSettings
from apg_bench.fitting.verdicts import BETTER, Verdict, stopped_by_bounds, verdicts_of
from apg_bench.robots.fitted import Fitted, fitted_values, note_fitted
from apg_bench.robots.meshes import some_of

log = logging.getLogger(__name__)
OUTPUTS = "model.xml", "fit.json", "report.html"
LEAST_INERTIA = 0.2  # That a joint under logged torques starts from, in its armature's `scale`.


@dataclass(frozen=True)
class Fit:
    rig: Rig
    tested: Log
    verdicts: list[Verdict]
    replays: dict[str, np.ndarray]  # "before" and "after", each like the log's positions.
    findings: list[str]
    warnings: list[str]  # On the inputs.
    doubts: list[str]  # On the result.
    seconds: dict[str, float]

    @property
    def errors(self) -> dict[str, dict[str, float]]:
        """For "rad" and "m": the root mean square "before" and "after"."""
        found = {when: in_mujoco.errors_of(self.rig, each) for when, each in self.replays.items()}
        return {
            unit: {when: float(np.sqrt(np.mean(np.square([*own[unit].values()])))) for when, own in found.items()}
            for unit in found["after"]
        }

    @property
    def beats_file(self) -> bool:
        with np.errstate(all="ignore"):
            return bool(np.mean([np.float64(own["after"]) / own["before"] for own in self.errors.values()]) < BETTER)


def fit_robot(model: Path, logs: Sequence[Path], folder: Path, settings: FitSettings) -> Fit:
    """It writes the folder's model.xml, and judges that very file."""
    _check_folder(folder, [model, *logs])
    with doing("Reading the model and the logs"):
        spec, mj, changes = model_file.load_model(model)
        whole, findings, warnings = read_logs(logs, mj, settings)
        rig = Rig(model_file.light_copy(spec), whole, settings)
        fitted, tested = whole.split(settings.holdout)
        findings += [
            *rig.findings,
            f"It fits {fitted.seconds:.1f} s, and tests on the other {tested.seconds:.1f} s (holdout).",
        ]
        warnings += [f"{model.name} {change}." for change in changes]
        for text in (*findings, *(f"Warning: {text}" for text in warnings)):
            log.info("%s", text)
        parameters = Parameters(rig)
        if settings.checks:
            diagnosis.check(rig)
    verdicts, seconds = fitted_parameters(rig, fitted, parameters)

    folder.mkdir(parents=True, exist_ok=True)
    with doing("Writing the model, and replaying the log in MuJoCo"):
        (folder / "model.xml").write_bytes(scene_files.scene_xml(_fitted_spec(spec, mj, verdicts), folder))
        rigs = {
            "before": rig,
            "after": Rig(model_file.light_copy(model_file.load_model(folder / "model.xml")[0]), whole, settings),
        }
        replays = {
            when: in_mujoco.replayed(each, tested, fitted_values(each.mj).get("delay", [0])[0])
            for when, each in rigs.items()
        }
    return Fit(rig, tested, verdicts, replays, findings, warnings, _at_bounds(verdicts, parameters), seconds)


def fitted_parameters(rig: Rig, part: Log, parameters: Parameters) -> tuple[list[Verdict], dict[str, float]]:
    began = time.perf_counter()
    start = _stable_start(rig, parameters)
    replay = TwinReplay(rig, part, parameters, start)
    compiled = time.perf_counter()
    found = estimate(replay, parameters.unknowns, start, replay.refresh)
    verdicts = verdicts_of(parameters.all, parameters.values, found)
    is_shown = [
        unknown >= 0 or each.is_changed or each.kind in ("mass", "centre", "inertia", "contact")
        for each, unknown in zip(verdicts, parameters.unknown, strict=True)
    ]
    seconds = {"compiling": compiled - began, "fitting": time.perf_counter() - compiled}
    return [each for each, shown in zip(verdicts, is_shown, strict=True) if shown], seconds


def _stable_start(rig: Rig, parameters: Parameters) -> np.ndarray:
    """A file without armature may be so light that logged torques, or explicit servos, blow its replay up."""
    start, step = np.zeros(len(parameters.unknowns.low)), rig.mj.opt.timestep
    needed = dict(zip(rig.log.driven, (rig.kd * step + rig.kp * step**2) * ~rig.is_servo, strict=True))
    for each, unknown in zip(parameters.all, parameters.unknown, strict=True):
        if each.kind == "armature" and unknown >= 0:
            least = needed.get(each.owner, 0) if rig.log.command == "target" else LEAST_INERTIA * each.scale
            lacking = least - 1 / rig.mj.dof_invweight0[rig.mj.joint(each.owner).dofadr[0]]
            start[unknown] = max(start[unknown], lacking / each.scale)
    return start


def _fitted_spec(spec: Any, mj: Any, verdicts: list[Verdict]) -> Any:
    def whole(name: str) -> str:
        """A body's values are written together, and so are the contacts'."""
        kind, _, rest = name.partition("/")
        return {"mass": rest, "centre": rest[:-2], "inertia": rest[:-3], "contact": "/"}.get(kind, name)

    changed = {whole(each.name) for each in verdicts if each.is_changed}
    spec = model_file.with_values(spec, mj, {each.name: each.value for each in verdicts if whole(each.name) in changed})
    for each in verdicts:
        if (each.is_changed or each.status != "undetermined") and not each.name.startswith(("centre", "inertia")):
            note_fitted(spec, each.name, Fitted(each.value, each.low, each.high))
    return spec


def _at_bounds(verdicts: list[Verdict], parameters: Parameters) -> list[str]:
    stopped = stopped_by_bounds(verdicts, parameters.all)
    advice = "The log may have an effect that the model lacks, wrong gains, or commands that were stamped late."
    return [f"A bound stopped {some_of(stopped)} (bounds). {advice}"] if stopped else []


def _check_folder(folder: Path, inputs: list[Path]) -> None:
    for path in (path for path in inputs if path.resolve() in [(folder / name).resolve() for name in OUTPUTS]):
        raise UserError(f"{path} is an input, and would be overwritten; choose another folder with -o")
    if (earlier := folder / "model.xml").exists() and not scene_files.is_unedited(earlier.read_bytes()):
        raise UserError(
            f"{earlier} is not as an earlier fit left it, and would be overwritten; choose another folder with -o"
        )
    for path in (folder / name for name in OUTPUTS[1:] if (folder / name).exists() and not earlier.exists()):
        raise UserError(f"{path} is not from an earlier fit, and would be overwritten; choose another folder with -o")
