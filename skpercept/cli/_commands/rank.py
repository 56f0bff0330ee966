"""``skpercept rank``."""

import json
from pathlib import Path
from typing import Annotated

import typer

from skpercept._utils import check_output_path, command_line, printable, require
from skpercept.cli import _options, _table_options
from skpercept.cli._commands.batch import run_batch
from skpercept.cli._console import PAIR_FAILED, fail, note, reporting, text_of


def command(
    context: typer.Context,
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
    summary: _options.Summary = None,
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
    follow_drift: _options.FollowDrift = True,
    channel: _options.Channel = None,
    pair_by: _options.PairBy = None,
    sources: _options.Sources = None,
    any_order: _options.AnyOrder = False,
    encoding: _table_options.Encoding = None,
    scale: _table_options.Scale = None,
    score_column: _table_options.ScoreColumn = None,
    scheduler: _options.Scheduler = None,
) -> None:
    """Say which system is closest to the references, and which differences are significant.

    The references are the original files. A system is whatever processed them, such as a codec at
    one bitrate. With fewer than five clips, the systems are listed but not compared.
    """
    from skpercept.batch import Batch
    from skpercept.ranking import ScoreSheet, list_entries

    batch = Batch(
        output=output,
        metric=metric,
        align=align,
        match_level=match_level,
        max_delay_s=max_delay,
        follow_drift=follow_drift,
        channel=channel,
        n_jobs=jobs,
        resume=resume,
        overwrite=overwrite,
        progress=True,
        sources=sources,
        any_order=any_order,
        text_of=text_of,
    )
    with reporting():
        batch.check(source, *(system_dirs or ()))
        if report is not None:
            _check_report(report, [source, output, metric])
        _options.check_summary(summary, source, output, metric, report)
        entries = list_entries(
            source,
            system_dirs or (),
            conditions=conditions,
            encoding=encoding,
            scale=_table_options.parse_scale(scale),
            score_column=score_column,
            pair_by=pair_by,
        )
        sheet = ScoreSheet(entries, batch)
        results = batch.results(sheet.pairs, required_columns=sheet.required_columns)
        totals = run_batch(results, sheet.add, output=output, scheduler=scheduler)
        note(totals.summary(output))
        ranking = sheet.ranking()
        try:
            if summary is not None:
                ranking.write_summary(summary)
                note(f"Wrote {summary}")
            if report is not None:
                ranking.write_report(report, command=_command_of(context))
                note(f"Wrote {report}")
        finally:  # The ranking is printed even if a file cannot be written.
            print(json.dumps(ranking.to_dict(), indent=2) if as_json else ranking)
    if totals.n_failed:
        raise typer.Exit(PAIR_FAILED)


def _command_of(context: typer.Context) -> str:
    """Return a command that repeats this run. ``sys.argv`` is wrong if a program called the app."""
    words = ["skpercept", "rank"]
    for parameter in context.command.params:
        value = context.params[parameter.name or ""]
        if value == parameter.default or value is None:
            continue
        if isinstance(value, bool):
            words.append(parameter.opts[0] if value else parameter.secondary_opts[0])
            continue
        for item in value if isinstance(value, list | tuple) else [value]:
            if parameter.param_type_name == "option":
                words.append(parameter.opts[0])
            words.append(str(item))
    return printable(command_line(words))


def _check_report(report: Path, other_files: list[object]) -> None:
    """Refuse a report that cannot be written, before any pair is scored."""
    require("matplotlib", extra="plot")
    if report.suffix.lower() not in (".html", ".htm"):
        fail(f"--report needs the name of a page, such as ranking.html, not {report}.")
    check_output_path(report, inputs=other_files)
