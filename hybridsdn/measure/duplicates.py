"""Packets that one mirror delivers twice, as when it copies both what enters a switch and what leaves it."""

from collections.abc import Sequence

import numpy as np

from hybridsdn.measure.frames import blocks
from hybridsdn.measure.grouping import Hashes, hash_keys
from hybridsdn.measure.headers import KEY_BYTES, PROTOCOL, VERSION, Dissection, Outcome
from hybridsdn.model.arrays import Bools, Ints
from hybridsdn.model.flows import TCP

REACH = 16_384
"""A copy is known for one if it comes within so many packets."""
MAX_COPIES = 4

_PROBED = 1024
_TRANSPORT_BYTES = 40
# A flow shows that the mirror repeats if so many of its different packets come again, and so large a share of all.
_LEAST_REPEATED, _LEAST_SHARE = 3, 0.2
# Flows too short for that show it together, if nearly all their packets come exactly twice.
_LEAST_PAIRS, _PAIRED_SHARE = 8, 0.8
_MULTIPLIERS = np.random.default_rng(0).integers(2**64, size=(2, KEY_BYTES // 4), dtype=np.uint64) | np.uint64(1)
_FLOW, _SERIAL, _PACKET = range(3)


def _fingerprints(found: Dissection, rows: Ints) -> Hashes:
    """Three lines: a hash of the flow, of what numbers its packets, and of all that a switch or router leaves alone."""
    frames, keys, at = found.frames, found.rows.keys.take(rows, axis=0), found.rows.payload[rows]
    # Copies can differ in their link headers, and so in where the snap length or the padding starts.
    end = frames.start[rows] + np.minimum(frames.captured[rows], found.stated_lengths(rows))
    transport = blocks(frames.buffer, at, _TRANSPORT_BYTES)
    transport *= np.arange(_TRANSPORT_BYTES, dtype=np.uint8) < np.clip(end - at, 0, 255).astype(np.uint8)[:, None]
    ip = blocks(frames.buffer, found.network[rows], 8).view(">u2").astype(np.uint64)
    is_v4, words = keys[:, VERSION] == 4, transport.view(np.uint32)
    flow, payload = hash_keys(keys, _MULTIPLIERS[0]), hash_keys(transport[:, 8:24].copy(), _MULTIPLIERS[1, :4])
    serial = np.where(keys[:, PROTOCOL] == TCP, transport[:, 4:12].copy().view(np.uint64).ravel(), payload)
    serial += ip[:, 2] * is_v4 * _MULTIPLIERS[1, 4]
    size = np.where(is_v4, ip[:, 1], ip[:, 2]) << np.uint64(16) | found.fragment[rows].astype(np.uint64)
    rest = hash_keys(words[:, :5].copy().view(np.uint8), _MULTIPLIERS[1, 5:10]) + size * _MULTIPLIERS[1, 0]
    return np.array([flow, serial, flow + (serial ^ serial >> np.uint64(32)) * _MULTIPLIERS[1, 1] + rest])


def _copies(packets: Hashes) -> tuple[Bools, Ints]:
    """Which packets repeat an earlier one, and how often each comes in all."""
    order = np.argsort(packets, kind="stable")
    again = np.append(False, (np.diff(packets[order]) == 0) & (np.diff(order) <= REACH))
    original = np.cumsum(~again) - 1
    repeats, times = np.empty(len(order), bool), np.empty(len(order), np.int64)
    times[order] = np.bincount(original)[original]
    repeats[order] = again
    return repeats & (times <= MAX_COPIES), times


def _shows_repeating(prints: Hashes) -> bool:
    if np.count_nonzero(np.diff(np.sort(prints[_PACKET])) == 0) < _LEAST_REPEATED:
        return False
    repeats, times = _copies(prints[_PACKET])
    if len(set(prints[_SERIAL, repeats].tolist())) < _LEAST_REPEATED:
        return False
    if (times == 2).mean() >= _PAIRED_SHARE and len(np.unique(prints[_SERIAL, repeats])) >= _LEAST_PAIRS:
        return True
    _, flows, sizes = np.unique(prints[_FLOW], return_inverse=True, return_counts=True)
    different = np.unique(prints[_FLOW, repeats] + prints[_SERIAL, repeats], return_index=True)[1]
    repeated = np.bincount(flows[repeats][different], minlength=len(sizes))
    return bool(((repeated >= _LEAST_REPEATED) & (repeated >= _LEAST_SHARE * sizes)).any())


class Duplicates:
    """Owns the fingerprints of one mirror's latest packets, and whether that mirror is known to repeat packets.

    Some senders' packets are alike in all that is captured. So nothing is dropped until packets that do differ are
    seen to come again, and a packet that comes more than MAX_COPIES times is never dropped. While there is no such
    sign, only the end of each batch is looked at.
    """

    def __init__(self) -> None:
        self._recent: Hashes = np.zeros((3, 0), np.uint64)
        self._repeating = False

    def to_look_at(self, rows: Ints) -> Ints:
        return rows if self._repeating else rows[-_PROBED:]

    def mark(self, found: Dissection, rows: Ints, prints: Hashes) -> None:
        """`rows` are this mirror's packets, and `prints` the fingerprints of those to look at."""
        if not self._repeating:
            probe = np.hstack([self._recent, prints])[:, -_PROBED:]
            if not _shows_repeating(probe):
                self._recent = probe
                return
            prints = _fingerprints(found, rows)
        prints = np.hstack([self._recent, prints])
        repeats, _ = _copies(prints[_PACKET])
        found.outcomes[rows[repeats[-len(rows) :]]] = Outcome.DUPLICATE
        self._repeating = bool(repeats[-REACH:].any())
        self._recent = prints[:, -REACH:]


def mark_duplicates(found: Dissection, mirrors: Sequence[Duplicates], ends: Sequence[int]) -> None:
    """Change the outcome of each later copy. The mirrors' frames follow each other, up to each of `ends`."""
    if not len(counted := np.flatnonzero(found.outcomes == Outcome.COUNTED)):
        return
    parts = np.split(counted, counted.searchsorted(ends[:-1]))
    looked_at = [mirror.to_look_at(rows) for mirror, rows in zip(mirrors, parts, strict=True)]
    prints = _fingerprints(found, np.concatenate(looked_at))
    for mirror, rows, some in zip(mirrors, parts, looked_at, strict=True):
        if len(rows):
            mirror.mark(found, rows, prints[:, : len(some)])
            prints = prints[:, len(some) :]
