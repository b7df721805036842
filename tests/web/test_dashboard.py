"""The page in Chromium, against model networks. tests/live has it against Open vSwitch."""

import pytest

from hybridsdn.formats.generated import leaf_spine
from hybridsdn.formats.topology import load_topology
from tests.model.network import ModelNetwork
from tests.model.served import served
from tests.outside import ODD_NAME, browser


@pytest.fixture(scope="module")
def page():
    with browser() as page:
        yield page


def test_names_stay_text_and_nothing_comes_from_elsewhere(page, owner):
    page.driver.get_log("browser")
    page.driver.get(owner.url)
    page.wait_for("#flows .moved")
    assert "configured" in page.texts("#counts dd")
    page.click("#flows .moved")
    assert page.wait_for("#detail dd", f"s1 → {ODD_NAME} → s4")
    assert ODD_NAME in page.texts("#tables td") and page.texts("#map .holder text") == ["s1"]
    assert (page.texts("img"), page.driver.title, page.driver.get_log("browser")) == ([], "hybridsdn", [])
    loaded = page.driver.execute_script("return performance.getEntriesByType('resource').map(entry => entry.name)")
    assert loaded and all(name.startswith(owner.url) for name in loaded)


def test_locked_empty_and_disconnected(page):
    net, token = ModelNetwork(leaf_spine()), "0123456789abcdef"
    with served(net, token=token) as owner:
        page.driver.get(owner.url)
        page.wait_for("#health", "Locked")
        page.driver.find_element("id", "token").send_keys(f"{token}\n")
        page.wait_for("#health", "Waiting for switches")
        assert page.wait_for("#map-empty", "No switch is connected") and page.wait_for("#flows-empty", "No monitor")
    page.wait_for("#health", "Disconnected")
    with served(net.start(), owner.port, token=token):
        page.wait_for("#health", "Healthy")


@pytest.mark.parametrize(
    ("name", "layout"),
    [("fat-tree:4", "tiers"), ("hyperx:3x4", "grid"), ("abilene", "coordinates"), ("six-switch", "distance")],
)
def test_the_layout_suits_the_network(page, name, layout):
    network = load_topology(name)
    listed = [{"name": switch.name, "dpid": switch.dpid, "position": switch.position} for switch in network.switches]
    with served(ModelNetwork(network, switches=listed).start()) as owner:
        page.driver.get(owner.url)
        page.wait_for("#map .switch")
        places = [each.get_attribute("transform") for each in page.driver.find_elements("css selector", "#map .switch")]
        assert page.driver.find_element("id", "map").get_attribute("data-layout") == layout
        assert len(set(places)) == len(listed) and "NaN" not in str(places)
