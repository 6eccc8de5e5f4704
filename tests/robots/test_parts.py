"""A user's task from parts: its controller, its robustness, its symmetry, and what is refused."""

import json
import re
import subprocess
import sys
from dataclasses import dataclass
from types import SimpleNamespace

import mujoco
import numpy as np
import onnxruntime
import pytest
import torch
from helpers import USER_DIR, seeded
from model_files import changed

import apg_bench
from apg_bench import UserError, make_task
from apg_bench.cli.main import run_command
from apg_bench.engines.autograd import TorchEngine
from apg_bench.paths import PACKAGE
from apg_bench.robots.mujoco_batch import Batch
from apg_bench.robots.reference import stepping_in_mujoco
from apg_bench.runs.stored import StoredRun
from apg_bench.tasks import parts
from apg_bench.tasks.robots.model_task import ModelTask
from apg_bench.tasks.robots.walk import Walk
from apg_bench.tasks.terms import observation, reward

QUADRUPED = str(PACKAGE / "assets/quadruped.xml")
QUIET = {name: {"noise": 0} for name in ("gyro", "gravity", "joint_pos", "joint_vel")}


def composed(chosen, model=QUADRUPED, **members):
    kind = dataclass(frozen=True, kw_only=True)(type("Mine", (ModelTask,), {"parts": lambda self: chosen(), **members}))
    return make_task(kind, model=model, frame_skip=4, horizon=10)


def usual(*more):
    return lambda: [parts.Legs(), parts.JointTargets(), parts.Encoders(), *more]


class Smooth(parts.Part):
    remembered, first = ("smooth",), 0.0

    def start(self, state, generator):
        return {"smooth": torch.full((len(state.qpos), 12), self.first)}

    def actuate(self, state, action, outputs):
        outputs["joint_target"] = outputs["joint_target"] + state.smooth
        return state.replace(smooth=action)


def walker(**members):
    own = {name: value for name, value in vars(make_task("walk")).items() if name in Walk.__dataclass_fields__}
    return make_task(dataclass(frozen=True, kw_only=True)(type("Mine", (Walk,), members)), **own)


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    run = tmp_path_factory.mktemp("crouch") / "run"
    settings = {"env.model": QUADRUPED, "env.simulator": "mujoco", "algo.rollout_steps": 4, "network.width": 8}
    settings |= {"eval.points": 1, "eval.episodes": 1, "eval.curve_episodes": 1, "logger": "none", "obs_history": 2}
    settings |= {"env.observations": QUIET, "lr": 0.01, "total_steps": 16, "num_envs": 4, "algo": "ppo"}
    apg_bench.train(settings, env="crouch", config_dir=USER_DIR, directory=run)
    assert run_command(["export", str(run)]) == 0
    return SimpleNamespace(path=run, run=StoredRun(run))


def test_the_controller_acts_as_the_policy_and_its_script_stands_alone(exported):
    task, session = exported.run.task, onnxruntime.InferenceSession(exported.path / "export/controller.onnx")
    engine = TorchEngine(task, torch.device("cpu"))
    played = engine.whole_episodes(exported.run.policy, task.reset(2, seeded()), engine.greedy_noise(2, seeded()))
    memory = np.zeros((2, session.get_inputs()[-1].shape[1]), np.float32)
    assert played.actions.std(0).min() > 1e-4 and not played.done[:-1].any()
    for flat, action in zip(played.states, played.actions, strict=True):
        sensed = {
            name: value.numpy() for name, value in task.sense(task.fields(flat[:, : task.inner.state_dim])).items()
        }
        target, memory = session.run(None, sensed | {"memory": memory})
        np.testing.assert_allclose(target, np.array([0, 0.75, -1.5] * 4) + 0.5 * action.clamp(-1, 1).numpy(), atol=1e-5)

    blocked = "import runpy, sys; sys.modules.update(torch=None, apg_bench=None); sys.argv.pop(0); "
    script = [sys.executable, "-c", blocked + "runpy.run_path(sys.argv[0], run_name='__main__')"]
    scores = json.loads(subprocess.check_output([*script, exported.path / "export/play.py", "--episodes=2"]))
    assert scores["ends_upright"] == 1 and 0.2 < scores["final_height"] < 0.35


