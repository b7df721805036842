"""A safe order for turning the installed rules into the desired ones.

A switch changes the way it sends some traffic only after every switch further along the new way has
changed. A packet that meets a changed switch then meets only changed ones, so it cannot loop or strand.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from hybridsdn.model.hosts import Port
from hybridsdn.rules.rule import Kind, Match, Rule, Tables, Value

_Flow = tuple[Value | None, Match]
_NextHops = dict[int, int | None]
"""Where each switch sends some traffic; None if it is onto a link that is gone."""


class Change(NamedTuple):
    dpid: int
    rule: Rule
    remove: bool = False


@dataclass
class Step:
    """Changes that are safe in any order, once the step before is confirmed."""

    changes: list[Change] = field(default_factory=list)
    drain: bool = False
    """It sends traffic back along a link that just carried it, so queued packets must pass first."""


def _difference(installed: Tables, desired: Tables) -> list[Change]:
    changes = []
    for dpid, want in desired.items():
        have = installed[dpid]
        if have != want:
            changes += [Change(dpid, rule) for key, rule in want.items() if have.get(key) != rule]
            changes += [Change(dpid, rule, remove=True) for key, rule in have.items() if key not in want]
    return changes


def _flow(rule: Rule) -> _Flow:
    return rule.destination, rule.flow_match


class _Forwarding:
    """Where a set of tables sends traffic."""

    def __init__(self, tables: Tables, peers: Mapping[Port, int]) -> None:
        self.defaults: dict[Value | None, _NextHops] = defaultdict(dict)
        self.reroutes: dict[_Flow, _NextHops] = defaultdict(dict)
        self.reroute_rules: dict[_Flow, list[Change]] = defaultdict(list)
        for dpid, rules in tables.items():
            for rule in rules.values():
                if rule.kind == Kind.ROUTE:
                    self.defaults[rule.destination][dpid] = peers.get(Port(dpid, rule.out_port or 0))
                elif rule.kind == Kind.REROUTE:
                    self.reroutes[_flow(rule)][dpid] = peers.get(Port(dpid, rule.out_port or 0))
                    self.reroute_rules[_flow(rule)].append(Change(dpid, rule))

    def of(self, flow: _Flow) -> _NextHops:
        return self.defaults[flow[0]] | self.reroutes[flow]


def _downstream_first(steps: list[Step], changes: list[Change], old: _NextHops, new: _NextHops) -> None:
    """Add one flow's or destination's changes to `steps`, each after all that lie further along `new`."""
    changing = {change.dpid for change in changes}
    for change in changes:
        ahead: set[int] = set()
        switch = following = new.get(change.dpid)
        while switch is not None and switch not in ahead:
            ahead.add(switch)
            switch = new.get(switch)
        rank = len(ahead & changing)
        steps += [Step() for _ in range(rank + 1 - len(steps))]
        steps[rank].changes.append(change)
        steps[rank].drain |= following is not None and old.get(following) == change.dpid


def _default_steps(changes: Iterable[Change], new: _Forwarding) -> list[Step]:
    """Ways out of the network, then routes to them, then ways in; what is left over goes last."""
    exits, entries, leftovers = Step(), Step(), Step()
    routes = defaultdict(list)
    for change in changes:
        if change.remove:
            leftovers.changes.append(change)
        elif change.rule.kind == Kind.ROUTE:
            routes[change.rule.destination].append(change)
        else:
            (entries if change.rule.kind == Kind.INGRESS else exits).changes.append(change)
    steps: list[Step] = []
    for destination, its_changes in routes.items():
        # Routes mostly change to repair a failure, which must not wait for queues to drain.
        _downstream_first(steps, its_changes, {}, new.defaults[destination])
    return [exits, *steps, entries, leftovers]


def plan_update(
    installed: Tables, desired: Tables, peers: Mapping[Port, int], budgets: Mapping[int, int]
) -> list[Step]:
    """`peers` gives the switch behind each fabric port, and `budgets` each switch's room for reroutes."""
    changes = _difference(installed, desired)
    if not changes:
        return []
    old, new = _Forwarding(installed, peers), _Forwarding(desired, peers)
    by_flow = defaultdict(list)
    for change in changes:
        if change.rule.kind == Kind.REROUTE:
            by_flow[_flow(change.rule)].append(change)

    # A reroute leans on the default routes, so it is out of the way while those change.
    shifting = {name for name, hops in old.defaults.items() if not hops.items() <= new.defaults[name].items()}
    withdrawn = dict.fromkeys(flow for flow in old.reroute_rules if flow[0] in shifting or flow not in new.reroutes)
    used = Counter(
        change.dpid for flow, rules in old.reroute_rules.items() if flow not in withdrawn for change in rules
    )
    direct: list[Step] = []
    for flow, its_changes in by_flow.items():
        if flow in withdrawn:
            continue
        added = [dpid for dpid, rule, remove in its_changes if not remove and rule.key not in installed[dpid]]
        if all(used[dpid] < budgets[dpid] for dpid in added):
            used.update(added)
            _downstream_first(direct, its_changes, old.of(flow), new.of(flow))
        else:
            # There is no room for both paths at once, so it waits on its default route for the others.
            withdrawn[flow] = None

    before: list[Step] = []
    after: list[Step] = []
    for flow in withdrawn:
        removals = [change._replace(remove=True) for change in old.reroute_rules[flow]]
        _downstream_first(before, removals, old.of(flow), old.defaults[flow[0]])
        _downstream_first(after, new.reroute_rules[flow], new.defaults[flow[0]], new.of(flow))
        if after and removals and new.reroute_rules[flow]:
            after[0].drain = True
    defaults = _default_steps((change for change in changes if change.rule.kind != Kind.REROUTE), new)
    return [step for step in (*before, *defaults, *direct, *after) if step.changes]
