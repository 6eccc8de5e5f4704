"""Exported controllers, held to the policies that they came from."""

import json
import re
import subprocess
import sys

import numpy as np
import onnxruntime
import pytest
import torch
from helpers import CPU, config, perturb, seeded
from model_files import changed

import apg_bench
from apg_bench import UserError
from apg_bench.agent.policy import GreedyPolicy
from apg_bench.algos.state import TrainState
from apg_bench.analysis import robustness
from apg_bench.analysis.controller import Controller, export_controller
from apg_bench.config import components
from apg_bench.engines.autograd import TorchEngine
from apg_bench.paths import PACKAGE
from apg_bench.robots.mujoco_batch import Batch
from apg_bench.robots.reference import stepping_in_mujoco

TASKS = {
    "walk": ["env.command_seconds=0.3"],
    "fly": [],
    "pick": [],
    "reach": [f"env.model={PACKAGE / 'assets/arm.xml'}", "env.tip=hand"],
}


def untrained(env, *overrides):
    settings = config(f"env={env}", "algo=ppo", "network.squash=true", "env.horizon=40", *TASKS[env], *overrides)
    engine = TorchEngine(components.build(settings.env, "env"), CPU)
    perturb(state := TrainState.initial(settings, engine), 0.02)
    return engine, GreedyPolicy(state.policy.requires_grad_(False), torch.tensor([[1.0], [0], [-1], [1]]))


@pytest.mark.parametrize("env", TASKS)
def test_the_controller_acts_as_the_policy_over_whole_episodes(env, tmp_path):
    noisy = [name for name, term in untrained(env)[0].task.observation_terms.items() if term.options.noise]
    engine, policy = untrained(env, *(f"+env.observations.{name}.noise=0" for name in noisy))
    task, paths = engine.task, export_controller(engine.task, policy, tmp_path)
    with stepping_in_mujoco():
        played = engine.whole_episodes(policy.policy, task.reset(3, seeded()), engine.greedy_noise(3, seeded()))
    session = onnxruntime.InferenceSession(paths[0])
    memory = np.zeros((3, session.get_inputs()[-1].shape[1]), np.float32)
    assert not played.done[:20].any()
    for flat, action, done in zip(played.states, played.actions.tanh(), played.done, strict=True):
        state = task.fields(flat)
        sensed = {name: value.numpy() for name, value in task.sense(state).items()}
        output, memory = session.run(None, sensed | {"memory": memory})
        (wanted,) = task.actuate(state, action)[1].values()
        np.testing.assert_allclose(output, wanted, rtol=1e-3, atol=1e-4)
        memory[done] = 0

    blocked = "import runpy, sys; sys.modules.update(torch=None, apg_bench=None); sys.argv.pop(0); "
    script = [sys.executable, "-c", blocked + "runpy.run_path(sys.argv[0], run_name='__main__')", paths[2]]
    scores = json.loads(subprocess.check_output([*script, *["--episodes=1"] * (env != "reach")]))
    assert {"walk": "falls", "reach": "median_distance"}.get(env, "success") in scores
    if env == "walk":
        about = json.loads(session.get_modelmeta().custom_metadata_map["controller"])
        assert [each.name for each in session.get_inputs()] == [
            "gyro",
            "gravity",
            "joint_pos",
            "joint_vel",
            "command",
            "memory",
        ]
        assert [each.name for each in session.get_outputs()] == ["joint_target", "next_memory"]
        assert about["joint_names"][2] == "front_left_knee" and about["default_pos"][2] == -1.5
        assert about["control_period"] == 0.02 and len(about["stiffness"]) == len(about["damping"]) == 12


def test_an_observation_that_no_robot_has_is_refused_at_export():
    engine, policy = untrained("walk", "+env.observations.physics.critic_only=false")
    with pytest.raises(UserError, match=r"\+env.observations.physics.critic_only=true"):
        Controller(engine.task, policy)


@pytest.mark.filterwarnings("error::UserWarning:apg_bench.assets.play_walk")  # When every episode falls at once.
def test_the_robustness_table_says_where_it_begins_to_fall(monkeypatch):
    monkeypatch.setattr(robustness, "LEVELS", {"mass": ([1.2, 20], "x {:g}")})
    engine, policy = untrained("walk", "env.speeds=[0,0,0]")
    table = robustness.robustness_table(engine.task, policy, episodes=1, seed=0)
    assert table.endswith("under mass: from x 20.") and "usual" in table


def test_the_script_finds_feet_that_the_file_does_not_name(tmp_path):
    text = (PACKAGE / "assets/quadruped.xml").read_text()
    (path := tmp_path / "robot.xml").write_text(re.sub(r'<body name="\w+"', "<body", text))
    engine, policy = untrained("walk", f"env.model={path}")
    script = export_controller(engine.task, policy, tmp_path)[2]
    assert json.loads(subprocess.check_output([sys.executable, script, "--episodes=1"]))["slip"] > 0


def test_a_video_shows_the_file_in_mujoco_and_a_poor_gait_is_warned_of(cli, tmp_path, monkeypatch):
    """The trunk has a keel that reaches the floor. Training leaves that contact out."""
    keel = '<geom size="0.03" pos="0 0 -0.282" mass="0" contype="1"/><freejoint'
    path = changed("quadruped.xml", tmp_path, "<freejoint", keel)
    settings = {"env.model": path, "env.horizon": 12, "engine": "torch", "eval.points": 1}
    settings |= {"eval.episodes": 2, "eval.curve_episodes": 1, "algo.rollout_steps": 4, "gradient_check": "skip"}
    run = apg_bench.train(settings, env="walk", algo="ppo", total_steps=16, directory="run")
    assert any("hit each other or the floor" in text for text in run.result["warnings"])

    stepped, step = [], Batch.step
    monkeypatch.setattr(Batch, "step", lambda self, *rest: stepped.append(self.mj) or step(self, *rest))
    assert cli("render", "run", "--episodes", 1).code == 0
    assert len(stepped) >= 12 and stepped[-1].geom_contype[stepped[-1].geom_bodyid == 1].all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("env", "steps", "bounds"),
    [
        ("walk", 3e6, {"falls": (0, 0.02), "speed_error": (0, 0.1), "slip": (0, 0.1), "other_contacts": (0, 0.01)}),
        ("biped", 6e6, {"falls": (0, 0.04), "speed_error": (0, 0.1), "slip": (0, 0.1), "other_contacts": (0, 0.01)}),
        ("track", "auto", {"reaches_end": (0.9, 1), "body_error": (0, 0.02)}),
        ("fly", "auto", {"success": (0.98, 1), "mean_error_on_the_eight": (0, 0.1)}),
        ("pick", "auto", {"success": (0.9, 1)}),
    ],
)
def test_the_packaged_robots_learn_controllers_that_work_in_mujoco(cli, env, steps, bounds):
    run = apg_bench.train(env=env, algo="auto", total_steps=steps, directory="run")
    assert not run.result["warnings"] and cli("export", "run").code == 0
    scores = json.loads(subprocess.check_output([sys.executable, "run/export/play.py", "--episodes=50"]))
    assert all(low <= scores[name] <= high for name, (low, high) in bounds.items()), scores
