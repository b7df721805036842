"""The prefixes of a routed network, and the longest match among them."""

from collections import Counter
from collections.abc import Iterable
from functools import cached_property

from hybridsdn.model.addresses import length_of, network_of, prefix_of
from hybridsdn.model.hosts import Port
from hybridsdn.model.subnets import Attachment


class Prefixes:
    """Owns one fabric's prefixes, and indexes of them that are built when first used. The prefixes never change."""

    def __init__(self, attachments: Iterable[Attachment] = (), others: Iterable[str] = ()) -> None:
        """`others` are routed too, to no one switch."""
        self.attached = {attachment.prefix: attachment for attachment in attachments}
        self._all = {*self.attached, *others}
        self._lengths = sorted({length_of(prefix) for prefix in self._all}, reverse=True)
        self._split: dict[int, set[str]] = {}

    def longest(self, address: str) -> Attachment | None:
        """`address` may be a prefix."""
        holders = (prefix_of(address, length) for length in self._lengths if length <= length_of(address))
        return self.attached.get(next((prefix for prefix in holders if prefix in self._all), ""))

    def is_split(self, prefix: str) -> bool:
        """Whether a longer prefix takes a part of this one."""
        if (length := length_of(prefix)) not in self._split:
            self._split[length] = {prefix_of(other, length) for other in self._all if length_of(other) > length}
        return prefix in self._split[length]

    def own_part(self, prefix: str) -> tuple[str, ...]:
        """A prefix, or the half of it that is left if the other half is a prefix too."""
        network = network_of(prefix)
        halves = list(map(str, network.subnets())) if network.num_addresses > 1 else []
        left = tuple(half for half in halves if half not in self._all)
        return left if len(left) < len(halves) else (prefix,)

    @cached_property
    def subnets(self) -> dict[Port, list[Attachment]]:
        """Those on each port."""
        found: dict[Port, list[Attachment]] = {}
        for attachment in self.attached.values():
            if not attachment.via:
                for number in attachment.ports:
                    found.setdefault(Port(attachment.dpid, number), []).append(attachment)
        return found

    @cached_property
    def next_hops(self) -> dict[str, list[Attachment]]:
        """The routes through each."""
        found: dict[str, list[Attachment]] = {}
        for attachment in self.attached.values():
            if attachment.via:
                found.setdefault(attachment.via, []).append(attachment)
        return found

    @cached_property
    def turning_ports(self) -> set[Port]:
        """The ports that lead to several prefixes of one family, so that traffic may leave where it came in."""
        alike = Counter((each.dpid, each.ports, ":" in each.prefix) for each in self.attached.values())
        prefixes = Counter[tuple[Port, bool]]()
        for (dpid, numbers, is_ipv6), count in alike.items():
            prefixes.update({(Port(dpid, number), is_ipv6): count for number in numbers})
        return {port for (port, _), count in prefixes.items() if count > 1}
