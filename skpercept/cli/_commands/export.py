"""``skpercept export``."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from skpercept.cli._console import note, reporting
from skpercept.cli._listening_report import note_next_step, print_conditions
from skpercept.cli._options import Json


def command(
    database: Annotated[
        Path, typer.Argument(help="A listening test's database, or its table or reference folder.")
    ],
    output: Annotated[
        Path | None,
        typer.Option(
            "--output",
            "-o",
            metavar="FILE",
            help="The CSV table of ratings.",
            show_default="ratings.csv beside the database",
        ),
    ] = None,
    screen: Annotated[
        bool, typer.Option("--screen", help="Leave out listeners who miss hidden references.")
    ] = False,
    screen_score: Annotated[
        float | None,
        typer.Option(help="Screen, and count a score below this as a miss.", show_default="90"),
    ] = None,
    screen_share: Annotated[
        float | None,
        typer.Option(help="Screen, and allow this share of misses.", show_default="0.15"),
    ] = None,
    each_rating: Annotated[
        bool, typer.Option("--each-rating", help="A row for each rating, not for each pair.")
    ] = False,
    listeners: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Also write the listeners and their surveys, as CSV."),
    ] = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace a file that is not an earlier export.")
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
        for row in export.listeners:
            if row["listener"] in export.excluded:
                name = f" ({row['name']})" if row["name"] else ""
                note(
                    f"Left out listener {row['listener']}{name}, who missed {row['n_missed']} of "
                    f"{row['n_hidden_references']} hidden references."
                )
        if as_json:
            print(json.dumps(asdict(export), default=str, indent=2))
        else:
            print_conditions(export)
        note_next_step(export)
