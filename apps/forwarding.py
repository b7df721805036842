"""Discovery, host tracking and default routes. Alone, this app gives a working network."""

from typing import Any

from hybridsdn.openflow.framework import DEAD_DISPATCHER, MAIN_DISPATCHER, App, ofp_event, ofproto, set_ev_cls
from hybridsdn.runtime.context import Runtime

_REPLIES = [
    ofp_event.EventOFPPacketIn,
    ofp_event.EventOFPPortStatus,
    ofp_event.EventOFPBarrierReply,
    ofp_event.EventOFPErrorMsg,
    ofp_event.EventOFPFlowStatsReply,
    ofp_event.EventOFPMeterFeaturesStatsReply,
    ofp_event.EventOFPMeterConfigStatsReply,
    ofp_event.EventOFPGroupFeaturesStatsReply,
    ofp_event.EventOFPGroupDescStatsReply,
    ofp_event.EventOFPTableFeaturesStatsReply,
    ofp_event.EventOFPPortStatsReply,
    ofp_event.EventOFPFlowRemoved,
    ofp_event.EventOFPRoleReply,
]


class Forwarding(App):
    OFP_VERSIONS = [ofproto.OFP_VERSION]
    _CONTEXTS = {"hybridsdn": Runtime}

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._runtime: Runtime = kwargs["hybridsdn"]

    @set_ev_cls(ofp_event.EventOFPStateChange, [MAIN_DISPATCHER, DEAD_DISPATCHER])
    def state_changed(self, event: Any) -> None:
        if event.state == MAIN_DISPATCHER:
            self._runtime.switch_up(event.datapath)
        else:
            self._runtime.switch_down(event.datapath)

    @set_ev_cls(_REPLIES, MAIN_DISPATCHER)
    def received(self, event: Any) -> None:
        self._runtime.received(event.msg)
