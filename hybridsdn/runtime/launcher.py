"""Start the three apps on either framework."""

import importlib.util
import logging
import os
import signal
import sys
import threading

from hybridsdn.model.errors import UserError

APPS = ["hybridsdn.apps.forwarding", "hybridsdn.apps.stats", "hybridsdn.apps.optimizer"]


def has_ryu() -> bool:
    return importlib.util.find_spec("ryu") is not None


def require_ryu() -> None:
    if not has_ryu():
        raise UserError("Ryu is not installed; install the [ryu] extra on Python 3.10 or 3.11, or use os-ken")


def run_on_ryu() -> None:
    """Become ryu-manager, which must patch the standard library before anything else imports it."""
    require_ryu()
    os.execv(sys.executable, [sys.executable, "-m", "ryu.cmd.manager", *APPS])


def run_on_os_ken() -> None:
    """Run until SIGINT or SIGTERM. SIGHUP reloads."""
    from hybridsdn.openflow.framework import CONF, app_manager
    from hybridsdn.openflow.server import HandshakeApp, OpenFlowServer

    logging.getLogger("os_ken").setLevel(logging.WARNING)
    CONF(args=[], project="os_ken", default_config_files=[])
    manager = app_manager.AppManager.get_instance()
    stop = threading.Event()
    failures: list[BaseException] = []

    def serve() -> None:
        try:
            manager.load_apps(APPS)
            manager.applications_cls[HandshakeApp.__bases__[0].__module__] = HandshakeApp
            runtime = manager.create_contexts()["hybridsdn"]
            manager.instantiate_apps(hybridsdn=runtime)
            server = OpenFlowServer(runtime.listening.open(), runtime.listening.tls)
            runtime.give_way = server.catch_up
            server.run()
        except BaseException as error:
            failures.append(error)
        stop.set()

    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stop.set())
    signal.signal(signal.SIGHUP, lambda *_: [context.hang_up() for context in manager.contexts.values()])
    # os-ken cannot stop its threads. Started from a daemon, they are daemons too and end with the process.
    threading.Thread(target=serve, daemon=True).start()
    stop.wait()
    for context in manager.contexts.values():
        context.close()
    if failures:
        raise failures[0]
