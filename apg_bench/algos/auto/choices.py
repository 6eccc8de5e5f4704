"""The keys that are `auto` in the YAML file, chosen from the task and the kind of device. Nothing is timed."""

import functools
import json
import logging
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import torch

from apg_bench.activity import doing
from apg_bench.algos.auto.multi_start import heat_steps
from apg_bench.compiler.graph import UntraceableError
from apg_bench.config import components, machine, yaml_files
from apg_bench.config.fields import Positive, checked, checked_value
from apg_bench.config.schema import MIN_ENVS_FOR_CUDA, LauncherConfig
from apg_bench.engines.gpu import CpuOnlyError, programs_for_gpu
from apg_bench.engines.programs import TaskPrograms, gradient_finding, programs_of
from apg_bench.errors import UserError
from apg_bench.tasks.base import offered_in_warp

log = logging.getLogger(__name__)
# Microseconds on one AVX2 core, for one step of one env:
LEARNING = 11.0
EACH_OBSERVATION = 0.07
EACH_OPERATION = 2e-4  # Of a compiled step.
IN_PYTORCH = 30.0
IN_GYMNASIUM = 150.0
# The seconds that a run plans for:
SHORT_SECONDS = 30  # At least.
LONG_SECONDS = 180  # From the long horizon on, with few actions.
SECONDS_AN_OBSERVATION = 30  # At most, since a policy of few inputs has little to learn.
MOST_SECONDS = 900
LONG_HORIZON = 500
FEW_ACTIONS = 6
DEEP = 96, 96, 96  # As costly as two layers of 128, and better at fitting a steep value function.
MOST_ACTIONS_IF_DEEP = 12
GAIT_SLOPE_GROWTH = 1.25
MOST_HEATS = 5
BEST_START_LENGTHS = 6  # The best start goes on for at least so many times the steps of one start.
GPU_ENVS = 4096
GPU_MINIBATCHES = 16
GPU_UPDATE_SHARE = 1 / 6  # Of the updates that a CPU would make, with its small batch.
FEWEST_GPU_UPDATES = 500


class _Choices(NamedTuple):
    total_steps: int
    num_envs: int
    gamma: float
    slopes: bool
    squash: bool
    rollout_steps: int
    epochs: int
    td_lambda: float
    step_limit: int
    heats: int = 1
    adapts_gamma: bool = True
    minibatches: int = 4
    entropy_weight: float = 0.005
    relative_entropy_weight: float = 0.02
    slope_growth: float = 1.1
    init_log_std: float = 0.18
    width: int = 128
    hidden: list[int] | None = None


