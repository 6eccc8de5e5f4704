"""The commands that make a model true to a robot: `excite` and `fit`."""

import sys
from argparse import Namespace
from pathlib import Path

from apg_bench.activity import doing
from apg_bench.config.fields import checked, plain
from apg_bench.errors import UserError
from apg_bench.fitting.settings import FitSettings, parsed


def fit(options: Namespace) -> int:
    logs = [Path(word) for word in options.overrides if "=" not in word or Path(word).exists()]
    settings = checked(FitSettings, parsed([word for word in options.overrides if Path(word) not in logs]))
    if not logs:
        raise UserError("fit needs a log after the model, as in: apg-bench fit robot.xml log.csv -o fitted")
    for path in (path for path in (options.model, *logs) if not path.exists()):
        raise UserError(f"{path} does not exist")
    with doing("Loading"):
        import torch

        from apg_bench.fitting import report
        from apg_bench.fitting.robot import fit_robot

    torch.set_num_threads(1)  # The fit has threads of its own.
    found = fit_robot(options.model, logs, options.output, settings)
    with doing("Writing the report"):
        report.write_report(
            found,
            options.output,
            {"model": str(options.model), "logs": list(map(str, logs)), "settings": plain(settings)},
        )
    print(report.summary(found))
    print(f"Wrote model.xml, fit.json and report.html in {options.output}")
    for text in found.doubts:
        print(f"Warning: {text}", file=sys.stderr)
    return int(not found.beats_file)


def excite(options: Namespace) -> None:
    if options.output.exists():
        raise UserError(f"{options.output} exists, and would be overwritten; choose another name with -o")
    if not (5 <= options.seconds <= 3600 and 20 <= options.rate <= 2000):
        raise UserError("--seconds must be from 5 to 3600, and --rate from 20 to 2000")
    from apg_bench.fitting.excitation import Excitation

    excitation = Excitation(options.model, options.seconds, options.rate)
    excitation.write(options.output)
    print(*excitation.findings(), f"Wrote {options.output}", sep="\n")
