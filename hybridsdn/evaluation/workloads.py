"""The papers' traffic, between the hosts of any network."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from hybridsdn.model.arrays import Floats, Ints
from hybridsdn.model.errors import UserError
from hybridsdn.model.network import Network

# The papers give no numbers for these.
_SWITCHES_A_SERVER = 2
_ASSOCIATIONS_A_SWITCH = 5
_PAIRS_A_SWITCH = 400 / 81
"""As on the HyperX of the planning benchmark."""


class Workload(NamedTuple):
    """Each flow's hosts and rate. Hosts are numbered in the order of their switches."""

    sender: Ints
    receiver: Ints
    rates: Floats


def with_hosts(network: Network, hosts: int) -> Network:
    """Spread evenly over the switches that have some."""
    edges = [position for position, switch in enumerate(network.switches) if switch.hosts] or range(
        len(network.switches)
    )
    counts = dict(zip(edges, map(len, np.array_split(np.arange(hosts), len(edges))), strict=True))
    return replace(
        network, switches=tuple(replace(it, hosts=counts.get(n, 0)) for n, it in enumerate(network.switches))
    )


def homes(network: Network) -> Ints:
    """The position of each host's switch."""
    return np.repeat(np.arange(len(network.switches)), [switch.hosts for switch in network.switches])


def _host_on(switches: Ints, home: Ints, rng: Generator) -> Ints:
    return rng.integers(np.searchsorted(home, switches), np.searchsorted(home, switches, side="right"))


def _ends(kind: str, count: int, home: Ints, rng: Generator) -> tuple[Ints, Ints]:
    edges, anyone = np.unique(home), rng.integers(len(home), size=(2, count))
    if kind == "server":
        servers = _host_on(rng.permutation(edges)[: max(len(edges) // _SWITCHES_A_SERVER, 1)], home, rng)
        return anyone[0], rng.choice(servers, count)
    if kind == "associative":
        subnets, servers = (rng.choice(among, _ASSOCIATIONS_A_SWITCH * len(edges)) for among in (edges, len(home)))
        which = rng.integers(len(subnets), size=count)
        return _host_on(subnets[which], home, rng), servers[which]
    if kind == "switch-pairs":
        fixed = rng.choice(edges, (2, round(_PAIRS_A_SWITCH * len(edges))))
        senders, receivers = fixed[:, rng.integers(fixed.shape[1], size=count)]
        return _host_on(senders, home, rng), _host_on(receivers, home, rng)
    if kind == "server-switches":
        servers = rng.permutation(edges)[: max(len(edges) // _SWITCHES_A_SERVER, 1)]
        return anyone[0], _host_on(rng.choice(servers, count), home, rng)
    return anyone[0], anyone[1]


def generate(
    network: Network,
    flows: int,
    seed: int,
    mean_rate: float = 1e6,
    skew: tuple[float, float] = (0.2, 0.8),
    kinds: Sequence[str] = ("random", "server", "associative"),
    pairs: Sequence[tuple[int, int]] = (),
) -> Workload:
    """Equally many flows of each kind, or between each pair of switches. Rates vary by half of their class's mean."""
    home, rng = homes(network), np.random.default_rng(seed)
    if len(np.unique(home)) < 2 or not np.isin(pairs, home).all():
        raise UserError(f"{network.name}: flows need hosts on the switches at both their ends; set 'hosts'")
    if pairs:
        sender, receiver = (_host_on(np.resize(switches, flows), home, rng) for switches in np.array(pairs).T)
    else:
        shares = np.array_split(np.arange(flows), len(kinds))
        sender, receiver = np.hstack(
            [_ends(kind, len(share), home, rng) for kind, share in zip(kinds, shares, strict=True)]
        )
    (few, most), large = skew, rng.permutation(flows) < round(skew[0] * flows)
    means = mean_rate * np.where(large, most / few, (1 - most) / (1 - few))
    return Workload(sender, receiver, means * rng.uniform(0.5, 1.5, flows))
