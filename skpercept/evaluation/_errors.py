"""Errors on the rating scale: a metric's after mapping, and the listeners' own."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.optimize import nnls

from skpercept.evaluation._checks import check_scores, check_target


class NoiseCeiling(NamedTuple):
    """The Pearson's r and the RMSE expected of a metric that knew each pair's true rating."""

    pearson: float
    rmse: float


def map_to_ratings(scores: ArrayLike, target: ArrayLike, *, order: int = 3) -> NDArray[np.float64]:
    """Put scores on the rating scale with the least-squares polynomial that never falls.

    ``scores``, ``target`` and the result are (n_pairs,). ``order`` is 1 or 3. Scores that fall
    as the ratings rise are not turned round: they all map to the mean rating.

    Examples
    --------
    >>> map_to_ratings([1, 2, 3], [10, 30, 50], order=1).round(6).tolist()
    [10.0, 30.0, 50.0]
    """
    if order not in (1, 3):
        raise ValueError(f"order must be 1 or 3; got {order!r}.")
    ratings = check_target(target)
    values = check_scores(scores, len(ratings))
    if np.ptp(values) == 0:
        return np.full_like(ratings, ratings.mean())
    position = (values - values.min()) / np.ptp(values)
    powers = position[:, None] ** np.arange(1, order + 1)
    powers -= powers.mean(axis=0)
    rising = _rising_cubics() if order == 3 else np.ones((1, 1))
    # The QR step leaves `order` equations, however many pairs there are.
    basis, triangle = np.linalg.qr(powers)
    weights, _ = nnls(triangle @ rising, basis.T @ (ratings - ratings.mean()))
    return ratings.mean() + powers @ (rising @ weights)


def _rising_cubics() -> NDArray[np.float64]:
    """Coefficients of t, t^2 and t^3, (3, n), whose positive sums are the cubics rising on [0, 1].

    A quadratic slope that is never negative there is a positive sum of t(1 - t) and of squares
    (t - s)^2. A grid of s keeps the fit exactly monotone and needs no iterative constraint.
    """
    flat_at = np.linspace(0, 1, 10_001)
    squares = np.stack([flat_at**2, -flat_at, np.full_like(flat_at, 1 / 3)])
    return np.column_stack([squares, [0, 1 / 2, -1 / 3]])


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
    spread = check_scores(target_sd, len(ratings), name="The deviations", allow_missing=True)
    if np.ndim(n_listeners) == 0:
        n_listeners = np.full(len(ratings), n_listeners)
    counts = check_scores(n_listeners, len(ratings), name="The listener counts")
    if len(bad := np.flatnonzero((spread < 0) | (counts < 1))):
        raise ValueError(
            f"Pair {bad[0]} has a deviation of {spread[bad[0]]:g} from {counts[bad[0]]:g} "
            "listeners; a deviation cannot be negative, and a rating needs a listener."
        )
    known = ~np.isnan(spread) & (counts > 1)
    if not known.any():
        raise ValueError("No pair has a deviation from two or more listeners.")
    noise = np.mean(np.where(known, spread**2, np.mean(spread[known] ** 2)) / counts)
    reliability = max(0.0, 1 - noise / ratings.var(ddof=1))
    return NoiseCeiling(float(np.sqrt(reliability)), float(np.sqrt(noise)))
