"""The switches that the controller knows, connected or not."""

from dataclasses import replace

from hybridsdn.config.schema import Config
from hybridsdn.control.topology.swids import VlanIds
from hybridsdn.model.profile import Abilities, Profile
from hybridsdn.routing.fabric import Fabric


class SwitchTable:
    """Owns which switches are known, what each can do, and whether it is connected, absent or held.

    Every known switch has a SwID and a profile. `version` rises with each change that calls for a new fabric. A lost
    connection is not such a change: the switch is first given time to return.
    """

    def __init__(self, vlan_ids: VlanIds) -> None:
        self._vlan_ids = vlan_ids
        self.abilities: dict[int, Abilities] = {}
        """What each switch said of itself."""
        self.profiles: dict[int, Profile] = {}
        """What each is taken to be able to do, after the configuration and its refusals."""
        self.absent: dict[int, float] = {}
        """The uptime at which each switch that has no connection lost it."""
        self.held: set[int] = set()
        """Switches that came with our rules, and stay out of the fabric until the network around them is known."""
        self.version = 0

    @property
    def swids(self) -> dict[int, int]:
        return self._vlan_ids.swids

    @property
    def connected(self) -> list[int]:
        return [dpid for dpid in self.swids if dpid not in self.absent]

    def awaited(self, fabric: Fabric) -> bool:
        """Whether a switch has just lost its connection, and the fabric does not allow for that yet."""
        return bool(self.absent.keys() - fabric.absent)

    def links_in_use(self, fabric: Fabric) -> int:
        """The number of the fabric's directed links that join connected switches."""
        return sum(port.dpid not in self.absent and far not in self.absent for port, far in fabric.peers.items())

    def problems(self, fabric: Fabric) -> list[str]:
        allowed = self._vlan_ids.allowed
        in_use = fabric.tagged or any(policy.steers for policy in fabric.policies)
        if not in_use or not (outside := self._vlan_ids.outside):
            return []
        return [
            f"'swids' allows {len(allowed)} VLAN ids, and {outside} more are needed, so ids outside it are used; "
            "widen it to one for each switch and two for each policy"
        ]

    def connect(self, dpid: int, says: Abilities, profile: Profile) -> None:
        if dpid not in self.swids:
            self._vlan_ids.assign(dpid)
        self.absent.pop(dpid, None)
        self.abilities[dpid] = says
        self.profiles[dpid] = profile
        self.version += 1

    def disconnect(self, dpid: int, uptime: float) -> None:
        self.absent.setdefault(dpid, uptime)

    def forget(self, dpid: int) -> None:
        self._vlan_ids.release(dpid)
        self.absent.pop(dpid, None)
        self.held.discard(dpid)
        del self.profiles[dpid]
        del self.abilities[dpid]
        self.version += 1

    def reconfigure(self, config: Config) -> None:
        """Whether a switch has meters was settled when it connected, and stays."""
        for dpid, profile in self.profiles.items():
            self.profiles[dpid] = replace(config.switch_profile(dpid, self.abilities[dpid]), meters=profile.meters)
        self.version += 1

    def lose_groups(self, dpid: int) -> None:
        """A switch has refused a group, so it gets none until it reconnects or the configuration is reloaded."""
        self.profiles[dpid] = replace(self.profiles[dpid], failover=False, select=False)
        self.version += 1

    def lose_meters(self, dpid: int) -> None:
        """Other applications have left ours no room, so the switch gets none until it reconnects."""
        self.profiles[dpid] = replace(self.profiles[dpid], meters=False)
        self.version += 1

    def claim_swid(self, dpid: int, swid: int, fabric: Fabric) -> None:
        """Give a switch the SwID that its rules have, unless a policy or another switch with hosts is using it."""
        holder = next((other for other, its in self.swids.items() if its == swid), dpid)
        taken = any(swid in tags for tags in fabric.policies.values())
        if not taken and swid in self._vlan_ids.allowed and (holder == dpid or not fabric.edge_ports.get(holder)):
            self._vlan_ids.give(dpid, swid)
            self.version += 1

    def hold(self, dpid: int) -> None:
        self.held.add(dpid)
        self.version += 1

    def release_held(self) -> None:
        self.held.clear()
        self.version += 1
