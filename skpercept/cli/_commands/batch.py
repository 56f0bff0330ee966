"""``skpercept batch``."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from skpercept._utils import printable
from skpercept.cli import _batches, _options, _table_options
from skpercept.cli._console import PAIR_FAILED, fail, note, note_error, reporting, text_of

_GATE = "Gate for builds: exit with status 1"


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
    metric: Annotated[
        str | None,
        typer.Option(
            "--metric",
            "-m",
            metavar="M",
            help="A metric's name, or a model file. By default the baseline's, or else auditory.",
        ),
    ] = None,
    jobs: _options.Jobs = -1,
    resume: _batches.Resume = False,
    overwrite: _batches.Overwrite = False,
    align: _options.Align = True,
    match_level: _options.MatchLevel = True,
    max_delay: _options.MaxDelay = None,
    raw: _options.Raw = None,
    allow_truncated: _options.AllowTruncated = False,
    encoding: _table_options.Encoding = None,
    scheduler: _options.Scheduler = None,
    baseline: Annotated[
        Path | None,
        typer.Option(
            metavar="OLD.csv",
            help="If a pair is worse than in these earlier results, or has gone missing.",
            rich_help_panel=_GATE,
        ),
    ] = None,
    tolerance: Annotated[
        float | None,
        typer.Option(
            metavar="T",
            help="How far a distance may rise over the baseline's. By default 0.5% of it + 0.001.",
            rich_help_panel=_GATE,
        ),
    ] = None,
    max_distance: Annotated[
        float | None,
        typer.Option(metavar="D", help="If a distance passes D.", rich_help_panel=_GATE),
    ] = None,
    strict: Annotated[
        bool,
        typer.Option(
            "--strict",
            help="If a file has no partner, or a pair cannot be lined up.",
            rich_help_panel=_GATE,
        ),
    ] = False,
) -> None:
    """Score a table of pairs, or two folders, and write one CSV row for each pair."""
    for flag, limit in (("--tolerance", tolerance), ("--max-distance", max_distance)):
        if limit is not None and not limit >= 0:
            fail(f"{flag} must be a number, 0 or more.")
    if tolerance is not None and baseline is None:
        fail("--tolerance needs --baseline.")

    from skpercept.batch import Baseline, Batch, Gate, Tally, list_pairs
    from skpercept.datasets import NoTestsError

    with reporting():
        old = Baseline(baseline, tolerance=tolerance, encoding=encoding) if baseline else None
        batch = Batch(
            output=output,
            metric="auditory" if metric is None else metric,
            align=align,
            match_level=match_level,
            max_delay_s=max_delay,
            n_jobs=jobs,
            resume=resume,
            overwrite=overwrite,
            progress=True,
            raw=raw,
            allow_truncated=allow_truncated,
            text_of=text_of,
        )
        if metric is None and old is not None:
            batch.metric = batch.shipped_metric_behind(old.metric) or "auditory"
        batch.check(pairs, baseline)
        gate = Gate(old, max_distance, strict)
        on_unpaired = gate.add_unpaired if strict else None
        try:
            listed = list_pairs(pairs, test_dir, encoding=encoding, on_unpaired=on_unpaired)
        except NoTestsError as error:
            if old is None and not strict:
                raise
            note_error(error)  # To a gate, it is a build that made nothing.
            listed, output = [], None
        if old is not None:
            old.start(listed, batch.scorer)
        rows = batch.rows(listed, stream=sys.stdout.buffer, needs_every_column=strict)
        tally = Tally()
        if listed:  # Otherwise, a results file is left as it is.
            tally = _batches.follow(rows, gate.add, output=output, scheduler=scheduler)
        failures = gate.failures()
    for failure in failures:
        note(printable(f"failed: {failure}"))
    note(printable(tally.line(output)))
    if failures or tally.n_failed:
        raise typer.Exit(PAIR_FAILED)
