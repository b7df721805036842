"""The context that the apps share. One thread owns the controller; everything else posts to it."""

import contextlib
import ipaddress
import logging
import resource
import secrets
import socket
from collections.abc import Callable
from typing import Any, TypeVar

from hybridsdn.control import events, messages
from hybridsdn.control.controller import TICK, Controller
from hybridsdn.control.events import Event
from hybridsdn.control.mastership import Mastership
from hybridsdn.control.messages import Message
from hybridsdn.formats.config import load_config
from hybridsdn.measure import clock
from hybridsdn.model.errors import UserError
from hybridsdn.openflow import framework
from hybridsdn.openflow.collectors import Collectors
from hybridsdn.openflow.connection import Connection
from hybridsdn.openflow.election import Election
from hybridsdn.openflow.framework import CONF, hub, ofproto
from hybridsdn.planning.loading import load_planner
from hybridsdn.planning.problem import PlanningError
from hybridsdn.planning.worker import Worker
from hybridsdn.web.server import ApiServer

log = logging.getLogger(__name__)

MAX_QUEUED_PACKET_INS = 50_000
MAX_QUEUED_PER_PORT = 256
_BATCH = 500
_ANSWER_SECONDS = 10.0
_BREATH = 0.05
_LLDP = b"\x88\xcc"

Answer = TypeVar("Answer")
_Job = Callable[[float], list[Message]]


class Runtime:
    def __init__(self) -> None:
        self._jobs = hub.Queue()
        self._questions = hub.Queue()
        self._connections: dict[int, Connection] = {}
        self._unsent: set[Connection] = set()
        # For each port, how many packet-ins were queued and how many taken. With one writer each, they need no lock.
        self._queued: dict[tuple[int, int], int] = {}
        self._taken: dict[tuple[int, int], int] = {}
        self._worker: Worker | None = None
        self._collectors: Collectors | None = None
        self._breathed = 0.0
        self.give_way: Callable[[], None] = lambda: hub.sleep(0.001)
        """Lets the connections be served, echo replies included, in the middle of long work."""
        most_files = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        resource.setrlimit(resource.RLIMIT_NOFILE, (min(most_files, 65_536), most_files))
        try:
            config = self._config = load_config()
            if ":" in config.algorithm:
                load_planner(config.algorithm)
            # Defaults, so that ryu-manager's own flags still win.
            CONF.set_default("ofp_listen_host", config.openflow.host)
            CONF.set_default("ofp_tcp_listen_port", config.openflow.port)
            # Ryu would fail in a thread with a traceback, or share the port with another controller.
            self.listen().close()
            self._server = ApiServer(config.http, self)
        except UserError as error:
            raise SystemExit(f"hybridsdn: {error}") from None
        self._core = Mastership(
            lambda: Controller(config, secrets.token_bytes(32), self._breathe), bool(config.cluster.etcd)
        )
        self._election = Election(config.cluster, self.post) if config.cluster.etcd else None
        log.info("on %s: OpenFlow at %s port %d", framework.NAME, CONF.ofp_listen_host, CONF.ofp_tcp_listen_port)
        log.info("status at %s/api/v1/status", config.http.url)
        if not ipaddress.ip_address(config.http.host).is_loopback:
            log.warning("HTTP listens beyond loopback with no authentication; anyone there can report flows")
        hub.spawn(self._own)
        hub.spawn(self._server.serve_forever)
        if self._election:
            hub.spawn(self._election.run)

    def listen(self) -> socket.socket:
        host, port = CONF.ofp_listen_host, CONF.ofp_tcp_listen_port
        try:
            return socket.create_server(
                (host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET, backlog=1024
            )
        except OSError as error:
            raise UserError(
                f"cannot listen for OpenFlow on {host} port {port}: {error.strerror}; "
                "stop the other controller, or set 'openflow: {host: ..., port: ...}'"
            ) from None

    def close(self) -> None:
        if self._election:
            self._election.resign()
        if self._worker:
            self._worker.close()
        if self._collectors:
            self._collectors.close()

    def post(self, event: Event) -> None:
        self._jobs.put(lambda now: self._core.handle(event, now))

    def ask(self, question: Callable[[Mastership, float], Answer]) -> Answer:
        """Have the owner look something up, and wait for it."""
        answers = hub.Queue()

        def job(now: float) -> list[Message]:
            answers.put(question(self._core, now))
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
            connection = self._connections[datapath.id] = Connection(datapath)
            return self._core.handle(connection.session.connected(ports), now)

        self._jobs.put(job)

    def switch_down(self, datapath: Any) -> None:
        def job(now: float) -> list[Message]:
            # After a quick reconnect, the old connection closes late.
            if self._connection(datapath) is None:
                return []
            self._disconnect(datapath.id)
            return self._core.handle(events.SwitchGone(datapath.id), now)

        self._jobs.put(job)

    def received(self, reply: Any) -> None:
        port = (reply.datapath.id, reply.match["in_port"]) if reply.msg_type == ofproto.OFPT_PACKET_IN else None

        def job(now: float) -> list[Message]:
            if port:
                self._taken[port] = self._taken.get(port, 0) + 1
            connection = self._connection(reply.datapath)
            event = connection.session.decode(reply) if connection else None
            return self._core.handle(event, now) if event else []

        if port:
            # A lost probe would count against its link.
            crowded = self._jobs.qsize() >= MAX_QUEUED_PACKET_INS and reply.data[12:14] != _LLDP
            if crowded or self._queued.get(port, 0) - self._taken.get(port, 0) >= MAX_QUEUED_PER_PORT:
                return
            self._queued[port] = self._queued.get(port, 0) + 1
        self._jobs.put(job)

    def _connection(self, datapath: Any) -> Connection | None:
        connection = self._connections.get(datapath.id)
        return connection if connection and connection.datapath is datapath else None

    def _disconnect(self, dpid: int) -> None:
        if connection := self._connections.pop(dpid, None):
            self._unsent.discard(connection)
            connection.close()

    def _breathe(self) -> None:
        if clock.now() - self._breathed > _BREATH:
            self.give_way()
            self._breathed = clock.now()

    def _own(self) -> None:
        while True:
            jobs: list[_Job] = []
            with contextlib.suppress(hub.QueueEmpty):
                jobs.append(self._jobs.get(timeout=TICK))
                while len(jobs) < _BATCH:
                    jobs.append(self._jobs.get(block=False))
            self._breathed = clock.now()
            for job in (*jobs, self._core.advance):
                try:
                    self._send(job(clock.now()))
                except Exception:
                    log.exception("internal error; carrying on")
            self._unsent = {connection for connection in self._unsent if not connection.flush()}
            hub.sleep(0)

    def _send(self, outgoing: list[Message]) -> None:
        for message in outgoing:
            self._breathe()
            if isinstance(message, messages.Solve):
                self._questions.put(message.question)
            elif isinstance(message, messages.Disconnect):
                self._disconnect(message.dpid)
            elif connection := self._connections.get(message.dpid):
                connection.queue(message)
                self._unsent.add(connection)

    def _solve(self, worker: Worker) -> None:
        while True:
            try:
                self.post(events.Solved(worker.ask(self._questions.get())))
            except PlanningError as error:
                self.post(events.Solved(None, str(error)))
