"""Errors on the rating scale: a metric's after mapping, and the listeners' own."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from skpercept.evaluation._agreement import map_to_ratings
from skpercept.evaluation._checks import check_scores, check_target


class NoiseCeiling(NamedTuple):
    """The Pearson's r and the RMSE expected of a metric that knew each pair's true rating."""

    pearson: float
    rmse: float


def mapped_rmse(scores: ArrayLike, target: ArrayLike, *, order: int = 3) -> float:
    """Root-mean-square error after ``map_to_ratings``, in the ratings' unit.

    The mapping is fitted to the same pairs, so the squared errors are divided by
    ``n_pairs - order - 1``. The result is NaN where that leaves nothing.

    Examples
    --------
    >>> round(mapped_rmse([0, 1, 2, 3, 4], [0, 1, 8, 27, 64], order=1), 2)
    13.15
    >>> round(mapped_rmse([0, 1, 2, 3, 4], [0, 1, 8, 27, 64], order=3), 2)
    0.0
    """
    residuals = map_to_ratings(scores, target, order=order) - np.asarray(target, dtype=float)
    freedom = len(residuals) - order - 1
    return float(np.sqrt(residuals @ residuals / freedom)) if freedom > 0 else np.nan


def noise_ceiling(target: ArrayLike, target_sd: ArrayLike, n_listeners: ArrayLike) -> NoiseCeiling:
    """The best agreement that the noise in the mean ratings leaves room for.

    Parameters
    ----------
    target : array-like of shape (n_pairs,)
        Each pair's mean rating.
    target_sd : array-like of shape (n_pairs,)
        The sample standard deviation between listeners, on the same scale. A pair with NaN, or
        with one listener, takes the other pairs' mean variance.
    n_listeners : int or array-like of shape (n_pairs,)

    Notes
    -----
    A listener who rates everything low widens the spread without disturbing the order. So where
    the same people rated every pair, the true ceiling is somewhat higher than this one.

    Examples
    --------
    >>> ceiling = noise_ceiling([10, 30, 50], [20, 20, 20], 4)
    >>> round(ceiling.pearson, 3), ceiling.rmse
    (0.866, 10.0)
    """
    ratings = check_target(target)
    spread, counts = check_listener_spread(target_sd, n_listeners, len(ratings))
    known = ~np.isnan(spread) & (counts > 1)
    if not known.any():
        raise ValueError("No pair has a deviation from two or more listeners.")
    noise = np.mean(np.where(known, spread**2, np.mean(spread[known] ** 2)) / counts)
    reliability = max(0.0, 1 - noise / ratings.var(ddof=1))
    return NoiseCeiling(float(np.sqrt(reliability)), float(np.sqrt(noise)))


def check_listener_spread(
    target_sd: ArrayLike, n_listeners: ArrayLike, n_pairs: int
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return each pair's standard deviation, which may be NaN, and its number of listeners."""
    deviations = check_scores(target_sd, n_pairs, name="The deviations", allow_missing=True)
    if np.ndim(n_listeners) == 0:
        n_listeners = np.full(n_pairs, n_listeners)
    counts = check_scores(n_listeners, n_pairs, name="The listener counts")
    if len(bad := np.flatnonzero((deviations < 0) | (counts < 1))):
        raise ValueError(
            f"Pair {bad[0]} has a deviation of {deviations[bad[0]]:g} from {counts[bad[0]]:g} "
            "listeners. A deviation cannot be negative, and a rating needs at least one listener."
        )
    return deviations, counts
