"""Read an arm's kinematic chain from a URDF, without the seconds that importing Newton takes."""

import functools
import math
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree

from apg_bench.errors import UserError
from apg_bench.paths import PACKAGE

FR3 = PACKAGE / "assets" / "fr3.urdf"
ARM_JOINTS = 7
Floats = tuple[float, ...]


@dataclass(frozen=True)
class Joint:
    name: str
    position: Floats
    rotation: Floats  # A quaternion, xyzw.
    axis: Floats | None  # None for a fixed joint.
    lower: float
    upper: float
    mimic: tuple[str, float, float] | None = None  # The joint that it follows, the multiplier and the offset.


@dataclass(frozen=True)
class Arm:
    """The joints from the root link to the tool link, seven of them revolute."""

    path: Path
    tool_link: str
    joints: tuple[Joint, ...]

    @property
    def moving(self) -> list[Joint]:
        return [joint for joint in self.joints if joint.axis]

    @functools.cached_property
    def coupling(self) -> list[tuple[int, float, float]]:
        """For each moving joint: its angle is that of the joint of this index, times a factor, plus an offset."""
        names, rows = [joint.name for joint in self.moving], []
        for joint in self.moving:
            leader, factor, offset, followed = joint, 1.0, 0.0, 0
            while leader.mimic:
                name, multiplier, shift = leader.mimic
                if name not in names or (followed := followed + 1) > len(names):
                    raise UserError(f"env.urdf={self.path}: {leader.name} mimics {name}, which does not drive this arm")
                leader, factor, offset = self.moving[names.index(name)], factor * multiplier, offset + factor * shift
            rows.append((names.index(leader.name), factor, offset))
        return rows

    @functools.cached_property
    def limits(self) -> list[tuple[float, float]]:
        """Each moving joint's range, narrowed so that those which follow it stay in theirs."""
        limits = [(joint.lower, joint.upper) for joint in self.moving]
        for joint, (leader, factor, offset) in zip(self.moving, self.coupling, strict=True):
            if joint.mimic and factor:
                low, high = sorted((end - offset) / factor for end in (joint.lower, joint.upper))
                limits[leader] = max(limits[leader][0], low), min(limits[leader][1], high)
        return limits

    def bare_xml(self) -> str:
        """The file without what kinematics does not need. Its meshes may be missing, or need another package."""
        robot = ElementTree.parse(self.path).getroot()
        for parent in robot:
            for child in [child for child in parent if child.tag in ("visual", "collision", "mimic")]:
                parent.remove(child)
        return ElementTree.tostring(robot, encoding="unicode")


def load_arm(urdf: str | None, tool_link: str) -> Arm:
    path = Path(urdf) if urdf else FR3
    try:
        robot = ElementTree.parse(path).getroot()
        by_child = {_link(joint, "child"): joint for joint in robot.findall("joint")}
        if tool_link not in by_child:
            raise UserError(f"env.tool_link={tool_link}: {path} has the links {', '.join(by_child)}")
        joints: list[Joint] = []
        link = tool_link
        while (element := by_child.pop(link, None)) is not None:
            joints.insert(0, _joint(element))
            link = _link(element, "parent")
    except (OSError, ElementTree.ParseError, ValueError, ZeroDivisionError) as error:
        raise UserError(f"env.urdf={path}: {error}") from None
    arm = Arm(path, tool_link, tuple(joints))
    if len(arm.moving) != ARM_JOINTS:
        raise UserError(f"env.urdf={path}: {len(arm.moving)} revolute joints lead to {tool_link}, not 7")
    if any(low >= high for low, high in arm.limits):
        raise UserError(f"env.urdf={path}: a joint's limits leave it no room; one without limits is 'continuous'")
    return arm


def _attribute(joint: ElementTree.Element, tag: str, name: str, default: str) -> str:
    element = joint.find(tag)
    return default if element is None else element.get(name, default)


def _link(joint: ElementTree.Element, role: str) -> str:
    return _attribute(joint, role, "link", "")


def _triple(joint: ElementTree.Element, tag: str, name: str, default: str = "0 0 0") -> Floats:
    x, y, z = map(float, _attribute(joint, tag, name, default).split())
    return x, y, z


def _joint(element: ElementTree.Element) -> Joint:
    name, kind = element.get("name", ""), element.get("type")
    if kind not in ("revolute", "continuous", "fixed"):
        raise ValueError(f"joint {name} is {kind}; the arm may have revolute, continuous and fixed joints")
    ends = [float(_attribute(element, "limit", end, "0")) for end in ("lower", "upper")]
    lower, upper = (-math.inf, math.inf) if kind == "continuous" else ends
    leader = _attribute(element, "mimic", "joint", "")
    multiplier, offset = (float(_attribute(element, "mimic", *item)) for item in (("multiplier", "1"), ("offset", "0")))
    axis = _triple(element, "axis", "xyz", "1 0 0")
    position, rotation = _triple(element, "origin", "xyz"), _quaternion(*_triple(element, "origin", "rpy"))
    unit = tuple(value / math.hypot(*axis) for value in axis) if kind != "fixed" else None
    return Joint(name, position, rotation, unit, lower, upper, (leader, multiplier, offset) if leader else None)


def _quaternion(roll: float, pitch: float, yaw: float) -> Floats:
    cr, cp, cy = (math.cos(angle / 2) for angle in (roll, pitch, yaw))
    sr, sp, sy = (math.sin(angle / 2) for angle in (roll, pitch, yaw))
    return (
        sr * cp * cy - cr * sp * sy,
        cr * sp * cy + sr * cp * sy,
        cr * cp * sy - sr * sp * cy,
        cr * cp * cy + sr * sp * sy,
    )
