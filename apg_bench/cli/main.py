"""`apg-bench` and `launch.py`: the arguments of every command, and how errors end."""

import argparse
import atexit
import gc
import importlib
import io
import os
import re
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NoReturn

from apg_bench.activity import heartbeat
from apg_bench.errors import UserError

# What to type in place of Hydra's flags that have no meaning here.
HYDRA_FLAGS = {
    ("-cn", "--config-name"): "put that file in DIR/sweeps/, and use --config-dir DIR +sweep=NAME",
    ("-cp", "--config-path"): "use --config-dir DIR",
    ("-i", "--info", "-p", "--package", "--hydra-help"): "use --help, or --cfg job",
    ("--experimental-rerun",): "use `apg-bench reproduce RUN`",
}
# What each command is doing while none of its parts says more.
_ACTIVITIES = {
    "train": "Preparing to train",
    "resume": "Preparing to resume",
    "reproduce": "Preparing to reproduce the run",
    "status": "Reading the jobs",
    "diff": "Comparing the runs",
    "report": "Writing the report",
    "eval": "Evaluating the policy",
    "render": "Rendering",
    "export": "Exporting the policy",
    "robustness": "Playing the controller in MuJoCo",
    "gradients": "Measuring the gradients",
    "check": "Checking the task",
    "fit": "Fitting the model",
    "excite": "Finding a motion",
}


def launch() -> NoReturn:
    main(["train", *sys.argv[1:]])


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # An ASCII locale cannot print "±", or users' text.
    # Imports make millions of lasting objects. Searching them for cycles, also at exit, takes a fifth of a short run.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    try:
        sys.exit(run_command(sys.argv[1:] if arguments is None else arguments))
    finally:
        try:
            sys.stdout.flush()  # argparse exits by itself after --help.
        except BrokenPipeError:
            _reader_left()


