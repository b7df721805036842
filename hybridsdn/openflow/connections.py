"""Which connection stands for each datapath id. No I/O but what the framework's datapaths do."""

from dataclasses import dataclass
from typing import Any

from hybridsdn.control import events, messages
from hybridsdn.control.events import Event
from hybridsdn.openflow.send_queue import SendQueue

CHALLENGE_SECONDS = 1.0

_REPORT_SECONDS = 1.0
_LONGEST_STEP = 0.25


@dataclass
class _Rival:
    """A later connection with a datapath id that is in use."""

    queue: SendQueue
    waited: float = 0.0
    """Seconds since the connection in use was challenged, or since the last report."""
    duplicate: bool = False
    """Whether the connection in use has answered, so that both are alive."""


def _place(datapath: Any) -> str:
    return f"{datapath.address[0]} port {datapath.address[1]}"


class Connections:
    """Owns the connection in use for each datapath id, and at most one more that waits to take its place.

    A second connection with the same id may be a switch that has reconnected before its old connection was seen to
    close, or another switch. So the one in use is sent a barrier. If it stays silent the newcomer takes over; if it
    answers, the newcomer waits until it closes, and the core is told. Only the runtime's owner thread uses this class.
    """

    def __init__(self) -> None:
        self.in_use: dict[int, SendQueue] = {}
        self._rivals: dict[int, _Rival] = {}
        self._unsent: set[SendQueue] = set()
        self._last = 0.0

    def _use(self, queue: SendQueue) -> Event:
        datapath = queue.datapath
        self._close(datapath.id)
        self.in_use[datapath.id] = queue
        return queue.session.connected(list(datapath.ports.values()))

    def _close(self, dpid: int) -> None:
        if queue := self.in_use.pop(dpid, None):
            self._unsent.discard(queue)
            queue.close()

    def opened(self, datapath: Any) -> list[Event]:
        queue = SendQueue(datapath)
        if datapath.id not in self.in_use:
            return [self._use(queue)]
        if rival := self._rivals.get(datapath.id):
            rival.queue.close()
            rival.queue = queue
        else:
            self._rivals[datapath.id] = _Rival(queue)
            self.send(messages.Barrier(datapath.id))
        return []

    def closed(self, datapath: Any) -> list[Event]:
        """Takes every connection that ends, also one that never became a switch's."""
        channel = datapath.channel
        dpid = channel.dpid
        was_in_use = dpid in self.in_use and self.in_use[dpid].datapath is datapath
        found: list[Event] = []
        if channel.fault:
            found.append(events.ConnectionFault(dpid, datapath.address[0], channel.fault, was_in_use))
        if was_in_use:
            self._close(dpid)
            found.append(events.SwitchGone(dpid))
        elif dpid in self._rivals and self._rivals[dpid].queue.datapath is datapath:
            del self._rivals[dpid]
        return found

    def received(self, reply: Any) -> list[Event]:
        datapath = reply.datapath
        if (queue := self.in_use.get(datapath.id)) is None:
            return []
        if queue.datapath is datapath:
            if rival := self._rivals.get(datapath.id):
                rival.duplicate = True
        # The specification has an auxiliary connection come from the address of the main one.
        elif not (datapath.channel.auxiliary and datapath.address[0] == queue.datapath.address[0]):
            return []
        event = queue.session.decode(reply)
        return [event] if event else []

    def send(self, message: messages.ToSwitch | messages.Disconnect) -> None:
        if isinstance(message, messages.Disconnect):
            self._close(message.dpid)
        elif queue := self.in_use.get(message.dpid):
            queue.queue(message)
            self._unsent.add(queue)

    def advance(self, now: float) -> list[Event]:
        """Time for which the controller itself was busy does not count against a connection."""
        step = min(max(now - self._last, 0.0), _LONGEST_STEP)
        self._last = now
        found: list[Event] = []
        for dpid, rival in list(self._rivals.items()):
            rival.waited += step
            if dpid not in self.in_use or (not rival.duplicate and rival.waited > CHALLENGE_SECONDS):
                found.append(self._use(self._rivals.pop(dpid).queue))
            elif rival.duplicate and rival.waited > _REPORT_SECONDS:
                rival.waited = 0.0
                waiting = rival.queue.datapath
                found.append(events.DuplicateDpid(dpid, _place(self.in_use[dpid].datapath), _place(waiting)))
        return found

    def flush(self) -> None:
        self._unsent = {queue for queue in self._unsent if not queue.flush()}
