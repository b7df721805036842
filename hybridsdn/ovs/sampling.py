"""The sFlow sampling rate that suits a bridge's links."""

from collections.abc import Mapping

from hybridsdn.config.schema import Config
from hybridsdn.measure.shaping import LocalInterface
from hybridsdn.model.network import DEFAULT_CAPACITY
from hybridsdn.ovs.database import Bridge, Row, members

SAMPLES_A_PERIOD = 40
"""What a full link should give."""

_FRAME_BYTES = 1500
_OFFLOADED_FRAME_BYTES = 60_000


def _link_rate(interface: Row, local: LocalInterface | None, config: Config) -> float:
    if configured := config.link_capacity or config.host_link_capacity:
        return configured
    if local and local.shaped_rate:
        return local.shaped_rate
    # No flow comes near the 10 Gbit/s that a veth reports.
    speeds = [] if local and local.is_virtual else members(interface["link_speed"])
    return max(speeds, default=0) or DEFAULT_CAPACITY


def _frames_a_second(rate: float, offloaded: bool) -> float:
    return rate / 8 / (_OFFLOADED_FRAME_BYTES if offloaded else _FRAME_BYTES)


def sampling_rate(bridge: Bridge, links: list[Row], local: Mapping[str, LocalInterface], config: Config) -> int:
    """N, for one packet in N. Open vSwitch has one rate for a bridge, so the slowest of its `links` decides.

    Through the kernel datapath, a host's offloaded frame crosses a veth whole and is sampled as one packet.
    """
    frames = []
    for interface in links:
        found = local.get(interface["name"])
        offloaded = bool(found and found.is_virtual) and not bridge.in_userspace
        frames.append(_frames_a_second(_link_rate(interface, found, config), offloaded))
    slowest = min(frames, default=_frames_a_second(config.link_capacity or DEFAULT_CAPACITY, offloaded=False))
    return max(round(slowest * config.period / SAMPLES_A_PERIOD), 1)
