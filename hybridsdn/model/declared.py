"""Switches and links as users list them, in a network file or in the configuration."""

import re
import unicodedata
from typing import Annotated

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, PlainSerializer

from hybridsdn.model.errors import suggest
from hybridsdn.model.units import parse_rate


def parse_dpid(value: object) -> int:
    """A datapath id: decimal, 0x-prefixed, or the 16 hexadecimal digits that Open vSwitch prints."""
    text = str(value).strip().lower()
    if isinstance(value, str) and re.fullmatch(r"[0-9a-f]{16}|([0-9a-f]{2}:){7}[0-9a-f]{2}", text):
        return int(text.replace(":", ""), 16)
    if re.fullmatch(r"0x[0-9a-f]{1,16}", text):
        return int(text, 16)
    if re.fullmatch(r"[0-9]{1,20}", text) and int(text) < 2**64:
        return int(text)
    raise ValueError(f"'{value}' is not a datapath id; write it like 17, 0x11 or 0000000000000011")


def implied_dpid(name: str) -> int | None:
    """The datapath id that a name stands for by itself: Mininet's s17, or a plain id."""
    mininet = re.fullmatch(r"[sS](\d+)", name)
    try:
        return parse_dpid(mininet[1] if mininet else name)
    except ValueError:
        return None


Dpid = Annotated[int, BeforeValidator(parse_dpid), PlainSerializer(lambda dpid: hex(dpid))]
Rate = Annotated[float, BeforeValidator(parse_rate), PlainSerializer(lambda rate: f"{rate}bit")]
RuleBudget = Annotated[int, Field(ge=0, le=1_000_000)]
Name = Annotated[str, Field(min_length=1, max_length=100)]


class MisplacedError(ValueError):
    """A mistake found by comparing entries, with the place of the one at fault."""

    def __init__(self, message: str, *place: str | int) -> None:
        super().__init__(message)
        self.place = place


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, coerce_numbers_to_str=True, allow_inf_nan=False)


class SwitchEntry(Section):
    name: Name
    dpid: Dpid | None = None
    rule_budget: RuleBudget | None = None
    position: tuple[float, float] | None = None


class LinkEntry(Section):
    between: Annotated[list[Name], Field(min_length=2, max_length=2)]
    capacity: Rate | None = None
    weight: Annotated[float, Field(ge=1e-3, le=1e9)] = 1.0


def folded(name: str) -> str:
    """A name with no regard to letter case or Unicode form."""
    return unicodedata.normalize("NFC", name).casefold()


def find_switch(name: str, known: dict[str, int], *place: str | int) -> int:
    """Look up a switch's name, in any letter case or Unicode form if that is unambiguous."""
    if name in known:
        return known[name]
    alike = [value for other, value in known.items() if folded(other) == folded(name)]
    if len(alike) == 1:
        return alike[0]
    fix = suggest(name, known) if known else "list it under 'switches' with its dpid"
    raise MisplacedError(f"no switch is named '{name}'; {fix}", *place)


def require_distinct(names: list[str], dpids: list[int]) -> None:
    """Refuse a list of switches that repeats a name or a datapath id."""
    for what, values in (("name", names), ("dpid", dpids)):
        seen = set()
        for position, value in enumerate(values):
            if value in seen:
                message = f"two switches have the {what} '{value}'; give each its own"
                raise MisplacedError(message, "switches", position, what)
            seen.add(value)
