"""Learning which kinds of damage listeners mind more, or less, than the shipped metric does.

The ratings are regressed on the log of the shipped distance, which is not penalised, and on the
logs of the shares that each kind of damage has in that distance, which have a ridge penalty. The
ratings themselves set the strength of the penalty (empirical Bayes). The coefficients of the shares
then become the exponents of a ``ShareFactor``. The constants below were chosen by trial on the
public listening tests.
"""

import numpy as np
from numpy.typing import NDArray

from skpercept._scoring import ShareFactor, log_relative_shares, shares

# The candidates for the prior variance of a coefficient, relative to the variance of the noise.
# The ridge penalty is the inverse of this.
_PRIOR_VARIANCES = np.logspace(-2, 1.5, 8)
# Pairs share clips and systems, so they are not independent. The log marginal likelihood is
# multiplied by this, which makes the choice among the candidates less certain.
_LIKELIHOOD_TEMPERING = 0.5
# The smallest slope allowed for the standardised log distance. The exponents are divided by the
# slope, so this stops a refit from ignoring the distance.
_MIN_SLOPE = 0.7
# This share of the mean distance is added before the log, so that tiny distances do not dominate.
_KNEE_SHARE = 0.3
# This keeps the usual share positive for a kind of damage that no pair has.
_MIN_USUAL_SHARE = 1e-4


def fit_share_factor(terms_by_kind: NDArray, y: NDArray, *, shrinkage: float) -> ShareFactor:
    """Return the factor for ratings ``y``, from distances by kind, ``(n_pairs, n_views, 2, 3)``."""
    distance = terms_by_kind.sum(axis=(1, 2, 3))
    usual_shares = shares(terms_by_kind).mean(axis=0) + _MIN_USUAL_SHARE
    knee = _KNEE_SHARE * distance.mean() or 1.0
    log_distance = np.log(distance + knee)

    # To first order, a factor on the distance adds sensitivity * log(factor) to log_distance.
    sensitivity = distance / (distance + knee)
    logs = log_relative_shares(terms_by_kind, usual_shares).reshape(len(y), -1)
    # Centring changes only a constant factor, which the estimator's final rescaling removes.
    centred = logs - sensitivity @ logs / (sensitivity.sum() or 1.0)
    feature_scale = usual_shares.size**-0.5  # The prior is on all features together.
    features = centred * sensitivity[:, None] * feature_scale
    target = (y - y.mean()) / y.std()

    # The unpenalised line is removed from both sides, and the ridge fit explains the rest.
    line = np.column_stack([log_distance - log_distance.mean(), np.ones(len(y))])
    fit_line = np.linalg.pinv(line)
    coefficients = _empirical_bayes_ridge(
        features - line @ (fit_line @ features),
        target - line @ (fit_line @ target),
        degrees_of_freedom=len(y) - line.shape[1],
        shrinkage=shrinkage,
    )
    slope = fit_line[0] @ (target - features @ coefficients)
    slope = max(slope, _MIN_SLOPE / (log_distance.std() or 1.0))
    exponents = coefficients.reshape(usual_shares.shape) * feature_scale / slope
    return ShareFactor(usual_shares, exponents)


def _empirical_bayes_ridge(
    features: NDArray, target: NDArray, *, degrees_of_freedom: int, shrinkage: float
) -> NDArray:
    """Ridge coefficients, averaged over the candidate priors by their marginal likelihoods.

    One singular value decomposition gives both for all candidates. ``shrinkage`` multiplies the
    penalties after the candidates have been weighted.
    """
    left, singular_values, right = np.linalg.svd(features, full_matrices=False)
    projections = left.T @ target
    # Under each prior, this is the target's variance along each direction, relative to the noise.
    variances = 1 + _PRIOR_VARIANCES[:, None] * singular_values**2
    residual = np.maximum(target @ target - (1 - 1 / variances) @ projections**2, 1e-12)
    log_likelihood = -0.5 * (degrees_of_freedom * np.log(residual) + np.log(variances).sum(axis=1))
    posterior = np.exp(_LIKELIHOOD_TEMPERING * (log_likelihood - log_likelihood.max()))
    penalties = shrinkage / _PRIOR_VARIANCES[:, None]
    ridge_gains = singular_values / (singular_values**2 + penalties)
    return right.T @ (np.average(ridge_gains, axis=0, weights=posterior) * projections)
