"""Model files as users bring them, and the tasks on them."""

import json

import gymnasium
import mujoco
import numpy as np
import pytest
import torch
from helpers import ROBOTS, USER_DIR, seeded
from PIL import Image

import apg_bench
from apg_bench import UserError, make_task
from apg_bench.robots import Robot
from apg_bench.robots.reference import Motion

SHORT = ["eval.episodes=2", "eval.curve_episodes=2", "eval.points=1", "total_steps=4096"]


OTHERS = ["swimmer", "reacher", "pusher", "humanoid_standup", "inverted_pendulum", "inverted_double_pendulum"]


@pytest.mark.parametrize("env", [*ROBOTS, *OTHERS])
def test_start_states_are_gymnasiums(env):
    task = make_task(env)
    theirs = gymnasium.make(task.gym_id).unwrapped
    starts = np.array([(theirs.reset(seed=seed), theirs.state_vector())[1] for seed in range(400)])
    ours = task.reset(400, seeded()).numpy()[:, : starts.shape[1]]
    np.testing.assert_allclose(ours.std(0), starts.std(0), rtol=0.2, atol=1e-6)
    np.testing.assert_allclose(ours.mean(0), starts.mean(0), atol=0.3 * starts.std(0).max())


@pytest.mark.parametrize("env", ROBOTS)
def test_every_reward_observation_and_termination_is_gymnasiums(env):
    """The task is given Gymnasium's own motion. Heights, tilts and speeds lie on both sides of each limit."""
    task = make_task(env)
    theirs, random, rows = gymnasium.make(task.gym_id).unwrapped, np.random.default_rng(0), []
    simulate = theirs.do_simulation
    # Gymnasium would read the bodies' positions as they were before the last time step.
    theirs.do_simulation = lambda *args: (simulate(*args), mujoco.mj_kinematics(theirs.model, theirs.data))
    height, nv = 1 if theirs.model.nq == theirs.model.nv else 2, theirs.model.nv
    for number in range(300):
        theirs.reset(seed=number)
        qpos, qvel = (
            theirs.data.qpos.copy(),
            random.normal(size=nv) * random.choice([1, 8, 120 if env == "hopper" else 1], p=[0.7, 0.15, 0.15]),
        )
        qpos[height] += random.uniform(-0.7, 0.9)
        qpos[height + 1] += random.uniform(-1.3, 1.3) * random.choice([0.25, 1]) * (height == 1)
        qpos[:height] = 0
        theirs.set_state(qpos, qvel)
        action = random.uniform(-1, 1, task.action_dim)
        obs, reward, terminated, _, info = theirs.step(action * theirs.action_space.high)
        motion = (np.copy(each) for each in (theirs.data.qpos, theirs.data.qvel, theirs.data.cfrc_ext))
        rows.append((np.r_[qpos, qvel], action, obs, reward, terminated, info.get("reward_contact", 0), *motion))
    states, actions, obs, rewards, terminated, contact, *motion = map(
        torch.tensor, map(np.array, zip(*rows, strict=True))
    )
    vars(task)["simulate"] = lambda *_: Motion(*motion)
    step = task.step(states, actions)
    torch.testing.assert_close(
        (task.observe(step.state), step.reward), (obs[:, : task.obs_dim], rewards), rtol=0, atol=1e-5
    )
    assert torch.equal(step.failure, terminated) and not terminated.all()
    assert contact.any() == (height == 2) and terminated.any() == (env != "half_cheetah")


@pytest.mark.parametrize("env", OTHERS)
def test_the_other_tasks_step_as_gymnasiums_do(env):
    """From starts and from disturbed states, which reach the end stop, the object and the limits of health."""
    task, random, rows = make_task(env), np.random.default_rng(0), []
    theirs = gymnasium.make(task.gym_id).unwrapped
    theirs.model.opt.solver, theirs.model.opt.iterations, theirs.model.opt.tolerance = 2, 100, 1e-14
    for number in range(60):
        theirs.reset(seed=number)
        shake = random.choice([0, 0.15, 0.7])
        theirs.set_state(
            *(part + shake * random.normal(size=len(part)) for part in (theirs.data.qpos, theirs.data.qvel))
        )
        state, action = theirs.state_vector(), random.uniform(-1, 1, task.action_dim)
        obs, reward, terminated, *_ = theirs.step(action * theirs.action_space.high)
        rows.append(
            (np.pad(state, (0, task.state_dim - len(state))), action, obs[: task.obs_dim], float(reward), terminated)
        )
    states, actions, obs, rewards, terminated = (torch.tensor(np.array(column)) for column in zip(*rows, strict=True))
    step = task.step(states, actions)
    torch.testing.assert_close((task.observe(step.state), step.reward), (obs, rewards), rtol=1e-4, atol=1e-4)
    assert torch.equal(step.failure, terminated) and terminated.any() == ("inverted" in env) and not terminated.all()


