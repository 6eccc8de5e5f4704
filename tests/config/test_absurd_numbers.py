from dataclasses import dataclass

import pytest
from helpers import QUICK, config

from apg_bench import UserError
from apg_bench.config.fields import PositiveRange, Range, Settings, checked
from apg_bench.config.magnitudes import check_magnitudes

REFUSED = [
    *(f"algo={algo} total_steps={value}" for algo in ("auto", "sac") for value in ("inf", "nan", "1e300", "9" * 400)),
    "algo=auto algo.heats=nan",
    "algo=auto algo.heats=1e18",
    "algo=auto +code_dirs=3",
    "algo=auto critic_lr=1e18",
    "algo=sapo algo.temperature_lr=1e18",
    "algo=ppo algo.value_weight=1e300",
    "algo=sac algo.batch=1e18",
    "algo=world_model algo.model_steps=1e18",
    "algo=world_model algo.hidden=[1e9,1e9]",
    "env.mass=1e300",
    "-m seed=range(0,nan)",
    "search.trials=2 lr=interval(0.1,inf)",
    "search.trials=2 lr=interval(0.1,1e300)",
    "search.trials=2 num_envs=interval(1.5,4)",
]


@pytest.mark.parametrize("arguments", REFUSED, ids=lambda text: text[:45])
def test_an_absurd_number_gets_one_line_with_its_key(cli, tmp_path, arguments):
    outcome, key = cli("train", *arguments.split()), arguments.split()[-1].partition("=")[0].lstrip("+")
    assert outcome.code == 2 and f"{key}=" in outcome.err and outcome.err.count("\n") == 1
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("bad", ["lr=-1", "algo.trust=nan"])
def test_auto_refuses_a_bad_value_before_it_loads_the_task(cli, bad):
    assert bad in cli("train", "algo=auto", "env=reach", "env.model=gone.xml", bad).err


def test_a_huge_limit_turns_it_off():
    check_magnitudes(config("algo=ppo", "max_grad_norm=1e99", "algo.clip=1e99", "checkpoint_seconds=1e99"))


@pytest.mark.parametrize(
    "arguments", ["segment=adaptive segment.rate=1e18 segment.target_snr=1e-9", "algo=sapo algo.temperature_lr=1e6"]
)
def test_a_steep_rate_raises_no_arithmetic_error(cli, arguments):
    assert "Error" not in cli("train", *QUICK, *arguments.split()).err


@dataclass(frozen=True, kw_only=True)
class Ranges(Settings):
    speed: Range = (-1, -1)
    weight: PositiveRange = (1, 2)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"speed": [1, -1]}, r"env.speed=\[1, -1\]: must be \[low, high\]"),
        ({"weight": [1.2, 0.9]}, r"env.weight=\[1.2, 0.9\]: must be \[low, high\]"),
        ({"weight": [0, 1]}, "env.weight.0=0: must be greater than 0"),
        ({"speed": [0, float("inf")]}, "env.speed.1=inf: must be a finite number"),
    ],
)
def test_a_range_must_rise(values, message):
    assert checked(Ranges, {"speed": [-2, -2]}).speed == (-2, -2)
    with pytest.raises(UserError, match=message):
        checked(Ranges, values, "env.")
