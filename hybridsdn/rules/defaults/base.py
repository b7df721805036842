"""What the default rules of bridged and routed networks share."""

from collections.abc import Callable, Collection, Hashable, Iterable
from itertools import chain
from typing import Any, NamedTuple

from hybridsdn.model.addresses import overlap
from hybridsdn.model.hosts import Destination, Host
from hybridsdn.routing.edge import ProgrammedHost
from hybridsdn.routing.fabric import Fabric, PolicyTags
from hybridsdn.rules import policy
from hybridsdn.rules.defaults.backlog import Backlog, Job
from hybridsdn.rules.desired import DesiredRules
from hybridsdn.rules.forwarding import Exits, SwitchRules
from hybridsdn.rules.next_hops import NextHopCache
from hybridsdn.rules.pipeline import Pipelines
from hybridsdn.rules.policy import Steering

HostChange = tuple[ProgrammedHost | None, ProgrammedHost | None]
"""A host before and after."""


class PolicyUnit(NamedTuple):
    """Names some of a policy's rules."""

    tags: PolicyTags
    part: Hashable


def _onward_rules(
    pipelines: Pipelines, steering: Steering, maker: Callable[..., SwitchRules], *inputs: Any
) -> SwitchRules:
    return policy.onward_rules(pipelines, steering, maker(pipelines, *inputs))


class DefaultRules:
    """Puts one fabric's default rules among the desired ones. By itself it has none, as beside OSPF.

    A job makes rules that are right whichever other jobs have been done for this fabric, or first does those that it
    relies on. So any number of jobs is a safe update.
    """

    def __init__(
        self,
        fabric: Fabric,
        hosts: dict[str, ProgrammedHost],
        pipelines: Pipelines,
        next_hops: NextHopCache,
        desired: DesiredRules,
        backlog: Backlog,
    ) -> None:
        """`hosts` is the caller's, and is kept up to date by it."""
        self._fabric = fabric
        self._hosts = hosts
        self._pipelines = pipelines
        self._next_hops = next_hops
        self._desired = desired
        self._backlog = backlog
        self._steerings = [Steering.of(fabric, each) for each in fabric.policies if each.steers]

    def jobs(self, egresses: Collection[int] | None = None) -> Iterable[Job]:
        """Those for all that is behind some switches, or else all jobs. The most needed come first."""
        return ()

    def run(self, job: Job) -> None:
        raise NotImplementedError

    def is_steered(self, job: Job) -> bool:
        """Whether it makes rules for a policy."""
        return False

    def take_hosts(self, changes: Collection[HostChange]) -> None:
        """Make the rules of hosts that have changed, now."""

    def prepare_for(self, receiver: Host) -> None:
        """Make the routes that a reroute relies on, now."""

    def finish(self, job: Job) -> None:
        """Do a job now, if it is still to be done."""
        if self._backlog.take(job):
            self.run(job)

    def update_policies(self) -> None:
        """A policy's guards and its routes change in one update, so that its packets neither stray nor stop."""
        fabric = self._fabric
        for steering in self._steerings:
            each = steering.policy
            inward = fabric.inward(each)
            self._desired.replace(PolicyUnit(steering.tags, "guard"), policy.guard_rules(fabric, steering))
            if each.via is not None and not fabric.flaw(each):
                exits = self._next_hops.to((fabric.routes.avoiding(each.avoid), fabric.position[each.via], 0), inward)
                unit = PolicyUnit(steering.tags, "inward")
                self._desired.make(unit, policy.inward_rules, self._pipelines, steering, inward, exits)
        if self._steerings:
            for job in list(filter(self.is_steered, self._backlog)):
                self.finish(job)

    def _has_policy(self, addresses: Collection[str]) -> bool:
        return any(overlap(address, steering.policy.dst) for steering in self._steerings for address in addresses)

    def _exits_to(self, host: Host, destination: Destination, steering: Steering | None = None) -> Exits:
        routes = self._fabric.routes.avoiding(steering.policy.avoid) if steering else self._fabric.routes
        under = destination._replace(tag=steering.tags.onward, policy=True) if steering else destination
        return self._next_hops.to((routes, *self._fabric.target(host)), under)

    def _steer(
        self, name: str, dpid: int, addresses: Collection[str], plain: Callable[[Steering], tuple[Any, ...]]
    ) -> None:
        """Give a receiver on a switch the rules of each policy that has traffic for its addresses."""
        for steering in self._steerings:
            unit = PolicyUnit(steering.tags, name)
            wanted = any(overlap(address, steering.policy.dst) for address in addresses)
            if wanted and dpid in steering.entries and not self._fabric.flaw(steering.policy):
                self._desired.make(unit, _onward_rules, self._pipelines, steering, *plain(steering))
            else:
                self._desired.remove(unit)

    def _remove(self, name: str) -> None:
        for unit in chain([name], (PolicyUnit(steering.tags, name) for steering in self._steerings)):
            self._desired.remove(unit)
