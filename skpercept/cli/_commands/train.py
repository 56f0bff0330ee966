"""``skpercept train``."""

import itertools
import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from skpercept._utils import check_output_path, on_cluster, progress_meter
from skpercept.cli import _options, _table_options
from skpercept.cli._console import INTERRUPTED, PAIR_FAILED, fail, note, note_warning, reporting

if TYPE_CHECKING:
    from sklearn.pipeline import Pipeline


def command(
    ratings: Annotated[
        Path,
        typer.Argument(
            metavar="RATINGS",
            help="A table of ratings, with the columns reference, test and score.",
        ),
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
            help="The metric to fit: auditory, linear, parametric-bm or bm-linear. For euclidean "
            "and bm, only the mapping from distance to rating is fitted. Given a model file, a new "
            "model with the same settings is fitted.",
        ),
    ] = "auditory",
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace MODEL if it exists.")
    ] = False,
    seed: Annotated[
        int,
        typer.Option(min=0, max=2**32 - 1, metavar="N", help="The random seed for the training."),
    ] = 0,
    max_updates: Annotated[
        int | None,
        typer.Option(
            min=0,
            metavar="N",
            help="The largest number of updates in a training of linear, parametric-bm or "
            "bm-linear. Default: 100,000.",
        ),
    ] = None,
    jobs: Annotated[
        int,
        typer.Option("--jobs", "-j", metavar="N", help="The number of cores to use. -1 uses all."),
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
            "By default they are left out, as evaluate does.",
        ),
    ] = False,
) -> None:
    """Fit a metric to a listening test, and write a model file for --metric."""
    with reporting():
        if jobs == 0:
            fail("--jobs must be 1 or more, or -1 for all cores.")
        # Check this now, so that an error does not come after the training.
        check_output_path(output)
        if os.path.lexists(output) and not overwrite:
            fail(f"{output} exists. Choose another name, or pass --overwrite to replace it.")

        import numpy as np
        from sklearn.base import clone
        from sklearn.pipeline import Pipeline

        from skpercept._scoring import pinned
        from skpercept.datasets import load_ratings
        from skpercept.evaluation import leave_out_hidden_references, renumber_pairs
        from skpercept.metrics import (
            as_estimator,
            check_ratings,
            clip_labels,
            require_clips,
            save_metric,
        )

        model = clone(as_estimator(metric))
        if not isinstance(model, Pipeline) or len(model) < 2:
            fail(f"{metric} holds a metric without the steps that analyse audio.")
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
        check_output_path(output, inputs=[ratings, config, *itertools.chain(*data.pairs)])
        kept = np.arange(len(data.pairs))
        if not keep_hidden_references:
            kept = leave_out_hidden_references(data.pairs, data.conditions, n_jobs=jobs)
        pairs = [data.pairs[position] for position in kept]
        target = check_ratings(data.target[kept], len(pairs))
        groups = None if data.groups is None else data.groups[kept]
        n_clips = int(clip_labels(pairs, groups).max()) + 1
        if "cv" in model[-1].get_params():
            require_clips(n_clips)

        _set_on_all_steps(model, n_jobs=jobs, verbose=2, random_state=seed, scale=data.scale)
        warned: set[str] = set()
        try:
            with on_cluster(scheduler):
                with (
                    reporting(PAIR_FAILED),
                    renumber_pairs(kept, warned),
                    progress_meter(f"Analysing {len(pairs)} pairs of {n_clips} clips"),
                ):
                    frames = model[:-1].fit_transform(pairs)
                note(f"Fitting {pinned(metric)}")
                with renumber_pairs(kept, warned):
                    model[-1].fit(frames, target, groups=groups)
        except KeyboardInterrupt:
            fail("Interrupted; no model file was written.", INTERRUPTED)
        # These two are settings of this run, so the model file should not keep them.
        _set_on_all_steps(model, n_jobs=None, verbose=0)
        if not overwrite and os.path.lexists(output):
            free = _unused_name(output)
            note_warning(
                f"{output} was created during the training, so the model is saved as {free}"
            )
            output = free
        save_metric(model, output)
        print(f"Wrote {output}: {metric}, fitted to {len(pairs)} pairs of {n_clips} clips")
        with renumber_pairs(kept, warned):
            pearson = model[-1].score(frames, target)
        print(f"Pearson r on these pairs (in-sample): {pearson:.3f}")
        if not getattr(model[-1], "symmetric_", True):
            print("The model is not symmetric: it weighs added and missing sound differently.")
            note("With this model, swapping reference and test changes the distance.")
        note(
            "The in-sample r is optimistic, because the model was fitted to these pairs. To "
            "measure the agreement on unseen clips, run `skpercept evaluate RATINGS --refit` for "
            "the auditory metric, or `skpercept evaluate RATINGS --metric NAME` for another."
        )


def _unused_name(path: Path) -> Path:
    """Return the first of ``name-2.json``, ``name-3.json`` and so on that does not exist."""
    names = (path.with_name(f"{path.stem}-{n}{path.suffix}") for n in itertools.count(2))
    return next(name for name in names if not os.path.lexists(name))


def _set_on_all_steps(model: "Pipeline", **parameters: object) -> None:
    """Set each parameter on those steps that have it."""
    for _, step in model.steps:
        known = step.get_params()
        step.set_params(**{name: value for name, value in parameters.items() if name in known})
