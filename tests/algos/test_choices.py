"""The settings that `algo=auto` chooses from the task and the machine."""

import pytest
from helpers import USER_DIR, config

from apg_bench.errors import UserError


def test_with_a_gpu_it_takes_a_large_batch_and_a_budget_to_match(monkeypatch):
    def chosen(*overrides):
        found = config("algo=auto", "device=auto", *overrides)
        return found.num_envs, found.total_steps, found.algo["minibatches"], found.algo["heats"]

    on_cpu, large = chosen(), (4096, 33_000_000, 16, 1)  # 500 updates of 16 steps.
    assert on_cpu[::2] == (128, 4) and chosen("launcher=slurm", "launcher.gpus=0") == on_cpu
    assert chosen("launcher=slurm") == chosen("device=cuda") == large
    monkeypatch.setattr("apg_bench.config.machine.gpu_count", lambda: 1)
    assert chosen() == large and chosen("device=cpu") == chosen("num_envs=128") == on_cpu
    assert chosen("total_steps=1e7")[0] == 1024 and chosen("total_steps=1e6")[0] == 128
    assert chosen("num_envs=1024")[1] == 8_200_000 and chosen("total_steps=4e7", "algo.rollout_steps=128")[0] == 512
    assert chosen("env=hopper", "env.simulator=mujoco")[0] == 128 and chosen("env=gym", "env.id=Pendulum-v1")[0] == 16


def test_what_it_chooses_from_the_task(caplog):
    short, long = (config("algo=auto", f"env.horizon={horizon}") for horizon in (20, 1000))
    assert (short.gamma, long.gamma) == (0.9, 0.99) and long.total_steps == pytest.approx(
        6 * short.total_steps, rel=0.1
    )
    small = config("algo=auto", "env=gym", "env.id=MountainCarContinuous-v0")  # Two observations get a minute.
    assert small.total_steps == pytest.approx(60e6 / (150 + 11), rel=0.02)
    given = config("algo=auto", "total_steps=5000", "gamma=0.5", "algo.slopes=false")
    assert (given.total_steps, given.gamma, given.algo["slopes"], given.num_envs) == (5000, 0.5, False, 128)
    assert (given.algo["heats"], short.algo["heats"], long.algo["heats"]) == (1, short.total_steps // 300_000 - 6, 5)
    for horizon, heats in (1000, 2), (400, 4), (20, 5):  # Their heats take 750,000, 600,000 and 300,000 steps.
        assert config("algo=auto", f"env.horizon={horizon}", "total_steps=6e6").algo["heats"] == heats
    with pytest.raises(UserError, match=r"algo\.heats=4: each takes 300,000"):
        config("algo=auto", "total_steps=1e6", "algo.heats=4")
    smooth = config("algo=auto", "env=dmc", "env.task=cartpole-balance")
    assert (smooth.num_envs, smooth.algo["rollout_steps"], smooth.algo["heats"]) == (64, 32, 1)
    assert (short.algo["entropy_weight"], given.algo["entropy_weight"]) == (0, 0.005)
    discrete = config("algo=auto", "env=gym", "env.id=CartPole-v1")
    assert not discrete.algo["slopes"] and not discrete.network.squash
    assert not config("algo=auto", "env=hopper", "env.simulator=mujoco").algo["slopes"]
    cut = config("algo=auto", "env=faulty", "env.fault=detached", config_dir=USER_DIR)
    assert not cut.algo["slopes"] and "follows PPO's gradient" in caplog.text


@pytest.mark.parametrize(
    ("task", "has_gait", "is_deep"),
    [
        ("dmc env.task=hopper-hop", True, False),
        ("walk", True, False),
        ("track", False, False),
        ("pick", False, False),
        ("dmc env.task=finger-spin", False, True),
        ("dmc env.task=fish-swim", False, True),
    ],
)
def test_a_robot_that_is_free_and_has_contacts_gets_a_gaits_settings(task, has_gait, is_deep):
    chosen = config("algo=auto", *f"env={task}".split())
    found = [chosen.algo[key] for key in ("slope_growth", "relative_entropy_weight", "entropy_weight")]
    assert found == ([1.25, 0, 0.005] if has_gait else [1.1, 0.02, 0])
    assert (chosen.network.actor_widths == (96, 96, 96)) == is_deep
