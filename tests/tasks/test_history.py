"""`obs_history`, on a plain task, a task with hidden observations, and a Gymnasium env."""

import json

import gymnasium
import numpy as np
import onnxruntime
import pytest
import torch
from helpers import USER_DIR, learner, perturb, relative_error, seeded

import apg_bench
from apg_bench.runs.stored import StoredRun
from apg_bench.tasks.history import with_history

SHORT = {"total_steps": 128, "num_envs": 4, "eval.episodes": 2, "eval.curve_episodes": 1, "eval.points": 1}
SHORT |= {"algo": "ppo", "algo.rollout_steps": 32, "logger": "none", "obs_history": 3}


def test_the_networks_see_the_episodes_latest_observations_and_gradients_pass_through_them():
    gradients = []
    for engine in "torch", "fused":
        trainer = learner("env=conveyor", "obs_history=3", "algo.window=13", f"engine={engine}", config_dir=USER_DIR)
        perturb(trainer.state, 0.3)
        played = trainer.context.collect(trainer.state, differentiable=True)
        gradients += torch.autograd.grad(played.next_obs[5, :, :2].sum(), trainer.state.policy.actor.weights)
        expected = [[0.05, 0.05, 0.05], [0.05, 0.05, 0.15], [0.05, 0.15, 0.25], [0.75, 0.85, 0.95], [0.05, 0.05, 0.05]]
        np.testing.assert_allclose(played.obs.detach()[[0, 1, 2, 9, 10], 0, ::2], expected, atol=1e-6)
    assert gradients[0].any() and relative_error(*gradients) < 1e-4


def test_only_the_actors_observations_are_repeated_and_they_keep_their_symmetry():
    task = apg_bench.make_task("walk")
    longer, seen = with_history(task, 2), task.obs_dim - task.critic_only_dim
    obs, own = longer.observe(longer.reset(2, seeded())), task.observe(task.reset(2, seeded()))
    assert torch.equal(obs, torch.cat([own[:, :seen], own], 1)) and longer.obs_dim == obs.shape[1]
    image = task.mirror_symmetry.obs.image(own)
    assert torch.equal(longer.mirror_symmetry.obs.image(obs), torch.cat([image[:, :seen], image], 1))


@pytest.mark.parametrize(
    "env",
    [
        {"env": "gym", "env.id": "Pendulum-v1"},
        {"env": "inverted_pendulum", "env.simulator": "mujoco", "env.horizon": 20},
    ],
    ids=str,
)
def test_an_export_keeps_its_own_history_in_gymnasium(env, cli):
    apg_bench.train(SHORT | env, directory="run")
    assert cli("export", "run").code == 0 and json.loads(cli("eval", "run").out)["length"] > 1
    session, stacked = onnxruntime.InferenceSession("run/export/policy.onnx"), StoredRun("run").greedy_policy()
    real = gymnasium.make(env.get("env.id", "InvertedPendulum-v5"))
    seen, memory = [real.reset(seed=0)[0].astype("f")] * 3, np.zeros((1, session.get_inputs()[1].shape[1]), "f")
    for _ in range(5):
        in_python, _ = apg_bench.load_policy("run")(seen[-1][None], memory)
        action, memory = session.run(None, {"obs": seen[-1][None], "memory": memory})
        np.testing.assert_allclose([action[0], in_python[0]], [stacked(np.concatenate(seen[-3:]))] * 2, atol=1e-6)
        seen.append(real.step(action[0])[0].astype("f"))


def test_a_gymnasium_env_is_stacked_in_the_same_order():
    task = apg_bench.make_task("gym", id="Pendulum-v1")
    plain, stacked = task.make(), with_history(task, 2).make()
    first, second = plain.reset(seed=0)[0], plain.step([1.0])[0]
    np.testing.assert_array_equal(
        [stacked.reset(seed=0)[0], stacked.step([1.0])[0]], [[*first, *first], [*first, *second]]
    )
