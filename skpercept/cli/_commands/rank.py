"""``skpercept rank``."""

import json
from pathlib import Path
from typing import Annotated

import typer

from skpercept._utils import check_output_path, require
from skpercept.cli import _options, _table_options
from skpercept.cli._commands.batch import run_batch
from skpercept.cli._console import PAIR_FAILED, fail, note, reporting, text_of


def command(
    source: Annotated[
        Path,
        typer.Argument(
            metavar="REFERENCE_DIR | TABLE",
            help="The folder of references, or a table with the columns reference, test and "
            "condition.",
        ),
    ],
    system_dirs: Annotated[
        list[Path] | None,
        typer.Argument(
            metavar="[SYSTEM_DIR]...",
            help="A folder for each system. Its files are named like their references.",
        ),
    ] = None,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output",
            "-o",
            metavar="RESULTS.csv",
            help="Save the result of each pair in this file.",
        ),
    ] = None,
    as_json: _options.Json = False,
    report: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE.html", help="Write a page with plots, and the worst moments to listen to."
        ),
    ] = None,
    conditions: Annotated[
        list[str] | None,
        typer.Option(
            "--condition",
            metavar="NAME",
            help="Rank only this system of the table. Repeat the option for each system.",
        ),
    ] = None,
    metric: _options.Metric = "auditory",
    jobs: _options.Jobs = -1,
    resume: _options.Resume = False,
    overwrite: _options.OverwriteResults = False,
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
            _check_report(report, [source, output, metric])
        entries = list_entries(source, system_dirs or (), conditions=conditions, encoding=encoding)
        sheet = ScoreSheet(entries)
        results = batch.results(sheet.pairs, required_columns=sheet.required_columns)
        totals = run_batch(results, sheet.add, output=output, scheduler=scheduler)
        note(totals.summary(output))
        ranking = sheet.ranking(batch.scorer)
        try:
            if report is not None:
                ranking.write_report(report)
                note(f"Wrote {report}")
        finally:  # The ranking is printed even if the report cannot be written.
            print(json.dumps(ranking.to_dict(), indent=2) if as_json else ranking)
    if totals.n_failed:
        raise typer.Exit(PAIR_FAILED)


def _check_report(report: Path, other_files: list[object]) -> None:
    """Refuse a report that cannot be written, before any pair is scored."""
    require("matplotlib", extra="plot")
    if report.suffix.lower() not in (".html", ".htm"):
        fail(f"--report needs the name of a page, such as ranking.html, not {report}.")
    check_output_path(report, inputs=other_files)
