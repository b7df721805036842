"""A memory that is short and of bounded size."""

from collections import OrderedDict
from typing import Generic, TypeVar

Key = TypeVar("Key")
Value = TypeVar("Value")


class ExpiringCache(Generic[Key, Value]):
    """Keeps each entry for `seconds`, and at most `size` entries, dropping the oldest. Give it one clock's times
    only.
    """

    def __init__(self, seconds: float, size: int) -> None:
        self._seconds = seconds
        self._size = size
        self._entries: OrderedDict[Key, tuple[float, Value]] = OrderedDict()

    def get(self, key: Key, time: float) -> Value | None:
        entry = self._entries.get(key)
        return entry[1] if entry and time - entry[0] < self._seconds else None

    def put(self, key: Key, value: Value, time: float) -> None:
        self._entries[key] = time, value
        self._entries.move_to_end(key)
        while len(self._entries) > self._size or time - next(iter(self._entries.values()))[0] > self._seconds:
            self._entries.popitem(last=False)

    def pop(self, key: Key, time: float) -> Value | None:
        value = self.get(key, time)
        self._entries.pop(key, None)
        return value

    def is_new(self, key: Key, value: Value, time: float) -> bool:
        """Remember a key unless it is remembered already, for doing something once in a while."""
        if self.get(key, time) is not None:
            return False
        self.put(key, value, time)
        return True
