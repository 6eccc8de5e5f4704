"""Numbers that are finite, but too large to train with."""

import re

from apg_bench.config.comparison import identity
from apg_bench.config.schema import Config
from apg_bench.errors import UserError

LARGEST = {"float32": 3.4e38, "float64": 1.7e308}
LARGEST_LEARNING_RATE = 1e9
LIMIT = re.compile(r"max|clip|limit|trust")  # A huge value is a way to turn a limit off.


def check_magnitudes(config: Config) -> None:
    for key, value in identity(config.to_dict()).items():
        is_rate = re.search(r"(^|[._])lr$", key)
        largest = LARGEST_LEARNING_RATE if is_rate else LARGEST[config.dtype]
        numbers = [each for each in (value if isinstance(value, list) else [value]) if isinstance(each, float)]
        if not LIMIT.search(key) and ".kwargs." not in key and any(abs(number) > largest for number in numbers):
            kind = "a learning rate" if is_rate else f"a number in {config.dtype}"
            raise UserError(f"{key}={value}: too large; {kind} is at most {largest:g}")
