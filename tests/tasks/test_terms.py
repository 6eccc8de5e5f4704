"""Tasks made of named terms, and what their users can change."""

import onnxruntime
import pytest
import torch
from helpers import DATA, QUICK, USER_DIR, learner, perturb, relative_error, seeded

import apg_bench
from apg_bench import UserError, make_task
from apg_bench.compiler.compiled import apply
from apg_bench.engines import programs
from apg_bench.engines.programs import programs_of
from apg_bench.runs.directory import RunDirectory

TINY = {"total_steps": 4096, "eval.episodes": 2, "eval.curve_episodes": 2, "eval.points": 1, "env.horizon": 20}


def drifter(**keys):
    return make_task("drifter", config_dir=USER_DIR, **keys)


def test_a_step_by_hand():
    task = drifter(rewards={"distance": 2.0})
    assert (task.state_dim, task.obs_dim, task.critic_only_dim, task.noise_dim) == (10, 8, 2, 2)
    state = torch.tensor([[1.0, 2, 0.5, 0, 1, 2, 3, 4, 5, 6]])
    step = task.step(state, torch.tensor([[1.0, -1]]), torch.tensor([[1.0, -2]]))
    torch.testing.assert_close(task.observe(step.state), torch.tensor([[1.61, 1.88, 1, 2, 3, 4, 0.5, 0]]))
    found = {name: value.item() for name, value in {"reward": step.reward, **step.metrics}.items()}
    assert found == pytest.approx({"reward": -12.54, "east": 1.6, "rewards/distance": -12.34, "rewards/effort": -0.2})
    seen = task.fields(task.reset(4000, seeded()))
    assert (seen._place - seen.place[:, None]).std() == pytest.approx(0.01, rel=0.05)


def test_a_weight_never_changes_the_code_of_a_large_step(monkeypatch):
    """A large step folds a factor of 1, and shares equal constants such as the action's 0.1."""
    monkeypatch.setattr("apg_bench.compiler.program.SMALL_NODES", 0)
    steps = [programs_of(drifter(rewards={"distance": weight})).step for weight in (1.0, 0.1, 0.7)]
    assert len({step.program.digest for step in steps}) == 1
    inputs = torch.tensor([[1.0, 2, 0, 0, *[0] * 6]]), torch.zeros(1, 2), torch.zeros(1, 2)
    assert [apply(step, *inputs)[2].item() for step in steps] == pytest.approx([-5, -0.5, -3.5])


def test_a_run_traces_and_checks_its_task_once_and_the_next_run_anew(monkeypatch):
    calls = []
    for name in "_compiled", "check_gradient":
        original = getattr(programs, name)
        monkeypatch.setattr(programs, name, lambda *given, f=original: calls.append(f.__name__) or f(*given))
    for _ in range(2):
        calls.clear()
        apg_bench.train(TINY | {"env.horizon": 19}, env="drifter", algo="auto", device="cpu", config_dir=USER_DIR)
        assert calls == ["_compiled", "check_gradient"]


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"rewards": {"efort": 1}}, "env.rewards.efort: no such term; the task has distance, effort"),
        ({"observations": {"plaec": {"noise": 1}}}, "env.observations.plaec: no such term; the task has wind, place"),
        ({"observations": {"place": {"history": 0}}}, "env.observations.place.history=0"),
        ({"terms": {"mine": "term_tasks.gone"}}, "env.terms.mine=term_tasks.gone must name a function.*no attribute"),
        ({"terms": {"mine": "term_tasks.misshapen"}}, r"the term mine is torch.float32 \[2, 2\], not \[2\]"),
        ({"terms": {"mine": "term_tasks.foot_speed"}}, "no field 'robot'; it has place, wind"),
    ],
)
def test_mistakes_are_named(keys, words):
    with pytest.raises(UserError, match=words):
        (task := drifter(**keys)).step(task.reset(2, seeded()), torch.zeros(2, 2))


