"""``evaluate``: any metrics against any listening test."""

import os
import warnings
from collections.abc import Callable, Collection, Sequence

import numpy as np
from sklearn.utils import check_random_state

from skpercept._scoring import MetricLike
from skpercept.evaluation._bootstrap import ClipBootstrap, Seed
from skpercept.evaluation._candidates import CROSS_VALIDATED, Metrics, list_candidates
from skpercept.evaluation._errors import mapped_rmse
from skpercept.evaluation._predictions import Run, predict_all
from skpercept.evaluation._rated_pairs import Ratings, read_rated_pairs
from skpercept.evaluation._results import Audio, Evaluation, MetricResult
from skpercept.evaluation._supplied import Source, gather_scores
from skpercept.metrics import Indices, clip_splits

DEFAULT_METRICS = ("auditory", "euclidean", "bm")


def evaluate(
    ratings: Ratings | str | os.PathLike[str],
    *,
    metrics: Metrics = DEFAULT_METRICS,
    refit: bool | MetricLike = False,
    scores: Source | Sequence[Source] | None = None,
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
    ratings : path, or a result of ``load_ratings``
        A dict with ``target`` and any of the other keys also serves, and so does a DataFrame with
        the columns ``reference``, ``test``, ``target`` and optionally ``group`` and ``condition``.
    metrics : list of names and model files, or dict of label to those or to Pipelines
        By default "auditory", "euclidean" and "bm". One that cannot score until it is fitted is
        cross-validated by clip; the others are used as they are.
    refit : bool, name or Pipeline, default=False
        Add "auditory-refit": the auditory metric, or the one given, refitted and cross-validated.
    scores : dict of name to array (n_pairs,), a path for ``load_scores``, or a list of those
        Other tools' scores, larger being more different. NaN leaves a pair out, with a warning.
    columns : bool or list of headers, default=True
        The ratings' extra columns that hold such scores. True takes each one that is numeric.
    higher_is_better : list of names, default=()
        Those of these tools that give a quality, such as a MOS. Their scores are negated.
    baseline : str, default=None
        The row that the others are compared with; None is the first.
    n_folds : int, default=10
        With fewer clips than this, each clip is a fold.
    n_resamples : int, default=2000
    random_state : int, RandomState or None, default=0
        Seeds the folds, the training and the bootstrap.
    n_jobs : int, default=None
        joblib workers for the audio and the training. It does not change the result.
    encoding : str, default=None
        For the tables that are given as paths, as in ``load_ratings``.
    progress : callable, default=None
        Called with a line of text before each step; ``print`` will do.
    max_delay_s : float, default=None
        The largest delay that any metric looks for. None leaves each metric's own.
    keep_hidden_references : bool, default=False
        A hidden reference is a pair whose test is the same audio as its reference. By default
        these pairs are left out of all training and all results, with a warning, because they
        raise the correlation of any metric. ``Evaluation.positions`` says which pairs remain.

    Examples
    --------
    Synthetic ratings that rise with the noise:

    >>> sound, noise = np.random.default_rng(0).normal(size=(2, 8192))
    >>> pairs = [(sound, sound + gain * noise) for gain in (0.01, 0.03, 0.1, 0.3)]
    >>> evaluation = evaluate({"pairs": pairs, "target": [5, 20, 50, 80]}, metrics=["bm"])
    >>> round(evaluation.results["bm"].spearman.value, 3)
    1.0
    """
    candidates = list_candidates(metrics, refit=refit, max_delay_s=max_delay_s)
    rated = read_rated_pairs(
        ratings,
        needs_audio=bool(candidates),
        keep_hidden_references=keep_hidden_references,
        encoding=encoding,
        n_jobs=n_jobs,
    )
    target, clips = rated.target, rated.clips

    bases = {candidate.name: candidate.basis for candidate in candidates}
    supplied = gather_scores(
        rated,
        scores,
        columns=columns if isinstance(columns, bool) else _as_list(columns),
        higher_is_better=_as_list(higher_is_better),
        taken=bases,
        encoding=encoding,
    )
    bases |= dict.fromkeys(supplied, "supplied")
    baseline = _check_baseline(baseline, list(bases))
    bootstrap = ClipBootstrap(target, clips, n_resamples, random_state)
    seed = _as_seed(random_state)
    splits = _splits(clips, n_folds, seed, needed=CROSS_VALIDATED in bases.values())

    say = progress or (lambda _: None)
    run = Run(target, clips, rated.positions, splits, seed, n_jobs, say)
    found, predictions = predict_all(candidates, rated.pairs, run)
    say("Resampling the clips")
    pinned = {each.name: getattr(each.metric, "parameters", None) for each in candidates}
    results = {}
    for name, values in (found | supplied).items():
        scored = ~np.isnan(values)
        pearson, spearman, kendall = bootstrap.correlations(values)
        linear, cubic = (mapped_rmse(values[scored], target[scored], order=n) for n in (1, 3))
        results[name] = MetricResult(
            name, bases[name], pinned.get(name), values, int(scored.sum()),
            pearson, spearman, kendall, linear, cubic, predictions.get(name),
        )  # fmt: skip
        if np.isnan(spearman.value):
            warnings.warn(f"{name!r} gives every pair the same score.", stacklevel=2)
        elif name in supplied and spearman.value < 0:
            warnings.warn(
                f"{name!r} runs against the listeners, with larger read as more different. If it "
                "is a quality score, say that higher is better for it; if you did, take that back.",
                stacklevel=2,
            )
    return Evaluation(
        results=results,
        baseline=baseline,
        ceiling=rated.ceiling,
        target=target,
        clips=clips,
        pairs=rated.names,
        conditions=rated.conditions,
        _bootstrap=bootstrap,
        scale=rated.scale,
        _audio=Audio(rated.pairs, candidates, max_delay_s),
        hidden_references=tuple(np.flatnonzero(rated.is_hidden).tolist()),
    )


def _as_list(names: Collection[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(names)


def _as_seed(random_state: Seed) -> int:
    if isinstance(random_state, int | np.integer):
        return int(random_state)
    return int(check_random_state(random_state).randint(2**31 - 1))


def _check_baseline(baseline: str | None, rows: list[str]) -> str:
    if not rows:
        raise ValueError("There is nothing to evaluate: give a metric, or another tool's scores.")
    if baseline not in (None, *rows):
        raise ValueError(f"The baseline {baseline!r} is not among the rows: {', '.join(rows)}.")
    return rows[0] if baseline is None else baseline


def _splits(
    clips: Indices, n_folds: int, seed: int, *, needed: bool
) -> list[tuple[Indices, Indices]]:
    """The folds of ``ClipKFold(n_folds, random_state=seed)``, the same for every metric."""
    if not isinstance(n_folds, int | np.integer) or n_folds < 2:
        raise ValueError(f"The number of folds must be an integer of 2 or more; got {n_folds!r}.")
    if not needed:
        return []
    n_clips = int(clips.max()) + 1
    n_folds = min(n_folds, n_clips)
    splits = clip_splits(clips, n_folds, check_random_state(seed)) if n_clips > 1 else []
    if not splits or any(len(np.unique(clips[train])) < 2 for train, _ in splits):
        have = "a single clip" if n_clips == 1 else f"{n_clips} clips in {n_folds} folds"
        raise ValueError(
            f"Cannot cross-validate on {have}: beside the held-out clips, a metric needs one "
            "clip to train on and one to validate on."
        )
    return splits
