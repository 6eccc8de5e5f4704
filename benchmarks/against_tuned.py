"""How far `algo=auto` gets, of the way from doing nothing to the best of three methods that are tuned for the task.

    python -m benchmarks.against_tuned --config-dir benchmarks/fields inventory fishery reactor dosing

Each method gets a random search in short runs, and its two best settings then train for longer, on another seed. All
are scored by their held return on the same episodes, which the search did not play.
"""

import argparse
import random
import tempfile
from collections.abc import Iterator
from statistics import mean
from typing import Any

import apg_bench
from apg_bench.config.composer import Composer
from apg_bench.errors import UserError
from apg_bench.runs.evaluation import evaluate
from apg_bench.runs.learner import Learner

AUTO_SEEDS, SEARCH_SEED, EPISODES = (301, 302), 1000, 2048
TRIALS, FINALISTS, SEARCH_STEPS, FINAL_STEPS = 10, 2, 400_000, 3_000_000
Settings = dict[str, Any]
SHARED: Settings = {"gamma": [0.95, 0.99, 1.0], "network.squash": [False, True]}
SPACES: Settings = {
    "apg": {"lr": [1e-3, 3e-3, 1e-2], "seg": ["full", "full", 30], "network.init_log_std": [-2, -4]},
    "hybrid": {"lr": [1e-3, 3e-3], "algo.analytic_lambda": [0.8, 1.0], "network.init_log_std": [-0.5, -2]},
    "ppo": {"lr": [3e-4, 1e-3], "algo.gae_lambda": [0.8, 0.95], "network.init_log_std": [0, -1]},
}
FIXED: Settings = {"apg": {"algo.window": None}, "hybrid": {"num_envs": 32}, "ppo": {"algo.epochs": 4}}


def trained(settings: Settings, seed: int) -> dict[str, Any]:
    scoring = {"eval.points": 1, "eval.episodes": EPISODES, "eval.seed": SEARCH_SEED * (seed == SEARCH_SEED)}
    with tempfile.TemporaryDirectory() as scratch:
        return apg_bench.train(scoring, **settings, seed=seed, threads=1, logger="none", directory=scratch).result


def score(settings: Settings, seed: int) -> float:
    try:
        return trained(settings, seed)["eval"]["held_return"]
    except UserError as error:
        if "max_skipped_updates" not in str(error):
            raise
        return -float("inf")  # It diverged.


def score_of_nothing(env: str, config_dir: str | None) -> float:
    learner = Learner(Composer(config_dir).config([f"env={env}", "algo=ppo"]))
    learner.state.policy.actor.weights.detach().zero_()
    return evaluate(learner.engine, learner.state.policy, EPISODES, 0)["held_return"] or 0.0


def candidates(algo: str) -> Iterator[Settings]:
    draws = random.Random(0)
    for _ in range(TRIALS):
        drawn = {key: draws.choice(values) for key, values in (SHARED | SPACES[algo]).items()}
        yield {"algo": algo, "preset": "tuned", "++env.terminate_on_success": False, **FIXED[algo], **drawn}


def tuned_score(task: Settings, algo: str) -> float:
    ranked = sorted(candidates(algo), key=lambda each: score(task | each | {"total_steps": SEARCH_STEPS}, SEARCH_SEED))
    return max(score(task | each | {"total_steps": FINAL_STEPS}, AUTO_SEEDS[0]) for each in ranked[-FINALISTS:])


def row(env: str, config_dir: str | None) -> str:
    task, nothing = {"env": env, "config_dir": config_dir}, score_of_nothing(env, config_dir)
    tuned = {algo: tuned_score(task, algo) for algo in SPACES}
    runs = [trained(task | {"algo": "auto"}, seed) for seed in AUTO_SEEDS]
    own = [run["eval"]["held_return"] for run in runs]
    share = (mean(own) - nothing) / (max(tuned.values()) - nothing)
    scores = [f"{value:.5g}" for value in (nothing, *tuned.values())] + [", ".join(f"{value:.5g}" for value in own)]
    return f"| {env} | {' | '.join(scores)} | {share:.1%} | {mean(run['train_seconds'] for run in runs):.0f} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("envs", nargs="+")
    parser.add_argument("--config-dir")
    arguments = parser.parse_args()
    print(f"| Task | Nothing | {' | '.join(SPACES)} | auto | Share | Seconds |\n{'|---' * 8}|")
    for env in arguments.envs:
        print(row(env, arguments.config_dir), flush=True)


if __name__ == "__main__":
    main()
