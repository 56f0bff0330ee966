"""``skpercept batch``."""

import sys
from collections.abc import Callable, Generator
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from skpercept._utils import on_cluster, write_atomically
from skpercept.cli import _options, _table_options
from skpercept.cli._console import (
    INTERRUPTED,
    PAIR_FAILED,
    fail,
    note,
    note_error,
    reporting,
    text_of,
)

if TYPE_CHECKING:
    from skpercept.batch import Totals
    from skpercept.comparison import PairResult

_MAX_ERRORS_SHOWN = 20


def command(
    pairs: Annotated[
        Path,
        typer.Argument(
            metavar="PAIRS_TABLE | REFERENCE_DIR",
            help="A table with the columns reference and test, the folder of references, or their "
            "Kaldi wav.scp.",
        ),
    ],
    test_dir: Annotated[
        Path | None,
        typer.Argument(
            metavar="[TEST_DIR]",
            help="The folder of tests, or their wav.scp. They are named like their references, in "
            "any format.",
        ),
    ] = None,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output",
            "-o",
            metavar="RESULTS.csv",
            help="Write the rows to this file, instead of standard output.",
        ),
    ] = None,
    metric: Annotated[
        str | None,
        typer.Option(
            "--metric",
            "-m",
            metavar="M",
            help="The name of a metric, or a model file. The default is the baseline's metric, or "
            "auditory if there is no baseline.",
        ),
    ] = None,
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
    raw: _options.Raw = None,
    allow_truncated: _options.AllowTruncated = False,
    encoding: _table_options.Encoding = None,
    scheduler: _options.Scheduler = None,
    summary: _options.Summary = None,
    baseline: Annotated[
        Path | None,
        typer.Option(
            metavar="OLD.csv",
            help="Fail if a pair is worse than in these earlier results, or no longer has a score.",
        ),
    ] = None,
    tolerance: Annotated[
        str | None,
        typer.Option(
            metavar="T",
            help="How far each distance may rise above the baseline's, such as 0.2 or 10%. The "
            "default is 0.5% plus 0.001.",
        ),
    ] = None,
    mean_tolerance: Annotated[
        str | None,
        typer.Option(
            metavar="T",
            help="How far the mean distance may rise above the baseline's, such as 0.1 or 3%. "
            "Each file is still checked against --tolerance.",
        ),
    ] = None,
    level_tolerance: Annotated[
        float | None,
        typer.Option(
            metavar="DB",
            help="How far a file's level may differ from the baseline's, in dB.",
            show_default="any",
        ),
    ] = None,
    delay_tolerance: Annotated[
        float | None,
        typer.Option(
            metavar="MS",
            help="How far a file's delay may differ from the baseline's, in milliseconds.",
            show_default="any",
        ),
    ] = None,
    max_distance: Annotated[
        float | None,
        typer.Option(metavar="D", help="Fail if a distance is above D."),
    ] = None,
    strict: Annotated[
        bool,
        typer.Option(
            "--strict",
            help="Fail if a reference has no test or a test has no reference, if a resumed pair "
            "has lost a file, if a pair cannot be lined up in time, or if a pair has a kind of "
            "finding (a warning, such as extra or missing sound) that it did not have in the "
            "baseline.",
        ),
    ] = False,
) -> None:
    """Score a table of pairs, or two folders, and write one CSV row for each pair.

    A pair is an original file (the reference) and a processed version of it (the test). Its
    distance is 0 for identical audio, and larger the more different the two sound.

    The options from --baseline to --strict check a build. If a check fails, the exit status is 1.
    """
    _options.check_limit("--max-distance", max_distance)
    _options.check_limit("--level-tolerance", level_tolerance)
    _options.check_limit("--delay-tolerance", delay_tolerance)
    tolerances = {
        "--tolerance": tolerance,
        "--mean-tolerance": mean_tolerance,
        "--level-tolerance": level_tolerance,
        "--delay-tolerance": delay_tolerance,
    }
    for option, value in tolerances.items():
        if value is not None and baseline is None:
            fail(f"{option} needs --baseline.")

    from skpercept.batch import (
        Baseline,
        Batch,
        Gate,
        ScaleEnds,
        Tolerance,
        Totals,
        batch_summary,
    )
    from skpercept.datasets import NoTestsError, SystemPair

    with reporting():
        _options.check_summary(summary, pairs, test_dir, baseline, output, metric)
        old = Baseline(baseline, encoding=encoding) if baseline else None
        gate = Gate(
            baseline=old,
            tolerance=Tolerance.parse("--tolerance", tolerance),
            mean_tolerance=Tolerance.parse("--mean-tolerance", mean_tolerance),
            level_tolerance_db=level_tolerance,
            delay_tolerance_ms=delay_tolerance,
            max_distance=max_distance,
            strict=strict,
        )
        batch = Batch(
            output=output,
            metric="auditory" if metric is None else metric,
            align=align,
            match_level=match_level,
            max_delay_s=max_delay,
            follow_drift=follow_drift,
            channel=channel,
            n_jobs=jobs,
            resume=resume,
            overwrite=overwrite,
            progress=True,
            raw=raw,
            allow_truncated=allow_truncated,
            sources=sources,
            any_order=any_order,
            text_of=text_of,
        )
        if metric is None and old is not None:
            batch.metric = batch.shipped_metric_behind(old.metric) or "auditory"
        elif old is not None:
            batch.metric = batch.metric_as_in(old.metric)
        batch.check(pairs, test_dir, baseline)
        on_unpaired = gate.add_unpaired if strict else None
        try:
            listed = batch.list_pairs(
                pairs, test_dir, encoding=encoding, pair_by=pair_by, on_unpaired=on_unpaired
            )
        except NoTestsError as error:
            if old is None and not gate.failures():
                raise
            note_error(error)  # The build made no output. That fails the gate, with status 1.
            listed, output = [], None
        if old is not None:
            old.start(listed, batch)
        totals = Totals()
        if listed:  # With no pairs, an existing results file is left as it is.
            results = batch.results(
                listed, stream=sys.stdout.buffer, required_columns=gate.required_columns
            )
            ends = ScaleEnds(batch.scorer.rating_scale)
            totals = run_batch(results, gate.add, ends.add, output=output, scheduler=scheduler)
            for text in ends.notes():
                note(text)
        if strict:
            for test in batch.lost_tests:
                cause = f"{test} has a saved score, but it or its reference cannot be read now"
                gate.add_unpaired(SystemPair("", test, "", cause))
        gate.finish()
        failures = gate.failures()
        for reason, lines in failures:
            note("\n  ".join([f"failed: {reason}:", *lines]))
        note(totals.summary(output))
        if summary is not None:
            write_atomically(summary, batch_summary(gate, totals, batch.scorer.name).encode())
    if failures or totals.n_failed:
        if gate.has_checks:
            note("failed: this build did not pass. The reasons are above.")
        raise typer.Exit(PAIR_FAILED)
    if gate.has_checks:
        note("passed: no check failed.")


def run_batch(
    results: "Generator[PairResult, None, None]",
    *collectors: "Callable[[PairResult], None]",
    output: Path | None,
    scheduler: str | None,
) -> "Totals":
    """Run a batch to its end, give each result to the collectors, and print the first errors."""
    from skpercept.batch import Totals

    totals = Totals()
    try:
        with on_cluster(scheduler), closing(results):
            for result in results:
                totals.add(result)
                for collect in collectors:
                    collect(result)
                if result.error is not None and totals.n_failed <= _MAX_ERRORS_SHOWN:
                    note_error(f"{result.test} against {result.reference}: {result.error}")
    except KeyboardInterrupt:
        advice = "" if output is None else f" The same command with --resume continues {output}."
        count = f" after {totals.n_pairs} pairs" if totals.n_pairs else ""
        fail(f"Interrupted{count}.{advice}", INTERRUPTED)
    return totals
