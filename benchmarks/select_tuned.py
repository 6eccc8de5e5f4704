"""Write the winners of a search as `preset=tuned`.

    python -m benchmarks.select_tuned SEARCH_DIR...

On each task an algorithm's winner is, of its trials within a point of its best success rate, the one with
the best held return.
"""

import sys
from pathlib import Path
from typing import Any

import yaml

from apg_bench import load_results
from apg_bench.config.comparison import differences, effective
from apg_bench.config.composer import Composer
from apg_bench.paths import CONF
from apg_bench.runs.directory import RunDirectory


def tuned_keys(run: RunDirectory, env: str, algo: str) -> dict[str, Any]:
    """Where the run differs from the settings for any task, apart from what only the search needs."""
    general = Composer().config([f"env={env}", f"algo={algo}", "preset=tuned"]).to_dict()
    tree: dict[str, Any] = {}
    for key, (_, value) in differences(effective(general), effective(run.config())).items():
        *parents, name = key.split(".")
        if key not in ("seed", "preset", "engine", "total_steps") and parents != ["eval"]:
            (tree.setdefault(parents[0], {}) if parents else tree)[name] = value
    return tree


def main() -> None:
    for (_, algo), trials in load_results(*sys.argv[1:]).groupby(["task", "algo"]):
        finalists = trials[trials["success_rate"] >= trials["success_rate"].max() - 0.01]
        winner = finalists.loc[finalists["held_return"].idxmax()]
        run = RunDirectory(Path(winner["directory"]))
        env = run.config()["env"]["name"]
        path = CONF / "preset" / "by_task" / "tuned" / env / f"{algo}.yaml"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.unlink(missing_ok=True)
        header = "# @package _global_\n"
        path.write_text(header + yaml.safe_dump(tuned_keys(run, env, str(algo))))
        print(f"{env} {algo}: success {winner['success_rate']:.1%}, held return {winner['held_return']:.2f}")


if __name__ == "__main__":
    main()
