"""A motion clip as its file has it. Nothing here knows the robot. The caller puts the file's name before an error."""

import csv
import json
import re
import zipfile
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np

from apg_bench.errors import UserError

Order = Literal["xyzw", "wxyz"]
SUFFIXES = ".csv", ".npz", ".json", ".txt"
PICKLES = ".pkl", ".pickle", ".p", ".pt", ".pth", ".joblib"
HOW_TO_CONVERT = (
    "If you trust it, load it in Python, and write np.savez('clip.npz', fps=..., root_pos=..., root_rot=..., "
    "dof_pos=..., joint_names=[...]), where root_rot is xyzw"
)
_TIME = re.compile(r"t|time(_?stamp)?(_s|_sec|_ms|_us|_ns)?|seconds")
_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")  # Such as #DIV/0!, which is no comment.
_NAME_ARRAYS = "joint_names", "dof_names"
_RATE_ARRAYS = "fps", "frame_rate", "framerate", "frequency"
_NOT_POSE = re.compile(r"(^|[^a-z])(q?vel|velocity|speed|acc|torque|effort|omega)([^a-z]|$)|(lin|ang)vel")
_ROOT_AXIS = re.compile(
    r"((root|base|trunk|pelvis|body)[\W_]*)?(p|q|t|r|pos|position|translate|quat|quaternion|rot|rotation|orientation)?"
    r"[\W_]*(?P<axis>[xyzw])"
)


class Recording(NamedTuple):
    positions: np.ndarray  # [frame, 3], of the trunk.
    quaternions: np.ndarray  # [frame, 4]
    order: Order  # What the file says, or else what its format usually has.
    angles: np.ndarray  # [frame, column]
    names: list[str] | None = None  # Of those columns.
    times: np.ndarray | None = None  # [frame], in seconds.
    bodies: np.ndarray | None = None  # [frame, body, 3], in any order.
    is_y_up: bool = False


def clip_files(given: str | list[str]) -> list[str]:
    """Each folder is replaced by its clips, in the order of their names."""
    files: list[Path] = []
    for path in map(Path, [given] if isinstance(given, str) else given):
        inside = sorted(each for each in path.glob("[!.]*") if each.suffix.lower() in SUFFIXES + PICKLES)
        inside = [each for each in inside if each.stem.lower() not in ("readme", "license", "licence")]
        if path.is_dir() and not inside:
            raise ValueError(f"the folder {path} holds no {', '.join(SUFFIXES)} file")
        files += inside or [path]
    return [str(file) for file in dict.fromkeys(files)]


def read_recording(path: Path) -> Recording:
    if path.suffix.lower() in PICKLES:
        raise UserError(f"is a pickle, which can run code when it is opened. {HOW_TO_CONVERT}")
    if path.suffix.lower() not in SUFFIXES:
        advice = (
            "Save its table as CSV" if path.suffix == ".npy" else "Motion capture must first be retargeted to the robot"
        )
        raise UserError(f"is not a {', '.join(SUFFIXES)} file. {advice}")
    try:
        if path.suffix.lower() == ".npz":
            return _checked(_of_arrays(path))
        text = path.read_text("utf-8-sig")
    except OSError as error:
        raise UserError(f"cannot be read: {error.strerror}") from None
    except UnicodeDecodeError:
        raise UserError("is not UTF-8 text; save it as that") from None
    return _checked(_of_deepmimic(text) if text.lstrip().startswith("{") else _of_table(text))


def _checked(found: Recording) -> Recording:
    parts = found.positions, found.quaternions, found.angles
    if (count := len(found.positions)) < 2:
        raise UserError("has fewer than two frames")
    if [each.shape for each in parts] != [(count, 3), (count, 4), (count, found.angles.shape[-1])]:
        shapes = ", ".join(str(list(each.shape)) for each in parts)
        raise UserError(f"needs positions [frame, 3], quaternions [frame, 4] and angles [frame, joint], not {shapes}")
    if found.names is not None and len(found.names) != found.angles.shape[1]:
        raise UserError(f"names {len(found.names)} joints, and has angles for {found.angles.shape[1]}")
    for frame in np.flatnonzero(~np.isfinite(np.hstack(parts)).all(1))[:1]:
        raise UserError(f"has a number that is not finite in frame {frame + 1}")
    for frame in () if found.times is None else np.flatnonzero(~(np.diff(found.times) > 0))[:1]:
        raise UserError(f"has times that do not rise, at frame {frame + 2}")
    return found


def _of_table(text: str) -> Recording:
    """Unitree's has no header: the trunk's position, its xyzw quaternion, and then the joints."""
    lines = {number: line.strip() for number, line in enumerate(text.splitlines(), 1) if line.strip(" \t,;")}
    for number, line in lines.items():
        if error := _SPREADSHEET_ERROR.match(line):
            raise UserError(f"has {error[0]!r} in line {number}, which is not a number")
    delimiter = next((each for each in ";\t," if each in next(reversed(lines.values()), "")), " ")
    cells = csv.reader((line.lstrip("#").rstrip(delimiter) for line in lines.values()), delimiter=delimiter)
    rows = {
        number: [cell.strip() for cell in row if cell or delimiter != " "]
        for number, row in zip(lines, cells, strict=True)
    }
    data = {number: row for number, row in rows.items() if not lines[number].startswith("#")}
    if len(data) < 2:
        raise UserError("has fewer than two frames")
    first, width = min(data), len(data[min(data)])
    header = data.pop(first) if not any(map(_is_number, data[first])) else None
    if not header and (above := [row for number, row in rows.items() if number < first and len(row) == width]):
        header = above[-1]  # As np.savetxt writes one, behind a #.
    for number, row in data.items():
        if len(row) != width:
            raise UserError(f"has {len(row)} columns in line {number}, and {width} in line {first}")
        for cell in (cell for cell in row if not _is_number(cell)):
            raise UserError(f"has {cell!r} in line {number}, which is not a number")
    table = np.array([[float(cell.replace(",", ".")) for cell in row] for row in data.values()])
    return _of_columns(table, header) if header else Recording(table[:, :3], table[:, 3:7], "xyzw", table[:, 7:])


