"""The period's flows as a problem for an algorithm, and its plan as their paths.

Each leg of a flow is one flow of the problem. A problem has one set of links, so flows whose policies bar different
links take turns, and the others count as background meanwhile.
"""

import math
from collections import Counter
from collections.abc import Callable, Container, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hybridsdn.config.schema import Config
from hybridsdn.control.rerouting.reroutes import Reroutes
from hybridsdn.control.telemetry.observed_flow import ObservedFlow, PeriodTraffic, own_parts, own_rates, parents_among
from hybridsdn.control.topology.fabric_builder import links_of
from hybridsdn.model.arrays import Ints
from hybridsdn.model.flows import FlowKey
from hybridsdn.model.network import Path
from hybridsdn.planning.nesting import NO_FLOW
from hybridsdn.planning.problem import Plan, Problem
from hybridsdn.planning.question import SolveRequest
from hybridsdn.routing.fabric import Fabric
from hybridsdn.routing.flow_route import Leg
from hybridsdn.routing.graph import NO_LINK


class _Piece(NamedTuple):
    """One leg of a flow, with the links that it takes now. It is one flow of the problem."""

    flow: ObservedFlow
    leg: Leg
    path: Path


class Move(NamedTuple):
    flow: ObservedFlow
    path: Path | None
    """None if it is to follow the rerouted flow around it."""


class Turn(NamedTuple):
    """What one request to the solver has to go by, beside the traffic."""

    number: int
    seconds: float
    pinned: Container[FlowKey]
    most_changes: Callable[[int], float]
    """How many of a switch's rules its plan may change."""


@dataclass(frozen=True)
class ProblemMapping:
    """A request to the solver, and what is needed to read its plan as paths in the fabric."""

    fabric: Fabric
    request: SolveRequest
    pieces: list[_Piece]
    links: list[int]
    """The fabric's number for each of the problem's links."""

    @property
    def paths(self) -> set[tuple[FlowKey, Path]]:
        """Where the problem's flows are now."""
        return {(piece.flow.key, piece.path) for piece in self.pieces}

    def _planned(self, plan: Plan) -> Iterator[tuple[ObservedFlow, Path, bool]]:
        """Each flow, its whole path, and whether the plan gives it a reroute of its own. The largest flow is first."""
        nested = self.request.nested
        parts = {
            (piece.flow, piece.leg): tuple(self.links[link] for link in nested.path(plan, position))
            for position, piece in enumerate(self.pieces)
        }
        own = {self.pieces[position].flow for position in plan.reroutes}
        for flow in dict.fromkeys(piece.flow for piece in self.pieces):
            legs = flow.route.parts(flow.path)
            yield flow, sum((parts.get((flow, leg), part) for leg, part in legs), ()), flow in own

    def moves(self, plan: Plan) -> tuple[list[Move], list[Move]]:
        """What a plan changes; and the flows that it counts on staying where they are, with no rule to hold them."""
        planned = list(self._planned(plan))
        carriers = {flow.key for flow, _, own in planned if own}
        moves, staying = [], []
        for flow, path, own in planned:
            follows = not own and not carriers.isdisjoint(flow.around)
            if flow.rerouted and follows:
                moves.append(Move(flow, None))
            elif (flow.rerouted and path != flow.path) or (own and not flow.rerouted):
                moves.append(Move(flow, path))
            elif not flow.carrier and not follows:
                staying.append(Move(flow, path))
        return moves, staying


def _trees(pieces: list[_Piece]) -> tuple[Ints, list[int]]:
    """The default routes, and each piece's row. A flow that a switch's hash places has a row of its own."""
    rows: dict[object, list[int]] = {}
    names = []
    for flow, leg, path in pieces:
        hashed = path if not flow.carrier and path != leg.default_path else ()
        names.append(name := (leg.routes, leg.target, leg.ecmp_index, hashed))
        if name not in rows:
            rows[name] = list(leg.tree)
            for link in hashed:
                rows[name][leg.routes.working.network.links[link].source] = link
    row = {name: number for number, name in enumerate(rows)}
    return np.array(list(rows.values())), [row[name] for name in names]