def choose(values: Mapping[str, Any]) -> dict[str, Any]:
    """A config's unchecked values, with each `auto` of ours filled in."""
    env = components.normalized(values["env"], "env")
    is_own = not env["_target_"].startswith("apg_bench.")
    # A user's class may be defined anew under the same name.
    kind = components.find(env["_target_"], "env")
    chosen = _choices(json.dumps(env), kind, is_own and values["gradient_check"] != "skip")
    if _will_have_gpu(values) and (larger := _for_gpu(chosen, values)) and _compiles_for_gpu(json.dumps(env), kind):
        chosen = larger
    chosen = chosen._replace(adapts_gamma=values["gamma"] == "auto")
    if values["network"]["width"] != "auto":
        chosen = chosen._replace(hidden=None)
    elif values.get("init_from") and (stored := Path(values["init_from"], "config.yaml")).is_file():
        network = yaml_files.load(stored).get("network", {})  # Its weights need its shape.
        chosen = chosen._replace(**{key: network.get(key, getattr(chosen, key)) for key in ("width", "hidden")})
    slopes = chosen.slopes if (slopes := values["algo"].get("slopes")) == "auto" else slopes
    if slopes and chosen.relative_entropy_weight:  # That takes its place.
        chosen = chosen._replace(entropy_weight=0.0)
    values = {**values, "algo": {"adapts_gamma": "auto", **values["algo"]}}  # A user's copy of the file may lack it.
    steps = chosen.total_steps if values["total_steps"] == "auto" else values["total_steps"]
    if isinstance(steps, int | float):  # A shorter run has less to spare for several starts.
        heat = heat_steps(chosen.step_limit)
        chosen = chosen._replace(heats=int(max(min(steps // heat - BEST_START_LENGTHS, chosen.heats), 1)))
        if isinstance(heats := values["algo"].get("heats"), int | float) and heats > 1 and heats * heat >= steps:
            raise UserError(f"algo.heats={heats}: each takes {heat:,} steps, and total_steps is {steps:,.0f}")

    def filled(node: Mapping[str, Any]) -> dict[str, Any]:
        return {key: getattr(chosen, key, value) if value == "auto" else value for key, value in node.items()}

    return filled(values) | {key: filled(values[key]) for key in ("algo", "network")}


def _will_have_gpu(values: Mapping[str, Any]) -> bool:
    if values["device"] == "cpu" or values["engine"] == "torch" or values["dtype"] != "float32":
        return False
    if values["device"] != "auto":
        return True
    launcher = checked(LauncherConfig, values["launcher"], "launcher.")
    return bool(launcher.gpus or launcher.has_own_gpus) if launcher.name == "slurm" else machine.gpu_count() > 0


def _for_gpu(on_cpu: _Choices, values: Mapping[str, Any]) -> _Choices | None:
    """A GPU takes no longer for thousands of envs than for a hundred. None if the user's keys allow too few."""

    def given(value: Any, otherwise: float) -> Any:
        return otherwise if value == "auto" else int(float(value))  # It is checked, but may still be text.

    envs, steps = given(values["num_envs"], GPU_ENVS), given(values["total_steps"], math.inf)
    rollout = given(values["algo"].get("rollout_steps", "auto"), on_cpu.rollout_steps)
    while values["num_envs"] == "auto" and steps < FEWEST_GPU_UPDATES * rollout * envs:
        envs //= 2
    if envs < MIN_ENVS_FOR_CUDA:
        return None
    updates = max(GPU_UPDATE_SHARE * on_cpu.total_steps / (rollout * on_cpu.num_envs), FEWEST_GPU_UPDATES)
    total_steps = int(float(f"{updates * rollout * envs:.2g}"))
    return on_cpu._replace(total_steps=total_steps, num_envs=envs, minibatches=GPU_MINIBATCHES, heats=1)


@functools.cache
def _compiles_for_gpu(node: str, kind: type) -> bool:
    task = components.build(json.loads(node), "env")
    try:
        return bool(programs_for_gpu(task)) and not offered_in_warp(task)
    except CpuOnlyError:
        return False


def usual_discount(task: Any) -> float:
    """Unless the task says how far, it looks half an episode ahead, and between 10 and 100 steps."""
    return round(1 - 1 / (getattr(task, "lookahead_steps", None) or min(max(task.step_limit / 2, 10), 100)), 4)


@functools.cache
@doing("Choosing the settings of algo=auto")
def _choices(node: str, kind: type, checks_gradient: bool) -> _Choices:
    task = components.build(json.loads(node), "env")
    with doing("Loading the task"):
        task.verify()
    cost = LEARNING + EACH_OBSERVATION * task.obs_dim + _step_microseconds(task)
    if (planned := 1e6 * _seconds(task) / cost) >= 2**62:
        raise UserError(f"env.training_seconds={task.training_seconds:g}: too long to count its steps")
    steps, gamma = int(float(f"{planned:.2g}")), usual_discount(task)
    if not task.differentiable:  # Its steps cost more than learning from them does.
        return _Choices(steps, 16, gamma, False, not task.discrete, 64, 8, 0.95, task.step_limit)
    slopes = task.has_gradients()
    if slopes and checks_gradient and (finding := gradient_finding(task, _programs(task))) and not finding.is_wrong:
        log.warning("Warning: %s So algo=auto follows PPO's gradient (algo.slopes).", finding.text)
        slopes = False
    if slopes and task.step_limit >= LONG_HORIZON and not getattr(getattr(task, "robot", None), "has_contacts", True):
        # Without contact, gradients stay true for longer, and there is no gait to choose by starting anew.
        return _as_advised(_Choices(steps, 64, gamma, slopes, True, 32, 2, 0.85, task.step_limit), task)
    heats = 1 if getattr(task, "training_seconds", None) else MOST_HEATS  # Such a budget has nothing to spare.
    return _as_advised(_Choices(steps, 128, gamma, slopes, True, 16, 2, 0.85, task.step_limit, heats), task)


def _as_advised(chosen: _Choices, task: Any) -> _Choices:
    if task.initial_noise is not None:
        noise = checked_value(Positive, task.initial_noise, "env.initial_noise")
        chosen = chosen._replace(init_log_std=round(math.log(noise), 2))
    chosen = chosen._replace(width=task.network_width or chosen.width)
    if _learns_a_gait(task):  # A deep network and little noise settle on slower ones.
        return chosen._replace(slope_growth=GAIT_SLOPE_GROWTH, relative_entropy_weight=0.0)
    is_deep = task.action_dim <= MOST_ACTIONS_IF_DEEP and not task.network_width and not task.training_seconds
    return chosen._replace(hidden=list(DEEP) if is_deep else None)


def _learns_a_gait(task: Any) -> bool:
    """Whether it has contacts and a trunk that is free, at least in a plane. With `initial_noise`, a gait is given."""
    robot: Any = getattr(task, "robot", None)
    if task.initial_noise is not None or not getattr(robot, "has_contacts", False):
        return False
    return robot.nv - robot.nu >= 3 and robot.mj.dof_bodyid[0] == robot.mj.dof_bodyid[2]


def _seconds(task: Any) -> float:
    """Longer episodes and more actions take longer to learn."""
    if declared := getattr(task, "training_seconds", None):
        return declared
    most = min(LONG_SECONDS, SECONDS_AN_OBSERVATION * task.obs_dim)
    for_length = min(max(LONG_SECONDS * task.step_limit / LONG_HORIZON, SHORT_SECONDS), most)
    return min(for_length * max(task.action_dim / FEW_ACTIONS, 1) ** 1.6, MOST_SECONDS)


def _step_microseconds(task: Any) -> float:
    """With its gradient."""
    if not task.differentiable:
        return IN_GYMNASIUM
    if hasattr(task, "step_microseconds"):
        return task.step_microseconds()
    if offered_in_warp(task):
        return 0.0
    return EACH_OPERATION * programs.step.program.work if (programs := _programs(task)) else IN_PYTORCH


def _programs(task: Any) -> TaskPrograms | None:
    try:
        with torch.random.fork_rng(devices=[]):
            return programs_of(task)
    except UntraceableError:
        return None
