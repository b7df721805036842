"""The routes of the HTTP API. Their signatures are its description."""

import contextlib
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from http import HTTPStatus
from itertools import islice
from typing import Any, NamedTuple, Protocol, TypeVar, get_type_hints

from hybridsdn.control.controller import Controller
from hybridsdn.control.events import Event, Inspect
from hybridsdn.control.mastership import Mastership
from hybridsdn.control.operator import explain, inventory, orders
from hybridsdn.control.operator.snapshot import tables
from hybridsdn.control.operator.status import RerouteStatus, Status, reroutes, status
from hybridsdn.control.rerouting.optimizer import Sample
from hybridsdn.journal import Event as LogEvent
from hybridsdn.journal import Journal
from hybridsdn.model.errors import UserError
from hybridsdn.model.flows import FlowKey
from hybridsdn.supervisor import Supervisor
from hybridsdn.web import metrics, requests
from hybridsdn.web.reports import Report

API = "/api/v1"
STORE_SECONDS = 4.0

_STORE_LOOK_EVERY = 0.005

Answer = TypeVar("Answer")
Handler = TypeVar("Handler", bound=Callable[..., Any])


class Owner(Protocol):
    """The way to the thread that owns the controller."""

    journal: Journal
    supervisor: Supervisor
    last_status: Status

    def post(self, event: Event) -> None: ...

    def ask(self, work: Callable[[Mastership, float], Answer]) -> Answer: ...

    def reload(self) -> list[str]: ...


class Route(NamedTuple):
    handler: Callable[..., Any]
    query: Any
    body: Any
    returns: Any
    code: HTTPStatus
    shared: bool
    """Whether an answer may serve later callers for a moment, so that many pages cost no more than one."""

    @property
    def strict(self) -> bool:
        """Reports may give numbers as text, as they always could."""
        return self.body is not Report


@dataclass(frozen=True)
class Accepted:
    flows: int
    onset_bytes: float | None


@dataclass(frozen=True)
class Reloaded:
    changed: list[str]


ROUTES: dict[str, dict[str, Route]] = {}


def route(
    method: str, path: str, code: HTTPStatus = HTTPStatus.OK, shared: bool = False
) -> Callable[[Handler], Handler]:
    def register(handler: Handler) -> Handler:
        hints = get_type_hints(handler)
        found = Route(handler, hints.get("query"), hints.get("body"), hints["return"], code, shared)
        ROUTES.setdefault(path if path.startswith("/") else f"{API}/{path}", {})[method] = found
        return handler

    return register


def _look(owner: Owner, question: Callable[[Controller], Answer]) -> Answer:
    return owner.ask(lambda core, now: question(core.controller))


def _order(owner: Owner, order: Callable[[Controller], None], look: Callable[[Mastership, float], Answer]) -> Answer:
    """Carry out an order, and give the store a moment to take it.

    A first answer is made in the same turn of the owner, so an order that was carried out never gets 503.
    """

    def give(core: Mastership, now: float) -> Answer:
        if core.role != "active":
            raise UserError("this controller is the standby; give orders to the active one")
        order(core.controller)
        return look(core, now)

    def is_settled(core: Mastership, now: float) -> bool:
        return core.orders.is_stored(core.controller) or core.orders.store_failed

    answer = owner.ask(give)
    deadline = time.monotonic() + STORE_SECONDS
    with contextlib.suppress(TimeoutError):
        while not owner.ask(is_settled) and time.monotonic() < deadline:
            time.sleep(_STORE_LOOK_EVERY)
        answer = owner.ask(look)
    return answer


def _with_parts(owner: Owner, found: Status) -> Status:
    problems = owner.supervisor.problems()
    return replace(
        found,
        problems=[*filter(None, problems.values()), *found.problems],
        parts={name: not problem for name, problem in problems.items()},
        errors=owner.supervisor.errors(),
    )


def _unanswered(owner: Owner) -> Status:
    problem = "the core does not answer, so these figures are the last that it gave"
    found = _with_parts(owner, replace(owner.last_status, ready=False, problems=[problem]))
    return replace(found, parts=found.parts | {"core": False})


def _pins(core: Mastership, now: float) -> list[orders.Pin]:
    return orders.pins(core.controller)


def _drains(core: Mastership, now: float) -> list[orders.Drain]:
    return orders.drains(core.controller, core.orders.stored.drains)


@route("GET", "status")
def get_status(owner: Owner) -> Status:
    """Health and counts"""
    try:
        return _with_parts(owner, owner.ask(status))
    except TimeoutError:
        return _unanswered(owner)


@route("GET", "topology", shared=True)
def get_topology(owner: Owner) -> inventory.Topology:
    """Switches with their tables' use, and directed links with their load"""
    return _look(owner, inventory.topology)


@route("GET", "hosts", shared=True)
def get_hosts(owner: Owner) -> list[inventory.HostState]:
    """Hosts and their addresses"""
    return _look(owner, inventory.hosts)


@route("GET", "flows", shared=True)
def get_flows(owner: Owner, query: requests.FlowsQuery) -> list[explain.FlowState]:
    """The largest flows of the last period, and why each goes where it does"""
    return _look(owner, lambda controller: explain.flows(controller, query.limit))


