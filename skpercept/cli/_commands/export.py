"""``skpercept export``, and the summary of an export, which ``skpercept listen`` also prints."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from skpercept._utils import command_line
from skpercept.cli._console import note, note_warning, reporting
from skpercept.cli._options import Json

if TYPE_CHECKING:
    from skpercept.experiment.listening import RatingsExport


def command(
    database: Annotated[
        Path,
        typer.Argument(
            help="The database of a listening test, or its table of pairs or folder of references."
        ),
    ],
    output: Annotated[
        Path | None,
        typer.Option(
            "--output",
            "-o",
            metavar="FILE",
            help="The CSV file for the ratings.",
            show_default="ratings.csv beside the database",
        ),
    ] = None,
    screen: Annotated[
        bool,
        typer.Option(
            "--screen",
            help="Leave out listeners who too often give a low score to a hidden reference, "
            "which is a test that is identical to its reference.",
        ),
    ] = False,
    screen_score: Annotated[
        float | None,
        typer.Option(
            help="A listener misses a hidden reference by scoring it below this. This option "
            "turns on --screen.",
            show_default="90",
        ),
    ] = None,
    screen_share: Annotated[
        float | None,
        typer.Option(
            help="The share of hidden references that a listener may miss. This option turns on "
            "--screen.",
            show_default="0.15",
        ),
    ] = None,
    each_rating: Annotated[
        bool,
        typer.Option(
            "--each-rating", help="Write a row for each rating, instead of one for each pair."
        ),
    ] = False,
    listeners: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="Also write the listeners and their surveys to this CSV file."
        ),
    ] = None,
    overwrite: Annotated[
        bool,
        typer.Option(
            "--overwrite",
            help="Replace the file even if it was edited, or was not written by export.",
        ),
    ] = False,
    as_json: Json = False,
) -> None:
    """Write a listening test's ratings as a table, and print the mean for each condition."""
    with reporting():
        from skpercept.experiment.listening import export_ratings

        given = {"screen_score": screen_score, "screen_share": screen_share}
        limits = {name: value for name, value in given.items() if value is not None}
        export = export_ratings(
            database,
            output,
            screen=screen or bool(limits),
            each_rating=each_rating,
            listeners_output=listeners,
            overwrite=overwrite,
            **limits,
        )
        note_failed_listeners(export, database)
        if as_json:
            print(json.dumps(asdict(export), default=str, indent=2))
        else:
            print_conditions(export)
        note_next_steps(export)


def note_failed_listeners(export: "RatingsExport", database: Path) -> None:
    """Name the listeners who fail screening. If the table includes them, say how to screen it."""
    failed = [row for row in export.listeners if row["passes_screening"] is False]
    for row in failed:
        name = f" ({row['name']})" if row["name"] else ""
        listener = (
            f"listener {row['listener']}{name}, who missed {row['n_missed']} of "
            f"{row['n_hidden_references']} hidden references"
        )
        if row["listener"] in export.excluded:
            note(f"Left out {listener}.")
        else:
            note_warning(f"The table includes {listener}.")
    if failed and not export.excluded:
        screened_export = command_line(["skpercept", "export", str(database), "--screen"])
        note(f"To write a table without such listeners, run:\n  {screened_export}")


def print_conditions(export: "RatingsExport") -> None:
    """Print a table with the mean score and its standard deviation for each condition."""
    from rich import box
    from rich.console import Console
    from rich.table import Column, Table
    from rich.text import Text

    numbers = [Column(title, justify="right") for title in ("pairs", "ratings", "mean", "sd")]
    table = Table(Column("condition", overflow="fold"), *numbers, box=box.SIMPLE_HEAD)
    for row in export.conditions:
        table.add_row(
            Text(row["condition"]),  # A plain string with brackets would be read as markup.
            str(row["n_pairs"]),
            str(row["n_ratings"]),
            f"{row['mean']:.1f}",
            "" if row["sd"] is None else f"{row['sd']:.1f}",
        )
    Console().print(table)


def note_next_steps(export: "RatingsExport") -> None:
    """Say which file was written, and give the commands that use it."""
    table, model = str(export.path), str(export.path.with_name("metric.json"))
    note(
        f"Wrote {table} (pairs: {export.n_pairs}, ratings: {export.n_ratings}).\n"
        "To check whether these ratings improve the metric, and then to train it on them, run:\n"
        f"  {command_line(['skpercept', 'evaluate', table, '--refit'])}\n"
        f"  {command_line(['skpercept', 'train', table, '-o', model])}"
    )
