"""A reload of thousands of routes holds nothing else up. benchmarks/hosts.py times the silences."""

import pytest

from hybridsdn.lab.routed import RoutedLab
from hybridsdn.runtime.launcher import has_ryu
from tests.live import host_experiments as experiments
from tests.live.tools import controlled

pytestmark = pytest.mark.live


def test_the_gateway_answers_throughout_a_large_reload():
    runtime = "ryu" if has_ryu() else "os-ken"
    with controlled(experiments.RING, runtime, kind=RoutedLab, bandwidth=100e6, mirrored=False) as (lab, services):
        with experiments.taps_of(lab) as taps, experiments.Heartbeat(taps[0], taps[2]) as heartbeat:
            before, answers = services.status()["rules"], heartbeat.heard["the gateway"]
            answered_at = set()

            def note_progress(status=services.status):
                found = status()
                answered_at.add((found["rules"], len(answers)))
                return found

            services.status = note_progress
            experiments.reload_routes(lab, services, 3000)
        halfway = {count for rules, count in answered_at if before + 1000 < rules < before + 11_000}
        assert len(halfway) > 5 and services.status()["rules"] > before + 12_000
        assert "disconnected" not in services.log()
