"""Checks on what a Python program hands to the planner, so that a mistake is a UserError and never a wrong plan."""

import math
from dataclasses import replace
from numbers import Integral, Real
from typing import Any

import numpy as np

from hybridsdn.model.arrays import Floats, Ints
from hybridsdn.model.declared import find_switch
from hybridsdn.model.errors import UserError
from hybridsdn.model.network import Network
from hybridsdn.model.traffic import Traffic


def require_number(name: str, value: Any, least: float = 0, whole: bool = False) -> None:
    if not isinstance(value, Integral if whole else Real) or not float(value) >= least:
        raise UserError(f"{name}: {value!r} is not a {'whole ' * whole}number of {least:g} or more")


def check_network(network: Network) -> None:
    if not network.switches:
        raise UserError("network: it has no switches")
    for link in network.links:
        if not all(0 <= end < len(network.switches) for end in (link.source, link.target)):
            raise UserError(f"network: the link {link.name} ends at no switch")
        if not (0 < link.capacity <= math.inf and 0 < link.weight <= math.inf):
            raise UserError(f"network: the link {link.name} needs a capacity and a weight above 0")


def _switches(network: Network, field: str, given: Any) -> Ints:
    """Positions, from positions or names."""
    names = {switch.name: position for position, switch in enumerate(network.switches)}
    try:
        ends = np.asarray(given)
        if ends.ndim == 1 and ends.dtype.kind in "UO":
            ends = np.array([find_switch(end, names) if isinstance(end, str) else end for end in given])
    except ValueError as error:
        raise UserError(f"traffic.{field}: {error}") from None
    if ends.ndim != 1 or ends.dtype.kind not in "iuf":
        raise UserError(f"traffic.{field}: expected a list with a switch's position or name for each flow")
    known = (ends >= 0) & (ends < len(names))
    if ends.dtype.kind == "f":
        known &= ends == ends.round()
    if not known.all():
        flow = int(known.argmin())
        raise UserError(
            f"traffic.{field}[{flow}]: {ends[flow]} is not a switch; {network.name} has 0 to {len(names) - 1}"
        )
    return ends.astype(np.int64, copy=False)


def _rates(given: Any, flows: int) -> Floats:
    try:
        if np.iscomplexobj(given):
            raise TypeError
        rates = np.atleast_2d(np.asarray(given, np.float64))
    except (TypeError, ValueError, OverflowError):
        raise UserError("traffic.rates: expected rows of equally many numbers") from None
    if rates.ndim != 2 or rates.shape[1] != flows or not len(rates):
        raise UserError(
            f"traffic.rates: the shape is {np.shape(given)}; expected a row for each matrix, with {flows:,} flows"
        )
    if not (rates.min(initial=0) >= 0 and rates.max(initial=0) < 1e60):
        matrix, flow = np.argwhere(~((rates >= 0) & (rates < 1e60)))[0]
        raise UserError(f"traffic.rates[{matrix}][{flow}]: {rates[matrix, flow]} is not a demand of 0 or more")
    return rates


def checked_traffic(network: Network, traffic: Traffic) -> Traffic:
    """With arrays in place of lists, and the flows' numbers as their names if they have none."""
    source, target = _switches(network, "source", traffic.source), _switches(network, "target", traffic.target)
    if len(source) != len(target):
        raise UserError(f"traffic: there are {len(source):,} sources and {len(target):,} targets")
    names: Any = () if traffic.names is None else traffic.names
    if not hasattr(names, "__len__") or len(names) not in (0, len(source)):
        raise UserError(f"traffic.names: expected a name for each of the {len(source):,} flows, or none")
    rates = _rates(traffic.rates, len(source))
    if len(names) != len(source):
        names = list(map(str, range(len(source))))
    elif source is traffic.source and target is traffic.target and rates is traffic.rates:
        return traffic
    return replace(traffic, names=names, source=source, target=target, rates=rates)
