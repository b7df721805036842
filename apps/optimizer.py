"""Moves elephants off congested links, with the solver in a process of its own."""

from dataclasses import dataclass
from typing import Any

from hybridsdn import events
from hybridsdn.control.controller import Controller
from hybridsdn.control.events import Solved
from hybridsdn.control.operator.changes import TrafficWatcher
from hybridsdn.model.flows import Collected, FlowReport
from hybridsdn.openflow.framework import EventBase, set_ev_cls
from hybridsdn.runtime.app import ControllerApp


@dataclass
class EventFlowReport(EventBase):
    """The largest flows that a monitor or the sFlow, NetFlow and IPFIX collectors have seen."""

    report: FlowReport | Collected


@dataclass
class EventPlan(EventBase):
    """The solver's answer to the core's last problem."""

    answer: Solved


class Optimizer(ControllerApp):
    """Takes reports of flows and the solver's plans. Owns the elephants and reroutes that it has announced."""

    _EVENTS = [events.EventElephant, events.EventRerouteMade, events.EventRerouteWithdrawn]

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._watcher = TrafficWatcher()
        self.runtime.hooks.watchers.append(self.publish_changes)

    def start(self) -> None:
        super().start()
        self.runtime.hooks.on_report = lambda report: self.handle(EventFlowReport(report))
        self.runtime.hooks.on_plan = lambda answer: self.handle(EventPlan(answer))
        self.runtime.start_optimizing()

    @set_ev_cls(EventFlowReport)
    def flow_report(self, event: EventFlowReport) -> None:
        """The core puts the flows on their paths, picks the elephants, and gives the solver a problem."""
        self.runtime.deliver(event.report)

    @set_ev_cls(EventPlan)
    def plan(self, event: EventPlan) -> None:
        """The core checks the plan and, unless the network has changed meanwhile, installs its reroutes."""
        self.runtime.deliver(event.answer)

    def publish_changes(self, controller: Controller) -> None:
        if not self.is_observed():
            return
        changes = self._watcher.changes(controller)
        for elephant in changes.elephants:
            self.publish(events.EventElephant(elephant))
        for reroute in changes.reroutes_withdrawn:
            self.publish(events.EventRerouteWithdrawn(reroute))
        for reroute in changes.reroutes_made:
            self.publish(events.EventRerouteMade(reroute))
