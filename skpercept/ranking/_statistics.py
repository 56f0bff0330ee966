"""Means over clips, and paired t-tests between systems with Holm's correction."""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import stdtr, stdtrit

MIN_CLIPS = 5
_ALPHA = 0.05
# The same sound in two formats scores alike only to float32's rounding, which is no difference.
_ROUNDING = 1e-5


class Gap(NamedTuple):
    """How far one system's mean distance is above another's, on the same clips.

    Attributes
    ----------
    better, worse : str
        The systems with the lower and the higher mean.
    distance : float
    interval : (low, high)
        The 95% interval of this gap, taken alone.
    p_value : float
        Two-sided, and corrected for the number of pairs of systems.
    """

    better: str
    worse: str
    distance: float
    interval: tuple[float, float]
    p_value: float

    @property
    def is_clear(self) -> bool:
        """Whether the two systems can be told apart, at the 5% level."""
        return self.p_value < _ALPHA


def mean_intervals(values: NDArray[np.float64]) -> NDArray[np.float64]:
    """Student's 95% interval for the mean of each column, as ``(n_columns, 2)``."""
    half = stdtrit(len(values) - 1, 1 - _ALPHA / 2) * _standard_error(values)
    return values.mean(axis=0)[:, None] + np.outer(half, [-1, 1])


def gaps_between(names: Sequence[str], distances: NDArray[np.float64]) -> list[Gap]:
    """Each pair of the columns of ``(n_clips, n_systems)``, which are in order, best first."""
    if len(distances) < MIN_CLIPS or len(names) < 2:
        return []
    better, worse = np.array(list(combinations(range(len(names)), 2))).T
    rises = distances[:, worse] - distances[:, better]
    rises[np.abs(rises) <= _ROUNDING * distances[:, worse]] = 0
    means = rises.mean(axis=0)
    t = np.abs(means) / np.maximum(_standard_error(rises), 1e-100)
    p_values = _holm(2 * stdtr(len(rises) - 1, -t))
    intervals = mean_intervals(rises).tolist()
    return [
        Gap(names[a], names[b], float(mean), tuple(interval), float(p))
        for a, b, mean, interval, p in zip(better, worse, means, intervals, p_values, strict=True)
    ]


def winner(gaps: Sequence[Gap]) -> str | None:
    """The first system of `gaps_between`, if it can be told apart from every other."""
    is_clear = gaps and all(gap.is_clear for gap in gaps if gap.better == gaps[0].better)
    return gaps[0].better if is_clear else None


def _standard_error(values: NDArray[np.float64]) -> NDArray[np.float64]:
    return values.std(axis=0, ddof=1) / np.sqrt(len(values))


def _holm(p_values: NDArray[np.float64]) -> NDArray[np.float64]:
    order = np.argsort(p_values)
    corrected = np.empty_like(p_values)
    corrected[order] = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return np.minimum(corrected, 1)
