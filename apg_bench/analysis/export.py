"""The greedy policy as files that run without this package."""

import contextlib
import logging
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch

from apg_bench.agent.policy import PolicyWithHistory, StandalonePolicy

# The newest versions that ONNX Runtime 1.16 reads, which is what many robots' computers have.
_IR_VERSION = 8
_OPSET = 18


def export_policy(policy: StandalonePolicy, folder: Path) -> list[Path]:
    """Both take float32 `obs` [batch, obs] and give `action`. A history adds `memory` and `next_memory`."""
    folder.mkdir(parents=True, exist_ok=True)
    greedy: Any = policy.policy if isinstance(policy, PolicyWithHistory) else policy
    size, batch = getattr(policy, "obs_size", greedy.policy.actor.architecture.inputs), torch.export.Dim("batch")
    example, outputs = {"obs": torch.zeros(2, size + 2 * greedy.ignores_extra_obs)}, ["action"]
    sizes = [{0: batch} | ({1: torch.export.Dim("observations", min=size)} if greedy.ignores_extra_obs else {})]
    if isinstance(policy, PolicyWithHistory):
        example["memory"] = torch.zeros(2, policy.memory_size)
        outputs, sizes = [*outputs, "next_memory"], [*sizes, {0: batch}]
    paths = [folder / "policy.onnx", folder / "policy.pt2"]
    with quiet_exporter():
        program = without_paths(torch.export.export(policy.float(), (*example.values(),), dynamic_shapes=sizes))
        as_onnx(program, [*example], outputs).save(paths[0], external_data=False)
        torch.export.save(program, paths[1])
    return paths


@contextlib.contextmanager
def quiet_exporter() -> Iterator[None]:
    """The exporter lists every optional package that it lacks."""
    logging.disable(logging.WARNING)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logging.disable(logging.NOTSET)


def without_paths(program: torch.export.ExportedProgram) -> torch.export.ExportedProgram:
    """Each node remembers the file and line that made it."""
    for node in program.graph.nodes:
        node.meta.pop("stack_trace", None)
    return program


def as_onnx(program: torch.export.ExportedProgram, inputs: list[str], outputs: list[str]) -> Any:
    exported: Any = torch.onnx.export(
        program, input_names=inputs, output_names=outputs, opset_version=_OPSET, verbose=False
    )
    exported.model.ir_version, graph = _IR_VERSION, exported.model.graph
    values = [*graph.inputs, *graph.initializers.values(), *(value for node in graph for value in node.outputs)]
    for part in graph, *graph, *values:  # That version has metadata only on the model as a whole.
        part.metadata_props.clear()
    return exported
