"""The log: as text or JSON, and its latest entries for the API."""

import itertools
import json
import logging
from collections import deque
from dataclasses import dataclass
from datetime import datetime, timezone

MAX_EVENTS = 1000
TEXT = "%(asctime)s %(levelname)s %(message)s"


def printable(text: str) -> str:
    """A user's text with no control characters, which could forge a line or command a terminal."""
    return (
        text
        if text.isprintable()
        else "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)
    )


@dataclass(frozen=True)
class Event:
    id: int
    time: float
    level: str
    message: str


class _Text(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:
        line = super().formatMessage(record)
        return printable(line) if record.name.startswith("hybridsdn") else line


class _Json(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created, timezone.utc).isoformat(timespec="milliseconds")
        entry = {"time": time, "level": record.levelname.lower(), "logger": record.name, "message": record.getMessage()}
        return json.dumps(entry | ({"traceback": self.formatException(record.exc_info)} if record.exc_info else {}))


def set_up_log(style: str, level: str) -> None:
    """It keeps the handlers that are there, which under ryu-manager are those of its own options."""
    logging.basicConfig(level=logging.INFO)
    number = logging.getLevelName(level.upper())
    logging.getLogger("hybridsdn").setLevel(logging.DEBUG if level == "debug" else logging.NOTSET)
    for handler in logging.getLogger().handlers:
        handler.setFormatter(_Json() if style == "json" else _Text(TEXT))
        handler.setLevel(number if number > logging.INFO else logging.NOTSET)


class Journal(logging.Handler):
    """Owns the latest entries of the log, for the API. Ids only rise, and any thread may read them."""

    def __init__(self) -> None:
        super().__init__(logging.INFO)
        self._events: deque[Event] = deque(maxlen=MAX_EVENTS)
        self._ids = itertools.count(1)

    def emit(self, record: logging.LogRecord) -> None:
        self._events.append(Event(next(self._ids), record.created, record.levelname.lower(), record.getMessage()))

    def after(self, last: int) -> list[Event]:
        return [event for event in list(self._events) if event.id > last]