@route("GET", "reroutes")
def get_reroutes(owner: Owner) -> list[RerouteStatus]:
    """The flows that have rules of their own"""
    return _look(owner, reroutes)


@route("GET", "rules")
def get_rules(owner: Owner, query: requests.RulesQuery) -> list[inventory.RuleState]:
    """Our rules that the switches have confirmed"""

    def rules(controller: Controller) -> list[Any]:
        installed = controller.installed
        dpids = [orders.dpid_named(controller, query.switch)] if query.switch else sorted(installed)
        names = {dpid: controller.config.switch_name(dpid) for dpid in dpids if dpid in installed}
        return list(
            islice(
                (
                    (name, inventory.with_meter_id(controller, dpid, rule))
                    for dpid, name in names.items()
                    for rule in installed[dpid].values()
                ),
                query.limit,
            )
        )

    found = sorted(_look(owner, rules), key=lambda entry: (entry[0], entry[1].table, -entry[1].priority))
    return [inventory.describe_rule(*entry) for entry in found]


@route("GET", "tables")
def get_tables(owner: Owner, query: requests.TablesQuery) -> dict[str, Any]:
    """Every rule and group, read afresh from the switches. For `verify` and `trace`; its fields may change."""
    name = query.switch
    owner.post(Inspect(_look(owner, lambda controller: orders.dpid_named(controller, name)) if name else None))
    while (found := _look(owner, lambda controller: tables(controller, with_hosts=not query.switch))) is None:
        time.sleep(0.05)
    return found | {"role": owner.ask(lambda core, now: core.role)}


@route("GET", "trace")
def get_trace(owner: Owner, query: requests.FlowQuery) -> explain.Trace:
    """The way that a packet should take, and why"""
    if query.key.prefixes:
        raise UserError("a packet has addresses, not prefixes")
    return _look(owner, lambda controller: explain.trace(controller, query.key))


@route("GET", "history", shared=True)
def get_history(owner: Owner) -> list[Sample]:
    """Maximum utilization in each of the last 600 periods"""
    return _look(owner, lambda controller: list(controller.optimizer.history))


@route("GET", "events")
def get_events(owner: Owner, query: requests.EventsQuery) -> list[LogEvent]:
    """The last 1,000 entries of the log"""
    return owner.journal.after(query.after)


@route("POST", "reports", HTTPStatus.ACCEPTED)
def post_report(owner: Owner, body: Report) -> Accepted:
    """A monitor's largest flows of one period"""
    owner.post(body.measured())
    return Accepted(len(body.flows), owner.last_status.onset_bytes)


@route("POST", "optimizer/pause")
def pause(owner: Owner) -> Status:
    """Make no new moves. Reroutes stay until their flows end."""
    return _with_parts(owner, _order(owner, lambda controller: orders.set_paused(controller, True), status))


@route("POST", "optimizer/resume")
def resume(owner: Owner) -> Status:
    """Move flows again"""
    return _with_parts(owner, _order(owner, lambda controller: orders.set_paused(controller, False), status))


def _pinned(controller: Controller, flow: requests.PinnedFlow) -> FlowKey:
    return orders.from_switch(controller, flow.key, flow.ingress, flow.egress) if flow.ingress else flow.key


@route("GET", "pins")
def get_pins(owner: Owner) -> list[orders.Pin]:
    """The flows that are held to a path"""
    return owner.ask(_pins)


@route("POST", "pins")
def pin(owner: Owner, body: requests.PinOrder) -> list[orders.Pin]:
    """Hold a flow to a path"""
    return _order(owner, lambda controller: orders.pin(controller, _pinned(controller, body.flow), body.path), _pins)


@route("DELETE", "pins")
def unpin(owner: Owner, query: requests.PinnedFlow) -> list[orders.Pin]:
    """Give a flow back to the optimizer"""
    return _order(owner, lambda controller: orders.unpin(controller, _pinned(controller, query)), _pins)


@route("GET", "drains")
def get_drains(owner: Owner) -> list[orders.Drain]:
    """What has been ordered drained, and whether traffic has left it"""
    return owner.ask(_drains)


@route("POST", "drains")
def drain(owner: Owner, body: requests.DrainOrder) -> list[orders.Drain]:
    """Take traffic off a switch or a link, with no loss"""
    return _order(
        owner, lambda controller: orders.set_drained(controller, body.switch, body.neighbour, body.port, True), _drains
    )


@route("DELETE", "drains")
def undrain(owner: Owner, query: requests.DrainOrder) -> list[orders.Drain]:
    """Use it again"""
    return _order(
        owner,
        lambda controller: orders.set_drained(controller, query.switch, query.neighbour, query.port, False),
        _drains,
    )


@route("POST", "reload")
def reload(owner: Owner) -> Reloaded:
    """Read the configuration again. If it is refused, the old one stays."""
    return Reloaded(owner.reload())


@route("GET", "/metrics")
def get_metrics(owner: Owner) -> str:
    """Prometheus text"""
    try:
        found, topology = owner.ask(lambda core, now: (status(core, now), inventory.topology(core.controller)))
    except TimeoutError:
        return metrics.render(_unanswered(owner), None)
    return metrics.render(_with_parts(owner, found), topology)
