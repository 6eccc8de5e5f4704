"""Motion clips as people have them. Each form of the packaged clip must give the same poses, or name its fault."""

import json
import pickle
import re
from pathlib import Path

import mujoco
import numpy as np
import pytest
from helpers import config
from scipy.spatial.transform import Rotation

from apg_bench import UserError, make_task
from apg_bench.paths import PACKAGE
from apg_bench.robots.clips.clip import Reading, load_clip

MODEL = mujoco.MjModel.from_xml_path(str(PACKAGE / "assets/biped.xml"))
NAMES = [MODEL.joint(joint).name for joint in range(1, MODEL.njnt)]
ROOT = ["root_x", "root_y", "root_z", "root_qw", "root_qx", "root_qy", "root_qz"]
TIMES, QPOS = np.split(np.loadtxt(PACKAGE / "assets/jump.csv", delimiter=",", skiprows=1), [1], 1)
XYZW = QPOS[:, [0, 1, 2, 4, 5, 6, 3, *range(7, 19)]]
DEGREES = np.hstack([XYZW[:, :7], np.degrees(XYZW[:, 7:])])
BREADTH_FIRST = [0, 6, 1, 2, 7, 8, 3, 9, 4, 5, 10, 11]


def load(path, period=0.02, model=MODEL, **reading):
    return load_clip(Path(path), model, model.qpos0, period, Reading(**reading))


def table(rows, header=(), delimiter=",", edit=str, encoding="utf-8", name="clip.csv"):
    lines = [header] * bool(header) + [[f"{value:.6f}" for value in row] for row in rows]
    Path(name).write_bytes(edit("".join(delimiter.join(line) + "\n" for line in lines)).encode(encoding))
    return name


def arrays(**content):
    np.savez("clip.npz", **content)
    return "clip.npz"


def deepmimic(**content):
    Path("clip.txt").write_text(json.dumps(content))
    return "clip.txt"


def mjlab(order=slice(None), scale=1, **more):
    data, places, turns = mujoco.MjData(MODEL), [], []
    for data.qpos in QPOS:
        mujoco.mj_kinematics(MODEL, data)
        places.append(scale * data.xpos[1:]), turns.append(data.xquat[1:].copy())
    return arrays(fps=[50], joint_pos=QPOS[:, 7:][:, order], body_pos_w=places, body_quat_w=turns, **more)


def y_up():
    back = Rotation.from_euler("x", -90, degrees=True)
    turns = (back * Rotation.from_quat(XYZW[:, 3:7])).as_quat(scalar_first=True)
    return deepmimic(Frames=np.hstack([0 * TIMES + 0.02, back.apply(QPOS[:, :3]), turns, QPOS[:, 7:]]).tolist())


