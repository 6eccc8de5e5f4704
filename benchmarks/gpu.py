"""Whether training on this machine's GPU is right, and how fast it is.

    python -m benchmarks.gpu --model unitree_go1/scene.xml

Each finding is printed and added to a file as soon as it is known. The exit code is 1 if a check fails.
Without a GPU it runs small versions on a stand-in device, whose speeds mean nothing.
"""

import argparse
import functools
import io
import itertools
import json
import sys
import tempfile
import time
import traceback
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import apg_bench
from apg_bench.activity import doing, heartbeat
from apg_bench.algos.auto.choices import GPU_ENVS, GPU_MINIBATCHES
from apg_bench.algos.state import generator_for
from apg_bench.compiler import cuda, nvrtc
from apg_bench.config.composer import Composer
from apg_bench.engines.base import Engine
from apg_bench.engines.objective import Objective
from apg_bench.jobs.worker import log_to_stderr
from apg_bench.runs.directory import RunDirectory
from apg_bench.runs.evaluation import evaluate
from apg_bench.runs.learner import Learner, engine_for

HAS_GPU = torch.cuda.is_available()
ALGOS = "apg", "ppo", "auto"
WARM_UPDATES = 6  # By then the optimiser has warmed up, and every graph is recorded.
MAX_SYNCS = 3
LEARNED_SHARE = 0.7  # Of what the same run gains on the CPU.
LEARNING_TASK = "env=point_mass_simple env.horizon=20 num_envs=512 network.width=32 eval.curve_episodes=128"
LEARNING = {
    "apg": "total_steps=307200 lr=0.01",
    "ppo": "total_steps=204800 lr=0.003 gamma=0.9 network.init_log_std=-1 "
    "algo.rollout_steps=10 algo.epochs=2 algo.minibatches=2",
    "auto": "total_steps=204800 algo.rollout_steps=8 algo.epochs=1 algo.minibatches=4 algo.restart_share=0",
}
TOLERANCES = {"rewards": 1e-3, "action gradients": 2e-2}  # For the median env.
Finding = tuple[bool | None, str]  # Whether a check passed, or None for a measurement.


@dataclass
class Sizes:
    envs: int = 1024
    speed_envs: tuple[int, ...] = 128, 1024, 4096, 16384
    speed_seconds: float = 2.0  # Of each timing, at least.
    walking_envs: int = GPU_ENVS
    walking_seconds: float = 60.0
    algos: dict[str, str] = field(default_factory=lambda: dict.fromkeys(ALGOS, ""))  # Their overrides.


_SHORT = "env.horizon=8 algo.rollout_steps=4 algo.epochs=1 network.width=16 lr=0.01"
STAND_IN = Sizes(
    envs=32,
    speed_envs=(128,),
    speed_seconds=0.0,
    walking_envs=32,
    walking_seconds=1.0,
    algos={"apg": "env.horizon=8 lr=0.01", "ppo": _SHORT, "auto": _SHORT},
)