def model(tmp_path, inside="", outside="", option=""):
    body = f'<body name="b" pos="0 0 1"><joint name="j"/><geom size="0.1"/><site name="s"/>{inside}</body>'
    text = f'<mujoco><option {option}/><worldbody><geom type="plane" size="0 0 1"/>{body}</worldbody>{outside}</mujoco>'
    (path := tmp_path / "model.xml").write_text(text)
    return path


@pytest.mark.parametrize(
    ("parts", "words"),
    [
        ({"inside": "<body"}, "XML"),
        (
            {"inside": '<body><joint/><geom size="0.1"/></body>' * 130},
            "131 degrees of freedom; a model may have 1 to 128",
        ),
    ],
)
def test_what_cannot_be_simulated_is_refused_by_name(tmp_path, parts, words):
    with pytest.raises(UserError, match=rf"model\.xml.*{words}"):
        Robot.from_file(model(tmp_path, **parts))


@pytest.mark.parametrize(
    ("parts", "words"),
    [
        ({"option": 'noslip_iterations="3"'}, "noslip"),
        (
            {"outside": '<actuator><adhesion body="b" ctrlrange="0 1"/></actuator>'},
            "adhesion or SO3 actuators, which the twin lacks",
        ),
        (
            {"inside": '<geom type="mesh" mesh="m"/>', "outside": '<asset><mesh name="m" file="gone.stl"/></asset>'},
            "collisions and masses",
        ),
    ],
)
def test_what_is_approximated_is_said(tmp_path, parts, words):
    assert words in "".join(Robot.from_file(model(tmp_path, **parts)).approximations)


def test_missing_looks_and_sensors_do_not_stop_a_file(tmp_path):
    inside = '<geom type="mesh" mesh="m" material="paint" contype="0" conaffinity="0" mass="0"/><camera name="eye"/>'
    assets = '<mesh name="m" file="gone.obj"/><texture name="t" type="2d" file="gone.png"/>'
    assets += '<material name="paint" texture="t"/>'
    assert not Robot.from_file(
        model(tmp_path, inside, f'<asset>{assets}</asset><sensor><gyro site="s"/></sensor>')
    ).approximations


def test_bad_model_keys_are_refused_before_anything_is_written(cli, tmp_path):
    assert "gone.xml: no such model file" in cli("train", "env=reach", "env.model=gone.xml").err
    assert "free joint" in cli("train", "env=locomotion", f"env.model={make_task('hopper').path}").err
    assert (
        "no site or body 'hand'" in cli("train", "env=reach", f"env.model={USER_DIR / 'arm.urdf'}", "env.tip=hand").err
    )
    assert "no keyframe 'sit'" in cli("train", "env=quadruped", "env.keyframe=sit").err
    assert not list(tmp_path.iterdir())


def test_a_hopper_is_scored_in_gymnasium_and_filmed(cli):
    run = apg_bench.train(
        {key: int(value) for key, value in (text.split("=") for text in SHORT)}, env="hopper", algo="shac"
    )
    scores = run.result["eval"]
    assert run.result["engine"] == "fused" and scores["gym/return"] == pytest.approx(scores["return"], rel=0.4)
    assert json.loads(cli("eval", run.directory, "--gym", "Hopper-v5").out)["return"] == scores["gym/return"]
    assert "17 observations and 6 actions" in cli("eval", run.directory, "--gym", "Walker2d-v5").err
    env = gymnasium.make("Hopper-v5")
    assert env.action_space.contains(apg_bench.load_policy(run)(env.reset()[0]).numpy())
    assert (
        cli("render", run.directory, "--episodes", 1, "-o", "hop.gif").code == 0 and Image.open("hop.gif").n_frames > 2
    )


def test_an_arm_from_a_urdf_learns_to_reach_and_does_so_in_mujoco(cli):
    settings = {"env.model": str(USER_DIR / "arm.urdf"), "total_steps": 150_000, "eval.episodes": 16}
    run = apg_bench.train(settings, env="reach", algo="shac", preset="tuned")
    assert run.result["eval"]["success_rate"] > 0.8 and "position servo" in run.result["warnings"][0]
    in_mujoco = json.loads(cli("eval", run.directory, "env.simulator=mujoco").out)
    assert in_mujoco["return"] == pytest.approx(run.result["eval"]["return"], abs=0.01)
    assert (run.directory / "code/arm.urdf").exists()


