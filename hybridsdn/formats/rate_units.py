"""Units of rate as files and people write them: Mbit/s, kbps, MB/s, bytes_per_sec, GB per hour."""

import re
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

from hybridsdn.model.units import MULTIPLES

# The Abilene matrices count hundreds of bytes in five minutes.
ABILENE = 100 * 8 / 300

_PREFIX = r"(?P<prefix>kilo|mega|giga|tera|[kmgt]i?)?"
_AMOUNT = rf"{_PREFIX}(?:(?P<word>bits?|bytes?|octets?)|(?P<letter>b|o(?=/)))"
_PER = r"(?P<second>ps|[ .·]?s(?:\^?-1|⁻¹)|(?<=\w\w) s(?:ec)?)|(?: ?/ ?| ?per ?)(?P<count>\d{0,5}) ?(?P<span>[a-z]+)"
_UNIT = re.compile(rf"{_AMOUNT}(?:{_PER})?", re.IGNORECASE)
_IN_TEXT = re.compile(rf"(?:(?P<number>\d[\d.,^e]{{0,12}}) ?|(?<![^\W\d])){_UNIT.pattern}(?![^\W\d])", re.IGNORECASE)
_SPANS = {
    span: seconds
    for spans, seconds in (
        ("s sec secs second seconds sek sekunde seconde", 1),
        ("min mins minute minutes", 60),
        ("h hr hour hours", 3600),
        ("d day days", 86_400),
        ("week weeks", 604_800),
    )
    for span in spans.split()
}


def _rate(found: re.Match[str]) -> float | None:
    prefix, word = (found["prefix"] or "").lower(), (found["word"] or "").lower()
    multiple = MULTIPLES[prefix[:1]]
    if len(prefix) == 2:
        multiple = 1024.0 ** list(MULTIPLES).index(prefix[0])
    # MBPS is megabits written in capitals, and MBps is megabytes.
    in_bits = word.startswith("bit") or found["letter"] == "b" or found["second"] == "PS"
    bits = multiple * (1 if in_bits else 8)
    if found["span"]:
        seconds = _SPANS.get(found["span"].lower(), 0) * int(found["count"] or 1)
        return bits / seconds if seconds else None
    # People say Mbit for Mbit/s, but MB is an amount.
    return bits if found["second"] or word.startswith("bit") else None


@lru_cache(maxsize=256)
def unit_rate(text: str) -> float | None:
    """The bit/s that a unit stands for, or None if it is not a unit of rate."""
    if text.lower() == "abilene":
        return ABILENE
    if re.fullmatch(r"[kKMGT]b|[kKmMgGT]", text):
        return MULTIPLES[text[0].lower()]
    found = _UNIT.fullmatch(text.replace("_", " "))
    return _rate(found) if found else None


class Mention(NamedTuple):
    """A unit in a heading or a title."""

    text: str
    rate: float | None
    """None for one that is no rate, such as GB or bits/packet."""
    number: str
    """The number before it, as in '10 Gbps', or nothing."""


def mentions(text: str) -> Iterator[Mention]:
    spaced = re.sub(r"(?<=[a-z]{2})(?=[KMGT][bB]|B[py]|Bit)", " ", text[:300].replace("_", " "))
    for found in _IN_TEXT.finditer(spaced):
        if found["prefix"] or found["word"] or found["second"] or _rate(found):
            number = found["number"] or ""
            yield Mention(found[0][len(number) :].strip(), _rate(found), number)
