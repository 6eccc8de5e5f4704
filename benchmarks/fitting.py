"""`apg-bench fit` on simulated logs, whose true parameters are known.

    python -m benchmarks.fitting franka_emika_panda/panda_nohand.xml --payload 1.5 --draws 20
    python -m benchmarks.fitting unitree_g1/scene.xml --masses --draws 5

Each draw changes the model's joints, motors, encoders and delay. MuJoCo then plays `apg-bench excite`'s targets through
soft servos, with the trunk held still, and the positions get noise. The fit has no settings but the servos' gains.
"""

import argparse
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import mujoco
import numpy as np
import torch

from apg_bench.fitting.excitation import Excitation
from apg_bench.fitting.robot import fit_robot
from apg_bench.fitting.settings import FitSettings

RATE = 250
NOISE = 1e-3  # Radians.


class Experiment(NamedTuple):
    names: list[str]
    times: np.ndarray
    targets: np.ndarray
    kp: np.ndarray
    kd: np.ndarray


def held_spec(path: Path) -> Any:
    """Without a free joint, contacts or meshes."""
    spec = mujoco.MjSpec.from_file(str(path))
    model = spec.compile()
    for body in spec.bodies[1:]:
        own = model.body(body.name)
        body.explicitinertial, body.fullinertia[0] = True, np.nan
        body.mass, body.inertia, body.ipos, body.iquat = own.mass[0], own.inertia, own.ipos, own.iquat
    free = [joint for joint in spec.joints if joint.type == mujoco.mjtJoint.mjJNT_FREE]
    for element in [*spec.keys, *spec.sensors, *spec.pairs, *free, *spec.geoms, *spec.meshes]:
        spec.delete(element)
    return spec


def experiment(path: Path, seconds: float) -> Experiment:
    """A servo gives its full torque at 1.5 rad, or at less where gravity would pull it far."""
    motion = Excitation(path, seconds, RATE)
    mj, dofs = motion.mj, motion.mj.jnt_dofadr[motion.joints]
    mujoco.mj_resetDataKeyframe(mj, data := mujoco.MjData(mj), 0)
    mujoco.mj_forward(mj, data)
    kp = np.maximum(motion.torque_limits / 1.5, np.abs(data.qfrc_bias[dofs]) / 0.1).round()
    return Experiment(motion.names, motion.times, motion.targets, kp, (0.06 * kp).round(2))


def with_servos(spec: Any, setup: Experiment, strengths: Any) -> None:
    for name, kp, kd in zip(setup.names, strengths * setup.kp, strengths * setup.kd, strict=True):
        servo = next(each for each in spec.actuators if each.target == name)
        servo.gainprm[0], servo.biasprm[:3], servo.biastype = kp, [0, -kp, -kd], mujoco.mjtBias.mjBIAS_AFFINE
        servo.ctrllimited, servo.inheritrange = False, 0


def draw(
    path: Path, setup: Experiment, random: Any, payload: float, masses: bool, most_late: int = 7
) -> tuple[dict[str, float], np.ndarray]:
    """The true parameters by the fit's names, and the measured positions [time, joint]."""
    spec, truth = held_spec(path), {}
    for name, kp in zip(setup.names, setup.kp, strict=True):
        joint = spec.joint(name)
        truth[f"armature/{name}"] = joint.armature = joint.armature * random.uniform(0.5, 3)
        truth[f"damping/{name}"] = joint.damping[0] = kp * random.uniform(0.004, 0.03)
        truth[f"friction/{name}"] = joint.frictionloss = kp * random.uniform(0.003, 0.015)
        truth[f"strength/{name}"], truth[f"offset/{name}"] = random.uniform(0.85, 1.1), random.normal(0, 0.015)
        joint.parent.mass *= (factor := random.uniform(0.9, 1.1) if masses else 1)
        joint.parent.inertia *= factor
    if payload:
        load = joint.parent.add_body(pos=[*random.normal(0, 0.03, 2), 0.15], explicitinertial=True, ipos=[0, 0, 0])
        load.mass, load.inertia = (mass := payload * random.uniform(0.5, 1.5)), [mass * 1e-3] * 3
    spec.compiler.fusestatic = True
    with_servos(spec, setup, np.array([truth[f"strength/{name}"] for name in setup.names]))
    model = spec.compile()
    for body in map(model.body, model.jnt_bodyid):
        mujoco.mju_quat2Mat(axes := np.empty(9), body.iquat)
        inertia = axes.reshape(3, 3) * body.inertia @ axes.reshape(3, 3).T
        truth[f"mass/{body.name}"] = body.mass[0]
        truth |= {f"centre/{body.name}/{axis}": value for axis, value in zip("xyz", body.ipos, strict=True)}
        truth |= {f"inertia/{body.name}/{'xyz'[j]}{'xyz'[i]}": inertia[i, j] for i in range(3) for j in range(i + 1)}

    step, offsets = model.opt.timestep, np.array([truth[f"offset/{name}"] for name in setup.names])
    late, each, data, positions = int(random.integers(most_late + 1)), round(1 / RATE / step), mujoco.MjData(model), []
    truth["delay"], data.qpos = late * step, setup.targets[0] - offsets
    for number in range(each * len(setup.times)):
        positions += [data.qpos + offsets + random.normal(0, NOISE, model.nq)] if number % each == 0 else []
        data.ctrl = setup.targets[max(number - late, 0) // each] - offsets
        mujoco.mj_step(model, data)
    return truth, np.array(positions)


def write_log(path: Path, setup: Experiment, positions: np.ndarray) -> Path:
    header = ",".join(["time", *(f"{name}.{field}" for field in ("pos", "target") for name in setup.names)])
    np.savetxt(path, np.column_stack([setup.times, positions, setup.targets]), "%.7f", ",", header=header, comments="")
    return path


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("model", type=Path)
    parser.add_argument("--draws", type=int, default=10)
    parser.add_argument("--seed", type=int, default=100)
    parser.add_argument("--seconds", type=float, default=30)
    parser.add_argument("--payload", type=float, default=0, help="kilograms on the last link, on average")
    parser.add_argument("--masses", action="store_true", help="change each link's mass by up to a tenth")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    setup, rows = experiment(arguments.model, arguments.seconds), []
    for seed in range(arguments.seed, arguments.seed + arguments.draws):
        truth, positions = draw(
            arguments.model, setup, np.random.default_rng(seed), arguments.payload, arguments.masses
        )
        with tempfile.TemporaryDirectory() as folder:
            log, settings = (
                write_log(Path(folder, "log.csv"), setup, positions),
                FitSettings(kp=[*setup.kp], kd=[*setup.kd]),
            )
            fit = fit_robot(arguments.model, [log], Path(folder, "fitted"), settings)
        rows += [(each, truth[each.name]) for each in fit.verdicts]
        print(f"Seed {seed}: {fit.errors['rad']}, in {fit.seconds['fitting']:.1f} s", flush=True)
    print(f"| Status | Parameters in a draw | Covered | Within 5% |\n{'|---' * 4}|")
    for status in "determined", "rough", "undetermined":
        own = [(each, true) for each, true in rows if each.status == status]
        covered = np.mean([each.low - 1e-12 <= true <= each.high + 1e-12 for each, true in own])
        near = np.mean([abs(each.value - true) <= 0.05 * abs(true) + 1e-12 for each, true in own])
        print(f"| {status} | {len(own) / arguments.draws:.0f} | {covered:.1%} | {near:.1%} |")


if __name__ == "__main__":
    main()
