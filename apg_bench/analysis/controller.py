"""All that stands between a robot's sensors and its motors, as one stateless ONNX file."""

import itertools
import json
import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

import mujoco
import torch
from torch import Tensor, nn

from apg_bench.agent.policy import GreedyPolicy
from apg_bench.analysis.export import as_onnx, quiet_exporter, without_paths
from apg_bench.analysis.scene_files import is_unedited, refuse_foreign_file, scene_xml
from apg_bench.errors import UserError
from apg_bench.paths import PACKAGE
from apg_bench.tasks.fields import Fields, Layout
from apg_bench.tasks.robots.controlled import Controlled

log = logging.getLogger(__name__)


class Controller(nn.Module):
    """(each of the task's `sense`, memory) -> (each output of its `actuate`, next memory)

    The memory holds whether it has begun, the task's remembered fields, and the observations' earlier values.
    """

    def __init__(self, task: Controlled, policy: GreedyPolicy) -> None:
        super().__init__()
        self.task, self.policy, state = task, policy, task.fields(task.reset(2, torch.Generator()))
        self.terms = {
            name: term.options.history for name, term in task.observation_terms.items() if not term.options.critic_only
        }
        earlier = {
            f"_{name}": state.stored_fields[f"_{name}"][:, 1:] for name, history in self.terms.items() if history > 1
        }
        own = {name: getattr(state, name) for name in task.remembered}
        self.layout = Layout({"_has_begun": torch.zeros(2, 1)} | own | earlier)
        self.example = {name: value.clone() for name, value in task.sense(state).items()}
        self.example["memory"] = torch.zeros(2, sum(self.layout.sizes))
        self.outputs = [*task.actuate(state, torch.zeros(2, task.action_dim))[1], "next_memory"]

    def forward(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        sensed = dict(zip(self.example, inputs, strict=True))
        memory = self.layout.unpack(sensed.pop("memory"))
        has_begun = memory["_has_begun"] > 0
        memory |= {name: memory[name].where(has_begun, first) for name, first in self.task.first_memory(sensed).items()}
        state, shown = Fields(sensed | memory), []
        for name, history in self.terms.items():
            values = self._observe(name, state)[:, None]
            if history > 1:
                values = torch.cat([values, memory[f"_{name}"].where(has_begun[..., None], values)], 1)
                memory[f"_{name}"] = values[:, :-1]
            shown.append(values.flatten(1))
        state, outputs = self.task.actuate(state, self.policy(torch.cat(shown, 1)))
        memory |= {name: getattr(state, name) for name in self.task.remembered}
        memory["_has_begun"] = torch.ones_like(memory["_has_begun"])
        return *outputs.values(), torch.cat([memory[name].flatten(1) for name in self.layout.shapes], 1)

    def _observe(self, name: str, state: Fields) -> Tensor:
        try:
            value = self.task.observation_terms[name].function(state)
        except UserError as error:
            raise UserError(
                f"The actor's observation {name} reads what a controller does not have: {error}. "
                f"Train with +env.observations.{name}.critic_only=true"
            ) from None
        return value[:, None] if value.ndim == 1 else value.flatten(1)


def export_controller(task: Controlled, policy: GreedyPolicy, folder: Path) -> list[Path]:
    """The controller, the compiled model that it is played on, the script that plays it, and that model as MJCF."""
    paths = [folder / name for name in ("controller.onnx", "model.mjb", "play.py", "model.xml")]
    refuse_foreign_file(paths[3])
    write_controller(task, policy, paths[0])
    mujoco.mj_saveModel(task.scene(), str(paths[1]))
    script = (PACKAGE / "assets" / f"play_{task.player}.py").read_bytes()
    paths[2] = _write_keeping_edits(script, paths[2], script.__eq__)
    paths[3] = _write_keeping_edits(scene_xml(task.scene_spec(), folder), paths[3], is_unedited)
    return paths


def write_controller(task: Controlled, policy: GreedyPolicy, path: Path) -> None:
    controller = Controller(task, policy.float()).eval()
    example, batch = tuple(controller.example.values()), torch.export.Dim("batch")
    controller(*example)  # What the task caches must not be made while it is traced.
    with quiet_exporter():
        program = torch.export.export(controller, example, dynamic_shapes=(tuple({0: batch} for _ in example),))
        exported: Any = as_onnx(without_paths(program), list(controller.example), controller.outputs)
    exported.model.metadata_props["controller"] = json.dumps(task.description())
    path.parent.mkdir(parents=True, exist_ok=True)
    exported.save(path, external_data=False)


def _write_keeping_edits(content: bytes, wanted: Path, is_ours: Callable[[bytes], bool]) -> Path:
    """Users edit the script and the model, so a file that may have been edited is never overwritten."""
    names = itertools.chain([wanted], (wanted.with_stem(f"{wanted.stem}_{number}") for number in itertools.count(2)))
    path = next(path for path in names if not path.exists() or is_ours(path.read_bytes()))
    if path != wanted:
        log.warning("Warning: %s differs from this export's, and was kept. The new one is %s.", wanted, path.name)
    path.write_bytes(content)
    return path
