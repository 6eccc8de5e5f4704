"""Run by test_second_device.py, in a process of its own."""

import gc
import logging
import weakref
from dataclasses import dataclass

import pytest
import torch
from helpers import ROOT, assert_same_run, learner, perturb, relative_error

import apg_bench
from apg_bench import UserError
from apg_bench.agent.network import Architecture, Network
from apg_bench.compiler.cuda import CudaProgram
from apg_bench.engines import graphs, selection
from apg_bench.engines.objective import where_needed
from apg_bench.runs.directory import RunDirectory
from apg_bench.tasks.base import Step, Task, uniform
from benchmarks import stand_in

SMALL = {"total_steps": 384, "num_envs": 16, "eval.episodes": 4, "eval.curve_episodes": 4, "eval.points": 1}
SMALL |= {"env.horizon": 4, "logger": "none"}
SHORT_ROLLOUTS = {
    "apg": {"bootstrap": "critic", "seg": 2, "segment": "adaptive"},
    "shac": {"algo.window": 4, "bootstrap.epochs": 1, "adjoint_clip": 4},
    "sapo": {"algo.window": 4, "algo.epochs": 1},
    "world_model": {"algo.window": 4, "algo.model_steps": 2},
    **{name: {"algo.rollout_steps": 4, "algo.epochs": 1} for name in ("ppo", "hybrid", "auto")},
    "sac": {"algo.gradient_steps": 1, "network.width": 8},
}
GOAL = torch.tensor([0.5, -0.5])


@dataclass(frozen=True, kw_only=True)
class Careless(Task):
    """It never names a device."""

    horizon: int = 4

    state_dim, obs_dim, action_dim = 4, 4, 2

    def reset(self, n, generator):
        return torch.cat([uniform(-1, 1, (n, 2), generator) + GOAL, torch.zeros(n, 2)], 1)

    def step(self, state, action):
        after = torch.zeros(len(state), 4)
        after[:, 2:] = state[:, 2:] + torch.tensor([0.1, 0.2]) * action
        after[:, :2] = state[:, :2] + after[:, 2:]
        return Step(after, -(after[:, :2] - GOAL).square().sum(1))


def train(settings=(), **more):
    run = apg_bench.train({**SMALL, "engine": "compiled", **dict(settings)}, config_dir=ROOT / "examples", **more)
    assert not run.result["skipped_updates"]
    return run


def test_the_stand_in_refuses_what_a_gpu_refuses():
    there = torch.ones(2, device=stand_in.DEVICE)
    for mistake in lambda: there + torch.ones(2), there.numpy, lambda: there.normal_(generator=torch.Generator()):
        with pytest.raises((RuntimeError, TypeError)):
            mistake()


@pytest.mark.parametrize("algo", SHORT_ROLLOUTS)
def test_every_algorithm_trains_and_resumes_exactly(algo, cli, interrupt):
    whole = train(SHORT_ROLLOUTS[algo], env="quadrotor", algo=algo, directory="whole")
    interrupt(2)
    with pytest.raises(KeyboardInterrupt):
        train(SHORT_ROLLOUTS[algo], env="quadrotor", algo=algo, directory="parts")
    assert whole.result["device"] == "standin" and cli("resume", "parts").code == 0
    assert_same_run(whole.directory, RunDirectory.existing("parts").path)


@pytest.mark.parametrize("engine", ["compiled", "torch"])
def test_a_task_that_names_no_device_starts_as_on_the_cpu(engine):
    many = {"eval.curve_episodes": 300}  # Fewer would be played on the CPU.
    there, here = (train(many, env=Careless, engine=engine, device=device) for device in ("auto", "cpu"))
    first = [RunDirectory(run.directory).metrics("eval")[0]["return"] for run in (there, here)]
    assert there.result["device"] == "standin" and first[0] == pytest.approx(first[1], rel=1e-5)


def test_a_robot_is_trained_evaluated_filmed_continued_and_exported(cli):
    run = train(SHORT_ROLLOUTS["hybrid"], env="hopper", algo="hybrid", directory="run", video=True)
    scores = run.result["eval"]
    assert run.result["device"] == "standin" and scores["return"] == pytest.approx(scores["mujoco/return"], rel=1e-2)
    assert train(env="hopper", init_from="run").result["device"] == "standin"
    for command in "eval", "export", "render":
        assert (done := cli(command, "run")).code == 0, done.err
    assert apg_bench.load_policy("run")(torch.zeros(11)).is_cpu


