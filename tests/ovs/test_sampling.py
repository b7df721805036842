import pytest

from hybridsdn.config.schema import Config
from hybridsdn.measure.shaping import LocalInterface
from hybridsdn.ovs.database import Bridge
from hybridsdn.ovs.sampling import SAMPLES_A_PERIOD, sampling_rate


@pytest.mark.parametrize(
    ("datapath", "kind", "shaped", "settings", "frames_a_period"),
    [
        ("netdev", "veth", [4e6, 100e6], {}, 4e6 / 12_000),
        ("netdev", "veth", [12e6], {"period": "2s"}, 2000),
        ("netdev", "veth", [4e6], {"link_capacity": "120Mbit"}, 10_000),
        ("system", "", [None], {}, 10e9 / 12_000),
        ("system", "veth", [None], {}, 1e9 / 480_000),
    ],
)
def test_the_slowest_link_when_full_gives_enough_samples(datapath, kind, shaped, settings, frames_a_period):
    local = {f"p{n}": LocalInterface(f"p{n}", "", kind, rate) for n, rate in enumerate(shaped)}
    links = [{"name": name, "link_speed": 10**10} for name in local]
    bridge = Bridge({"datapath_type": datapath}, [], None, [], [], links)
    rate = sampling_rate(bridge, links, local, Config.model_validate(settings))
    assert frames_a_period / rate == pytest.approx(SAMPLES_A_PERIOD, rel=0.1)
