"""A file's text, with the means to complain about a place in it."""

import json
import math
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from hybridsdn.formats.text import decode_leniently
from hybridsdn.model.errors import UserError

_BLOCK = 2**18
_MOST_JSON_CONTAINERS = 1_000_000
_PICKLE = (
    "a Python pickle, which is never loaded because it can run code. If you trust it, load it in Python and save it "
    "again: a graph with networkx.write_graphml, an array with numpy.save, a table with DataFrame.to_csv"
)
_PICKLE_NAMES = {".pkl", ".pickle", ".gpickle", ".pck", ".pt", ".pth", ".joblib"}
# How each kind of file starts, and what to do with it.
_NOT_TEXT = (
    (rb"\x80[\x02-\x05]|\([dl]p\d+\n|c(copy_reg|numpy)[\w.]*\n", _PICKLE),
    (rb"PK\x03\x04.{26}mimetypeapplication/vnd.oasis", "an OpenDocument file; save it as .xlsx or CSV"),
    (rb"PK\x03\x04|.{257}ustar|7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd", "an archive; unpack it first"),
    (rb"\xd0\xcf\x11\xe0", "an old or password-protected Office file; save it as .xlsx or CSV"),
    (rb"PAR1\x15|ARROW1|\x89HDF|MATLAB \d|SQLite format", "a binary data file; export the table as CSV"),
    (rb"\xd4\xc3\xb2\xa1|\x4d\x3c\xb2\xa1|\x0a\x0d\x0d\x0a", "a packet capture, which 'hybridsdn monitor' reads"),
    (rb"%PDF|\x89PNG|\xff\xd8\xff|GIF8[79]a", "a picture or a PDF, which is not a format that is read"),
)


class WrongKindError(UserError):
    """A file does not hold the kind of thing that was asked for at all, so a folder or a workbook may skip it."""


@dataclass(frozen=True)
class Source:
    """A file's text. Nothing here keeps a second copy of it, so large files can be read."""

    path: Path
    text: str
    notes: tuple[str, ...] = ()
    """What was assumed to get the text."""

    @classmethod
    def of(cls, path: Path, data: bytes) -> "Source":
        """Refuses what is not text, and says what it is."""
        what = next((what for sign, what in _NOT_TEXT if re.match(sign, data, re.DOTALL)), None)
        if what or _PICKLE_NAMES.intersection(path.suffixes[-1:]):
            raise UserError(f"{path}: this is {what or _PICKLE}")
        unknown = WrongKindError(f"{path}: unknown format: it is not text")
        try:
            text, notes = decode_leniently(path, data)
        except UserError:
            if b"\0" in data[:_BLOCK] and not data.startswith((b"\xff\xfe", b"\xfe\xff")):
                raise unknown from None
            raise
        if len(re.findall(r"[\0-\x08]", text[:4096])) > 1:
            raise unknown
        return cls(path, text, notes)

    def error(self, place: int | str | None, message: str) -> UserError:
        """`place` is a line, or words for an entry of a format that does not keep lines."""
        where = f":{place}" if isinstance(place, int) else f": {place}" if place else ""
        return UserError(f"{self.path}{where}: {message}")

    def start(self) -> str:
        """Enough of the text to tell its format by, without comments or leading space."""
        return re.sub(r"(?m)^[ \t]*#.*\n", "", self.text[:65_536]).lstrip()

    def blocks(self, start: int = 0) -> Iterator[list[str]]:
        """The lines from an offset on, some thousands at a time."""
        while (end := self.text.find("\n", start + _BLOCK)) >= 0:
            yield self.text[start:end].split("\n")
            start = end + 1
        yield self.text[start:].split("\n")

    def lines(self) -> Iterator[str]:
        for block in self.blocks():
            yield from block

    def line_at(self, offset: int) -> int:
        return self.text.count("\n", 0, offset) + 1

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        """The number and the words of each line, except blank lines and comments."""
        for number, line in enumerate(self.lines(), 1):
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

    def elements(self, tags: Collection[str]) -> Iterator[ElementTree.Element]:
        """The XML elements with some tags, each as it ends, with no namespaces. The rest is not kept."""
        if "<!ENTITY" in self.text:
            raise self.error(None, "XML that defines entities is not read")
        around: list[ElementTree.Element] = []
        wanted = 0
        for event, element in self._xml_events():
            if event == "start":
                element.tag = element.tag.rpartition("}")[2]
                around.append(element)
                wanted += element.tag in tags
                continue
            around.pop()
            if element.tag in tags:
                wanted -= 1
                yield element
            if around and not wanted:
                del around[-1][:]

    def _xml_events(self) -> Iterator[Any]:
        parser: Any = ElementTree.XMLPullParser(("start", "end"))
        try:
            for start in range(max(self.text.find("<"), 0), len(self.text), _BLOCK):
                parser.feed(self.text[start : start + _BLOCK])
                yield from parser.read_events()
            parser.close()
            yield from parser.read_events()
        except ElementTree.ParseError as error:
            raise self.error(error.position[0], f"not valid XML: {error}") from None

    def json(self, each_object: Callable[[dict[str, Any]], Any] | None = None) -> Any:
        if self.text.count("{") + self.text.count("[") > _MOST_JSON_CONTAINERS:
            raise self.error(None, f"more than the limit of {_MOST_JSON_CONTAINERS:,} JSON objects and lists")
        try:
            return json.loads(self.text, object_hook=each_object)
        except json.JSONDecodeError as error:
            raise self.error(error.lineno, f"not valid JSON: {error.msg}") from None
        except (ValueError, RecursionError):
            raise self.error(None, "the JSON is nested too deeply, or has too long a number") from None


def plural(count: int, noun: str) -> str:
    if count != 1:
        noun = "matrices" if noun == "matrix" else f"{noun}es" if noun.endswith("ch") else f"{noun}s"
    return f"{count:,} {noun}"


def quoted(texts: Iterable[str], most: int = 3) -> str:
    """The first few of some users' texts, each cut short, for a message."""
    every = list(texts)
    shown = ", ".join(f"'{text if len(text) <= 60 else text[:57] + '...'}'" for text in every[:most])
    return shown + (f" and {len(every) - most:,} more" if len(every) > most else "")


def natural_order(name: str) -> list[str | int]:
    """A sort key that puts s2 before s10."""
    return [int(part) if n % 2 else part.casefold() for n, part in enumerate(re.split(r"([0-9]{1,18})", name))]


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
