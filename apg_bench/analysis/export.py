"""The greedy policy as files that run without this package."""

import contextlib
import logging
import warnings
from pathlib import Path

import torch

from apg_bench.agent.policy import GreedyPolicy


def export_policy(policy: GreedyPolicy, folder: Path) -> list[Path]:
    """Both take float32 `obs` [batch, obs] and give `action`."""
    folder.mkdir(parents=True, exist_ok=True)
    example = (torch.zeros(2, policy.policy.actor.architecture.inputs),)
    paths = [folder / "policy.onnx", folder / "policy.pt2"]
    with warnings.catch_warnings(action="ignore"), contextlib.ExitStack() as cleanup:
        logging.disable(logging.WARNING)  # The exporter lists every optional package that it lacks.
        cleanup.callback(logging.disable, logging.NOTSET)
        program = torch.export.export(policy.float(), example, dynamic_shapes=({0: torch.export.Dim("batch")},))
        torch.onnx.export(
            program, example, paths[0], input_names=["obs"], output_names=["action"], external_data=False, verbose=False
        )
        torch.export.save(program, paths[1])
    return paths
