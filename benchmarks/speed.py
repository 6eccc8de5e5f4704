"""Whole training beside its peers, interleaved in one run: `make bench`, or name some sections.

Rates are env steps a second, without start-up, compilation or evaluation on either side.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import torch
from tabulate import tabulate

import apg_bench
from benchmarks.rounds import HEADINGS, Row, Run, compare, middle, take_turns

# Forward, backward and weight gradient: three passes of a multiply and an add for each weight.
FLOPS_A_STEP = 6 * (14 * 64 + 64 * 64 + 64 * 2)
SHORT_EVALUATION = {"eval.points": 1, "eval.curve_episodes": 4}
ALL_CORES = sorted(os.sched_getaffinity(0))


def ours(steps: int, seed: int, **settings: Any) -> Run:
    with tempfile.TemporaryDirectory() as folder:
        settings = {**SHORT_EVALUATION, "threads": 1, "device": "cpu", **settings}
        result = apg_bench.train(settings, total_steps=steps, seed=seed, directory=folder).result
    return {"rate": result["env_steps"] / result["train_seconds"], "seconds": result["train_seconds"], **result["eval"]}


def limit(seed: int) -> Run:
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
    mine, peer, ceiling = take_turns(
        partial(ours, steps, algo=algo, num_envs=num_envs), partial(jax_peer.train, algo, num_envs, updates), limit
    )
    yield compare(f"{name}: against JAX", mine, peer)
    if num_envs > 4:
        yield compare(f"{name}: against the limit", mine, ceiling)
    else:
        scores = (f"{middle(runs, 'return'):.1f} / {middle(runs, 'success_rate'):.0%}" for runs in (mine, peer))
        yield f"{name}: return / success, and JAX's", next(scores), next(scores), "", ""


def jax() -> Iterator[Row]:
    for case in ("apg", 4, 1248), ("apg", 64, 160), ("apg", 1024, 16), ("ppo", 4, 976):
        yield from against_jax(*case)


def sb3() -> Iterator[Row]:
    from benchmarks import sb3_peer

    def peer(seed: int) -> Run:
        return {"rate": sb3_peer.train("point_mass_navigate", 8192, seed, **sb3_peer.PAPER_SETTINGS)[1]}

    runs = take_turns(partial(ours, 200_000, algo="ppo"), peer, rounds=3)
    yield compare("PPO, 4 envs: against Stable-Baselines3", runs[0], runs[1])


def engines() -> Iterator[Row]:
    for env, steps, name in (
        ("point_mass_navigate", 3200, "the torch engine"),
        ("franka_reach", 1920, "the Newton bridge"),
    ):
        runs = take_turns(partial(ours, 200_000, env=env), partial(ours, steps, env=env, engine="torch"), rounds=3)
        yield compare(f"APG on {env}, 4 envs: against {name}", runs[0], runs[1])


def threads() -> Iterator[Row]:
    """The matrix products show what the second core is worth at the time; a virtual one can be worth little."""
    os.sched_setaffinity(0, ALL_CORES[:2])
    contenders = [partial(ours, 3_276_800, num_envs=1024, threads=count) for count in (2, 1)]
    two, one, *control = take_turns(*contenders, partial(products, 2), partial(products, 1), rounds=15)
    os.sched_setaffinity(0, ALL_CORES[:1])
    yield compare("APG, 1,024 envs: 2 threads against 1", two, one)
    yield compare("Independent matrix products: 2 threads against 1", control[0], control[1])


def products(count: int, seed: int) -> Run:
    """Products a second, summed over so many threads that never wait for each other."""

    def rate(_: int) -> float:
        matrix, product, began = torch.ones(256, 256), torch.zeros(256, 256), time.perf_counter()
        for _ in range(1000):
            torch.mm(matrix, matrix, out=product)
        return 1000 / (time.perf_counter() - began)

    with ThreadPoolExecutor(count, initializer=partial(torch.set_num_threads, 1)) as pool:
        return {"rate": sum(pool.map(rate, range(count)))}


def growth() -> Iterator[Row]:
    """The same number of updates, but for the budget."""
    cases: dict[str, tuple[int, dict[str, int]]] = {
        "10 times the envs": (10, {"num_envs": 640}),
        "10 times the horizon": (10, {"env.horizon": 1000}),
        "10 times the budget": (10, {}),
        "width 256": (1, {"network.width": 256}),
    }
    base = partial(ours, 409_600, num_envs=64)
    grown = [partial(ours, 409_600 * scale, **{"num_envs": 64, **settings}) for scale, settings in cases.values()]
    before, *after = take_turns(base, *grown, rounds=3)
    for name, runs in zip(cases, after, strict=True):
        yield compare(f"Seconds at {name}, against 64 envs", runs, before, "seconds", ".2f")


def whole_process(arguments: list[str], seed: int = 0) -> Run:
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
        _, cold = map(whole_process, commands)
        mine, peer = take_turns(*(partial(whole_process, command) for command in commands))
    longer = whole_process([*commands[0], "total_steps=5e6"])
    yield compare("Seconds of the default run's process, against JAX's with a warm cache", mine, peer, "seconds", ".1f")
    yield compare("The same against JAX's without its disk cache, the default", mine[:1], [cold], "seconds", ".1f")
    yield compare("Peak MB at 10 times the budget, against the default run", [longer], mine[:1], "megabytes")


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
    print(tabulate(rows, HEADINGS, "github", disable_numparse=True))


if __name__ == "__main__":
    main()
