"""What the default rules leave of each switch's tables, and which switches cannot hold even those."""

from collections.abc import Container

from hybridsdn.control.topology.view import NetworkView
from hybridsdn.rules.setup import PUNT_RULES_A_PORT
from hybridsdn.rules.tables import Table, Tables


class TableCapacity:
    """Works out the room for reroutes. Owns the list of tables that are too small for their default rules."""

    def __init__(self, view: NetworkView) -> None:
        self._view = view
        self._short: dict[tuple[int, int], tuple[int, int]] = {}
        """For a switch and a table, the default rules that it needs and the rules that it holds."""

    def found_full(self, dpid: int, table: int, desired: Table, installed: Table) -> None:
        """A switch with no reroutes has refused a rule. Other applications may have a part of its table."""
        self._note(dpid, table, desired.sizes[table], installed.sizes[table])

    def _note(self, dpid: int, table: int, needed: int, size: int) -> None:
        if needed > max(size, self._short.get((dpid, table), (0,))[0] - 1):
            self._short[dpid, table] = needed, size

    def room(self, desired: Tables, punting: Container[int], refusing: bool) -> dict[int, int]:
        """For reroute rules, on each switch whose tables' sizes are known."""
        fabric = self._view.fabric
        found = {}
        # Hosts that have lost their rules make a table look large enough.
        if not refusing and not self._view.hosts.thinned:
            self._short.clear()
        for dpid, profile in fabric.profiles.items():
            pipeline = profile.pipeline
            table = desired[dpid]
            defaults = table.sizes - table.reroute_sizes
            for number, size in profile.table_sizes.items():
                self._note(dpid, number, defaults[number], size)
            if fabric.punts_new_flows and dpid not in punting:
                defaults[pipeline.ingress] += PUNT_RULES_A_PORT * len(fabric.edge_ports[dpid])
            shared = (
                {pipeline.reroute, pipeline.ingress}
                if fabric.punts_new_flows or fabric.policies
                else {pipeline.reroute}
            )
            if left := [size - defaults[number] for number, size in profile.table_sizes.items() if number in shared]:
                found[dpid] = max(min(left), 0)
        return found

    def problems(self) -> list[str]:
        view = self._view
        fix = (
            ""
            if view.fabric.tagged or view.fabric.mode.routes_by_prefix
            else "; 'default_routes: tags' needs fewer in the core"
        )
        return [
            f"{view.config.switch_name(dpid)} needs {needed} default rules in table {table}, which holds {size}{fix}"
            for (dpid, table), (needed, size) in sorted(self._short.items())
            if dpid in view.switches.swids
        ]
