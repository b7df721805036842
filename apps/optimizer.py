"""Moves elephants off congested links each period, with the solver in a process of its own."""

from typing import Any

from hybridsdn.openflow.framework import App, ofproto
from hybridsdn.runtime.context import Runtime


class Optimizer(App):
    OFP_VERSIONS = [ofproto.OFP_VERSION]
    _CONTEXTS = {"hybridsdn": Runtime}

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        kwargs["hybridsdn"].start_optimizing()
