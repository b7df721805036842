"""Experiments' trials with their results, which are kept on disk as they come so that a run can be resumed."""

import hashlib
import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from statistics import mean
from typing import Any, NamedTuple

from hybridsdn import __version__
from hybridsdn.evaluation.experiment import Claim, Experiment, Part, Trial, load_experiment, trials
from hybridsdn.evaluation.metrics import METRICS
from hybridsdn.evaluation.parallel import on_all_cores
from hybridsdn.evaluation.trial import network_of, run_trial, series_of
from hybridsdn.model.errors import UserError
from hybridsdn.planning.loading import load_planner, source_of

RESULTS = "results.jsonl"


@dataclass(frozen=True)
class Choices:
    """What the user asked of a study."""

    seed: int = 1
    quick: bool = False
    only_claims: bool = False
    data: Path | None = None
    algorithms: Sequence[str] = ()


class Row(NamedTuple):
    """A trial with its metrics, or with its error."""

    trial: Trial
    result: Mapping[str, Any]


@dataclass
class Chapter:
    """One experiment, with the trials of each part that is to be run."""

    name: str
    experiment: Experiment
    parts: dict[str, list[Trial]] = field(default_factory=dict)


class Verdict(NamedTuple):
    """A claim's figure by the paper's method and by ours, or None where a trial is missing."""

    claim: Claim
    method: float | None
    ours: float | None


@cache
def _digest(name: str) -> str:
    try:
        return hashlib.sha256(Path(name).read_bytes()).hexdigest()
    except OSError:
        return ""


def _key(trial: Trial) -> str:
    """It changes with anything that the result depends on, a user's own files included."""
    settings = trial.settings
    files = [_digest(name) for name in (settings.network, settings.traffic, source_of(settings.algorithm[0]))]
    described = [__version__, vars(settings), trial.seed, trial.matrix, files]
    return hashlib.sha256(json.dumps(described, sort_keys=True).encode()).hexdigest()[:24]


def _attempt(trial: Trial) -> dict[str, Any]:
    try:
        return run_trial(trial)
    except UserError as error:
        return {"error": str(error)}
    except Exception as error:
        if ":" not in trial.labels["algorithm"]:
            raise
        return {"error": f"{trial.labels['algorithm']} failed: {error!r}"}


def _fits(trial: Trial, wanted: Mapping[str, str]) -> bool:
    return wanted.items() <= trial.labels.items()


def _located(part: Part, folder: Path, choices: Choices) -> Part:
    """With its files found: beside the experiment, or for traffic in the user's data folder."""

    def own(name: str) -> str:
        file, colon, function = name.rpartition(":") if ".py:" in name else (name, "", "")
        return f"{folder / file}{colon}{function}" if file and (folder / file).is_file() else name

    places = [
        root / part.traffic for root in ((choices.data,) if choices.data else ()) for root in (root, *root.glob("*/"))
    ]
    traffic = (
        next((str(path) for path in (*places, folder / part.traffic) if path.is_file()), "") if part.traffic else ""
    )
    if part.traffic and not traffic:
        raise FileNotFoundError(part.traffic)
    algorithms = list(dict.fromkeys([*map(own, part.algorithm), *choices.algorithms]))
    return part.model_copy(update={"network": own(part.network), "traffic": traffic, "algorithm": algorithms})


class Study:
    """Owns the trials of some experiments and their results. A result is on disk before it is counted as done."""

    def __init__(self, names: Sequence[str], choices: Choices) -> None:
        self.choices = choices
        self.notes: list[str] = []
        self.chapters = [self._chapter(name) for name in dict.fromkeys(names)]
        self._results: dict[str, Mapping[str, Any]] = {}
        every = [trial for chapter in self.chapters for found in chapter.parts.values() for trial in found]
        if not every:
            raise UserError(self.notes[0] if self.notes else "these experiments make no claims")
        for algorithm in {trial.labels["algorithm"] for trial in every}:
            load_planner(algorithm)
        self._keys = {id(trial): _key(trial) for trial in every}
        self._trials = {self._keys[id(trial)]: trial for trial in every}

    def _chapter(self, name: str) -> Chapter:
        (experiment, path), choices = load_experiment(name), self.choices
        chapter = Chapter(path.stem, experiment)
        for part in experiment.parts:
            try:
                part = _located(part.quickly() if choices.quick else part, path.parent, choices)
            except FileNotFoundError as missing:
                self.notes.append(
                    f"{path.stem}, {part.name}: left out, as it needs {missing}; name its folder with --data"
                )
                continue
            network = network_of(part)
            matrices = len(series_of(part.traffic, network, part.unit).rates) if part.traffic else None
            found = list(trials(part, choices.seed, matrices, choices.quick))
            if choices.only_claims:
                claims = [claim for claim in experiment.claims if claim.part == part.name]
                own = [{"algorithm": algorithm} for algorithm in choices.algorithms]
                wanted = [it.where | side for it in claims for side in (it.method, it.against, it.ours, *own) if side]
                found = [trial for trial in found if any(_fits(trial, each) for each in wanted)]
            chapter.parts |= {part.name: found} if found else {}
        return chapter

    def __len__(self) -> int:
        return len(self._trials)

    def resume(self, folder: Path) -> int:
        """Returns how many trials are done already. A line that an interruption cut short is done again."""
        for line in (folder / RESULTS).read_bytes().splitlines() if (folder / RESULTS).exists() else ():
            try:
                # A failed trial has no metrics, and one from an older release may lack some.
                if (result := json.loads(line))["key"] in self._trials and result.keys() >= METRICS.keys():
                    self._results[result["key"]] = result
            except (ValueError, LookupError, TypeError):
                continue
        return len(self._results)

    def run(self, folder: Path, jobs: int | None) -> Iterator[None]:
        """Yields after each trial."""
        left = [trial for key, trial in self._trials.items() if key not in self._results]
        with (folder / RESULTS).open("a") as file:
            for trial, result in on_all_cores(_attempt, left, jobs):
                self._results[key := self._keys[id(trial)]] = result
                print(f"\n{json.dumps({'key': key} | result)}", end="", file=file, flush=True)
                yield

    def rows(self, chapter: Chapter, part: str) -> list[Row]:
        return [Row(trial, self._results[self._keys[id(trial)]]) for trial in chapter.parts.get(part, ())]

    @property
    def errors(self) -> list[str]:
        return [result["error"] for result in self._results.values() if "error" in result]

    def _figure(self, chapter: Chapter, claim: Claim, side: Mapping[str, str]) -> float | None:
        def average(wanted: Mapping[str, str]) -> float | None:
            values = [
                row.result.get(claim.metric)
                for row in self.rows(chapter, claim.part)
                if _fits(row.trial, {**claim.where, **wanted})
            ]
            return mean(values) if values and None not in values else None  # type: ignore[type-var]

        if (value := average(side)) is None or not claim.change:
            return value
        base = average(claim.against)
        return None if not base else value / base - 1 if claim.change == "more" else 1 - value / base

    def verdicts(self, chapter: Chapter, algorithm: str | None = None) -> list[Verdict]:
        """With `algorithm` in place of our default. A quick run is too small to be compared with a paper."""
        return [
            Verdict(claim, self._figure(chapter, claim, claim.method), self._figure(chapter, claim, claim.ours | own))
            for claim in chapter.experiment.claims
            for own in [{"algorithm": algorithm} if algorithm else {}]
            if not self.choices.quick and claim.part in chapter.parts
        ]