@pytest.mark.parametrize("algo", SHORT_ROLLOUTS)
def test_an_update_replays_its_graphs_and_waits_three_times_at_most(algo, monkeypatch):
    """Twelve updates with graphs end as twelve without a recording do, while the learning rate falls."""
    keys = SHORT_ROLLOUTS[algo] | {"num_envs": 16, "env.horizon": 4, "total_steps": 6400, "anneal_lr": True}
    keys |= {"algo.learning_starts": 0} if algo == "sac" else {"algo.minibatches": 8} if algo == "auto" else {}
    keys |= {"algo.scale_rewards": True} if algo == "ppo" else {}
    ends = []
    for records in True, False:
        trainer = learner(f"algo={algo}", "device=cuda", *(f"{key}={value}" for key, value in keys.items()))
        for update in range(12):
            stand_in.counts.clear()
            assert trainer.update().finite
            assert not records or update < 5 or (stand_in.counts["syncs"] <= 3 and stand_in.counts["replays"] >= 2)
        ends.append(trainer.state.policy.actor.weights.cpu())
        monkeypatch.setattr(
            graphs._Graph, "run", lambda self, leaves, run=graphs._Graph.run: unrecorded(self, leaves, run)
        )
    assert torch.equal(*ends)


def unrecorded(graph, leaves, run):
    graph._results = None
    return run(graph, leaves)


@pytest.mark.parametrize("algo", ["shac", "sapo", "ppo", "hybrid", "auto"])
def test_updates_give_the_cpus_weights(algo):
    """The stand-in draws the CPU's random numbers, but takes the branches that spare a GPU its waiting."""
    keys = SHORT_ROLLOUTS[algo] | {"num_envs": 16, "env.horizon": 3, "total_steps": 6400, "engine": "compiled"}
    moves = []
    for device in "cuda", "cpu":
        trainer = learner(f"algo={algo}", f"device={device}", *(f"{key}={value}" for key, value in keys.items()))
        perturb(trainer.state)
        networks = trainer.state.policy.actor, trainer.state.critic
        first = torch.cat([each.weights.detach().cpu() for each in networks])
        seen = [trainer.update().trajectory.rewards.cpu() for _ in range(1 if algo == "auto" else 3)]
        moves.append([torch.cat([each.weights.detach().cpu() for each in networks]) - first, torch.stack(seen)])
    assert relative_error(moves[0][0], moves[1][0]) < (0.5 if algo == "auto" else 0.02)
    assert relative_error(moves[0][1], moves[1][1]) < 1e-3


@pytest.mark.parametrize(
    "mistake",
    [
        lambda x: x * x.sum().item(),
        lambda x: x[x > 0],
        lambda x: x + x.new_tensor([1.0, 2.0]),
        lambda x: x.unique(),
        torch.randn_like,
    ],
)
def test_the_stand_in_records_nothing_that_a_cuda_graph_could_not(mistake):
    recorded, there = graphs.Graphs(stand_in.DEVICE), torch.ones(2, device=stand_in.DEVICE)
    recorded.run(mistake, there)
    with pytest.raises(stand_in.NotRecordableError):
        recorded.run(mistake, there)


def test_rows_that_are_not_needed_give_zero_and_no_gradient_even_if_they_are_nan():
    inputs = torch.tensor([[[2.0], [torch.nan]], [[5], [3]]]).to(stand_in.DEVICE).requires_grad_()
    needed = torch.tensor([[True, False], [False, True]]).to(stand_in.DEVICE)
    found = where_needed(needed, lambda rows: rows[:, 0].square() + 1, inputs)
    assert found.tolist() == [[5, 0], [0, 10]]
    assert torch.autograd.grad(found.sum(), inputs)[0].flatten().tolist() == [4, 0, 0, 6]


def test_a_replay_takes_new_tensors_and_floats_and_runs_no_python():
    recorded, calls = graphs.Graphs(stand_in.DEVICE), []

    def scaled(values, factor):
        calls.append(factor)
        return values * factor

    found = [recorded.run(scaled, torch.full((2,), n, device=stand_in.DEVICE), n + 0.5) for n in (1.0, 2.0, 3.0, 4.0)]
    assert [each[0].item() for each in found] == [1.5, 5, 10.5, 18] and len(calls) == 2


