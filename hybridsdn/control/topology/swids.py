"""The VLAN ids in use: a SwID for each switch, and two for each policy that steers."""

import zlib
from collections.abc import Iterable

from hybridsdn.model.policy import Policy
from hybridsdn.routing.fabric import PolicyTags

_IDS = 4094
# Policies start among the upper ids, which datapath ids seldom want.
_POLICY_PAIRS = 1000


class VlanIds:
    """Owns the VLAN ids of switches and policies, and gives none out twice."""

    def __init__(self) -> None:
        self.swids: dict[int, int] = {}
        """Of every known switch, connected or not."""
        self._pairs: dict[tuple[str, str], PolicyTags] = {}

    def _used(self) -> set[int]:
        return {*self.swids.values(), *(tag for pair in self._pairs.values() for tag in pair)}

    def assign(self, dpid: int) -> None:
        """Its datapath id where that is free, so tags are easy to read."""
        swid = (dpid - 1) % _IDS + 1
        used = self._used()
        while swid in used:
            swid = swid % _IDS + 1
        self.swids[dpid] = swid

    def give(self, dpid: int, swid: int) -> None:
        """A switch that had this SwID gets another."""
        holder = next((other for other, its in self.swids.items() if its == swid), dpid)
        self.swids[dpid] = swid
        if holder != dpid:
            self.assign(holder)

    def release(self, dpid: int) -> None:
        del self.swids[dpid]

    def of_policies(self, policies: Iterable[Policy]) -> dict[Policy, PolicyTags]:
        """They follow from a policy's subnets, so that a restarted controller comes to the same."""
        by_ends = {(policy.src, policy.dst): policy for policy in policies}
        used = self._used()
        self._pairs = {ends: pair for ends, pair in self._pairs.items() if ends in by_ends}
        for ends in sorted(by_ends.keys() - self._pairs.keys()):
            tag = _IDS - 2 * (zlib.crc32(repr(ends).encode()) % _POLICY_PAIRS)
            while used & {tag, tag - 1}:
                tag = (tag - 3) % _IDS + 1
            self._pairs[ends] = PolicyTags(tag - 1, tag)
            used |= {tag, tag - 1}
        return {policy: self._pairs[ends] for ends, policy in by_ends.items()}
