"""The time that a NetFlow v9 or IPFIX record covers, from whichever kind of stamp it has."""

from typing import NamedTuple

from hybridsdn.measure.export.records import Span, signed_difference
from hybridsdn.measure.export.templates import Values

_NTP_EPOCH = 2_208_988_800
# A record may seem to end this long after it was sent, as line cards have clocks of their own. In milliseconds.
_AHEAD = 5000
# An uptime this far behind the estimate means that the exporter has restarted. In milliseconds.
_RESTARTED = 600_000
_YEAR_2000 = 946_684_800_000


class Header(NamedTuple):
    exported: int
    """Seconds since 1970."""
    sequence: int
    uptime: int | None
    """In milliseconds. IPFIX has none."""


class UptimeClock:
    """Owns what is known of one exporter's uptime, against which its records' stamps give their age.

    NetFlow's header states it, and IPFIX may state when the exporter started. Failing both, no record ends in the
    future, so the latest end seen so far gives an age that is never too high by more than a second.
    """

    def __init__(self) -> None:
        self._latest: tuple[int, int] | None = None
        """An end stamp, and when it was exported."""

    def age(self, end: int, header: Header, boot: int | None) -> float:
        """`boot` is systemInitTimeMilliseconds."""
        uptime = header.uptime
        if uptime is None and boot and boot > min(_YEAR_2000, 500 * header.exported):
            uptime = 1000 * header.exported - boot
        if uptime is not None and (age := signed_difference(uptime, end)) > -_AHEAD:
            return max(age, 0) / 1e3
        # The estimate runs a little slow, so that a drift between the two clocks cannot build up.
        age = signed_difference(self._latest[0] + 999 * (header.exported - self._latest[1]), end) if self._latest else 0
        if not 0 < age < _RESTARTED:
            self._latest, age = (end, header.exported), 0
        return age / 1e3


def _from_ntp(stamp: int, exported: int) -> float:
    """Some exporters count from 1970 here, or in plain microseconds or nanoseconds. The nearest reading is meant."""
    seconds, fraction = stamp >> 32, stamp % 2**32 / 2**32
    standard = exported + signed_difference(seconds - _NTP_EPOCH, exported) + fraction
    if abs(standard - exported) < 3600:
        return standard
    return min((standard, seconds + fraction, stamp / 1e6, stamp / 1e9), key=lambda time: abs(time - exported))


_START = ("start_milliseconds", "start_ntp", "start_seconds", "start_microseconds_ago")
_END = ("end_milliseconds", "end_ntp", "end_seconds", "end_microseconds_ago")
_OBSERVED = ("observed_milliseconds", "observed_ntp", "observed_seconds")


def _instant(values: Values, names: tuple[str, str, str] | tuple[str, str, str, str], exported: int) -> float | None:
    """Seconds since 1970. A date of zero is none."""
    if stamp := values.get(names[0]):
        return float(stamp / 1e3)
    if stamp := values.get(names[1]):
        return _from_ntp(stamp, exported)
    if len(names) > 3 and names[3] in values:
        return float(exported - values[names[3]] / 1e6)
    return values.get(names[2]) or None


def span_of(values: Values, header: Header, clock: UptimeClock, boot: int | None) -> Span:
    exported, duration = header.exported, values.get("milliseconds")
    duration = values["microseconds"] / 1e6 if "microseconds" in values else duration and duration / 1e3
    start, end = _instant(values, _START, exported), _instant(values, _END, exported)
    if (until := values.get("end_uptime")) is not None and (end is None or header.uptime is not None):
        since = values.get("start_uptime")
        # Stamps that are both zero were not filled in.
        if until or since:
            if since is not None:
                duration = signed_difference(until, since) / 1e3
            # Old releases of softflowd swap the two.
            if duration and duration < 0 and since is not None:
                until, duration = since, -duration
            return Span(duration, until / 1e3, clock.age(until, header, values.get("boot_milliseconds") or boot))
    if end is None:
        end = _instant(values, _OBSERVED, exported)
    if start is not None:
        if end is None:
            end = max(exported, start) if duration is None else start + duration
        duration = max(end - start, 0.0)
    return Span(duration) if end is None else Span(duration, end, max(exported - end, 0.0))
