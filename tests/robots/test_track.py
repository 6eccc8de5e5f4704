"""`env=track`, held to play.py, which measures the same things in NumPy and MuJoCo."""

import json
import runpy
import subprocess
import sys

import mujoco
import numpy as np
import onnxruntime
import pytest
import torch
from helpers import CPU, ROOT, config, perturb, seeded
from PIL import Image
from scipy.spatial.transform import Rotation

import apg_bench
from apg_bench import UserError, make_task
from apg_bench.agent.policy import GreedyPolicy
from apg_bench.algos.state import TrainState
from apg_bench.analysis import robustness
from apg_bench.analysis.controller import export_controller
from apg_bench.assets import play_track
from apg_bench.config import components
from apg_bench.engines.autograd import TorchEngine
from apg_bench.paths import PACKAGE
from apg_bench.robots import opengl
from apg_bench.robots.clips import clearances
from apg_bench.tasks.robots.track.rewards import TrackingRewards

JUMP = PACKAGE / "assets/jump.csv"
TABLE = np.loadtxt(JUMP, delimiter=",", skiprows=1)


def at_frame(task, frame, qpos=None):
    state = task.reset(1, seeded())
    fields = task.fields(state).stored_fields
    fields["frame"][:], fields["qvel"][:] = frame, torch.tensor(task.reference.qvel[frame])
    fields["qpos"][:] = torch.tensor(task.reference.qpos[frame] if qpos is None else qpos)
    return state


def turned(qpos, rotation):
    attitude = rotation * Rotation.from_quat(qpos[3:7], scalar_first=True)
    return np.r_[qpos[:3], attitude.as_quat(scalar_first=True), qpos[7:]]


def errors_at(task, frame, qpos):
    return task.part(TrackingRewards).errors(task.fields(at_frame(task, frame, qpos)))


def test_the_error_leaves_out_the_drift_in_place_and_heading_and_nothing_else():
    task = make_task("track")
    wanted, size = task.reference.qpos[165], task.reference.size
    drifted = turned(wanted + np.pad([3, -2, 0.04], (0, 16)), Rotation.from_euler("z", 2.5))
    errors = errors_at(task, 165, drifted)
    torch.testing.assert_close(size * errors.bodies[0], torch.tensor([0, 0, 0.04]).expand(9, 3), atol=1e-5, rtol=0)
    assert errors.tilt.abs().max() < 1e-5 and float(errors.heading) == pytest.approx(2 * np.sin(1.25), rel=1e-4)

    other = turned(drifted + np.pad(0.1 * np.cos(np.arange(12)), (7, 0)), Rotation.from_euler("xy", [0.3, -0.2]))
    datas = mujoco.MjData(model := task.scene()), mujoco.MjData(model)
    datas[0].qpos, datas[1].qpos = other, wanted
    gaps, tilt, _ = play_track.difference(model, *datas)
    errors = errors_at(task, 165, other)
    np.testing.assert_allclose(size * errors.bodies[0], gaps, atol=1e-5)
    assert float(errors.tilt.norm()) == pytest.approx(tilt, rel=1e-4) and tilt > 0.3


def test_on_the_clip_the_velocities_agree_too():
    errors = errors_at(task := make_task("track"), 50, task.reference.qpos[50])
    assert np.abs(task.reference.end_velocities[50]).max() > 0.5
    assert errors.end_velocities.abs().max() < 0.05 and errors.velocity.abs().max() < 1e-5


def test_an_episode_is_truncated_at_the_last_frame_and_fails_when_it_loses_the_clip():
    task, lifted = make_task("track", simulator="mujoco"), np.eye(19)[2]
    qpos = task.reference.qpos
    states = [at_frame(task, 318), at_frame(task, 319), at_frame(task, 9, qpos[9] + 0.15 * lifted)]
    step = task.step(torch.cat([*states, at_frame(task, 9, qpos[9] + 0.25 * lifted)]), torch.zeros(4, 12))
    assert step.truncated.tolist() == [False, True, False, False]
    assert step.failure.tolist() == [False, False, False, True]


