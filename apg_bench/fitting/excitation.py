"""`apg-bench excite`: joint targets to record a log with, for a robot that is hung up or bolted down."""

from pathlib import Path
from typing import Any

import mujoco
import numpy as np

from apg_bench.errors import UserError
from apg_bench.fitting import model_file
from apg_bench.physics.model import BALL, FREE, HINGE
from apg_bench.robots.actuators import Actuators, joint_ranges
from apg_bench.robots.joints import masters, velocity_limits, with_followers
from apg_bench.robots.meshes import some_of
from apg_bench.robots.robot import keyframe_of
from apg_bench.robots.spec_editing import solid_geoms

RANGE_SHARE = 0.8  # Of a joint's range, around its middle, that the targets may use.
REACH = 0.6  # Radians from the centre, at most. A slide gets a sixth of that in metres.
SLOW_HERTZ = 0.08, 0.25  # Each joint has a slow wave of its own, which shows gravity and dry friction,
CHIRP_HERTZ = 0.3, 4.0  # and a chirp, which shows damping and inertia.
CHIRP_SHARE = 0.4  # Of the reach.
CHIRP_SECONDS = 6.5  # The chirp rises and falls in so long, so that the held-out end has all frequencies too.
FASTEST = 3.0  # Radians a second, or half of the file's limit.
TORQUE_SHARE = 0.5  # Of what a motor has left after gravity.
EASE_SECONDS = 2.0
CLEARANCE = 0.02  # Metres between links. Those that are closer in the first pose keep half of their gap.
CHECKS_A_SECOND = 50
SHRINK = 0.75
TRIES = 25


