"""What the words of a heading say about a column, and what a cell's text says about itself."""

import re
import unicodedata

from hybridsdn.formats.demands.builder import TrafficBuilder
from hybridsdn.formats.rate_units import mentions
from hybridsdn.model.traffic import Unit


def _set(text: str) -> frozenset[str]:
    return frozenset(text.split())


SOURCE = _set("source src from origin ingress orig sender quelle von ursprung origine origen origem bron")
TARGET = _set("target dst dest destination to egress tgt receiver sink ziel nach destino destinazione vers naar")
DEMAND = _set(
    "demand rate traffic bandwidth bw value volume load throughput demands bitrate amount "
    "debit trafic trafico demande demanda verkehr bedarf datenrate bandbreite"
)
_PLAINLY_TIME = _set("time timestamp datetime date t interval period step matrix")
TIME = _PLAINLY_TIME | _set(
    "ts hour minute day weekday week month quarter year epoch slot timeslot timestep snapshot tm scenario sample "
    "hr wk dt round iteration window zeit datum uhrzeit zeitstempel stunde heure jour fecha hora"
)
_AFTER_TIME = TIME | _set("id no nr number index name start end of utc s ms")
NAME = _set("flow name label id")
UNIT = _set("unit units einheit unite unidad")
# Columns by which flows between the same switches differ, and which are sent at once.
FLOW = _set(
    "port sport dport ip addr address mac prefix as asn protocol proto class cos qos dscp tos priority "
    "service application app vlan vrf vpn customer tenant tunnel lsp"
)
# Columns that describe a flow, and so differ between flows that are sent at once.
ABOUT_A_FLOW = _set("remark remarks comment comments note notes description packets pkts duration")
ROW_NUMBER = _set("index idx no nr row unnamed")
LINK_PROPERTY = _set("capacity speed limit weight metric cost price delay latency rtt distance length loss")

_NOT_A_RATE = re.compile(r"%|(?<![a-z])(percent|pct|[km]?pps|packets|pkts|erlangs?|flows)(?![a-z])", re.IGNORECASE)
_SCALED = re.compile(r"(?<![\d.])(1[,.' ]?000|000s|10\^\d|1e\d)(?!\d)|thousand|million|billion", re.IGNORECASE)
_TOTALS = _set("total totals subtotal sum summe gesamt gesamtergebnis ergebnis totale totaal suma somme")
_STATISTICS = _set("all average avg mean median max maximum min minimum peak std stdev count σ")  # noqa: RUF001
_MONTHS = "january february march april may june july august september october november december"
_DAYS = "monday tuesday wednesday thursday friday saturday sunday"
_TIME_NAMES = frozenset(name[:end] for name in f"{_MONTHS} {_DAYS}".split() for end in (3, 9)) | _set(
    "morning noon afternoon evening night"
)
_CLOCK_OR_DATE = re.compile(
    r"(?<![\d.:])(\d\d?[:h][0-5]\d(:\d\d)?(?![\d:])|\d{4}[-/]\d\d?(?![\d/])|\d{4}[-/.]\d\d?[-/.]\d\d?(?![\d.])"
    r"|\d\d?[-/.]\d\d?[-/.](\d\d){1,2}(?![\d.])|\d\d? ?[ap]m\b)|^1\d{9}(\d{3}|\.\d+)?$|^(19|20)\d{6}([-T_]?\d{4,6})?$",
    re.IGNORECASE,
)


def words(cell: str) -> list[str]:
    """In lower case with no accents, split also where a capital or a digit starts, as in srcNode2."""
    plain = "".join(letter for letter in unicodedata.normalize("NFD", cell[:200]) if not unicodedata.combining(letter))
    return re.findall(r"[^\W\d_]+|\d+", re.sub(r"(?<=[a-z])(?=[A-Z][a-z]|ID\b)", " ", plain).lower())


def starts_with(cell: str, vocabulary: frozenset[str]) -> bool:
    return bool(vocabulary.intersection(words(cell)[:1]))


def has_word(cell: str, vocabulary: frozenset[str]) -> bool:
    return not vocabulary.isdisjoint(words(cell))


def heads_times(cell: str) -> bool:
    """True of 'hour of day', and not of 'round trip' or 'sample rate'."""
    return starts_with(cell, _PLAINLY_TIME) or (starts_with(cell, TIME) and _AFTER_TIME.issuperset(words(cell)))


def is_summary(cell: str) -> bool:
    """Whether a label is that of a total or an average."""
    found = words(cell)
    return not _TOTALS.isdisjoint(found) or (len(found) == 1 and found[0] in _STATISTICS)


def sums_up_times(label: str, first: str) -> bool:
    """Whether a label among times is that of a summary. 'Peak' is one after 10:00, and a scenario after 'Low'."""
    among_times = first[:1].isdigit() or is_time(first)
    return is_summary(label) and (among_times or label.lower() == "all" or has_word(label, _TOTALS))


def is_time(cell: str) -> bool:
    """Whether a cell is a date, a time of day, or the name of a day or a month."""
    names = [word for word in words(cell) if not word.isdigit()]
    return bool(_CLOCK_OR_DATE.search(cell[:100])) or (bool(names) and _TIME_NAMES.issuperset(names))


def heading_unit(builder: TrafficBuilder, line: int, cell: str) -> Unit | None:
    """The unit that the heading of some demands states. If it states what is no rate, the user must give one."""
    found = list(mentions(cell))
    rates = {mention.rate: mention.text for mention in found if mention.rate}
    scaled = _SCALED.search(cell) or any(re.fullmatch(r"10+", mention.number) for mention in found)
    if len(rates) == 1 and not scaled:
        return Unit(*rates.popitem(), "from the heading")
    if not (found or scaled or _NOT_A_RATE.search(cell.replace("_", " "))):
        return None
    if not builder.options.unit:
        raise builder.source.error(
            line,
            f"'{cell}' is not a plain rate; say what its numbers are with --unit, like Mbit, B/s, B/5min or GB/h",
        )
    builder.note(f"line {line}: '{cell}' is not a plain rate, so --unit says what its numbers are")
    return None
