"""``evaluate``, which compares any metrics with any listening test."""

import os
import warnings
from collections.abc import Callable, Collection, Sequence

import numpy as np
from sklearn.utils import check_random_state

from skpercept._scoring import MetricLike
from skpercept._utils import Message
from skpercept.evaluation._bootstrap import ClipBootstrap
from skpercept.evaluation._metric_scores import (
    CROSS_VALIDATED,
    REFIT_NAME,
    Metrics,
    MetricScoring,
    resolve_metrics,
)
from skpercept.evaluation._rated_pairs import RatedPairs, Ratings, read_rated_pairs
from skpercept.evaluation._results import Evaluation, MetricResult, ReportAudio
from skpercept.evaluation._statistics import mapped_rmse
from skpercept.evaluation._tool_scores import ScoreSource, gather_tool_scores
from skpercept.metrics import Indices, Seed, clip_splits

DEFAULT_METRICS = ("auditory", "euclidean", "bm")


def evaluate(
    ratings: Ratings | str | os.PathLike[str],
    *,
    metrics: Metrics = DEFAULT_METRICS,
    refit: bool | MetricLike = False,
    scores: ScoreSource | Sequence[ScoreSource] | None = None,
    columns: Collection[str] | bool = True,
    higher_is_better: Collection[str] = (),
    baseline: str | None = None,
    n_folds: int = 10,
    n_resamples: int = 2000,
    random_state: Seed = 0,
    n_jobs: int | None = None,
    encoding: str | None = None,
    progress: Callable[[str], None] | None = None,
    max_delay_s: float | None = None,
    keep_hidden_references: bool = False,
) -> Evaluation:
    """Measure how well metrics, and other tools' scores, agree with a listening test.

    Parameters
    ----------
    ratings : path, result of ``load_ratings``, dict or DataFrame
        The listening test. A dict needs the key ``target``, and may have any other key that
        ``load_ratings`` returns. A DataFrame has the columns ``reference``, ``test`` and
        ``target``, and optionally ``group`` and ``condition``. Its other columns are not read.
    metrics : list or dict, default=("auditory", "euclidean", "bm")
        A list of metric names and model files, or a dict from labels to names, model files or
        Pipelines. A metric that cannot score until it is fitted is cross-validated by clip. The
        others are used as they are.
    refit : bool, str or Pipeline, default=False
        Add a result named "auditory-refit". It is the auditory metric, or the metric given here,
        refitted to these ratings and cross-validated. ``refit_verdict`` says whether that helped.
    scores : dict, path, or list of these, default=None
        The scores of other tools, in which larger is more different. A dict maps each tool's name
        to an array with one score for each pair. A path is read by ``load_scores``. A score
        of NaN leaves that pair out of that tool's result, with a warning.
    columns : bool or list of str, default=True
        The extra columns of the ratings that hold other tools' scores. True takes every numeric
        column, and False takes none.
    higher_is_better : list of str, default=()
        The tools whose scores measure quality, such as a MOS. Their scores are negated.
    baseline : str, default=None
        The metric or tool that the others are compared with. The default is the first of
        ``metrics`` or, if there are none, the refit or else the first tool.
    n_folds : int, default=10
        The number of cross-validation folds. If there are fewer clips, each clip is a fold.
    n_resamples : int, default=2000
        The number of bootstrap resamples, at least 100.
    random_state : int, RandomState or None, default=0
        The seed of the folds, the training and the bootstrap.
    n_jobs : int, default=None
        The number of joblib workers for the audio and the training. It does not change the result.
    encoding : str, default=None
        The encoding of the tables that are given as paths, as in ``load_ratings``.
    progress : callable, default=None
        A function, such as ``print``, that is called with a line of text before each step.
    max_delay_s : float, default=None
        The largest delay that the metrics look for. ``None`` keeps each metric's own setting.
    keep_hidden_references : bool, default=False
        A hidden reference is a pair whose test is the same audio as its reference. By default
        these pairs are left out of all training and all statistics, with a warning, because they
        raise the correlation of any metric. They keep their places in the arrays of the result.

    Returns
    -------
    evaluation : Evaluation
        Each metric's scores and agreement. Printing it shows them as tables.

    Examples
    --------
    Synthetic ratings that rise with the noise:

    >>> sound, noise = np.random.default_rng(0).normal(size=(2, 8192))
    >>> pairs = [(sound, sound + gain * noise) for gain in (0.01, 0.03, 0.1, 0.3)]
    >>> evaluation = evaluate({"pairs": pairs, "target": [5, 20, 50, 80]}, metrics=["bm"])
    >>> round(evaluation.results["bm"].spearman.value, 3)
    1.0
    """
    # Every argument is checked before the first call of `progress`. The command line relies on
    # that, to tell wrong use from a pair that could not be scored.
    evaluated = resolve_metrics(metrics, refit=refit, max_delay_s=max_delay_s)
    rated = read_rated_pairs(
        ratings,
        needs_audio=bool(evaluated),
        keep_hidden_references=keep_hidden_references,
        encoding=encoding,
        n_jobs=n_jobs,
    )
    bases = {metric.name: metric.basis for metric in evaluated}
    tool_scores = gather_tool_scores(
        rated,
        scores,
        columns=columns if isinstance(columns, bool) else _as_list(columns),
        higher_is_better=_as_list(higher_is_better),
        metric_names=bases,
        encoding=encoding,
    )
    bases |= dict.fromkeys(tool_scores, "supplied")
    baseline = _check_baseline(baseline, list(bases))
    bootstrap = ClipBootstrap(rated.target, rated.clips, n_resamples, random_state)
    seed = _as_int_seed(random_state)
    if not isinstance(n_folds, int | np.integer) or n_folds < 2:
        raise ValueError(f"The number of folds must be an integer of 2 or more; got {n_folds!r}.")
    folds = _make_folds(rated, n_folds, seed) if CROSS_VALIDATED in bases.values() else []

    progress = progress or (lambda _: None)
    scoring = MetricScoring(rated, folds, seed=seed, n_jobs=n_jobs, progress=progress)
    metric_scores, predictions = scoring.score(evaluated)

    progress("Resampling the clips")
    pinned_names = {each.name: getattr(each.final_step, "parameters", None) for each in evaluated}
    names_with_settings = {each.name: each.name_with_settings() for each in evaluated}
    results = {}
    for name, values in (metric_scores | tool_scores).items():
        is_counted = ~np.isnan(values) & ~rated.is_hidden
        correlations = bootstrap.correlations(np.where(is_counted, values, np.nan))
        results[name] = MetricResult(
            name=name,
            basis=bases[name],
            pinned_name=pinned_names.get(name),
            scores=values,
            n_pairs=int(is_counted.sum()),
            pearson=correlations.pearson,
            spearman=correlations.spearman,
            kendall=correlations.kendall,
            rmse_linear=mapped_rmse(values[is_counted], rated.target[is_counted], order=1),
            rmse_cubic=mapped_rmse(values[is_counted], rated.target[is_counted], order=3),
            predictions=predictions.get(name),
            _name_with_settings=names_with_settings.get(name),
        )
        if np.isnan(correlations.spearman.value):
            warnings.warn(f"{name!r} gives every pair the same score.", stacklevel=2)
        elif name in tool_scores and correlations.spearman.value < 0:
            warnings.warn(_negative_correlation_message(name), stacklevel=2)
    return Evaluation(
        results=results,
        baseline=baseline,
        ceiling=rated.ceiling,
        target=rated.target,
        clips=rated.clips,
        pairs=rated.names,
        conditions=rated.conditions,
        _bootstrap=bootstrap,
        scale=rated.scale,
        _audio=ReportAudio(rated.pairs or [], evaluated, max_delay_s),
        hidden_references=tuple(np.flatnonzero(rated.is_hidden).tolist()),
        _scores_before_refit=scoring.unfitted_scores.get(REFIT_NAME),
    )


