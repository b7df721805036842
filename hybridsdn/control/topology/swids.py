"""The VLAN ids in use: a SwID for each switch and for each VLAN on it, and two ids for each policy that steers."""

import zlib
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from itertools import chain

from hybridsdn.model.policy import Policy
from hybridsdn.routing.fabric import PolicyTags

VLAN_IDS = range(1, 4095)
MAX_VLAN_SWIDS = 2800
"""The rest are kept for switches and policies."""

# Policies start among the upper ids, which datapath ids seldom want.
_POLICY_PAIRS = 1000


def _from(ids: Sequence[int], start: int) -> Iterator[int]:
    """All of them, from one position and round to it."""
    start %= len(ids) or 1
    return chain(ids[start:], ids[:start])


class VlanIds:
    """Owns the VLAN ids of switches and policies, and gives none out twice.

    It keeps to the ids that the switches allow for as long as any is free. `outside` shows when that was not enough.
    """

    def __init__(self, allowed: range = VLAN_IDS) -> None:
        self.allowed = allowed
        self.swids: dict[int, int] = {}
        """Of every known switch, connected or not."""
        self._pairs: dict[tuple[str, str], PolicyTags] = {}
        self._of_vlans: dict[tuple[int, int], int] = {}
        """By switch and VLAN."""
        # They start above the ids that most switches want, and go round, so a freed one is not soon used again.
        self._next_for_vlans = len(allowed) // 4

    def _used(self) -> set[int]:
        return {*self.swids.values(), *self._of_vlans.values(), *(tag for pair in self._pairs.values() for tag in pair)}

    @property
    def outside(self) -> int:
        """How many ids in use are not allowed."""
        return sum(tag not in self.allowed for tag in self._used())

    def _free(self, wanted: int) -> int:
        """`wanted` if it is allowed and free, else the next that is."""
        used = self._used()
        ids = chain(_from(self.allowed, wanted - self.allowed.start), _from(VLAN_IDS, wanted - 1))
        return next(tag for tag in ids if tag not in used)

    def assign(self, dpid: int) -> None:
        """Its datapath id where that is free, so tags are easy to read."""
        self.swids[dpid] = self._free(dpid)

    def allow(self, allowed: range) -> None:
        """Ids that are still allowed stay. The others move to ids that no rule has, so no tag changes its meaning."""
        self.allowed = allowed
        self._of_vlans = {place: swid for place, swid in self._of_vlans.items() if swid in allowed}
        self._pairs = {ends: pair for ends, pair in self._pairs.items() if all(tag in allowed for tag in pair)}
        for dpid, swid in sorted(self.swids.items()):
            if swid not in allowed and self._free(dpid) in allowed:
                self.assign(dpid)

    def give(self, dpid: int, swid: int) -> None:
        """A switch that had this SwID gets another."""
        holder = next((other for other, its in self.swids.items() if its == swid), dpid)
        self.swids[dpid] = swid
        self._of_vlans = {place: its for place, its in self._of_vlans.items() if its != swid}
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
            start = zlib.crc32(repr(ends).encode()) % _POLICY_PAIRS
            uppers = chain.from_iterable(_from(ids[:0:-2], start) for ids in (self.allowed, VLAN_IDS))
            tag = next(tag for tag in uppers if used.isdisjoint((tag, tag - 1)))
            self._pairs[ends] = PolicyTags(tag - 1, tag)
            used |= {tag, tag - 1}
        return {policy: self._pairs[ends] for ends, policy in by_ends.items()}

    def recall(self, swids: Mapping[tuple[int, int], int]) -> None:
        """Give VLANs on switches the SwIDs that their rules have, where those are free."""
        used = self._used()
        for place, swid in swids.items():
            if swid in self.allowed and swid not in used:
                self._of_vlans[place] = swid
                used.add(swid)

    def of_vlans(self, wanted: Collection[tuple[int, int]], keep: bool) -> dict[tuple[int, int], int]:
        """A SwID for each switch and VLAN, while any is free. Those not wanted are freed, unless `keep` is set."""
        if not wanted and not self._of_vlans:
            return {}
        used = self._used()
        if not keep:
            self._of_vlans = {place: self._of_vlans[place] for place in wanted if place in self._of_vlans}
        free = (swid for swid in _from(self.allowed, self._next_for_vlans) if swid not in used)
        for place in wanted:
            if place not in self._of_vlans and len(self._of_vlans) < MAX_VLAN_SWIDS and (swid := next(free, None)):
                self._of_vlans[place] = swid
                self._next_for_vlans = swid - self.allowed.start + 1
        return dict(self._of_vlans)
