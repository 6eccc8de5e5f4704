"""Whole training beside its peers, interleaved in one run: `make bench`, or name some sections.

Rates are env steps a second, without start-up, compilation or evaluation on either side.
"""

import argparse
import itertools
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import torch
from tabulate import tabulate

import apg_bench

Row = tuple[str, str, str, str]
REPEATS = 3
# Forward, backward and weight gradient: three passes of a multiply and an add for each weight.
FLOPS_A_STEP = 6 * (14 * 64 + 64 * 64 + 64 * 2)
SHORT_EVALUATION = {"eval.points": 1, "eval.curve_episodes": 4}
ALL_CORES = sorted(os.sched_getaffinity(0))


def ours(steps: int, seed: int = 0, **settings: Any) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        settings = {**SHORT_EVALUATION, "threads": 1, "device": "cpu", **settings}
        result = apg_bench.train(settings, total_steps=steps, seed=seed, directory=folder).result
    return {"rate": result["env_steps"] / result["train_seconds"], **result["eval"]}


def medians(*contenders: Callable[[int], dict[str, float]]) -> list[dict[str, float]]:
    """The contenders take turns, a seed a round, so that a noisy machine treats them alike."""
    rounds = [[contender(seed) for contender in contenders] for seed in range(REPEATS)]
    return [
        {key: statistics.median(run[key] for run in runs) for key in runs[0] if key != "time_to_success"}
        for runs in zip(*rounds, strict=True)
    ]


def rates(name: str, first: dict[str, float], second: dict[str, float]) -> Row:
    return name, f"{first['rate']:,.0f}", f"{second['rate']:,.0f}", f"{first['rate'] / second['rate']:.2f}"


