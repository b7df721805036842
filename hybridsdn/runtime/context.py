"""The context that the apps share. One thread owns the controller; everything else posts to it."""

import contextlib
import functools
import logging
import os
import secrets
import signal
import sys
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from hybridsdn import systemd
from hybridsdn.config.schema import Config
from hybridsdn.config.sections import is_loopback
from hybridsdn.control import events, messages
from hybridsdn.control.controller import TICK, Controller
from hybridsdn.control.events import Event
from hybridsdn.control.mastership import Mastership
from hybridsdn.control.messages import Message
from hybridsdn.control.operator.reload import changed_keys
from hybridsdn.control.operator.status import status
from hybridsdn.formats.config import load_config
from hybridsdn.journal import Journal, set_up_log
from hybridsdn.measure import clock
from hybridsdn.measure.netlink import InterfaceWatcher, read_interfaces
from hybridsdn.model.errors import UnfinishedError, UserError
from hybridsdn.model.flows import Collected, FlowReport
from hybridsdn.openflow import framework
from hybridsdn.openflow.connections import Connections
from hybridsdn.openflow.framework import hub
from hybridsdn.openflow.listening import OpenFlowListener
from hybridsdn.planning.loading import load_planner
from hybridsdn.process import allow_many_files
from hybridsdn.routing.modes import MODES
from hybridsdn.runtime.collectors import Collectors
from hybridsdn.runtime.election import LOOK_EVERY, Election
from hybridsdn.runtime.garbage import GarbageSweeper, collection_paused
from hybridsdn.runtime.hooks import Hooks
from hybridsdn.runtime.ospf_reader import follow_database
from hybridsdn.runtime.questions import Question
from hybridsdn.runtime.reload_socket import RELOAD_SOCKET_VARIABLE, ReloadSocket
from hybridsdn.runtime.solver import Solver
from hybridsdn.runtime.state_file import StateFile, default_path
from hybridsdn.runtime.user_apps import check_web_ports
from hybridsdn.supervisor import Part, Supervisor
from hybridsdn.web.access import Access
from hybridsdn.web.server import ApiServer

log = logging.getLogger(__name__)

MAX_QUEUED_PACKET_INS = 50_000
_BATCH = 500
_ANSWER_SECONDS = 10.0
_STALLED_ANSWER_SECONDS = 1.0
_UNFIT_TO_LEAD_SECONDS = 30.0
_STATUS_EVERY = 5.0
_RELOAD_LOOK_EVERY = 0.1
_YIELD_EVERY = 0.05
_SHORT_TIME_SLICE = 0.001

Answer = TypeVar("Answer")
_Job = Callable[[float], list[Message]]


def _usable(config: Config) -> Config:
    if ":" in config.algorithm:
        load_planner(config.algorithm)
    return config