class Excitation:
    """It begins and ends at rest, in the file's keyframe. `targets` is [time, joint]."""

    def __init__(self, path: Path, seconds: float, rate: float) -> None:
        spec, _, _ = model_file.load_model(path)
        self.mj = mj = model_file.light_copy(spec).compile()
        driven = (
            [joint for joint in Actuators(mj).joints if joint >= 0] if mj.nu else np.flatnonzero(mj.jnt_type > BALL)
        )
        self.joints = np.array(sorted(set(driven) - (set() if mj.nu else masters(mj).keys())), int)
        if not len(self.joints):
            raise UserError(f"{path} has no hinge or slide with a motor")
        self.times, self.addresses = np.arange(round(seconds * rate) + 1) / rate, mj.jnt_qposadr[self.joints]
        self.rest, ranges = keyframe_of(mj, None)[0], joint_ranges(mj, 1e3)[self.joints]
        self.rest[self.addresses] = self.rest[self.addresses].clip(*ranges.T)
        self._widen_contacts()
        halves, unit = RANGE_SHARE * np.ptp(ranges, axis=1) / 2, np.where(mj.jnt_type[self.joints] == HINGE, 1, 1 / 6)
        reach = np.minimum(REACH * unit, halves)
        centres = self.rest[self.addresses].clip(*(ranges.mean(1) + np.outer([-1, 1], halves - reach)))
        fastest = np.minimum(FASTEST * unit, velocity_limits(mj)[self.joints] / 2)
        self.shares = np.ones((2, len(self.joints)))  # Of the way to either side of the rest pose.
        self.sharpest = np.minimum(
            self.torque_limits / mj.dof_M0[mj.jnt_dofadr[self.joints]] / 2, 100 * unit
        )  # Accelerations.
        ease = (
            np.sin(np.pi / 2 * np.clip(np.minimum(self.times, self.times[-1] - self.times) / EASE_SECONDS, 0, 1)) ** 2
        )
        for _ in range(TRIES):
            offsets = ease[:, None] * (centres - self.rest[self.addresses] + self._waves(reach, fastest))
            low, high = offsets.min(0).clip(max=0) * self.shares[0], offsets.max(0).clip(0) * self.shares[1]
            self.targets = self.rest[self.addresses] + _squeezed(offsets, low, high, ease)
            if not (blamed := self._blamed(fastest)).any():
                return
            self.shares[blamed[:2]] *= SHRINK
            self.sharpest[blamed[2]] *= SHRINK
        raise UserError(
            f"{path}: no motion around its keyframe stays clear of contacts and within its torques; give it a "
            "keyframe with its limbs apart"
        )

    @property
    def names(self) -> list[str]:
        return [self.mj.joint(joint).name for joint in self.joints]

    def findings(self) -> list[str]:
        spans, speeds = np.ptp(self.targets, axis=0), np.abs(np.gradient(self.targets, self.times, axis=0))
        cramped = [name for name, share in zip(self.names, self.shares.max(0), strict=True) if share < 0.25]
        return [
            f"{len(self.joints)} joints move through {spans.min():.2f} to {spans.max():.2f} rad or m, at up to "
            f"{speeds.max():.1f} of those a second.",
            "Bring the robot to the first row's pose before you begin, and keep a hand on the emergency stop.",
            *([f"Warning: {some_of(cramped)} have little room, so a log may not determine them."] if cramped else []),
        ]

    def write(self, path: Path) -> None:
        header = ",".join(["time", *(f'"{name}.target"' if "," in name else f"{name}.target" for name in self.names)])
        with path.open("x", encoding="utf-8") as file:
            np.savetxt(file, np.column_stack([self.times, self.targets]), "%.6f", ",", header=header, comments="")

    def _waves(self, reach: np.ndarray, fastest: np.ndarray) -> np.ndarray:
        """No two joints move alike, or their parameters could stand in for each other."""
        slow, phases, periods, shifts = np.random.default_rng(0).random((4, len(self.joints)))
        times, (lowest, highest) = self.times[:, None], CHIRP_HERTZ
        swing = np.abs(2 * ((times / (CHIRP_SECONDS * (0.85 + 0.3 * periods)) + shifts) % 1) - 1)
        rates, slow_rates = (
            2 * np.pi * lowest * (highest / lowest) ** swing,
            2 * np.pi * np.interp(slow, [0, 1], SLOW_HERTZ),
        )
        chirp = np.minimum(CHIRP_SHARE * reach, np.minimum(0.6 * fastest / rates, self.sharpest / rates**2))
        chirp = chirp * np.sin(np.cumsum(rates, 0) * self.times[1])
        return chirp + np.minimum((1 - CHIRP_SHARE) * reach, 0.3 * fastest / slow_rates) * np.sin(
            slow_rates * times + 2 * np.pi * phases
        )

    def _widen_contacts(self) -> None:
        """Every link can touch every other, whatever the file says. A free robot hangs clear of the floor."""
        mj, solid = self.mj, solid_geoms(self.mj)
        is_hung = (
            mj.jnt_type[np.isin(mj.body_rootid[mj.jnt_bodyid], mj.body_rootid[mj.jnt_bodyid[self.joints]])] == FREE
        ).any()
        own = np.isin(mj.body_rootid[mj.geom_bodyid], mj.body_rootid[mj.jnt_bodyid[self.joints]])
        self.counts = own | ((mj.body_weldid[mj.geom_bodyid] == 0) & (not is_hung))
        mj.geom_contype[solid] = mj.geom_conaffinity[solid] = mj.body_contype[:] = mj.body_conaffinity[:] = 1
        mj.geom_margin[:] = mj.pair_margin[:] = mj.body_margin[:] = CLEARANCE
        mj.opt.disableflags = int(mujoco.mjtDisableBit.mjDSBL_MIDPHASE | mujoco.mjtDisableBit.mjDSBL_MULTICCD)
        self.data = mujoco.MjData(mj)
        self.first_gaps = self._gaps(self.rest[self.addresses])

    def _gaps(self, angles: np.ndarray) -> dict[tuple[int, int], float]:
        """For each pair of geoms that are near each other."""
        mj, data, qpos = self.mj, self.data, self.rest.copy()
        qpos[self.addresses] = angles
        data.qpos = with_followers(mj, qpos, self.joints)
        mujoco.mj_kinematics(mj, data)
        mujoco.mj_comPos(mj, data)
        mujoco.mj_collision(mj, data)
        pairs = sorted(zip(data.contact.dist.tolist(), data.contact.geom.tolist(), strict=True), reverse=True)
        return {(first, second): gap for gap, (first, second) in pairs if self.counts[first] and self.counts[second]}

    def _blamed(self, fastest: np.ndarray) -> np.ndarray:
        """[3, joint]: which must go less far down, less far up, and more gently."""
        mj, data, dofs, blamed = (
            self.mj,
            self.data,
            self.mj.jnt_dofadr[self.joints],
            np.zeros((3, len(self.joints)), bool),
        )
        speeds = np.gradient(self.targets, self.times, axis=0)
        accelerations, torques, limits = (
            np.gradient(speeds, self.times, axis=0),
            np.zeros((2, mj.nv)),
            self.torque_limits,
        )
        blamed[:2] |= np.abs(speeds).max(0) > fastest
        for row in range(0, len(self.times), max(round(1 / (CHECKS_A_SECOND * self.times[1])), 1)):
            offsets = self.targets[row] - self.rest[self.addresses]
            for pair, gap in self._gaps(self.targets[row]).items():
                first = self.first_gaps.get(pair, np.inf)
                is_close = gap < min(CLEARANCE, first / 2) and first > 0  # Shapes that overlap at rest are too coarse.
                if is_close and (closing := self._most_closing(pair, offsets)) is not None:
                    blamed[int(offsets[closing] > 0), closing] = True
            for torque, share in zip(torques, (0, 1), strict=True):
                data.qvel[dofs], data.qacc[dofs] = share * speeds[row], share * accelerations[row]
                mujoco.mj_comVel(mj, data)
                mujoco.mj_rne(mj, data, 1, torque)
            held, moving = (
                np.abs(torques[0, dofs]),
                np.abs(torques[1, dofs] - torques[0, dofs] + mj.dof_armature[dofs] * accelerations[row]),
            )
            for joint in np.flatnonzero(moving > TORQUE_SHARE * np.maximum(limits - held, 0.2 * limits)):
                mujoco.mj_makeM(mj, data)
                mujoco.mj_mulM(mj, data, inertias := np.zeros(mj.nv), np.eye(mj.nv)[dofs[joint]])
                blamed[2, np.abs(inertias[dofs] * accelerations[row]).argmax()] = True
        return blamed

    def _most_closing(self, pair: tuple[int, int], offsets: np.ndarray) -> int | None:
        """The joint whose step from the rest pose has brought two geoms closest."""
        mj, data, jacobians = self.mj, self.data, np.zeros((2, 3, self.mj.nv))
        contact = data.contact[int(np.where((data.contact.geom == pair).all(1), data.contact.dist, np.inf).argmin())]
        for jacobian, geom in zip(jacobians, pair, strict=True):
            mujoco.mj_jac(mj, data, jacobian, None, contact.pos, mj.geom_bodyid[geom])
        opening = (contact.frame[:3] @ (jacobians[1] - jacobians[0]))[mj.jnt_dofadr[self.joints]] * offsets
        return int(opening.argmin() if opening.min() < 0 else np.abs(opening).argmax()) if opening.any() else None

    @property
    def torque_limits(self) -> Any:
        mj = self.mj
        found = np.where(mj.jnt_actfrclimited, np.abs(mj.jnt_actfrcrange).min(1), np.inf)
        if mj.nu:
            actuators = Actuators(mj)
            found[actuators.joints[actuators.joints >= 0]] = np.abs(actuators.stall_torques()).min(0)[
                actuators.joints >= 0
            ]
        return found[self.joints].clip(max=1e30)


def _squeezed(offsets: np.ndarray, low: np.ndarray, high: np.ndarray, ease: np.ndarray) -> np.ndarray:
    """[time, joint], moved and scaled to lie between those ends. It still begins and ends at zero."""
    lowest, highest = offsets.min(0).clip(max=0), offsets.max(0).clip(0)
    scale = (high - low) / (highest - lowest).clip(1e-12)
    return scale * offsets + ease[:, None] * (low - scale * lowest)
