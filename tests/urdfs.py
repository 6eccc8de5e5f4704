"""Small URDF robots, with the faults and habits of real files as options."""

import numpy as np
from scipy.spatial.transform import Rotation

LEGS = {"fl": (1, 1), "fr": (1, -1), "hl": (-1, 1), "hr": (-1, -1)}
BALL = '<sphere radius="0.025"/>'
DOG_MASS = 6 + 4 * (0.3 + 0.7 + 0.25)


def words(values):
    return " ".join(f"{value + 0:.9g}" for value in np.round(values, 12))


def inertial(mass, moments=None, place=(0, 0, 0)):
    xx, yy, zz = np.broadcast_to(0.004 * mass if moments is None else moments, 3)
    tensor = f'ixx="{xx}" iyy="{yy}" izz="{zz}" ixy="0" ixz="0" iyz="0"'
    return f'<inertial><origin xyz="{words(place)}"/><mass value="{mass}"/><inertia {tensor}/></inertial>'


def solid(shape, place=(0, 0, 0), rpy=(0, 0, 0)):
    return f'<collision><origin xyz="{words(place)}" rpy="{words(rpy)}"/><geometry>{shape}</geometry></collision>'


def link(name, *parts):
    return f'<link name="{name}">{"".join(parts)}</link>\n'


def joint(name, parent, child, place, axis=None, ends=None, kind="revolute", rpy=(0, 0, 0), more="", **limits):
    kind = "fixed" if axis is None else "continuous" if ends is None else kind
    limits = {"effort": 25, "velocity": 30} | limits | dict(zip(("lower", "upper"), ends or (), strict=False))
    limit = " ".join(f'{key}="{value}"' for key, value in limits.items())
    moves = "" if axis is None else f'<axis xyz="{words(axis)}"/><limit {limit}/>'
    return (
        f'<joint name="{name}" type="{kind}"><parent link="{parent}"/><child link="{child}"/>'
        f'<origin xyz="{words(place)}" rpy="{words(rpy)}"/>{moves}{more}</joint>\n'
    )


def robot(*parts):
    return f'<robot name="robot">\n{"".join(parts)}</robot>\n'


def dog(turn=(0, 0, 0), more="", foot=BALL, knee=(-2.7, -0.2), zero=None, legs=LEGS, **limits):
    """Its thighs and shins are 0.22 m long, and hang straight down at zero angles.

    `turn` is the roll, pitch and yaw with which it is drawn in its root link's frame. `zero` maps a joint's name to
    the angle that the file calls zero.
    """
    drawn, parts = Rotation.from_euler("xyz", turn), []

    def hinge(name, parent, child, place, axis, ends):
        offset = (zero or {}).get(name, 0)
        frame = Rotation.from_rotvec(offset * np.array(axis))
        place, frame = (drawn.apply(place), drawn * frame) if parent == "trunk" else (place, frame)
        shifted = ends and [end - offset for end in ends]
        return joint(name, parent, child, place, axis, shifted, rpy=_rpy(frame), **limits)

    for leg, (ahead, left) in legs.items():
        parts += [
            link(f"{leg}_hip", inertial(0.3)),
            link(f"{leg}_thigh", inertial(0.7, place=(0, 0, -0.07))),
            link(f"{leg}_shin", inertial(0.25, place=(0, 0, -0.11)), solid(foot, (0, 0, -0.22))),
            hinge(f"{leg}_roll", "trunk", f"{leg}_hip", (0.21 * ahead, 0.07 * left, 0), (1, 0, 0), (-0.8, 0.8)),
            hinge(f"{leg}_pitch", f"{leg}_hip", f"{leg}_thigh", (0, 0.06 * left, 0), (0, 1, 0), (-2.2, 2.2)),
            hinge(f"{leg}_knee", f"{leg}_thigh", f"{leg}_shin", (0, 0, -0.22), (0, 1, 0), knee),
        ]
    return robot(link("trunk", inertial(6, 0.06), solid('<box size="0.36 0.1 0.07"/>', rpy=turn)), *parts, more)


