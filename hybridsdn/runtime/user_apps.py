"""Loading a user's apps beside ours, whichever of Ryu and os-ken they were written for."""

import importlib
import importlib.abc
import inspect
import os
import sys
import traceback
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

from hybridsdn.config.sections import HttpSection
from hybridsdn.model.errors import UserError
from hybridsdn.openflow import framework

# os-ken is Ryu under another name. These are the classes whose names changed with it.
_RENAMED = {"base.app_manager": ("RyuApp", "OSKenApp"), "exception": ("RyuException", "OSKenException")}
_ANY_ADDRESS = ("0.0.0.0", "::", "")


class _OtherName(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """Answers an import of the framework that is not running with the same module of the one that is."""

    name = "os_ken" if framework.ON_RYU else "ryu"

    def find_spec(self, fullname: str, path: object = None, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(fullname, self) if fullname.partition(".")[0] == self.name else None

    def exec_module(self, module: ModuleType) -> None:
        running = "ryu" if framework.ON_RYU else "os_ken"
        sys.modules[module.__name__] = importlib.import_module(running + module.__name__.removeprefix(self.name))


def _answer_to_both_names() -> None:
    sys.meta_path.insert(0, _OtherName())
    for name, (ryu_name, os_ken_name) in _RENAMED.items():
        module = framework.load(name)
        present, other = (ryu_name, os_ken_name) if framework.ON_RYU else (os_ken_name, ryu_name)
        setattr(module, other, getattr(module, present))


def _cause(name: str, error: Exception) -> str:
    """Why an app did not load, with the line of its file if the fault is there."""
    if isinstance(error, SyntaxError):
        return f"{error.filename}:{error.lineno}: {error.msg}"
    own = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.filename == os.path.abspath(name)]
    place = f"line {own[-1].lineno}: " if own else ""
    if isinstance(error, ImportError) and (error.name or "").startswith("os_ken.") and not framework.ON_RYU:
        return f"{place}os-ken does not have all that it takes from Ryu ({error}); use --runtime ryu"
    return f"{place}{type(error).__name__}: {error}"


class _Loader:
    """Stands in for the framework's `load_app`, which answers a mistake with a traceback or with silence.

    It owns the record of what has been loaded, so that a file which is named twice runs once.
    """

    def __init__(self, load_app: Any, names: list[str]) -> None:
        self._load_app = load_app
        self._names = names
        self._files: set[str] = set()
        self._class_names: set[str] = set()

    def _load(self, name: str) -> Any:
        if name.endswith(".py") or os.sep in name:
            if not os.path.isfile(name):
                raise UserError(f"--app {name}: there is no such file")
            # The framework would take a syntax error for a sign that this is a module's name.
            with open(name, "rb") as file:
                compile(file.read(), name, "exec", dont_inherit=True)
        return self._load_app(name)

    def __call__(self, name: str) -> Any:
        try:
            app = self._load(name)
        except UserError:
            raise
        except Exception as error:
            if name not in self._names:
                raise
            raise UserError(f"--app {name}: {_cause(name, error)}") from None
        if app is None:
            if name in self._names:
                raise UserError(f"--app {name}: it defines no subclass of RyuApp or OSKenApp")
            return None
        if (file := os.path.realpath(inspect.getfile(app))) in self._files:
            return None
        self._files.add(file)
        if app.OFP_VERSIONS is not None and framework.ofproto.OFP_VERSION not in app.OFP_VERSIONS:
            raise UserError(f"--app {name}: its OFP_VERSIONS lack OpenFlow 1.3, which the switches must speak")
        if name in self._names:
            if app.__name__ in self._class_names:
                raise UserError(f"--app {name}: another app is also named {app.__name__}; rename one of the classes")
            self._class_names.add(app.__name__)
        return app


def prepare_for(names: list[str]) -> None:
    """Call it before the framework loads any app. A mistake in one of these then raises a UserError."""
    if not names:
        return
    _answer_to_both_names()
    # As under ryu-manager, a module may be in the working folder.
    sys.path.append(os.getcwd())
    manager = framework.app_manager.AppManager.get_instance()
    manager.load_app = _Loader(manager.load_app, names)


def check_web_ports(http: HttpSection) -> None:
    """Ryu starts its own web server last, for apps such as ofctl_rest, and dies there if we have its port."""
    contexts = framework.app_manager.AppManager.get_instance().contexts_cls.values()
    if not any(context.__name__ == "WSGIApplication" for context in contexts):
        return
    hosts = {framework.CONF.wsapi_host, http.host}
    if framework.CONF.wsapi_port == http.port and (len(hosts) == 1 or hosts.intersection(_ANY_ADDRESS)):
        raise UserError(
            f"the dashboard and Ryu's web server both want port {http.port}; "
            "set 'http.port' in the configuration, or give --wsapi-port another"
        )
