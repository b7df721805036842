"""The error that users read."""

import difflib
from collections.abc import Iterable


class UserError(Exception):
    """Something that the user can fix. It is shown as its message, with no traceback."""


class NotFoundError(UserError):
    """It names something that the network does not have."""


class UnfinishedError(Exception):
    """The controller began what was asked, and had not finished when the asker stopped waiting."""


def suggest(word: str, known: Iterable[str]) -> str:
    """Name the likely fix for a word that is not one of `known`."""
    choices = list(known)
    close = choices if len(choices) == 1 else difflib.get_close_matches(word, choices, n=1)
    if close:
        return f"did you mean '{close[0]}'?"
    return f"choose from {', '.join(choices[:20])}{', ...' if len(choices) > 20 else ''}"
