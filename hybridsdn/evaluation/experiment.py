"""An experiment file, and the trials that it stands for. docs/evaluation.md describes the file."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from importlib import resources
from pathlib import Path
from typing import Annotated, Literal, NamedTuple

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from hybridsdn.config.values import OneOrMore, Word, seconds
from hybridsdn.evaluation.metrics import METRICS
from hybridsdn.formats.document import MAX_BYTES, read_document
from hybridsdn.formats.text import read_text
from hybridsdn.model.algorithms import algorithm_name
from hybridsdn.model.declared import MisplacedError, Name, Rate, Section
from hybridsdn.model.errors import UserError, suggest
from hybridsdn.model.units import parse_duration, parse_rate, parse_share

MAX_FLOWS = 5_000_000
MAX_TRIALS = 100_000
AXES = (
    "flows",
    "rule_budget",
    "deploy_time",
    "skew",
    "link_capacity",
    "defaults",
    "default_routes",
    "flow",
    "algorithm",
)

_QUICK_MATRICES = 8


def parse_skew(text: str) -> tuple[float, float]:
    """The share of the flows that are elephants, and their share of the traffic."""
    flows, _, traffic = text.partition("/")
    try:
        if 0 < float(flows) <= float(traffic) < 100:
            return float(flows) / 100, float(traffic) / 100
    except ValueError:
        pass
    raise ValueError(f"'{text}' is not a skew; write 20/80 where 20% of the flows carry 80% of the traffic")


def _count(most: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not (digits := text.replace("_", "")).isdecimal() or len(digits) > 12 or int(digits) > most:
            raise ValueError(f"'{text}' is not a whole number up to {most}")
        return int(digits)

    return parse


def _written(parse: Callable[[str], object], none: bool = False) -> AfterValidator:
    """An axis keeps its values as they were written, for tables and figures."""

    def check(text: str) -> str:
        if none and text.lower() == "none":
            return "none"
        parse(text)
        return text

    return AfterValidator(check)


Kind = Literal["random", "server", "associative", "server-switches", "switch-pairs"]
_Axis = Field(min_length=1)


class Settings(Section):
    """What a part of an experiment may set."""

    network: str = ""
    hosts: Annotated[int, Field(ge=2, le=100_000)] | None = None
    link_capacity: Annotated[list[Annotated[str, _written(parse_rate, none=True)]], OneOrMore, _Axis] = ["none"]
    traffic: str = ""
    unit: str | None = None
    every: Annotated[int, Field(ge=1)] = 1
    flows: Annotated[list[Annotated[str, _written(_count(MAX_FLOWS))]], OneOrMore, _Axis] = ["10000"]
    mean_rate: Rate = 1e6
    skew: Annotated[list[Annotated[str, _written(parse_skew)]], OneOrMore, _Axis] = ["20/80"]
    kinds: Annotated[list[Annotated[Kind, Word]], OneOrMore, _Axis] = [
        "random",
        "server",
        "associative",
    ]
    pairs: list[Annotated[list[Name], Field(min_length=2, max_length=2)]] = []
    reported: Annotated[int, Field(ge=1)] = 1500
    rule_budget: Annotated[list[Annotated[str, _written(_count(10**9), none=True)]], OneOrMore, _Axis] = ["none"]
    deploy_time: Annotated[list[Annotated[str, _written(parse_duration, none=True)]], OneOrMore, _Axis] = ["none"]
    defaults: Annotated[list[Annotated[Literal["shortest-path", "ecmp", "balanced"], Word]], OneOrMore, _Axis] = [
        "shortest-path"
    ]
    default_routes: Annotated[list[Annotated[Literal["tags", "destination"], Word]], OneOrMore, _Axis] = ["tags"]
    flow: Annotated[list[Annotated[Literal["five-tuple", "auto"], Word]], OneOrMore, _Axis] = ["five-tuple"]
    algorithm: Annotated[list[Annotated[str, AfterValidator(algorithm_name)]], OneOrMore, _Axis] = [
        "shortest-path",
        "default",
    ]
    exact_optimum: bool = False
    repeats: Annotated[int, Field(ge=1, le=1000)] = 1
    time_limit: Annotated[float, seconds(0.1, 86_400)] = 900.0


class Part(Settings):
    """Settings that name a network, and so can be run."""

    name: Name
    quick: Settings = Settings()

    @model_validator(mode="after")
    def _require_a_network(self) -> "Part":
        if not self.network:
            raise MisplacedError("name a network, like 'network: fat-tree:8'", "network")
        return self

    def quickly(self) -> "Part":
        """Its own quick settings, and of the other axes only the ends."""
        ends = {
            axis: list(dict.fromkeys([values[0], values[-1]])) for axis in AXES[:-1] if (values := getattr(self, axis))
        }
        own = {key: getattr(self.quick, key) for key in self.quick.model_fields_set}
        return self.model_copy(update=ends | {"repeats": 1} | own)


_Filter = dict[str, str]


class Claim(Section):
    """A published figure, and the trials that give ours."""

    text: str
    paper: Annotated[float, BeforeValidator(parse_share)]
    part: Name
    metric: str
    change: Annotated[Literal["less", "more"], Word] | None = None
    where: _Filter = Field(default_factory=dict)
    method: _Filter
    against: _Filter = Field(default_factory=dict)
    ours: _Filter = Field(default_factory=lambda: {"algorithm": "default"})


class Experiment(Section):
    """The whole file. Once it is valid, every claim names a part, a metric and axes that exist."""

    version: Literal["1"] = "1"
    title: str = ""
    parts: Annotated[list[Part], Field(min_length=1)]
    claims: list[Claim] = Field(default_factory=list)

    @model_validator(mode="after")
    def _resolve_names(self) -> "Experiment":
        names = [part.name for part in self.parts]
        for row, name in enumerate(names):
            if name in names[:row]:
                raise MisplacedError("two parts have this name", "parts", row, "name")
        for row, claim in enumerate(self.claims):
            used = [("part", claim.part, names), ("metric", claim.metric, list(METRICS))]
            used += [
                (key, axis, list(AXES))
                for key in ("where", "method", "against", "ours")
                for axis in getattr(claim, key)
            ]
            for key, word, known in used:
                if word not in known:
                    raise MisplacedError(f"'{word}' is not known; {suggest(word, known)}", "claims", row, key)
            if bool(claim.change) != bool(claim.against):
                raise MisplacedError("'change' and 'against' go together", "claims", row)
        return self


class Trial(NamedTuple):
    """One plan to make. It is all that a process needs, and names its result."""

    settings: Settings
    """With one value on each axis."""
    seed: int
    matrix: int | None

    @property
    def labels(self) -> dict[str, str]:
        return {axis: getattr(self.settings, axis)[0] for axis in AXES}


def ready_experiments() -> dict[str, Path]:
    return {
        path.stem: path
        for path in sorted(Path(str(resources.files("hybridsdn.evaluation") / "experiments")).glob("*.yaml"))
    }


def load_experiment(name: str) -> tuple[Experiment, Path]:
    ready = ready_experiments()
    if not (path := Path(name)).is_file() and not (path := ready.get(name.lower().replace("_", "-"), path)).is_file():
        raise UserError(f"{name}: no such file or experiment; {suggest(name, ready)}")
    return read_document(path, read_text(path, MAX_BYTES), Experiment), path


def trials(part: Part, seed: int, matrices: int | None, quick: bool) -> Iterator[Trial]:
    """`matrices` is how many the part's traffic file has, if it has one."""
    which: Sequence[int | None] = [None]
    if matrices is not None:
        which = range(0, matrices, max(part.every, math.ceil(matrices / _QUICK_MATRICES) if quick else 1))
    axes = [getattr(part, axis) for axis in AXES]
    if math.prod(map(len, axes)) * part.repeats * len(which) > MAX_TRIALS:
        raise UserError(f"part '{part.name}' has more than the limit of {MAX_TRIALS:,} trials")
    common = Settings().model_copy(
        update={key: getattr(part, key) for key in Settings.model_fields.keys() - {"every", "repeats"}}
    )
    for values in itertools.product(*axes):
        settings = common.model_copy(update={axis: [value] for axis, value in zip(AXES, values, strict=True)})
        yield from (Trial(settings, seed + repeat, matrix) for repeat in range(part.repeats) for matrix in which)