class Runtime:
    """Owns the core, the queue of work for it, the switches' send queues, and the helper threads and processes.

    Only the owner thread touches the core. Other threads call `post`, or `ask` if they need an answer, and their work
    is done in order of arrival. An exception in one piece of work is reported and does not stop the next.
    """

    def __init__(self) -> None:
        self._jobs = hub.Queue()
        self._connections = Connections()
        self._solver: Solver | None = None
        self._collectors: Collectors | None = None
        self._yielded_at = 0.0
        self.give_way: Callable[[], None] = lambda: hub.sleep(0.001)
        """Lets the connections be served, echo replies included, in the middle of long work."""
        self._hung_up = False
        self._reloading = threading.Lock()
        self._sweeper = GarbageSweeper()
        self.hooks = Hooks()
        self.journal = Journal()
        self.supervisor = Supervisor(hub.spawn)
        self._owner = self.supervisor.part("core")
        allow_many_files()
        try:
            config = self._config = _usable(load_config())
            check_web_ports(config.http)
            self.listening = OpenFlowListener(config.openflow)
            self._server = ApiServer(config.http, self)
            set_up_log(config.log.format, config.log.level)
            logging.getLogger("hybridsdn").addHandler(self.journal)
            with systemd.checking_configuration():
                self._store = self._open_store(config)
            reload_path = os.environ.get(RELOAD_SOCKET_VARIABLE)
            self._reload_socket = ReloadSocket(Path(reload_path), self.reload) if reload_path else None
        except UserError as error:
            raise SystemExit(f"hybridsdn: {error}") from None
        self._core = Mastership(
            lambda: Controller(self._config, secrets.token_bytes(32), self._yield_cpu), bool(config.cluster.etcd)
        )
        self.listening.announce()
        log.info("dashboard at %s/ and status at %s/api/v1/status", config.http.url, config.http.url)
        if not is_loopback(config.http.host) and not self._server.access.token:
            log.warning("HTTP has no 'http.token', so callers beyond loopback are refused, monitors too")
        self.last_status = status(self._core, clock.now())
        """At most a few seconds old while the owner works. It is for when the owner does not answer."""
        self._status_at = clock.now()
        self._start_threads(config)
        # On os-ken this is not the main thread, and the launcher does it.
        if framework.ON_RYU:
            self.finish_start()

    def finish_start(self) -> None:
        """For the main thread. A SIGHUP that the command has held back since its start now causes a reload."""
        signal.signal(signal.SIGHUP, lambda *_: self.hang_up())
        signal.pthread_sigmask(signal.SIG_UNBLOCK, {signal.SIGHUP})
        systemd.notify_ready()

    def _open_store(self, config: Config) -> Election | StateFile:
        """Where the operator's orders are kept."""
        if config.cluster.etcd:
            return Election(config.cluster, self.post, lambda: self._owner.silent_for < _UNFIT_TO_LEAD_SECONDS)
        return StateFile(Path(config.state_file or default_path(self.listening.port)), self.post)

    def _start_threads(self, config: Config) -> None:
        run = self.supervisor.run
        run("core", self._own, longest_pause=TICK)
        run("http", lambda _: self._server.handle_request())
        run("reload", self._reload_on_signal)
        if self._reload_socket:
            run("reload socket", self._reload_socket.step)
        run("watchdog", self.supervisor.log_stalls)
        # Off Linux there is no shaping to read, and the status tells of any capacity that is then a guess.
        with contextlib.suppress(OSError):
            run("shaping", functools.partial(self._read_shaping, InterfaceWatcher()))
        run("etcd" if config.cluster.etcd else "state-file", self._store.step, longest_pause=LOOK_EVERY)
        if not MODES[config.mode].owns_default_routes:
            run("ospf", lambda _: follow_database(self._config.ospf.socket, self.post))

    def _read_shaping(self, watcher: InterfaceWatcher, _: Part) -> None:
        self.deliver(events.InterfacesRead(read_interfaces()))
        watcher.wait()

    def hang_up(self) -> None:
        """Safe in a signal handler."""
        self._hung_up = True

    def _take_config(self, config: Config, access: Access, now: float) -> list[str]:
        """All of a reload is this one job of the owner, so it happens whole or not at all."""
        changed = changed_keys(self._core.controller.view, config)
        try:
            outgoing = self._core.reconfigure(config, now)
        except Exception:
            self._send(self._core.reconfigure(self._config, now))
            raise
        self._config = config
        self._server.access = access
        set_up_log(config.log.format, config.log.level)
        if self._collectors and {"period", "monitor", "collectors", "vlans"}.intersection(changed):
            self._collectors.reconfigure(config)
        log.info("reloaded: %s", f"{', '.join(changed)} changed" if changed else "nothing changed")
        self._send(outgoing)
        return changed

    def _note_refusal(self, cause: str) -> list[Message]:
        self._core.controller.reload_refused(cause)
        return []

    def _read_config(self) -> Config:
        """A file with thousands of routes takes seconds, in which every wait of another thread costs a time slice."""

        def read() -> Config | UserError:
            # Ryu's pool of threads would print a traceback for an exception.
            try:
                return load_config()
            except UserError as error:
                return error

        usual = sys.getswitchinterval()
        sys.setswitchinterval(_SHORT_TIME_SLICE)
        try:
            with collection_paused():
                found = framework.beside_others(read)
        finally:
            sys.setswitchinterval(usual)
        if isinstance(found, UserError):
            raise found
        return _usable(found)

    def reload(self) -> list[str]:
        """Returns the keys that have changed. Reloads take turns, so an older file never replaces a newer one."""
        if not self._reloading.acquire(timeout=_ANSWER_SECONDS):
            raise TimeoutError
        try:
            config = self._read_config()
            access = Access(config.http)
            return self.ask(lambda core, now: self._take_config(config, access, now))
        except UserError as error:
            cause = "; ".join(str(error).splitlines())
            log.warning("not reloaded, so the old configuration stays: %s", cause)
            self._jobs.put(lambda now: self._note_refusal(cause))
            raise
        finally:
            self._reloading.release()

    def _reload_on_signal(self, part: Part) -> None:
        hub.sleep(_RELOAD_LOOK_EVERY)
        if self._hung_up:
            self._hung_up = False
            part.beat(2 * _ANSWER_SECONDS)
            try:
                with contextlib.suppress(UserError, UnfinishedError):
                    self.reload()
            except TimeoutError:
                # Nobody is there to be told and to try again.
                self._hung_up = True

    def close(self) -> None:
        self.supervisor.close()
        self._store.close()
        if self._solver:
            self._solver.close()
        if self._collectors:
            self._collectors.close()

    def post(self, event: Event) -> None:
        """Reports and plans go by way of the optimizer app, if it is loaded."""
        if isinstance(event, FlowReport | Collected) and self.hooks.on_report:
            self.hooks.on_report(event)
        elif isinstance(event, events.Solved) and self.hooks.on_plan:
            self.hooks.on_plan(event)
        else:
            self.deliver(event)

    def deliver(self, event: Event) -> None:
        self._jobs.put(lambda now: self._core.handle(event, now))

    def ask(self, work: Callable[[Mastership, float], Answer]) -> Answer:
        """Have the owner do something, and wait for its result or exception. After a TimeoutError it is never done."""
        question: Question[Answer] = Question()

        def job(now: float) -> list[Message]:
            question.answer(lambda: work(self._core, now))
            return []

        self._jobs.put(job)
        return question.wait(_STALLED_ANSWER_SECONDS if self._owner.stalled else _ANSWER_SECONDS)

    def _start_collecting(self) -> None:
        if self._collectors is None:
            self._collectors = Collectors(self._config, self.post)
            self.supervisor.run("collectors", self._collectors.step)

    def start_polling(self) -> None:
        self._start_collecting()
        self.post(events.StartPolling())

    def start_optimizing(self) -> None:
        self._start_collecting()
        self._solver = Solver(lambda: self._config, self.post)
        self.supervisor.run("solver", self._solver.step)
        self.post(events.StartOptimizing())

    def _handle(self, found: list[Event], now: float) -> list[Message]:
        return [message for event in found for message in self._core.handle(event, now)]

    def switch_up(self, datapath: Any) -> None:
        self._jobs.put(lambda now: self._handle(self._connections.opened(datapath), now))

    def switch_down(self, datapath: Any) -> None:
        self._jobs.put(lambda now: self._handle(self._connections.closed(datapath), now))

    def received(self, reply: Any) -> None:
        def job(now: float) -> list[Message]:
            reply.datapath.backlog.take(reply)
            lost_on = reply.datapath.backlog.take_loss()
            losses = [] if lost_on is None else [events.PacketInsLost(reply.datapath.id, lost_on)]
            return self._handle([*self._connections.received(reply), *losses], now)

        if reply.datapath.backlog.admit(reply, crowded=self._jobs.qsize() >= MAX_QUEUED_PACKET_INS):
            self._jobs.put(job)

    def _send_answers(self, _: float) -> list[Message]:
        """What packet-ins have caused goes out before the core's next piece of long work."""
        self._connections.flush()
        return []

    def _settle_connections(self, now: float) -> list[Message]:
        return self._handle(self._connections.advance(now), now)

    def _yield_cpu(self) -> None:
        if clock.now() - self._yielded_at > _YIELD_EVERY:
            self._owner.beat()
            self.give_way()
            self._yielded_at = clock.now()

    def _show_apps(self, now: float) -> list[Message]:
        self.hooks.look(self._core.controller)
        return []

    def _own(self, part: Part) -> None:
        jobs: list[_Job] = []
        with contextlib.suppress(hub.QueueEmpty):
            jobs.append(self._jobs.get(timeout=TICK))
            while len(jobs) < _BATCH:
                jobs.append(self._jobs.get(block=False))
        self._yielded_at = clock.now()
        for job in (*jobs, self._send_answers, self._settle_connections, self._core.advance, self._show_apps):
            try:
                self._send(job(clock.now()))
            except Exception as error:
                part.failed(error)
        self._connections.flush()
        if clock.now() - self._status_at > _STATUS_EVERY:
            self._status_at = clock.now()
            self.last_status = status(self._core, self._status_at)
            self._sweeper.sweep_if_due(busy=self.last_status.updating)
        hub.sleep(0)

    def _send(self, outgoing: list[Message]) -> None:
        counter_reads: list[messages.ToSwitch] = []
        for message in outgoing:
            if isinstance(message, messages.COUNTER_READS) and self.hooks.on_counters_due:
                counter_reads.append(message)
            else:
                self.send(message)
        if counter_reads and self.hooks.on_counters_due:
            self.hooks.on_counters_due(counter_reads)

    def send(self, message: Message) -> None:
        """For the owner thread only."""
        self._yield_cpu()
        if isinstance(message, messages.Solve):
            assert self._solver
            self._solver.submit(message.request)
        elif isinstance(message, messages.StoreOrders):
            self._store.store(message)
        elif isinstance(message, messages.RaiseGeneration):
            assert isinstance(self._store, Election)
            self._store.raise_generation(message)
        else:
            self._connections.send(message)
