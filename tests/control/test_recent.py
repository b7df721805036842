import weakref

from hybridsdn.control.recent import ExpiringCache


class Value:
    pass


def test_an_expired_entry_is_freed_long_before_the_cache_is_full():
    cache = ExpiringCache(seconds=1.0, size=1000)
    values = weakref.WeakSet()
    for number in range(100):
        values.add(value := Value())
        cache.put(number, value, number / 4)
    assert len(values) == 5 and cache.get(96, 24.75) and not cache.get(95, 24.75)
