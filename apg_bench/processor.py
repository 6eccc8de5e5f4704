"""What this processor lacks. Code that needs it would die of an illegal instruction, without a word."""

import platform

from apg_bench.errors import UserError


def lacks_avx() -> bool:
    from numpy._core._multiarray_umath import __cpu_features__ as features  # It asks the processor itself.

    return platform.machine().lower() in ("x86_64", "amd64") and not (features["AVX"] and features["F16C"])


def require_avx(user: str) -> None:
    if lacks_avx():
        raise UserError(f"{user} needs a processor with AVX and F16C; a virtual machine or an emulator may hide them")
