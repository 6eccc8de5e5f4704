import json

import numpy as np
import onnxruntime
import pandas as pd
import pytest
import torch
from helpers import ALL_TASKS, QUICK, ROOT, USER_DIR, learner, seeded
from PIL import Image

import apg_bench
from apg_bench.analysis.gradients import Estimators


@pytest.mark.parametrize("seg", [6, 2])
def test_both_estimators_match_the_closed_form_on_a_linear_quadratic_task(seg):
    """With actions b + sigma * noise, x[t] = 1 + t b + sigma * (t draws), so E x[t]^2 = (1 + t b)^2 + t sigma^2.

    Cut into segments, only the last k of the t actions count towards the gradient.
    """
    trainer = learner("env=linear_quadratic", "dtype=float64", "network.width=1", config_dir=USER_DIR)
    weights, b, sigma = trainer.state.policy.actor.weights.data, -0.1, 0.15
    weights.zero_()
    weights[-2:] = torch.tensor([b, np.log(sigma)])
    t = np.arange(1, 7)
    k, discounts = (t - 1) % seg + 1, 0.9 ** (t - 1)
    truth = [-(discounts * 2 * k * (1 + t * b)).sum(), -(discounts * 2 * k * sigma**2).sum()]
    estimators = Estimators(trainer.engine, trainer.state.policy, 0.9, seed=0)
    samples = torch.stack([estimators.sample(4000, seg) for _ in range(50)])[..., -2:].numpy()
    errors = samples.std(0) / np.sqrt(50)
    assert (np.abs(samples.mean(0) - truth) < 4 * errors).all()
    assert (errors < 0.05 * np.abs(truth)).all() and (errors[0] < errors[1]).all()


def test_gradients_command(cli, tmp_path):
    cli("train", *QUICK, "hydra.run.dir=run")
    assert (
        "cosine_to_analytic"
        in cli("gradients", "run", "--lengths", "5,100", "--batches", "8", "--reference", "512").out
    )
    table = pd.read_csv(tmp_path / "run/gradients/gradients.csv").set_index(["seg", "estimator"])
    assert table.loc[(100, "analytic"), "variance"] < table.loc[(100, "score"), "variance"]
    assert table.loc[(5, "analytic"), "norm_at_horizon"] < table.loc[(100, "analytic"), "norm_at_horizon"]
    assert Image.open(tmp_path / "run/gradients/gradients.png").width > 1000
    assert "longer than an episode" in cli("gradients", "run", "--lengths", "101").err


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ("detached", "is detached"),
        ("in_place", "writes to its state argument in-place"),
        ("nan_gradient", "gradient of the reward is NaN"),
        ("nan_state", "NaN or infinite at step 1"),
        ("runaway", "of an action that is held at its limit"),
        ("no_gradient", "reward does not depend on the action"),
        ("wrong_gradient", "finite differences give"),
        ("global_random", "draw only from its `generator`"),
        ("shape", "reward is torch.float32 [64, 1]"),
        ("mixes_envs", "depends on the other envs"),
        ("other_warp_step", "step() and warp_step() differ"),
        ("raises", "faulty_tasks.py"),
    ],
)
def test_check_says_what_is_wrong(cli, fault, words):
    outcome = cli("check", "--config-dir", USER_DIR, "env=faulty", f"env.fault={fault}")
    assert outcome.code == 1 and words in outcome.out


@pytest.mark.parametrize("env", [*ALL_TASKS, "pendulum", "unicycle"])
def test_sound_tasks_pass_the_check(cli, env):
    outcome = cli("check", "--config-dir", ROOT / "examples", f"env={env}", "env.horizon=30")
    assert outcome.code == 0, outcome.out


@pytest.mark.parametrize(
    "settings", [{"network.layer_norm": True, "engine": "torch"}, {"env": "gym", "env.id": "CartPole-v1"}]
)
def test_exported_policies_act_alike(cli, settings):
    run = apg_bench.train(settings | {"eval.points": 1, "eval.episodes": 2}, algo="ppo", total_steps=1024, lr=3e-3)
    assert cli("export", run.directory, "-o", "out").code == 0
    policy = apg_bench.load_policy(run)
    obs = torch.randn(37, policy.policy.actor.architecture.inputs, generator=seeded())
    expected = policy(obs).numpy()
    assert policy.policy.normalizer.shift.any() and len(np.unique(expected)) > 1
    np.testing.assert_allclose(
        onnxruntime.InferenceSession("out/policy.onnx").run(None, {"obs": obs.numpy()})[0], expected, atol=1e-5
    )
    np.testing.assert_allclose(torch.export.load("out/policy.pt2").module()(obs[:1]), expected[:1], atol=1e-6)


def test_videos(cli, tmp_path):
    import imageio_ffmpeg

    cli("train", *QUICK, "env.horizon=8", "env.tolerance=1e-6", "video=true", "hydra.run.dir=run")
    assert len(list(tmp_path.glob("run/videos/*.gif"))) == 3
    assert cli("render", "run").code == cli("render", "run", "-o", "./-a b.mp4", "--episodes", "2").code == 0
    assert Image.open("run/policy.gif").n_frames > 3
    assert imageio_ffmpeg.count_frames_and_secs(str(tmp_path / "-a b.mp4"))[0] == 2 * (8 + 10)
    assert ".gif or .mp4" in cli("render", "run", "-o", "x.avi").err
    assert json.loads(cli("eval", "run", "env.horizon=5000").out)["length"] > 8
