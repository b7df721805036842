"""The period's flows as a problem for an algorithm, and its plan as their paths.

Each leg of a flow is one flow of the problem. A problem has one set of links, so flows whose policies bar different
links take turns, and the others count as background meanwhile.
"""

import math
from collections import Counter
from collections.abc import Container
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hybridsdn.config.schema import Config
from hybridsdn.control.rerouting.reroutes import Reroutes
from hybridsdn.control.telemetry.demand import ObservedFlow, PeriodTraffic
from hybridsdn.model.arrays import Ints
from hybridsdn.model.flows import FlowKey
from hybridsdn.model.network import Path
from hybridsdn.model.profile import SECONDS_A_RULE
from hybridsdn.planning.problem import Plan, Problem
from hybridsdn.planning.question import SolveRequest
from hybridsdn.routing.fabric import Fabric
from hybridsdn.routing.flow_route import Leg
from hybridsdn.routing.graph import NO_LINK

_SOLVER_SHARE_OF_PERIOD = 0.4


class _Piece(NamedTuple):
    """One leg of a flow, with the links that it takes now. It is one flow of the problem."""

    flow: ObservedFlow
    leg: Leg
    path: Path


@dataclass(frozen=True)
class ProblemMapping:
    """A request to the solver, and what is needed to read its plan as paths in the fabric."""

    fabric: Fabric
    request: SolveRequest
    pieces: list[_Piece]
    links: list[int]
    """The fabric's number for each of the problem's links."""

    def paths(self, plan: Plan) -> list[tuple[ObservedFlow, Path]]:
        """Each flow's whole path under a plan, the largest flow first."""
        problem = self.request.problem
        planned = {
            (piece.flow.key, piece.leg): tuple(self.links[link] for link in problem.path(plan, position))
            for position, piece in enumerate(self.pieces)
        }
        return [
            (flow, sum((planned.get((key, leg), part) for leg, part in flow.route.parts(flow.path)), ()))
            for key, flow in {piece.flow.key: piece.flow for piece in self.pieces}.items()
        ]


def most_changes(config: Config, fabric: Fabric, dpid: int) -> float:
    """How many of a switch's rules one plan may change."""
    rate = fabric.profiles[dpid].rules_per_second if dpid in fabric.profiles else math.inf
    seconds = 1 / rate or SECONDS_A_RULE
    return math.floor(config.deploy_time / seconds + 1e-9) if config.deploy_time else math.inf


def _trees(pieces: list[_Piece], reroutes: Reroutes) -> tuple[Ints, list[int]]:
    """The default routes, and each piece's row. A flow that a switch's hash places has a row of its own."""
    rows: dict[object, list[int]] = {}
    names = []
    for flow, leg, path in pieces:
        hashed = path if flow.key not in reroutes.active and path != leg.default_path else ()
        names.append(name := (leg.routes, leg.target, leg.ecmp_index, hashed))
        if name not in rows:
            rows[name] = list(leg.tree)
            for link in hashed:
                rows[name][leg.routes.working.network.links[link].source] = link
    row = {name: number for number, name in enumerate(rows)}
    return np.array(list(rows.values())), [row[name] for name in names]


def _room(config: Config, fabric: Fabric, pieces: list[_Piece], reroutes: Reroutes) -> Ints:
    """An algorithm counts only the rules where a path leaves its tree, and only those of the problem's flows."""
    links = fabric.network.links
    counted = Counter[int]()
    for flow, leg, path in pieces:
        if flow.key in reroutes.active:
            counted.update(fabric.ends[link][0].dpid for link in path if leg.tree[links[link].source] != link)
    free = {
        dpid: min(reroutes.budget(dpid) - reroutes.used[dpid], most_changes(config, fabric, dpid))
        for dpid in fabric.swids
    }
    return np.array([max(int(free.get(dpid, 0)) + counted[dpid], 0) for dpid in fabric.position])


def build_problem(
    config: Config, fabric: Fabric, traffic: PeriodTraffic, reroutes: Reroutes, fixed: Container[FlowKey], turn: int
) -> ProblemMapping | None:
    """None if no elephant can move."""
    flows = traffic.elephants + traffic.acknowledgements
    background = traffic.background.copy()
    every = [_Piece(flow, *part) for flow in flows for part in flow.route.parts(flow.path) if part[1]]
    free = [piece for piece in every if piece.leg.movable and piece.flow.key not in fixed]
    free = [piece for piece in free if fabric.drained.isdisjoint(piece.path + piece.leg.default_path)]
    returns = {flow.key for flow in traffic.acknowledgements}
    if not (
        classes := sorted({piece.leg.routes.barred for piece in free if piece.flow.key not in returns}, key=sorted)
    ):
        return None
    barred = classes[turn % len(classes)]
    pieces = [piece for piece in free if piece.leg.routes.barred == barred]
    chosen = set(map(id, pieces))
    for piece in every:
        if id(piece) not in chosen:
            background[list(piece.path)] += piece.flow.demand

    network = fabric.network
    kept = sorted(set(range(len(fabric.ends))) - barred - fabric.drained)
    if len(kept) < len(fabric.ends):
        network = replace(network, links=tuple(network.links[link] for link in kept))
    number = np.full(len(fabric.ends) + 1, NO_LINK)
    number[kept] = np.arange(len(kept))
    trees, rows = _trees(pieces, reroutes)
    installed = {
        position: tuple(number[list(path)].tolist())
        for position, (flow, leg, path) in enumerate(pieces)
        if flow.key in reroutes.active and path != leg.default_path
    }
    problem = Problem(
        network=network,
        trees=number[trees],
        source=np.array([piece.leg.source for piece in pieces]),
        target=np.array([piece.leg.target for piece in pieces]),
        tree=np.array(rows),
        demand=np.array([piece.flow.demand for piece in pieces]),
        background=background[kept],
        rule_budget=_room(config, fabric, pieces, reroutes),
        installed=Plan(installed),
        seconds=_SOLVER_SHARE_OF_PERIOD * config.period,
        max_stretch=config.max_stretch or math.inf,
        measured=True,
        good_enough=config.min_utilization,
    )
    acknowledgements = sum(piece.flow.key in returns for piece in pieces)
    return ProblemMapping(fabric, SolveRequest(problem, config.min_gain, acknowledgements, turn), pieces, kept)
