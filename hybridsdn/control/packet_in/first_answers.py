"""Answers to new hosts that are about to prove that they are real.

Such a host has no rules yet. Given its answer at once, it would start to talk through the controller. So the answer
waits for the proof and the rules, which saves two of the five packet-ins that a new host costs.
"""

from collections import OrderedDict
from typing import NamedTuple

from hybridsdn.model.hosts import Host
from hybridsdn.packets.frames import Frame

PROOF_SECONDS = 0.1
MAX_AWAITED = 1024


class Answer(NamedTuple):
    sender: Host
    frame: Frame


class FirstAnswers:
    """Owns the hosts whose proof is awaited, and one answer for each. It comes out of `proved` or of `overdue`."""

    def __init__(self) -> None:
        self._due: OrderedDict[str, float] = OrderedDict()
        self._answers: dict[str, Answer] = {}

    def await_proof(self, host: str, uptime: float) -> None:
        if len(self._due) < MAX_AWAITED:
            self._due.setdefault(host, uptime + PROOF_SECONDS)

    def hold(self, host: str, answer: Answer) -> bool:
        """Returns False if the answer is not to wait."""
        return host in self._due and self._answers.setdefault(host, answer) is answer

    def proved(self, host: str) -> Answer | None:
        self._due.pop(host, None)
        return self._answers.pop(host, None)

    def overdue(self, uptime: float) -> list[Answer]:
        found = []
        while self._due and uptime >= self._due[host := next(iter(self._due))]:
            found.append(self.proved(host))
        return [answer for answer in found if answer]
