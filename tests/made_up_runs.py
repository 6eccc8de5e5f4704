"""Run directories with chosen scores, for the tests of reports."""

import json

from helpers import config

from apg_bench.report.loading import load
from apg_bench.report.tables import all_tables
from apg_bench.runs.directory import RunDirectory

HOSTILE = '=1+1 <script>document.title="x"</script> $\\input{x}_%&#|[*] é大'


def store(path, returns, *overrides, seed=0, name=None, status="completed", final=None):
    """A run with these returns at 0, 100, 200... env steps; it succeeds where the return is positive."""
    values = config(*overrides).to_dict() | {"seed": seed}
    values["env"]["name"] = name or values["env"]["name"]
    rows = [
        {
            "kind": "eval",
            "env_steps": 100 * i,
            "grad_steps": 10 * i,
            "seconds": i,
            "return": value,
            "held_return": value,
        }
        | {"success_rate": float(value > 0), "length": 1, "time_to_success": None}
        for i, value in enumerate(returns)
    ]
    path.mkdir(parents=True)
    (path / "metrics.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    RunDirectory(path).write_config(values)
    result = {"status": status, "engine": "fused", "device": "cpu", "train_seconds": 1, "eval": rows[-1]}
    result["eval"] = rows[-1] | ({} if final is None else {"return": final})
    RunDirectory(path).write("result.json", rows[-1] | result)


def tables_of(folder):
    return {table.title: table.rows for table in all_tables(load([folder]), 0.9, None)}
