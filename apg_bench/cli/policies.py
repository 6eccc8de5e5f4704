"""The commands that run a task or a stored policy: `eval`, `render`, `export`, `gradients` and `check`."""

import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

from apg_bench.activity import doing
from apg_bench.config import components
from apg_bench.errors import UserError
from apg_bench.runs.directory import RunDirectory, to_json

VIDEO_PIXELS = 400


def _open(options: Namespace, *extra: str) -> Any:
    RunDirectory.existing(options.run)  # A wrong path is answered before PyTorch loads.
    with doing("Loading the run and its task"):
        from apg_bench.runs.stored import StoredRun

        return StoredRun(options.run, [*extra, *getattr(options, "overrides", [])])


def evaluate(options: Namespace) -> None:
    run = _open(options)
    from apg_bench.runs import evaluation

    episodes, seed = run.config.eval.episodes, run.config.eval.seed
    if options.gym:
        scores = evaluation.evaluate_in_gymnasium(run.task, run.greedy_policy().policy, options.gym, episodes, seed)
    else:
        scores = evaluation.evaluate(run.engine, run.policy, episodes, seed)
        in_mujoco, warnings = evaluation.mujoco_scores(run.engine, run.policy, run.config.eval)
        scores |= in_mujoco
        for text in warnings:
            print(f"Warning: {text}", file=sys.stderr)
    print(to_json(scores, indent=2), end="")


def render(options: Namespace) -> None:
    if "=" in str(options.run) and not options.run.exists():
        return _render_clips(options)
    run, path = _open(options), options.output or options.run / "policy.gif"
    from apg_bench.runs.video import check_name, episode_frames, write_video

    check_name(path)
    seed, rate = run.config.eval.seed, run.task.frames_per_second
    if getattr(run.task, "player", None) == "track" and run.task.has_controller:
        from apg_bench.analysis import tracking

        played = tracking.play_clips(run.task, run.standalone_policy(), options.episodes, seed)
        tracking.write_figure(run.task, played, figure := path.with_name(f"{path.stem}_errors"))
        print(f"Wrote {figure}.png", flush=True)
        write_video(path, tracking.frames_of(run.task, played, VIDEO_PIXELS), rate)
    else:
        engine, policy = run.to_watch()
        write_video(path, episode_frames(engine, policy, options.episodes, seed, VIDEO_PIXELS), rate)
    print(f"Wrote {path}")


def _render_clips(options: Namespace) -> None:
    from apg_bench.config.composer import Composer
    from apg_bench.runs.video import check_name, write_video

    check_name(path := options.output or Path("clip.gif"))
    config = Composer(options.config_dir).config(["algo=ppo", "device=cpu", str(options.run), *options.overrides])
    if getattr(task := components.build(config.env, "env"), "player", None) != "track":
        raise UserError(f"env={config.env['name']} has no clip to play; give render the directory of a run")
    _print_findings(task)
    poses = (qpos for clip in task.reference.clips for qpos in clip.qpos[:: task.steps_a_frame])
    write_video(path, (task.picture(qpos, None, VIDEO_PIXELS) for qpos in poses), task.frames_per_second)
    print(f"Wrote {path}")


def _print_findings(task: Any) -> None:
    for text in (*task.findings(), *(f"Warning: {text}" for text in task.approximations())):
        print(text, flush=True)


def export(options: Namespace) -> None:
    run = _open(options)
    from apg_bench.analysis.export import export_policy

    paths = export_policy(run.standalone_policy(), folder := options.output or options.run / "export")
    if getattr(run.task, "has_controller", False):
        from apg_bench.analysis.controller import export_controller

        paths += export_controller(run.task, run.standalone_policy(), folder)
    for path in paths:
        print(f"Wrote {path}")


def robustness(options: Namespace) -> None:
    run = _open(options)
    if not getattr(run.task, "has_controller", False) or not run.task.gives_joint_targets:
        name = run.config.env["name"]
        raise UserError(
            f"{options.run} has env={name}; robustness is for walk, track, and tasks with the part JointTargets"
        )
    from apg_bench.analysis.robustness import robustness_table

    print(robustness_table(run.task, run.standalone_policy(), options.episodes, run.config.eval.seed))


def gradients(options: Namespace) -> None:
    run, folder = _open(options), options.output or options.run / "gradients"
    if not run.task.differentiable:
        raise UserError(f"env={run.config.env['name']} is a black box, so it has no analytic gradient to measure")
    if options.batches < 2 or options.batch < 2:
        raise UserError("--batch and --batches must each be at least 2, for a baseline and a variance")
    from apg_bench.algos.world_model import WorldModel
    from apg_bench.analysis.gradient_report import write_gradient_report
    from apg_bench.analysis.gradients import Estimators, measure

    estimators = Estimators(run.engine, run.policy, run.config.gamma, run.config.eval.seed)
    study = measure(estimators, options.lengths, options.batch, options.batches, options.reference)
    print(write_gradient_report(study, folder))
    if isinstance(algorithm := components.build(run.config.algo, "algo"), WorldModel):
        from apg_bench.analysis.model_gradients import ModelStudy, write_model_report

        memory, horizons = run.saved_state["memory"], sorted(set(study.horizons["horizon"]))
        models = ModelStudy(run.engine, run.policy, algorithm, run.config.gamma, run.config.eval.seed)
        table = models.table(horizons, memory.get("model", {}).get("data"), len(memory.get("replay", ())))
        print(f"\n{write_model_report(table, folder)}")
    print(f"\nThe tables and figures are in {folder}")


def check(options: Namespace) -> int:
    from apg_bench.config.composer import Composer
    from apg_bench.config.machine import check_runnable

    capability = getattr(options, "cuda", None)
    overrides = ["algo=ppo", "device=cpu", *options.overrides, *(["device=cpu"] if capability else [])]
    config = Composer(options.config_dir).config(overrides)
    if capability:
        return _check_for_gpu(config, capability)
    if not config.task_settings.differentiable:
        raise UserError(f"env={config.env['name']} is a black box; use gymnasium.utils.env_checker for it")
    check_runnable(config)
    from apg_bench.analysis.check import check_task

    task, failures = components.build(config.env, "env"), 0
    _print_findings(task)
    for name, problem in check_task(config):
        print(f"ok    {name}" if problem is None else f"FAIL  {name}: {problem}", flush=True)
        failures += problem is not None
    print(f"env={config.env['name']} " + (f"failed {failures} of the checks." if failures else "passed every check."))
    return int(failures > 0)


def _check_for_gpu(config: Any, capability: int) -> int:
    from apg_bench.compiler import nvrtc

    nvrtc.target_for(capability)  # An NVRTC that is missing or too new is named before the task is traced.
    from apg_bench.analysis.cuda_check import describe_kernels
    from apg_bench.config.machine import why_not_compiled
    from apg_bench.engines.gpu import CpuOnlyError

    name = f"env={config.env['name']}"
    config.task_settings.verify()
    try:
        if config.task_settings.differentiable and (obstacle := why_not_compiled(config)):
            raise CpuOnlyError(f"does not compile: {obstacle}")
        for text in describe_kernels(config.task_settings, capability):
            print(text, flush=True)
    except CpuOnlyError as error:
        print(f"FAIL  {name} {error}.")
        return 1
    print(f"Nothing keeps {name} off an sm_{capability} GPU.")
    return 0
