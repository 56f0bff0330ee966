"""Correlations with listeners, and their uncertainty from a bootstrap over clips."""

from collections.abc import Hashable, Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import stats
from sklearn.utils import check_random_state

from skpercept.evaluation._agreement import correlate
from skpercept.evaluation._checks import check_scores, check_target, is_missing

CONFIDENCE = 0.95
# Fewer clips have so few distinct resamples that an interval would only look like one.
MIN_CLIPS = 5

Seed = int | np.random.RandomState | None


class Estimate(NamedTuple):
    """A correlation and its 95% interval. The ends are NaN with fewer than five clips."""

    value: float
    low: float
    high: float


class Difference(NamedTuple):
    """One correlation minus another, its 95% interval, and the two-sided p-value against 0."""

    value: float
    low: float
    high: float
    p_value: float


class Correlations(NamedTuple):
    """Pearson's r, Spearman's rho and Kendall's tau-b, each an ``Estimate``."""

    pearson: Estimate
    spearman: Estimate
    kendall: Estimate


class Differences(NamedTuple):
    """A ``Difference`` for each of the three correlations."""

    pearson: Difference
    spearman: Difference
    kendall: Difference


def correlations(
    scores: ArrayLike,
    target: ArrayLike,
    *,
    groups: Iterable[Hashable] | None = None,
    n_resamples: int = 2000,
    random_state: Seed = 0,
) -> Correlations:
    """Correlate a metric's scores with the listeners' ratings.

    Parameters
    ----------
    scores, target : array-like of shape (n_pairs,)
        Larger is more different in both. Constant scores give NaN.
    groups : array-like of shape (n_pairs,), default=None
        Each pair's clip. Whole clips are resampled, because pairs that share a reference are
        not independent. None makes each pair its own clip.
    n_resamples : int, default=2000
    random_state : int, RandomState or None, default=0

    Examples
    --------
    >>> result = correlations([1, 2, 3, 4, 6, 5], [10, 20, 30, 40, 50, 60], n_resamples=200)
    >>> round(result.spearman.value, 3)
    0.943
    """
    ratings = check_target(target)
    bootstrap = ClipBootstrap(ratings, groups, n_resamples, random_state)
    return bootstrap.correlations(check_scores(scores, len(ratings)))


def paired_comparison(
    scores: ArrayLike,
    baseline: ArrayLike,
    target: ArrayLike,
    *,
    groups: Iterable[Hashable] | None = None,
    n_resamples: int = 2000,
    random_state: Seed = 0,
) -> Differences:
    """How much better ``scores`` follows the listeners than ``baseline`` does.

    Both are judged on the same resamples, so two metrics whose own intervals overlap can still
    differ clearly. The arguments are those of ``correlations``; ``baseline`` is (n_pairs,).

    Examples
    --------
    >>> target = [1, 2, 3, 4, 5, 6]
    >>> result = paired_comparison(target, [2, 1, 4, 3, 6, 5], target, n_resamples=200)
    >>> round(result.kendall.value, 2)
    0.4
    """
    ratings = check_target(target)
    return ClipBootstrap(ratings, groups, n_resamples, random_state).differences(
        check_scores(scores, len(ratings)),
        check_scores(baseline, len(ratings), name="The baseline's scores"),
    )


def number_clips(groups: Iterable[Hashable] | None, n_pairs: int) -> NDArray[np.intp]:
    """Number the clips from 0 in order of appearance, so that their names change no result."""
    if groups is None:
        return np.arange(n_pairs)
    numbers: dict[Hashable, int] = {}
    clips = []
    for pair, group in enumerate(groups):
        if is_missing(group):
            raise ValueError(f"Pair {pair} has no group.")
        clips.append(numbers.setdefault(group, len(numbers)))
    if len(clips) != n_pairs:
        raise ValueError(f"groups covers {len(clips)} pairs, but {n_pairs} are rated.")
    return np.array(clips, dtype=np.intp)


