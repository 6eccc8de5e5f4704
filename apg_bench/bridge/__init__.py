"""What joins Warp to PyTorch: set-up, kernel launches on tensors, and the tape."""

import functools
import os
import sys
import tempfile

import warp as wp

from apg_bench.errors import UserError
from apg_bench.processor import require_avx
from apg_bench.warp_internals import repair_cache_when_loading

wp.config.log_level = wp.LOG_ERROR  # No banner, and no line for each kernel.
# Without this, assigning to a component of a copied vector silently gives a wrong adjoint.
wp.config.enable_vector_component_overwrites = True


@functools.cache
def start_warp() -> None:
    """Initialise Warp, without the warning that its C++ prints on every machine that has no GPU."""
    require_avx("Warp")
    repair_cache_when_loading()
    sys.stderr.flush()
    stderr = os.dup(2)
    with tempfile.TemporaryFile() as caught:
        os.dup2(caught.fileno(), 2)
        try:
            wp.init()
        except OSError as error:
            raise UserError(f"cannot make Warp's cache: {error}; set WARP_CACHE_PATH") from error
        finally:
            os.dup2(stderr, 2)
            os.close(stderr)
        caught.seek(0)
        os.write(2, b"".join(line for line in caught if b"Could not find or load the NVIDIA" not in line))
