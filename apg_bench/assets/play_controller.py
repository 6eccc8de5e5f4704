"""What all the scripts share. `export` writes it into each."""

import argparse
import json
from pathlib import Path
from typing import Any

import mujoco
import numpy as np
import onnxruntime


class Controller:
    def __init__(self, path: Path) -> None:
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1
        self.session = onnxruntime.InferenceSession(str(path), options)
        self.about = json.loads(self.session.get_modelmeta().custom_metadata_map["controller"])
        self.inputs = [each.name for each in self.session.get_inputs()[:-1]]
        self.first_memory = np.zeros((1, self.session.get_inputs()[-1].shape[1]), np.float32)
        self.reset()

    def reset(self) -> None:
        """Before each episode."""
        self.memory = self.first_memory.copy()

    def __call__(self, **sensed: Any) -> np.ndarray:
        """Once in each control period."""
        inputs = {name: np.array([sensed[name]], np.float32) for name in self.inputs}
        output, *_, self.memory = self.session.run(None, inputs | {"memory": self.memory})
        return output[0]


def load(parser: argparse.ArgumentParser, episodes: int) -> tuple[Any, Controller, argparse.Namespace]:
    """The model that the command line names, the controller beside this script, and the other arguments."""
    parser.add_argument("model", nargs="?", help="an MJCF file (default: model.xml)")
    parser.add_argument("--episodes", type=int, default=episodes)
    here, options = Path(__file__).parent, parser.parse_args()
    try:
        model = mujoco.MjModel.from_xml_path(options.model or str(here / "model.xml"))
    except ValueError as error:
        reason = " ".join(str(error).split())
        parser.exit(2, f"MuJoCo {mujoco.__version__} cannot load {options.model or 'model.xml'}: {reason}\n")
    return model, Controller(here / "controller.onnx"), options
