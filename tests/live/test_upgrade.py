"""This controller takes over the rules that a released one left, while their traffic flows."""

import json

import pytest

from hybridsdn.runtime.launcher import has_ryu
from tests.live.upgrade import RELEASES, assert_upgrade_changes_nothing, load, upgrade_lab

pytestmark = pytest.mark.live


@pytest.fixture(scope="module")
def lab():
    with upgrade_lab() as lab:
        # The hosts knew each other before the old controller went.
        lab.net.staticArp()
        yield lab


@pytest.mark.parametrize(
    ("tables", "runtime"),
    [
        ("b373f82/tags-multi-table", "ryu" if has_ryu() else "os-ken"),
        ("b373f82/tags-single-table", "os-ken"),
        ("b373f82/destination-multi-table", "os-ken"),
        ("b373f82/destination-single-table", "os-ken"),
    ],
)
def test_an_upgrade_loses_no_packet_and_changes_no_rule(lab, tables, runtime):
    saved = json.loads((RELEASES / f"{tables}.json").read_text())
    load(lab, saved["tables"])
    assert_upgrade_changes_nothing(lab, runtime, saved)
