"""Discovery, host tracking and default routes. Alone, this app gives a working network.

Each handler passes its message to the core, which decides what to send: see docs/architecture.md.
"""

from typing import Any

from hybridsdn import events
from hybridsdn.control.controller import Controller
from hybridsdn.control.operator.changes import TopologyWatcher
from hybridsdn.openflow.framework import DEAD_DISPATCHER, MAIN_DISPATCHER, ofp_event, set_ev_cls
from hybridsdn.openflow.ownership import is_counter_reply
from hybridsdn.runtime.app import ControllerApp
from hybridsdn.runtime.app_orders import AppOrders


class Forwarding(ControllerApp):
    """Takes what switches say of their ports, tables and packets. Owns the links and hosts that it has announced."""

    _EVENTS = [
        events.EventLinkUp,
        events.EventLinkDown,
        events.EventHostSeen,
        events.EventHostMoved,
        events.EventHostGone,
    ]

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._orders = AppOrders(self.runtime)
        self._watcher = TopologyWatcher()
        self.runtime.hooks.watchers.append(self.publish_changes)

    @set_ev_cls(ofp_event.EventOFPStateChange, MAIN_DISPATCHER)
    def switch_connected(self, event: Any) -> None:
        """Read what the switch can do and which rules it holds, then probe its ports with LLDP."""
        self.runtime.switch_up(event.datapath)

    @set_ev_cls(ofp_event.EventOFPStateChange, DEAD_DISPATCHER)
    def switch_disconnected(self, event: Any) -> None:
        self.runtime.switch_down(event.datapath)

    @set_ev_cls(ofp_event.EventOFPPacketIn, MAIN_DISPATCHER)
    def packet_in(self, event: Any) -> None:
        """An LLDP probe shows a link, and ARP or a table miss a host. What another app's rule sent is left to it."""
        self.runtime.received(event.msg)

    @set_ev_cls(ofp_event.EventOFPPortStatus, MAIN_DISPATCHER)
    def port_status(self, event: Any) -> None:
        """Routes leave a port that goes down at once. One that comes up is probed before it is used."""
        self.runtime.received(event.msg)

    @set_ev_cls(ofp_event.EventOFPBarrierReply, MAIN_DISPATCHER)
    def barrier_reply(self, event: Any) -> None:
        """A batch of flow-mods is in the switch, so the next step of the update may go."""
        self.runtime.received(event.msg)

    @set_ev_cls(ofp_event.EventOFPErrorMsg, MAIN_DISPATCHER)
    def error(self, event: Any) -> None:
        """Do without the rule or the group that was refused. An error for another app's request is not ours."""
        self.runtime.received(event.msg)

    @set_ev_cls(ofp_event.EventOFPFlowRemoved, MAIN_DISPATCHER)
    def flow_removed(self, event: Any) -> None:
        """Put back a rule of ours that someone else has deleted."""
        self.runtime.received(event.msg)

    @set_ev_cls(ofp_event.EventOFPRoleReply, MAIN_DISPATCHER)
    def role_reply(self, event: Any) -> None:
        """With two controllers, only a switch's master changes it."""
        self.runtime.received(event.msg)

    @set_ev_cls(
        [
            ofp_event.EventOFPDescStatsReply,
            ofp_event.EventOFPFlowStatsReply,
            ofp_event.EventOFPGroupDescStatsReply,
            ofp_event.EventOFPGroupFeaturesStatsReply,
            ofp_event.EventOFPMeterConfigStatsReply,
            ofp_event.EventOFPMeterFeaturesStatsReply,
            ofp_event.EventOFPPortDescStatsReply,
            ofp_event.EventOFPPortStatsReply,
            ofp_event.EventOFPTableFeaturesStatsReply,
        ],
        MAIN_DISPATCHER,
    )
    def multipart_reply(self, event: Any) -> None:
        """The answers for a switch's handshake, the audit of its tables, or the check of a silent link."""
        if not is_counter_reply(event.msg):
            self.runtime.received(event.msg)

    @set_ev_cls(events.PinRequest)
    def pin(self, request: events.PinRequest) -> None:
        self._reply(request, self._orders.pin(request))

    @set_ev_cls(events.UnpinRequest)
    def unpin(self, request: events.UnpinRequest) -> None:
        self._reply(request, self._orders.unpin(request))

    @set_ev_cls(events.DrainRequest)
    def drain(self, request: events.DrainRequest) -> None:
        self._reply(request, self._orders.drain(request))

    @set_ev_cls(events.UndrainRequest)
    def undrain(self, request: events.UndrainRequest) -> None:
        self._reply(request, self._orders.undrain(request))

    def _reply(self, request: Any, error: str | None) -> None:
        reply = events.Reply(request.src, request, error)
        if request.sync:
            self.reply_to_request(request, reply)
        else:
            self.send_later(request.src, reply)

    def publish_changes(self, controller: Controller) -> None:
        if not self.is_observed():
            return
        changes = self._watcher.changes(controller)
        for link in changes.links_down:
            self.publish(events.EventLinkDown(link))
        for link in changes.links_up:
            self.publish(events.EventLinkUp(link))
        for host in changes.hosts_gone:
            self.publish(events.EventHostGone(host))
        for host in changes.hosts_seen:
            self.publish(events.EventHostSeen(host))
        for host, previous in changes.hosts_moved:
            self.publish(events.EventHostMoved(host, previous))
