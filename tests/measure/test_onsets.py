from hybridsdn.measure.onsets import Onsets
from hybridsdn.model.flows import FlowKey, MeasuredFlow

BAR = 25_000
PAIR = FlowKey("10.0.0.1", "10.0.0.2")


class Wire:
    """Glances 50 ms apart at the running counts of one host pair's flows."""

    def __init__(self, by_pair=True):
        self.onsets = Onsets(1.0, by_pair, 0.0)
        self.counts = {}
        self.now = 0.0

    def glance(self, **sent):
        self.now += 0.05
        for name, size in sent.items():
            for key in (PAIR, PAIR._replace(protocol=6, src_port=ord(name))):
                self.counts[key] = self.counts.get(key, 0) + size
        self.onsets.read([MeasuredFlow(key, size) for key, size in self.counts.items()], self.now)
        return self.onsets.announce(BAR)


def test_a_steady_flow_is_announced_once_and_at_its_rate():
    wire = Wire()
    assert [wire.glance(a=20_000) for _ in range(6)] == [False, True, False, False, False, False]
    assert [(flow.bytes, flow.started) for flow in wire.onsets.recent()] == [(400_000, True)] * 2
    wire.counts = {}
    wire.onsets.begin_period()
    assert not any(wire.glance(a=20_000) for _ in range(40))
    assert [(flow.bytes, flow.started) for flow in wire.onsets.recent()] == [(400_000, False)] * 2


def test_one_burst_and_a_trickle_are_not_announced():
    wire = Wire()
    assert not any([wire.glance(a=10 * BAR), *(wire.glance() for _ in range(10))])
    assert not any(wire.glance(b=BAR // 10) for _ in range(40))


def test_a_flow_that_stops_says_for_how_long_and_is_news_when_it_resumes():
    wire = Wire()
    for size in (20_000, 20_000, 0, 0, 0):
        wire.glance(a=size)
    assert wire.onsets.annotated(MeasuredFlow(PAIR, 1)).idle == 0.15
    assert not any(wire.glance() for _ in range(8)) and not wire.onsets.recent()
    assert [wire.glance(a=20_000) for _ in range(2)] == [False, True]


def test_short_connections_of_one_pair_are_announced_twice_unless_five_tuples_are_the_unit():
    for by_pair, announcements in ((True, 2), (False, 8)):
        wire = Wire(by_pair)
        assert sum(wire.glance(**{name: 20_000}) for name in "abcdefgh" for _ in range(3)) == announcements
