"""The reroutes' part of an update: the phases 1, 3 and 5 that update_order.py describes."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping

from hybridsdn.model.hosts import Destination
from hybridsdn.rules.forwarding_graph import DEAD, Flow, ForwardingGraph, flow_of_rule, walk
from hybridsdn.rules.nested_order import NestedUpdate, are_nested, keeps_its_path
from hybridsdn.rules.update_steps import Change, UpdateStep, downstream_first


class RerouteOrder:
    """Sorts one update's changes to reroutes into steps. It is used once."""

    def __init__(
        self,
        old: ForwardingGraph,
        new: ForwardingGraph,
        shifting: Mapping[Destination, set[int]],
        broken: Collection[Destination],
    ) -> None:
        """`shifting` has each destination whose default rules change, with the switches whose next hop does.

        The traffic of the `broken` ones is being lost.
        """
        self._old = old
        self._new = new
        self._absent = new.fabric.absent
        self._shifting = shifting
        self._broken = broken
        self._flows: dict[Flow, list[Change]] = defaultdict(list)
        self.withdrawals: tuple[list[UpdateStep], list[UpdateStep]] = [], []
        """Those that can wait, and those that repair a failure."""
        self.evictions: list[UpdateStep] = []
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

    def _sort(self, change: Change) -> None:
        flow = flow_of_rule(change.rule)
        if change.old and flow_of_rule(change.old) != flow:
            # Its key is the same, but it now pushes another SwID.
            self._flows[flow_of_rule(change.old)].append(change._replace(new=None))
            change = change._replace(old=None)
        self._flows[flow].append(change)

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
        downstream_first(
            steps,
            early,
            before,
            lambda at, entering: (before if at in late else default)(at, entering),
        )
        additions = [Change(dpid, rule.key, None, rule) for dpid, rule in new.reroutes.get(flow, {}).items()]
        replaced = {(change.dpid, change.key) for change in additions}
        rest = [change for change in removals if change.dpid in late and (change.dpid, change.key) not in replaced]
        downstream_first(self._returns, additions + rest, new.default(flow[0]), new.of(flow))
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
        return self.evictions if evicted and not urgent else self.withdrawals[urgent]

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
        is_calm = phase is self.withdrawals[False] and destination not in self._shifting
        # Between its two halves a flow is on its default route, so it waits for no other flow's steps.
        if is_calm and not any(self._shifting.values()) and all(room[dpid] >= count for dpid, count in needed.items()):
            room.subtract(needed)
            update.redo(redone, *self._swaps[update.waits_for_queues(redone)])
            return set()
        update.redo(redone, phase, self._nested_returns)
        return redone

    def order(self, changes: Iterable[Change], budgets: Mapping[int, int]) -> None:
        for change in changes:
            self._sort(change)
        if not self._flows and not self._shifting:
            return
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
        for flow, own in self._flows.items():
            if flow in withdrawn or flow[0] in nested:
                continue
            added = [change.dpid for change in own if change.old is None]
            if all(room[dpid] > 0 for dpid in added):
                room.subtract(added)
                downstream_first(self._direct, own, old.of(flow), self._new.of(flow))
            else:
                # There is no room for both paths at once, so it waits on its default route for the others.
                self._withdraw(flow, self.withdrawals[flow[0] in self._broken])

    @property
    def additions(self) -> list[UpdateStep]:
        """The steps that follow all changes to default rules."""
        phases = *self._swaps[False], self._direct, *self._swaps[True], self._returns, self._nested_returns
        return [step for phase in ([self._backups], *phases) for step in phase if step.changes]
