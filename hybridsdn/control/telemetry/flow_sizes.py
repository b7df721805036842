"""Which of the nested flows the solver is offered: the widest that can do the job, and narrower ones to trim them."""

from collections import defaultdict
from collections.abc import Callable, Container, Iterable
from typing import NamedTuple

from hybridsdn.control.telemetry.flow_history import PERIODS_TO_LAST
from hybridsdn.control.telemetry.observed_flow import ObservedFlow, parents_among
from hybridsdn.model.flows import LONE_SHARE, FlowKey

# A sum is moved by its switch only if this much of it is beyond its two largest parts, which could have rules instead.
_SCATTERED = 0.25
_FITS_A_LINK = 1.05
_OVERFULL = 1.15
_FEW = 4
# Sampled counts of a pair and of its five-tuples can differ by this much by chance.
_SAMPLING_ERROR = 1.5
# Hashing serves a sum well enough if the sum gets this much of what it wants.
_WELL_SPREAD = 0.85

Parts = dict[ObservedFlow, list[ObservedFlow]]


def parts_of(flows: Iterable[ObservedFlow]) -> Parts:
    """The flows directly inside each, the fastest first."""
    parts: Parts = defaultdict(list)
    for flow, parent in sorted(parents_among(flows).items(), key=lambda item: -item[0].history.rate):
        if parent:
            parts[parent].append(flow)
    return parts


def _stand_ins(pair: ObservedFlow, inside: list[ObservedFlow], whole_period: bool) -> list[ObservedFlow]:
    slack = _SAMPLING_ERROR if pair.history.flow.samples else 1.0
    nearly_all = LONE_SHARE * max(sum(part.history.rate for part in inside), pair.history.rate / slack)
    lone = inside[0].key if inside[0].history.rate >= nearly_all else None
    if pair.history.stands_for(lone, whole_period, pair.rerouted):
        return inside[:1]
    lasting = [part for part in inside if part.history.mature]
    if not pair.route.policy:
        # A hash may put a few steady flows on one link. A greedy pair is cheaper to hold to one path as a whole.
        # Some hashes leave out UDP ports, and so put any number of such flows on one link.
        most = _FEW if pair.history.flow.tcp else None
        lasting = lasting[:most] if pair.route.fabric.routes.spreading and not pair.history.greedy else []
    return lasting if sum(part.history.rate for part in lasting) >= nearly_all else []


def stand_ins(parts: Parts, pairs: Iterable[ObservedFlow], whole_period: bool) -> Parts:
    """The five-tuples that are planned in place of their host pair.

    A lone one is, until the pair's five-tuples change. So are those of a pair that could not be trimmed later.
    """
    found = {pair: _stand_ins(pair, parts[pair], whole_period) for pair in pairs if parts[pair]}
    return {pair: inside for pair, inside in found.items() if inside}


class SizeChoice(NamedTuple):
    """Chooses for one period's flows, whose demands are known."""

    parts: Parts
    stand_ins: Parts
    is_large: Callable[[ObservedFlow], bool]
    widest_link: Callable[[ObservedFlow], float]
    most_wanted: Callable[[ObservedFlow], float]
    """The highest demand on a link of its path, as a share of the link."""
    refused: Container[FlowKey]
    """Sums whose rules could not be placed lately."""
    whole_period: bool

    def _is_scattered(self, flow: ObservedFlow) -> bool:
        inside = self.parts[flow]
        if flow.key.size == "switch-pair":
            if inside and inside[0].history.rate >= LONE_SHARE * flow.history.rate:
                return False
            inside = [part for host in inside for part in (self.parts[host] if host.key.by_ingress else [host])]
        largest = sorted((part.history.rate for part in inside), reverse=True)[:2]
        return sum(largest) <= (1 - _SCATTERED) * flow.history.rate

    def _does_the_job(self, flow: ObservedFlow, narrower: list[ObservedFlow], scattered: bool) -> bool:
        """Whether a sum that has no reroute yet is better moved whole than by its parts."""
        if flow.key.size != "host-pair" and not all(leg.movable for leg in flow.route.legs):
            return False
        if flow.key.by_ingress:
            hashed = bool(flow.route.fabric.routes.spreading)
            if hashed or flow.route.policy or flow.key in self.refused or not scattered:
                return False
        if flow.demand <= _FITS_A_LINK * self.widest_link(flow):
            return True
        outermost = (part for part, parent in parents_among(narrower).items() if not parent)
        return sum(part.demand for part in outermost) < flow.demand / 2

    def _five_tuples(self, pair: ObservedFlow) -> list[ObservedFlow]:
        in_its_place = self.stand_ins.get(pair, ())
        # A greedy pair that has a path to itself gains nothing by parting its streams, whose rates are mostly noise.
        may_trim = not pair.history.greedy or self.most_wanted(pair) > _OVERFULL
        return [
            part
            for part in self.parts[pair]
            if self.is_large(part)
            and (
                part.rerouted
                or (
                    pair.history.mature
                    if part in in_its_place
                    else may_trim and part.history.periods >= PERIODS_TO_LAST
                )
            )
        ]

    def of(self, flow: ObservedFlow) -> list[ObservedFlow]:
        """Those to offer, of a flow and all that are inside it."""
        if flow.key.size == "host-pair":
            narrower = self._five_tuples(flow)
        else:
            narrower = [unit for part in self.parts[flow] for unit in self.of(part)]
        scattered = flow.key.by_ingress and flow.history.stays_scattered(self._is_scattered(flow), self.whole_period)
        if flow.spread and flow.history.rate >= _WELL_SPREAD * flow.demand:
            return [part for part in narrower if part.rerouted]
        if not flow.history.mature or not self.is_large(flow):
            return narrower
        if (
            flow.key.size != "five-tuple"
            and not flow.rerouted
            and (flow in self.stand_ins or not self._does_the_job(flow, narrower, scattered))
        ):
            return narrower
        # A part that is nearly the whole would trim nothing, and where a hash chooses there is no path to trim.
        may_trim = not flow.route.policy and (flow.rerouted or not flow.route.fabric.routes.spreading)
        trims = [part for part in narrower if part.rerouted or (may_trim and part.demand < LONE_SHARE * flow.demand)]
        return [flow, *trims]
