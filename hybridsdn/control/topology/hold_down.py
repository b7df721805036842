"""A link goes down at once and comes back after a wait, which doubles each time that it flaps."""

from hybridsdn.control.recent import ExpiringCache
from hybridsdn.model.hosts import Port

FIRST_WAIT = 1.0
LONGEST_WAIT = 32.0
FORGIVEN_AFTER = 120.0


class HoldDown:
    """Owns each link's record of recent failures, and the time until which a link that has returned stays unused."""

    def __init__(self) -> None:
        self._waits: ExpiringCache[Port, float] = ExpiringCache(seconds=FORGIVEN_AFTER, size=65_536)
        self._failed: set[Port] = set()
        self._until: dict[Port, float] = {}

    def failed(self, link: Port, uptime: float) -> None:
        """A link is named by the lower of its ports."""
        last = self._waits.get(link, uptime)
        self._waits.put(link, min(2 * last, LONGEST_WAIT) if last else FIRST_WAIT, uptime)
        self._failed.add(link)
        self._until.pop(link, None)

    def returned(self, link: Port, uptime: float) -> None:
        if link in self._failed:
            self._failed.remove(link)
            self._until[link] = uptime + (self._waits.get(link, uptime) or FIRST_WAIT)

    def forget(self, link: Port) -> None:
        self._failed.discard(link)
        self._until.pop(link, None)

    def holds(self, link: Port) -> bool:
        return link in self._until

    def release(self, uptime: float) -> bool:
        """End the waits that are over. Returns whether any was."""
        over = [link for link, until in self._until.items() if until <= uptime]
        for link in over:
            del self._until[link]
        return bool(over)
