"""Which keys a running controller can take anew."""

from functools import reduce

from hybridsdn.config.schema import Config
from hybridsdn.control.topology.view import NetworkView
from hybridsdn.model.errors import UserError

RESTART_ONLY = (
    *("mode", "default_routes", "topology", "flow", "prefix_length", "packet_in_rate", "cluster", "state_file"),
    *("openflow.host", "openflow.port", "openflow.tls", "openflow.meter_ids", "http.host", "http.port", "http.tls"),
    *("collectors.host", "collectors.sflow_port", "collectors.netflow_port"),
)


def changed_keys(view: NetworkView, new: Config) -> list[str]:
    """Raises UserError if one of them needs a restart."""
    old = view.config
    fixed = [
        key for key in RESTART_ONLY if reduce(getattr, key.split("."), old) != reduce(getattr, key.split("."), new)
    ]
    if fixed:
        raise UserError(f"{', '.join(map(repr, fixed))} can only change with a restart")
    for dpid, profile in view.switches.profiles.items():
        if new.switch_profile(dpid, view.switches.abilities[dpid]).pipeline != profile.pipeline:
            raise UserError(f"the tables of {old.switch_name(dpid)} can only change with a restart")
    return [key for key in Config.model_fields if getattr(old, key) != getattr(new, key)]
