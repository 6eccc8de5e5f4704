import functools
import os
import subprocess
import sys
import time
from pathlib import Path

import torch

from apg_bench.config.composer import Composer
from apg_bench.runs import checkpoints
from apg_bench.runs.directory import RunDirectory
from apg_bench.runs.learner import Learner

ROOT = Path(__file__).resolve().parents[1]
DATA, USER_DIR = ROOT / "tests" / "data", ROOT / "tests" / "user_dir"
PAPER_TASKS = ["point_mass_simple", "point_mass_navigate", "push_t", "franka_reach"]
ALL_TASKS = [*PAPER_TASKS, "push_t_contact", "cartpole_swingup"]
ROBOTS = ["hopper", "half_cheetah", "walker2d", "ant", "humanoid"]
QUICK = ["total_steps=6400", "eval.episodes=8", "eval.curve_episodes=4", "eval.points=2", "device=cpu"]
NETWORKS = [
    ["network.width=256"],
    ["network.width=37", "network.layer_norm=true"],
    ["network.hidden=[64,48,32]", "network.critic_hidden=[20]", "network.activation=elu"],
    ["network.hidden=[]", "network.critic_hidden=[8,8,8,8]", "network.activation=relu"],
    [
        "network.hidden=[90,17]",
        "network.activation=silu",
        "network.layer_norm=true",
        "network.state_dependent_std=true",
        "network.squash=true",
    ],
]
CPU = torch.device("cpu")
composer = functools.cache(Composer)


def config(*overrides, config_dir=None):
    return composer(config_dir).grid(["device=cpu", *overrides]).jobs[0].config


def learner(*overrides, config_dir=None):
    return Learner(config(*overrides, config_dir=config_dir))


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def perturb(state, size=0.05):
    """Leave the initial weights and normaliser, whose zeros and ones would hide mistakes."""
    generator = seeded(1)
    with torch.no_grad():
        for network in state.policy.actor, state.critic:
            network.weights += size * torch.randn(network.weights.shape, generator=generator).to(network.weights)
    normalizer = state.policy.normalizer
    normalizer.update(0.2 + 0.7 * torch.randn(8, 8, len(normalizer.shift), generator=generator).to(normalizer.shift))


def relative_error(value, truth):
    return float((value - truth).norm() / truth.norm())


def start(*arguments, env=None, **options):
    """`apg-bench` as a process of its own."""
    command = [sys.executable, "-m", "apg_bench", *map(str, arguments)]
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "stdin": subprocess.DEVNULL, "text": True}
    return subprocess.Popen(command, env={**os.environ, **(env or {})}, **streams, **options)


def wait_for(condition, process=None, seconds=300):
    deadline = time.monotonic() + seconds
    while not condition():
        assert process is None or process.poll() is None, process.stdout.read()
        assert time.monotonic() < deadline
        time.sleep(0.002)


def untimed_metrics(path):
    return [{key: value for key, value in row.items() if key != "seconds"} for row in RunDirectory(path).metrics()]


def _without_text(tree):
    if isinstance(tree, dict):
        return {key: _without_text(value) for key, value in tree.items() if not isinstance(value, str)}
    return [*map(_without_text, tree)] if isinstance(tree, list | tuple) else tree


def assert_same_run(first, second):
    """The whole training state and every metric, bit for bit."""
    states = [checkpoints.load_latest(path)["state"] for path in (first, second)]
    torch.testing.assert_close(*map(_without_text, states), rtol=0, atol=0)
    assert untimed_metrics(first) == untimed_metrics(second)
    assert RunDirectory(first).result()["eval"] == RunDirectory(second).result()["eval"]


def tensorboard_points(path):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    events = EventAccumulator(str(path / "tensorboard"), purge_orphaned_data=False).Reload()
    return {tag: [(point.step, point.value) for point in events.Scalars(tag)] for tag in events.Tags()["scalars"]}


def assert_compiles_to_ptx(kernels, folder):
    import warp as wp

    for index, kernel in enumerate(kernels):
        wp.compile_aot_module(kernel.module, arch=80, module_dir=folder / str(index), use_ptx=True)
        (ptx,) = (folder / str(index)).glob("*.ptx")
        assert f".entry {kernel.key}" in ptx.read_text()