class Acceptance:
    """A section is a method that yields findings. Each task is compiled once for all of them."""

    def __init__(self, sizes: Sizes, tasks: dict[str, list[str]]) -> None:
        self.sizes, self.tasks, self.composer = sizes, tasks, Composer()
        self._engines: dict[tuple[str, str], Engine] = {}

    def kernels(self) -> Iterator[Finding]:
        """Making an engine compares a step with PyTorch's. Here a rollout is compared with the CPU's."""
        major, minor = torch.cuda.get_device_capability() if HAS_GPU else (9, 0)
        for task in self.tasks:
            learners = [self._learner(task, "auto", device) for device in ("cuda", "cpu")]
            program = learners[0].engine.programs.step.program  # type: ignore[attr-defined]
            for direction in "forward", "backward":
                image = nvrtc.compile_for(10 * major + minor, cuda.source_of(program, direction))
                yield None, f"{task}: the {direction} kernel {image}"
            there, here = map(_same_rollout, learners)
            for name, tolerance in TOLERANCES.items():
                errors = (there[name] - here[name]).norm(dim=1) / here[name].norm(dim=1).clamp_min(1e-12)
                median, most = errors.quantile(torch.tensor([0.5, 0.9])).tolist()
                text = f"{task}: {name} are off the CPU's by {median:.1e} in the median env, and {most:.1e} at 90%"
                yield median < tolerance, text

    def graphs(self) -> Iterator[Finding]:
        for task, algo in [*(("point mass", algo) for algo in ALGOS), *((task, "auto") for task in [*self.tasks][1:])]:
            learner = self._learner(task, algo, "cuda")
            _update(learner, WARM_UPDATES)
            counts = [_counts_of(learner.update) for _ in range(5)]
            most = {name: max(each[name] for each in counts) for name in counts[0]}
            said = [", ".join(f"{count:,} {name}" for name, count in most.items()), *learner.engine.warnings]
            text = f"{algo} on {task}: an update of {learner.config.budget.rollout_steps} steps has {'. '.join(said)}"
            yield most["syncs"] <= MAX_SYNCS and not learner.engine.warnings, text

    def resuming(self) -> Iterator[Finding]:
        """A resumed run starts without graphs, so this also shows that a replay gives what a plain call does."""
        for algo in ALGOS:
            whole, resumed = (self._learner("point mass", algo, "cuda") for _ in range(2))
            _update(whole, WARM_UPDATES)
            torch.save(whole.state.state_dict(), saved := io.BytesIO())
            _update(whole, 3)
            resumed.load(torch.load(io.BytesIO(saved.getvalue()), map_location="cpu"))
            _update(resumed, 3)
            gap = (whole.state.policy.actor.weights - resumed.state.policy.actor.weights).abs().max().item()
            yield gap == 0, f"{algo}: a resumed run's weights differ from the whole run's by {gap:.1e}"

    def learning(self) -> Iterator[Finding]:
        """Whole runs, as a user starts them."""
        for algo, own in LEARNING.items():
            settings = dict(each.split("=") for each in f"algo={algo} {LEARNING_TASK} {own}".split())
            (first, there), (_, here) = (_first_and_last_return(settings, device) for device in ("cuda", "cpu"))
            text = f"{algo}: a short run takes the return from {first:.3g} to {there:.3g}, and on the CPU to {here:.3g}"
            yield there - first > LEARNED_SHARE * (here - first) > 0, text

    def speed(self) -> Iterator[Finding]:
        """Of `algo=auto`'s whole training, with the same settings on both sides."""
        for task, envs in itertools.product(self.tasks, self.sizes.speed_envs):
            there, here = (self._rate(task, device, f"num_envs={envs}") for device in ("cuda", "cpu"))
            yield None, f"{task}, {envs:,} envs: {there:,.0f} steps a second, {there / here:.2f} times one CPU core's"

    def walking(self) -> Iterator[Finding]:
        """The last task, with `algo=auto`'s own batch, for as many steps as fit the time."""
        task, envs = [*self.tasks][-1], self.sizes.walking_envs
        steps = max(int(self.sizes.walking_seconds * self._rate(task, "cuda", f"num_envs={envs}")), 16 * envs)
        learner = self._learner(task, "auto", "cuda", f"num_envs={envs}", f"total_steps={steps}")
        seconds = _update(learner, learner.config.budget.updates)
        scores = evaluate(learner.engine, learner.state.policy, 64, 0)
        found = ", ".join(f"{name} {value:.3g}" for name, value in scores.items() if value is not None)
        yield None, f"{task}: {steps:,} steps in {seconds:.0f} s give {found}"

    def _learner(self, task: str, algo: str, device: str, *overrides: str) -> Learner:
        usual = [f"algo={algo}", f"device={device}", "threads=1", f"num_envs={self.sizes.envs}", "total_steps=1e9"]
        usual += ["algo.heats=1", f"algo.minibatches={GPU_MINIBATCHES if HAS_GPU else 4}"] if algo == "auto" else []
        config = self.composer.config([*self.tasks[task], *usual, *self.sizes.algos[algo].split(), *overrides])
        # A small task gets a new engine, so that no learner finds another's graphs.
        if task == "point mass" or (task, device) not in self._engines:
            self._engines[task, device] = engine_for(config)
        learner = Learner(config, self._engines[task, device])
        learner.let_rollouts_share_tensors()
        return learner

    def _rate(self, task: str, device: str, *overrides: str) -> float:
        learner = self._learner(task, "auto", device, *overrides)
        _update(learner, 1 if device == "cpu" else WARM_UPDATES)
        steps, seconds = learner.state.counters.env_steps, _update(learner, 1)
        while seconds < self.sizes.speed_seconds:
            seconds += _update(learner, 1)
        return (learner.state.counters.env_steps - steps) / seconds