def test_a_file_that_the_twin_lacks_trains_in_mujoco_without_a_gradient(cli, tmp_path):
    path = model(
        tmp_path, '<site name="tip" pos=".3 0 0"/>', '<actuator><motor joint="j" delay=".01" nsample="9"/></actuator>'
    )
    arguments = "train", "env=reach", f"env.model={path}", "env.horizon=10", *SHORT
    done = cli(*arguments, "algo=ppo", "hydra.run.dir=run")
    assert done.code == 0 and "with a delay" in json.loads((tmp_path / "run/result.json").read_text())["warnings"][0]
    assert "which the twin lacks" in (refused := cli(*arguments, "algo=shac")).err and refused.code


def test_a_legged_urdf_gets_a_free_joint_a_floor_and_servos():
    task = make_task("locomotion", model=str(USER_DIR / "legs.urdf"))
    assert all(
        words in " ".join(task.approximations()) for words in ("given a free joint", "no floor", "position servo")
    )
    state = task.reset(4, seeded())
    for _ in range(25):
        state = (step := task.step(state, torch.zeros(4, 4))).state
    assert not step.failure.any() and state[:, 2].tolist() == pytest.approx([0.23] * 4, abs=0.01)


@pytest.mark.parametrize(
    ("actuator", "control"),
    [
        ('<position tendon="t" kp="5" gear="2"/>', 2 * (3 * 0.1 + 0.5)),
        ('<motor site="s" gear="0 0 0 0 0 4" ctrlrange="0 6"/>', 6),
        ('<intvelocity joint="j" actrange="-1 1" ctrlrange="-2 2"/>', 2),
        ('<position joint="j" timeconst=".1"/>', 0.6),
    ],
)
def test_a_full_action_on_tendons_sites_and_activations(tmp_path, actuator, control):
    parts = f'<tendon><fixed name="t"><joint joint="j" coef="3"/></fixed></tendon><actuator>{actuator}</actuator>'
    task = make_task("reach", model=str(model(tmp_path, '<site name="tip" pos=".3 0 0"/>', parts)))
    assert task.controls(torch.ones(1, 1), torch.tensor([[0.1]]), 0.5).item() == pytest.approx(control)


def test_the_quadrupeds_masses_friction_and_pushes_act():
    task = make_task("quadruped", mass_spread=0.3, friction_spread=0.3, pushes_a_second=1.0)
    state = task.reset(1, seeded()).repeat(4, 1)
    state[:, 2], state[:, 19] = 0.31, 0.5  # It stands, and slides forwards.
    state[1, -1], state[2, -14], noise = 3, 0.1, torch.tensor([[0.0, 1, 1]] * 3 + [[9, 1, 1]])
    speeds = task.step(state, torch.zeros(4, 12), noise).state[:, 19:37]
    assert ((speeds[1:] - speeds[0]).abs().amax(1) > 1e-3).all()
    assert speeds[3, 1] - speeds[0, 1] == pytest.approx(0.5 / 2**0.5, rel=0.3)


@pytest.mark.slow
def test_the_quadruped_holds_its_speed_in_mujoco():
    policy = apg_bench.load_policy(apg_bench.train(env="quadruped", algo="shac", preset="tuned"))
    task = make_task(
        "quadruped", simulator="mujoco", forward_speeds=[1, 1], sideways_speeds=[0, 0], turning_speeds=[0, 0]
    )
    state, speeds, fell = task.reset(10, seeded()), [], False
    for _ in range(550):
        step = task.step(state, policy(task.observe(state)))
        state, fell = step.state, step.failure | fell
        speeds.append(step.metrics["forward_speed"])
    each_second = torch.stack(speeds[50:]).view(10, 50, 10).mean(1)
    assert (((each_second - 1).abs() < 0.2).all(0) & ~fell).sum() >= 9


@pytest.mark.slow
def test_the_ant_runs_in_gymnasium():
    assert apg_bench.train(env="ant", algo="shac", preset="tuned").result["eval"]["gym/return"] > 3000


def test_gymnasiums_cheetah_leaves_no_log_and_later_warnings_still_reach_the_user(capfd, tmp_path):
    assert make_task("gym", id="HalfCheetah-v5").obs_dim == 17
    assert capfd.readouterr() == ("", "") and not (tmp_path / "MUJOCO_LOG.TXT").exists()
    gymnasium.make("HalfCheetah-v5")
    assert (tmp_path / "MUJOCO_LOG.TXT").exists()
