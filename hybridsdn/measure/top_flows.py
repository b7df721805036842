"""The largest flows of one period, in memory that does not grow with their number."""

import numpy as np
from numpy.random import Generator

from hybridsdn.measure.headers import Packets, flow_key
from hybridsdn.measure.rcs import Synopsis, hash_keys
from hybridsdn.measure.sampler import IdentitySampler
from hybridsdn.model.flows import FlowKey, MeasuredFlow

_IDENTITIES_PER_FLOW = 16
_LEAST_IDENTITIES = 2048


class TopFlows:
    def __init__(self, top: int, counters: int, rng: Generator) -> None:
        self._top = top
        self._synopsis = Synopsis(counters, rng)
        self._sampler = IdentitySampler(max(_IDENTITIES_PER_FLOW * top, _LEAST_IDENTITIES), rng)

    def add(self, packets: Packets) -> None:
        hashes = hash_keys(packets.keys)
        self._synopsis.add(hashes, packets.length)
        self._sampler.add(packets, hashes)

    def largest(self) -> tuple[MeasuredFlow, ...]:
        """Largest first. A flow is counted apart at each place where it is seen, and its largest count stands.

        A place is an interface with or without a VLAN tag: one mirror can copy a packet as it enters
        and again as it leaves with its SwID.
        """
        samples = self._sampler.samples
        # The sampled packet is proof of that many bytes.
        sizes = np.maximum(self._synopsis.estimate(samples["hash"], samples["length"]), samples["length"])
        found: dict[FlowKey, MeasuredFlow] = {}
        for row in np.argsort(-sizes):
            sample = samples[row]
            key, macs = flow_key(sample["key"].tobytes()), sample["macs"].tobytes()
            if key not in found:
                found[key] = MeasuredFlow(
                    key, round(sizes[row]), int(sample["length"]), macs[6:].hex(":"), macs[:6].hex(":")
                )
            if len(found) == self._top:
                break
        return tuple(found.values())
