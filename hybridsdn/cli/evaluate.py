"""hybridsdn evaluate"""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from hybridsdn.cli import options
from hybridsdn.cli.output import console, note, plain_table, progress
from hybridsdn.cli.work import counting
from hybridsdn.model.algorithms import algorithm_name
from hybridsdn.model.errors import UserError

if TYPE_CHECKING:
    from hybridsdn.evaluation.study import Study


def _run(study: "Study", folder: Path, jobs: int | None) -> None:
    if done := study.resume(folder):
        progress.print(f"Resuming: {done:,} of {len(study):,} trials are done")
    try:
        with counting("Trials") as advance:
            advance(done, len(study))
            for count, _ in enumerate(study.run(folder, jobs), done + 1):
                advance(count, len(study))
    except KeyboardInterrupt:
        progress.print("Interrupted. The same command goes on from here.")
        raise typer.Exit(130) from None


def _show(study: "Study", report: Path) -> None:
    from hybridsdn.evaluation.report import claims_table

    tables = [claims_table(study, chapter) for chapter in study.chapters]
    table = plain_table(*tables[0][0])
    for row in (row for _, rows in tables for row in rows):
        table.add_row(*row)
    if table.rows:
        console.print(table, "")
    console.print(f"{len(study):,} trials. The report is {report}, beside results.csv and the figures.", soft_wrap=True)


def evaluate(
    experiments: Annotated[
        list[str] | None,
        typer.Argument(help="Files, or hybrid-switching, tag-routing, hybridflow or reroute-sizes. By default all."),
    ] = None,
    quick: Annotated[bool, typer.Option("--quick", help="Small sizes, for a first look in under a minute.")] = False,
    claims: Annotated[bool, typer.Option("--claims", help="Only the trials that the published claims need.")] = False,
    algorithms: Annotated[
        list[str] | None,
        typer.Option("--algorithm", help="Add one to every part, such as FILE.py:FUNCTION. May repeat."),
    ] = None,
    data: Annotated[Path | None, typer.Option(help="The folder that has the traffic files, such as AbileneTM.")] = None,
    output: Annotated[Path, typer.Option(help="The folder for results. Trials that it has are not run again.")] = Path(
        "evaluation"
    ),
    seed: options.Seed = 1,
    jobs: options.Jobs = None,
    as_json: options.Json = False,
) -> None:
    """Run the papers' experiments or your own, and write CSV, figures and an HTML report."""
    from hybridsdn.evaluation.experiment import ready_experiments
    from hybridsdn.evaluation.report import write_report
    from hybridsdn.evaluation.study import Choices, Study

    if quick and claims:
        raise UserError("give either --quick or --claims: a quick run is too small to be compared with a paper")
    if data and not data.is_dir():
        raise UserError(f"--data: there is no folder {data}")
    own = [options.read_option("--algorithm", algorithm_name, name) for name in algorithms or ()]
    study = Study(experiments or list(ready_experiments()), Choices(seed, quick, claims, data, own))
    for text in study.notes:
        note(text)
    try:
        output.mkdir(parents=True, exist_ok=True)
        _run(study, output, jobs)
        report = write_report(study, output)
    except OSError as error:
        raise UserError(f"{error.filename or output}: cannot write it: {error.strerror}") from None
    if as_json:
        verdicts = [verdict for chapter in study.chapters for verdict in study.verdicts(chapter)]
        found = [
            {"claim": claim.text, "paper": claim.paper, "method": method, "default": ours}
            for claim, method, ours in verdicts
        ]
        print(json.dumps({"trials": len(study), "failed": len(study.errors), "report": str(report), "claims": found}))
    else:
        _show(study, report)
    if study.errors:
        raise UserError(
            f"{len(study.errors)} of {len(study)} trials failed, and are tried again next time: {study.errors[0]}"
        )
