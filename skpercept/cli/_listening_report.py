"""What ``listen`` and ``export`` print about a table of ratings."""

import shlex
import subprocess
import sys
from typing import TYPE_CHECKING

from skpercept.cli._console import note

if TYPE_CHECKING:
    from skpercept.experiment.listening import RatingsExport


def print_conditions(export: "RatingsExport") -> None:
    """Print the mean and deviation for each condition."""
    from rich import box
    from rich.console import Console
    from rich.table import Column, Table
    from rich.text import Text

    numbers = (Column(title, justify="right") for title in ("pairs", "ratings", "mean", "sd"))
    table = Table(Column("condition", overflow="fold"), *numbers, box=box.SIMPLE_HEAD)
    for row in export.conditions:
        table.add_row(
            Text(row["condition"]),  # Text is never read as markup.
            str(row["n_pairs"]),
            str(row["n_ratings"]),
            f"{row['mean']:.1f}",
            "" if row["sd"] is None else f"{row['sd']:.1f}",
        )
    Console().print(table)


def note_next_step(export: "RatingsExport") -> None:
    """Say what was written, and how to use it."""
    table, model = str(export.path), str(export.path.with_name("metric.json"))
    note(
        f"Wrote {table} (pairs: {export.n_pairs}, ratings: {export.n_ratings}).\n"
        "See whether learning from it helps, and then train on it, with:\n"
        f"  {command_line(['skpercept', 'evaluate', table, '--refit'])}\n"
        f"  {command_line(['skpercept', 'train', table, '-o', model])}"
    )


def command_line(words: list[str]) -> str:
    """The words as this system's shell reads them; Windows does not know single quotes."""
    return subprocess.list2cmdline(words) if sys.platform == "win32" else shlex.join(words)
