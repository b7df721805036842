"""Ports, and the hosts behind them."""

from typing import NamedTuple


class Port(NamedTuple):
    dpid: int
    number: int

    def __str__(self) -> str:
        return f"switch {self.dpid} port {self.number}"


class Host(NamedTuple):
    mac: str
    port: Port
