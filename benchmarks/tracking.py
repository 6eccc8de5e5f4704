"""Plays runs of `env=track` as their play.py does, on a model file, whole or in stretches.

python -m benchmarks.tracking unitree_g1/scene.xml RUN... [--seconds 10]
"""

import argparse
import tempfile
from pathlib import Path

import mujoco

from apg_bench.analysis.controller import write_controller
from apg_bench.assets import play_track
from apg_bench.assets.play_controller import Controller
from apg_bench.assets.play_servos import Conditions
from apg_bench.runs.stored import StoredRun


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("model")
    parser.add_argument("runs", nargs="+", type=Path)
    parser.add_argument("--seconds", type=float, help="of a stretch (default: each clip whole)")
    parser.add_argument("--tries", type=int, default=20)
    arguments = parser.parse_args()
    model = mujoco.MjModel.from_xml_path(arguments.model)
    print(f"| Run | Reaches the end | Error, cm | Drift, m and rad | Steps | Seconds |\n{'|---' * 6}|")
    for run in map(StoredRun, arguments.runs):
        with tempfile.TemporaryDirectory() as folder:
            write_controller(run.task, run.standalone_policy(), path := Path(folder, "controller.onnx"))
            controller, result = Controller(path), run.directory.result()
        stretches = play_track.stretches_of(controller.about, arguments.seconds)
        scores = play_track.play(model, controller, Conditions(), arguments.tries, stretches=stretches)
        drift = f"{scores['position_drift']:.2f}, {scores['heading_drift']:.2f}"
        cells = f"{scores['reaches_end']:.0%} | {100 * scores['body_error']:.1f} | {drift} | {result['env_steps']:,}"
        print(f"| {run.directory.path.name} | {cells} | {result['train_seconds']:.0f} |", flush=True)


if __name__ == "__main__":
    main()