def limit(seed: int) -> dict[str, float]:
    """The steps a second that the network's arithmetic alone allows, at this core's best matrix-multiply rate."""
    flops = []
    for size in 256, 512, 1024:
        matrix, product, count = torch.randn(size, size), torch.zeros(size, size), 8 * (1024 // size) ** 3
        began = time.perf_counter()
        for _ in range(count):
            torch.mm(matrix, matrix, out=product)
        flops.append(2 * size**3 * count / (time.perf_counter() - began))
    return {"rate": max(flops) / FLOPS_A_STEP}


def against_jax(algo: str, num_envs: int, updates: int) -> Iterator[Row]:
    from benchmarks import jax_peer

    steps, name = updates * num_envs * (100 if algo == "apg" else 128), f"{algo.upper()}, {num_envs:,} envs"
    mine, peer, ceiling = medians(
        lambda seed: ours(steps, seed, algo=algo, num_envs=num_envs),
        lambda seed: jax_peer.train(algo, num_envs, updates, seed),
        limit,
    )
    yield rates(f"{name}: against JAX", mine, peer)
    if num_envs > 4:
        yield rates(f"{name}: against the limit", mine, ceiling)
    else:
        scores = (f"{run['return']:.1f} / {run['success_rate']:.0%}" for run in (mine, peer))
        yield f"{name}: return / success, and JAX's", next(scores), next(scores), ""


def jax() -> Iterator[Row]:
    for case in ("apg", 4, 1248), ("apg", 64, 160), ("apg", 1024, 16), ("ppo", 4, 976):
        yield from against_jax(*case)


def sb3() -> Iterator[Row]:
    from benchmarks import sb3_peer

    def peer(seed: int) -> dict[str, float]:
        return {"rate": sb3_peer.train("point_mass_navigate", 8192, seed, **sb3_peer.PAPER_SETTINGS)[1]}

    yield rates("PPO, 4 envs: against Stable-Baselines3", *medians(lambda seed: ours(200_000, seed, algo="ppo"), peer))


def engines() -> Iterator[Row]:
    for env, steps, name in (
        ("point_mass_navigate", 3200, "the torch engine"),
        ("franka_reach", 1920, "the Newton bridge"),
    ):
        fused, reference = medians(
            lambda seed, env=env: ours(200_000, seed, env=env),  # type: ignore[misc]
            lambda seed, env=env, steps=steps: ours(steps, seed, env=env, engine="torch"),  # type: ignore[misc]
        )
        yield rates(f"APG on {env}, 4 envs: against {name}", fused, reference)


def threads() -> Iterator[Row]:
    os.sched_setaffinity(0, ALL_CORES[:2])
    two, one = medians(*(lambda seed, n=n: ours(3_276_800, seed, num_envs=1024, threads=n) for n in (2, 1)))  # type: ignore[misc]
    os.sched_setaffinity(0, ALL_CORES[:1])
    yield rates("APG, 1,024 envs: 2 threads against 1", two, one)


def growth() -> Iterator[Row]:
    """The same number of updates, but for the budget."""
    cases: dict[str, tuple[int, dict[str, int]]] = {
        "base": (1, {}),
        "10 times the envs": (10, {"num_envs": 640}),
        "10 times the horizon": (10, {"env.horizon": 1000}),
        "10 times the budget": (10, {}),
        "width 256": (1, {"network.width": 256}),
    }

    def contender(scale: int, settings: dict[str, int]) -> Callable[[int], dict[str, float]]:
        return lambda seed: ours(204_800 * scale, seed, **{"num_envs": 64, **settings})

    base, *runs = medians(*itertools.starmap(contender, cases.values()))
    for (name, (scale, _)), run in zip(list(cases.items())[1:], runs, strict=True):
        seconds = 204_800 * scale / run["rate"], 204_800 / base["rate"]
        yield (
            f"Seconds at {name}, against 64 envs",
            f"{seconds[0]:.2f}",
            f"{seconds[1]:.2f}",
            f"{seconds[0] / seconds[1]:.2f}",
        )


def whole_process(*arguments: str) -> dict[str, float]:
    """A small parent measures it, since a child's peak memory starts from its parent's."""
    parent = (
        "import resource, subprocess, sys, time; began = time.perf_counter();"
        "subprocess.run(sys.argv[1:], check=True, capture_output=True);"
        "print(time.perf_counter() - began, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024)"
    )
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-c", parent, sys.executable, *arguments]
        seconds, megabytes = subprocess.run(command, cwd=folder, capture_output=True, check=True).stdout.split()
    return {"seconds": float(seconds), "megabytes": float(megabytes)}


def process() -> Iterator[Row]:
    here = Path(__file__).resolve()
    launch = str(here.parents[1] / "launch.py")
    with tempfile.TemporaryDirectory() as cache:
        commands = [launch, "device=cpu"], [str(here.with_name("jax_peer.py")), cache]
        _, cold = (whole_process(*command) for command in commands)
        mine, peer = medians(*(lambda _, command=command: whole_process(*command) for command in commands))  # type: ignore[misc]
    longer = whole_process(launch, "device=cpu", "total_steps=5e6")
    for name, first, second, key in (
        ("Seconds of the default run's process, against JAX's with its disk cache warm", mine, peer, "seconds"),
        ("The same against JAX's without that cache, its default (one run)", mine, cold, "seconds"),
        ("Peak MB at 10 times the budget, against the default run", longer, mine, "megabytes"),
    ):
        yield name, f"{first[key]:.1f}", f"{second[key]:.1f}", f"{first[key] / second[key]:.2f}"


SECTIONS = {section.__name__: section for section in (threads, jax, sb3, engines, growth, process)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", default=list(SECTIONS), help=", ".join(SECTIONS))
    os.sched_setaffinity(0, ALL_CORES[:1])  # Before JAX starts its threads.
    torch.set_num_threads(1)
    rows = []
    for name in parser.parse_args().sections:
        for row in SECTIONS[name]():
            print(*row, sep="  ", file=sys.stderr)
            rows.append(row)
    print(tabulate(rows, ("Measure", "Ours", "Other", "Ratio"), "github", disable_numparse=True))


if __name__ == "__main__":
    main()
