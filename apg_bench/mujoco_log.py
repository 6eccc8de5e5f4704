"""MuJoCo prints each of its warnings, and appends it to a MUJOCO_LOG.TXT in the current folder."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from apg_bench.processor import require_avx


@contextmanager
def silenced() -> Iterator[None]:
    """The warnings that matter, such as an unstable step, are also counted in `MjData.warning`."""
    require_avx("MuJoCo")
    import mujoco

    before = mujoco.get_mju_user_warning()
    mujoco.set_mju_user_warning(lambda message: None)
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            yield
    finally:
        mujoco.set_mju_user_warning(before)