def arm(follows='<mimic joint="left"/>', more="", **limits):
    """Five joints, and two fingers that slide 3 cm each."""
    chain = [("yaw", 0.12, 2), ("shoulder", 0.08, 1), ("elbow", 0.35, 1), ("wrist", 0.35, 1), ("twist", 0.08, 2)]
    parts, parent = [link("base", inertial(3))], "base"
    for name, height, axis in chain:
        palm = solid('<box size="0.03 0.08 0.03"/>') * (name == "twist")
        parts.append(link(f"{name}_link", inertial(0.7, place=(0, 0, 0.04)), palm))
        settings = {"effort": 60, "velocity": 3} | limits
        parts.append(joint(name, parent, f"{name}_link", (0, 0, height), np.eye(3)[axis], (-2.9, 2.9), **settings))
        parent = f"{name}_link"
    for name, side, tag in ("left", 1, ""), ("right", -1, follows):
        parts.append(link(f"{name}_finger", inertial(0.04), solid('<box size="0.02 0.008 0.05"/>', (0, 0, 0.025))))
        place, axis = (0, 0.0045 * side, 0.02), (0, side, 0)
        parts.append(joint(name, parent, f"{name}_finger", place, axis, (0, 0.03), "prismatic", more=tag, effort=20))
    return robot(*parts, more)


def clamp(ends, dynamics=""):
    """The arm with one fixed jaw, and one of 8 cm that swings out from it as its angle's size grows.

    A part of the hand lies where the open jaw goes, so the geoms' centres are closest together when it is open.
    """
    jaw, side = '<box size="0.02 0.008 0.08"/>', np.sign(sum(ends))
    parts = [line for line in arm().splitlines(keepends=True)[1:-1] if "_finger" not in line]
    parts += [
        fixed("stator", inertial(0.04), solid(jaw, (0, 0, 0.04)), parent="twist_link", place=(0, -0.0045, 0.02)),
        fixed("shell", solid('<sphere radius="0.005"/>'), parent="twist_link", place=(0, 0.08, 0)),
        link("mover", inertial(0.04), solid(jaw, (0, 0, 0.04))),
        joint("jaw", "twist_link", "mover", (0, 0.0045, 0.02), (-side, 0, 0), ends, more=dynamics),
    ]
    return robot(*parts)


def coupled_dog(multiplier):
    """Each knee follows its hip."""
    text = dog(
        zero={f"{leg}_pitch": np.pi / 2 for leg in LEGS} | {f"{leg}_knee": multiplier * np.pi / 2 for leg in LEGS}
    )
    for leg in LEGS:
        child = f'<child link="{leg}_shin"/>'
        text = text.replace(child, f'{child}<mimic joint="{leg}_pitch" multiplier="{multiplier}"/>')
    return text


def fixed(name, *parts, parent="trunk", place=(0, 0, 0), rpy=(0, 0, 0)):
    """A link, and the joint that bolts it on."""
    return link(name, *parts) + joint(f"{name}_mount", parent, name, place, rpy=rpy)


def saved(text, folder, name="robot.urdf"):
    (path := folder / name).parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)
    return str(path)


def _rpy(rotation):
    """SciPy warns at a pitch of 90 degrees, where this takes the roll as zero."""
    matrix = rotation.as_matrix()
    pitch = np.arctan2(-matrix[2, 0], np.hypot(matrix[0, 0], matrix[1, 0]))
    if np.hypot(matrix[0, 0], matrix[1, 0]) < 1e-9:
        return 0, pitch, np.arctan2(-matrix[0, 1], matrix[1, 1])
    return np.arctan2(matrix[2, 1], matrix[2, 2]), pitch, np.arctan2(matrix[1, 0], matrix[0, 0])
