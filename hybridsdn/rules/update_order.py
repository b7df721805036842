"""A safe order for turning the installed rules into the desired ones.

Switches cannot all change at one instant, so packets meet mixtures of old and new rules. Each mixture must deliver
them, and must not loop them, as an Ethernet frame has no hop count. Marking packets with a version would do that, but
needs room for both sets of rules. This module orders the changes instead.

The order is downstream first. A switch changes the way that it sends some traffic only after every switch further
along the new way has changed. A packet follows old rules, which have no loop, until it meets a changed switch. From
there it meets only new rules, which have none either.

For example, traffic for D moves from A > B > C > D to A > C > B > D:

    step   switch   old next hop   new next hop   way from A afterwards
    1      B        C              D              A > B > D
    2      C        D              B              A > B > D
    3      A        B              C              A > C > B > D

Had C changed first, B and C would have sent to each other. The changes of one step are safe in any order, and a step
is sent only when barriers have confirmed the one before. Step 2 turns a link around. A packet that B sent to C just
before step 1 would have to leave C by the port that it came in on, and be dropped. So that step first waits for the
queues to empty.

Each destination and each rerouted flow is ordered by itself, and they share steps. The phases of an update are:

    1. Withdraw the reroutes that cross a failure, and those whose room default rules need.
    2. Repair: add the ways out of the network, change the routes that are broken, add the ways in.
    3. Withdraw the reroutes that rely on a default route that is about to change.
    4. Change the other default routes, then flooding, and remove the rules that nothing leads to.
    5. Add and change reroutes.

A reroute has rules only where its path leaves the default routes, and relies on those elsewhere. That is why it is
taken out while they change. Steps that repair a failure never wait for queues, because traffic is being lost.
reroute_order.py fills the reroutes' phases, with nested_order.py where several sizes share a destination.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping

from hybridsdn.model.hosts import Destination
from hybridsdn.rules.forwarding_graph import DEAD, ForwardingGraph, walk
from hybridsdn.rules.matches import MULTICAST
from hybridsdn.rules.pipeline import TAGGED, Priority
from hybridsdn.rules.reroute_order import RerouteOrder
from hybridsdn.rules.rule import ANY_TAG, Kind, PushTag, Rule
from hybridsdn.rules.update_steps import Change, UpdateStep, downstream_first


def _gives_a_swid(rule: Rule) -> bool:
    return rule.priority == Priority.HOST and PushTag() in rule.actions


def _ends_untagged_routes(old: Rule, new: Rule) -> bool:
    """The ingress table stops passing on packets that it has not tagged, so its rules that tag must be there first."""
    return new.priority == Priority.MISS and old.goto is not None and new.goto is None


class _Update:
    """Sorts the changes of one update into phases, and orders each phase. It is used once."""

    def __init__(self, changes: Iterable[Change], old: ForwardingGraph, new: ForwardingGraph) -> None:
        self._old = old
        self._new = new
        self._exits = UpdateStep()
        """Rules that deliver to hosts, and the set-up of switches."""
        self._entries = UpdateStep()
        """Rules that let traffic into the routes."""
        self._copies = UpdateStep()
        """Rules that copy multicast. Each names the first hop of its copies, and so changes after the routes."""
        self._unguarding = UpdateStep()
        """Removals of guards."""
        self._shields = UpdateStep()
        """Rules that stop tagged or steered packets, and must be there before any can arrive."""
        self._guards = UpdateStep(wait_for_queues=True)
        """Rules that keep a policy's packets off the default routes, on switches that already forward."""
        self._closures = UpdateStep()
        """Closures of the ways into a policy's or a VLAN's routes, or into default routes of a former kind."""
        self._leftovers = UpdateStep()
        """Removals of rules that no traffic needs any more."""
        self._routes: dict[Destination, list[Change]] = defaultdict(list)
        self._reroutes: list[Change] = []
        self._defaults: tuple[list[UpdateStep], list[UpdateStep]] = [], []
        """The steps that can wait, and those that repair a failure."""
        self._shifting: dict[Destination, set[int]] = {}
        """For each destination, the switches whose default next hop changes."""
        self._broken: set[Destination] = set()
        """The destinations whose traffic now meets a dead link, a missing rule or a host's old port."""
        for change in changes:
            rule = change.rule
            if rule.kind == Kind.REROUTE:
                self._reroutes.append(change)
            elif Priority.GUARD <= rule.priority < Priority.RETURN and not (change.old and change.new):
                self._sort_policy_entry(change)
            elif change.new is None and rule.kind != Kind.SETUP and rule.priority >= TAGGED:
                # It lets tagged frames past a rule that keeps them from the untagged network's, which may go too.
                self._closures.changes.append(change)
            elif change.new is None and not new.fabric.tagged and _gives_a_swid(rule):
                # Default routes no longer go by tags. Those of the tagged packets outlast the last of them.
                self._closures.changes.append(change)
                self._leftovers.wait_for_queues = True
            elif change.old and change.new and _ends_untagged_routes(change.old, change.new):
                self._closures.changes.append(change)
                self._leftovers.wait_for_queues = True
            elif rule.kind == Kind.ROUTE:
                self._routes[rule.destination].append(change)
            elif self._is_leftover(change):
                self._leftovers.changes.append(change)
            elif change.new and rule.kind == Kind.SETUP and rule.priority in (Priority.STRAY, Priority.REFUSE):
                self._shields.changes.append(change)
            elif rule.kind == Kind.DELIVERY and ("vlan_vid", ANY_TAG) in rule.match:
                # It keeps tagged packets from the rule beneath, which is for untagged ones.
                self._shields.changes.append(change)
            elif rule.kind == Kind.INGRESS:
                (self._copies if ("eth_dst", MULTICAST) in rule.match else self._entries).changes.append(change)
            else:
                self._exits.changes.append(change)

    def _is_leftover(self, change: Change) -> bool:
        """A refusal of tags goes before tagged traffic comes, and that of all tags comes when it has gone."""
        if change.rule.priority != Priority.REFUSE:
            return change.new is None
        return change.old is None and "in_port" not in dict(change.rule.match) and self._old.forwards(change.dpid)

    def _sort_policy_entry(self, change: Change) -> None:
        """A way into a policy's routes opens after them and closes before them.

        Its guard comes first on an empty switch. Where the traffic already flows, it comes last, and so loses none.
        """
        guard = change.rule.priority == Priority.GUARD
        if change.new and guard and not self._old.forwards(change.dpid):
            self._shields.changes.append(change)
        elif change.new:
            (self._guards if guard else self._entries).changes.append(change)
        else:
            (self._unguarding if guard else self._closures).changes.append(change)
            self._leftovers.wait_for_queues = True

    def order_routes(self, destination: Destination, changes: list[Change]) -> None:
        old = self._old.default(destination)
        new = self._new.default(destination)
        shifting = self._shifting[destination] = {c.dpid for c in changes if old(c.dpid, False) != new(c.dpid, False)}
        moved = any(c.old and (c.old.kind, c.old.destination) != (Kind.ROUTE, destination) for c in changes)
        routed = [dpid for dpid in shifting if old(dpid, False)]
        if moved or (shifting and not routed) or any(walk(old, dpid)[-1] == DEAD for dpid in routed):
            self._broken.add(destination)
        # A route that goes is left over, unless a new one leads to it or a shorter prefix takes its traffic.
        led_to = {dpid for change in changes if change.new for dpid in walk(new, change.dpid)}
        gone = (c.dpid for c in changes if not c.new and c.old == self._old.route(destination, c.dpid))
        led_to |= {dpid for dpid in gone if self._new.route(destination, dpid)}
        self._leftovers.changes += [c for c in changes if not c.new and c.dpid not in led_to]
        ordered = [change for change in changes if change.new or change.dpid in led_to]
        downstream_first(self._defaults[destination in self._broken], ordered, old, new)

    def steps(self, budgets: Mapping[int, int], yield_cpu: Callable[[], None]) -> list[UpdateStep]:
        for destination, changes in self._routes.items():
            yield_cpu()
            self.order_routes(destination, changes)
        reroutes = RerouteOrder(self._old, self._new, self._shifting, self._broken)
        reroutes.order(self._reroutes, budgets)
        withdrawals, first = reroutes.withdrawals
        repairs = [self._shields, self._exits, *self._defaults[True], self._entries]
        if copies_first := bool(self._broken) or not self._defaults[False]:
            repairs.append(self._copies)
        for step in first + repairs:
            step.wait_for_queues = False
            step.repair = True
        # Each phase ends what the next may turn around.
        if withdrawals and self._defaults[False]:
            self._defaults[False][0].wait_for_queues = True
        additions = reroutes.additions
        if additions and any(self._shifting.values()):
            additions[0].wait_for_queues = True
        calm = [
            self._guards,
            *withdrawals,
            *self._defaults[False],
            *([] if copies_first else [self._copies]),
            self._unguarding,
            self._closures,
            self._leftovers,
            *additions,
        ]
        return [step for step in (*first, *reroutes.evictions, *repairs, *calm) if step.changes]


def plan_update(
    changes: Iterable[Change],
    old: ForwardingGraph,
    new: ForwardingGraph,
    budgets: Mapping[int, int],
    yield_cpu: Callable[[], None],
) -> list[UpdateStep]:
    """The steps in the order in which to send them. `budgets` gives the reroute rules that each switch may hold."""
    return _Update(changes, old, new).steps(budgets, yield_cpu)
