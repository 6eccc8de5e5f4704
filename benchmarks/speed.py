"""Whole training beside its peers, interleaved in one run: `make bench`, or name some sections.

Rates are env steps a second, without start-up, compilation or evaluation on either side.
"""

import argparse
import logging
import os
import sys
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import torch
from tabulate import tabulate

from benchmarks.commands import process, release
from benchmarks.physics import physics
from benchmarks.rounds import HEADINGS, Row, Run, compare, middle, ours, take_turns
from benchmarks.updates import matmul_rate, updates

# Forward, backward and weight gradient: three passes of a multiply and an add for each weight.
FLOPS_A_STEP = 6 * (14 * 64 + 64 * 64 + 64 * 2)
EXAMPLES = Path(__file__).resolve().parents[1] / "examples"
ALL_CORES = sorted(os.sched_getaffinity(0))
MANY_ROUNDS = 21  # For short runs, whose ratio within one round can be off by a third.
SAC_STEPS = 6000


def limit(seed: int) -> Run:
    """The steps a second that the network's arithmetic alone allows, at this core's best matrix-multiply rate."""
    return {"rate": 1e9 * matmul_rate()["rate"] / FLOPS_A_STEP}


def against_jax(algo: str, num_envs: int, updates: int) -> Iterator[Row]:
    from benchmarks import jax_peer

    steps, name = updates * num_envs * jax_peer.ROLLOUT_STEPS[algo], f"{algo.upper()}, {num_envs:,} envs"
    own = partial(ours, steps, algo=algo, num_envs=num_envs)
    mine, peer = take_turns(own, partial(jax_peer.train, algo, num_envs, updates), rounds=5)
    yield compare(f"{name}: against JAX", mine, peer)
    if algo != "apg" or num_envs == 4:
        scores = (f"{middle(runs, 'return'):.1f} / {middle(runs, 'success_rate'):.0%}" for runs in (mine, peer))
        yield f"{name}: return / success, and JAX's", next(scores), next(scores), "", ""


def jax() -> Iterator[Row]:
    for case in ("apg", 4, 1248), ("apg", 64, 160), ("apg", 1024, 16), ("ppo", 4, 400), ("shac", 64, 100):
        yield from against_jax(*case)


def arithmetic() -> Iterator[Row]:
    for num_envs, steps in (64, 1_024_000), (1024, 1_638_400):
        mine, ceiling = take_turns(partial(ours, steps, num_envs=num_envs), limit, rounds=MANY_ROUNDS)
        yield compare(f"APG, {num_envs:,} envs: against the limit", mine, ceiling)


def sb3() -> Iterator[Row]:
    from benchmarks import sb3_peer

    def peer(seed: int) -> Run:
        return {"rate": sb3_peer.train("point_mass_navigate", 8192, seed, **sb3_peer.PAPER_SETTINGS)[1]}

    runs = take_turns(partial(ours, 200_000, algo="ppo"), peer, rounds=3)
    yield compare("PPO, 4 envs: against Stable-Baselines3", runs[0], runs[1])
    pendulum: dict[str, Any] = {"env.id": "Pendulum-v1", "eval.episodes": 1}
    runs = take_turns(
        partial(ours, 16_384, env="gym", algo="ppo", **pendulum), partial(sb3_peer.pendulum, 4096), rounds=3
    )
    yield compare("PPO on Pendulum-v1: against Stable-Baselines3", runs[0], runs[1])


def sac() -> Iterator[Row]:
    from benchmarks import sb3_peer

    settings = {"env": "gym", "env.id": "Pendulum-v1", "algo": "sac", "eval.episodes": 100}
    mine, peer = take_turns(partial(ours, SAC_STEPS, **settings), partial(sb3_peer.sac, SAC_STEPS), rounds=3)
    yield compare("SAC on Pendulum-v1, env steps a second: against Stable-Baselines3", mine, peer)
    yield compare("The same: the return", mine, peer, key="return")


