"""Carries drains, pins and the pause from one controller to the next, and only within one network.

Orders name switches by datapath id, and every lab has an s1. So they are stored with a few MAC addresses of each
switch's ports, which a switch keeps through a reboot and a new lab makes afresh. One port that is recognised shows the
network to be the same. Orders for any other network are set aside, and come back if it does.
"""

import logging
from collections.abc import Mapping

from hybridsdn.control.controller import Controller
from hybridsdn.control.events import OrdersStored
from hybridsdn.control.messages import StoreOrders
from hybridsdn.control.topology.ports import Ports
from hybridsdn.model.hosts import LOCAL
from hybridsdn.model.orders import NetworkOrders, Orders, StoredOrders
from hybridsdn.routing.fabric import Fabric

log = logging.getLogger(__name__)

MAX_SET_ASIDE = 3

_MACS_A_SWITCH = 3
_MAX_SWITCHES = 1000


def _orders_of(controller: Controller) -> Orders:
    optimizer = controller.optimizer
    return Orders(optimizer.paused, controller.topology.drains.places, optimizer.pins.paths)


def _port_macs(ports: Ports) -> dict[int, tuple[str, ...]]:
    """Those of the lowest ports, which come and go least. The LOCAL port's may follow from the datapath id."""
    return {
        dpid: tuple(states[number].info.mac for number in numbers)
        for dpid, states in ports.switches.items()
        if (numbers := sorted(states.keys() - {LOCAL})[:_MACS_A_SWITCH])
    }


def _is_recognised(port_macs: Mapping[int, tuple[str, ...]], ports: Ports) -> bool:
    """Orders that were given before any switch connected are for whichever network comes."""
    return not port_macs or any(
        state.info.mac == mac
        for dpid, macs in port_macs.items()
        for mac in macs
        if mac in ports.macs
        for state in ports.switches.get(dpid, {}).values()
    )


class StandingOrders:
    """Owns a copy of the orders in force, those that are set aside, and what the store is known to hold.

    The operator gives orders to the controller, and `follow` notices them. A new controller gets them from `give`
    before it has any switch, so it never makes a route without them.
    """

    def __init__(self) -> None:
        self._in_force = NetworkOrders()
        self._set_aside: list[NetworkOrders] = []
        self._presumed: Orders | None = None
        """The part of the orders in force that was read from the store, until a switch shows whose network this is."""
        self._requested: StoredOrders | None = ()
        self._ports_version: int | None = None
        self._fabric: Fabric | None = None
        self.stored = Orders()
        """The orders in force as the store has them."""
        self.store_failed = False
        """Whether the last attempt to store them failed. More attempts follow."""

    def is_stored(self, controller: Controller) -> bool:
        return _orders_of(controller) == self.stored

    def load(self, stored: StoredOrders) -> None:
        """Take the store's word in place of all that is known here. Call `give` next."""
        self._in_force = stored[0] if stored else NetworkOrders()
        self._set_aside = list(stored[1:])
        self._presumed = self.stored = self._in_force.orders
        self._requested = stored
        if self.stored:
            log.info("stored orders: %s", self.stored)

    def give(self, controller: Controller) -> None:
        orders = self._in_force.orders
        controller.optimizer.paused = orders.paused
        controller.optimizer.pins.restore(orders.pins)
        if orders.drains and not controller.view.fabric.mode.owns_default_routes:
            log.warning("the stored drains are dropped, as OSPF chooses the default routes")
        else:
            controller.topology.drains.restore(orders.drains)
        self._ports_version = None

    def note(self, controller: Controller) -> bool:
        """Copy the controller's orders. Returns whether they had changed."""
        if (orders := _orders_of(controller)) == self._in_force.orders:
            return False
        self._in_force = NetworkOrders(
            Orders(orders.paused, orders.drains, dict(orders.pins)), self._in_force.port_macs
        )
        return True

    def store_again(self) -> None:
        """A request that was made under an earlier lease is void."""
        self._requested = None

    def take(self, answer: OrdersStored) -> None:
        self.store_failed = answer.stored is None
        if answer.stored is not None and answer.stored == self._requested:
            self.stored = self._in_force.orders

    def _recognise(self, controller: Controller) -> bool:
        """Returns whether other orders are now in force."""
        ports = controller.view.ports
        before = self._in_force
        if self._presumed is not None and not _is_recognised(before.port_macs, ports):
            if kept := before.orders - (before.orders - self._presumed):
                log.warning("stored orders are set aside, as no switch is from the network that they are for: %s", kept)
                self._set_aside.insert(0, NetworkOrders(kept, before.port_macs))
            self._in_force = NetworkOrders(before.orders - self._presumed)
        self._presumed = None
        for network in [each for each in self._set_aside if _is_recognised(each.port_macs, ports)]:
            log.info("a switch is recognised, so stored orders are in force again: %s", network.orders)
            self._set_aside.remove(network)
            self._in_force = NetworkOrders(
                network.orders | self._in_force.orders, {**network.port_macs, **self._in_force.port_macs}
            )
        if self._in_force is before:
            return False
        self.give(controller)
        return True

    def _note_network(self, ports: Ports) -> None:
        """Switches that are away just now still count."""
        present = _port_macs(ports)
        away = [entry for entry in self._in_force.port_macs.items() if entry[0] not in present]
        room = max(_MAX_SWITCHES - len(present), 0)
        self._in_force = NetworkOrders(self._in_force.orders, present | dict(away[:room]))

    def follow(self, controller: Controller, generation: int | None) -> list[StoreOrders]:
        """For the active controller, after each batch of events and before it builds a fabric from them."""
        ports = controller.view.ports
        changed = self.note(controller) or self._requested is None
        if ports.count and ports.version != self._ports_version:
            changed |= self._recognise(controller)
            self._ports_version = ports.version
        if not changed and controller.view.fabric is self._fabric:
            return []
        self._fabric = controller.view.fabric
        if self._in_force.orders:
            self._note_network(ports)
        stored = tuple(each for each in (self._in_force, *self._set_aside[:MAX_SET_ASIDE]) if each.orders)
        if stored == self._requested and self._in_force.orders == self.stored:
            return []
        self._requested = stored
        return [StoreOrders(stored, generation)]
