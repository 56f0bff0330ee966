"""``skpercept train``."""

import itertools
import os
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from skpercept.cli import _options, _table_options
from skpercept.cli._console import INTERRUPTED, PAIR_FAILED, fail, note, reporting

if TYPE_CHECKING:
    from sklearn.pipeline import Pipeline


def command(
    ratings: Annotated[
        Path, typer.Argument(metavar="RATINGS", help="A table of reference, test and score.")
    ],
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="MODEL", help="The model file to write.")
    ],
    metric: Annotated[
        str,
        typer.Option(
            "--metric",
            "-m",
            metavar="M",
            help="auditory, linear, parametric-bm or bm-linear; euclidean and bm are only "
            "calibrated. A model file lends its settings.",
        ),
    ] = "auditory",
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace MODEL.")] = False,
    seed: Annotated[
        int, typer.Option(min=0, max=2**32 - 1, metavar="N", help="Seeds folds and batches.")
    ] = 0,
    max_updates: Annotated[
        int | None,
        typer.Option(min=0, metavar="N", help="Cut the paper's trainings short of 100,000."),
    ] = None,
    jobs: Annotated[
        int, typer.Option("--jobs", "-j", metavar="N", help="Cores to use; -1 is all.")
    ] = -1,
    scale: _table_options.Scale = None,
    score_column: _table_options.ScoreColumn = None,
    encoding: _table_options.Encoding = None,
    config: _table_options.Config = None,
    screen: _table_options.Screen = False,
    skip_pages: _table_options.SkipPages = None,
    audio_root: _table_options.AudioRoot = None,
    scheduler: _options.Scheduler = None,
    keep_hidden_references: Annotated[
        bool,
        typer.Option(
            "--keep-hidden-references",
            help="Also train on the pairs whose test is the same audio as their reference. "
            "By default they are left out, as in `evaluate`.",
        ),
    ] = False,
) -> None:
    """Fit a metric to a listening test, and write a model file for --metric."""
    with reporting():
        if jobs == 0:
            fail("--jobs cannot be 0.")
        _check_output(output, overwrite=overwrite)

        import numpy as np

        from skpercept._utils import on_cluster
        from skpercept.datasets import load_ratings
        from skpercept.evaluation import leave_out_hidden_references, renumber_pairs
        from skpercept.metrics import check_ratings, clip_labels, require_clips, save_metric

        model = _unfitted(metric)
        if max_updates is not None:
            if "max_updates" not in model[-1].get_params():
                fail(f"--max-updates does not apply to {metric}.")
            model[-1].set_params(max_updates=max_updates)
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
        inputs = (ratings, config or ratings, *itertools.chain.from_iterable(data.pairs))
        if output.exists() and any(Path(p).exists() and output.samefile(p) for p in inputs):
            fail(f"{output} is one of the inputs. Choose another name for the model file.")
        kept = np.arange(len(data.pairs))
        if not keep_hidden_references:
            kept = leave_out_hidden_references(data.pairs, data.conditions, n_jobs=jobs)
        pairs = [data.pairs[position] for position in kept]
        target = check_ratings(data.target[kept], len(pairs))
        groups = None if data.groups is None else data.groups[kept]
        n_clips = int(clip_labels(pairs, groups).max()) + 1
        if "cv" in model[-1].get_params():
            require_clips(n_clips)

        _set_where_known(model, n_jobs=jobs, verbose=2, random_state=seed, scale=data.scale)
        warned: set[str] = set()
        try:
            with on_cluster(scheduler):
                note(f"Analysing {len(pairs)} pairs of {n_clips} clips")
                with reporting(PAIR_FAILED), renumber_pairs(kept, warned):
                    frames = model[:-1].fit_transform(pairs)
                note(f"Fitting {metric}")
                with renumber_pairs(kept, warned):
                    model[-1].fit(frames, target, groups=groups)
        except KeyboardInterrupt:
            fail("Interrupted; no model file was written.", INTERRUPTED)
        _set_where_known(model, n_jobs=None, verbose=0)  # They belong to this run, not the model.
        if not overwrite and os.path.lexists(output):
            output = _beside(output)
        save_metric(model, output)
        print(f"Wrote {output}: {metric}, fitted to {len(pairs)} pairs of {n_clips} clips")
        with renumber_pairs(kept, warned):
            pearson = model[-1].score(frames, target)
        print(f"Pearson r on these pairs (in-sample): {pearson:.3f}")
        if not getattr(model[-1], "symmetric_", True):
            print("It is not symmetric: it weighs added and missing sound differently.")
        note("`skpercept evaluate` with the metric's name gives its agreement on unseen clips.")


def _check_output(output: Path, *, overwrite: bool) -> None:
    """Find out now, and not after the training, that the file cannot be written."""
    if output.is_dir():
        fail(f"{output} is a folder. Give -o the name of a file.")
    if os.path.lexists(output) and not overwrite:
        fail(f"{output} exists. Choose another name, or pass --overwrite to replace it.")
    try:
        tempfile.TemporaryFile(dir=output.resolve().parent).close()
    except OSError as error:
        fail(f"Cannot write {output}: {error.strerror}")


def _beside(output: Path) -> Path:
    """A free name, so that neither this training nor the file that appeared is lost."""
    names = (output.with_name(f"{output.stem}-{n}{output.suffix}") for n in itertools.count(2))
    free = next(name for name in names if not os.path.lexists(name))
    note(f"warning: {output} appeared during the training, so the model goes to {free}")
    return free


def _unfitted(metric: str) -> "Pipeline":
    from sklearn.base import clone
    from sklearn.pipeline import Pipeline

    from skpercept.metrics import as_estimator

    model = as_estimator(metric)
    if not isinstance(model, Pipeline) or len(model) < 2:
        raise ValueError(f"{metric} holds a metric without the steps that analyse audio.")
    return clone(model)


def _set_where_known(model: "Pipeline", **settings: object) -> None:
    for _, step in model.steps:
        step.set_params(**{key: settings[key] for key in settings.keys() & step.get_params()})
