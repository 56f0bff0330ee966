"""The paper's Table 1, for any metrics and any listening test."""

import os
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.utils import check_random_state

from skpercept._statistics.checks import check_scores, check_target
from skpercept.audio._reading.clips import check_pairs, is_path
from skpercept.datasets import load_ratings
from skpercept.evaluation._bootstrap import ClipBootstrap, Seed, number_clips
from skpercept.evaluation._candidates import CROSS_VALIDATED, list_candidates
from skpercept.evaluation._errors import NoiseCeiling, noise_ceiling
from skpercept.evaluation._predictions import predict_all
from skpercept.evaluation._results import Evaluation, judge
from skpercept.evaluation._supplied import Source, gather_scores
from skpercept.metrics._folds import Indices, clip_labels, clip_splits

DEFAULT_METRICS = ("auditory", "euclidean", "bm")


def evaluate(
    ratings: Mapping[str, Any] | str | os.PathLike[str],
    *,
    metrics: Any = DEFAULT_METRICS,
    refit: bool = False,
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
) -> Evaluation:
    """Measure how well metrics, and other tools' scores, agree with a listening test.

    Parameters
    ----------
    ratings : path, or a result of ``load_ratings``
        A dict with ``target`` and any of the other keys also serves.
    metrics : list of names and model files, or dict of label to those or to Pipelines
        By default "auditory", "euclidean" and "bm". One that cannot score until it is fitted is
        cross-validated by clip; the others are used as they are.
    refit : bool, default=False
        Add "auditory-refit": the auditory metric, refitted and cross-validated by clip.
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

    Examples
    --------
    Synthetic ratings that rise with the noise:

    >>> sound, noise = np.random.default_rng(0).normal(size=(2, 8192))
    >>> pairs = [(sound, sound + gain * noise) for gain in (0.01, 0.03, 0.1, 0.3)]
    >>> evaluation = evaluate({"pairs": pairs, "target": [5, 20, 50, 80]}, metrics=["bm"])
    >>> round(evaluation.results["bm"].spearman.value, 3)
    1.0
    """
    candidates = list_candidates(metrics, refit=refit)
    data = ratings if isinstance(ratings, Mapping) else load_ratings(ratings, encoding=encoding)
    target = check_target(data.get("target", ()))
    pairs = _check_pairs(data, len(target), needed=bool(candidates))
    names = [_names(pair, index) for index, pair in enumerate(pairs or [None] * len(target))]
    groups = data.get("groups")
    clips = number_clips(groups, len(target)) if pairs is None else clip_labels(pairs, groups)
    conditions = data.get("conditions")
    if conditions is not None and len(conditions) != len(target):
        raise ValueError(f"conditions covers {len(conditions)} pairs, but {len(target)} are rated.")

    bases = {candidate.name: candidate.basis for candidate in candidates}
    supplied = gather_scores(
        data,
        scores,
        target=target,
        tests=[test for _, test in names],
        columns=[columns] if isinstance(columns, str) else columns,
        higher_is_better=_as_list(higher_is_better),
        taken=bases,
        encoding=encoding,
    )
    bases |= dict.fromkeys(supplied, "supplied")
    baseline = _check_baseline(baseline, list(bases))
    ceiling = _ceiling(data, target)
    bootstrap = ClipBootstrap(target, clips, n_resamples, random_state)
    seed = _as_seed(random_state)
    splits = _splits(clips, n_folds, seed, needed=CROSS_VALIDATED in bases.values())

    say = progress or (lambda _: None)
    found = predict_all(
        candidates, pairs or [], target, clips=clips, splits=splits, seed=seed, n_jobs=n_jobs,
        progress=say,
    )  # fmt: skip
    say("Resampling the clips")
    for name, values in found.items():
        check_scores(values, len(target), name=f"The scores of {name!r}")
    pinned = {name: getattr(model[-1], "parameters", None) for name, _, model in candidates}
    results = {
        name: judge(name, bases[name], pinned.get(name), values, target, bootstrap)
        for name, values in (found | supplied).items()
    }
    for name, result in results.items():
        if np.isnan(result.spearman.value):
            warnings.warn(f"{name!r} gives every pair the same score.", stacklevel=2)
        elif name in supplied and result.spearman.value < 0:
            warnings.warn(
                f"{name!r} runs against the listeners, with larger read as more different. If it "
                "is a quality score, say that higher is better for it; if you did, take that back.",
                stacklevel=2,
            )
    labels = None if conditions is None else [str(condition) for condition in conditions]
    return Evaluation(results, baseline, ceiling, target, clips, names, labels, bootstrap)


def _as_list(names: Collection[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(names)


def _as_seed(random_state: Seed) -> int:
    if isinstance(random_state, int | np.integer):
        return int(random_state)
    return int(check_random_state(random_state).randint(2**31 - 1))


def _check_pairs(data: Mapping[str, Any], n_pairs: int, *, needed: bool) -> list[Any] | None:
    if data.get("pairs") is None:
        if needed:
            raise ValueError("The ratings have no 'pairs' to score. Add them, or pass metrics=[].")
        return None
    pairs = check_pairs(data["pairs"])
    if len(pairs) != n_pairs:
        raise ValueError(f"There are {len(pairs)} pairs, but {n_pairs} ratings.")
    return pairs


def _names(pair: Any, index: int) -> tuple[str, str]:
    reference, test = (
        os.fsdecode(clip) if clip is not None and is_path(clip) else f"{role} {index}"
        for clip, role in zip(pair or (None, None), ("reference", "test"), strict=True)
    )
    return reference, test


def _check_baseline(baseline: str | None, rows: list[str]) -> str:
    if not rows:
        raise ValueError("There is nothing to evaluate: give a metric, or another tool's scores.")
    if baseline not in (None, *rows):
        raise ValueError(f"The baseline {baseline!r} is not among the rows: {', '.join(rows)}.")
    return rows[0] if baseline is None else baseline


def _ceiling(data: Mapping[str, Any], target: NDArray[np.float64]) -> NoiseCeiling | None:
    spread, counts = data.get("target_sd"), data.get("n_listeners")
    if spread is None:
        return None
    if counts is None:
        warnings.warn(
            "The ratings give a spread but no 'n_listeners', so there is no noise ceiling.",
            stacklevel=3,
        )
        return None
    known = ~np.isnan(np.asarray(spread, dtype=float)) & (np.asarray(counts) > 1)
    return noise_ceiling(target, spread, counts) if known.any() else None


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
