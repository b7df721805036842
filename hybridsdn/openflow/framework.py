"""The one module that knows whether the apps run on Ryu or on os-ken: Ryu if ryu-manager loaded them."""

import importlib
import sys
from collections.abc import Callable
from typing import Any, TypeVar

ON_RYU = "ryu.base.app_manager" in sys.modules
NAME = "ryu" if ON_RYU else "os-ken"


def load(module: str) -> Any:
    return importlib.import_module(f"{'ryu' if ON_RYU else 'os_ken'}.{module}")


app_manager = load("base.app_manager")
handler = load("controller.handler")
hub = load("lib.hub")
ofp_event = load("controller.ofp_event")
ofproto = load("ofproto.ofproto_v1_3")
parser = load("ofproto.ofproto_v1_3_parser")
wire = load("ofproto.ofproto_parser")
CONF = load("cfg").CONF
App: Any = app_manager.RyuApp if ON_RYU else app_manager.OSKenApp
PROTOCOL = load("ofproto.ofproto_protocol").ProtocolDesc(ofproto.OFP_VERSION)
"""Stands in for a connection when a message is only encoded or decoded."""

EventBase: Any = load("controller.event").EventBase
EventRequestBase: Any = load("controller.event").EventRequestBase
EventReplyBase: Any = load("controller.event").EventReplyBase
set_ev_cls = handler.set_ev_cls
MAIN_DISPATCHER = handler.MAIN_DISPATCHER
DEAD_DISPATCHER = handler.DEAD_DISPATCHER

Result = TypeVar("Result")


def beside_others(work: Callable[[], Result]) -> Result:
    """Do long work that never waits, without stopping the other threads. Ryu's take turns only when they wait."""
    if not ON_RYU:
        return work()
    result: Result = importlib.import_module("eventlet.tpool").execute(work)
    return result
