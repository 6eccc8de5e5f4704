"""Train `algo=auto` with and without each of its parts, on the task that the part is there for.

    python -m benchmarks.ablations [PART...] [--steps N]

The runs are short, and on seeds of the development. Each row has the held returns of its seeds.
"""

import argparse
import contextlib
import functools
import tempfile
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import apg_bench

SEEDS, FIELDS = (1, 2, 3), Path(__file__).with_name("fields")


class Ablation(NamedTuple):
    task: str
    steps: int
    settings: tuple[tuple[str, Any], ...] = ()
    patches: tuple[tuple[str, Any], ...] = ()  # Names under apg_bench, and what replaces them.


def nothing(*_: Any) -> None:
    pass


def patched(task: str, steps: int, name: str, value: Any) -> Ablation:
    return Ablation(task, steps, patches=((f"algos.auto.{name}", value),))


ABLATIONS = {
    "steered_lambda": patched("acrobot-swingup", 2_000_000, "_slopes.LAMBDA_STEP", 0.0),
    "few_values": patched("finger-spin", 2_000_000, "_slopes.FEW_VALUES", 0),
    "soap": Ablation("half_cheetah", 2_000_000, patches=(("agent.soap.MAX_SIDE", 0),)),
    "archive": patched("half_cheetah", 2_000_000, "_algorithm.restart_from_archive", nothing),
    "early_restarts": patched("acrobot-swingup", 2_000_000, "_algorithm.restart_early", nothing),
    "bound_pull": patched("franka_reach", 600_000, "_slopes.BOUND_PULL", 0.0),
    "entropy": Ablation("half_cheetah", 2_000_000, settings=(("algo.entropy_weight", 0.0),)),
    "discount_at_risk": Ablation("walker2d", 3_300_000, settings=(("gamma", 0.99001),)),  # A user's discount stands.
    "noise_at_risk": patched("ant", 1_000_000, "_algorithm.NOISE_AT_RISK", 1.0),
    "last_trials": patched("walker2d", 3_300_000, "_algorithm.end_with_best", nothing),
    "score_at_risk": patched("ant", 1_000_000, "_slopes.FAILURE_WEIGHT", 0.0),
    "root": patched("beacon", 600_000, "_faint_rewards.FAINT", 0.0),
    "race": Ablation("half_cheetah", 8_300_000, settings=(("algo.heats", 1),)),
}


@functools.cache
def scores(ablation: Ablation) -> str:
    task, steps, settings, patches = ablation
    given: dict[str, Any] = {"env": "dmc", "env.task": task} if "-" in task else {"env": task}
    given |= {"algo": "auto", "total_steps": steps, "threads": 1, "eval.points": 1, "logger": "none", **dict(settings)}
    with contextlib.ExitStack() as stack:
        for name, value in patches:
            stack.enter_context(mock.patch(f"apg_bench.{name}", value))
        scratch = stack.enter_context(tempfile.TemporaryDirectory())
        runs = [apg_bench.train(given, seed=seed, directory=f"{scratch}/{seed}", config_dir=FIELDS) for seed in SEEDS]
    return ", ".join(f"{run.result['eval']['held_return']:.5g}" for run in runs)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(ABLATIONS)} (default: all)")
    parser.add_argument("--steps", type=int, help="of each run (default: a short budget for each part)")
    options = parser.parse_args()
    parts = options.parts or list(ABLATIONS)
    if unknown := [part for part in parts if part not in ABLATIONS]:
        parser.error(f"no such part: {', '.join(unknown)}")
    print("| Part | Task | Steps | With | Without |\n|---|---|---|---|---|")
    for part in parts:
        task, steps, *_ = ablation = ABLATIONS[part]._replace(steps=options.steps or ABLATIONS[part].steps)
        print(f"| {part} | {task} | {steps:,} | {scores(Ablation(task, steps))} | {scores(ablation)} |", flush=True)


if __name__ == "__main__":
    main()
