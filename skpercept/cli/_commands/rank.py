"""``skpercept rank``."""

import json
from pathlib import Path
from typing import Annotated

import typer

from skpercept._utils import printable, require
from skpercept.cli import _batches, _options, _table_options
from skpercept.cli._console import PAIR_FAILED, fail, note, reporting, text_of


def command(
    source: Annotated[
        Path,
        typer.Argument(
            metavar="REFERENCE_DIR | TABLE",
            help="The folder of references, or a table of reference, test and condition.",
        ),
    ],
    system_dirs: Annotated[
        list[Path] | None,
        typer.Argument(
            metavar="[SYSTEM_DIR]...", help="Each system's files, named like their references."
        ),
    ] = None,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="RESULTS.csv", help="Save each pair's row."),
    ] = None,
    as_json: _options.Json = False,
    report: Annotated[
        Path | None,
        typer.Option(metavar="FILE.html", help="Write a page with plots and the worst moments."),
    ] = None,
    conditions: Annotated[
        list[str] | None,
        typer.Option(
            "--condition", metavar="NAME", help="Rank only these of a table's systems; repeat it."
        ),
    ] = None,
    metric: _options.Metric = "auditory",
    jobs: _options.Jobs = -1,
    resume: _batches.Resume = False,
    overwrite: _batches.Overwrite = False,
    align: _options.Align = True,
    match_level: _options.MatchLevel = True,
    max_delay: _options.MaxDelay = None,
    encoding: _table_options.Encoding = None,
    scheduler: _options.Scheduler = None,
) -> None:
    """Say which system is closest to the references, and which cannot be told apart."""
    from skpercept.batch import Batch
    from skpercept.ranking import ScoreSheet, list_entries

    batch = Batch(
        output=output,
        metric=metric,
        align=align,
        match_level=match_level,
        max_delay_s=max_delay,
        n_jobs=jobs,
        resume=resume,
        overwrite=overwrite,
        progress=True,
        text_of=text_of,
    )
    with reporting():
        batch.check(source)
        if report is not None:
            _check_report(report, [source, output, Path(metric)])
        entries = list_entries(source, system_dirs or (), conditions=conditions, encoding=encoding)
        sheet = ScoreSheet(entries)
        rows = batch.rows(sheet.pairs, needs_every_column=True)
        tally = _batches.follow(rows, sheet.add, output=output, scheduler=scheduler)
        note(printable(tally.line(output)))
        ranking = sheet.ranking(batch.scorer)
        try:
            if report is not None:
                ranking.write_report(report)
                note(f"Wrote {report}")
        finally:  # The ranking is not lost with a report that fails.
            print(json.dumps(ranking.to_dict(), indent=2) if as_json else ranking)
    if tally.n_failed:
        raise typer.Exit(PAIR_FAILED)


def _check_report(report: Path, others: list[Path | None]) -> None:
    """Refuse it before any work is done."""
    require("matplotlib", extra="plot")
    if report.suffix.lower() not in (".html", ".htm") or report.is_dir():
        fail(f"--report needs the name of a page, such as ranking.html, not {report}.")
    if not report.parent.is_dir():
        fail(f"Cannot write {report}: there is no folder {report.parent}.")
    if report.resolve() in {path.resolve() for path in others if path is not None}:
        fail(f"--report {report} would replace another of this command's files.")
