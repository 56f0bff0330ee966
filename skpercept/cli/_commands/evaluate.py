"""``skpercept evaluate``."""

import json
import os
from pathlib import Path
from typing import Annotated

import typer

from skpercept.cli import _table_options
from skpercept.cli._console import PAIR_FAILED, fail, note, reporting
from skpercept.cli._options import Jobs, Json, MaxDelay, Scheduler

_TOOLS = "Other tools' scores"


def command(
    ratings: Annotated[
        Path, typer.Argument(metavar="RATINGS", help="A table with reference, test and score.")
    ],
    metrics: Annotated[
        list[str] | None,
        typer.Option(
            "--metric",
            "-m",
            metavar="M",
            help="A metric's name, or a model file; repeatable. Default: auditory, euclidean, bm.",
        ),
    ] = None,
    refit: Annotated[
        bool, typer.Option("--refit", help="Add the auditory metric, refitted to these ratings.")
    ] = False,
    baseline: Annotated[
        str | None,
        typer.Option(
            metavar="NAME", help="The row to compare the others with. Default: the first."
        ),
    ] = None,
    as_json: Json = False,
    report: Annotated[
        Path | None,
        typer.Option(metavar="FILE.html", help="Also write a page with plots and players."),
    ] = None,
    scores: Annotated[
        list[Path] | None,
        typer.Option(
            metavar="TABLE",
            help="A table with a test column and a column for each tool; repeatable.",
            rich_help_panel=_TOOLS,
        ),
    ] = None,
    columns: Annotated[
        list[str] | None,
        typer.Option(
            "--column",
            metavar="NAME",
            help="A column of RATINGS that holds scores; repeatable. Default: each numeric one.",
            rich_help_panel=_TOOLS,
        ),
    ] = None,
    no_columns: Annotated[
        bool,
        typer.Option("--no-columns", help="Take no column of RATINGS.", rich_help_panel=_TOOLS),
    ] = False,
    higher_is_better: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="A tool that gives a quality, not a distance; repeatable.",
            rich_help_panel=_TOOLS,
        ),
    ] = None,
    folds: Annotated[
        int, typer.Option(metavar="K", min=2, help="Folds of clips, for metrics that train.")
    ] = 10,
    seed: Annotated[
        int,
        typer.Option(
            metavar="N", min=0, max=2**32 - 1, help="Seeds folds, training and intervals."
        ),
    ] = 0,
    scale: _table_options.Scale = None,
    score_column: _table_options.ScoreColumn = None,
    encoding: _table_options.Encoding = None,
    config: _table_options.Config = None,
    screen: _table_options.Screen = False,
    skip_pages: _table_options.SkipPages = None,
    audio_root: _table_options.AudioRoot = None,
    jobs: Jobs = 1,
    scheduler: Scheduler = None,
    max_delay: MaxDelay = None,
    audio: Annotated[
        bool, typer.Option(help="Put excerpts of the worst-predicted pairs into the report.")
    ] = True,
    keep_hidden_references: Annotated[
        bool,
        typer.Option(
            "--keep-hidden-references",
            help="Also count the pairs whose test is the same audio as their reference. "
            "They raise the correlation of any metric, so by default they are left out.",
        ),
    ] = False,
) -> None:
    """Measure how well metrics agree with a listening test.

    Metrics that train are cross-validated by clip; the others are scored as they are.
    """
    if columns and no_columns:
        fail("--column and --no-columns contradict each other.")
    if jobs == 0:
        fail("--jobs must be 1 or more, or -1 for all cores.")
    if report is not None:
        _check_report(report, [ratings, *(scores or ()), *map(Path, metrics or ())])
    started = False

    def progress(message: str) -> None:
        nonlocal started
        started = True
        note(message)

    with reporting():
        from skpercept._utils import on_cluster, require
        from skpercept.datasets import load_ratings
        from skpercept.evaluation import DEFAULT_METRICS, evaluate

        if report is not None:
            require("matplotlib", extra="plot")
        data = load_ratings(
            ratings,
            scale=_table_options.parse_scale(scale),
            score_column=score_column,
            encoding=encoding,
            config=config,
            screen=screen,
            skip_pages=_table_options.parse_skip_pages(skip_pages),
            audio_root=audio_root,
        )
        try:
            with on_cluster(scheduler):
                evaluation = evaluate(
                    data,
                    metrics=metrics or DEFAULT_METRICS,
                    refit=refit,
                    scores=scores,
                    columns=columns or not no_columns,
                    higher_is_better=higher_is_better or (),
                    baseline=baseline,
                    n_folds=folds,
                    random_state=seed,
                    n_jobs=jobs if scheduler is None else -1,
                    encoding=encoding,
                    progress=progress,
                    max_delay_s=max_delay,
                    keep_hidden_references=keep_hidden_references,
                )
        except (ValueError, OSError) as error:
            # The table and the options are all checked before the first step is announced.
            if started:
                fail(error, PAIR_FAILED)
            raise
        # Neither a closed pipe nor a failed report may cost the other result.
        try:
            print(json.dumps(evaluation.to_dict(), indent=2) if as_json else evaluation, flush=True)
        finally:
            if report is not None:
                name = "/".join(ratings.absolute().parts[-2:])
                evaluation.write_report(report, title=f"Evaluation of {name}", audio=audio)
                note(f"Wrote {report}")


def _check_report(report: Path, inputs: list[Path]) -> None:
    """Now, and not after minutes of training."""
    with reporting():
        if report.is_dir():
            fail(f"--report {report} is a folder; name a file.")
        if report.exists() and any(path.exists() and report.samefile(path) for path in inputs):
            fail(f"--report {report} would overwrite an input.")
        if report.is_file() and report.suffix.lower() not in (".html", ".htm"):
            fail(f"--report {report} would overwrite a file that is not an HTML page.")
        if not report.exists() and not os.access(report.parent, os.W_OK):
            fail(f"Cannot write {report}: its folder is missing or read-only.")
