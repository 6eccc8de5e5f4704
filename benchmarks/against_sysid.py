"""`apg-bench fit` beside `mujoco.sysid`, on the same log, parameters and cores.

    python -m benchmarks.against_sysid unitree_g1/scene.xml
    python -m benchmarks.against_sysid go2.xml --log traj_0.npz --gains 20 1.5

Without a log it simulates one, as `benchmarks.fitting` does. Both fit each joint's armature, damping, friction and
offset, the motors' strengths, and the links' masses, on the first 70%. The simulated log's delay is taken out, since
`mujoco.sysid` shifts only measurements. Each fitted model replays the whole log in MuJoCo, and is scored on the rest.
"""

import argparse
import contextlib
import tempfile
import time
from pathlib import Path
from typing import Any

import mujoco
import numpy as np
import torch
from mujoco import sysid

from apg_bench.fitting.robot import fit_robot
from apg_bench.fitting.settings import FitSettings
from benchmarks import fitting

KINDS = "armature", "damping", "friction", "offset", "strength", "mass"


def with_sensors(path: Path, setup: fitting.Experiment) -> Any:
    fitting.with_servos(spec := fitting.held_spec(path), setup, 1)
    spec.option.integrator = mujoco.mjtIntegrator.mjINT_IMPLICITFAST
    for name in setup.names:
        spec.add_sensor(
            name=name, type=mujoco.mjtSensor.mjSENS_JOINTPOS, objtype=mujoco.mjtObj.mjOBJ_JOINT, objname=name
        )
    return spec


def parameters_of(spec: Any, setup: fitting.Experiment) -> Any:
    """Each counts in units of its range, which conditions the problem."""
    joints, kp = [spec.joint(name) for name in setup.names], setup.kp
    nominal = np.array(
        [(each.armature, each.damping[0], each.frictionloss, 0, 1, each.parent.mass) for each in joints]
    ).T
    low = np.array([1e-4 + 0 * kp, 0 * kp, 1e-4 + 0 * kp, 0 * kp - 0.1, 0 * kp + 0.5, 0.7 * nominal[5]])
    high = np.array(
        [6 * nominal[0], 0.05 * kp + nominal[1], 0.05 * kp + nominal[2], 0 * kp + 0.1, 0 * kp + 1.5, 1.3 * nominal[5]]
    )

    def modify(spec: Any, parameter: Any) -> None:
        values = low + (high - low) * parameter.value.reshape(low.shape)
        for name, (armature, damping, friction, offset, _, mass) in zip(setup.names, values.T, strict=True):
            joint = spec.joint(name)
            joint.armature, joint.damping[0], joint.frictionloss, joint.ref, joint.parent.mass = (
                armature,
                damping,
                friction,
                offset,
                mass,
            )
        fitting.with_servos(spec, setup, values[4])

    start, parameters = ((nominal - low) / (high - low)).ravel().clip(0.01, 0.99), sysid.ParameterDict()
    parameters.add(sysid.Parameter("all", start, 0 * start, 0 * start + 1, modifier=modify))
    return parameters


def held_out_error(model: Any, setup: fitting.Experiment, positions: np.ndarray, first: int) -> float:
    data, step = mujoco.MjData(model), model.opt.timestep
    data.qpos, times, path = positions[0], np.arange(0, setup.times[-1] + step, step), []
    for data.ctrl in setup.targets[setup.times.searchsorted(times + 1e-7, "right") - 1]:
        path.append(data.qpos.copy())
        mujoco.mj_step(model, data)
    played = np.stack([np.interp(setup.times, times, each) for each in np.transpose(path)], 1)
    return float(np.sqrt(np.mean((played - positions)[first:] ** 2)))


def by_sysid(
    spec: Any, setup: fitting.Experiment, positions: np.ndarray, count: int, optimizer: str, seconds: float
) -> None:
    """It prints the held-out error before each of its Jacobians, until its time is up."""
    model, parameters, times = spec.compile(), parameters_of(spec, setup), setup.times[:count]
    # It interpolates controls linearly, so each is given for all of its time steps.
    steps = np.arange(0, times[-1], model.opt.timestep)
    control = sysid.TimeSeries.from_control_names(
        steps, setup.targets[times.searchsorted(steps + 1e-7, "right") - 1], model
    )
    measured = sysid.TimeSeries.from_names(times, positions[:count], model)
    sequences = sysid.ModelSequences(
        "log", spec, "log", sysid.create_initial_state(model, positions[0]), control, measured
    )
    residual, began = sysid.build_residual_fn(models_sequences=[sequences]), time.perf_counter()

    def watched(point: np.ndarray, given: Any) -> Any:
        nonlocal began
        if point.ndim > 1 and point.shape[1] > 1:
            paused = time.perf_counter()
            given.update_from_vector(np.median(point, 1))
            error = held_out_error(sysid.apply_param_modifiers(given, spec), setup, positions, count)
            print(f"| mujoco.sysid, {optimizer} | {error:.5f} | {paused - began:.1f} |", flush=True)
            if paused - began > seconds:
                raise TimeoutError
            began += time.perf_counter() - paused
        return residual(point, given)

    with contextlib.suppress(TimeoutError):
        sysid.optimize(parameters, watched, optimizer, verbose=False, max_iters=50)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("model", type=Path)
    parser.add_argument("--log", type=Path, help="PACE's npz")
    parser.add_argument("--gains", nargs=2, type=float, metavar=("KP", "KD"))
    parser.add_argument("--optimizers", nargs="*", default=["mujoco", "scipy_parallel_fd"])
    parser.add_argument("--seconds", type=float, default=600, help="the most for each of them")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    if arguments.log:
        arrays, names = np.load(arguments.log), [joint.name for joint in fitting.held_spec(arguments.model).joints]
        gains = np.outer(arguments.gains, np.ones(len(names)))
        setup, positions = (
            fitting.Experiment(names, arrays["time"].astype(float), arrays["des_dof_pos"], gains[0], gains[1]),
            arrays["dof_pos"].astype(float),
        )
    else:
        setup = fitting.experiment(arguments.model, 30)
        positions = fitting.draw(arguments.model, setup, np.random.default_rng(100), 0, True, most_late=0)[1]
    spec, count = with_sensors(arguments.model, setup), round(0.7 * len(positions))
    print(f"| Method | Held-out error, rad | Seconds |\n{'|---' * 3}|")
    print(f"| The file | {held_out_error(spec.compile(), setup, positions, count):.5f} | |")
    with tempfile.TemporaryDirectory() as folder:
        (model := Path(folder, "robot.xml")).write_text(spec.to_xml())
        log = fitting.write_log(Path(folder, "log.csv"), setup, positions)
        for cache in "its first run", "again":
            began = time.perf_counter()
            fit_robot(model, [log], Path(folder, "fitted"), FitSettings(parameters=[*KINDS]))
            seconds, fitted = time.perf_counter() - began, mujoco.MjModel.from_xml_path(f"{folder}/fitted/model.xml")
            print(
                f"| apg-bench fit, {cache} | {held_out_error(fitted, setup, positions, count):.5f} | {seconds:.1f} |",
                flush=True,
            )
    for optimizer in arguments.optimizers:
        # A fit changes its spec, and the next one must start from the file.
        by_sysid(spec.copy(), setup, positions, count, optimizer, arguments.seconds)


if __name__ == "__main__":
    main()
