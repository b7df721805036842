"""Quantities as people write them, converted once at the edge."""

import re

_QUANTITY = re.compile(r"(\d+(?:\.\d*)?(?:[eE][+-]?\d{1,2})?|\.\d+)\s*(\S*)")
_RATE_UNIT = re.compile(r"([kmgt]?)(?:bits?(?:/s|/sec)?|bps|b/s|b)?")
_BYTE_UNIT = re.compile(r"[kKMGT]i?B(?:ps|/s)?|(?i:.*bytes?.*)")
MULTIPLES = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12}
_SECONDS = {
    "": 1.0,
    "s": 1.0,
    "sec": 1.0,
    "second": 1.0,
    "seconds": 1.0,
    "ms": 1e-3,
    "us": 1e-6,
    "m": 60.0,
    "min": 60.0,
    "h": 3600.0,
}


def _split(value: object, example: str) -> tuple[float, str]:
    found = _QUANTITY.fullmatch(str(value).strip())
    if not found:
        raise ValueError(f"'{value}' is not a positive number with a unit; write it like {example}")
    return float(found[1]), found[2]


def parse_rate(value: object) -> float:
    """Bit/s from text such as 4Mbit, 10 Gbps or 1000000."""
    number, unit = _split(value, "4Mbit or 2.5Gbit")
    if _BYTE_UNIT.fullmatch(unit):
        raise ValueError(f"'{value}' looks like bytes; write bit/s, like 4Mbit")
    found = _RATE_UNIT.fullmatch(unit.lower())
    if not found:
        raise ValueError(f"'{value}' has an unknown unit; use kbit, Mbit, Gbit or Tbit")
    rate = number * MULTIPLES[found[1]]
    if not unit and 0 < rate <= 1e4:
        raise ValueError(f"'{value}' has no unit; did you mean {number:g}Mbit?")
    if not 1e3 <= rate <= 1e15:
        raise ValueError(f"'{value}' is out of range; use 1kbit to 1000Tbit")
    return rate


def parse_duration(value: object) -> float:
    """Seconds from text such as 1s, 500ms or 2."""
    number, unit = _split(value, "1s or 500ms")
    if unit.lower() not in _SECONDS:
        raise ValueError(f"'{value}' has an unknown unit; use ms, s, min or h")
    return number * _SECONDS[unit.lower()]


def parse_share(value: object) -> float:
    """A fraction from text such as 5% or 0.05."""
    number, unit = _split(value, "5% or 0.05")
    share = number / 100 if unit == "%" else number
    if unit not in ("", "%") or share > 1:
        raise ValueError(f"'{value}' is not between 0% and 100%; write it like 5% or 0.05")
    return share


def format_rate(rate: float) -> str:
    for prefix in "TGMk":
        if rate >= (scale := MULTIPLES[prefix.lower()]):
            return f"{rate / scale:.4g} {prefix}bit/s"
    return f"{rate:.0f} bit/s"
