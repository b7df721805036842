import pytest

from hybridsdn.measure.counters import CounterRates


def rates(readings, period=1):
    counters, found = CounterRates(), []
    for now, count in readings:
        counters.read({"port": count}, 100 + now, period)
        found.append(counters.rates.get("port"))
    return found


def steady(refresh, seconds, phase=0.0, stop=1e9):
    """Readings, a second apart, of a counter that gains 100 bytes a second until `stop`."""
    return [(now, round(100 * min((now + phase) // refresh * refresh, stop))) for now in range(seconds)]


def test_a_counter_that_goes_backwards_starts_a_new_baseline():
    assert rates(enumerate([0, 100, 300, 50, 60])) == [None, None, 1600, None, 80]


def test_counter_replies_that_come_at_once_give_no_spike():
    readings = [(0, 0), (1, 100), (3, 200), (3.02, 300), (4.02, 400)]
    assert rates(readings) == pytest.approx([None, None, 400, 400, 800])


def test_on_a_fast_switch_a_start_and_a_stop_show_at_once():
    assert rates(enumerate([0, 1, 2, 3, 3, 3, 3, 103, 103]))[3:] == [8, 0, 0, 0, 800, 0]


@pytest.mark.parametrize("refresh", [2, 5, 10])
@pytest.mark.parametrize("phase", [0, 0.5, 1.5])
def test_a_slow_counter_gives_its_true_rate_or_none_until_it_stops(refresh, phase):
    found = rates(steady(refresh, 90, phase, stop=60))
    assert set(found[:58]) == {None, 800} and None not in found[2 * refresh :]
    assert set(found[62 + refresh :]) == {0}


@pytest.mark.parametrize("refresh", [1.5, 4.7, 7.3, 20])
def test_a_refresh_that_drifts_against_the_readings_is_wrong_by_at_most_one_reading(refresh):
    found = rates(steady(refresh, 400))[60:]
    assert 800 * refresh / (refresh + 1) <= min(found) and max(found) <= 800 * refresh / max(refresh - 1, 1) + 1


def test_a_quiet_switch_is_not_taken_for_a_slow_one_once_it_is_busy():
    quiet = [(now, now // 4) for now in range(20)]
    busy = [(20 + n, 4 + 100 * (n + 1)) for n in range(4)]
    assert rates([*quiet, *busy, (24, 404)])[-4:] == [800, 800, 800, 0]
