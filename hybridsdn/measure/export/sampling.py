"""Sampling rates: the ways to state one (RFC 3954, 5476 and 5477), and the records that a stated one holds for."""

import math
from collections.abc import Hashable, Iterator
from functools import lru_cache
from typing import TypeVar

from hybridsdn.measure.export.records import Sampling
from hybridsdn.measure.export.templates import Values

MAX_RATE = 2**24 - 1
MAX_STATEMENTS = 4096
"""The rates that are kept for one exporter."""

UNSTATED = Sampling()
Stream = tuple[int, int]
"""An exporter's UDP port and observation domain."""
Scope = tuple[tuple[str, int], ...]
"""The kind and the number of each thing that a rate is stated for."""

_DOMAIN, _SYSTEM = (("domain", 0),), (("system", 0),)

# Values of selectorAlgorithm, and the element that each one's rate starts from.
_ALGORITHMS = {1: "packet_space", 2: "time_interval", 3: "sample_size", 4: "probability"}
_ALGORITHMS |= dict.fromkeys((6, 7, 8), "hash_selected_max")
_PROPERTY_MATCH = 5
_EGRESS = 1
# What a rate can be stated for within an observation domain, the narrowest first.
_SCOPES = ("sequence", "sampler", "template", "interface", "point", "metering_process", "line_card")
# These are numbered across the whole exporter, or are in practice: Cisco describes samplers in a domain of their own.
_EXPORTER_WIDE = ("sampler", "interface", "line_card", "system")

_Name = TypeVar("_Name")
_Value = TypeVar("_Value")


def unknown(detail: str) -> Sampling:
    return Sampling(None, "unknown", detail)


@lru_cache(maxsize=1024)
def checked(rate: float) -> Sampling:
    if 1 <= rate <= MAX_RATE:
        # A probability of 0.001 is not exact in 32 bits.
        return Sampling(round(rate) if abs(rate - round(rate)) < 1e-6 * rate else rate)
    detail = f"it states a sampling rate of 1 in {rate:.10g}"
    if isinstance(rate, int) and 0 < rate < 2**32 and (swapped := int.from_bytes(rate.to_bytes(4, "big"), "little")):
        detail += f", or 1 in {swapped} if its bytes are reversed, as by some MikroTik routers" * (swapped < 2**16)
    return Sampling(None, "absurd", detail)


def _ratio(whole: float, part: float) -> float:
    return whole / part if part else math.inf


def _stated_rates(values: Values) -> Iterator[tuple[str, float]]:
    """Templates often have the elements of several methods, with zeros in those that are not used."""
    get = values.get
    if get("sample_size") and get("population"):
        yield "sample_size", values["population"] / values["sample_size"]
    if "packet_space" in values and (get("packet_interval") or values["packet_space"]):
        interval = get("packet_interval", 1)
        yield "packet_space", _ratio(interval + values["packet_space"], interval)
    if get("time_interval") and "time_space" in values:
        yield "time_interval", (values["time_interval"] + values["time_space"]) / values["time_interval"]
    if get("probability"):
        yield "probability", 1 / values["probability"]
    if get("hash_selected_max") and get("hash_output_max"):
        selected = values["hash_selected_max"] - get("hash_selected_min", 0) + 1
        yield "hash_selected_max", _ratio(values["hash_output_max"] - get("hash_output_min", 0) + 1, selected)
    for name in ("sampling_interval", "random_interval"):
        if get(name):
            yield name, values[name]
    # With no space beside it, some exporters use this element as its predecessor, samplingInterval.
    if get("packet_interval", 0) > 1 and "packet_space" not in values:
        yield "packet_interval", values["packet_interval"]
    if get("population") and "sample_size" not in values:
        yield "population", values["population"]


def stated_in(values: Values) -> Sampling | None:
    """The rate that a record gives in its own fields."""
    algorithm = values.get("algorithm", 0)
    # A filter, or a choice among flows (RFC 7014), leaves the counts of what it selects whole.
    if algorithm == _PROPERTY_MATCH or (values.get("flow_algorithm") and not algorithm):
        return Sampling(1)
    rates = dict(_stated_rates(values))
    if (named := rates.get(_ALGORITHMS.get(algorithm, ""), 1)) != 1:
        return checked(named)
    return checked(next((rate for rate in rates.values() if rate != 1), 1)) if rates else None


def _interface(values: Values) -> int | None:
    """The one at which packets were sampled. Interface 0 means that it is not known."""
    leaving = values.get("direction") == _EGRESS or "input" not in values
    return (leaving and values.get("output")) or values.get("input") or None


def _named_scopes(values: Values) -> dict[str, int]:
    """What a record says that it is of, the narrowest first."""
    named: Values = values | {"interface": _interface(values)}
    return {name: named[name] for name in _SCOPES if named.get(name) is not None}


