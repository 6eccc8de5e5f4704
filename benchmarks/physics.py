"""A robot's step with its gradient, against other simulators' steps on the same file with the same integrator."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import mujoco
import torch

from apg_bench import make_task
from apg_bench.engines.programs import programs_of
from benchmarks.rounds import Row, Run, compare, take_turns

ENVS, SECONDS = 64, 0.4


def rate_of(work: Callable[[], Any], steps: int, seed: int) -> Run:
    """Env steps a second, if `work` makes so many."""
    count, began = 0, time.perf_counter()
    while time.perf_counter() - began < SECONDS:
        work()
        count += steps
    return {"rate": count / (time.perf_counter() - began)}


def physics() -> Iterator[Row]:
    for name in "hopper", "ant":
        task: Any = make_task(name)
        step, generator = programs_of(task).step, torch.Generator().manual_seed(0)
        inputs = torch.cat([task.reset(ENVS, generator), torch.zeros(ENVS, task.action_dim)], 1)
        for _ in range(30):  # Onto the floor, where the contacts are.
            inputs[:, task.state_dim :].uniform_(-1, 1, generator=generator)
            inputs[:, : task.state_dim] = step.forward(inputs)[:, : task.state_dim]
        d_outputs = torch.ones(ENVS, step.program.sizes[3])
        with_gradient = partial(step.backward, inputs, d_outputs)  # It steps forwards first.
        contenders: dict[str, Callable[[], Any]] = {
            "ours": with_gradient,
            "MuJoCo's forward step": in_mujoco(task, inputs),
            "MJX with its gradient": in_mjx(task, inputs),
        }
        mine, *others = take_turns(*(partial(rate_of, work, ENVS) for work in contenders.values()), rounds=5)
        for other, runs in zip(list(contenders)[1:], others, strict=True):
            yield compare(f"{name.title()}'s step with its gradient: against {other}", mine, runs)


def in_mujoco(task: Any, inputs: torch.Tensor) -> Callable[[], None]:
    mj, states = task.robot.mj, [mujoco.MjData(task.robot.mj) for _ in range(ENVS)]
    columns = [part.numpy() for part in inputs.double().split([mj.nq, mj.nv, mj.nu], 1)]

    def work() -> None:
        for data, qpos, qvel, ctrl in zip(states, *columns, strict=True):
            data.qpos, data.qvel, data.ctrl = qpos, qvel, ctrl
            mujoco.mj_step(mj, data, task.frame_skip)

    return work


def in_mjx(task: Any, inputs: torch.Tensor) -> Callable[[], Any]:
    """With one iteration of its solver, the most that it can differentiate in reverse."""
    import jax
    from mujoco import mjx

    mj = mujoco.MjModel.from_xml_path(str(task.path))
    mj.opt.iterations, mj.opt.ls_iterations = 1, 4
    model, blank = mjx.put_model(mj), mjx.make_data(mj)

    def outcome(qpos: Any, qvel: Any, ctrl: Any) -> Any:
        start = blank.replace(qpos=qpos, qvel=qvel, ctrl=ctrl)
        end, _ = jax.lax.scan(lambda data, _: (mjx.step(model, data), None), start, length=task.frame_skip)
        return end.qpos.sum() + end.qvel.sum()

    gradient = jax.jit(jax.vmap(jax.grad(outcome, (0, 1, 2))))
    columns = [part.numpy() for part in inputs.split([mj.nq, mj.nv, mj.nu], 1)]
    jax.block_until_ready(gradient(*columns))
    return lambda: jax.block_until_ready(gradient(*columns))
