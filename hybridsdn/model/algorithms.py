"""The names of the algorithms, and where each is. Only a process that plans imports one."""

from hybridsdn.model.errors import suggest

_PUBLISHED = "hybridsdn.planning.published"

ALGORITHMS = {
    "default": "hybridsdn.planning.engine:plan",
    "rdsr": f"{_PUBLISHED}.rdsr:plan",
    "rrjd": f"{_PUBLISHED}.rrjd:plan",
    "hybridflow": f"{_PUBLISHED}.hybridflow:plan",
    "middlebox": f"{_PUBLISHED}.middlebox:plan",
    "shortest-path": f"{_PUBLISHED}.baselines:shortest_path",
    "ecmp": f"{_PUBLISHED}.baselines:ecmp",
    "devoflow": f"{_PUBLISHED}.baselines:devoflow",
    "per-flow": f"{_PUBLISHED}.baselines:per_flow",
    "domainflow": f"{_PUBLISHED}.baselines:domainflow",
    "maxu": f"{_PUBLISHED}.hybridflow:max_u",
    "mtmlb": f"{_PUBLISHED}.baselines:mtmlb",
    "cfhr": f"{_PUBLISHED}.hybridflow:cfhr",
    "optimum": "hybridsdn.planning.optimum:plan",
}
OFFLINE_ONLY = ("ecmp", "optimum", "middlebox")
_ALIASES = {"ospf": "shortest-path", "pfr": "per-flow", "hs": "rdsr", "lp": "optimum"}


def algorithm_name(text: str) -> str:
    """One of ALGORITHMS, or a user's own as MODULE:FUNCTION or FILE.py:FUNCTION."""
    if ":" in text:
        return text
    name = text.lower().replace("_", "-")
    name = _ALIASES.get(name, name)
    if name not in ALGORITHMS:
        raise ValueError(f"'{text}' is not known; {suggest(name, ALGORITHMS)}")
    return name
