"""IP fragments to whole datagrams, for captures. On a socket the kernel does this."""

from collections.abc import Hashable
from dataclasses import dataclass, field

from hybridsdn.measure.headers import FRAGMENT_OFFSET, MORE_FRAGMENTS

MAX_OPEN = 1024
_MAX_FRAGMENTS = 128


@dataclass
class _Parts:
    by_offset: dict[int, tuple[bytes, int]] = field(default_factory=dict)
    """What was captured of each, and how long it was."""
    total: int | None = None


class Reassembler:
    """Owns the fragments of at most MAX_OPEN datagrams. They may come in any order, and more than once."""

    def __init__(self) -> None:
        self._open: dict[Hashable, _Parts] = {}
        self._abandoned = 0

    @property
    def incomplete(self) -> int:
        """How many datagrams so far lack a fragment."""
        return self._abandoned + len(self._open)

    def add(self, identity: Hashable, fragment: int, data: bytes, size: int) -> bytes | None:
        """`fragment` is as in IPv4's header. Returns the datagram once it is whole, up to where the capture cut it."""
        parts, offset = self._open.setdefault(identity, _Parts()), 8 * (fragment & FRAGMENT_OFFSET)
        # The identity has come round again, and the datagram that had it before will never be whole.
        if parts.by_offset.get(offset, (data, size)) != (data, size) or len(parts.by_offset) == _MAX_FRAGMENTS:
            parts = self._open[identity] = _Parts()
            self._abandoned += 1
        parts.by_offset[offset] = data, size
        if not fragment & MORE_FRAGMENTS:
            parts.total = offset + size
        if len(self._open) > MAX_OPEN:
            del self._open[next(iter(self._open))]
            self._abandoned += 1
        whole, covered = b"", 0
        for start, (part, length) in sorted(parts.by_offset.items()):
            if start > covered:
                return None
            whole += part[len(whole) - start :] if len(whole) >= start else b""
            covered = max(covered, start + length)
        if parts.total is None or covered < parts.total:
            return None
        self._open.pop(identity, None)
        return whole
