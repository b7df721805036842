"""The clock that the controller and its monitors share."""

import time

_OFFSET = time.time() - time.monotonic()


def now() -> float:
    """Seconds since 1970, with no jump if the system's time is set."""
    return time.monotonic() + _OFFSET
