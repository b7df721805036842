"""Polls port counters and the counters of reroute rules each period, and starts the collectors."""

from dataclasses import dataclass
from typing import Any

from hybridsdn.control.messages import ToSwitch
from hybridsdn.openflow.framework import MAIN_DISPATCHER, EventBase, ofp_event, set_ev_cls
from hybridsdn.openflow.ownership import is_counter_reply
from hybridsdn.runtime.app import ControllerApp


@dataclass
class EventCountersDue(EventBase):
    """A period has ended. The core has chosen which switches to ask for what."""

    requests: list[ToSwitch]


class Stats(ControllerApp):
    """Sends the requests for counters and takes their replies. The rates that come of them are the core's."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.runtime.hooks.on_counters_due = lambda requests: self.handle(EventCountersDue(requests))

    def start(self) -> None:
        super().start()
        self.runtime.start_polling()

    @set_ev_cls(EventCountersDue)
    def request_counters(self, event: EventCountersDue) -> None:
        """A port statistics request for each switch, and a flow statistics request for those with reroutes."""
        for request in event.requests:
            self.runtime.send(request)

    @set_ev_cls(ofp_event.EventOFPPortStatsReply, MAIN_DISPATCHER)
    def port_stats_reply(self, event: Any) -> None:
        """Gives each link's load, with the traffic that no monitor reports."""
        if is_counter_reply(event.msg):
            self.runtime.received(event.msg)

    @set_ev_cls(ofp_event.EventOFPFlowStatsReply, MAIN_DISPATCHER)
    def flow_stats_reply(self, event: Any) -> None:
        """Gives each moved flow's rate, which tells when its rules can go."""
        if is_counter_reply(event.msg):
            self.runtime.received(event.msg)
