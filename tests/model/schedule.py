"""A seeded schedule of what hosts do, to be run on two networks and compared.

A world has numbered slots, which are edge ports, and named stations. The first `SHARED` slots stay up and hold any
number of stations, as a hypervisor's uplink does. Each of the others holds one, and is down while it has none.
"""

import random
from dataclasses import dataclass, replace
from itertools import count

SHARED, SLOTS = 4, 10
EVENTS = (
    *("join", "leave", "move", "new MAC", "new address", "address reuse", "DHCP lease", "silent host"),
    *("router failover", "idle"),
)


@dataclass(frozen=True)
class Place:
    """All that a world needs to set a station up."""

    slot: int
    mac: str
    number: int
    """The last part of its addresses."""
    vlan: int = 0


class Schedule:
    """`steps` gives each event as calls to make on a world, with the pairs that then try to talk."""

    def __init__(self, seed, vlans=(0,), quiet_moves=True):
        self.rng = random.Random(seed)
        self.vlans, self.quiet_moves = vlans, quiet_moves
        self.stations = {}
        self._numbers = count(1)

    def _free_slot(self):
        taken = {place.slot for place in self.stations.values()}
        return self.rng.choice([slot for slot in range(SLOTS) if slot < SHARED or slot not in taken])

    def _mac(self):
        return f"02:00:00:01:00:{next(self._numbers):02x}"

    def _new_place(self):
        return Place(self._free_slot(), self._mac(), next(self._numbers), self.rng.choice(self.vlans))

    def _put(self, name, place):
        self.stations[name] = place
        return "put", name, place

    def _remove(self, name):
        del self.stations[name]
        return "remove", name

    def _calls(self, event, name):
        """Returns the station that the event is about, and the calls."""
        place, new = self.stations[name], f"n{next(self._numbers)}"
        match event:
            case "join":
                return new, [self._put(new, self._new_place()), ("announce", new)]
            case "silent host":
                return new, [self._put(new, self._new_place())]
            case "leave":
                return None, [self._remove(name)]
            case "move":
                quiet = self.rng.random() < 0.5 and (self.quiet_moves or place.slot >= SHARED)
                moved = self._put(name, replace(place, slot=self._free_slot()))
                return name, [moved] if quiet else [moved, ("announce", name)]
            case "new MAC":
                return name, [self._remove(name), self._put(name, replace(place, mac=self._mac()))]
            case "new address":
                return name, [self._put(name, replace(place, number=next(self._numbers)))]
            case "address reuse":
                heir = replace(place, slot=self._free_slot(), mac=self._mac())
                return new, [self._put(name, replace(place, number=next(self._numbers))), self._put(new, heir)]
            case "DHCP lease":
                client = replace(self._new_place(), vlan=place.vlan)
                return new, [self._put(new, client), ("lease", new, name)]
            case "router failover":
                # The backup takes the address, and with VRRP the virtual MAC address too.
                backup = replace(place, slot=self._free_slot(), mac=self.rng.choice([place.mac, self._mac()]))
                return new, [self._remove(name), self._put(new, backup), ("announce", new)]
        return name, [("idle", self.rng.choice([0.6, 1.4]))]

    def start(self):
        """Each VLAN has the same MAC and IP addresses at first."""
        first = [(self._mac(), next(self._numbers)) for _ in range(4)]
        return [
            self._put(f"v{vlan}n{number}", Place(self._free_slot(), mac, number, vlan))
            for vlan in self.vlans
            for mac, number in first
        ]

    def steps(self, rounds, events=EVENTS):
        for event in (event for _ in range(rounds) for event in self.rng.sample(events, len(events))):
            subject, calls = self._calls(event, self.rng.choice(sorted(self.stations)))
            places = self.stations
            pairs = [
                (a, b) for a in sorted(places) for b in sorted(places) if a != b and places[a].vlan == places[b].vlan
            ]
            outgoing = [pair for pair in pairs if pair[0] == subject]
            incoming = [pair for pair in pairs if pair[1] == subject]
            # Whoever speaks first teaches the network, so each side is first in turn.
            sides = self.rng.sample([outgoing, incoming], 2)
            rounds_of_pairs = [self.rng.sample(side, min(len(side), 2)) for side in sides]
            others = [pair for pair in pairs if subject not in pair]
            rounds_of_pairs[-1] += self.rng.sample(others, min(len(others), 2))
            yield event, calls, rounds_of_pairs
