"""Sends a monitor's reports from a thread, so that a slow or absent controller does not stop the capture."""

import contextlib
import logging
import queue
import threading

from hybridsdn.model.flows import FlowReport
from hybridsdn.web.client import Client

log = logging.getLogger(__name__)


class Reporter:
    """Owns the one report that waits to be sent, and what the controller last answered."""

    def __init__(self, client: Client) -> None:
        self._client = client
        self.reaching: bool | None = None
        self.onset_bytes: float | None = None
        self._latest: queue.Queue[FlowReport] = queue.Queue(maxsize=1)
        threading.Thread(target=self._run, daemon=True).start()

    def send(self, report: FlowReport) -> None:
        """Replaces a report that is still waiting."""
        with contextlib.suppress(queue.Empty):
            self._latest.get_nowait()
        self._latest.put(report)

    def _run(self) -> None:
        while True:
            try:
                self.onset_bytes = self._client.report(self._latest.get())
            except Exception as error:
                # Whatever the cause, the thread must live to send the next report.
                if self.reaching is not False:
                    cause = getattr(error, "reason", error)
                    log.warning("cannot report to %s: %s; trying again each period", self._client.url, cause)
                self.reaching = False
                self.onset_bytes = None
            else:
                if not self.reaching:
                    log.info("the controller is taking reports")
                self.reaching = True
