import codecs
import subprocess
import sys

import pytest
from helpers import ALL_TASKS, QUICK, ROOT, composer, config

from apg_bench.config.comparison import identity
from apg_bench.config.composer import Composer
from apg_bench.config.fields import flatten
from apg_bench.engines.selection import choose_device, choose_threads

BAD_INPUT = {
    "seg=0": "seg=0",
    "seg=half": "seg='half'",
    "seg=2.5": "seg=2.5",
    "lr=-1": "lr=-1",
    "lr=nan": "lr=nan",
    "lr=true": "lr=True",
    "num_envs=0": "num_envs=0",
    "seed=-1": "seed=-1",
    "total_steps=399": "total_steps=399",
    "algo=ppo total_steps=511": "total_steps=511",
    "num_env=8": "did you mean 'num_envs'",
    "+foo=1": "unknown key 'foo'",
    "+env.foo=1": "unknown key 'env.foo'",
    "+eval.foo=1": "unknown key 'eval.foo'",
    "algo=dqn": "algo=dqn: no such option; choose from apg, auto, hybrid, ppo, sac",
    "+sweep=nope": "sweep=nope",
    "engine=jax": "engine='jax'",
    "env=3": "env",
    "env.mass=0": "env.mass=0",
    "eval.episodes=0": "eval.episodes=0",
    "device=tpu": "device='tpu'",
    "device=cuda:99": "device=cuda:99",
    "num_envs=1e9 total_steps=1e12": "num_envs=1000000000",
    "network.width=1e6": "network.width=1000000",
    "eval.episodes=1e12": "eval.episodes",
    "engine=fused dtype=float64": "engine=fused",
    "env=franka_reach dtype=float64": "dtype=float64",
    "env=franka_reach env.urdf=none.urdf": "none.urdf",
    "env=franka_reach env.tool_link=toe": "env.tool_link=toe",
    "env=push_t_contact env.stiffness=1e6": "env.stiffness",
    "algo=ppo algo.minibatches=999": "algo.minibatches=999",
    "segment=adaptive segment.min_length=500": "segment.min_length",
    "env=gym algo=ppo": "env.id needs a value",
    "env=gym env.id=CartPole-v1": "use algo=auto, ppo",
    "env=gym algo=ppo env.id=Nope-v0": "env.id=Nope-v0",
    "seg=1,2": "add -m",
    "-m seg=10,0": "seg=0",
    "seg": "key=value",
    "lr=${nowhere}": "lr",
    "hydra/launcher=joblib": "launcher=",
    "launcher=slurm launcher.partition='a;b'": "launcher.partition",
    "env._target_=nowhere.Task": "env._target_=nowhere.Task",
    "--config-dir nowhere": "--config-dir nowhere",
}


@pytest.mark.parametrize(("arguments", "message"), BAD_INPUT.items())
def test_bad_input_gets_one_line_and_writes_nothing(cli, tmp_path, arguments, message):
    result = cli("train", *arguments.split())
    assert result.code == 2 and message in result.err and result.err.count("\n") == 1
    assert not list(tmp_path.iterdir())


def test_slurm_without_sbatch(cli, monkeypatch):
    monkeypatch.setenv("PATH", "")
    assert "no sbatch" in cli("train", "launcher=slurm").err


def test_help_and_errors_import_no_heavy_library():
    script = """if True:
        import sys
        from apg_bench.cli.main import run_command
        for arguments in ["--help"], ["nope=1"], ["lr=-1"], ["env=franka_reach", "env.bonsu=1"], ["seg=0"]:
            run_command(["train", *arguments])
        assert not {"torch", "warp", "newton", "pandas"} & set(sys.modules)"""
    assert (
        "+sweep: adaptive, auto_suite, auto_tasks"
        in subprocess.run([sys.executable, "-c", script], check=True, capture_output=True, text=True).stdout
    )


def test_the_default_is_the_papers_tables():
    shared = {"lr": 2.5e-4, "anneal_lr": True, "gamma": 0.99, "max_grad_norm": 0.5, "adam.eps": 1e-5, "num_envs": 4}
    shared |= {"network.width": 64, "network.layer_norm": False, "network.init_log_std": -2, "total_steps": 500_000}
    ppo = {"rollout_steps": 128, "minibatches": 4, "epochs": 4, "gae_lambda": 0.95, "clip": 0.2, "value_weight": 0.5}
    ppo |= {"entropy_weight": 0.01, "clip_value": True, "normalize_advantages": True, "scale_rewards": False}
    assert flatten(config("algo=ppo").to_dict()).items() >= (shared | flatten(ppo, "algo.")).items()
    assert flatten(config().to_dict()).items() >= (shared | {"seg": "full", "algo.grad_steps_per_iteration": 8}).items()