def test_starts_reach_the_last_frame_and_favour_where_it_fails():
    task = make_task("track")
    frames = task.fields(task.reset(4000, seeded())).frame
    assert (frames.min(), frames.max()) == (0, 319) and 0.04 < (frames == 0).float().mean() < 0.07
    failure = type("Rollout", (), {"states": at_frame(task, 315)[None], "failure": torch.tensor([[True]])})
    (curriculum := task.new_curriculum()).update(failure, 0)
    assert 0.5 < (task.fields(task.reset(4000, seeded(), curriculum)).frame > 270).float().mean() < 0.6


def test_the_bodies_that_touch_the_floor_in_the_clip_do_so_in_training():
    def touching(**keys):
        mj = make_task("track", **keys).robot.mj
        return {mj.body(body).name for body in mj.geom_bodyid[mj.geom_contype | mj.geom_conaffinity > 0]} - {"world"}

    lying = np.tile(np.r_[0, 0, 0.085, 0.5**0.5, 0, -(0.5**0.5), np.zeros(13)], (30, 1))
    np.savez("lying.npz", qpos=lying)
    assert touching() == {"left_foot", "right_foot"} and "trunk" in touching(clip=["lying.npz", str(JUMP)])


def test_the_clearance_is_short_by_what_mujoco_measures_between_the_limbs():
    """The feet are brought together from the first frame's pose, by a step that the linearisation has not seen."""
    task = make_task("track")
    reference, mj = task.reference, task.reference.mj
    qpos, data = reference.qpos[0].copy(), mujoco.MjData(mj)
    rolls, inwards = [mj.joint(f"{side}_hip_roll").qposadr[0] for side in ("left", "right")], np.array([-1, 1])
    qpos[rolls] += 0.09 * inwards
    (rows,) = clearances.shortfalls(mj, qpos[None], task.home_qpos, reference.size)
    data.qpos = qpos
    data.qpos[rolls] += 0.015 * inwards
    mujoco.mj_kinematics(mj, data)
    left, right = (
        np.flatnonzero(mj.geom_bodyid == mj.joint(f"{side}_ankle_roll").bodyid) for side in ("left", "right")
    )
    gap = min(mujoco.mj_geomDistance(mj, data, one, other, 1, None) for one in left for other in right) / reference.size
    assert gap < clearances.WANTED
    assert (rows @ np.r_[1, data.qpos[7:]]).max() == pytest.approx(clearances.WANTED - gap, abs=1e-3)


def test_a_robot_that_cannot_follow_a_clip_is_refused():
    with pytest.raises(UserError, match="fixed base"):
        make_task("track", model=PACKAGE / "assets/arm.xml").verify()
    with pytest.raises(UserError, match="csv seems to be for another robot"):
        make_task("track", model=PACKAGE / "assets/quadruped.xml").verify()


def test_the_controller_acts_as_the_policy_whatever_the_first_heading(tmp_path):
    quiet = [f"+env.observations.{name}.noise=0" for name in ("gyro", "gravity", "heading", "joint_pos", "joint_vel")]
    settings = config("env=track", "algo=ppo", "network.squash=true", "env.horizon=25", "env.simulator=mujoco", *quiet)
    engine = TorchEngine(task := components.build(settings.env, "env"), CPU)
    perturb(state := TrainState.initial(settings, engine), 0.02)
    policy = GreedyPolicy(state.policy.requires_grad_(False), torch.tensor([[1.0], [0], [-1], [1]]))
    starts = task.reset(40, seeded())[:2]
    fields = task.fields(starts).stored_fields
    fields["qpos"][:, 3:7] = torch.tensor(task.reference.qpos[fields["frame"][:, 0].long(), 3:7])
    seen = task.observation_terms
    for name in (name for name in seen if seen[name].is_stored):
        fields[f"_{name}"][:] = seen[name].function(task.fields(starts)).reshape(2, 1, -1)
    played = engine.whole_episodes(policy.policy, starts, engine.greedy_noise(2, seeded()))

    paths = export_controller(task, policy, tmp_path)
    session = onnxruntime.InferenceSession(paths[0])
    about = json.loads(session.get_modelmeta().custom_metadata_map["controller"])
    assert [each.name for each in session.get_inputs()] == ["gyro", "attitude", "joint_pos", "joint_vel", "memory"]
    memory = np.zeros((2, session.get_inputs()[-1].shape[1]), np.float32)
    memory[:, about["memory_offsets"]["frame"]] = played.states[0, :, 37]
    steps, heading = int(played.done.any(1).int().argmax()), Rotation.from_euler("z", [[2.0], [-3.0]])
    assert steps > 10
    for flat, action in zip(played.states[:steps], played.actions.tanh(), strict=False):
        sensed = {name: value.numpy() for name, value in task.sense(task.fields(flat)).items()}
        attitude = heading * Rotation.from_quat(sensed["attitude"], scalar_first=True)
        sensed["attitude"] = -attitude.as_quat(scalar_first=True).astype(np.float32)
        targets, memory = session.run(None, sensed | {"memory": memory})
        np.testing.assert_allclose(targets, task.actuate(task.fields(flat), action)[1]["joint_target"], atol=1e-4)
    scores = json.loads(subprocess.check_output([sys.executable, paths[2], "--episodes=1"]))
    assert scores["reaches_end"] == 0 and 0.05 < scores["share_played"] < 0.6


