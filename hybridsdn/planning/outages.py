"""What can fail in a network, and what users call it: cables, switches and shared-risk groups."""

import contextlib
import re
from collections import defaultdict
from collections.abc import Collection, Iterable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

from hybridsdn.model.declared import find_switch
from hybridsdn.model.errors import UserError, suggest
from hybridsdn.model.network import Network, Path

KINDS = ("links", "switches", "srlgs")


class Outage(NamedTuple):
    """Links that fail together."""

    name: str
    """As `--fail` takes it."""
    links: frozenset[int]


def without(network: Network, links: Collection[int]) -> Network:
    return replace(network, links=tuple(link for n, link in enumerate(network.links) if n not in links))


class Cabling:
    """Pairs one network's directed links into cables. Every name that it gives, it reads back as the same links."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._switches = {switch.name: position for position, switch in enumerate(network.switches)}
        self.between: dict[frozenset[int], list[list[int]]] = defaultdict(list)
        """The cables between each two switches, as their one or two links."""
        for position, link in enumerate(network.links):
            cables = self.between[frozenset((link.source, link.target))]
            unpaired = [it for it in cables if len(it) == 1 and network.links[it[0]].source == link.target]
            alike = [it for it in unpaired if network.links[it[0]].capacity == link.capacity]
            if unpaired:
                (alike or unpaired)[0].append(position)
            else:
                cables.append([position])

    @cached_property
    def cables(self) -> list[list[int]]:
        return sorted(cable for cables in self.between.values() for cable in cables)

    @cached_property
    def number(self) -> dict[int, int]:
        """For each link that has others beside it, which of the parallel cables it is, from 1."""
        parallel = (cables for cables in self.between.values() if len(cables) > 1)
        return {link: number for cables in parallel for number, cable in enumerate(cables, 1) for link in cable}

    def describe(self, path: Path) -> str:
        """Such as 'A > B #2 > C', where #2 is the second of the cables from A to B."""
        first, *others = self._network.switches_on(path)
        hops = (f"{name} #{self.number[n]}" if n in self.number else name for name, n in zip(others, path, strict=True))
        return " > ".join([first, *hops])

    def _of_switch(self, switch: int) -> frozenset[int]:
        return frozenset(n for n, link in enumerate(self._network.links) if switch in (link.source, link.target))

    @cached_property
    def _groups(self) -> dict[str, frozenset[int]]:
        found: dict[str, frozenset[int]] = defaultdict(frozenset)
        for cable in self.cables:
            for name in (name for link in cable for name in self._network.links[link].srlgs):
                found[name] |= set(cable)
        for position, switch in enumerate(self._network.switches):
            for name in switch.srlgs:
                found[name] |= self._of_switch(position)
        return dict(found)

    @cached_property
    def _cable_of(self) -> dict[str, frozenset[int]]:
        return {self._network.links[link].name: frozenset(cable) for cable in self.cables for link in cable}

    def _ends(self, text: str, exactly: bool) -> list[int] | None:
        """A switch, or two with a comma between them. A name may have commas of its own."""
        splits = [(text[:at], text[at + 1 :]) for at, letter in enumerate(text) if letter == ","]
        for parts in [(text,), *splits]:
            if all(part.strip() in self._switches for part in parts):
                return [self._switches[part.strip()] for part in parts]
        return None if exactly else [find_switch(part.strip(), self._switches) for part in [*splits, (text,)][0]]

    def _between(self, text: str, ends: list[int], number: int | None = None) -> frozenset[int]:
        if len(set(ends)) == 1 and number is None:
            return self._of_switch(ends[0])
        cables = self.between.get(frozenset(ends), [])
        if not cables:
            raise ValueError(f"'{text}' names no link: no cable joins those switches")
        if number is not None and not 1 <= number <= len(cables):
            raise ValueError(f"'{text}' names no link: the cables there are #1 to #{len(cables)}")
        return frozenset(link for cable in (cables if number is None else [cables[number - 1]]) for link in cable)

    def links_of(self, text: str) -> frozenset[int]:
        """For a switch, 'A,B', one cable 'A,B#2', a group or a link's name. ValueError says why it is none."""
        if ends := self._ends(text, exactly=True):
            return self._between(text, ends)
        if (group := text.removeprefix("srlg:")) in self._groups:
            return self._groups[group]
        if text in self._cable_of:
            return self._cable_of[text]
        if group != text:
            raise ValueError(f"there is no shared-risk group '{group}'; {suggest(group, self._groups or ['links'])}")
        try:
            return self._between(text, self._ends(text, exactly=False) or [])
        except ValueError:
            if not (numbered := re.fullmatch(r"(.+,.+?) ?#(\d{1,6})", text)):
                raise
        return self._between(text, self._ends(numbered[1], exactly=False) or [], int(numbered[2]))

    def failing(self, texts: Iterable[str]) -> frozenset[int]:
        try:
            return frozenset(link for text in texts for link in self.links_of(str(text)))
        except ValueError as error:
            raise UserError(f"--fail: {error}") from None

    def _cable(self, cable: list[int]) -> Outage:
        ends = self._network.switches_on((cable[0],))
        number = f"#{self.number[cable[0]]}" if cable[0] in self.number else ""
        # With a switch called London#2, 'Paris,London#2' is taken, and another name has to serve.
        names = [",".join(ends) + number, ",".join(ends[::-1]) + number, *(self._network.links[n].name for n in cable)]
        for name in names:
            with contextlib.suppress(ValueError):
                if self.links_of(name) == set(cable):
                    return Outage(name, frozenset(cable))
        return Outage(names[0], frozenset(cable))

    def outages(self, kind: str) -> list[Outage]:
        """One for each cable, switch or shared-risk group."""
        if kind == "links":
            return list(map(self._cable, self.cables))
        if kind == "switches":
            return [Outage(name, self._of_switch(position)) for name, position in self._switches.items()]
        if kind != "srlgs":
            raise UserError(f"--failures: '{kind}' is not known; {suggest(str(kind), KINDS)}")
        if not self._groups:
            raise UserError(f"--failures: {self._network.name} has no shared-risk groups; give its links an 'srlg'")
        return [Outage(f"srlg:{name}", links) for name, links in self._groups.items()]
