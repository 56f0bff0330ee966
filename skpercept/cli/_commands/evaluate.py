"""``skpercept evaluate``."""

import json
from pathlib import Path
from typing import Annotated

import typer

from skpercept._utils import check_output_path, on_cluster, progress_meter, require
from skpercept.cli import _table_options
from skpercept.cli._console import PAIR_FAILED, fail, note, reporting
from skpercept.cli._options import Jobs, Json, MaxDelay, Scheduler


def command(
    ratings: Annotated[
        Path,
        typer.Argument(
            metavar="RATINGS",
            help="A table of ratings, with the columns reference, test and score.",
        ),
    ],
    metrics: Annotated[
        list[str] | None,
        typer.Option(
            "--metric",
            "-m",
            metavar="M",
            help="A metric's name or a model file. Repeat it for several. "
            "Default: auditory, euclidean and bm.",
        ),
    ] = None,
    refit: Annotated[
        bool,
        typer.Option(
            "--refit",
            help="Also evaluate the auditory metric with its weights adjusted to these ratings.",
        ),
    ] = False,
    baseline: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="The metric or tool to compare the others with. Default: the first metric "
            "given with -m, or auditory if there is no -m.",
        ),
    ] = None,
    as_json: Json = False,
    report: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE.html", help="Also write an HTML report with plots and audio players."
        ),
    ] = None,
    scores: Annotated[
        list[Path] | None,
        typer.Option(
            metavar="TABLE",
            help="A table of other tools' scores, with a column named test and one for each tool. "
            "Repeat it for several tables.",
        ),
    ] = None,
    columns: Annotated[
        list[str] | None,
        typer.Option(
            "--column",
            metavar="NAME",
            help="A column of RATINGS that holds a tool's scores. Repeat it for several. "
            "Default: every extra column of numbers.",
        ),
    ] = None,
    no_columns: Annotated[
        bool,
        typer.Option(
            "--no-columns",
            help="Do not read any tool's scores from RATINGS.",
        ),
    ] = False,
    higher_is_better: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="A tool whose scores measure quality, not distance. Repeat it for several.",
        ),
    ] = None,
    folds: Annotated[
        int,
        typer.Option(
            metavar="K",
            min=2,
            help="The number of groups (folds) into which cross-validation divides the clips.",
        ),
    ] = 10,
    seed: Annotated[
        int,
        typer.Option(
            metavar="N",
            min=0,
            max=2**32 - 1,
            help="The random seed for the folds, the training and the confidence intervals.",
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

    Metrics that need training are cross-validated: each clip is scored by a model that was trained
    on other clips. The others are used as they are.
    """
    if columns and no_columns:
        fail("--column and --no-columns contradict each other.")
    if jobs == 0:
        fail("--jobs must be 1 or more, or -1 for all cores.")
    with reporting():
        if report is not None:
            # Check this now, so that an error does not come after minutes of training.
            check_output_path(report, inputs=[ratings, *(scores or ()), *(metrics or ())])
            if report.is_file() and report.suffix.lower() not in (".html", ".htm"):
                fail(f"--report {report} would overwrite a file that is not an HTML page.")
            require("matplotlib", extra="plot")

        from skpercept.datasets import load_ratings
        from skpercept.evaluation import DEFAULT_METRICS, evaluate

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
        scoring_has_begun = False

        def show_progress(step: str) -> None:
            nonlocal scoring_has_begun
            scoring_has_begun = True
            meter.describe(step)

        try:
            with on_cluster(scheduler), progress_meter("Checking the rated pairs") as meter:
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
                    progress=show_progress,
                    max_delay_s=max_delay,
                    keep_hidden_references=keep_hidden_references,
                )
        except (ValueError, OSError) as error:
            # evaluate checks all its arguments before it reports its first step. So an error
            # after that is a failure of a pair or of a training, and not wrong use.
            if scoring_has_begun:
                fail(error, PAIR_FAILED)
            raise
        # Print first, in case the report fails, and write the report even if the pipe is closed.
        try:
            print(json.dumps(evaluation.to_dict(), indent=2) if as_json else evaluation, flush=True)
        finally:
            if report is not None:
                name = "/".join(ratings.absolute().parts[-2:])
                evaluation.write_report(report, title=f"Evaluation of {name}", audio=audio)
                note(f"Wrote {report}")
