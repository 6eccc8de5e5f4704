"""A robot's step with its gradient, against other simulators' steps on the same file with the same integrator.

    python -m benchmarks.physics [--legged FILE ...] [--arms FILE ...]

`make bench` has Gymnasium's robots. This command takes your own files, with all of their contacts.
"""

import argparse
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import mujoco
import torch
from tabulate import tabulate

from apg_bench import make_task
from apg_bench.engines.programs import programs_of
from apg_bench.robots.reference import stepping_in_mujoco
from benchmarks.rounds import HEADINGS, Row, Run, compare, take_turns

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
            mujoco.mj_step(mj, data, task._time_steps)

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


def on_a_file(name: str, task: Any, act: Callable[[Any, int], torch.Tensor], steps: int) -> Row:
    """On the states that `act` reaches in so many steps. An env that fails begins again."""
    step, starts = programs_of(task).step, task.reset(ENVS, torch.Generator().manual_seed(0))
    state = starts
    for tick in range(steps):
        outputs = step.forward(
            inputs := torch.cat([state, act(task.fields(state), tick), torch.zeros(ENVS, task.noise_dim)], 1)
        )
        state = starts.where(outputs[:, task.state_dim + task.obs_dim + 2, None] > 0, outputs[:, : task.state_dim])
    before, action = task.fields(inputs[:, : task.state_dim]), inputs[:, task.state_dim :][:, : task.action_dim]
    with stepping_in_mujoco():
        theirs = in_mujoco(task, torch.cat([before.qpos, before.qvel, task.transition(before, action).ctrl], 1))
    ours = partial(step.backward, inputs, torch.ones(ENVS, step.program.sizes[3]))
    mine, other = take_turns(*(partial(rate_of, work, ENVS) for work in (ours, theirs)), rounds=7)
    return compare(f"{name}, with its gradient: against MuJoCo's forward step", mine, other)


def legged(path: Path) -> Row:
    task, generator = make_task("locomotion", model=str(path), frame_skip=10), torch.Generator().manual_seed(0)
    return on_a_file(
        path.parent.name, task, lambda *_: 0.5 * torch.randn(ENVS, task.action_dim, generator=generator), 40
    )


def holding_a_cube(path: Path) -> Row:
    task: Any = make_task("pick", model=str(path), time_step=None, collisions="all")

    def grasp(state: Any, tick: int) -> torch.Tensor:
        move = task.to_cube(state) + torch.tensor([0, 0, 0.07 * (tick < 25)]) if tick < 60 else task.to_target(state)
        turn = task.cube_turn(state)[:, 1:2] * (tick < 45)
        return torch.cat([8 * move, 0.5 * turn, 0 * turn + (tick > 45)], 1).clamp(-1, 1)

    return on_a_file(f"{path.parent.name} holding a cube", task, grasp, 90)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for kind in "legged", "arms":
        parser.add_argument(f"--{kind}", type=Path, nargs="*", default=[])
    options = parser.parse_args()
    torch.set_num_threads(1)
    print(tabulate([*map(legged, options.legged), *map(holding_a_cube, options.arms)], HEADINGS, "github"))
