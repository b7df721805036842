"""Logs every event that hybridsdn publishes.

hybridsdn run --app examples/event_logger.py
"""

from ryu.base import app_manager
from ryu.controller.handler import set_ev_cls

from hybridsdn import events


class EventLogger(app_manager.RyuApp):
    @set_ev_cls(events.EventLinkUp)
    def link_up(self, event: events.EventLinkUp) -> None:
        self.logger.info("link up: %s to %s", event.link.one, event.link.other)

    @set_ev_cls(events.EventLinkDown)
    def link_down(self, event: events.EventLinkDown) -> None:
        self.logger.info("link down: %s to %s", event.link.one, event.link.other)

    @set_ev_cls(events.EventHostSeen)
    def host_seen(self, event: events.EventHostSeen) -> None:
        self.logger.info("host seen: %s at %s", event.host.mac, event.host.at)

    @set_ev_cls(events.EventHostMoved)
    def host_moved(self, event: events.EventHostMoved) -> None:
        self.logger.info("host moved: %s from %s to %s", event.host.mac, event.previous, event.host.at)

    @set_ev_cls(events.EventHostGone)
    def host_gone(self, event: events.EventHostGone) -> None:
        self.logger.info("host gone: %s", event.host.mac)

    @set_ev_cls(events.EventElephant)
    def elephant(self, event: events.EventElephant) -> None:
        flow = event.elephant.flow
        self.logger.info("elephant: %s to %s at %.1f Mbit/s", flow.src, flow.dst, event.elephant.rate / 1e6)

    @set_ev_cls(events.EventRerouteMade)
    def reroute_made(self, event: events.EventRerouteMade) -> None:
        flow = event.reroute.flow
        self.logger.info("reroute made: %s to %s over %s", flow.src, flow.dst, " ".join(event.reroute.path))

    @set_ev_cls(events.EventRerouteWithdrawn)
    def reroute_withdrawn(self, event: events.EventRerouteWithdrawn) -> None:
        self.logger.info("reroute withdrawn: %s to %s", event.reroute.flow.src, event.reroute.flow.dst)
