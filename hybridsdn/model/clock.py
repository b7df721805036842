"""When periods end."""

import math


def end_of_period(now: float, period: float) -> float:
    """Periods end on multiples of their length, so a controller and its monitors measure the same interval."""
    return (math.floor(now / period + 1e-4) + 1) * period