def paths() -> Iterator[Row]:
    """The time of a step on other paths than the default."""
    cases: dict[str, dict[str, Any]] = {
        "bootstrap=critic seg=25": {"bootstrap": "critic", "seg": 25},
        "preset=tuned": {"preset": "tuned"},
        "network.hidden=[64,48,32] network.activation=elu": {
            "network.hidden": [64, 48, 32],
            "network.activation": "elu",
        },
    }
    contenders = (partial(ours, 240_000, **settings) for settings in ({}, *cases.values()))
    default, *others = take_turns(*contenders, rounds=MANY_ROUNDS)
    for name, runs in zip(cases, others, strict=True):
        yield compare(f"Microseconds a step, {name}: against the default", runs, default, "microseconds", ".2f")
    # The networks, the batch and the passes over it are the same for all four.
    alike = {"env": "push_t_contact", "num_envs": 64, "network.activation": "silu", "network.layer_norm": True}
    epochs = {"algo.rollout_steps": 32, "algo.epochs": 5}
    kinds: list[dict[str, Any]] = [{"algo": "shac"}, {"algo": "ppo", **epochs}, {"algo": "hybrid"}, {"algo": "sapo"}]
    shac, ppo, *new = take_turns(*(partial(ours, 40_960, **alike, **kind) for kind in kinds), rounds=MANY_ROUNDS)
    slower = max(shac, ppo, key=lambda runs: middle(runs, "microseconds"))
    for name, runs in zip(("hybrid", "SAPO"), new, strict=True):
        yield compare(
            f"Microseconds a step, {name}: against the slower of SHAC and PPO", runs, slower, "microseconds", ".2f"
        )


def examples() -> Iterator[Row]:
    """Users' PyTorch tasks, against the same code on the torch engine."""
    for env in "pendulum", "quadrotor":
        own = partial(ours, env=env, config_dir=EXAMPLES)
        runs = take_turns(partial(own, 240_000), partial(own, 2400, engine="torch"), rounds=3)
        yield compare(f"APG on the {env}, 4 envs: against the torch engine", runs[0], runs[1])
    own = partial(ours, 38_400, env="quadrotor", num_envs=64, config_dir=EXAMPLES)
    runs = take_turns(partial(own, engine="compiled"), partial(own, engine="torch"), rounds=MANY_ROUNDS)
    yield compare("engine=compiled on the quadrotor, 64 envs: against the torch engine", runs[0], runs[1])


def gpu() -> Iterator[Row]:
    """Nothing, where there is no GPU."""
    for env in ("point_mass_navigate", "hopper") if torch.cuda.is_available() else ():
        own = partial(ours, 4096 * 32 * 8, env=env, num_envs=4096, **{"algo.window": 32})
        runs = take_turns(partial(own, device="cuda"), own, rounds=3)
        yield compare(f"APG on {env}, 4,096 envs: the GPU against one core", runs[0], runs[1])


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
    contenders = [partial(ours, 1_638_400, num_envs=1024, threads=count) for count in (2, 1)]
    two, one, *control = take_turns(*contenders, partial(products, 2), partial(products, 1), rounds=5)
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


SECTIONS = {
    section.__name__: section
    for section in (
        threads,
        jax,
        arithmetic,
        updates,
        sb3,
        sac,
        paths,
        examples,
        engines,
        physics,
        gpu,
        growth,
        process,
        release,
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", default=list(SECTIONS), help=", ".join(SECTIONS))
    os.sched_setaffinity(0, ALL_CORES[:1])  # Before JAX starts its threads.
    torch.set_num_threads(1)
    logging.getLogger("apg_bench").setLevel(logging.ERROR)  # Runs this short all warn that they learned little.
    rows = []
    for name in parser.parse_args().sections:
        for row in SECTIONS[name]():
            print(*row, sep="  ", file=sys.stderr)
            rows.append(row)
    print(tabulate(rows, HEADINGS, "github", disable_numparse=True))


if __name__ == "__main__":
    main()
