"""What requests may hold: their queries and their bodies."""

from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field, model_validator

from hybridsdn.model.addresses import prefix_of
from hybridsdn.model.flows import MAX_REPORTED_FLOWS
from hybridsdn.web.reports import Flow

Name = Annotated[str, Field(min_length=1, max_length=100)]


class Request(BaseModel):
    model_config = ConfigDict(extra="forbid")


class FlowQuery(Flow):
    """With no protocol, a host pair or a prefix pair."""

    model_config = ConfigDict(extra="forbid")


class PinnedFlow(FlowQuery):
    """With `ingress`, all that enters at that switch for `dst`; with `egress` too, for any host of that switch."""

    ingress: Name | None = None
    egress: Name | None = None

    @model_validator(mode="after")
    def _same_family(self) -> "PinnedFlow":
        if not self.ingress and not self.egress:
            Flow.model_validate(self.model_dump())
        elif not self.ingress or self.protocol is not None or self.src != prefix_of(self.dst, 0):
            raise ValueError("a switch's flow has an 'ingress', 0.0.0.0/0 or ::/0 as its 'src', and no protocol")
        return self


class PinOrder(Request):
    flow: PinnedFlow
    path: Annotated[list[Name], Field(min_length=1, max_length=2000)] | None = Field(
        default=None, description="The switches from its first to its last. With none, the path that it has now."
    )


class DrainOrder(Request):
    """A switch; or with `neighbour` or `port`, its links to there."""

    switch: Name
    neighbour: Name | None = None
    port: Annotated[int, Field(ge=1, le=0xFFFFFF00)] | None = None


class FlowsQuery(Request):
    limit: Annotated[int, Field(ge=1, le=MAX_REPORTED_FLOWS)] = 200


class RulesQuery(Request):
    switch: Name | None = None
    limit: Annotated[int, Field(ge=1, le=100_000)] = 10_000


class TablesQuery(Request):
    switch: Name | None = Field(default=None, description="Read only this one, and list no hosts.")


class EventsQuery(Request):
    after: Annotated[int, Field(ge=0, description="The id of the last one that the caller has.")] = 0
