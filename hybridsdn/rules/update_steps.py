"""What an update is made of, and the order of one flow's changes."""

from dataclasses import dataclass, field
from typing import NamedTuple

from hybridsdn.rules.forwarding_graph import DEAD, NextHops, walk
from hybridsdn.rules.rule import Rule, RuleKey


class Change(NamedTuple):
    """One rule of one switch, before and after. None stands for no rule."""

    dpid: int
    key: RuleKey
    old: Rule | None
    new: Rule | None

    @property
    def rule(self) -> Rule:
        rule = self.new or self.old
        assert rule
        return rule


@dataclass
class UpdateStep:
    """Changes that are safe in any order, once the step before is confirmed."""

    changes: list[Change] = field(default_factory=list)
    wait_for_queues: bool = False
    """It may send traffic back along a link that just carried it, so queued packets must pass first."""
    repair: bool = False
    """Traffic is being lost until it is done, so it waits for nothing."""


def downstream_first(steps: list[UpdateStep], changes: list[Change], old: NextHops, new: NextHops) -> None:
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
