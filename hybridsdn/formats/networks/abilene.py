"""The two forms in which the Abilene network is passed around. Both list directed links in kbit/s."""

import re

from hybridsdn.formats.networks.builder import NetworkBuilder
from hybridsdn.formats.source import Source
from hybridsdn.model.network import Network


def read_numbered(source: Source, builder: NetworkBuilder) -> Network:
    """A line of counts, a heading, then: index, source, target, weight, capacity."""
    rows = source.rows()
    first, words = next(rows)
    counts = re.findall(r"\d{1,9}", " ".join(words))
    if len(counts) != 2:
        raise source.error(first, "expected 'Node_num: N  Edge_num: M'")
    for switch in range(int(counts[0])):
        builder.switch(first, switch)
    links = 0
    for number, (line, words) in enumerate(rows):
        if not number and not words[0].isdigit():
            continue
        links += 1
        if len(words) != 5:
            raise source.error(line, "expected 'index source target weight capacity'")
        builder.link(line, (words[1], words[2]), words[4], words[3], unit=1e3)
    if links != int(counts[1]):
        raise source.error(first, f"Edge_num says {counts[1]} links, and there are {links}")
    return builder.finish()


def read_named(source: Source, builder: NetworkBuilder) -> Network:
    """A 'router' section of name, city, latitude, longitude; a 'link' section of two names, capacity, weight."""
    section = ""
    for line, words in source.rows():
        if len(words) == 1 and words[0].lower() in ("router", "link"):
            section = words[0].lower()
        elif len(words) < 4:
            columns = "name city latitude longitude" if section == "router" else "source target capacity weight"
            raise source.error(line, f"expected '{columns}'")
        elif section == "router":
            builder.switch(line, words[0], x=words[-1], y=words[-2])
        else:
            builder.link(line, (words[0], words[1]), words[2], words[3], unit=1e3)
    return builder.finish()
