"""The order of changes to reroutes of several sizes that share a destination.

A flow with no rule of its own follows the rules of wider flows, so it has no one default route to lean on. But each
reroute is self-contained (see routing/overlaps.py): from any of its rules on, its own rules lead to the end. So
whatever lies beneath, a reroute can be taken out upstream first and put in downstream first. At every moment its rules
cover the end of its path, and a packet that meets one of them is carried home.

A reroute that changes is taken out and put in again. Wider ones go out first and come in last, so that a narrower
one always has its shields before the rule that they guard against.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Set
from itertools import groupby

from hybridsdn.model.flows import SIZES, FlowSize
from hybridsdn.model.hosts import Destination
from hybridsdn.rules.forwarding_graph import DEAD, Flow, ForwardingGraph, flow_of_rule, walk
from hybridsdn.rules.matches import Match, may_overlap, size_of
from hybridsdn.rules.update_steps import Change, UpdateStep


def _width(flow: Flow) -> int:
    return SIZES.index(size_of(flow[1]))


def are_nested(sizes: Set[FlowSize]) -> bool:
    """Whether one of the reroutes to a destination may match packets of another, given the sizes of them all."""
    return len(sizes) > 1 or not sizes.isdisjoint(("switch-to-host", "switch-pair"))


def keeps_its_path(changes: Iterable[Change]) -> bool:
    """Whether at most backups change."""
    return all(
        old and new and old.exit and new.exit and old.exit.port == new.exit.port and old.flow_match == new.flow_match
        for _, _, old, new in changes
    )


class NestedUpdate:
    """Orders the reroutes to one destination. It is used once."""

    def __init__(
        self, destination: Destination, flows: Collection[Flow], old: ForwardingGraph, new: ForwardingGraph
    ) -> None:
        """`flows` are all that have rules, before or after."""
        self._old = old
        self._new = new
        self._defaults = old.default(destination), new.default(destination)
        self._ruled_hops: dict[int, dict[int, set[Match]]] = defaultdict(lambda: defaultdict(set))
        """For a switch and a next hop, the flows whose rule there sends that way."""
        for graph in (old, new):
            for flow in flows:
                for dpid in graph.reroutes.get(flow, ()):
                    for hop in graph.of(flow)(dpid, True):
                        self._ruled_hops[dpid][hop].add(flow[1])

    def _default_hops(self, dpid: int) -> set[int]:
        return {hop for default in self._defaults for hop in default(dpid, True)}

    def _may_send(self, flow: Flow, dpid: int, hop: int) -> bool:
        """Whether a switch sends any of a flow's packets to a neighbour, at any moment of the update."""
        ruled = self._ruled_hops[dpid].get(hop, ())
        return hop in self._default_hops(dpid) or any(may_overlap(flow[1], other) for other in ruled)

    def _may_turn_back(self, change: Change) -> bool:
        """A queued packet may then have to leave by the port that it came in on."""
        flow, dpid = flow_of_rule(change.rule), change.dpid
        onward = self._new.of(flow)(dpid, True) if change.new else {*self._ruled_hops[dpid], *self._default_hops(dpid)}
        return any(self._may_send(flow, hop, dpid) and self._may_send(flow, dpid, hop) for hop in onward if hop != DEAD)

    def _add(self, steps: list[UpdateStep], start: int, ranked: Iterable[tuple[int, Change]]) -> int:
        """Puts each change so many steps after `start`. Returns the first step after them all."""
        end = start
        for rank, change in ranked:
            end = max(end, start + rank + 1)
            steps += [UpdateStep() for _ in range(end - len(steps))]
            steps[start + rank].changes.append(change)
            steps[start + rank].wait_for_queues |= self._may_turn_back(change)
        return end

    def _removals(self, flow: Flow, late: bool) -> Iterable[tuple[int, Change]]:
        """An absent switch goes on diverting the flow, so the rules that follow it are `late`."""
        rules, absent = self._old.reroutes.get(flow, {}), self._new.fabric.absent
        onward = {dpid: set(walk(self._old.of(flow), dpid)) for dpid in rules}
        stuck = {dpid for start in rules.keys() & absent for dpid in onward[start]}
        going = [dpid for dpid in rules if dpid not in absent and (dpid in stuck) == late]
        for dpid in going:
            upstream = sum(dpid in onward[other] for other in going if other != dpid)
            yield upstream, Change(dpid, rules[dpid].key, rules[dpid], None)

    def _additions(self, flow: Flow) -> Iterable[tuple[int, Change]]:
        rules, absent = self._new.reroutes.get(flow, {}), self._new.fabric.absent
        for dpid in rules.keys() - absent:
            downstream = sum(other in rules for other in walk(self._new.of(flow), dpid)[1:])
            yield downstream, Change(dpid, rules[dpid].key, None, rules[dpid])

    def waits_for_queues(self, flows: Collection[Flow]) -> bool:
        ranked = (
            one
            for flow in flows
            for some in (self._removals(flow, False), self._removals(flow, True), self._additions(flow))
            for one in some
        )
        return any(self._may_turn_back(change) for _, change in ranked)

    def redo(self, flows: Collection[Flow], withdrawals: list[UpdateStep], returns: list[UpdateStep]) -> None:
        """Take some flows' rules out in the steps of `withdrawals`, and put their new ones in in those of `returns`."""
        by_width = [list(same) for _, same in groupby(sorted(flows, key=_width), _width)]
        taken_out = put_in = 0
        for same in reversed(by_width):
            taken_out = self._add(withdrawals, taken_out, (one for flow in same for one in self._removals(flow, False)))
            put_in = self._add(returns, put_in, (one for flow in same for one in self._removals(flow, True)))
        for same in by_width:
            put_in = self._add(returns, put_in, (one for flow in same for one in self._additions(flow)))
