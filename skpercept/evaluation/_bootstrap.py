"""Correlations with listeners, and their uncertainty from a bootstrap over clips."""

from collections.abc import Hashable, Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import stats
from sklearn.utils import check_random_state

from skpercept.evaluation._checks import check_groups, check_scores, check_target
from skpercept.evaluation._statistics import correlate
from skpercept.metrics import Seed

CONFIDENCE = 0.95
# With fewer clips there are too few distinct resamples for a meaningful interval.
MIN_CLIPS = 5
_MIN_RESAMPLES = 100


class Estimate(NamedTuple):
    """A correlation with its 95% confidence interval.

    Attributes
    ----------
    value : float
        The correlation.
    low, high : float
        The ends of the interval. They are NaN with fewer than five clips.
    """

    value: float
    low: float
    high: float


class Difference(NamedTuple):
    """The difference between two correlations, with its 95% confidence interval.

    Attributes
    ----------
    value : float
        A metric's correlation minus that of the baseline.
    low, high : float
        The ends of the interval. They are NaN with fewer than five clips.
    p_value : float
        The two-sided p-value for the hypothesis that the true difference is 0.
    """

    value: float
    low: float
    high: float
    p_value: float


class Correlations(NamedTuple):
    """Three correlations between a metric's scores and the ratings.

    Attributes
    ----------
    pearson, spearman, kendall : Estimate
        Pearson's r, Spearman's rho and Kendall's tau-b.
    """

    pearson: Estimate
    spearman: Estimate
    kendall: Estimate


class Differences(NamedTuple):
    """How far a metric's three correlations are above those of a baseline.

    Attributes
    ----------
    pearson, spearman, kendall : Difference
        The differences in Pearson's r, Spearman's rho and Kendall's tau-b.
    """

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
    scores : array-like of shape (n_pairs,)
        The metric's scores. Larger is more different.
    target : array-like of shape (n_pairs,)
        The ratings. Larger is more different.
    groups : array-like of shape (n_pairs,), default=None
        Each pair's clip. Whole clips are resampled, because pairs that share a reference are
        not independent. ``None`` makes each pair its own clip.
    n_resamples : int, default=2000
        The number of bootstrap resamples, at least 100.
    random_state : int, RandomState or None, default=0
        The seed of the resampling.

    Returns
    -------
    correlations : Correlations
        The three correlations with their intervals. They are NaN if the scores are constant.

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
    """Test whether one metric agrees with the listeners better than another does.

    Both metrics are evaluated on the same resamples. So their difference can be significant even
    if their own confidence intervals overlap.

    Parameters
    ----------
    scores, baseline : array-like of shape (n_pairs,)
        The scores of the two metrics. Larger is more different.
    target : array-like of shape (n_pairs,)
        The ratings. Larger is more different.
    groups : array-like of shape (n_pairs,), default=None
        Each pair's clip, as in ``correlations``.
    n_resamples : int, default=2000
        The number of bootstrap resamples, at least 100.
    random_state : int, RandomState or None, default=0
        The seed of the resampling.

    Returns
    -------
    differences : Differences
        The correlations of ``scores`` minus those of ``baseline``.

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


class ClipBootstrap:
    """A cluster bootstrap that resamples whole clips, in the same way for every metric.

    A pair whose score is NaN is left out, and a comparison uses the pairs that both metrics scored.
    A pickled ``Evaluation`` holds this class, so its attributes must keep their names.
    """

    def __init__(
        self,
        target: NDArray[np.float64],
        groups: Iterable[Hashable] | None,
        n_resamples: int,
        random_state: Seed,
    ) -> None:
        if not isinstance(n_resamples, int | np.integer) or n_resamples < _MIN_RESAMPLES:
            raise ValueError(
                f"n_resamples must be an integer of {_MIN_RESAMPLES} or more; got {n_resamples!r}."
            )
        self._target = target
        self._clips = check_groups(groups, len(target))
        self._n_resamples = n_resamples
        self._seed = check_random_state(random_state).randint(2**31 - 1)
        # The results of _resample, by the bytes of the scores.
        self._known: dict[bytes, tuple[NDArray, NDArray, int]] = {}

    def correlations(self, scores: NDArray[np.float64]) -> Correlations:
        """Return the correlations of the scores with the ratings."""
        values, resampled, n_clips = self._resample(scores)
        estimates = [
            Estimate(float(value), *_interval(draws, n_clips))
            for value, draws in zip(values, resampled.T, strict=True)
        ]
        return Correlations(*estimates)

    def differences(
        self, scores: NDArray[np.float64], baseline: NDArray[np.float64]
    ) -> Differences:
        """Return the correlations of ``scores`` minus those of ``baseline``."""
        missing = np.isnan(scores) | np.isnan(baseline)
        values, resampled, n_clips = self._resample(np.where(missing, np.nan, scores))
        base_values, base_resampled, _ = self._resample(np.where(missing, np.nan, baseline))
        # Without this rounding, floating-point error alone could make a metric differ
        # significantly from a rescaled copy of itself.
        gains = np.round(values - base_values, 12)
        resampled_gains = np.round(resampled - base_resampled, 12)
        differences = [
            Difference(float(gain), *_interval(draws, n_clips), _p_value(draws, n_clips))
            for gain, draws in zip(gains, resampled_gains.T, strict=True)
        ]
        return Differences(*differences)

    def _resample(self, scores: NDArray[np.float64]) -> tuple[NDArray, NDArray, int]:
        """Return the three correlations, their values in each resample, and the number of clips."""
        key = scores.tobytes()
        if key in self._known:
            return self._known[key]
        scored = np.flatnonzero(~np.isnan(scores))
        labels, clips = np.unique(self._clips[scored], return_inverse=True)
        n_clips = len(labels)
        resampled = np.full((self._n_resamples, 3), np.nan)
        if n_clips >= MIN_CLIPS:
            rng = np.random.default_rng(self._seed)
            for index in range(self._n_resamples):
                times_drawn = np.bincount(rng.integers(n_clips, size=n_clips), minlength=n_clips)
                pairs = np.repeat(scored, times_drawn[clips])
                resampled[index] = correlate(scores[pairs], self._target[pairs])
        values = np.array(correlate(scores[scored], self._target[scored]))
        self._known[key] = values, resampled, n_clips
        return self._known[key]


def _interval(draws: NDArray, n_clips: int) -> tuple[float, float]:
    """Return the expanded percentile interval of a statistic's resampled values.

    The plain percentile interval is too narrow for the 10 to 20 clips of a usual listening test.
    So the percentiles are moved outward, by as much as Student's t interval is wider than the
    normal one.
    """
    draws = draws[~np.isnan(draws)]
    if not len(draws):
        return np.nan, np.nan
    z = stats.t.ppf((1 + CONFIDENCE) / 2, n_clips - 1) * np.sqrt(n_clips / (n_clips - 1))
    low, high = np.quantile(draws, stats.norm.cdf([-z, z]))
    return float(low), float(high)


def _p_value(draws: NDArray, n_clips: int) -> float:
    """Return one minus the confidence level at which an end of ``_interval`` would be 0."""
    draws = draws[~np.isnan(draws)]
    if not len(draws):
        return np.nan
    # Adding 1 keeps the estimate above zero when all the resamples are on one side of 0.
    tail = (min(np.sum(draws <= 0), np.sum(draws >= 0)) + 1) / (len(draws) + 1)
    t = stats.norm.isf(min(tail, 0.5)) * np.sqrt((n_clips - 1) / n_clips)
    return float(2 * stats.t.sf(t, n_clips - 1))