def test_a_recording_has_autograd_leaves_of_its_own_in_the_weights_memory():
    network = Network(Architecture(1, 1, 1, False)).to(stand_in.DEVICE)
    before, recorded = network.weights, graphs.Graphs(stand_in.DEVICE)

    def shift(network):
        assert network.weights is not before and network.weights.requires_grad
        return network.weights.detach().add_(1)

    for _ in range(4):
        recorded.run(shift, network)
    assert network.weights is before and before.min().item() == 4


def test_a_run_frees_its_graphs_when_it_ends(monkeypatch):
    made = []
    monkeypatch.setattr(
        graphs._Graph, "_call", lambda self, call=graphs._Graph._call: made.append(weakref.ref(self)) or call(self)
    )
    gc.disable()
    try:
        train(env=Careless)
        assert made and not any(each() for each in made)
    finally:
        gc.enable()


def test_a_run_whose_capture_fails_says_so_and_goes_on(monkeypatch):
    def refuse(*_):
        raise RuntimeError("CUDA error: operation not permitted when stream is capturing")

    monkeypatch.setattr(stand_in.Capture, "record", refuse)
    (warning,) = (text for text in train(env=Careless).result["warnings"] if "CUDA graph" in text)
    assert "operation not permitted" in warning


def test_a_users_network_is_not_recorded():
    stand_in.counts.clear()
    run = train({"network._target_": "torch.nn.Linear", **SHORT_ROLLOUTS["ppo"]}, algo="ppo")
    assert not (run.directory / "code" / "torch").exists()
    assert stand_in.counts["launches"] and not stand_in.counts["replays"]


def test_a_gymnasium_env_trains():
    settings = {"env.id": "Pendulum-v1", "engine": "auto", **SHORT_ROLLOUTS["ppo"]}
    assert train(settings, env="gym", algo="ppo").result["device"] == "standin"


@pytest.mark.parametrize("fault", ["gives other values", "cannot be launched"])
def test_a_kernel_that_fails_on_the_device_is_not_used(fault, monkeypatch, caplog):
    forward = CudaProgram.forward
    monkeypatch.setattr(CudaProgram, "forward", lambda *both: forward(*both) * (1.1 if "values" in fault else None))
    with caplog.at_level(logging.WARNING):
        assert train(env=Careless).result["device"] == "cpu" and fault in caplog.text
    with pytest.raises(UserError, match=f"device=cuda: the compiled step {fault}"):
        train(env=Careless, device="cuda")


def test_auto_takes_the_device_only_where_the_cpu_would_be_slower(monkeypatch):
    monkeypatch.setattr(selection, "allotted_cores", lambda: 1)
    many = {"num_envs": 512, "total_steps": 2048, "engine": "auto"}
    assert train(many, env=Careless).result["engine"] == "fused"
    assert train(many, env="hopper").result["device"] == "standin"


def test_a_large_batch_draws_start_states_only_as_fast_as_it_uses_them(monkeypatch):
    """1,024 envs with episodes of 32 steps use a start each in every second rollout of 16."""
    keys = "env=point_mass_navigate env.horizon=32 num_envs=1024 algo=ppo algo.rollout_steps=16 total_steps=1e6"
    trainer, queues = learner(*keys.split(), "device=cuda"), []
    engine, state = trainer.engine, trainer.state
    monkeypatch.setattr(engine, "_draw_starts", lambda *given, draw=engine._draw_starts: drawn(queues, draw(*given)))
    for _ in range(12):
        before = state.envs.starts.cpu()
        trainer.context.collect(state, terminate=False)
        assert int(state.envs.used.max()) <= len(state.envs.starts)
        assert not torch.equal(before[:, 0], state.envs.starts[:, 0].cpu())
    assert queues == [4 * 1024] * 3


def drawn(counts, starts):
    counts.append(len(starts))
    return starts


@pytest.mark.parametrize(("episodes", "device"), [(256, "cpu"), (257, "standin")])
def test_few_episodes_are_played_on_the_cpu(episodes, device):
    trainer = learner("env.horizon=4", "device=cuda")
    assert trainer.engine.play(trainer.state.policy, episodes, torch.Generator()).returns.device.type == device


def test_a_users_network_is_played_in_mujoco_after_training():
    run = train({"network._target_": "torch.nn.Linear", **SHORT_ROLLOUTS["ppo"]}, algo="ppo", env="hopper")
    assert run.result["eval"]["return"] == pytest.approx(run.result["eval"]["mujoco/return"], rel=1e-2)
