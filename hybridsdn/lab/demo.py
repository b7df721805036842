"""The demo's experiment: a workload on the default routes, and again once the controller can see it."""

import time
from collections.abc import Callable
from statistics import mean
from typing import Any, NamedTuple

from hybridsdn.config.schema import Config
from hybridsdn.lab.network import Lab
from hybridsdn.lab.services import Services
from hybridsdn.lab.throughput_bound import most_throughput
from hybridsdn.lab.workloads import Running, Workload
from hybridsdn.model.errors import UserError

Status = dict[str, Any]

_WARM_UP_SECONDS = 2
_MEASURED_SECONDS = 5
_SOURCE_SECONDS = 120.0
# The limits on waiting for a first plan, and for the rules to stop changing, each with some periods added.
_PLAN_SECONDS = 60.0
_SETTLING_SECONDS = 5.0
_EXTRA_PERIODS = 10
_QUIET_PERIODS = 3


class Measured(NamedTuple):
    goodput: float
    most_possible: float
    """What the links allow the same pairs of hosts under any routing, with headers."""


def _plans_taken(status: Status) -> int:
    return sum(count for outcome, count in status.get("plans", {}).items() if outcome not in ("failed", "outdated"))


def _source_faults(status: Status) -> list[str]:
    return [f"{each['name']} is {each['state']}: {each['detail']}" for each in status["sources"] if not each["healthy"]]


def why_nothing_moved(status: Status, config: Config) -> str:
    if status["advisory"]:
        return f"the configuration has 'advisory: true'; the plan would move {status['advised_moves']} flows"
    if faults := status["problems"] + _source_faults(status):
        return "; ".join(faults)
    if not status["elephants"]:
        return "no flow was large enough for long enough to count as an elephant"
    if status["plans"] and not _plans_taken(status):
        if status["plans"].get("failed"):
            return "the algorithm gave no valid plan; the controller's log says why"
        return "every plan came too late, as this machine is slow; give --config a longer 'period'"
    if status["max_utilization"] < config.min_utilization:
        return f"the busiest link is at {status['max_utilization']:.0%}, under 'min_utilization'; lower --bandwidth"
    return "no plan gained 'min_gain' over the default routes within the rule budget"


class Experiment:
    """Owns the demo's count of seconds and its last status.

    Every wait is for a state of the controller, and keeps the traffic moving.
    """

    def __init__(
        self, lab: Lab, services: Services, workload: Workload, show: Callable[[str, float, Status], None]
    ) -> None:
        """`show` is given each second or round: its name, the goodput and the controller's status."""
        self._lab = lab
        self._services = services
        self._workload = workload
        self._show = show
        self._seconds = 0
        self._status: Status = {}

    def _report(self, name: str, goodput: float) -> float:
        # A controller that is too busy to answer has not changed its state for that.
        self._status = self._services.status() or self._status
        self._show(name, goodput, self._status)
        return goodput

    def _second(self, traffic: Running) -> float:
        self._seconds += 1
        return self._report(f"{self._seconds} s", traffic.goodput(1))

    def _wait(self, traffic: Running | None, condition: Callable[[Status], object], seconds: float) -> bool:
        deadline = time.monotonic() + seconds
        while not (self._status and condition(self._status)):
            if time.monotonic() > deadline:
                return False
            if traffic:
                self._second(traffic)
            else:
                time.sleep(0.1)
                self._status = self._services.status()
        return True

    def _most_possible(self, traffic: Running) -> float:
        lab = self._lab
        cables = [(link.source, link.target, capacity) for link, capacity, _ in lab.cables]
        pairs = [(lab.homes[sender], lab.homes[receiver]) for sender, receiver in traffic.pairs]
        return most_throughput(len(lab.network.switches), cables, pairs, lab.bandwidth)

    def measure(self, traffic: Running) -> Measured:
        if not self._workload.rounds:
            while self._seconds < _WARM_UP_SECONDS:
                self._second(traffic)
            goodput = mean(self._second(traffic) for _ in range(_MEASURED_SECONDS))
            return Measured(goodput, self._most_possible(traffic))
        bits = 8 * self._workload.size * len(traffic.pairs)
        durations, shortest = [], []
        for number in range(1, self._workload.rounds + 1):
            durations.append(traffic.next_round())
            self._report(f"round {number}", bits / durations[-1])
            shortest.append(bits / self._most_possible(traffic))
        return Measured(bits / mean(durations), bits / mean(shortest))

    def wait_for_source(self, traffic: Running | None, source: str) -> None:
        """With no traffic there is only a monitor to wait for, as an exporter has nothing to send."""

        def reporting(status: Status) -> bool:
            if traffic is None:
                return source != "mirror" or bool(status["monitors"])
            return any(each["flows"] for each in status["sources"])

        if not self._wait(traffic, reporting, _SOURCE_SECONDS + _EXTRA_PERIODS * self._services.config.period):
            cause = "; ".join(_source_faults(self._status)) if self._status else "the controller does not answer"
            raise UserError(f"gave up waiting for the controller to see a flow: {cause or 'no source reports any'}")

    def wait_for_plan(self, traffic: Running) -> None:
        """Until a plan is in the switches and has stayed for some periods, or until it is clear that none will."""
        period = self._services.config.period
        if not self._wait(traffic, _plans_taken, _PLAN_SECONDS + _EXTRA_PERIODS * period):
            return
        first_seen: dict[int, float] = {}

        def settled(status: Status) -> bool:
            since = first_seen.setdefault(status["flow_mods"], time.monotonic())
            return not status["updating"] and time.monotonic() - since >= _QUIET_PERIODS * period

        self._wait(traffic, settled, _SETTLING_SECONDS + _EXTRA_PERIODS * period)
