"""What an update is made of."""

from dataclasses import dataclass, field
from typing import NamedTuple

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
