"""`apg-bench resume DIR total_steps=N`: give stored runs a larger budget."""

import dataclasses

from apg_bench.config.schema import Config, Extension
from apg_bench.errors import UserError
from apg_bench.jobs.plan import Plan
from apg_bench.runs import code
from apg_bench.runs.directory import RunDirectory, locked


def extend(plan: Plan) -> Plan:
    """Record where each run's budget changes, and store its new config. Nothing is written unless all can be."""
    extended = {}
    for directory, config in plan.items():
        if not (directory.path / "config.yaml").exists():
            continue
        stored = directory.config()
        if (before := stored["total_steps"]) != config.total_steps:
            if config.total_steps < before:
                problem = f"{directory.path} has {before}, and a budget can only grow"
                raise UserError(f"total_steps={config.total_steps}: {problem}")
            # The sweep's manifest may be behind a run that was extended alone.
            extensions = [Extension(**each) for each in stored["extensions"] or ()]
            config = dataclasses.replace(config, extensions=extensions or None)
            directory.refuse_other_config({**config.to_dict(), "total_steps": before})
            code.refuse_change(directory, config)
            extended[directory] = config, before
    plan = dict(plan)
    for directory, (config, before) in extended.items():
        with locked(directory.path):
            plan[directory] = config = _recorded(config, before, _updates_made(directory))
            if directory.result():
                directory.write("result.json", {**directory.result(), "status": "interrupted"})
            directory.write_config(config.to_dict())
    return plan


def _recorded(config: Config, before: int, made: int) -> Config:
    """A budget under which no update was made leaves no trace."""
    earlier = config.extensions or []
    if made <= (earlier[-1].updates if earlier else 0):
        return config
    return dataclasses.replace(config, extensions=[*earlier, Extension(updates=made, total_steps=before)])


def _updates_made(directory: RunDirectory) -> int:
    from apg_bench.runs import checkpoints  # It imports PyTorch.

    saved = checkpoints.load_to_resume(directory.path)
    return saved["state"]["counters"]["updates"] if saved else 0
