"""Polls port counters and the counters of reroute rules each period, and starts the collectors."""

from typing import Any

from hybridsdn.openflow.framework import App, ofproto
from hybridsdn.runtime.context import Runtime


class Stats(App):
    OFP_VERSIONS = [ofproto.OFP_VERSION]
    _CONTEXTS = {"hybridsdn": Runtime}

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        # The replies come through the forwarding app, which reads counters and tables too.
        kwargs["hybridsdn"].start_polling()
