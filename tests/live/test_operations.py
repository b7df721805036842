"""An operator's day against Open vSwitch: the dashboard, a trace, a drain."""

import pytest

from hybridsdn.formats.generated import leaf_spine
from hybridsdn.lab.traffic import Transfers, ping_all
from tests.live.experiments import Pings
from tests.live.tools import controlled, ping, rules
from tests.outside import browser, run

pytestmark = pytest.mark.live


def test_an_elephant_appears_is_moved_and_is_shown_with_its_path(runtime):
    with controlled(leaf_spine(2, 2, 2), runtime) as (lab, services), browser() as page:
        page.driver.get(services.client.url)
        page.wait_for("#health", "Healthy")
        services.client.call("POST", "optimizer/pause")
        services.start_monitor()
        Transfers(lab, [("h1", "h3"), ("h2", "h4")], 90, ["--udp", "--bitrate", "1.5M"])
        page.wait_for("#flows tbody tr", "udp 10.0.0.2:")
        assert page.wait_for("#notices", "paused") and not page.texts("#flows .moved")

        services.client.call("POST", "optimizer/resume")
        page.wait_for("#flows .moved")
        page.click("#flows .moved")
        (reroute,) = services.client.reroutes()
        assert page.wait_for("#detail dd", " → ".join(reroute["path"])) and page.texts("#map .holder text") == ["s1"]
        assert len(page.texts("#map .route")) == 2 and page.wait_for("#events", "moves to")
        traced = run("trace", reroute["flow"]["src"], reroute["flow"]["dst"])
        assert traced.returncode == 0 and "table 2, priority 400" in traced.stdout

        pings = Pings(lab, "h1", "h4")
        assert run("drain", "s3").stdout == "s3: drained, and safe to work on\n"
        for cable in (0, 2):
            lab.set_cable(cable, up=False)
        page.wait_for("#notices", "Links down: s1 – s3, s2 – s3")  # noqa: RUF001
        assert pings.stop()[0] == 0 and run("status").returncode == 1


def test_with_sdn_paths_first_new_flows_get_rules_until_the_budget_is_used():
    with controlled(
        leaf_spine(2, 2, 2), "os-ken", {"new_flows": "sdn-path", "rule_budget": 3, "period": "1min"}, mirrored=False
    ) as (lab, services):
        assert ping(lab, "h1", "10.0.0.3") and len(rules(lab, "s1", "table=1")) > 4
        services.wait_for(reroutes=2, updating=False)
        assert any("priority=390" in rule for rule in rules(lab, "s1"))
        assert ping_all(lab)[0] == 0
        services.wait_for(reroutes=6, updating=False)
        assert not any("priority=390" in rule for rule in rules(lab, "s1"))