def test_each_row_of_its_robustness_has_its_own_physics(exported, cli, monkeypatch):
    calls, step = [], Batch.step
    monkeypatch.setattr(Batch, "step", lambda *arguments: calls.append(arguments) or step(*arguments))
    done = cli("robustness", exported.path, "--episodes", 1)
    rows = re.findall(r"^(usual|delay|mass|friction|push) +(?:x )?([\d.]+ )?.*?(\d+)%$", done.out, re.MULTILINE)
    calls = [call for call in calls if len(call[2]) == len(rows) == 18]
    batch, first, ctrl, steps, variation = calls[0]
    assert (batch.mj.opt.timestep, steps) == (0.005, 4) and (first.qpos == first.qpos[0]).all()
    for row, (kind, level, _) in enumerate(rows):
        wanted = {"delay": 0.01, "mass": 1.1, "friction": 1, "push": 0} | {kind: float(level or 0)}
        waiting = int(((ctrl[row] - ctrl[5, 0]).abs().amax(1) < 1e-7).sum())  # Row 5 has the longest delay.
        assert waiting == min(round(wanted["delay"] / 0.005), 4)
        assert [variation.mass[row, 1], variation.friction[row]] == pytest.approx([wanted["mass"], wanted["friction"]])
        if kind == "push":
            assert (calls[9][1].qvel[row] - calls[9][1].qvel[0]).norm() == pytest.approx(wanted["push"], abs=1e-4)
    assert done.out.rstrip().endswith("friction: at no level tried; push: from 2 m/s.")


def test_an_arm_without_legs_gets_gains_and_a_controller():
    task = composed(
        lambda: [parts.JointTargets(joints=["elbow"], stiffness={"elbow": 33.0}), parts.Encoders(), parts.TrueState()],
        model=str(PACKAGE / "assets/drone.xml"),
    )
    with pytest.raises(UserError, match="does not drive a hinge or slide"):
        task.verify()
    hinge = '<body><joint name="{}" axis="0 1 0"/><geom size=".1" pos=".3 0 0" mass="2"/>'
    motors = '<position joint="shoulder" kp="70"/><motor joint="elbow" ctrlrange="-90 90"/>'
    with open("arm.xml", "w") as file:
        bodies = f"{hinge.format('shoulder')}{hinge.format('elbow')}</body></body>"
        file.write(f"<mujoco><worldbody>{bodies}</worldbody><actuator>{motors}</actuator></mujoco>")
    task = composed(
        lambda: [parts.JointTargets(joints=["elbow"]), parts.Encoders(), parts.TrueState()], model="arm.xml"
    )
    assert task.description()["stiffness"] == [70, pytest.approx(400 * 2 * (0.3**2 + 0.004), abs=1)]
    assert task.action_dim == 1 and task.problem_of_controller() is None


def test_a_part_of_ones_own_gets_its_own_noise_and_pushes_a_body():
    class Tug(parts.Part):
        noise_dim = 2

        def before_physics(self, state, noise, drive):
            drive.forces["trunk"] = torch.nn.functional.pad(10 * noise, (0, 1))
            return state

    def start(self, n, generator):
        return {"qpos": self.home_pose(n) + torch.eye(19)[2], "qvel": torch.zeros(n, 18), "ctrl": torch.ones(n, 12)}

    task = composed(usual(parts.Pushes(0.0), Tug(), parts.Bounds(1e-4)), start=start)
    (noise := torch.zeros(2, task.noise_dim))[0, 3:5] = torch.tensor([3.0, -4])
    with stepping_in_mujoco():
        step = task.step(task.reset(2, seeded()), torch.zeros(2, 12), noise)
    after, data = task.fields(step.state), mujoco.MjData(task.robot.mj)
    data.qpos, data.qvel = after.qpos[0], after.qvel[0]
    mujoco.mj_forward(task.robot.mj, data)
    mujoco.mj_subtreeVel(task.robot.mj, data)
    np.testing.assert_allclose(10 * data.subtree_linvel[1, :2], 0.02 * np.array([30, -40]), rtol=0.01)
    assert step.truncated.tolist() == [True, False] and not step.failure.any() and after.qvel[1, 6:].abs().max() < 2


def test_training_keeps_only_the_named_bodies_on_the_floor():
    task = composed(usual(parts.Contacts(on_floor=["trunk", "rear_left_shin"])))
    touching = [
        {task.robot.mj.body(body).name for body in each.robot.mj.geom_bodyid[each.robot.mj.geom_contype > 0]}
        for each in (task, task.as_in_file())
    ]
    assert touching[0] == {"trunk", "rear_left_shin"} and len(touching[1]) == 5


def feet(self, state):
    return self.part(parts.Legs).motion(state).feet


