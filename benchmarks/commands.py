"""Whole commands as processes: against JAX's script, and against the first release."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from benchmarks.rounds import Row, Run, compare, take_turns

ROOT, FIRST_RELEASE = Path(__file__).resolve().parents[1], "99ccd62"
TASKS = ("point_mass_simple", "point_mass_navigate", "push_t", "franka_reach", "push_t_contact", "cartpole_swingup")


def whole_process(arguments: list[str], seed: int = 0, checkout: Path = ROOT) -> Run:
    """A small parent measures it, since a child's peak memory starts from its parent's."""
    parent = (
        "import resource, subprocess, sys, time; began = time.perf_counter();"
        "subprocess.run(sys.argv[1:], check=True, capture_output=True);"
        "print(time.perf_counter() - began, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024)"
    )
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-c", parent, sys.executable, *arguments]
        variables = {**os.environ, "PYTHONPATH": str(checkout)}
        seconds, megabytes = map(
            float, subprocess.run(command, cwd=folder, env=variables, capture_output=True, check=True).stdout.split()
        )
        trained = {
            path.parent.name: json.loads(path.read_text())["train_seconds"]
            for path in Path(folder).rglob("result.json")
        }
    return {"seconds": seconds, "megabytes": megabytes, "outside": seconds - sum(trained.values()), **trained}


def process() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as cache:
        commands = [str(ROOT / "launch.py"), "device=cpu"], [str(ROOT / "benchmarks" / "jax_peer.py"), cache]
        _, cold = map(whole_process, commands)
        mine, peer = take_turns(*(partial(whole_process, command) for command in commands), rounds=3)
    longer = whole_process([*commands[0], "total_steps=5e6"])
    yield compare("Seconds of the default run's process, against JAX's with a warm cache", mine, peer, "seconds", ".1f")
    yield compare("The same against JAX's without its disk cache, the default", mine[:1], [cold], "seconds", ".1f")
    yield compare("Peak MB at 10 times the budget, against the default run", [longer], mine[:1], "megabytes")


def release() -> Iterator[Row]:
    """It needs the checkout's git history."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(
            ["git", "-C", str(ROOT), "archive", FIRST_RELEASE], capture_output=True, check=True
        ).stdout
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)

        def both(*overrides: str, rounds: int) -> list[list[Run]]:
            contenders = [
                partial(whole_process, [str(place / "launch.py"), "device=cpu", *overrides], checkout=place)
                for place in (ROOT, Path(folder))
            ]
            return [
                runs[1:] for runs in take_turns(*contenders, rounds=rounds + 1)
            ]  # The first round fills the caches.

        now, before = both(rounds=5)
        yield compare(
            "Seconds outside training, the default command: against the first release", now, before, "outside", ".1f"
        )
        now, before = both(
            "-m", f"env={','.join(TASKS)}", "engine=fused", "total_steps=200000", "eval.points=1", rounds=3
        )
    for task in TASKS:
        yield compare(f"Seconds of training on {task}: against the first release", now, before, f"env-{task}", ".2f")
