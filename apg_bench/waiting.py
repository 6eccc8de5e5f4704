"""Say how far a loop has come, if it turns out to be long."""

import logging
import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

log = logging.getLogger(__name__)
SECONDS_A_LINE = 2.0
Item = TypeVar("Item")


def counted(items: Iterable[Item], total: int, what: str) -> Iterator[Item]:
    last = time.monotonic()
    for done, item in enumerate(items):
        if time.monotonic() - last > SECONDS_A_LINE:
            log.info("%s: %s of %s", what, f"{done:,}", f"{total:,}")
            last = time.monotonic()
        yield item
