"""Model networks whose switches have quirks, and the two outcomes that are allowed."""

from hybridsdn.formats.generated import leaf_spine
from tests.model.network import ModelNetwork


def network(dpids=None, shape=None, settings=None, **quirks):
    net = ModelNetwork(shape or leaf_spine(), **settings or {})
    for dpid in dpids or net.switches:
        vars(net.switches[dpid].quirks).update(quirks)
    return net


def small(dpids=None, **quirks):
    return network(dpids, leaf_spine(2, 2, 1), **quirks)


def problem(net, *words):
    """The only one."""
    net.run(2.2)
    (text,) = net.status.problems
    assert all(word in text for word in words), text
    return text


def delivers(net):
    net.assert_all_pairs()
    sender, *others = net.hosts
    for _ in range(2):
        net.clear_inboxes()
        net.send(sender, sender.broadcast())
        assert [host.inbox.count(sender.broadcast()) for host in others] == [1] * len(others)
        net.run(1.1)
    assert (net.status.ready, net.status.links) == (True, len(net.wires))
    return net


def works(net):
    assert delivers(net).status.problems == [], net.status.problems
    return net