def _as_list(names: Collection[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(names)


def _as_int_seed(random_state: Seed) -> int:
    if isinstance(random_state, int | np.integer):
        return int(random_state)
    return int(check_random_state(random_state).randint(2**31 - 1))


def _check_baseline(baseline: str | None, names: list[str]) -> str:
    if not names:
        raise ValueError("There is nothing to evaluate: give a metric, or another tool's scores.")
    if baseline not in (None, *names):
        raise ValueError(
            f"The baseline {baseline!r} is not among the evaluated metrics: {', '.join(names)}."
        )
    return names[0] if baseline is None else baseline


def _make_folds(rated: RatedPairs, n_folds: int, seed: int) -> list[tuple[Indices, Indices]]:
    """Return the ``(train, held_out)`` indices of ``ClipKFold(n_folds, random_state=seed)``.

    A hidden reference is never trained on. It is held out with its clip, so that it gets a score.
    """
    kept = np.flatnonzero(~rated.is_hidden)
    clips = rated.clips[kept]
    n_clips = int(clips.max()) + 1
    n_folds = min(n_folds, n_clips)
    folds = clip_splits(clips, n_folds, check_random_state(seed)) if n_clips > 1 else []
    if not folds or any(len(np.unique(clips[train])) < 2 for train, _ in folds):
        what = "a single clip" if n_clips == 1 else f"{n_clips} clips in {n_folds} folds"
        raise ValueError(
            f"Cannot cross-validate on {what}. Training needs at least two clips in addition to "
            "those that a fold holds out."
        )
    return [
        (kept[train], np.flatnonzero(~np.isin(rated.clips, clips[train]))) for train, _ in folds
    ]


def _negative_correlation_message(tool: str) -> Message:
    return Message(
        f"{tool!r} correlates negatively with the listeners, so its scores may be read in the "
        "wrong direction.",
        {
            "--higher-is-better": (
                "Name a tool in --higher-is-better (higher_is_better in Python) if it measures "
                "quality, and do not name it there if it measures a distance."
            )
        },
    )
