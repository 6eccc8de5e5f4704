"""A URDF's XML, checked and completed as ROS does before MuJoCo parses it. https://wiki.ros.org/urdf/XML/joint"""

import re
from collections.abc import Iterator
from xml.etree.ElementTree import Element, TreeBuilder, tostring
from xml.parsers import expat

from apg_bench.robots.meshes import some_of

XACRO = re.compile(r"\$[{(]")
_LOOKS = "visual", "material"
_MOVING = "revolute", "continuous", "prismatic"
_COMMENTS = re.compile(r"<!--.*?-->|<\?.*?\?>|<!\[CDATA\[.*?\]\]>", re.DOTALL)
_IGNORED = "ignored"  # An element is renamed to this and not removed, so MuJoCo's errors keep their line numbers.


def root_tag(text: str) -> str:
    found = re.search(r"<([\w:]+)", _COMMENTS.sub("", text))
    return found[1] if found else ""


class Urdf:
    """It raises `ValueError` for a file that ROS would refuse. `notes` name the limits that could not be used."""

    def __init__(self, text: str) -> None:
        self._root, self._lines = _tree(text)
        self._refuse_xacro()
        for visual in self._root.iterfind("link/visual"):
            _ignore(visual.findall("material")[1:])  # ROS takes the first.
        self.velocity_limits: dict[str, float] = {}
        unlimited: dict[str, list[str]] = {}  # Why -> the joints.
        joints = self._root.iterfind("joint")
        moving = {joint.get("name", ""): joint for joint in joints if joint.get("type") in _MOVING}
        for name, joint in moving.items():
            problems, mimic = list(self._read_limit(name, joint)), joint.find("mimic")
            if mimic is None:  # A follower is bound by its master's limits.
                for problem in problems:
                    unlimited.setdefault(problem, []).append(name)
            elif (master := mimic.get("joint")) not in moving:
                raise ValueError(
                    f"the joint {name} mimics {master!r}, and no joint that moves has that name; "
                    f"correct its <mimic>, or make {name} a fixed joint"
                )
        self.notes = [note.format(some_of(names)) for note, names in unlimited.items()]

    def text(self) -> bytes:
        return b"\n" * (self._lines[self._root] - 1) + tostring(self._root, "utf-8")

    def drop_looks(self) -> bool:
        """Ignores the visuals and materials. Returns whether there were any."""
        _ignore(looks := [element for element in self._root.iter() if element.tag in _LOOKS])
        return bool(looks)

    def _refuse_xacro(self) -> None:
        """Only where it could change the physics, so not in <gazebo>, <transmission> or <visual>."""
        for part in self._root:
            is_read = part.tag in ("link", "joint", "mujoco") or part.tag.startswith("xacro:")
            looks = {element for visual in part.iter("visual") for element in visual.iter()}
            for element in (each for each in part.iter() if is_read and each not in looks):
                if element.tag.startswith("xacro:") or any(map(XACRO.search, element.attrib.values())):
                    owner = (
                        f" of the {part.tag} {part.get('name')}"
                        if element is not part and "name" in part.attrib
                        else ""
                    )
                    raise ValueError(
                        f"it still has xacro in it, on line {self._lines[element]}, in <{element.tag}>{owner}; "
                        "expand it first: xacro FILE > robot.urdf"
                    )

    def _read_limit(self, name: str, joint: Element) -> Iterator[str]:
        """Yields a note for each unusable limit. MuJoCo drops velocities, and any range that lacks one of its ends."""
        limit = next(joint.iterfind("limit"), Element("limit"))
        lower, upper, effort, speed = (_number(name, limit, key) for key in ("lower", "upper", "effort", "velocity"))
        if joint.get("type") != "continuous":
            lower, upper = lower or 0, upper or 0
            limit.attrib |= {"lower": str(lower), "upper": str(upper)}
            if lower == upper:
                yield (
                    "has joints whose two limits are equal, which were taken as unlimited: {}. "
                    "To lock one, make it a fixed joint"
                )
            elif not lower < upper:
                yield "has joints whose lower limit is not below their upper one, which were taken as unlimited: {}"
        if effort is not None and not effort > 0:
            limit.set("effort", "0")  # MuJoCo would take -1 as 1 N m.
            yield "has joints whose effort limit is not positive, so their torque is unlimited: {}"
        if speed is not None and speed > 0:
            self.velocity_limits[name] = speed
        elif speed is not None:
            yield "has joints whose velocity limit is not positive, so their speed is unlimited: {}"


def _number(joint: str, limit: Element, key: str) -> float | None:
    try:
        return float(text) if (text := limit.get(key, "").strip()) else None
    except ValueError:
        raise ValueError(f'the joint {joint} has <limit {key}="{limit.get(key)}">, which is not a number') from None


def _ignore(elements: list[Element]) -> None:
    for element in elements:
        element.tag = _IGNORED


def _tree(text: str) -> tuple[Element, dict[Element, int]]:
    """The root, and each element's line. `ElementTree.parse` gives no lines, and refuses an undeclared prefix."""
    # ROS and MuJoCo accept "--" in a comment, a bare "&", and attributes with no space between them.
    text = _COMMENTS.sub(lambda comment: "\n" * comment[0].count("\n"), text)
    text = re.sub(r"&(?!(amp|lt|gt|quot|apos|#\w+);)", "&amp;", re.sub(r'(=\s*"[^"<]*")(?=\w)', r"\1 ", text))
    builder, parser, lines = TreeBuilder(), expat.ParserCreate(), dict[Element, int]()

    def start(tag: str, attributes: dict[str, str]) -> None:
        if lines:
            builder.data("\n" * (parser.CurrentLineNumber - next(reversed(lines.values()))))
        lines[builder.start(tag, attributes)] = parser.CurrentLineNumber

    parser.StartElementHandler, parser.EndElementHandler = start, builder.end
    try:
        parser.Parse("".join(text.rpartition("</robot>")[:2]) or text, True)
    except expat.ExpatError as error:
        raise ValueError(f"it is not valid XML: {error}") from None
    return builder.close(), lines