class ClipBootstrap:
    """One series of resamples, shared by all the metrics of an evaluation.

    A NaN score leaves its pair out, and a comparison uses the pairs that both sides scored.
    """

    def __init__(
        self,
        target: NDArray[np.float64],
        groups: Iterable[Hashable] | None,
        n_resamples: int,
        random_state: Seed,
    ) -> None:
        if not isinstance(n_resamples, int | np.integer) or n_resamples < 100:
            raise ValueError(f"n_resamples must be an integer of 100 or more; got {n_resamples!r}.")
        self._target = target
        self._clips = number_clips(groups, len(target))
        self._n_resamples = n_resamples
        self._seed = check_random_state(random_state).randint(2**31 - 1)
        self._known: dict[bytes, tuple[NDArray, NDArray, int]] = {}

    def correlations(self, scores: NDArray[np.float64]) -> Correlations:
        values, resampled, n_clips = self._resample(scores)
        return Correlations(
            *(
                Estimate(float(value), *_interval(draws, n_clips))
                for value, draws in zip(values, resampled.T, strict=True)
            )
        )

    def differences(
        self, scores: NDArray[np.float64], baseline: NDArray[np.float64]
    ) -> Differences:
        missing = np.isnan(scores) | np.isnan(baseline)
        values, resampled, n_clips = self._resample(np.where(missing, np.nan, scores))
        base_values, base_resampled, _ = self._resample(np.where(missing, np.nan, baseline))
        # Rounding must not make a metric differ significantly from a rescaled copy of itself.
        gains = np.round(values - base_values, 12)
        resampled_gains = np.round(resampled - base_resampled, 12)
        return Differences(
            *(
                Difference(float(gain), *_interval(draws, n_clips), _p_value(draws, n_clips))
                for gain, draws in zip(gains, resampled_gains.T, strict=True)
            )
        )

    def _resample(self, scores: NDArray[np.float64]) -> tuple[NDArray, NDArray, int]:
        """The correlations (3,), those of each resample (n_resamples, 3), and the clip count."""
        key = scores.tobytes()
        if key not in self._known:
            scored = np.flatnonzero(~np.isnan(scores))
            labels, clips = np.unique(self._clips[scored], return_inverse=True)
            n_clips = len(labels)
            rng = np.random.default_rng(self._seed)
            resampled = np.full((self._n_resamples, 3), np.nan)
            for row in resampled if n_clips >= MIN_CLIPS else ():
                times_drawn = np.bincount(rng.integers(n_clips, size=n_clips), minlength=n_clips)
                pairs = np.repeat(scored, times_drawn[clips])
                row[:] = correlate(scores[pairs], self._target[pairs])
            values = np.array(correlate(scores[scored], self._target[scored]))
            self._known[key] = values, resampled, n_clips
        return self._known[key]


def _interval(draws: NDArray, n_clips: int) -> tuple[float, float]:
    """Percentiles, moved outward as Student's t is from the normal.

    Plain percentiles are too close together for the 10 to 20 clips of a usual listening test.
    """
    draws = draws[~np.isnan(draws)]
    if not len(draws):
        return np.nan, np.nan
    reach = stats.t.ppf((1 + CONFIDENCE) / 2, n_clips - 1) * np.sqrt(n_clips / (n_clips - 1))
    low, high = np.quantile(draws, stats.norm.cdf([-reach, reach]))
    return float(low), float(high)


def _p_value(draws: NDArray, n_clips: int) -> float:
    """One minus the confidence at which ``_interval`` would just reach 0."""
    draws = draws[~np.isnan(draws)]
    if not len(draws):
        return np.nan
    tail = (min(np.sum(draws <= 0), np.sum(draws >= 0)) + 1) / (len(draws) + 1)
    reach = stats.norm.isf(min(tail, 0.5)) * np.sqrt((n_clips - 1) / n_clips)
    return float(2 * stats.t.sf(reach, n_clips - 1))
