"""All that stands between a robot's sensors and its motors, as one stateless ONNX file."""

import itertools
import json
import logging
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import mujoco
import torch
from torch import Tensor, nn

from apg_bench.agent.policy import PolicyWithHistory, StandalonePolicy
from apg_bench.analysis.export import as_onnx, quiet_exporter, without_paths
from apg_bench.analysis.scene_files import is_unedited, refuse_foreign_file, scene_xml
from apg_bench.errors import UserError
from apg_bench.paths import PACKAGE
from apg_bench.tasks.fields import Fields, Layout
from apg_bench.tasks.history import without_history
from apg_bench.tasks.robots.parts_task import PartsTask

log = logging.getLogger(__name__)
EXAMPLE_STARTS = 10
SHARED_IMPORT = re.compile(r"^from apg_bench\.assets\.(\w+) import .*\n", re.MULTILINE)


class Controller(nn.Module):
    """(each of the task's `sense`, memory) -> (each output of its `actuate`, next memory)

    The memory holds whether it has begun, the task's remembered fields, and the observations' earlier values.
    """

    def __init__(self, task: PartsTask, policy: StandalonePolicy) -> None:
        super().__init__()
        if problem := task.problem_of_controller():
            raise UserError(problem)
        self.task, self.policy, state = task, policy, task.fields(task.reset(2, torch.Generator()))
        self.terms = {name: term for name, term in task.observation_terms.items() if not term.options.critic_only}
        kept = {"_has_begun": torch.zeros(2, 1)} | {name: getattr(state, name) for name in task.remembered_fields}
        longer = [f"_{name}" for name, term in self.terms.items() if term.options.history > 1]
        kept |= {name: state.stored_fields[name][:, 1:] for name in longer}
        if isinstance(policy, PolicyWithHistory):
            kept["_of_policy"] = torch.zeros(2, policy.memory_size)
        self.layout = Layout(kept)
        self.example = {name: value.clone() for name, value in task.sense(state).items()}
        self.example["memory"] = torch.zeros(2, sum(self.layout.sizes))
        self.outputs = [*task.actuate(state, torch.zeros(2, task.action_dim))[1], "next_memory"]

    def forward(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        sensed = dict(zip(self.example, inputs, strict=True))
        memory = self.layout.unpack(sensed.pop("memory"))
        has_begun = memory["_has_begun"] > 0
        firsts = self.task.first_memory(sensed | memory)
        memory |= {name: memory[name].where(has_begun, first) for name, first in firsts.items()}
        state, shown = Fields(sensed | memory), []
        for name, term in self.terms.items():
            values = term.function(state).reshape(has_begun.shape[0], 1, -1)
            if term.options.history > 1:
                values = torch.cat([values, memory[f"_{name}"].where(has_begun[..., None], values)], 1)
                memory[f"_{name}"] = values[:, :-1]
            shown.append(values.flatten(1))
        if "_of_policy" in memory:
            action, memory["_of_policy"] = self.policy(torch.cat(shown, 1), memory["_of_policy"])
        else:
            action = self.policy(torch.cat(shown, 1))
        state, outputs = self.task.actuate(state, action)
        memory |= {name: getattr(state, name) for name in self.task.remembered_fields}
        memory["_has_begun"] = torch.ones_like(memory["_has_begun"])
        return *outputs.values(), torch.cat(
            [memory[name].reshape(has_begun.shape[0], -1) for name in self.layout.shapes], 1
        )


def export_controller(task: PartsTask, policy: StandalonePolicy, folder: Path) -> list[Path]:
    """The controller, the compiled model that it is played on, the script that plays it, and that model as MJCF."""
    paths = [folder / name for name in ("controller.onnx", "model.mjb", "play.py", "model.xml")]
    refuse_foreign_file(paths[3])
    write_controller(task, policy, paths[0])
    mujoco.mj_saveModel(task.scene(), str(paths[1]))
    script = _whole_script(f"play_{task.player or 'task'}")
    paths[2] = _write_keeping_edits(script, paths[2], script.__eq__)
    paths[3] = _write_keeping_edits(scene_xml(task.models.scene_spec(), folder), paths[3], is_unedited)
    return paths


def write_controller(task: PartsTask, policy: StandalonePolicy, path: Path) -> None:
    controller = Controller(task := without_history(task), policy.float()).eval()
    example, batch = tuple(controller.example.values()), torch.export.Dim("batch")
    controller(*example)  # What the task caches must not be made while it is traced.
    with quiet_exporter():
        program = torch.export.export(controller, example, dynamic_shapes=(tuple({0: batch} for _ in example),))
        exported: Any = as_onnx(without_paths(program), list(controller.example), controller.outputs)
    about = task.description() | ({} if task.player else _examples(task))
    ends = itertools.accumulate(controller.layout.sizes, initial=0)
    about["memory_offsets"] = {
        name: at for name, at in zip(controller.layout.shapes, ends, strict=False) if name[0] != "_"
    }
    exported.model.metadata_props["controller"] = json.dumps(about)
    path.parent.mkdir(parents=True, exist_ok=True)
    exported.save(path, external_data=False)


def _examples(task: PartsTask) -> dict[str, Any]:
    """The script of a user's task knows none of its code, so it begins from these states, with these inputs."""
    state = task.fields(task.reset(EXAMPLE_STARTS, torch.Generator().manual_seed(0)))
    values = {"qpos": state.qpos, "qvel": state.qvel} | task.sense(state)
    starts = [{name: value[number].tolist() for name, value in values.items()} for number in range(EXAMPLE_STARTS)]
    return {"example_starts": starts, "all_joint_names": [task.scene().joint(n).name for n in range(task.scene().njnt)]}


def _whole_script(name: str) -> bytes:
    """With the code that it imports from the other scripts in place of those imports."""
    text, included = (PACKAGE / "assets" / f"{name}.py").read_text(), set[str]()

    def code_of(found: re.Match[str]) -> str:
        if found[1] in included:
            return ""
        included.add(found[1])
        return (
            SHARED_IMPORT.sub(code_of, (PACKAGE / "assets" / f"{found[1]}.py").read_text().split('"""\n', 1)[1]) + "\n"
        )

    return SHARED_IMPORT.sub(code_of, text).encode()


def _write_keeping_edits(content: bytes, wanted: Path, is_ours: Callable[[bytes], bool]) -> Path:
    """Users edit the script and the model, so a file that may have been edited is never overwritten."""
    names = itertools.chain([wanted], (wanted.with_stem(f"{wanted.stem}_{number}") for number in itertools.count(2)))
    path = next(path for path in names if not path.exists() or is_ours(path.read_bytes()))
    if path != wanted:
        log.warning("Warning: %s differs from this export's, and was kept. The new one is %s.", wanted, path.name)
    path.write_bytes(content)
    return path
