"""How scores follow ratings: their correlations, and the map from one scale to the other."""

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import stats
from scipy.optimize import nnls

from skpercept.evaluation._checks import MIN_PAIRS, check_scores, check_target


def correlate(scores: NDArray, target: NDArray) -> tuple[float, float, float]:
    """r, rho and tau; NaN where they are undefined."""
    if len(scores) < MIN_PAIRS or np.ptp(scores) == 0 or np.ptp(target) == 0:
        return np.nan, np.nan, np.nan
    both = np.stack([scores / np.abs(scores).max(), target])
    return (
        np.corrcoef(both)[0, 1],
        np.corrcoef(stats.rankdata([scores, target], axis=1))[0, 1],
        stats.kendalltau(scores, target, method="asymptotic").statistic,
    )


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


def on_scale(target: ArrayLike, scale: tuple[float, float] | None) -> NDArray[np.float64]:
    """Dissimilarities from 0 to 100 as the scores that listeners gave; unchanged with no scale.

    >>> on_scale([0, 25, 100], (1, 5)).tolist()
    [5.0, 4.0, 1.0]
    """
    values = np.asarray(target, dtype=np.float64)
    if scale is None:
        return values
    worst, best = scale
    # Rounding gives back the very numbers that the table had.
    return np.round(best + values * ((worst - best) / 100), 12)


def by_condition(conditions: list[str], target: NDArray) -> dict[str, NDArray[np.intp]]:
    """Each condition's pairs, from the least dissimilar condition to the most."""
    members: dict[str, list[int]] = {}
    for pair, name in enumerate(conditions):
        members.setdefault(name, []).append(pair)
    in_order = sorted(members, key=lambda name: target[members[name]].mean())
    return {name: np.array(members[name]) for name in in_order}