class SamplingRates:
    """Owns the rates that one exporter has stated in options records, by stream and scope.

    A record gets the rate of the narrowest scope that holds it. It never gets that of a sampler, template or interface
    other than its own: where none fits, its rate is unknown.
    """

    def __init__(self) -> None:
        self._stated: dict[tuple[Stream, Scope], Sampling] = {}
        self._sequences: dict[tuple[Stream, int], tuple[int, ...]] = {}
        """The selectors that a packet passes one after the other."""
        self._attained: dict[tuple[Stream, Scope], Sampling] = {}
        """By the selectors' own counts of packets seen and chosen, for those that state no rate."""
        self._found: dict[Hashable, Sampling] = {}

    def forget(self, stream: Stream) -> None:
        self._stated = {name: rate for name, rate in self._stated.items() if name[0] != stream}
        self._sequences = {name: chain for name, chain in self._sequences.items() if name[0] != stream}
        self._attained = {name: rate for name, rate in self._attained.items() if name[0] != stream}
        self._found.clear()

    def _keep(self, table: dict[tuple[Stream, _Name], _Value], name: tuple[Stream, _Name], value: _Value) -> None:
        if table.pop(name, None) != value:
            self._found.clear()
        table[name] = value
        if len(table) > MAX_STATEMENTS:
            del table[next(iter(table))]

    def learn(self, values: Values, stream: Stream) -> None:
        """Take an options record."""
        named = _named_scopes(values)
        stream = stream[0], values.get("domain") or stream[1]
        if sampling := stated_in(values):
            # Domain 0 stands for the whole exporter (RFC 7011, section 3.1).
            whole = _SYSTEM if "system" in values or not stream[1] else _DOMAIN
            self._keep(self._stated, (stream, tuple(named.items()) or whole), sampling)
        elif "sequence" in named and "sampler" in named:
            chain = tuple(value for name, value in values.items() if name.startswith("sampler"))
            self._keep(self._sequences, (stream, named["sequence"]), chain)
        elif named and values.get("packets_observed") and values.get("packets_selected"):
            attained = checked(values["packets_observed"] / values["packets_selected"])
            self._keep(self._attained, (stream, tuple(named.items())[:1]), attained)

    def of(self, values: Values, stream: Stream, template: int) -> Sampling:
        """The rate for a flow record that states none of its own."""
        question = stream, template, _interface(values), *map(values.get, _SCOPES)
        if (sampling := self._found.get(question)) is None:
            if len(self._found) >= MAX_STATEMENTS:
                self._found.clear()
            sampling = self._found[question] = self._find(_named_scopes(values | {"template": template}), stream)
        return sampling

    def _visible(self, stream: Stream) -> dict[Scope, Sampling]:
        """The statements that a stream's records can fall under. Those of its own domain and port win."""
        port, domain = stream
        # Programs on one machine differ only in their ports, and each speaks for itself.
        speaks = any(other == stream for other, _ in self._stated)
        ranked = sorted(self._stated, key=lambda name: (name[0][1] == domain, name[0][0] == port))
        return {
            scope: self._stated[other, scope]
            for other, scope in ranked
            if (other[0] == port or not speaks) and (other[1] == domain or scope[0][0] in _EXPORTER_WIDE)
        }

    def _find(self, named: dict[str, int], stream: Stream) -> Sampling:
        visible = self._visible(stream)
        if chain := self._sequences.get((stream, named.get("sequence", -1))):
            rates = [_narrowest(visible, {"sampler": selector}) for selector in chain]
            if all(rate and rate.rate for rate in rates):
                return checked(math.prod(rate.rate for rate in rates if rate and rate.rate))
        attained = {scope: rate for (other, scope), rate in self._attained.items() if other == stream}
        found = (
            _narrowest(visible, named) or visible.get(_DOMAIN) or visible.get(_SYSTEM) or _narrowest(attained, named)
        )
        if found:
            return found
        # A record that does not say which sampler or interface it is of takes their rate, if they all have the same.
        possible = {rate for scope, rate in visible.items() if not _excludes(scope, named)}
        if len(possible) == 1:
            return possible.pop()
        # Cisco's unsampled records name sampler 0.
        if "sampler" in named and (visible or named["sampler"]):
            return unknown(f"no options record describes its sampler {named['sampler']}")
        if any(rate != Sampling(1) for rate in visible.values()):
            return unknown(f"it states sampling rates, but none for the records of its template {named['template']}")
        return UNSTATED


def _excludes(scope: Scope, named: dict[str, int]) -> bool:
    return any(named.get(kind, number) != number for kind, number in scope)


def _narrowest(rates: dict[Scope, Sampling], named: dict[str, int]) -> Sampling | None:
    """Of the scopes that share something with a record, one that it wholly fits, or else its sampler's anywhere."""
    for kind, number in named.items():
        sharing = [scope for scope in rates if (kind, number) in scope]
        if fitting := [scope for scope in sharing if not _excludes(scope, named)]:
            return rates[max(fitting, key=len)]
        if kind == "sampler" and len(agreed := {rates[scope] for scope in sharing}) == 1:
            return agreed.pop()
    return None
