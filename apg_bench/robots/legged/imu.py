"""Where the file mounts its IMU. A real one reads in its own frame, and the controller takes the trunk's."""

import re
from typing import Any, NamedTuple

import mujoco
import numpy as np

from apg_bench.errors import UserError
from apg_bench.physics.model import snapped

_NAME = re.compile("(?i:^imu|[^a-z]imu)|Imu|IMU")


class Imu(NamedTuple):
    kind: str  # "site" or "body".
    name: str
    rotation: np.ndarray  # [3, 3]: its columns are the IMU's axes in the trunk's frame, when the robot stands.
    is_on_trunk: bool

    def finding(self) -> str:
        angle = np.degrees(np.arccos(np.clip((np.trace(self.rotation) - 1) / 2, -1, 1)))
        mount = f"is turned {angle:.0f} degrees from the trunk" if angle > 0.5 else "has the trunk's axes"
        use = ". Turn its readings by the export's imu.rotation, as play.py does" if angle > 0.5 else ""
        joint = ". It is beyond a joint, so its readings are only near the trunk's" if not self.is_on_trunk else ""
        return f"Its IMU, the {self.kind} {self.name} (env.imu), {mount}{use}{joint}."

    def described(self) -> dict[str, Any]:
        return self._asdict() | {"rotation": self.rotation.tolist()}


def find_imu(mj: Any, qpos: np.ndarray, name: str | None) -> Imu | None:
    """Unless it is named: a gyro's site, or else a site or body that is called an IMU. One on the trunk comes first."""
    (data := mujoco.MjData(mj)).qpos, trunk = qpos, mj.jnt_bodyid[0]
    mujoco.mj_kinematics(mj, data)

    def imu(kind: str, number: int) -> Imu:
        frame, body = getattr(data, kind)(number), mj.site_bodyid[number] if kind == "site" else number
        rotation = data.xmat[trunk].reshape(3, 3).T @ frame.xmat.reshape(3, 3)
        return Imu(kind, frame.name, snapped(rotation.round(12)), bool(mj.body_weldid[body] == trunk))

    frames = [imu("site", site) for site in range(mj.nsite) if mj.body_rootid[mj.site_bodyid[site]] == trunk]
    frames += [imu("body", body) for body in np.flatnonzero(mj.body_rootid == trunk).tolist()]
    if name is not None:
        if not (found := [frame for frame in frames if frame.name == name]):
            raise UserError(f"has no site or body {name!r} on the robot, which env.imu names")
        return found[0]
    found = [imu("site", site) for site in mj.sensor_objid[mj.sensor_type == int(mujoco.mjtSensor.mjSENS_GYRO)]]
    found += [frame for frame in frames if _NAME.search(frame.name)]
    return max(found, key=lambda frame: frame.is_on_trunk, default=None)
