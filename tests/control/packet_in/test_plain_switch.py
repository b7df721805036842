"""Whatever hosts do, a packet that arrives on a plain learning switch arrives here too, within a second."""

import os

import pytest

from hybridsdn.model.network import Switch, cabled
from tests.model.lan import ControlledWorld, PlainWorld
from tests.model.network import MODES, ModelNetwork
from tests.model.schedule import Schedule

SEEDS = range(*map(int, os.environ.get("SCHEDULE_SEEDS", "0 1").split()))
RING = cabled("ring", [Switch(f"s{n}", n, 0) for n in range(1, 5)], [(n, (n + 1) % 4, 4e6, 1) for n in range(4)])


def compare(seed, mode, vlans, rounds):
    """Returns how many datagrams and leases the plain switch delivered."""
    settings = mode | {"host_timeout": "30s", "probe_interval": "60s"} | ({"vlans": "all"} if any(vlans) else {})
    ours = ControlledWorld(ModelNetwork(RING, seed, **settings))
    worlds = plain, _ = PlainWorld(ours.timeout), ours
    # A single table does not see who sends, so there a host that leaves its old port up must announce its move.
    schedule = Schedule(seed, vlans, quiet_moves=mode["pipeline"] == "multi-table")
    steps = [("start", schedule.start(), [[]]), *schedule.steps(rounds)]
    delivered = 0
    for number, (event, calls, talks) in enumerate(steps):
        for world in worlds:
            for name, *arguments in calls:
                getattr(world, name)(*arguments)
        for pairs in talks:
            expected = plain.talk(pairs)
            assert not expected - ours.talk(pairs), f"step {number}, {event}: {calls}"
            delivered += len(expected)
    assert ours.net.status.problems == []
    return delivered


@pytest.mark.parametrize("seed", SEEDS)
def test_no_packet_is_lost_that_a_plain_switch_delivers(mode, seed):
    """Each mode has VLANs with every other seed."""
    number = seed + MODES.index(mode)
    assert compare(10 * seed + number, mode, (0, 1, 4094) if number % 2 else (0,), rounds=1) > 50
