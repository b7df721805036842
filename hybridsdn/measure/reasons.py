"""Why a record or a frame gives no flow, in words."""

from collections.abc import Mapping

MAX_REASONS = 32
"""Of one source. A newer monitor may give reasons that are not known here."""
IDLE = "idle"
"""The state of an exporter that has given no flow, and perhaps had none to give. It counts as healthy."""

REASONS = {
    "not_ip": "not IPv4 or IPv6",
    "cut_short": "cut off before the end of what is read",
    "malformed": "with an impossible IP header",
    "unknown_link": "of a link type that cannot be read",
    "mirror_fragment": "later fragments of a remote mirror's packets, whose size the first fragment gave",
    "duplicate": "seen before",
    "no_addresses": "with no IP addresses",
    "no_byte_count": "with no count of bytes",
    "no_template": "sets of records whose template did not come",
    "unknown_type": "of a type that is not read",
    "discarded": "reports of dropped packets",
    "trailing_bytes": "datagrams with more after their message",
    "absurd_sampling": "with an impossible sampling rate",
    "impossible": "of more than a petabyte",
    "stale": "of flows that had ended",
    "idle": "of flows that had sent nothing",
    "first_piece": "first pieces of flows, which do not tell what time they cover",
    "over_limit": "small flows past the limit on flows kept",
}


def in_words(left_out: Mapping[str, int]) -> str:
    """The most frequent first, each with the name that JSON gives it."""
    ranked = sorted(left_out.items(), key=lambda item: -item[1])
    return "; ".join(f"{count:,} {REASONS.get(reason, 'others')} ({reason})" for reason, count in ranked)
