"""What training makes of a file's joints, with a fit and without."""

import numpy as np
import pytest
import torch
from helpers import seeded
from model_files import changed

from apg_bench import make_task
from apg_bench.robots.mujoco_batch import Batch
from apg_bench.tasks.parts import JointTargets


def numerics(**fitted):
    entries = (f'<numeric name="fit/{name.replace("__", "/")}" data="{data}"/>' for name, data in fitted.items())
    return "</mujoco>", f"<custom>{''.join(entries)}</custom></mujoco>"


def simulated(task, monkeypatch):
    """The state of many episodes, and what MuJoCo is given for their first step."""
    calls, step = [], Batch.step
    monkeypatch.setattr(Batch, "step", lambda self, *rest: calls.append(rest[-1]) or step(self, *rest))
    task.step(state := task.reset(400, seeded()), torch.zeros(400, task.action_dim))
    return task.fields(state), calls[0]


def ends(values):
    return pytest.approx([float(values.min()), float(values.max())], rel=0.05)


def test_without_a_fit_the_joints_vary_widely_and_the_servos_damp_by_themselves(tmp_path, monkeypatch):
    path = changed("biped.xml", tmp_path, 'damping="0.1"', 'damping="2" frictionloss="0.2"')
    task, trusting = (make_task("walk", model=path, simulator="mujoco", vary_joints=each) for each in (True, False))
    variation = simulated(task, monkeypatch)[1]
    assert ends(variation.damping[:, 6:]) == [0.05, 1.5] and ends(variation.armature[:, 6:]) == [0.5, 4]
    assert (
        ends(variation.frictionloss[:, 6:]) == [0.25, 4]
        and (variation.damping[:, 6:].amax(1) < 0.25).float().mean() > 0.1
    )
    own, leaning = (each.part(JointTargets).servos for each in (task, trusting))
    assert (
        own.damping[3] == pytest.approx(0.03 * own.stiffness[3] - 0.1, rel=0.05)
        and leaning.damping[3] < own.damping[3] / 2
    )


@pytest.mark.parametrize("env", ["walk", "track"])
def test_a_fit_gives_the_delay_and_the_ranges(tmp_path, monkeypatch, env):
    fitted = numerics(delay="0.045 0.044 0.046", damping__left_knee="0.1 0.08 0.13", strength__left_knee="0.8 0.7 0.9")
    task = make_task(env, model=changed("biped.xml", tmp_path, *fitted), simulator="mujoco", vary={})
    state, variation = simulated(task, monkeypatch)
    assert ends(state.delay) == [0.04, 0.05] and state.sent.shape[1] == 3
    assert ends(variation.damping[:, 9]) == [0.8, 1.3] and ends(variation.damping[:, 10]) == [0.05, 1.5]
    assert ends(variation.gain[:, 3]) == [0.7, 0.9] and task.description()["motor_strength"][3] == 0.8
    assert any("from 40 to 50 ms" in text for text in task.findings())


@pytest.mark.parametrize("env", ["pick", "reach"])
def test_an_arm_takes_a_fitted_delay(tmp_path, env):
    plain = make_task(env, model=changed("arm.xml", tmp_path), simulator="mujoco")
    assert "delay" not in plain.fields(plain.reset(2, seeded())).stored_fields
    task = make_task(env, model=changed("arm.xml", tmp_path, *numerics(delay="0.1 0.1 0.1")), simulator="mujoco")
    state = task.reset(2, seeded())
    first, second = (
        task.fields(task.step(state, torch.full((2, task.action_dim), each)).state).qpos for each in (1.0, -1.0)
    )
    np.testing.assert_allclose(first, second, atol=1e-5)