def test_stretches_cover_each_clip_to_its_end():
    about = {"control_period": 0.5, "clips": [{"qpos": [0] * 11}, {"qpos": [0] * 3}]}
    assert [frames for _, frames in play_track.stretches_of(about, 2)] == [
        range(5),
        range(4, 9),
        range(6, 11),
        range(3),
    ]


def test_a_run_is_shown_beside_its_ghost_with_a_figure_and_a_table(cli, monkeypatch):
    settings = {"env.clip_seconds": [2.8, 3.8], "env.horizon": 50, "env.simulator": "mujoco", "eval.points": 1}
    settings |= {"eval.episodes": 4, "eval.curve_episodes": 1, "algo.rollout_steps": 4, "num_envs": 4}
    run = apg_bench.train(settings, env="track", algo="ppo", total_steps=16, directory="run")
    assert any("it loses the clip" in text for text in run.result["warnings"])
    assert cli("render", "run", "--episodes", 1).code == 0 and Image.open("run/policy_errors.png").width == 1600
    red, green, blue = np.array((video := Image.open("run/policy.gif")).convert("RGB"), int).transpose(2, 0, 1)
    ghost = (green > red + 40) & (green > blue + 15)
    assert video.n_frames == 26 and ghost[:, 200:].sum() > 1000 and not ghost[:, :200].any()
    monkeypatch.setattr(robustness, "LEVELS", {"mass": ([20], "x {:g}")})
    assert "It loses the clip in more than 10%" in cli("robustness", "run", "--episodes", 1).out


@pytest.mark.parametrize("has_opengl", [True, False])
def test_a_clip_is_played_before_any_training(cli, monkeypatch, has_opengl):
    if not has_opengl:
        monkeypatch.setattr(opengl, "backend", lambda: None)
    elif not opengl.backend():
        pytest.skip("this machine has no OpenGL")
    done = cli("render", "env=track", "env.clip_seconds=[3,3.4]")
    video = Image.open("clip.gif")
    assert done.code == 0 and "321 frames" in done.out and video.n_frames == 11
    pixels = np.array(video.convert("RGB"), int).reshape(-1, 3)
    trunk = pixels[pixels[:, 0] > pixels[:, 2] + 60]
    assert len(trunk) > 1000 and (trunk[:, 0].std() > 15) == has_opengl  # Only MuJoCo's picture is shaded.
    assert "no clip to play" in cli("render", "env=walk").err


def test_the_example_writes_the_packaged_clip():
    script = runpy.run_path(str(ROOT / "examples/make_clip.py"))
    script["kick"](0.3), script["jump"](2.5, 1)
    model = mujoco.MjModel.from_xml_path(str(PACKAGE / "assets/biped.xml"))
    for row in TABLE[[40, 165]]:
        np.testing.assert_allclose(script["pose"](model, row[0], row[1:] + 0.02), row[1:], atol=2e-3)
