"""Means over clips, and paired t-tests between systems with Holm's correction."""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import stdtr, stdtrit

MIN_CLIPS = 5
_SIGNIFICANCE_LEVEL = 0.05
# The same sound in two file formats gets distances that differ by the rounding of float32. So a
# difference of up to this fraction of the distance counts as none.
_RELATIVE_ROUNDING = 1e-5
# Keeps the t statistic finite when the difference is the same on every clip.
_MIN_STANDARD_ERROR = 1e-100


class Gap(NamedTuple):
    """How far one system's mean distance is above another's, on the same clips.

    Attributes
    ----------
    better, worse : str
        The systems with the lower and the higher mean.
    distance : float
        The difference between the two means.
    interval : (low, high)
        The 95% confidence interval of this difference. It is not corrected for the number of
        comparisons.
    p_value : float
        From a two-sided paired t-test, with Holm's correction for the number of comparisons.
    """

    better: str
    worse: str
    distance: float
    interval: tuple[float, float]
    p_value: float

    @property
    def is_clear(self) -> bool:
        """Whether the difference is statistically significant, at the 5% level."""
        return self.p_value < _SIGNIFICANCE_LEVEL


def mean_intervals(values: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return Student's 95% confidence interval of each column's mean, as (n_columns, 2)."""
    half_width = stdtrit(len(values) - 1, 1 - _SIGNIFICANCE_LEVEL / 2) * _standard_error(values)
    return values.mean(axis=0)[:, None] + np.outer(half_width, [-1, 1])


def bounded_interval(
    values: NDArray[np.float64], bounds: tuple[float, float]
) -> tuple[float, float] | None:
    """Return the 95% interval of a mean, cut at its possible bounds. It needs two values."""
    if len(values) < 2:
        return None
    low, high = mean_intervals(values[:, None])[0].clip(min(bounds), max(bounds)).tolist()
    return low, high


def gaps_between(names: Sequence[str], distances: NDArray[np.float64]) -> list[Gap]:
    """Compare every two systems with a paired t-test.

    ``distances`` has shape (n_clips, n_systems), with the closest system first. The gaps are in the
    order (first, second), (first, third), and so on.
    """
    if len(distances) < MIN_CLIPS or len(names) < 2:
        return []
    better, worse = np.array(list(combinations(range(len(names)), 2))).T
    differences = distances[:, worse] - distances[:, better]
    differences[np.abs(differences) <= _RELATIVE_ROUNDING * distances[:, worse]] = 0
    means = differences.mean(axis=0)
    t_statistics = np.abs(means) / np.maximum(_standard_error(differences), _MIN_STANDARD_ERROR)
    p_values = _holm_corrected(2 * stdtr(len(differences) - 1, -t_statistics))
    intervals = mean_intervals(differences).tolist()
    return [
        Gap(names[a], names[b], float(mean), tuple(interval), float(p))
        for a, b, mean, interval, p in zip(better, worse, means, intervals, p_values, strict=True)
    ]


def winner(gaps: Sequence[Gap]) -> str | None:
    """Return the first system of ``gaps_between``, if it is significantly closer than the rest."""
    if not gaps:
        return None
    first = gaps[0].better
    return first if all(gap.is_clear for gap in gaps if gap.better == first) else None


def _standard_error(values: NDArray[np.float64]) -> NDArray[np.float64]:
    return values.std(axis=0, ddof=1) / np.sqrt(len(values))


def _holm_corrected(p_values: NDArray[np.float64]) -> NDArray[np.float64]:
    """Holm's step-down correction for multiple comparisons.

    The smallest of n p-values is multiplied by n, the next by n - 1, and so on. No corrected value
    may be below the one before it.
    """
    order = np.argsort(p_values)
    corrected = np.empty_like(p_values)
    corrected[order] = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return np.minimum(corrected, 1)
