"""The context that the apps share. One thread owns the controller; everything else posts to it."""

import contextlib
import ipaddress
import logging
import secrets
import socket
from collections import defaultdict
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from hybridsdn.control import events, messages
from hybridsdn.control.controller import TICK, Controller
from hybridsdn.control.events import Event
from hybridsdn.control.messages import Message
from hybridsdn.formats.config import load_config
from hybridsdn.measure import clock
from hybridsdn.model.errors import UserError
from hybridsdn.openflow import framework
from hybridsdn.openflow.collectors import Collectors
from hybridsdn.openflow.framework import CONF, hub, ofproto
from hybridsdn.openflow.session import Session
from hybridsdn.planning.loading import load_planner
from hybridsdn.planning.problem import PlanningError
from hybridsdn.planning.worker import Worker
from hybridsdn.web.server import ApiServer

log = logging.getLogger(__name__)

MAX_QUEUED_PACKET_INS = 10_000
_BATCH = 200
_ANSWER_SECONDS = 10.0

Answer = TypeVar("Answer")
_Job = Callable[[float], list[Message]]


class _Connection(NamedTuple):
    datapath: Any
    session: Session


def _require_free(host: str, port: int) -> None:
    """The framework would fail in a thread with a traceback, or share the port with another controller."""
    try:
        socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET).close()
    except OSError as error:
        raise UserError(
            f"cannot listen for OpenFlow on {host} port {port}: {error.strerror}; "
            "stop the other controller, or set 'openflow: {host: ..., port: ...}'"
        ) from None


class Runtime:
    def __init__(self) -> None:
        self._jobs = hub.Queue()
        self._questions = hub.Queue()
        self._connections: dict[int, _Connection] = {}
        self._worker: Worker | None = None
        self._collectors: Collectors | None = None
        try:
            self._config = load_config()
            if ":" in self._config.algorithm:
                load_planner(self._config.algorithm)
            # Defaults, so that ryu-manager's own flags still win.
            CONF.set_default("ofp_listen_host", self._config.openflow.host)
            CONF.set_default("ofp_tcp_listen_port", self._config.openflow.port)
            _require_free(CONF.ofp_listen_host, CONF.ofp_tcp_listen_port)
            self._server = ApiServer(self._config.http, self)
        except UserError as error:
            raise SystemExit(f"hybridsdn: {error}") from None
        self._controller = Controller(self._config, secrets.token_bytes(32))
        log.info("on %s: OpenFlow at %s port %d", framework.NAME, CONF.ofp_listen_host, CONF.ofp_tcp_listen_port)
        log.info("status at %s/api/v1/status", self._config.http.url)
        if not ipaddress.ip_address(self._config.http.host).is_loopback:
            log.warning("HTTP listens beyond loopback with no authentication; anyone there can report flows")
        hub.spawn(self._own)
        hub.spawn(self._server.serve_forever)

    def close(self) -> None:
        if self._worker:
            self._worker.close()
        if self._collectors:
            self._collectors.close()

    def post(self, event: Event) -> None:
        self._jobs.put(lambda now: self._controller.handle(event, now))

    def ask(self, question: Callable[[Controller, float], Answer]) -> Answer:
        """Have the owner look something up, and wait for it."""
        answers = hub.Queue()

        def job(now: float) -> list[Message]:
            answers.put(question(self._controller, now))
            return []

        self._jobs.put(job)
        try:
            answer: Answer = answers.get(timeout=_ANSWER_SECONDS)
        except hub.QueueEmpty:
            raise TimeoutError from None
        return answer

    def _start_collecting(self) -> None:
        if self._collectors is None:
            self._collectors = Collectors(self._config, self.post)
            hub.spawn(self._collectors.run)

    def start_polling(self) -> None:
        self._start_collecting()
        self.post(events.StartPolling())

    def start_optimizing(self) -> None:
        self._start_collecting()
        self._worker = Worker(self._config.algorithm)
        hub.spawn(self._solve, self._worker)
        self.post(events.StartOptimizing())

    def switch_up(self, datapath: Any) -> None:
        ports = list(datapath.ports.values())

        def job(now: float) -> list[Message]:
            self._disconnect(datapath.id)
            session = Session(datapath.id)
            self._connections[datapath.id] = _Connection(datapath, session)
            return self._controller.handle(session.connected(ports), now)

        self._jobs.put(job)

    def switch_down(self, datapath: Any) -> None:
        def job(now: float) -> list[Message]:
            # After a quick reconnect, the old connection closes late.
            if self._session(datapath) is None:
                return []
            del self._connections[datapath.id]
            return self._controller.handle(events.SwitchGone(datapath.id), now)

        self._jobs.put(job)

    def received(self, reply: Any) -> None:
        def job(now: float) -> list[Message]:
            session = self._session(reply.datapath)
            event = session.decode(reply) if session else None
            return self._controller.handle(event, now) if event else []

        if reply.msg_type != ofproto.OFPT_PACKET_IN or self._jobs.qsize() < MAX_QUEUED_PACKET_INS:
            self._jobs.put(job)

    def _session(self, datapath: Any) -> Session | None:
        connection = self._connections.get(datapath.id)
        return connection.session if connection and connection.datapath is datapath else None

    def _disconnect(self, dpid: int) -> None:
        if connection := self._connections.pop(dpid, None):
            with contextlib.suppress(OSError):
                connection.datapath.socket.shutdown(socket.SHUT_RDWR)

    def _own(self) -> None:
        while True:
            jobs: list[_Job] = []
            with contextlib.suppress(hub.QueueEmpty):
                jobs.append(self._jobs.get(timeout=TICK))
                while len(jobs) < _BATCH:
                    jobs.append(self._jobs.get(block=False))
            for job in (*jobs, self._controller.advance):
                try:
                    self._send(job(clock.now()))
                except Exception:
                    log.exception("internal error; carrying on")
            # Under eventlet nothing else runs until this thread yields.
            hub.sleep(0)

    def _send(self, outgoing: list[Message]) -> None:
        encoded = defaultdict(list)
        for message in outgoing:
            if isinstance(message, messages.Solve):
                self._questions.put(message.question)
            elif isinstance(message, messages.Disconnect):
                self._disconnect(message.dpid)
            elif connection := self._connections.get(message.dpid):
                encoded[connection.datapath].append(connection.session.encode(message))
        for datapath, parts in encoded.items():
            datapath.send(b"".join(parts))

    def _solve(self, worker: Worker) -> None:
        while True:
            try:
                self.post(events.Solved(worker.ask(self._questions.get())))
            except PlanningError as error:
                self.post(events.Solved(None, str(error)))