FORMS = {
    "dof_names": (
        lambda: arrays(
            frame_rate=50, root_pos=XYZW[:, :3], root_rot=XYZW[:, 3:7], dof_pos=XYZW[:, :6:-1], dof_names=NAMES[::-1]
        ),
        "by their names",
    ),
    "Isaac Lab's AMP": (
        lambda: arrays(
            fps=50,
            dof_names=NAMES,
            dof_positions=QPOS[:, 7:],
            body_positions=QPOS[:, None, :3],
            body_rotations=QPOS[:, None, 3:7],
        ),
        "by their names",
    ),
    "unitree": (lambda: table(XYZW), "xyzw quaternions (env"),
    "the other order": (lambda: table(QPOS), "wxyz quaternions, since as xyzw"),
    "degrees": (lambda: table(DEGREES), "in degrees"),
    "flipping signs": (
        lambda: table(XYZW * np.where(np.isin(range(19), range(3, 7)) & (TIMES % 0.1 < 0.03), -1, 1)),
        "",
    ),
    "spaces": (lambda: table(XYZW, delimiter="  "), "model's order"),
    "a German Excel": (
        lambda: table(QPOS, ROOT + NAMES, ";", lambda text: text.replace(".", ",").replace("\n", ";\r\n"), "utf-8-sig"),
        "by their names",
    ),
    "savetxt": (lambda: table(QPOS, ROOT + NAMES, edit=lambda text: f"# A jump\n# {text}\n\n"), "by their names"),
    "other columns": (
        lambda: table(
            np.hstack([TIMES, QPOS[:, :6:-1], XYZW[:, :7], QPOS[:, 7:]]),
            ["Time (s)", *(f'"{name}_joint.pos"' for name in NAMES[::-1]), "x", "y", "z", "qx", "qy", "qz", "qw"]
            + [f"{name}.vel" for name in NAMES],
        ),
        "12 joints by their names",
    ),
    "mjlab": (mjlab, "model's order"),
    "Isaac Lab": (lambda: mjlab(BREADTH_FIRST), "Isaac Lab's order"),
    "named arrays": (lambda: mjlab(slice(None, None, -1), joint_names=NAMES[::-1]), "by their names"),
    "qpos": (lambda: arrays(qpos=QPOS, fps=50), "wxyz"),
    "a converted pickle": (lambda: arrays(root_pos=XYZW[:, :3], root_rot=XYZW[:, 3:7], dof_pos=XYZW[:, 7:]), "xyzw"),
    "DeepMimic": (lambda: deepmimic(FrameDuration=0.02, Frames=XYZW.tolist()), "xyzw"),
    "DeepMimic with durations": (y_up, "wxyz"),
    "above the floor": (lambda: table(XYZW + np.eye(19)[2] * 0.03 + np.eye(19)[0]), "lowered by 3.0 cm"),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_same_poses(form):
    write, phrase = FORMS[form]
    clip = load(write(), rate=50)
    signs = np.sign((clip.qpos[:, 3:7] * QPOS[:, 3:7]).sum(1, keepdims=True))
    clip.qpos[:, 3:7] *= signs
    np.testing.assert_allclose(clip.qpos, QPOS - np.pad(QPOS[0, :2], (0, 17)), atol=1e-3)
    assert phrase in clip.finding and "321 frames in 6.4 s" in clip.finding and not clip.warnings
    assert np.abs(clip.qvel[:, 3:6]).max() < 8


def with_row(row, text):
    return lambda whole: "\n".join(text if number == row else line for number, line in enumerate(whole.split("\n"), 1))


def pickled(name):
    class Trap:
        def __reduce__(self):
            return Path.touch, (Path("opened"),)

    if name.endswith(".npz"):
        return arrays(qpos=np.array([Trap()], object))
    Path(name).write_bytes(pickle.dumps(Trap()))
    return name


@pytest.mark.parametrize(
    ("write", "cause"),
    [
        (lambda: table(XYZW, edit=lambda text: text.replace("\n-0.017700", "\n#DIV/0!", 1)), "'#DIV/0!' in line 2"),
        (lambda: table(XYZW[:, :-2]), "has 10 numbers after .* the robot has 12 joints"),
        (lambda: table(np.hstack([TIMES, XYZW])), "such as the time"),
        (lambda: table(XYZW[:, [*range(7, 19), *range(7)]]), "no unit quaternion"),
        (lambda: table(XYZW * np.r_[[100] * 3, [1] * 16]), "must be in metres"),
        (
            lambda: table(XYZW[:, [*range(7), *(7 + np.array(BREADTH_FIRST))]]),
            "only if its joints are in Isaac Lab's order",
        ),
        (lambda: table(XYZW * np.r_[[1] * 7, [-1] * 12], [*ROOT[:3], *ROOT[4:], ROOT[3], *NAMES]), "zeros, signs"),
        (lambda: table(QPOS, ROOT + [f"leg{number}" for number in range(12)]), "another robot: it lacks left_hip_yaw"),
        (lambda: table(QPOS, ROOT + NAMES[:1] + NAMES[:-1]), "more than one column"),
        (lambda: table(QPOS[:, 7:], NAMES), "needs the columns root_x"),
        (lambda: table(np.hstack([1000 * TIMES, QPOS]), ["time", *ROOT, *NAMES]), "not in seconds"),
        (lambda: table(np.hstack([TIMES % 2, QPOS]), ["time", *ROOT, *NAMES]), "do not rise, at frame 101"),
        (lambda: table(XYZW, edit=with_row(7, "1,2,3")), "3 columns in line 7, and 19 in line 1"),
        (lambda: table(XYZW, edit=with_row(7, "1,oops" + ",0" * 17)), "'oops' in line 7"),
        (lambda: table(XYZW, edit=with_row(7, "nan" + ",0" * 18)), "not finite in frame 7"),
        (lambda: table(XYZW + np.eye(19)[2] * TIMES), "does not stand on a level floor"),
        (lambda: table(XYZW[:1]), "fewer than two frames"),
        (lambda: table(XYZW, encoding="utf-16"), "not UTF-8"),
        (lambda: table(XYZW, name="clip.bvh"), "retargeted"),
        (lambda: table(XYZW, name="clip.npz"), "not an npz file"),
        (lambda: mjlab(slice(None, None, -1)), "add an array joint_names"),
        (lambda: mjlab(scale=1.3), "for another robot"),
        (lambda: arrays(poses=QPOS), "It has poses"),
        (lambda: deepmimic(FrameDuration=0.02, Frames=[[1, 2], [1]]), "the same count of numbers"),
        (lambda: pickled("clip.pkl"), "is a pickle.*np.savez"),
        (lambda: pickled("clip.npz"), "holds a pickle.*np.savez"),
        (lambda: "nowhere.csv", "No such file"),
    ],
)
def test_a_fault_is_named(write, cause):
    with pytest.raises(UserError, match=f"^env.clip={re.escape(path := write())} .*{cause}"):
        load(path)
    assert not Path("opened").exists()


@pytest.mark.parametrize("rate", [24, 30, 120])
def test_any_rate_is_resampled_and_a_stretch_is_cut(rate):
    """It walks a circle at 1 rad/s, with a knee that follows a sine."""

    def poses(times):
        qpos = np.tile(QPOS[0], (len(times), 1))
        qpos[:, 0], qpos[:, 3], qpos[:, 6] = 0.1 * times, np.cos(times / 2), np.sin(times / 2)
        qpos[:, 10] += 0.2 + 0.2 * np.sin(3 * times)
        return qpos

    clip = load(arrays(qpos=poses(np.arange(8 * rate) / rate), fps=rate), period=0.025, seconds=(2, 7))
    times = np.linspace(2, 7, 201)
    np.testing.assert_allclose(clip.qpos[:, 3:], poses(times)[:, 3:], atol=5e-4)
    np.testing.assert_allclose(clip.qvel[:, [0, 5]], np.tile([0.1, 1], (201, 1)), atol=5e-3)
    np.testing.assert_allclose(clip.qvel[1:-1, 9], 0.6 * np.cos(3 * times[1:-1]), atol=0.02)
    assert clip.begins == 2 and clip.qpos[0, 0] == 0
    with pytest.raises(UserError, match=r"lasts 8.0 s, so it has no env.clip_seconds=\[5,20\]"):
        load("clip.npz", seconds=(5, 20))


def test_a_file_without_a_rate_says_what_was_assumed_and_a_given_order_is_kept():
    assert "10.7 s, at 30 a second, which is assumed" in load(table(XYZW)).finding
    assert load(table(QPOS), quaternions="wxyz").qpos[0, 3] == 1
    assert "upside down" in " ".join(load(table(QPOS), quaternions="xyzw").warnings)


def test_it_warns_of_limits_speeds_sliding_and_missing_joints():
    qpos = QPOS.copy()
    qpos[100, 10], qpos[:, 1] = 2.7, TIMES[:, 0]
    warnings = " ".join(load(table(qpos[:, :-1], ROOT + NAMES[:-1]), rate=50).warnings)
    assert (
        "passes the limits of left_knee, by up to 0.5 rad, at 2.0 s" in warnings
        and "too fast for left_knee" in warnings
    )
    assert "slides over the floor at 1.0 m/s" in warnings and "lacks right_ankle_roll" in warnings


def test_it_warns_of_a_leap_of_sinking_and_of_the_other_order():
    qpos = QPOS.copy()
    qpos[200:, 0] += 2
    qpos[20:30, 2] -= 0.1
    warnings = " ".join(load(table(qpos, ROOT + NAMES), rate=50).warnings)
    assert "leaps at 100 m/s at 4.0 s" in warnings and "sinks into the floor, by up to 10 cm" in warnings
    assert "far better with xyzw" in " ".join(load(table(XYZW), rate=50, quaternions="wxyz").warnings)


def test_frames_that_lie_in_the_floor_do_not_lift_those_that_stand():
    lying = np.tile(QPOS[0], (200, 1))
    lying[:, 2:7] = 0.02, 0.5**0.5, 0, -(0.5**0.5), 0
    clip = load(table(np.vstack([QPOS, lying]), ROOT + NAMES), rate=50, quaternions="wxyz")
    assert clip.qpos[0, 2] == pytest.approx(QPOS[0, 2], abs=0.003)


def test_a_folder_is_stored_as_its_files_and_each_clip_ends_by_itself():
    Path("clips").mkdir()
    with pytest.raises(UserError, match="holds no"):
        config("env=track", "env.clip=clips")
    table(XYZW[:61], name="clips/b.csv"), table(XYZW[:31], name="clips/a.CSV"), table([], name="clips/._a.csv")
    assert [Path(file).name for file in config("env=track", "env.clip=clips").env["clip"]] == ["a.CSV", "b.csv"]
    reference = make_task("track", clip="clips").reference
    assert reference.firsts.tolist() == [0, 51] and reference.last[[0, 50, 51, 151]].tolist() == [50, 50, 151, 151]
    np.testing.assert_array_equal(reference.preview[50, :12], reference.qpos[50, 7:])