def run_command(arguments: Sequence[str]) -> int:
    parser = _parser()
    options, extra = parser.parse_known_args(arguments)
    # Overrides may come on both sides of a flag, as they may in Hydra.
    if extra and (not hasattr(options, "overrides") or any(word.startswith("-") for word in extra)):
        given = {word.partition("=")[0] for word in extra}
        hints = [f"; {hint}" for flags, hint in HYDRA_FLAGS.items() if given & set(flags)]
        parser.error(f"unrecognised arguments: {' '.join(extra)}{''.join(hints)}")
    if extra:
        options.overrides += extra
    from apg_bench.jobs.worker import log_to_stderr

    log_to_stderr()
    handler: Callable[[argparse.Namespace], int | None]
    try:
        with heartbeat(options.activity):
            handler = getattr(importlib.import_module(f"apg_bench.cli.{options.module}"), options.handler)
            code = handler(options) or 0
        sys.stdout.flush()
        return code
    except BrokenPipeError:
        return _reader_left()
    except (UserError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130


def _reader_left() -> int:
    """As in `apg-bench status DIR | head`. Python would complain again when it flushes at exit."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return 141


class _LastFolder(argparse.Action):
    def __call__(self, parser: object, options: argparse.Namespace, folder: object, flag: str | None = None) -> None:
        if options.config_dir not in (None, folder):
            print(f"Warning: only the last --config-dir counts, so {options.config_dir} is ignored.", file=sys.stderr)
        options.config_dir = folder


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"'{text}' is not a positive integer")
    return int(text)


def _counts(text: str) -> list[int]:
    return [_count(part) for part in text.split(",")]


def _rate(text: str) -> float:
    if not 0 < float(text) <= 1:
        raise argparse.ArgumentTypeError(f"'{text}' is not above 0 and at most 1")
    return float(text)


def _capability(text: str) -> int:
    if not (match := re.fullmatch(r"(?:sm_?)?([1-9]\d?)\.?(\d)a?", text.lower())):
        raise argparse.ArgumentTypeError(f"'{text}' is no compute capability: an A100's is sm_80, and an H100's sm_90")
    return int(match[1] + match[2])


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="apg-bench", description="Train, compare and use control policies.")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, handler: str, summary: str, *positionals: str) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=summary, description=summary, add_help=name != "train")
        sub.set_defaults(module=handler.split(".")[0], handler=handler.split(".")[1], activity=_ACTIVITIES[name])
        for positional in positionals:
            if positional == "overrides":
                sub.add_argument("overrides", nargs="*", default=[], metavar="key=value")
            else:
                sub.add_argument(positional, type=Path)
        return sub

    train = command("train", "training.train", "train a policy or a grid; the same as launch.py", "overrides")
    train.add_argument("-h", "--help", action="store_true")
    train.add_argument("-m", "--multirun", action="store_true")
    train.add_argument("-c", "--cfg", choices=["job"])
    train.add_argument("--resolve", action="store_true")
    train.add_argument("-r", "--run", action="store_true")
    summary = "run what is missing in a run, sweep or search; total_steps=N extends it"
    command("resume", "training.resume", summary, "directory", "overrides")
    command("status", "records.status", "show the state of every job", "directory")
    diff = command("diff", "records.diff", "compare two runs, or one with the paper's settings", "run")
    diff.add_argument("other", type=Path, nargs="?")
    command("reproduce", "training.reproduce", "train a run again and compare the results", "run", "overrides")

    report = command("report", "records.report", "write tables and figures for runs and sweeps")
    report.add_argument("directories", type=Path, nargs="+")
    report.add_argument("--style", type=Path, metavar="FILE.yaml", help="labels, order, colours, metrics, tasks, width")
    report.add_argument("--success", type=_rate, default=0.9, help="the success rate to reach (default: 0.9)")
    report.add_argument("--threshold", type=float, help="the return to reach (default: the paper's for the task)")

    evaluate = command("eval", "policies.evaluate", "evaluate a stored policy, as JSON", "run", "overrides")
    evaluate.add_argument("--gym", metavar="ID", help="score it in this Gymnasium env, as in Ant-v5")
    summary = "write a GIF or MP4 of a stored policy, or of a clip, as in: render env=track env.clip=FILE"
    render = command("render", "policies.render", summary, "run", "overrides")
    render.add_argument("--episodes", type=_count, default=3)
    export = command("export", "policies.export", "write the greedy policy, and a robot's controller, as ONNX", "run")
    robustness = command("robustness", "policies.robustness", "find where a controller begins to fail", "run")
    robustness.add_argument("--episodes", type=_count, default=10, help="for each row (default: 10)")
    gradients = command("gradients", "policies.gradients", "measure gradient quality at a policy", "run", "overrides")
    gradients.add_argument("--lengths", type=_counts, help="segment lengths, as in 5,25,100")
    gradients.add_argument("--batch", type=_count, default=16, help="episodes in one estimate (default: 16)")
    gradients.add_argument("--batches", type=_count, default=64, help="estimates of each kind (default: 64)")
    gradients.add_argument("--reference", type=_count, default=16384, help="episodes in a reference (default: 16384)")
    check = command("check", "policies.check", "test a task, as in: check env=push_t", "overrides")
    cuda_help = "instead, compile it for that GPU, which need not be at hand"
    check.add_argument("--cuda", type=_capability, metavar="sm_90", help=cuda_help)

    fit = command("fit", "fitting.fit", "fit a model file to a robot's logs", "model")
    fit.add_argument("overrides", nargs="*", default=[], metavar="LOG or key=value")
    fit.add_argument("-o", "--output", type=Path, default=Path("fitted"), help="the folder (default: fitted)")
    excite = command("excite", "fitting.excite", "write joint targets to record a log with", "model")
    excite.add_argument("-o", "--output", type=Path, default=Path("targets.csv"), help="(default: targets.csv)")
    excite.add_argument("--seconds", type=float, default=30, help="(default: 30)")
    excite.add_argument("--rate", type=float, default=200, help="rows a second (default: 200)")

    for sub in train, check, render:
        sub.add_argument("-cd", "--config-dir", action=_LastFolder, help="a folder with your own YAML and Python files")
    for sub in report, render, export, gradients:
        sub.add_argument("-o", "--output", type=Path, help="where to write (default: in the first directory)")
    return parser
