"""Fitting the auditory metric's weights to ratings, under a prior that holds them near a start."""

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize

from skpercept.metrics._calibration import fit_calibration

# The prior's deviation, in log weight, for each way that weights can move together.
# Axes are view, sign and region; a factor is shared along the axes that it does not name.
_PRIOR = {"v": 0.4, "s": 1.0, "r": 0.3, "vs": 0.3, "sr": 0.15, "vr": 0.15}
# Pairs share clips and systems, so they are worth fewer independent observations than they number.
_EVIDENCE = 0.7


class Parts:
    """Many pairs' distances as a function of the weights, from ``distance_parts`` of each."""

    def __init__(self, parts: list[list[NDArray]], pooling: NDArray) -> None:
        self._pooling = pooling
        self._terms = [np.concatenate(view).reshape(-1, 6) for view in zip(*parts, strict=True)]
        self._counts = [np.array([len(p) for p in view]) for view in zip(*parts, strict=True)]

    def distances(self, weights: NDArray) -> tuple[NDArray, NDArray]:
        """Distances ``(n_pairs,)``, and their derivatives ``(n_pairs, weights.size)``."""
        slopes = []
        for terms, counts, exponent, row in zip(
            self._terms, self._counts, self._pooling, weights.reshape(-1, 6), strict=True
        ):
            if exponent == 1:
                slopes.append(terms)
                continue
            emphasis = (terms @ row)[:, None] ** (exponent - 1)
            means = np.add.reduceat(emphasis * terms, np.cumsum(counts) - counts) / counts[:, None]
            slopes.append(means / np.maximum(means @ row, 1e-200)[:, None] ** (1 - 1 / exponent))
        slope = np.hstack(slopes)
        # A norm is its own gradient times its argument.
        return slope @ weights.ravel(), slope


def prior_basis(n_views: int, *, asymmetric: bool) -> NDArray:
    """The matrix that turns independent unit normal factors into changes of log weight."""
    blocks = []
    for axes, deviation in _PRIOR.items():
        if "s" in axes and not asymmetric:
            continue
        view, sign, region = (
            np.eye(size) if axis in axes else np.ones((size, 1))
            for axis, size in zip("vsr", (n_views, 2, 3), strict=True)
        )
        blocks.append(deviation * np.kron(np.kron(view, sign), region))
    return np.hstack(blocks)


def cost_and_gradient(
    factors: NDArray,
    parts: Parts,
    y: NDArray,
    start: NDArray,
    basis: NDArray,
    knee: float,
    evidence: float,
) -> tuple[float, NDArray]:
    """The negative log posterior, with the line from distance to ratings and its noise fitted out.

    That leaves ``log(1 - r ** 2)``, so ratings that correlate with nothing pull on nothing.
    """
    weights = start.ravel() * np.exp(basis @ factors)
    distance, slope = parts.distances(weights)
    warped = np.log1p(distance / knee)
    warped -= warped.mean()
    target = (y - y.mean()) / (np.linalg.norm(y - y.mean()) or 1.0)
    spread = np.linalg.norm(warped) or 1.0
    r = max(float(warped @ target / spread), 0.0)
    unexplained = 1 - r * r + 1e-3
    by_distance = (target - r * warped / spread) / spread / (knee + distance)
    gradient = -evidence * r / unexplained * (by_distance @ slope * weights) @ basis
    return 0.5 * (evidence * np.log(unexplained) + factors @ factors), gradient + factors


def adapt(
    parts: Parts, y: NDArray, clips: NDArray, start: NDArray, *, asymmetric: bool, shrinkage: float
) -> NDArray:
    """The most probable weights, scaled to leave the mean distance as it was."""
    evidence = _EVIDENCE * np.sqrt(len(y) * len(np.unique(clips))) / shrinkage
    before = parts.distances(start)[0]
    basis = prior_basis(len(start), asymmetric=asymmetric)
    knee = fit_calibration(before, y)[2]
    result = minimize(
        cost_and_gradient,
        np.zeros(basis.shape[1]),
        args=(parts, y, start, basis, knee, evidence),
        jac=True,
        method="L-BFGS-B",
        bounds=[(-8, 8)] * basis.shape[1],
    )
    weights = start * np.exp(basis @ result.x).reshape(start.shape)
    if not asymmetric:  # Equal to the last bit, whatever the matrix product rounded.
        weights[:, 1] = weights[:, 0]
    after = parts.distances(weights)[0].mean()
    return weights * before.mean() / after if after else start
