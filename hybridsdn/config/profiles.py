"""The entries of the 'profiles' key, which override what a switch says of itself."""

import math
import re
from typing import Annotated, Literal

from pydantic import BeforeValidator, Field, model_validator

from hybridsdn.config.values import OneOrMore, Word
from hybridsdn.model.declared import MisplacedError, Name, Section
from hybridsdn.model.profile import MULTI_TABLE, STAGES, Abilities, Pipeline, Profile

PipelineName = Annotated[Literal["multi-table", "single-table"], Word]


def _id_range(value: object) -> tuple[int, int]:
    text = "-".join(map(str, value)) if isinstance(value, list | tuple) else str(value)
    found = re.fullmatch(r"\s*(\d{1,9})\s*(?:-|\.\.|to)\s*(\d{1,9})\s*", text)
    if not found or not 1 <= int(found[1]) < int(found[2]) <= 4094:
        raise ValueError(f"'{text}' is not a range of VLAN ids from 1 to 4094; write it like 100-199")
    return int(found[1]), int(found[2])


class ProfileEntry(Section):
    name: Name
    pipeline: PipelineName | None = None
    tables: Annotated[list[Annotated[int, Field(ge=0, le=254)]], OneOrMore] | None = None
    table_size: Annotated[list[Annotated[int, Field(ge=1, le=2**32)]], OneOrMore] | None = None
    read_only_table_0: bool = False
    vlan_push: bool | None = None
    swids: Annotated[tuple[int, int], BeforeValidator(_id_range)] | None = None
    groups: bool | None = None
    meters: bool | None = None
    rules_per_second: Annotated[float, Field(ge=1, le=1e9)] | None = None

    @model_validator(mode="after")
    def _count_tables(self) -> "ProfileEntry":
        if self.tables is not None:
            if len(self.tables) not in (1, STAGES) or self.tables != sorted(set(self.tables)):
                raise MisplacedError("give one table, or four in rising order, like [10, 20, 30, 40]", "tables")
            if self.pipeline and (self.pipeline == "single-table") != (len(self.tables) == 1):
                raise MisplacedError(f"these are not the tables of a {self.pipeline} pipeline", "tables")
            if self.read_only_table_0 and 0 in self.tables:
                raise MisplacedError("table 0 is said to be read-only; start with the table that it leads to", "tables")
        if self.table_size is not None and len(self.table_size) not in (1, STAGES):
            raise MisplacedError("give one size for every table, or one for each of the four", "table_size")
        return self

    def resolve(self, says: Abilities, usual: str | None) -> Profile:
        """`usual` is the pipeline that the configuration names for all switches, if it names one."""
        chain = says.chain(self.read_only_table_0)
        kind = self.pipeline or usual or ("single-table" if 0 < len(chain) < STAGES else "multi-table")
        found = (chain or [0])[:1] if kind == "single-table" else chain if len(chain) == STAGES else MULTI_TABLE.tables
        if self.read_only_table_0 and not found[0]:
            # The switch describes no tables, or too few, so the usual ones are tried from table 1.
            found = [table + 1 for table in found]
        pipeline = Pipeline.over(self.tables or found, self.read_only_table_0)
        sizes = {table: says.tables[table].size for table in pipeline.tables if table in says.tables}
        sizes |= zip(pipeline.tables, (self.table_size or []) * STAGES, strict=False)
        pushes = pipeline.ingress not in says.tables or says.tables[pipeline.ingress].pushes_vlan
        return Profile(
            pipeline,
            vlan_push=pushes if self.vlan_push is None else self.vlan_push,
            meters=says.meters if self.meters is None else self.meters,
            failover=says.failover if self.groups is None else self.groups,
            select=says.select if self.groups is None else self.groups,
            # Switches that cannot tell say 0.
            table_sizes={table: size for table, size in sizes.items() if size},
            rules_per_second=self.rules_per_second or math.inf,
        )
