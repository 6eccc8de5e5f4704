"""What users of other Hydra projects type works as it does there, or is refused with what to type instead."""

import pytest
from helpers import QUICK, composer, config

from apg_bench import UserError
from apg_bench.config.composer import Composer
from apg_bench.jobs.plan import plan_of
from apg_bench.jobs.slurm import sbatch_parameters


def places(tmp_path, *arguments):
    return [
        job.path.relative_to(tmp_path).as_posix()
        for job in plan_of(composer(None).grid(arguments, multirun=len(arguments) > 2))
    ]


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        (["hydra.run.dir='out/${hydra:runtime.choices.env}_${seed}'", "seed=3"], ["out/point_mass_navigate_3"]),
        (["hydra.run.dir=out/${hydra.job.name}/${algo.name}", "hydra.job.name=mine"], ["out/mine/apg"]),
        (["hydra.run.dir=out/${seed}", "seed=0,1", "seg=5"], ["out/0", "out/1"]),
        (["hydra.sweep.dir=out/${env.name}", "env=push_t", "seed=0,1"], ["out/push_t/seed-0", "out/push_t/seed-1"]),
        (["hydra.sweep.dir=out/${algo.name}", "algo=apg,ppo", "seed=1"], ["out/apg/algo-apg", "out/ppo/algo-ppo"]),
        (["hydra.sweep.dir=out", "hydra.sweep.subdir=${hydra.job.num}", "seg=5,9"], ["out/0", "out/1"]),
        (
            [
                "hydra.sweep.dir=out",
                "hydra.sweep.subdir=${hydra.job.override_dirname}/${seed}",
                "seg=5",
                "seed=0,1",
                "hydra.job.config.override_dirname.exclude_keys=[seed]",
            ],
            ["out/seg=5/0", "out/seg=5/1"],
        ),
    ],
)
def test_directories_interpolate(tmp_path, arguments, expected):
    assert places(tmp_path, *arguments) == expected


def test_a_sweep_with_nested_directories_resumes_and_reports(cli, interrupt):
    interrupt(3)
    cli("train", "-m", *QUICK, "seg=5,9", "hydra.sweep.dir=out", "hydra.sweep.subdir=${seg}/${seed}")
    assert cli("resume", "out").code == 0 and "2 completed" in cli("status", "out").out


@pytest.mark.parametrize(
    ("argument", "key", "expected"),
    [
        ("bootstrap=glob(*,exclude=td*)", "bootstrap", ["critic", "mc"]),
        ("algo=glob([s*,ppo])", "algo", ["ppo", "sac", "sapo", "shac"]),
        ("seg=choice(5,10)", "seg", [5, 10]),
        ("seg=sort(3,1,2,reverse=true)", "seg", [3, 2, 1]),
        ("seg=range(2,9,3)", "seg", [2, 5, 8]),
        ("seg=int(choice(1.0,2.0))", "seg", [1, 2]),
        ("++lr=tag(rate,choice(1e-3,0.5))", "lr", [1e-3, 0.5]),
        ("gamma=range(0.25,1,0.25)", "gamma", [0.25, 0.5, 0.75]),
        ("network.hidden=[8],[8,4]", "network", [[8], [8, 4]]),
        ("network={hidden:[3]},{hidden:[5]}", "network", [[3], [5]]),
    ],
)
def test_sweep_functions(argument, key, expected):
    values = [job.config.to_dict()[key] for job in composer(None).grid([argument], multirun=True).jobs]
    assert [
        value.get("name", value.get("hidden")) if isinstance(value, dict) else value for value in values
    ] == expected


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("-m seed=0,1 seg=5,9 hydra.sweep.subdir=${seed}", "would share"),
        ("-m seed=0,1 seg=5,9 hydra.run.dir=out/${seed}", "would share"),
        ("-m seed=0,1 hydra.sweep.subdir=../${seed}", "a directory of its own"),
        ("hydra.run.dir=${nowhere}", "hydra.run.dir"),
        ("-m bootstrap=glob(x*)", "no value"),
        ("-m seg=range(5,1)", "no value"),
        ("-m seg=range(1,5,0)", "seg=range"),
        ("-m lr=interval(0.1,1)", "search.sampler"),
        ("-m seed=0,1 hydra.launcher.qos=long", "add launcher=slurm"),
        ("launcher=local +launcher.partition=gpu", "add launcher=slurm"),
        ("hydra/launcher=submitit_local hydra.launcher.timeout_min=5", "add launcher=slurm"),
        ("hydra.job.chdir=true", "working directory"),
        ("+hydra.job.env_set.A=1", "export"),
        ("hydra/job_logging=disabled", "redirect"),
        ("hydra.sweeper.max_batch_size=2", "launcher.jobs"),
    ],
)
def test_refusals_say_what_to_type_and_write_nothing(cli, tmp_path, arguments, words):
    outcome = cli("train", *arguments.split())
    assert outcome.code == 2 and words in outcome.err and not list(tmp_path.iterdir())


def test_hydras_submitit_launcher_means_slurm_also_in_a_file(tmp_path):
    typed = config("hydra/launcher=submitit_slurm", "hydra.launcher.qos=long").launcher
    (tmp_path / "sweeps").mkdir()
    (tmp_path / "sweeps/big.yaml").write_text(
        "defaults:\n  - override /hydra/launcher: submitit_slurm\nhydra: {launcher: {qos: long}}\n"
    )
    assert Composer(tmp_path).config(["+sweep=big"]).launcher == typed and typed.name == "slurm"
    assert sbatch_parameters(typed)["qos"] == "long"
    assert Composer(tmp_path).config(["+sweep=big", "launcher=local"]).launcher.name == "local"
    for text, words in ("launcher: {qos: long}", "add launcher=slurm"), ("job: {env_set: {A: b}}", "export"):
        (tmp_path / "sweeps/odd.yaml").write_text(f"hydra: {{{text}}}")
        with pytest.raises(UserError, match=words):
            Composer(tmp_path).config(["+sweep=odd"])


@pytest.mark.parametrize(
    ("key", "replaced"),
    [
        ("mem_per_cpu=2G", "mem"),
        ("gpus_per_node=2", "gres"),
        ("cpus_per_gpu=2", "cpus_per_task"),
        ("additional_parameters={mem-per-gpu:1G}", "mem"),
    ],
)
def test_users_resources_replace_our_defaults(key, replaced):
    assert replaced in sbatch_parameters(config("launcher=slurm").launcher)
    assert replaced not in sbatch_parameters(config("launcher=slurm", f"hydra.launcher.{key}").launcher)


@pytest.mark.parametrize(
    "text",
    [
        "a0: &a0 [x,x,x,x,x,x,x,x,x]\n"
        + "".join(f"a{n}: &a{n} [{', '.join([f'*a{n - 1}'] * 9)}]\n" for n in range(1, 9)),
        "a: &a [*a]\n",
        "a: " + "[" * 500 + "]" * 500,
        "#" * 2**21,
    ],
    ids=["aliases", "itself", "depth", "bytes"],
)
def test_yaml_past_its_limits_is_refused(cli, tmp_path, text):
    (tmp_path / "env").mkdir()
    (tmp_path / "env/big.yaml").write_text(text)
    outcome = cli("train", "--config-dir", tmp_path, "env=big")
    assert outcome.code == 2 and "big.yaml" in outcome.err and len(outcome.err.splitlines()) == 1
