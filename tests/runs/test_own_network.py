"""Networks beyond the default: they resume and export, and a user's module is held to its contract."""

import numpy as np
import onnxruntime
import pytest
import torch
from helpers import NETWORKS, QUICK, ROOT, assert_same_run, config, learner, perturb, relative_error, seeded
from torch import nn

import apg_bench
from apg_bench import UserError
from apg_bench.runs.stored import StoredRun

RESIDUAL = ["network._target_=residual.Residual", "+network.kwargs.blocks=1"]


@pytest.mark.parametrize(("network", "engine"), [(NETWORKS[-1], "fused"), (RESIDUAL, "compiled")])
def test_it_resumes_exactly_and_exports(cli, tmp_path, interrupt, network, engine):
    arguments = (
        "train",
        "--config-dir",
        ROOT / "examples",
        "algo=shac",
        "num_envs=8",
        *QUICK,
        "total_steps=2048",
        *network,
    )
    assert f"{engine} engine" in cli(*arguments, "hydra.run.dir=straight").err
    interrupt(3)
    assert cli(*arguments, "hydra.run.dir=stopped").code > 128 and cli("resume", "stopped").code == 0
    assert_same_run(tmp_path / "straight", tmp_path / "stopped")
    assert cli("export", "stopped").code == 0
    obs = torch.randn(5, 14, generator=seeded())
    expected = StoredRun("stopped").policy(obs).clamp(-1, 1).detach()
    (exported,) = onnxruntime.InferenceSession("stopped/export/policy.onnx").run(None, {"obs": obs.numpy()})
    np.testing.assert_allclose(exported, expected, atol=1e-5)
    torch.testing.assert_close(apg_bench.load_policy("stopped")(obs), expected)


@pytest.mark.parametrize("algo", ["apg", "ppo", "hybrid"])
def test_a_users_module_learns_the_same_on_the_compiled_and_torch_engines(algo):
    changes = []
    for engine in "torch", "auto":
        trainer = learner(f"algo={algo}", "num_envs=4", f"engine={engine}", *RESIDUAL, config_dir=ROOT / "examples")
        perturb(trainer.state)
        before = trainer.state.policy.actor.weights.detach().clone()
        trainer.update()
        changes.append(trainer.state.policy.actor.weights.detach() - before)
    assert changes[0].all() and relative_error(changes[1], changes[0]) < 2e-3


def stacked(*layers):
    class Mine(nn.Sequential):
        def __init__(self, inputs, outputs):
            super().__init__(nn.Linear(inputs, outputs), *layers)

    return Mine


@pytest.mark.parametrize(
    ("kind", "words"),
    [
        (stacked(nn.Dropout(0.5)), "dropout"),
        (stacked(nn.BatchNorm1d(2)), "mixes the rows"),
        (stacked(nn.Linear(2, 3)), r"must map \[5, 14\] to one tensor \[5, 2\]"),
        (stacked(nn.Linear(7, 2)), "fails on observations"),
        (stacked(nn.GRU(2, 2)), "a tuple"),
        (nn.Tanh, r"Tanh\(14, 2, \*\*network.kwargs\) fails"),
        (dict, "subclass of torch.nn.Module"),
    ],
)
def test_a_module_that_breaks_the_contract_is_refused_before_anything_is_written(kind, words, tmp_path):
    with pytest.raises(UserError, match=words):
        apg_bench.train({"network._target_": kind}, directory="run")
    assert not (tmp_path / "run").exists()


def test_width_is_two_layers_also_over_a_preset():
    assert config("network.width=20").network.actor_widths == config("network.hidden=[20,20]").network.critic_widths
    assert config("env=humanoid", "algo=hybrid", "preset=tuned", "network.width=20").network.actor_widths == (20, 20)
