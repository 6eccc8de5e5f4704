"""Is our tuned PPO a strong baseline? Compare it with Stable-Baselines3's (defaults and VecNormalize).

    python -m benchmarks.baseline [TASK ...]

The peer takes minutes a task, so its scores are kept in `--scores`; delete a task's entry to train it again.
"""

import argparse
import json
import statistics
import tempfile
from pathlib import Path

import torch
from tabulate import tabulate

import apg_bench

TASKS = "point_mass_simple", "point_mass_navigate", "push_t", "franka_reach"
STEPS, SEEDS = 500_000, range(5)


def peer_scores(task: str, path: Path) -> dict[str, float]:
    kept = json.loads(path.read_text()) if path.exists() else {}
    if task not in kept:
        from benchmarks import sb3_peer

        # Neither of these changes what the peer computes, only how long it takes.
        torch.distributions.Distribution.set_default_validate_args(False)
        model, _ = sb3_peer.train(task, STEPS, policy_kwargs={"optimizer_kwargs": {"eps": 1e-5, "fused": True}})
        kept[task] = {"env_steps": model.num_timesteps, **sb3_peer.score(model, task)}
        path.write_text(json.dumps(kept, indent=2) + "\n")
    return kept[task]


def our_scores(task: str) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        runs = [apg_bench.train(env=task, algo="ppo", preset="tuned", seed=s, directory=f"{folder}/{s}") for s in SEEDS]
    return {key: statistics.mean(run.result["eval"][key] for run in runs) for key in ("success_rate", "held_return")}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tasks", nargs="*", default=TASKS)
    parser.add_argument("--scores", type=Path, default=Path(__file__).with_name("sb3_scores.json"))
    options = parser.parse_args()
    torch.set_num_threads(1)
    rows = []
    for task in options.tasks:
        peer, ours = peer_scores(task, options.scores), our_scores(task)
        rows.append([task, *(scores[key] for key in ("success_rate", "held_return") for scores in (ours, peer))])
    headers = "Task", "Success, ours", "Success, SB3", "Held return, ours", "Held return, SB3"
    print(tabulate(rows, headers, "github", floatfmt=("", ".1%", ".1%", ".2f", ".2f")))


if __name__ == "__main__":
    main()
