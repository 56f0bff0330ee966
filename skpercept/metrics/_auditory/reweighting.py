"""Learning a weight for each kind of damage, by maximum a posteriori (MAP) estimation.

The model is that ratings are a straight line in ``log(1 + distance / knee)``, plus Gaussian noise.
The prior is Gaussian in the logs of the weights, with the shipped weights as its mean. The weights
therefore stay positive, and few or noisy ratings hardly move them. The constants below were chosen
by trial on the public listening tests.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize

from skpercept.metrics._calibration import fit_calibration

_AXES = ("view", "sign", "region")
_N_SIGNS, _N_REGIONS = 2, 3  # Added or missing sound, and low, middle or high frequencies.
# The prior's standard deviation, in log weight, for each way in which weights can change together.
# For example, ("sign",) is one factor on all added sound and another on all missing sound.
_PRIOR_DEVIATIONS = {
    ("view",): 0.4,
    ("sign",): 1.0,
    ("region",): 0.3,
    ("view", "sign"): 0.3,
    ("sign", "region"): 0.15,
    ("view", "region"): 0.15,
}
# Pairs share clips and systems, so they are not independent. The effective number of observations
# is taken to be this factor times the geometric mean of the numbers of pairs and of clips.
_OBSERVATIONS_FACTOR = 0.7
# The share of the ratings' variance that always counts as unexplained. It keeps the log finite.
_MIN_UNEXPLAINED = 1e-3
# No z-score may move further than this many standard deviations of its prior.
_MAX_DEVIATIONS = 8


class DistanceModel:
    """The distances of many pairs as a function of the weights.

    It is made from ``AuditoryDistance.weight_sensitivities`` of each pair.
    """

    def __init__(self, pairs: Sequence[list[tuple[NDArray, float]]]) -> None:
        self._views = []
        for view in zip(*pairs, strict=True):
            rows = np.concatenate([sizes for sizes, _ in view]).reshape(-1, _N_SIGNS * _N_REGIONS)
            n_rows_by_pair = np.array([len(sizes) for sizes, _ in view])
            self._views.append((rows, n_rows_by_pair, view[0][1]))

    def distances(self, weights: NDArray) -> tuple[NDArray, NDArray]:
        """Return the distances ``(n_pairs,)`` and their derivatives ``(n_pairs, weights.size)``."""
        derivatives = []
        weights_by_view = weights.reshape(-1, _N_SIGNS * _N_REGIONS)
        for (rows, counts, exponent), own in zip(self._views, weights_by_view, strict=True):
            if exponent == 1:
                derivatives.append(rows)
                continue
            # This is the derivative of mean((rows @ own) ** exponent) ** (1 / exponent).
            scaled = (rows @ own)[:, None] ** (exponent - 1) * rows
            means = np.add.reduceat(scaled, np.cumsum(counts) - counts) / counts[:, None]
            derivatives.append(
                means / np.maximum(means @ own, 1e-200)[:, None] ** (1 - 1 / exponent)
            )
        jacobian = np.hstack(derivatives)
        # A distance doubles if all weights do, so it equals its gradient times the weights.
        return jacobian @ weights.ravel(), jacobian


def prior_basis(n_views: int, *, asymmetric: bool) -> NDArray:
    """Return the matrix that turns standard normal z-scores into changes of log weight."""
    blocks = []
    for axes, deviation in _PRIOR_DEVIATIONS.items():
        if "sign" in axes and not asymmetric:
            continue
        view, sign, region = (
            np.eye(size) if axis in axes else np.ones((size, 1))
            for axis, size in zip(_AXES, (n_views, _N_SIGNS, _N_REGIONS), strict=True)
        )
        blocks.append(deviation * np.kron(np.kron(view, sign), region))
    return np.hstack(blocks)


def cost_and_gradient(
    z_scores: NDArray,
    model: DistanceModel,
    y: NDArray,
    shipped_weights: NDArray,
    basis: NDArray,
    knee: float,
    n_observations: float,
) -> tuple[float, NDArray]:
    """Return the negative log posterior of the z-scores, and its gradient.

    With the best line and noise variance put in, the likelihood depends only on Pearson's r, as
    ``log(1 - r ** 2)``. A negative r counts as 0, so such ratings do not move the weights.
    """
    weights = shipped_weights.ravel() * np.exp(basis @ z_scores)
    distance, jacobian = model.distances(weights)
    predictor = np.log1p(distance / knee)
    predictor -= predictor.mean()
    predictor_norm = np.linalg.norm(predictor) or 1.0
    target = (y - y.mean()) / (np.linalg.norm(y - y.mean()) or 1.0)
    r = max(float(predictor @ target / predictor_norm), 0.0)
    unexplained = 1 - r * r + _MIN_UNEXPLAINED
    cost = 0.5 * (n_observations * np.log(unexplained) + z_scores @ z_scores)

    r_by_distance = (target - r * predictor / predictor_norm) / predictor_norm / (knee + distance)
    r_by_z_score = (r_by_distance @ jacobian * weights) @ basis
    return cost, z_scores - n_observations * r / unexplained * r_by_z_score


def fit_weights(
    model: DistanceModel,
    y: NDArray,
    n_clips: int,
    shipped_weights: NDArray,
    *,
    asymmetric: bool,
    shrinkage: float,
) -> NDArray:
    """Return the most probable weights, scaled so that the mean distance stays as it was."""
    n_observations = _OBSERVATIONS_FACTOR * np.sqrt(len(y) * n_clips) / shrinkage
    before = model.distances(shipped_weights)[0]
    basis = prior_basis(len(shipped_weights), asymmetric=asymmetric)
    knee = fit_calibration(before, y)[2]
    result = minimize(
        cost_and_gradient,
        np.zeros(basis.shape[1]),
        args=(model, y, shipped_weights, basis, knee, n_observations),
        jac=True,
        method="L-BFGS-B",
        bounds=[(-_MAX_DEVIATIONS, _MAX_DEVIATIONS)] * basis.shape[1],
    )
    weights = shipped_weights * np.exp(basis @ result.x).reshape(shipped_weights.shape)
    if not asymmetric:  # Rounding in the matrix product must not make the two signs differ.
        weights[:, 1] = weights[:, 0]
    mean_after = model.distances(weights)[0].mean()
    return weights * before.mean() / mean_after if mean_after else shipped_weights
