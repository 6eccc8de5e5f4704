"""`algo=auto` beside a known good policy, on tasks that have one as `reference(state)`.

    python -m benchmarks.known_answers fixed_cost wall levitation offers dead_zone "hidden_spring obs_history=3"

The known policy plays more episodes than `auto`, from other start states, so a gap of 1 or 2% is chance.
"""

import argparse
import tempfile
from pathlib import Path
from typing import Any

import torch

import apg_bench
from apg_bench.config import components
from apg_bench.config.composer import Composer
from apg_bench.tasks.base import outcome_of

EPISODES = 8192


def return_of(task: Any, policy: Any, episodes: int = 8 * EPISODES) -> float:
    generator = torch.Generator().manual_seed(0)
    state, total, is_alive = task.reset(episodes, generator), torch.zeros(episodes), torch.ones(episodes).bool()
    for _ in range(task.horizon):
        noise = torch.randn(episodes, task.noise_dim, generator=generator)
        step = outcome_of(task, state, policy(state).clamp(-1, 1), noise)
        state, total = step.state, total + step.reward.where(is_alive, 0)
        for ended in step.success, step.failure:
            is_alive = is_alive if ended is None else is_alive & ~ended
    return float(total.mean())


def row(words: str, config_dir: Path, seeds: list[int]) -> str:
    env, *overrides = words.split()
    task = components.build(Composer(config_dir).config([f"env={env}", "algo=auto"]).env, "env")
    idle, known = return_of(task, lambda state: 0 * task.reference(state)), return_of(task, task.reference)
    settings = {"env": env, "algo": "auto", "threads": 1, "logger": "none", "eval.episodes": EPISODES}
    settings |= dict(override.split("=", 1) for override in overrides)
    results = []
    for seed in seeds:
        with tempfile.TemporaryDirectory() as scratch:
            results.append(apg_bench.train(settings, seed=seed, directory=scratch, config_dir=config_dir).result)
    returns = ", ".join(f"{result['eval']['return']:.4g}" for result in results)
    return f"| {words} | {idle:.4g} | {known:.4g} | {returns} | {max(each['train_seconds'] for each in results):.0f} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("envs", nargs="+", help="each is an env's name, and any overrides after it")
    parser.add_argument("--config-dir", type=Path, default=Path(__file__).parent / "known")
    parser.add_argument("--seeds", nargs="+", type=int, default=[315, 316])
    arguments = parser.parse_args()
    print(f"| Task | Zero action | Known | auto | Seconds |\n{'|---' * 5}|")
    for words in arguments.envs:
        print(row(words, arguments.config_dir, arguments.seeds), flush=True)


if __name__ == "__main__":
    main()