def _is_number(cell: str) -> bool:
    try:
        float(cell.replace(",", "."))
    except ValueError:
        return False
    return True


def _of_columns(table: np.ndarray, header: list[str]) -> Recording:
    """The trunk's seven columns have names such as root_x and root_qw. The position's come first."""
    plain = [re.sub(r"\s*[(\[].*", "", name.lower()) for name in header]  # Without a unit.
    axes = {column: found["axis"] for column, name in enumerate(plain) if (found := _ROOT_AXIS.fullmatch(name))}
    root, letters = list(axes), "".join(axes.values())
    if sorted(letters[:3]) != list("xyz") or sorted(letters[3:]) != list("wxyz"):
        raise UserError(
            "needs the columns root_x, root_y, root_z, root_qw, root_qx, root_qy and root_qz, or names like them, with "
            "the position's first. "
            f"It has {', '.join(header[column] for column in root) or 'none of them'}"
        )
    order: Order = "wxyz" if letters[3] == "w" else "xyzw"
    times = [column for column, name in enumerate(plain) if _TIME.fullmatch(name)]
    others = [*root, *times, *(column for column, name in enumerate(plain) if name in ("", "frame", "index"))]
    joints = [column for column, name in enumerate(plain) if column not in others and not _NOT_POSE.search(name)]
    return Recording(
        table[:, [root[letters.index(axis)] for axis in "xyz"]],
        table[:, [root[letters.index(axis, 3)] for axis in order]],
        order,
        table[:, joints],
        [header[column] for column in joints],
        table[:, times[0]] if times else None,
    )


def _of_deepmimic(text: str) -> Recording:
    """With FrameDuration, a frame is as in Unitree's CSV. Without, it begins with its duration, and y is up."""
    try:
        content = json.loads(text)
        frames = np.array(content["Frames"], float, ndmin=2)
        duration = float(content.get("FrameDuration", np.nan))
    except json.JSONDecodeError as error:
        raise UserError(f"is not valid JSON: {error}") from None
    except (KeyError, TypeError, ValueError):
        raise UserError('needs "Frames": a list of frames, each with the same count of numbers') from None
    if "FrameDuration" in content:
        return Recording(frames[:, :3], frames[:, 3:7], "xyzw", frames[:, 7:], None, duration * np.arange(len(frames)))
    times = np.cumsum([0, *frames[:-1, :1].ravel()])
    return Recording(frames[:, 1:4], frames[:, 4:8], "wxyz", frames[:, 8:], None, times, is_y_up=True)


def _of_arrays(path: Path) -> Recording:
    try:
        with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as arrays:
            found = _poses_in(arrays)
            names = next(([*map(str, arrays[key].astype(str))] for key in _NAME_ARRAYS if key in arrays), None)
            rate = next((float(arrays[key].item()) for key in _RATE_ARRAYS if key in arrays), None)
    except zipfile.BadZipFile:
        raise UserError("is damaged, or is not an npz file") from None
    except (ValueError, IndexError, TypeError) as error:
        if "allow_pickle" in str(error):
            why = "holds a pickle, as an array with dtype=object is. That can run code when it is opened"
            raise UserError(f"{why}. {HOW_TO_CONVERT}") from None
        raise UserError(f"has an array of the wrong shape or type: {error}") from None
    if rate is not None and not 0 < rate < np.inf:
        raise UserError(f"has fps={rate:g}")
    return found._replace(names=names, times=np.arange(len(found.positions)) / rate if rate else None)


def _poses_in(arrays: Any) -> Recording:
    def numbers(name: str) -> np.ndarray:
        return np.array(arrays[name], float, ndmin=2)

    if arrays.keys() >= {"joint_pos", "body_pos_w", "body_quat_w"}:
        angles, bodies = numbers("joint_pos"), numbers("body_pos_w")
        # Some have the whole qpos there, and the world as their first body.
        if "joint_vel" in arrays and angles.shape[1] == numbers("joint_vel").shape[1] + 1:
            return Recording(angles[:, :3], angles[:, 3:7], "wxyz", angles[:, 7:], bodies=bodies)
        trunk = int(not bodies[:, 0].any())
        return Recording(bodies[:, trunk], numbers("body_quat_w")[:, trunk], "wxyz", angles, bodies=bodies)
    if arrays.keys() >= {"dof_positions", "body_positions", "body_rotations", "dof_names"}:  # Isaac Lab's, for AMP.
        trunk_pose = numbers("body_positions")[:, 0], numbers("body_rotations")[:, 0]
        return Recording(*trunk_pose, "wxyz", numbers("dof_positions"))
    if arrays.keys() >= {"root_pos", "root_rot", "dof_pos"}:
        return Recording(numbers("root_pos"), numbers("root_rot"), "xyzw", numbers("dof_pos"))
    if "qpos" in arrays:
        qpos = numbers("qpos")
        return Recording(qpos[:, :3], qpos[:, 3:7], "wxyz", qpos[:, 7:])
    raise UserError(
        "needs the arrays joint_pos, body_pos_w and body_quat_w, as mjlab writes them; or root_pos, root_rot and "
        f"dof_pos; or qpos. It has {', '.join(arrays) or 'none'}"
    )