@pytest.mark.parametrize("algo", ["apg", "shac", "sapo", "ppo", "hybrid", "world_model"])
def test_every_engine_hides_the_critics_observations_from_the_actor(algo):
    weights = []
    for engine in "fused", "compiled", "torch":
        trainer = learner("env=drifter", f"algo={algo}", f"engine={engine}", "num_envs=20", config_dir=USER_DIR)
        perturb(state := trainer.state)
        before = torch.cat([state.policy.actor.weights, state.critic.weights]).detach()
        trainer.update()
        weights.append(torch.cat([state.policy.actor.weights, state.critic.weights]).detach() - before)
    assert max(relative_error(each, weights[-1]) for each in weights) < 0.03
    obs = torch.randn(5, 8, generator=seeded())
    other = torch.cat([obs[:, :6], -obs[:, 6:]], 1)
    assert torch.equal(state.policy(obs), state.policy(other)) and not torch.equal(state.value(obs), state.value(other))


def test_an_export_takes_only_the_actors_observations(cli):
    assert cli("train", "--config-dir", USER_DIR, "env=drifter", *QUICK, "hydra.run.dir=run").code == 0
    assert cli("export", "run").code == 0
    obs = torch.randn(3, 6, generator=seeded())
    (action,) = onnxruntime.InferenceSession("run/export/policy.onnx").run(None, {"obs": obs.numpy()})
    torch.testing.assert_close(torch.from_numpy(action), apg_bench.load_policy("run")(obs))


def test_a_users_terms_are_weighed_logged_swept_and_recorded(cli, tmp_path):
    (tmp_path / "mine.py").write_text((USER_DIR / "term_tasks.py").read_text())
    own = "env.terms.slip=mine.foot_speed", "env.observations.foot.function=mine.foot_height", "env.rewards.healthy=0"
    settings = [f"{key}={value}" for key, value in TINY.items()]
    done = cli(
        "train", "-m", "env=hopper", "algo=shac", *own, "env.rewards.slip=0,0.5", *settings, "hydra.sweep.dir=runs"
    )
    assert done.code == 0, done.err
    without, added = (
        RunDirectory(path) for path in sorted((tmp_path / "runs").glob("*slip*"), key=lambda path: len(path.name))
    )
    scores = added.result()["eval"]
    assert scores["rewards/slip"] < 0 == scores["rewards/healthy"] == without.result()["eval"]["rewards/slip"]
    assert sum(value for key, value in scores.items() if key.startswith("rewards/")) == pytest.approx(
        scores["return"], abs=1e-4
    )
    assert added.metrics("train")[0]["rewards/slip"] < 0 and (added.path / "code" / "mine.py").exists()
    assert "the task has forward, control, healthy" in cli("train", "env=hopper", "env.rewards.slip=1").err


def test_the_released_robot_tasks_give_their_released_numbers():
    for (name, keys), (start, action, noise, *wanted) in torch.load(DATA / "ad002e7" / "robot_steps.pt"):
        files = {"model": str(USER_DIR / "arm.urdf")} if name == "reach" else {}
        task = make_task(name, **keys, **files, revision=1, integrator="euler")
        step = task.step(task.reset(8, seeded()).double(), action, noise)
        torch.testing.assert_close(
            [task.reset(8, seeded()), step.state, step.reward, task.observe(step.state)],
            [start, *wanted],
            atol=1e-6,
            rtol=1e-6,
        )


def test_ranges_vary_the_physics_of_each_episode():
    task = make_task("hopper", vary={"mass": [0.5, 2], "gain": [0.5, 0.5]})
    state, action = task.reset(200, seeded()), torch.ones(200, 3)
    masses = task.fields(state).varied_mass
    assert masses.shape == (200, 5) and 0.5 <= masses.min() < 0.52 and 1.98 < masses.max() <= 2
    state[:, 12:17] = 1
    torch.testing.assert_close(
        task.step(state, action).state[:, :12], make_task("hopper").step(state[:, :12], action / 2).state
    )


def test_a_blow_up_ends_its_episode_and_is_counted(tmp_path):
    stiff = '<body><joint name="j" stiffness="1e9" springref="9"/><geom size=".1"/><site pos=".3 0 0"/></body>'
    (path := tmp_path / "stiff.xml").write_text(
        f'<mujoco><worldbody>{stiff}</worldbody><actuator><motor joint="j"/></actuator></mujoco>'
    )
    result = apg_bench.train({**TINY, "env.model": str(path)}, env="reach", algo="shac").result
    assert (
        result["blow_ups"] == result["env_steps"]
        and not result["skipped_updates"]
        and result["eval"]["failure_rate"] == 1
    )
    assert any("blew up" in text for text in result["warnings"])
