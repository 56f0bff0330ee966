"""Comparing scores with ratings: correlations, mapped errors and the noise ceiling."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import stats
from scipy.optimize import lsq_linear

from skpercept.evaluation._checks import (
    MIN_PAIRS,
    check_listener_spread,
    check_scores,
    check_target,
)
from skpercept.metrics import pearson

# The number of points in [0, 1] at which the slope of a monotone cubic can be exactly zero.
_N_FLAT_POINTS = 10_001


class NoiseCeiling(NamedTuple):
    """The agreement that is expected of a metric that knows each pair's true rating.

    Attributes
    ----------
    pearson : float
        Its Pearson correlation with the listeners' mean ratings.
    rmse : float
        Its root-mean-square error, in the unit of the ratings.
    """

    pearson: float
    rmse: float


def correlate(scores: NDArray, target: NDArray) -> tuple[float, float, float]:
    """Return Pearson's r, Spearman's rho and Kendall's tau-b, or NaN where they are undefined."""
    if len(scores) < MIN_PAIRS or np.ptp(scores) == 0 or np.ptp(target) == 0:
        return np.nan, np.nan, np.nan
    return (
        pearson(scores, target),
        pearson(*stats.rankdata([scores, target], axis=1)),
        stats.kendalltau(scores, target, method="asymptotic").statistic,
    )


def map_to_ratings(scores: ArrayLike, target: ArrayLike, *, order: int = 3) -> NDArray[np.float64]:
    """Map scores to the scale of the ratings with a monotone least-squares polynomial.

    The polynomial never decreases. So if the scores fall as the ratings rise, they are not
    reversed: they are all mapped to the mean rating.

    Parameters
    ----------
    scores : array-like of shape (n_pairs,)
        A metric's scores. Larger is more different.
    target : array-like of shape (n_pairs,)
        The ratings. Larger is more different.
    order : {1, 3}, default=3
        The degree of the polynomial.

    Returns
    -------
    mapped : ndarray of shape (n_pairs,)
        The scores in the unit of ``target``.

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
    normalised = (values - values.min()) / np.ptp(values)
    powers = normalised[:, None] ** np.arange(1, order + 1)
    powers -= powers.mean(axis=0)  # With centred columns, the intercept is the mean rating.
    # A sum of increasing polynomials with non-negative weights is increasing too. So the
    # constrained fit is a non-negative least-squares (NNLS) problem for those weights.
    increasing = _increasing_cubics() if order == 3 else np.ones((1, 1))
    # The QR decomposition reduces the problem to `order` equations, however many pairs there are.
    q, r = np.linalg.qr(powers)
    right_side = q.T @ (ratings - ratings.mean())
    # `nnls` is not used, because in SciPy 1.13 it can fail or hang if few of the scores differ.
    weights = lsq_linear(r @ increasing, right_side, (0, np.inf), method="bvls", tol=1e-14).x
    return ratings.mean() + powers @ (increasing @ weights)


def _increasing_cubics() -> NDArray[np.float64]:
    """Return cubics whose non-negative sums are the cubics that increase on [0, 1].

    Each column holds one cubic's coefficients of t, t^2 and t^3. The slope of a cubic is a
    quadratic. A quadratic that is never negative on [0, 1] is a non-negative sum of t(1 - t) and
    of squares (t - s)^2. The columns are the integrals of those terms, for a fine grid of s.
    """
    s = np.linspace(0, 1, _N_FLAT_POINTS)
    integrals_of_squares = np.stack([s**2, -s, np.full_like(s, 1 / 3)])
    return np.column_stack([integrals_of_squares, [0, 1 / 2, -1 / 3]])


def mapped_rmse(scores: ArrayLike, target: ArrayLike, *, order: int = 3) -> float:
    """Return the root-mean-square error of the scores after ``map_to_ratings``.

    The mapping is fitted to the same pairs, so the sum of squared errors is divided by the
    degrees of freedom, ``n_pairs - order - 1``.

    Parameters
    ----------
    scores : array-like of shape (n_pairs,)
        A metric's scores. Larger is more different.
    target : array-like of shape (n_pairs,)
        The ratings. Larger is more different.
    order : {1, 3}, default=3
        The degree of the mapping.

    Returns
    -------
    rmse : float
        The error in the unit of ``target``. It is NaN if no degree of freedom is left.

    Examples
    --------
    >>> round(mapped_rmse([0, 1, 2, 3, 4], [0, 1, 8, 27, 64], order=1), 2)
    13.15
    >>> round(mapped_rmse([0, 1, 2, 3, 4], [0, 1, 8, 27, 64], order=3), 2)
    0.0
    """
    residuals = map_to_ratings(scores, target, order=order) - np.asarray(target, dtype=float)
    degrees_of_freedom = len(residuals) - order - 1
    if degrees_of_freedom <= 0:
        return np.nan
    return float(np.sqrt(residuals @ residuals / degrees_of_freedom))


def noise_ceiling(target: ArrayLike, target_sd: ArrayLike, n_listeners: ArrayLike) -> NoiseCeiling:
    """Estimate the best agreement that any metric can reach, given the noise in the mean ratings.

    Parameters
    ----------
    target : array-like of shape (n_pairs,)
        Each pair's mean rating.
    target_sd : array-like of shape (n_pairs,)
        The sample standard deviation between listeners, on the same scale. A pair with NaN, or
        with only one listener, is given the mean variance of the other pairs.
    n_listeners : int or array-like of shape (n_pairs,)
        How many listeners rated each pair.

    Returns
    -------
    ceiling : NoiseCeiling
        The correlation and the error that are expected of a perfect metric.

    Notes
    -----
    A listener who rates every pair low increases the standard deviations, but does not change the
    order of the pairs. So if the same people rated every pair, the true ceiling is somewhat higher
    than this estimate.

    Examples
    --------
    >>> ceiling = noise_ceiling([10, 30, 50], [20, 20, 20], 4)
    >>> round(ceiling.pearson, 3), ceiling.rmse
    (0.866, 10.0)
    """
    ratings = check_target(target)
    deviations, counts = check_listener_spread(target_sd, n_listeners, len(ratings))
    is_known = ~np.isnan(deviations) & (counts > 1)
    if not is_known.any():
        raise ValueError("No pair has a standard deviation from two or more listeners.")
    variances = np.where(is_known, deviations**2, np.mean(deviations[is_known] ** 2))
    noise_variance = np.mean(variances / counts)  # The mean squared standard error of a rating.
    reliability = max(0.0, 1 - noise_variance / ratings.var(ddof=1))
    return NoiseCeiling(float(np.sqrt(reliability)), float(np.sqrt(noise_variance)))


def on_scale(target: ArrayLike, scale: tuple[float, float] | None) -> NDArray[np.float64]:
    """Convert dissimilarities from 0 to 100 to the listeners' scale, if there is one.

    >>> on_scale([0, 25, 100], (1, 5)).tolist()
    [5.0, 4.0, 1.0]
    """
    values = np.asarray(target, dtype=np.float64)
    if scale is None:
        return values
    worst, best = scale
    # Rounding removes the error of converting twice, so the table's own numbers come back.
    return np.round(best + values * ((worst - best) / 100), 12)


def by_condition(conditions: list[str], target: NDArray) -> dict[str, NDArray[np.intp]]:
    """Return the indices of each condition's pairs, with the best-rated condition first."""
    members: dict[str, list[int]] = {}
    for pair, name in enumerate(conditions):
        members.setdefault(name, []).append(pair)
    in_order = sorted(members, key=lambda name: target[members[name]].mean())
    return {name: np.array(members[name]) for name in in_order}
