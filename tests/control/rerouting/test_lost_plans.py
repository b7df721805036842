"""A solver's answer that never comes, or comes to the wrong request."""

from hybridsdn.control import events
from hybridsdn.formats.generated import leaf_spine
from tests.model.network import ModelNetwork
from tests.model.traffic import colliding


def test_planning_goes_on_after_a_lost_request_and_its_late_answer_is_ignored():
    net = ModelNetwork(leaf_spine()).start()
    solver, asked = net.solver, []
    net.solver = asked.append
    traffic, _ = colliding(net)
    for _ in range(45):
        if len(asked) < 2:
            traffic.run(1)
    assert (len(asked), net.status.plans) == (2, {"failed": 1})
    net.post(events.Solved(None, "too late", asked[0]))
    assert net.status.plans == {"failed": 1}
    net.post(events.Solved(None, "its own", asked[1]))
    net.solver = solver
    assert traffic.run(2).rules
