"""``skpercept batch``."""

import sys
from contextlib import closing
from pathlib import Path
from typing import Annotated

import typer

from skpercept.cli import _options, _table_options
from skpercept.cli._console import INTERRUPTED, PAIR_FAILED, fail, note, reporting

_N_ERRORS_SHOWN = 20


def command(
    pairs: Annotated[
        Path,
        typer.Argument(
            metavar="PAIRS_TABLE | REFERENCE_DIR",
            help="A table with the columns reference and test, or the folder of references.",
        ),
    ],
    test_dir: Annotated[
        Path | None,
        typer.Argument(
            metavar="[TEST_DIR]", help="The tests, named like their references, in any format."
        ),
    ] = None,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="RESULTS.csv", help="Instead of standard output."),
    ] = None,
    metric: _options.Metric = "auditory",
    jobs: _options.Jobs = -1,
    resume: Annotated[
        bool, typer.Option("--resume", help="Continue a results file that was interrupted.")
    ] = False,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace a results file.")] = False,
    align: _options.Align = True,
    match_level: _options.MatchLevel = True,
    encoding: _table_options.Encoding = None,
    scheduler: _options.Scheduler = None,
) -> None:
    """Score a table of pairs, or two folders, and write one CSV row for each pair."""
    from skpercept._cluster import on_cluster
    from skpercept._text import printable
    from skpercept.batch._scoring import run_batch

    rows = run_batch(
        pairs,
        test_dir,
        output=output,
        stream=sys.stdout.buffer,
        metric=metric,
        align=align,
        match_level=match_level,
        n_jobs=jobs,
        resume=resume,
        overwrite=overwrite,
        encoding=encoding,
        progress=True,
    )
    n_rows = n_failed = 0
    try:
        with reporting(), on_cluster(scheduler), closing(rows):
            for row in rows:
                n_rows += 1
                n_failed += row.error is not None
                if row.error is not None and n_failed <= _N_ERRORS_SHOWN:
                    note(printable(f"error: {row.test} against {row.reference}: {row.error}"))
    except KeyboardInterrupt:
        advice = "" if output is None else f"; --resume continues {output}"
        fail(f"Interrupted after {n_rows} pairs{advice}", INTERRUPTED)
    summary = f"Scored {n_rows - n_failed} of {n_rows} pairs" + (
        f" into {output}" if output else ""
    )
    note(summary + (f"; {n_failed} failed (see the error column)" if n_failed else ""))
    if n_failed:
        raise typer.Exit(PAIR_FAILED)
