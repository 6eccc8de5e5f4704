"""What a fit found: in words, as fit.json, and as report.html."""

import base64
import collections
import io
import json
import math
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from tabulate import tabulate

from apg_bench.fitting import in_mujoco
from apg_bench.fitting.log_files import POSE
from apg_bench.fitting.robot import Fit
from apg_bench.fitting.verdicts import Verdict
from apg_bench.physics.model import FREE
from apg_bench.robots.meshes import some_of

FORMAT = 1
HEADERS = "Parameter", "File", "Fitted", "95% interval", "Unit", "Status"
SHOWN_SECONDS = 10
POINTS = 1000  # Of a curve, at most.
MOST_PANELS = 32  # The figure shows the positions that the fit follows worst.
COLOURS = {"measured": "#000000", "before": "#e69f00", "after": "#0072b2"}


def summary(fit: Fit) -> str:
    changed = [each for each in fit.verdicts if each.is_changed]
    table = [tabulate(map(_row, changed), HEADERS, disable_numparse=True)] if changed else []
    return "\n\n".join([*table, "\n".join(_sentences(fit))])


def write_report(fit: Fit, folder: Path, inputs: dict[str, Any]) -> None:
    by_joint = {when: in_mujoco.errors_of(fit.rig, each) for when, each in fit.replays.items()}
    seconds = in_mujoco.replay_seconds(fit.rig)
    record = {
        "format": FORMAT,
        **inputs,
        "beats_file": fit.beats_file,
        "errors": fit.errors,
        "errors_by_joint": by_joint,
        "tested_seconds": fit.tested.seconds,
        "replay_seconds": seconds,
        "parameters": {
            each.name: dict(list(each._asdict().items())[1:]) | {"changed": each.is_changed} for each in fit.verdicts
        },
        "findings": fit.findings,
        "warnings": fit.warnings + fit.doubts,
        "seconds": fit.seconds,
    }
    finite = json.loads(json.dumps(record), parse_constant=lambda _: None)  # JSON has no infinity.
    (folder / "fit.json").write_text(json.dumps(finite, indent=2, ensure_ascii=False) + "\n", encoding="utf-8")

    errors = [
        [name, f"{by_joint['before'][unit][name]:.3g}", f"{error:.3g}", unit]
        for unit, own in by_joint["after"].items()
        for name, error in own.items()
    ]
    tables = {
        "Errors on the held-out data": (("Joint", "File", "Fitted", "Unit"), errors),
        "Parameters that were changed": (HEADERS, [_row(each) for each in fit.verdicts if each.is_changed]),
        "Parameters that keep the file's value": (
            HEADERS,
            [_row(each) for each in fit.verdicts if not each.is_changed],
        ),
    }
    pages = jinja2.Environment(
        loader=jinja2.FileSystemLoader([Path(__file__).parent, Path(__file__).parents[1] / "report"]), autoescape=True
    )
    sentences = [*_sentences(fit), *fit.findings, *(f"Warning: {text}" for text in fit.warnings + fit.doubts)]
    page = pages.get_template("fit.html").render(
        title=f"Fit of {Path(inputs['model']).name}", sentences=sentences, tables=tables, image=_figure(fit)
    )
    (folder / "report.html").write_text(page, encoding="utf-8", errors="replace")


def _sentences(fit: Fit) -> list[str]:
    counts = collections.Counter(each.status for each in fit.verdicts)
    unknown = [
        each.name
        for each in fit.verdicts
        if each.status == "undetermined" and each.kind in ("armature", "damping", "friction", "delay", "contact")
    ]
    seconds = in_mujoco.replay_seconds(fit.rig)
    errors = "; ".join(
        f"{_error(own['before'])} {unit} with the file, and {_error(own['after'])} {unit} with the fit"
        for unit, own in fit.errors.items()
    )
    replay = "That replay adds the delay, and any kp and kd that you gave. model.xml keeps your file's actuators."
    no_better = (
        "The fit does not beat the file, so keep the file. Either it is right already, or the log or its gains are not."
    )
    return [
        f"Of {len(fit.verdicts)} parameters the log determines {counts['determined']}, gives {counts['rough']} "
        "roughly, and does not "
        f"determine {counts['undetermined']}{f', among them {some_of(unknown)}' * bool(unknown)}. "
        f"{sum(not each.is_changed for each in fit.verdicts)} keep the file's value.",
        f"In MuJoCo, on the {fit.tested.seconds:.1f} s that the fit did not "
        f"see{f', {seconds:g} s at a time' * math.isfinite(seconds)}, "
        f"the root mean square error is {errors}.",
        *([replay] if fit.rig.log.driven else []),
        *([] if fit.beats_file else [no_better]),
    ]


def _error(value: float) -> str:
    return f"{value:.3g}" if math.isfinite(value) else "unbounded"


def _row(verdict: Verdict) -> list[str]:
    _, file, value, low, high, unit, status = verdict
    return [verdict.name, f"{file:.4g}", f"{value:.4g}", f"{low:.4g} to {high:.4g}", unit, status]


def _figure(fit: Fit) -> str:
    """A PNG, in base64. The replays begin anew where a curve jumps back to the measured one."""
    from matplotlib.figure import Figure

    from apg_bench.report import style

    log, mj = fit.rig.log, fit.rig.mj
    names = [
        name
        for joint in map(mj.joint, log.joints)
        for name in (
            [f"{mj.body(joint.bodyid[0]).name}.{each}" for each in POSE] if joint.type[0] == FREE else [joint.name]
        )
    ]
    samples = np.concatenate(fit.tested.stretches)
    times = np.cumsum(np.r_[0, np.diff(log.times[samples]).clip(max=0.1)])
    shown = np.flatnonzero(times < SHOWN_SECONDS)[:: (times < SHOWN_SECONDS).sum() // POINTS + 1]
    curves = {name: each[samples[shown]] for name, each in {"measured": log.positions, **fit.replays}.items()}
    columns = np.sort(np.argsort(-np.nanmean((curves["after"] - curves["measured"]) ** 2, 0))[:MOST_PANELS])
    rows = math.ceil(len(columns) / 2)
    with style.drawing():
        figure = Figure(figsize=(12, height := 1.0 + 1.5 * rows))
        grid = figure.subplots(rows, 2, squeeze=False, sharex=True, gridspec_kw={"hspace": 0.3, "wspace": 0.14})
        figure.subplots_adjust(0.06, 0.5 / height, 0.99, 1 - 0.6 / height)
        for axes, column in zip(grid.flat, columns, strict=False):
            for (name, values), label in zip(curves.items(), ("Measured", "The file", "Fitted"), strict=True):
                axes.plot(
                    times[shown],
                    values[:, column],
                    color=COLOURS[name],
                    linewidth=2 if name == "measured" else 1,
                    label=label,
                )
            axes.set_title(names[column], fontsize=9, pad=2, y=1)
        for axes in grid[-1]:
            axes.set_xlabel("Seconds of held-out data")
        grid.flat[-1].set_visible(len(columns) % 2 == 0)
        figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="upper center", ncols=3)
        figure.savefig(picture := io.BytesIO(), format="png", dpi=100)
    return base64.b64encode(picture.getvalue()).decode()
