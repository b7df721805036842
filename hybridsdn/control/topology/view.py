"""What the rest of the core may know of the network. A part asks for the narrowest view that serves it."""

from typing import Protocol

from hybridsdn.config.schema import Config
from hybridsdn.control.topology.hosts import HostTable
from hybridsdn.control.topology.ports import Ports
from hybridsdn.control.topology.switches import SwitchTable
from hybridsdn.routing.fabric import Fabric


class FabricView(Protocol):
    """The configuration and the fabric in force. Each is replaced whole, so read it again at every use."""

    @property
    def config(self) -> Config: ...

    @property
    def fabric(self) -> Fabric: ...


class NetworkView(FabricView, Protocol):
    """Also the hosts, ports and switches. These change at once, and the fabric follows a little later."""

    @property
    def hosts(self) -> HostTable: ...

    @property
    def ports(self) -> Ports: ...

    @property
    def switches(self) -> SwitchTable: ...
