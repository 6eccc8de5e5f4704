"""What a launcher runs: one prepared directory."""

import logging
import sys

from apg_bench.activity import Console, heartbeat
from apg_bench.config.schema import Config
from apg_bench.errors import DirectoryRefusedError, UserError
from apg_bench.runs.directory import RunDirectory
from apg_bench.runs.run import record_failure, run
from apg_bench.runs.signals import StopRequest

log = logging.getLogger(__name__)


def log_to_stderr() -> None:
    package = logging.getLogger("apg_bench")
    package.handlers, package.propagate = [Console(sys.stderr)], False
    package.setLevel(logging.INFO)


@heartbeat("Preparing to train")
def work(directory: RunDirectory, stop: StopRequest) -> None:
    """Run a job. A failure is recorded in its directory and goes no further, so the other jobs go on."""
    try:
        config = Config.from_dict(directory.config())
    except UserError as error:
        record_failure(directory, error)
        return
    try:
        run(config, directory, stop)
    except DirectoryRefusedError as error:
        log.error("%s", error)
    except (Exception, SystemExit) as error:
        if directory.status() != "failed":  # It could not even be recorded.
            log.error("%s failed: %s", directory.path, error)