@pytest.mark.parametrize(
    ("members", "reason"),
    [
        ({"extra": observation(lambda *given: feet(*given), mirror="leg_vectors")}, None),
        ({"extra": reward(lambda self, before, after, action: -action.square().sum(1), mirror="same")}, None),
        ({"extra": observation(lambda *given: feet(*given))}, "extra does not declare"),
        ({"extra": reward(lambda self, before, after, action: action[:, 0])}, "extra does not declare"),
        ({"gravity": lambda self, state: state.gravity}, "gravity does not declare"),
        ({"failed": lambda self, state: state.qpos[:, 1] > 1}, "your own methods"),
    ],
)
def test_a_term_that_declares_its_mirror_image_keeps_the_symmetry(members, reason):
    task = walker(**members)
    assert reason in " ".join(task.findings()) if reason else len(task.mirror_symmetry.obs.order) == task.obs_dim
    assert (task.mirror_symmetry is None) == bool(reason)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        (observation(lambda *given: feet(*given), mirror="vector"), "extra declares mirror='vector', which is wrong"),
        (observation(lambda self, state: state.gyro, mirror="vector"), "which is wrong, in its column 0"),
        (reward(lambda self, before, after, action: after.qvel[:, 5], mirror="same"), "which is wrong"),
        (
            observation(lambda self, state: state.gyro, mirror="joints"),
            "extra has 3 numbers, and its mirror='joints' is for 12",
        ),
        (reward(lambda self, before, after, action: after.motion.foot_heights[:, 0], mirror="same"), "which is wrong"),
        (reward(lambda self, before, after, action: (after.qpos - before.qpos)[:, 1], mirror="same"), "which is wrong"),
        (observation(lambda self, state: 1e-4 * state.gravity[:, 1], mirror="same"), "which is wrong"),
        (observation(lambda self, state: state.gyro, mirror="spin"), "not of 'spin'"),
    ],
)
def test_a_wrong_mirror_image_is_refused(term, message):
    with pytest.raises(UserError, match=message):
        walker(extra=term).verify()


def test_the_librarys_terms_have_the_mirror_images_that_they_declare():
    for task in make_task("biped"), composed(usual(parts.Imu(), parts.TrueState(), parts.Tilt(), parts.Symmetric())):
        task.part(parts.Symmetric).check_terms(built_in_too=True)
        assert task.mirror_symmetry


def test_a_subclass_of_walk_replaces_a_parts_term_and_adds_a_part_with_noise():
    task = walker(
        slip=reward(lambda self, before, after, action: after.wind[:, 0]),
        parts=lambda self: [*Walk.parts(self), parts.Gusts(1.0, 1e-9)],
    )
    (noise := torch.zeros(1, task.noise_dim))[0, Walk.normals] = 0.7
    with stepping_in_mujoco():
        step = task.step(task.reset(1, seeded()), torch.zeros(1, 12), noise)
    assert step.metrics["rewards/slip"].item() == pytest.approx(4 * 0.7)


@pytest.mark.parametrize(
    ("chosen", "members", "message"),
    [
        (lambda: [parts.Imu], {}, "which is not a part"),
        (usual(parts.Imu(), parts.Imu()), {}, "has Imu twice"),
        (lambda: [parts.Encoders()], {}, "Encoders needs JointTargets; add that"),
        (lambda: None, {}, "must return a list of parts"),
        (usual(parts.Mass(1.1)), {}, "Mass: factors=1.1: must be a valid tuple"),
        (usual(parts.Delay(20)), {}, "Delay: longest=20: must be less"),
        (usual(parts.Contacts("trunk")), {}, "on_floor='trunk': must be a valid list"),
        (usual(parts.Mass()), {"start": lambda self, n, _: {"weight": torch.ones(n, 1)}}, "Mass has a field 'weight'"),
        (lambda: [parts.Legs(roughness=0.02), parts.Imu(), parts.Bounds(1)], {}, "rough ground repeats"),
        (lambda: [Smooth(), *usual()()], {}, "list your part after JointTargets"),
        (usual(type("Mute", (parts.Part,), {"actuate": lambda *_: None})()), {}, "must return the state"),
        (usual(parts.ActionRate()), {}, "ActionRate needs LastAction"),
        (None, {"parts": lambda self: [parts.Pushes(self.dt)]}, r"parts\(\) reads the model"),
        (lambda: [parts.Legs(feet=["paw"]), parts.Imu()], {}, "feet= of Legs"),
        (usual(), {"transition": lambda self, state, action: self.advance(state, action)}, r"must call super\(\)"),
    ],
)
def test_parts_that_do_not_fit_are_refused_with_the_cause(chosen, members, message):
    with pytest.raises(UserError, match=message), stepping_in_mujoco():
        (task := composed(chosen, **members)).step(task.reset(2, seeded()), torch.zeros(2, 12))


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"where": observation(lambda self, state: state.qpos)}, "observation where reads what a controller does not"),
        (
            {"transition": lambda self, state, action: ModelTask.transition(self, state, action / 2)},
            "changes the action",
        ),
    ],
)
def test_a_task_that_a_controller_cannot_follow_says_so_before_training(members, message):
    assert message in composed(usual(), **members).findings()[-1]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"first": 1.0}, "begins as zeros"),
        ({"remembered": ()}, "neither sensed nor listed in `remembered`"),
        ({"after_physics": lambda self, state, noise: state.replace(smooth=state.smooth + 1)}, "outside actuate"),
    ],
)
def test_a_parts_memory_that_a_controller_could_not_keep_is_said(changes, message):
    assert composed(usual(Smooth())).problem_of_controller() is None
    assert message in composed(usual(type("Mine", (Smooth,), changes)())).findings()[-1]


