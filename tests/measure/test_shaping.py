import pytest

from hybridsdn.measure.shaping import ROOT, Qdisc, TrafficClass, shaped_rate

ONE, TEN = 1 << 16, 10 << 16
HTB = Qdisc("htb", ONE, ROOT, default_class=ONE | 1)


@pytest.mark.parametrize(
    ("qdiscs", "classes", "rate"),
    [
        pytest.param([Qdisc("noqueue", 0, ROOT)], [], None, id="nothing"),
        pytest.param([HTB, Qdisc("netem", TEN, ONE | 1)], [TrafficClass(ONE | 1, ROOT, 4)], 4, id="Mininet's delay"),
        pytest.param([HTB, Qdisc("tbf", TEN, ONE | 1, 3)], [TrafficClass(ONE | 1, ROOT, 4)], 3, id="tighter below"),
        pytest.param([Qdisc("netem", ONE, ROOT), Qdisc("tbf", TEN, ONE | 1, 3)], [], 3, id="tbf under netem"),
        pytest.param([Qdisc("prio", ONE, ROOT), Qdisc("tbf", TEN, ONE | 1, 3)], [], None, id="one band of several"),
        pytest.param([HTB], [TrafficClass(ONE | 2, ROOT, 4)], None, id="no default class"),
        pytest.param(
            [HTB],
            [TrafficClass(ONE | 9, ROOT, 10), TrafficClass(ONE | 1, ONE | 9, 8), TrafficClass(ONE | 2, ONE | 9, 8)],
            10,
            id="queues that share a parent",
        ),
        pytest.param(
            [HTB], [TrafficClass(ONE | 9, ROOT, 10), TrafficClass(ONE | 1, ONE | 9, 8)], 8, id="a queue's ceiling"
        ),
        pytest.param(
            [Qdisc("hfsc", ONE, ROOT)], [TrafficClass(ONE, ROOT), TrafficClass(ONE | 1, ONE, 5)], 5, id="hfsc"
        ),
    ],
)
def test_the_rate_is_what_the_whole_tree_lets_through(qdiscs, classes, rate):
    assert shaped_rate(qdiscs, classes) == rate