def _update(learner: Learner, count: int) -> float:
    """The seconds that so many updates take."""
    began = time.perf_counter()
    with doing("Training", count, "updates") as training:
        for _ in training.through(range(count)):
            learner.update()
    learner.state.policy.normalizer.count.item()  # Wait for the device to finish.
    return time.perf_counter() - began


def _same_rollout(learner: Learner, steps: int = 8) -> dict[str, Tensor]:
    """Each is [env, number], from the same policy, starts and noise on any device."""
    engine, state, generator = learner.engine, learner.state, generator_for("analysis", 0)
    noise = torch.randn(
        steps, learner.config.num_envs, engine.task.action_dim + engine.task.noise_dim, generator=generator
    )
    engine.restock(state.envs, steps, generator)
    objective = Objective(0.99, restarts=True, lam=0.9, per_action=True)
    rollout: Any = engine.rollout(state.policy, state.envs, 0.3 * noise.to(engine.device), objective=objective)
    return {
        "rewards": rollout.rewards.cpu().T,
        "action gradients": rollout.action_gradients.cpu().transpose(0, 1).flatten(1),
    }


def _counts_of(call: Callable[[], Any]) -> dict[str, int]:
    if not HAS_GPU:
        from benchmarks.stand_in import counts

        counts.clear()
        call()
        return {name: counts[name] for name in ("syncs", "launches", "replays", "replayed launches")}
    with warnings.catch_warnings(record=True, action="always") as caught:
        torch.cuda.set_sync_debug_mode("warn")
        call()
        torch.cuda.set_sync_debug_mode("default")
    return {"syncs": sum("called a synchronizing" in str(each.message) for each in caught)}


def _first_and_last_return(settings: dict[str, Any], device: str) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as folder:
        apg_bench.train(settings | {"eval.points": 1}, device=device, logger="none", directory=folder)
        first, *_, last = RunDirectory(Path(folder)).metrics("eval")
    return first["held_return"], last["held_return"]


SECTIONS = "kernels", "graphs", "resuming", "learning", "speed", "walking"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("sections", nargs="*", default=SECTIONS, help=f"of {', '.join(SECTIONS)} (default: all)")
    parser.add_argument("--model", type=Path, help="the robot that walks (default: the packaged quadruped)")
    parser.add_argument("-o", "--output", type=Path, default=Path("outputs/gpu.txt"), help="(default: %(default)s)")
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"no such section: {', '.join(unknown)}")
    if options.model and not options.model.is_file():
        parser.error(f"--model {options.model}: no such file")
    tasks = {"point mass": ["env=point_mass_navigate"]}
    tasks |= {"Ant": ["env=ant"], "the packaged quadruped": ["env=walk"]} if HAS_GPU else {"Hopper": ["env=hopper"]}
    if options.model:
        tasks.pop("the packaged quadruped", None)
        tasks[str(options.model)] = ["env=walk", f"env.model={json.dumps(str(options.model), ensure_ascii=False)}"]
    if not HAS_GPU:
        import benchmarks.stand_in  # noqa: F401
    options.output.parent.mkdir(parents=True, exist_ok=True)
    torch.set_num_threads(1)
    log_to_stderr()
    with heartbeat("Testing the GPU"), options.output.open("a", buffering=1, encoding="utf-8") as file:
        say = functools.partial(_say, file, time.perf_counter())
        device = torch.cuda.get_device_name() if HAS_GPU else "No GPU, so a stand-in whose speeds mean nothing"
        say(None, f"{device}; PyTorch {torch.__version__}; {time.strftime('%Y-%m-%d %H:%M')}")
        acceptance = Acceptance(Sizes() if HAS_GPU else STAND_IN, tasks)
        verdicts = [say(*finding) for section in options.sections for finding in _findings(acceptance, section)]
        return int(
            not say(False not in verdicts, f"{verdicts.count(True)} checks passed, and {verdicts.count(False)} failed")
        )


def _findings(acceptance: Acceptance, section: str) -> Iterator[Finding]:
    try:
        for verdict, text in getattr(acceptance, section)():
            yield verdict, f"{section}: {text}"
    except Exception:  # The other sections may still tell where the fault lies.
        yield False, f"{section}: {traceback.format_exc()}"


def _say(file: Any, began: float, verdict: bool | None, text: str) -> bool | None:
    line = f"{time.perf_counter() - began:4.0f} s  { {True: 'ok', False: 'FAIL', None: ''}[verdict]:4}  {text}"
    for stream in sys.stdout, file:
        print(line, file=stream, flush=True)
    return verdict


if __name__ == "__main__":
    sys.exit(main())
