"""The increasing map from a distance to the scale of the ratings.

It is ``offset + slope * log(1 + distance / knee)``. That is nearly a straight line when the knee is
large, and a logarithm when it is small. Three parameters can hardly overfit. Unlike isotonic
regression, the curve never gives two different distances the same prediction.
"""

import numpy as np
from numpy.typing import ArrayLike, NDArray

# The knees that are tried, as multiples of the mean distance.
_KNEES_PER_MEAN_DISTANCE = np.logspace(3, -2, 21)
# If the ratings fall as the distance rises, the curve is almost flat, but it still rises.
_MIN_CORRELATION = 1e-3


def fit_calibration(distance: ArrayLike, y: ArrayLike) -> NDArray[np.float64]:
    """Return ``[offset, slope, knee]``, by least squares, with slope and knee positive."""
    distance, y = np.asarray(distance, np.float64), np.asarray(y, np.float64)
    knees = (distance.mean() or 1.0) * _KNEES_PER_MEAN_DISTANCE
    curves = np.log1p(distance / knees[:, None])
    correlations = np.nan_to_num([pearson(curve, y) for curve in curves])
    best = int(np.argmax(correlations))
    spread = curves[best].std() if np.ptp(distance) else 1.0
    slope = max(correlations[best], _MIN_CORRELATION) * (y.std() or 1.0) / spread
    return np.array([y.mean() - slope * curves[best].mean(), slope, knees[best]])


def apply_calibration(distance: ArrayLike, calibration: ArrayLike) -> NDArray[np.float64]:
    """Map distances to the scale of the ratings.

    Examples
    --------
    >>> calibration = fit_calibration([0.0, 1.0, 2.0], [10.0, 40.0, 70.0])
    >>> apply_calibration([1.0], calibration).round()
    array([40.])
    """
    offset, slope, knee = np.asarray(calibration, np.float64)
    return offset + slope * np.log1p(np.asarray(distance, np.float64) / knee)


def pearson(a: ArrayLike, b: ArrayLike, weights: ArrayLike | None = None) -> float:
    """Return Pearson's r, or NaN where either side is constant or not finite."""
    sides = np.array([a, b], dtype=np.float64)
    if not np.isfinite(sides).all() or not np.ptp(sides, axis=1).all():
        return float("nan")
    weights = np.ones(sides.shape[1]) if weights is None else np.asarray(weights, np.float64)
    sides -= np.average(sides, axis=1, weights=weights)[:, None]
    sides /= np.abs(sides).max(axis=1, keepdims=True)
    products = (sides * weights) @ sides.T
    spread = np.sqrt(products[0, 0] * products[1, 1])
    return float(np.clip(products[0, 1] / spread, -1, 1)) if spread else float("nan")
