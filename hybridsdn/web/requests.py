"""What requests may hold: their queries and their bodies."""

from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field

from hybridsdn.model.flows import MAX_REPORTED_FLOWS
from hybridsdn.web.reports import Flow

Name = Annotated[str, Field(min_length=1, max_length=100)]


class Request(BaseModel):
    model_config = ConfigDict(extra="forbid")


class FlowQuery(Flow):
    """With no protocol, a host pair or a prefix pair."""

    model_config = ConfigDict(extra="forbid")


class PinOrder(Request):
    flow: FlowQuery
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
