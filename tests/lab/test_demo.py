import pytest

from hybridsdn.config.schema import Config
from hybridsdn.lab.demo import why_nothing_moved
from hybridsdn.lab.throughput_bound import most_throughput

LEAF_SPINE = [(leaf, spine, 4.0) for leaf in range(4) for spine in (4, 5)]
QUIET = {"advisory": False, "problems": [], "sources": [], "elephants": 9, "plans": {}, "max_utilization": 0.9}


@pytest.mark.parametrize(
    ("cables", "pairs", "most"),
    [
        pytest.param(LEAF_SPINE, [(leaf, (leaf + 1) % 4) for leaf in range(4)] * 4, 32, id="uplinks"),
        pytest.param(LEAF_SPINE, [(0, 1), (2, 2)], 8, id="hosts' links"),
        pytest.param([(0, 1, 4.0), (0, 2, 1.0), (2, 1, 9.0)], [(0, 1)] * 3 + [(1, 0)], 9, id="a detour"),
    ],
)
def test_the_bound_is_the_tightest_cut(cables, pairs, most):
    assert most_throughput(6, cables, pairs, 4.0) == pytest.approx(most)


@pytest.mark.parametrize(
    ("status", "reason"),
    [
        ({"plans": {"outdated": 5}}, "came too late"),
        ({"plans": {"failed": 5}}, "no valid plan"),
        ({"elephants": 0}, "elephant"),
        ({"max_utilization": 0.2}, "'min_utilization'"),
        ({"plans": {"outdated": 1, "unchanged": 3}}, "'min_gain'"),
        ({"sources": [{"name": "m", "healthy": False, "state": "stale", "detail": "late"}]}, "m is stale: late"),
    ],
)
def test_a_demo_that_moves_nothing_says_why(status, reason):
    assert reason in why_nothing_moved(QUIET | status, Config())