def test_budgets_and_annealing():
    budget = config().budget
    assert budget.updates == 1248 and config("algo=ppo").budget.updates == 976
    assert [budget.lr_fraction(update) for update in (0, 7, 8, 1247)] == pytest.approx([1, 1, 155 / 156, 1 / 156])
    assert config("equalize_grad_steps=true").budget.updates == 976 * 16
    assert config("equalize_grad_steps=true", "algo=ppo").budget.updates == 976
    tuned = config("preset=tuned", "algo=ppo")
    steps = tuned.budget.updates * tuned.algo_settings.grad_steps_per_update()
    assert config("preset=tuned", "equalize_grad_steps=true").budget.updates == steps


@pytest.mark.parametrize("env", ALL_TASKS)
def test_every_algorithm_has_tuned_settings_that_leave_the_task_alone(env):
    for algo in "apg", "ppo", "shac":
        paper, tuned = (config(f"env={env}", f"algo={algo}", f"preset={preset}") for preset in ("paper", "tuned"))
        assert (ROOT / f"conf/preset/by_task/tuned/{env}/{algo}.yaml").exists()
        assert {**tuned.env, "terminate_on_success": True} == paper.env and tuned.eval == paper.eval
        assert config(f"env={env}", f"algo={algo}", "preset=tuned", "lr=0.123").lr == 0.123


def test_packaged_sweeps_and_equal_search_budgets():
    sizes = {path.stem: len(composer(None).grid([f"+sweep={path.stem}"]).jobs) for path in ROOT.glob("sweeps/*.yaml")}
    assert sizes["search_apg"] == sizes["search_ppo"] == sizes["search_shac"] == 64
    assert (sizes["paper"], sizes["segments"], sizes["tuned"]) == (40, 45, 60)
    assert len(composer(None).grid(["+sweep=paper", "seed=0", "env=push_t"]).jobs) == 2


def test_auto_device_and_threads(monkeypatch):
    monkeypatch.setattr("torch.cuda.is_available", lambda: True)
    assert [choose_device(config("device=auto", f"num_envs={n}")).type for n in (4, 1024)] == ["cpu", "cuda"]
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "1")
    assert choose_threads(config("num_envs=1024")) == 1
    monkeypatch.setattr("apg_bench.engines.selection.allotted_cores", lambda: 8)
    assert [choose_threads(config(f"num_envs={n}")) for n in (4, 1024)] == [1, 8]


SWEEP = "# @package _global_\n# Größe 大\nlr: 3e-4\ntotal_steps: 5e5\nenv: {name: bahn-é}\n"
SWEEP += "hydra:\n  sweeper:\n    params:\n      seg: 5,10\n"


@pytest.mark.parametrize(
    "data",
    [
        SWEEP.encode(),
        SWEEP.encode("utf-8-sig"),
        SWEEP.encode("utf-16"),
        SWEEP.encode("utf-16-le"),
        codecs.BOM_UTF16_BE + SWEEP.encode("utf-16-be"),
        SWEEP.replace("\n", "\r\n").encode("utf-8-sig"),
        SWEEP.replace("5,10", "[5, 10]").encode(),
    ],
    ids=["clean", "bom", "utf-16", "unmarked utf-16", "big-endian", "crlf", "list"],
)
def test_users_yaml_in_any_encoding(tmp_path, data):
    (folder := tmp_path / "my configs" / "sweeps").mkdir(parents=True)
    (folder / "mine.yaml").write_bytes(data)
    jobs = Composer(folder.parent).grid(["+sweep=mine"]).jobs
    expected = [config("lr=0.0003", "env.name=bahn-é", f"seg={seg}") for seg in (5, 10)]
    assert [identity(job.config.to_dict()) for job in jobs] == [identity(each.to_dict()) for each in expected]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("lr: 1\n# Größe\n".encode("cp1252"), "line 2: not valid UTF-8"),
        (b"seed: 010\n", "line 1: 010 is ambiguous"),
        (b"lr: 1\nlr: 2\n", "duplicate key"),
        (b"eval:\n\tpoints: 2\n", "line 2: not valid YAML"),
        (b"- 1\n", "not a list"),
        (b"lr: 0,003\n", "lr='0,003'"),
    ],
)
def test_unclear_yaml_names_the_file_and_the_cause(cli, tmp_path, data, message):
    (tmp_path / "sweeps").mkdir()
    (tmp_path / "sweeps" / "mine.yaml").write_bytes(data)
    error = cli("train", "--config-dir", tmp_path, "+sweep=mine", *QUICK).err
    assert "mine.yaml" in error and message in error


def test_an_ascii_locale_prints_other_text_escaped(tmp_path):
    (tmp_path / "sweeps").mkdir()
    (tmp_path / "sweeps/mine.yaml").write_text(SWEEP, encoding="utf-8")
    command = [sys.executable, ROOT / "launch.py", "--config-dir", tmp_path, "+sweep=mine", "--cfg", "job"]
    locale = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    assert rb"name: bahn-\xe9" in subprocess.run(command, env=locale, check=True, capture_output=True).stdout
