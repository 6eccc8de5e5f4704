"""How far the twin's step is from MuJoCo's, for each model file under some folders, as a Markdown table.

    python -m benchmarks.fidelity FOLDER_OR_FILE ...

MuJoCo plays random controls from the file's keyframe. Both simulators then take one step from a sample of its states.
"""

import sys
from pathlib import Path

import numpy as np
import torch
from tabulate import tabulate

from apg_bench.errors import UserError
from apg_bench.robots.fidelity import Comparison
from apg_bench.robots.reference import stepping_in_mujoco
from apg_bench.robots.robot import Robot

ENVS, CONTROLS, HOLD_SECONDS = 16, 40, 0.04


def visited(robot: Robot, seed: int = 0) -> list[tuple[torch.Tensor, ...]]:
    """A control is the keyframe's, plus a normal whose deviation is a quarter of its range."""
    mj, generator = robot.mj, torch.Generator().manual_seed(seed)
    low, high = torch.tensor(np.where(mj.actuator_ctrllimited[:, None], mj.actuator_ctrlrange, [-1, 1]).T)
    state = type(start := robot.start(ENVS))(*(part.double() for part in start))
    state = state._replace(qvel=state.qvel + 0.1 * torch.randn(state.qvel.shape, generator=generator))
    with stepping_in_mujoco() as visits:
        for _ in range(CONTROLS):
            ctrl = torch.tensor(robot.keyframe()[2]) + (high - low) / 4 * torch.randn(ENVS, mj.nu, generator=generator)
            state = robot.advance(state, ctrl, max(1, round(HOLD_SECONDS / robot.timestep))).state
    return visits[robot]


def row(path: Path) -> list[object]:
    name = f"{path.parent.name}/{path.stem}"
    try:
        robot = Robot.from_file(path)
    except UserError as error:
        return [name, "", "", "", "no", str(error).removeprefix(str(path)).strip(": ")]
    if robot.missing:
        return [name, robot.nv, "", "", "no", f"The twin lacks {', '.join(robot.missing)}"]
    errors = (comparison := Comparison(robot, visited(robot))).errors
    cause = "" if errors.are_small else "; ".join(comparison.likely_causes())
    return [
        name,
        robot.nv,
        f"{errors.median:.0e}",
        f"{errors.ninetieth:.0e}",
        "yes" if errors.are_small else "no",
        cause,
    ]


def main(places: list[Path]) -> None:
    paths = [path for place in places for path in (sorted(place.rglob("*.xml")) if place.is_dir() else [place])]
    rows = [row(path) for path in paths]
    print(
        tabulate(
            rows, ["File", "Dofs", "Median", "90th percentile", "Matches", "Why not"], "github", disable_numparse=True
        )
    )
    print(f"\n{sum(each[4] == 'yes' for each in rows)} of {len(rows)} match.")


if __name__ == "__main__":
    main([Path(argument) for argument in sys.argv[1:]])