def test_an_end_on_one_side_is_refused_and_a_term_that_cannot_be_tried_is_named():
    with pytest.raises(UserError, match=r"failed\(\) treats left and right differently"):
        composed(usual(parts.Symmetric()), failed=lambda self, state: state.motion.up[:, 1] > 0.2).verify()
    own = {"start": lambda self, n, generator: {"goal": torch.ones(n)}}
    own["aim"] = reward(lambda self, before, after, action: after.goal * after.qvel[:, 1], mirror="same")
    assert "The mirror of aim is trusted" in composed(usual(parts.Symmetric()), **own).findings()[-1]
    assert "trusted" not in composed(usual(parts.Symmetric()), mirrors={"goal": -1}, **own).findings()[-1]


def test_a_lag_begins_at_the_home_pose_and_follows_a_delay():
    """The last time step's control is the lag's mean over it: 10 ms after a delay of 10 ms, or 20 ms without one."""
    for delayed, late in ([], 0.015), ([parts.Delay(0.02)], 0.005):
        task = composed(
            lambda: [parts.Legs(), parts.MotorLag((0.05, 0.05)), *delayed, parts.JointTargets(1), parts.Encoders(0)]  # noqa: B023
        )
        state = task.fields(task.reset(1, seeded()))
        state = state.replace(delay=torch.tensor([[0.01]])) if delayed else state
        with stepping_in_mujoco():
            ctrl = task.transition(state, torch.ones(1, 12)).ctrl[0, -1]
        reached = 1 - 10 * (np.exp(-late / 0.05) - np.exp(-(late + 0.005) / 0.05))
        np.testing.assert_allclose(ctrl, np.array([0, 0.75, -1.5] * 4) + reached, atol=1e-5)


def test_the_actions_are_in_the_order_of_the_named_joints():
    task = composed(lambda: [parts.JointTargets(1, joints=["rear_left_knee", "front_left_knee"]), parts.Encoders()])
    target = task.actuate(task.fields(task.reset(1, seeded())), torch.tensor([[0.5, 0]]))[1]["joint_target"]
    assert target[0, [2, 8]].tolist() == [-1.5, -1]


def test_a_loose_thing_is_not_taken_for_the_trunk():
    cube, arm = '<body><freejoint/><geom size=".1"/></body>', '<body><joint name="j"/><geom size=".1"/></body>'
    with open("cube.xml", "w") as file:
        file.write(f'<mujoco><worldbody>{cube}{arm}</worldbody><actuator><motor joint="j"/></actuator></mujoco>')
    with pytest.raises(UserError, match="a loose thing before the robot"):
        composed(lambda: [parts.Imu()], model="cube.xml").verify()


@pytest.mark.parametrize(("env", "file", "nq"), [("walk", "quadruped.xml", 19), ("pick", "arm.xml", 15)])
def test_a_named_keyframe_starts(env, file, nq, tmp_path):
    task = make_task(env, model=changed(file, tmp_path, 'name="home"', 'name="ready"'), keyframe="ready")
    assert task.fields(task.reset(1, seeded())).qpos.shape == (1, nq)


def test_a_packaged_file_opens_under_its_old_path():
    assert make_task("walk", model=str(PACKAGE / "robots/biped.xml")).model == str(PACKAGE / "assets/biped.xml")
