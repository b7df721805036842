"""Binds the collectors' ports, and keeps their process running."""

import logging
import socket
from collections.abc import Callable

from hybridsdn.config.schema import Config
from hybridsdn.measure.export import service
from hybridsdn.model.errors import UserError
from hybridsdn.model.flows import Collected, FlowReport, SourceFault
from hybridsdn.openflow.framework import hub
from hybridsdn.process import Child
from hybridsdn.supervisor import Part

log = logging.getLogger(__name__)

_GRACE = 30.0


class Collectors:
    """Owns the collectors' sockets and their child process. The sockets stay open while a dead process is replaced."""

    def __init__(self, config: Config, post: Callable[[Collected], None]) -> None:
        self._config = config
        self._post = post
        settings = config.collectors
        self._wanted = {
            port: name for name, port in (("sflow", settings.sflow_port), ("netflow", settings.netflow_port)) if port
        }
        self._listeners: dict[int, socket.socket] = {}
        self._child: Child | None = None
        self._outdated = False

    def _bind(self) -> tuple[FlowReport, ...]:
        """A report for each port that is not to be had. Forwarding matters more, so that stops nothing."""
        host = self._config.collectors.host
        failures = []
        for port, name in self._wanted.items():
            try:
                if port not in self._listeners:
                    self._listeners[port] = service.listen(host, port)
                    log.info(
                        "collecting %s at %s port %d", "sFlow" if name == "sflow" else "NetFlow and IPFIX", host, port
                    )
                    self._stop_child()
            except OSError as error:
                detail = f"cannot listen on {host} port {port}: {error.strerror}; set 'collectors.{name}_port'"
                fault = SourceFault("not_listening", detail)
                failures.append(FlowReport(f"{name} collector", self._config.period, (), kind="collector", fault=fault))
        return tuple(failures)

    def _stop_child(self) -> None:
        child = self._child
        self._child = None
        if child:
            child.close()

    def reconfigure(self, config: Config) -> None:
        self._config = config
        self._outdated = True

    def _collect(self) -> Collected:
        if self._outdated:
            self._outdated = False
            self._stop_child()
        if self._child is None:
            descriptors = [listener.fileno() for listener in self._listeners.values()]
            self._child = Child(service.__name__, list(map(str, descriptors)), descriptors)
            self._child.channel.send(self._config, _GRACE)
        collected: Collected = self._child.channel.receive(2 * self._config.period + _GRACE)
        return collected

    def step(self, part: Part) -> None:
        """One period's work."""
        period = part.cycle = self._config.period
        part.beat(2 * period)
        if failures := self._bind():
            self._post(Collected(failures, {}))
        if not self._listeners:
            hub.sleep(period)
            return
        try:
            self._post(self._collect())
        except Exception as error:
            self._stop_child()
            raise UserError(f"the collectors' process is replaced after {error!r}") from None

    def close(self) -> None:
        if child := self._child:
            child.process.kill()
