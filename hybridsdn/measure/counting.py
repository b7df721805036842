"""How a monitor counts."""

from typing import TYPE_CHECKING, Literal, NamedTuple

from hybridsdn.model.flows import Granularity

if TYPE_CHECKING:
    from hybridsdn.config.schema import Config

Unwrap = Literal["auto", "all", "none"]


class Counting(NamedTuple):
    """The monitor's part of the configuration, with the same defaults.

    It is a plain value so that a file can be read without loading the schema, which takes as long as counting half
    a million packets.
    """

    period: float = 1.0
    granularity: Granularity = Granularity()
    top: int = 200
    counters: int = 65_536
    estimator: Literal["robust", "published"] = "robust"
    unwrap: Unwrap = "auto"

    @classmethod
    def of(cls, config: "Config") -> "Counting":
        own, granularity = config.monitor, config.granularity._replace(wider=())
        return cls(config.period, granularity, own.top, own.counters, own.estimator, own.unwrap)
