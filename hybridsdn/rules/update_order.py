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
Where reroutes of several sizes share a destination, nested_order.py orders them, in the same phases.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping

from hybridsdn.model.hosts import Destination
from hybridsdn.rules.forwarding_graph import DEAD, Flow, ForwardingGraph, NextHops, flow_of_rule, walk
from hybridsdn.rules.matches import MULTICAST
from hybridsdn.rules.nested_order import NestedUpdate, are_nested, keeps_its_path
from hybridsdn.rules.pipeline import TAGGED, Priority
from hybridsdn.rules.rule import ANY_TAG, Kind, PushTag, Rule
from hybridsdn.rules.update_steps import Change, UpdateStep


def _downstream_first(steps: list[UpdateStep], changes: list[Change], old: NextHops, new: NextHops) -> None:
    """Add one flow's or destination's changes to `steps`, each after all that lie further along `new`."""
    trails = {change.dpid: walk(new, change.dpid)[1:] for change in changes}
    ranks: dict[int, int] = {}

    def rank_of(dpid: int) -> int:
        if dpid not in ranks:
            ranks[dpid] = 0
            # Furthest first, so that the recursion stays shallow on a long path.
            ranks[dpid] = max((rank_of(other) + 1 for other in trails[dpid][::-1] if other in trails), default=0)
        return ranks[dpid]

    for change in changes:
        rank = rank_of(change.dpid)
        steps += [UpdateStep() for _ in range(rank + 1 - len(steps))]
        steps[rank].changes.append(change)
        steps[rank].wait_for_queues |= any(
            change.dpid in old(ahead, True) for ahead in new(change.dpid, True) if ahead != DEAD
        )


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
        self._absent = new.fabric.absent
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
        self._flows: dict[Flow, list[Change]] = defaultdict(list)
        # Each pair holds the steps that can wait, and those that repair a failure.
        self._withdrawals: tuple[list[UpdateStep], list[UpdateStep]] = [], []
        self._defaults: tuple[list[UpdateStep], list[UpdateStep]] = [], []
        self._evictions: list[UpdateStep] = []
        """Withdrawals of reroutes whose room is needed."""
        self._direct: list[UpdateStep] = []
        """Reroutes that change from their old path straight to the new one."""
        self._returns: list[UpdateStep] = []
        """Reroutes that are put in after a time on their default route."""
        self._backups = UpdateStep()
        """Nested reroutes whose backups change and whose paths stay."""
        self._nested_returns: list[UpdateStep] = []
        """Nested reroutes that are put in, after the other reroutes have given up the room that they no longer need."""
        self._swaps: dict[bool, tuple[list[UpdateStep], list[UpdateStep]]] = {False: ([], []), True: ([], [])}
        """Nested reroutes that go out and straight back in, by whether they wait for queues on the way."""
        self._shifting: dict[Destination, set[int]] = {}
        """For each destination, the switches whose default next hop changes."""
        self._broken: set[Destination] = set()
        """The destinations whose traffic now meets a dead link, a missing rule or a host's old port."""
        for change in changes:
            rule = change.rule
            if rule.kind == Kind.REROUTE:
                self._sort_reroute(change)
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

    def _sort_reroute(self, change: Change) -> None:
        flow = flow_of_rule(change.rule)
        if change.old and flow_of_rule(change.old) != flow:
            # Its key is the same, but it now pushes another SwID.
            self._flows[flow_of_rule(change.old)].append(change._replace(new=None))
            change = change._replace(old=None)
        self._flows[flow].append(change)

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
        _downstream_first(self._defaults[destination in self._broken], ordered, old, new)

    def _withdraw(self, flow: Flow, steps: list[UpdateStep]) -> None:
        """Take a flow's rules out before the default routes change, and put its new ones in afterwards."""
        old = self._old
        new = self._new
        rules = self._old.reroutes.get(flow, {})
        # An absent switch goes on diverting the flow, so the rules that follow it go when it is avoided.
        late = {dpid for stuck in rules.keys() & self._absent for dpid in walk(old.of(flow), stuck)}
        removals = [Change(dpid, rule.key, rule, None) for dpid, rule in rules.items() if dpid not in self._absent]
        early = [change for change in removals if change.dpid not in late]
        before = old.of(flow)
        default = old.default(flow[0])
        _downstream_first(
            steps,
            early,
            before,
            lambda at, entering: (before if at in late else default)(at, entering),
        )
        additions = [Change(dpid, rule.key, None, rule) for dpid, rule in new.reroutes.get(flow, {}).items()]
        replaced = {(change.dpid, change.key) for change in additions}
        rest = [change for change in removals if change.dpid in late and (change.dpid, change.key) not in replaced]
        _downstream_first(self._returns, additions + rest, new.default(flow[0]), new.of(flow))
        if self._returns and removals:
            self._returns[0].wait_for_queues = True

    def _visited(self, flow: Flow) -> set[int]:
        return {dpid for start in self._old.reroutes.get(flow, ()) for dpid in walk(self._old.of(flow), start)}

    def _phase_out(self, flows: Collection[Flow], crowded: set[int]) -> list[UpdateStep]:
        """The steps in which to withdraw some flows. On `crowded` switches, new default rules wait for their room."""
        urgent = any(flow[0] in self._broken or DEAD in self._visited(flow) for flow in flows)
        # Routes of the other kind are about to come in, and may send a rerouted packet back.
        urgent |= any(not to.policy and bool(to.receiver) == self._new.fabric.tagged for to, _ in flows)
        evicted = any(crowded & self._old.reroutes.get(flow, {}).keys() for flow in flows)
        return self._evictions if evicted and not urgent else self._withdrawals[urgent]

    def _nested(self) -> dict[Destination, set[Flow]]:
        """The nested reroutes to each destination that the update touches."""
        touched = {flow[0] for flow in self._flows} | {to for to, shifting in self._shifting.items() if shifting}
        swapping = {flow[0] for flow in self._flows if self._changes_priority(flow)}
        old = self._old.reroutes
        new = self._new.reroutes
        return {
            destination: {*old.to(destination), *new.to(destination)}
            for destination in touched
            if destination in swapping or are_nested(old.sizes_to(destination) | new.sizes_to(destination))
        }

    def _changes_priority(self, flow: Flow) -> bool:
        """Whether a switch has two rules for it for a time, which one step cannot swap safely."""
        dpids = [change.dpid for change in self._flows.get(flow, ())]
        return len(set(dpids)) < len(dpids)

    def _order_nested(
        self, destination: Destination, flows: set[Flow], crowded: set[int], room: Counter[int]
    ) -> set[Flow]:
        """Returns the flows that are taken out before the other reroutes change. A swap takes from `room`."""
        # Traffic that new default routes bring could meet any of these rules.
        redone = set(flows) if self._shifting.get(destination) else set()
        for flow in flows & self._flows.keys() - redone:
            if keeps_its_path(self._flows[flow]):
                self._backups.changes += self._flows[flow]
            else:
                redone.add(flow)
        if not self._old.fabric.mode.owns_default_routes:
            # OSPF cannot be told to avoid an absent switch, whose rule needs the others.
            redone = {flow for flow in redone if not self._absent & self._old.reroutes.get(flow, {}).keys()}
        update = NestedUpdate(destination, flows, self._old, self._new)
        phase = self._phase_out(redone, crowded)
        needed = self._new.reroutes.counts_of(redone) - self._old.reroutes.counts_of(redone)
        is_calm = phase is self._withdrawals[False] and destination not in self._routes
        # Between its two halves a flow is on its default route, so it waits for no other flow's steps.
        if is_calm and not any(self._shifting.values()) and all(room[dpid] >= count for dpid, count in needed.items()):
            room.subtract(needed)
            update.redo(redone, *self._swaps[update.waits_for_queues(redone)])
            return set()
        update.redo(redone, phase, self._nested_returns)
        return redone

    def order_flows(self, budgets: Mapping[int, int]) -> None:
        old = self._old
        withdrawn = set()
        held = old.reroutes.counts()
        crowded = {dpid for dpid, count in held.items() if count > budgets[dpid]}
        room = Counter({dpid: budget - held[dpid] for dpid, budget in budgets.items()})
        nested = self._nested()
        for destination, flows in nested.items():
            withdrawn |= self._order_nested(destination, flows, crowded, room)
        beneath = (flow for to, shifting in self._shifting.items() if shifting for flow in old.reroutes.to(to))
        for flow in dict.fromkeys((*beneath, *self._flows)):
            if flow[0] in nested or not (rules := old.reroutes.get(flow)):
                continue
            if not old.fabric.mode.owns_default_routes and self._absent & rules.keys():
                # OSPF cannot be told to avoid the absent switch, whose rule needs the others.
                withdrawn.add(flow)
                continue
            shifting = self._shifting.get(flow[0], set())
            visited = self._visited(flow)
            # A reroute leans on the default routes along its path, so it is out of the way while those change.
            if DEAD in visited or flow not in self._new.reroutes or visited & shifting or visited & self._absent:
                withdrawn.add(flow)
                self._withdraw(flow, self._phase_out([flow], crowded))
        room.update(old.reroutes.counts_of(withdrawn))
        for flow, changes in self._flows.items():
            if flow in withdrawn or flow[0] in nested:
                continue
            added = [change.dpid for change in changes if change.old is None]
            if all(room[dpid] > 0 for dpid in added):
                room.subtract(added)
                _downstream_first(self._direct, changes, old.of(flow), self._new.of(flow))
            else:
                # There is no room for both paths at once, so it waits on its default route for the others.
                self._withdraw(flow, self._withdrawals[flow[0] in self._broken])

    def steps(self, budgets: Mapping[int, int], yield_cpu: Callable[[], None]) -> list[UpdateStep]:
        for destination, changes in self._routes.items():
            yield_cpu()
            self.order_routes(destination, changes)
        if self._flows or self._shifting:
            self.order_flows(budgets)
        first = self._withdrawals[True]
        repairs = [self._shields, self._exits, *self._defaults[True], self._entries]
        if copies_first := bool(self._broken) or not self._defaults[False]:
            repairs.append(self._copies)
        for step in first + repairs:
            step.wait_for_queues = False
            step.repair = True
        # Each phase ends what the next may turn around.
        if self._withdrawals[False] and self._defaults[False]:
            self._defaults[False][0].wait_for_queues = True
        phases = *self._swaps[False], self._direct, *self._swaps[True], self._returns, self._nested_returns
        reroutes = [step for phase in ([self._backups], *phases) for step in phase if step.changes]
        if reroutes and any(self._shifting.values()):
            reroutes[0].wait_for_queues = True
        calm = [
            self._guards,
            *self._withdrawals[False],
            *self._defaults[False],
            *([] if copies_first else [self._copies]),
            self._unguarding,
            self._closures,
            self._leftovers,
            *reroutes,
        ]
        return [step for step in (*first, *self._evictions, *repairs, *calm) if step.changes]


def plan_update(
    changes: Iterable[Change],
    old: ForwardingGraph,
    new: ForwardingGraph,
    budgets: Mapping[int, int],
    yield_cpu: Callable[[], None],
) -> list[UpdateStep]:
    """The steps in the order in which to send them. `budgets` gives the reroute rules that each switch may hold."""
    return _Update(changes, old, new).steps(budgets, yield_cpu)
