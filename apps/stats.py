"""Polls port counters and the counters of reroute rules each period."""

from typing import Any

from hybridsdn.openflow.framework import MAIN_DISPATCHER, App, ofp_event, ofproto, set_ev_cls
from hybridsdn.openflow.runtime import Runtime


class Stats(App):
    OFP_VERSIONS = [ofproto.OFP_VERSION]
    _CONTEXTS = {"hybridsdn": Runtime}

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._runtime: Runtime = kwargs["hybridsdn"]
        self._runtime.start_polling()

    # Rule counters come as flow statistics, which the forwarding app already takes for reading tables.
    @set_ev_cls(ofp_event.EventOFPPortStatsReply, MAIN_DISPATCHER)
    def received(self, event: Any) -> None:
        self._runtime.received(event.msg)
