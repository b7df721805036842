"""Next hops that a switch falls back on by itself, and that cannot loop however many links fail.

Frames carry no hop count, so a loop would last until the controller ends it. All next hops to a destination,
first choice and backup together, therefore form no cycle. Going straight back does not count as one: a switch
never sends a frame out of the port that it came in on.
"""

from collections.abc import Callable, Collection, Sequence

import numpy as np

from hybridsdn.model.arrays import Bools, Ints
from hybridsdn.model.network import Path
from hybridsdn.routing.graph import NO_LINK, Graph

_TRIES = 4

_Choices = Callable[[int], Sequence[int]]
"""The links that a switch may send on, its first choice first."""


class Backups:
    """Chooses the backup links of one network. It keeps no results."""

    def __init__(self, graph: Graph, reverse: Sequence[int], usable: Bools, ports: Ints) -> None:
        """For each link: the one back over the same cable, whether it may serve in a group, and its port's number."""
        self._graph = graph
        self._head: list[int] = graph.head.tolist()
        self._tail: list[int] = graph.tail.tolist()
        self._reverse = reverse
        self._usable = usable
        self._ports = ports

    def _closes_cycle(self, link: int, choices: _Choices) -> bool:
        head = self._head
        start = self._tail[link]
        back = self._reverse[link]
        seen = {head[link]}
        frontier = [head[link]]
        while frontier:
            for onward in choices(frontier.pop()):
                if onward != NO_LINK and onward != back and (switch := head[onward]) not in seen:
                    if switch == start:
                        return True
                    seen.add(switch)
                    frontier.append(switch)
        return False

    def _serves(self, link: int, choices: _Choices) -> bool:
        return choices(self._head[link])[0] != self._reverse[link] and not self._closes_cycle(link, choices)

    def to(self, destination: int, tree: Sequence[int]) -> list[int]:
        """Each switch's backup link, or NO_LINK."""
        graph = self._graph
        first = np.array(tree)
        tail = graph.tail[:-1]
        distance = graph.distance[destination]
        onward = distance[graph.head[:-1]]
        possible = self._usable & np.append(self._usable, False)[first[tail]] & np.isfinite(onward)
        possible[first[first != NO_LINK]] = False
        # The shortest detour first. Ties go by port and destination, so that they spread and outlast other changes.
        tie = (self._ports * (2 * destination + 1) * 40503 % 65521) / 65521
        cost = (onward + graph.weight[:-1]) * (1 + 1e-9 * tie)

        # Links that lead nearer to the destination can form no cycle.
        nearer = np.flatnonzero(possible & (onward < distance[tail]))
        least = np.full(graph.switches, np.inf)
        np.minimum.at(least, tail[nearer], cost[nearer])
        best = nearer[cost[nearer] == least[tail[nearer]]]
        found = np.full(graph.switches, NO_LINK)
        found[tail[best]] = best

        backups: list[int] = found.tolist()
        others = np.flatnonzero(possible & (found[tail] == NO_LINK))
        tried = [0] * graph.switches
        for link in others[np.lexsort((cost[others], distance[tail[others]]))].tolist():
            switch = self._tail[link]
            if backups[switch] == NO_LINK and tried[switch] < _TRIES and tree[self._head[link]] != self._reverse[link]:
                tried[switch] += 1
                if not self._closes_cycle(link, lambda at: (tree[at], backups[at])):
                    backups[switch] = link
        return backups

    def beside(self, path: Path, tree: Sequence[int], backups: Sequence[int]) -> tuple[dict[int, int], set[int]]:
        """For a reroute: the backup of each switch that holds its rule, and the switches that must give up theirs.

        A default route's backup can lead a rerouted flow back to an earlier switch of its path.
        """
        own = {self._tail[link]: [link, NO_LINK] for link in path if tree[self._tail[link]] != link}
        unsafe: set[int] = set()

        def choices(switch: int) -> tuple[int, int]:
            if rule := own.get(switch):
                return rule[0], rule[1]
            return tree[switch], NO_LINK if switch in unsafe else backups[switch]

        reached = [self._tail[link] for link in path]
        for switch in reached:
            if (backup := choices(switch)[1]) != NO_LINK and self._closes_cycle(backup, choices):
                unsafe.add(switch)
            reached += {self._head[link] for link in choices(switch) if link != NO_LINK} - set(reached)
        for switch, rule in own.items():
            offered = (link for link in (tree[switch], backups[switch]) if link not in (NO_LINK, rule[0]))
            if self._usable[rule[0]]:
                rule[1] = next(
                    (link for link in offered if self._usable[link] and self._serves(link, choices)), NO_LINK
                )
        return {switch: rule[1] for switch, rule in own.items()}, unsafe

    def beside_nested(
        self, ruled: Collection[int], defaults: Sequence[Sequence[int]], backups: Sequence[int]
    ) -> tuple[dict[int, int], set[int]]:
        """The same for reroutes that may catch each other's packets: the backup for each link that a rule sends on.

        Which of a switch's rules a packet meets depends on the packet, so any of them counts as possible.
        """
        possible = [[*links, backup] for links, backup in zip(defaults, backups, strict=True)]
        for link in ruled:
            possible[self._tail[link]].append(link)
        unsafe: set[int] = set()
        reached = sorted({self._tail[link] for link in ruled})
        for switch in reached:
            if backups[switch] != NO_LINK and self._closes_cycle(backups[switch], possible.__getitem__):
                unsafe.add(switch)
                possible[switch].remove(backups[switch])
            reached += sorted({self._head[link] for link in possible[switch] if link != NO_LINK} - set(reached))
        found = {}
        for link in sorted(ruled):
            switch = self._tail[link]
            offered = (other for other in (*defaults[switch], backups[switch]) if other not in (NO_LINK, link))
            usable = (other for other in offered if self._usable[link] and self._usable[other])
            found[link] = next((other for other in usable if self._serves(other, possible.__getitem__)), NO_LINK)
            possible[switch].append(found[link])
        return found, unsafe
