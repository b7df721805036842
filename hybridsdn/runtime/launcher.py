"""Start the three apps on either framework."""

import importlib.util
import logging
import os
import signal
import sys
import threading
from collections.abc import Sequence

from hybridsdn.model.errors import UserError

APPS = ["hybridsdn.apps.forwarding", "hybridsdn.apps.stats", "hybridsdn.apps.optimizer"]


def has_ryu() -> bool:
    return importlib.util.find_spec("ryu") is not None


def require_ryu() -> None:
    if not has_ryu():
        raise UserError("Ryu is not installed; install the [ryu] extra on Python 3.10 or 3.11, or use os-ken")


def _port_options(openflow_port: int | None) -> list[str]:
    return [f"--ofp-tcp-listen-port={openflow_port}"] if openflow_port else []


def run_on_ryu(apps: Sequence[str] = (), openflow_port: int | None = None, wsapi_port: int | None = None) -> None:
    """Become ryu-manager, which must patch the standard library before anything else imports it."""
    require_ryu()
    options = _port_options(openflow_port) + ([f"--wsapi-port={wsapi_port}"] if wsapi_port else [])
    os.execv(sys.executable, [sys.executable, "-m", "hybridsdn.runtime.ryu_manager", *options, *APPS, "--", *apps])


def run_on_os_ken(apps: Sequence[str] = (), openflow_port: int | None = None) -> None:
    """Run until SIGINT or SIGTERM. SIGHUP reloads."""
    from hybridsdn.openflow.framework import CONF, app_manager, load
    from hybridsdn.openflow.server import HandshakeApp, OpenFlowServer
    from hybridsdn.runtime.user_apps import prepare_for

    logging.getLogger("os_ken").setLevel(logging.WARNING)
    if apps:
        # It declares command-line options, which is refused once they have been parsed.
        load("topology.switches")
    CONF(args=_port_options(openflow_port), project="os_ken", default_config_files=[])
    prepare_for(list(apps))
    manager = app_manager.AppManager.get_instance()
    stop = threading.Event()
    listening = threading.Event()
    failures: list[BaseException] = []

    def serve() -> None:
        try:
            manager.load_apps([*APPS, *apps])
            manager.applications_cls[HandshakeApp.__bases__[0].__module__] = HandshakeApp
            runtime = manager.create_contexts()["hybridsdn"]
            manager.instantiate_apps(**manager.contexts)
            server = OpenFlowServer(runtime.listening.open(), runtime.listening.tls)
            runtime.give_way = server.catch_up
            listening.set()
            server.run()
        except BaseException as error:
            failures.append(error)
        stop.set()

    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stop.set())
    signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGHUP})
    # os-ken cannot stop its threads. Started from a daemon, they are daemons too and end with the process.
    threading.Thread(target=serve, daemon=True).start()
    while not listening.is_set() and not stop.is_set():
        listening.wait(0.1)
    if not stop.is_set():
        manager.contexts["hybridsdn"].finish_start()
    stop.wait()
    # A context may also be an app.
    for part in dict.fromkeys([*manager.applications.values(), *manager.contexts.values()]):
        if hasattr(part, "close"):
            part.close()
    if failures:
        raise failures[0]
