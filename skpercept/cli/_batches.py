"""What ``batch`` and ``rank`` share."""

from collections.abc import Callable, Generator
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from skpercept._utils import printable
from skpercept.cli._console import INTERRUPTED, fail, note

if TYPE_CHECKING:
    from skpercept.batch import BatchRow, Tally

Resume = Annotated[
    bool,
    typer.Option("--resume", help="Continue a results file; changed files are scored again."),
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace a results file.")]

_N_ERRORS_SHOWN = 20


def follow(
    rows: "Generator[BatchRow, None, None]",
    take: "Callable[[BatchRow], None]",
    *,
    output: Path | None,
    scheduler: str | None,
) -> "Tally":
    """Run a batch, hand each row to ``take``, and show the first errors."""
    from skpercept._utils import on_cluster
    from skpercept.batch import Tally

    tally = Tally()
    try:
        with on_cluster(scheduler), closing(rows):
            for row in rows:
                tally.add(row)
                take(row)
                if row.error is not None and tally.n_failed <= _N_ERRORS_SHOWN:
                    note(printable(f"error: {row.test} against {row.reference}: {row.error}"))
    except KeyboardInterrupt:
        advice = "" if output is None else f"; --resume continues {output}"
        fail(f"Interrupted after {tally.n_rows} pairs{advice}", INTERRUPTED)
    return tally
