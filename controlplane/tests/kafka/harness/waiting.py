"""Waiting for conditions."""

import time
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")

# Only a failure waits this long, so it can allow for a very busy machine.
PATIENCE = 60.0


def until(what: str, condition: Callable[[], T | None], seconds: float = PATIENCE) -> T:
    """Returns the first true result of the condition."""
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {seconds:.0f} s in vain until {what}")
        time.sleep(0.05)
    return result
