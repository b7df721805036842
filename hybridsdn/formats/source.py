"""A file's text, with the means to complain about a place in it."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree

from hybridsdn.model.errors import UserError


@dataclass(frozen=True)
class Source:
    path: Path
    text: str

    def error(self, place: int | str | None, message: str) -> UserError:
        """`place` is a line, or words for an entry of a format that does not keep lines."""
        where = f":{place}" if isinstance(place, int) else f": {place}" if place else ""
        return UserError(f"{self.path}{where}: {message}")

    def start(self) -> str:
        """Enough of the text to tell its format by, without comments."""
        return re.sub(r"(?m)^\s*#.*\n", "", self.text[:65_536])

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        """The number and the words of each line, except blank lines and comments."""
        for number, line in enumerate(self.text.split("\n"), 1):
            if (words := line.split()) and not words[0].startswith("#"):
                yield number, words

    def number(self, place: int | str, what: str, value: object, signed: bool = False) -> float:
        try:
            number = float(str(value))
        except ValueError:
            number = math.nan
        if not abs(number) < 1e30 or (number < 0 and not signed):
            raise self.error(place, f"the {what} '{value}' is not a number{'' if signed else ' of 0 or more'}")
        return number

    def xml(self) -> ElementTree.Element:
        """The root, with namespaces taken off the tags."""
        if "<!ENTITY" in self.text:
            raise self.error(None, "XML that defines entities is not read")
        try:
            root = ElementTree.fromstring(self.text.lstrip())
        except ElementTree.ParseError as error:
            raise self.error(error.position[0], f"not valid XML: {error}") from None
        for element in root.iter():
            element.tag = element.tag.rpartition("}")[2]
        return root


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 'es' if noun.endswith('ch') else 's'}"


def distinct(names: Iterable[str]) -> tuple[list[str], int]:
    """The names with #2, #3, ... after repeats, and how many repeats there were."""
    result = list(names)
    taken = set(result)
    if len(taken) == len(result):
        return result, 0
    repeats, seen = len(result) - len(taken), Counter[str]()
    for position, name in enumerate(result):
        seen[name] += 1
        if seen[name] > 1:
            while f"{name}#{seen[name]}" in taken:
                seen[name] += 1
            result[position] = f"{name}#{seen[name]}"
            taken.add(result[position])
    return result, repeats
