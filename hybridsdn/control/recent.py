"""A memory that is short and of bounded size."""

from collections import OrderedDict
from typing import Generic, TypeVar

Key = TypeVar("Key")
Value = TypeVar("Value")


class ExpiringCache(Generic[Key, Value]):
    def __init__(self, seconds: float, size: int) -> None:
        self._seconds = seconds
        self._size = size
        self._entries: OrderedDict[Key, tuple[float, Value]] = OrderedDict()

    def get(self, key: Key, now: float) -> Value | None:
        entry = self._entries.get(key)
        return entry[1] if entry and now - entry[0] < self._seconds else None

    def put(self, key: Key, value: Value, now: float) -> None:
        self._entries[key] = now, value
        self._entries.move_to_end(key)
        if len(self._entries) > self._size:
            self._entries.popitem(last=False)

    def pop(self, key: Key, now: float) -> Value | None:
        value = self.get(key, now)
        self._entries.pop(key, None)
        return value

    def is_new(self, key: Key, value: Value, now: float) -> bool:
        """Remember a key unless it is remembered already, for doing something once in a while."""
        if self.get(key, now) is not None:
            return False
        self.put(key, value, now)
        return True