def _room(fabric: Fabric, pieces: list[_Piece], reroutes: Reroutes, turn: Turn) -> Ints:
    """An algorithm counts only the rules of the problem's flows, and none that only hold a flow to its tree."""
    links = fabric.network.links
    counted = Counter[int]()
    for flow, leg, path in pieces:
        if flow.rerouted and flow.key in reroutes.active:
            turns = {fabric.ends[link][0].dpid for link in path if leg.tree[links[link].source] != link}
            counted.update(turns | reroutes.active[flow.key].nesting.shields)
    free = {dpid: min(reroutes.budget(dpid) - reroutes.used[dpid], turn.most_changes(dpid)) for dpid in fabric.swids}
    return np.array([max(int(free.get(dpid, 0)) + counted[dpid], 0) for dpid in fabric.position])


def _is_free(
    piece: _Piece, fabric: Fabric, closed: frozenset[int], reroutes: Reroutes, pinned: Container[FlowKey]
) -> bool:
    held = any(key in pinned for key in (piece.flow.key, *piece.flow.around))
    usual = piece.path + piece.leg.default_path
    refused = reroutes.refusals.any_refuses([fabric.network.switches[piece.leg.source].dpid], piece.flow.key)
    return piece.leg.movable and not held and not refused and closed.isdisjoint(usual)


def _parents(pieces: list[_Piece]) -> Ints:
    position = {piece.flow: number for number, piece in enumerate(pieces)}
    parents = parents_among(position)
    return np.array([NO_FLOW if (parent := parents[piece.flow]) is None else position[parent] for piece in pieces])


def build_problem(config: Config, traffic: PeriodTraffic, reroutes: Reroutes, turn: Turn) -> ProblemMapping | None:
    """None if no elephant can move."""
    fabric = traffic.fabric
    flows = traffic.elephants + traffic.acknowledgements
    background = traffic.background.copy()
    every = [_Piece(flow, *part) for flow in flows for part in flow.route.parts(flow.path) if part[1]]
    demands = own_parts(flows, lambda flow: flow.demand)
    closed = fabric.drained | links_of(fabric.ends, {frozenset([dpid]) for dpid in reroutes.avoided})
    free = [piece for piece in every if _is_free(piece, fabric, closed, reroutes, turn.pinned)]
    returns = {flow.key for flow in traffic.acknowledgements}
    if not (
        classes := sorted({piece.leg.routes.barred for piece in free if piece.flow.key not in returns}, key=sorted)
    ):
        return None
    barred = classes[turn.number % len(classes)]
    pieces = [piece for piece in free if piece.leg.routes.barred == barred]
    chosen = set(map(id, pieces))
    for piece in every:
        if id(piece) not in chosen:
            background[list(piece.path)] += demands[piece.flow]

    network = fabric.network
    kept = sorted(set(range(len(fabric.ends))) - barred - closed)
    if len(kept) < len(fabric.ends):
        network = replace(network, links=tuple(network.links[link] for link in kept))
    number = np.full(len(fabric.ends) + 1, NO_LINK)
    number[kept] = np.arange(len(kept))
    trees, rows = _trees(pieces)
    installed = {
        position: tuple(number[list(path)].tolist())
        for position, (flow, leg, path) in enumerate(pieces)
        if flow.rerouted and (path != leg.default_path or any(key in reroutes.active for key in flow.around))
    }
    problem = Problem(
        network=network,
        trees=number[trees],
        source=np.array([piece.leg.source for piece in pieces]),
        target=np.array([piece.leg.target for piece in pieces]),
        tree=np.array(rows),
        demand=np.array([demands[piece.flow] for piece in pieces]),
        background=background[kept],
        rule_budget=_room(fabric, pieces, reroutes, turn),
        installed=Plan(installed),
        seconds=turn.seconds,
        max_stretch=config.max_stretch or math.inf,
        measured=True,
        good_enough=config.min_utilization,
    )
    acknowledgements = sum(piece.flow.key in returns for piece in pieces)
    rates = own_rates([piece.flow for piece in pieces if piece.flow.key not in returns])
    hashed = sum(rates.values()) if any(flow.spread for flow in rates) else 0.0
    request = SolveRequest(problem, config.min_gain, acknowledgements, turn.number, _parents(pieces), hashed)
    return ProblemMapping(fabric, request, pieces, kept)
