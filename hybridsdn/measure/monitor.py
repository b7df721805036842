"""The sidecar's loop: read the mirrors, and give a report at the end of each period."""

import logging
import time
from collections.abc import Iterator, Sequence

import numpy as np

from hybridsdn.measure import clock
from hybridsdn.measure.capture import SLOTS, Capture
from hybridsdn.measure.headers import Packets, parse
from hybridsdn.measure.top_flows import TopFlows
from hybridsdn.model.clock import end_of_period
from hybridsdn.model.config import MonitorSection
from hybridsdn.model.flows import FlowReport

log = logging.getLogger(__name__)

_SHORTEST_NAP, _LONGEST_NAP = 0.002, 0.1


def _read_all(captures: Sequence[Capture], flows: TopFlows) -> int:
    """Count what has arrived. Returns the most frames that one ring held."""
    batches = [capture.read() for capture in captures]
    parsed = [parse(frames, interface) for interface, frames in enumerate(batches) if len(frames.start)]
    if parsed:
        flows.add(
            Packets(*(np.concatenate(column) for column in zip(*(vars(p).values() for p in parsed), strict=True)))
        )
    return max(len(frames.start) for frames in batches)


def watch(captures: Sequence[Capture], source: str, period: float, settings: MonitorSection) -> Iterator[FlowReport]:
    rng = np.random.default_rng()
    start, nap = clock.now(), _SHORTEST_NAP
    while True:
        flows = TopFlows(settings.top, settings.counters, rng)
        # A sliver of a period would give wild rates.
        end = end_of_period(start + period / 4, period)
        while (now := clock.now()) < end:
            time.sleep(min(nap, end - now))
            # Large batches are cheap, so the naps grow until a ring is a sixteenth full.
            backlog = _read_all(captures, flows)
            nap = min(max(nap / 4 if backlog > SLOTS / 16 else nap * 1.5, _SHORTEST_NAP), _LONGEST_NAP)
        for capture in captures:
            if dropped := capture.drops():
                log.warning("%s: the kernel dropped %d frames, so its rates are too low", capture.interface, dropped)
        yield FlowReport(source, now - start, flows.largest())
        start = now
