"""A model network behind the real HTTP server."""

import contextlib
import logging
import threading

from hybridsdn.config.sections import HttpSection
from hybridsdn.journal import Journal
from hybridsdn.supervisor import Supervisor
from hybridsdn.web.server import ApiServer


class ModelOwner:
    def __init__(self, net):
        self.net, self.journal, self.lock = net, Journal(), threading.RLock()
        self.supervisor, self.last_status = Supervisor(spawn=None), net.status

    def post(self, event):
        with self.lock:
            self.net.post(event)

    def ask(self, question):
        with self.lock:
            self.net.run(0.05)
            return question(self.net.core, self.net.now)

    def reload(self):
        return []


@contextlib.contextmanager
def served(net, port=0, **settings):
    """Gives the owner, with the server's `url`. Hold its lock to touch the network."""
    owner, log = ModelOwner(net), logging.getLogger("hybridsdn")
    server = owner.server = ApiServer(HttpSection(**settings).model_copy(update={"port": port}), owner)
    owner.port = server.server_address[1]
    owner.url = f"{'https' if 'tls' in settings else 'http'}://127.0.0.1:{owner.port}"
    log.addHandler(owner.journal)
    log.setLevel(logging.INFO)
    threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
    try:
        yield owner
    finally:
        log.setLevel(logging.NOTSET)
        log.removeHandler(owner.journal)
        server.shutdown()
        server.server_close()
