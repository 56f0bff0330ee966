"""Learning which kinds of damage a panel minds more, or less, than the shipped metric does.

It is a ridge regression of the ratings on the logs of the shares that each kind has in a distance,
beside the log of the distance itself. So the ratings need explain only what that leaves.
"""

import numpy as np
from numpy.typing import NDArray

from skpercept._scoring import Taste, log_shares, shares

# How far the shares may move a rating, against the ratings' noise. The ratings choose among these.
_PRIOR_VARIANCES = np.logspace(-2, 1.5, 8)
# Pairs share clips and systems, so they are worth fewer independent observations than they number.
_EVIDENCE = 0.5
# The distance keeps at least this much say, in deviations of the ratings for one of its own.
_LEAST_SLOPE = 0.7
# Listeners tell apart little below this share of a test's mean distance.
_KNEE = 0.3


def fit_taste(splits: NDArray, y: NDArray, *, shrinkage: float) -> Taste:
    """``splits`` is ``(n_pairs, n_views, 2, 3)``, the parts of each pair's distance."""
    distance = splits.sum(axis=(1, 2, 3))
    usual = shares(splits).mean(axis=0) + 1e-4
    knee = _KNEE * distance.mean() or 1.0
    warped = np.log(distance + knee)
    logs = log_shares(splits, usual).reshape(len(y), -1)
    # To first order, this is how a factor on the distance moves its warped value.
    reach = distance / (distance + knee)
    features = (logs - reach @ logs / (reach.sum() or 1.0)) * reach[:, None] / usual.size**0.5
    target = (y - y.mean()) / y.std()

    line = np.column_stack([warped - warped.mean(), np.ones(len(y))])
    onto_line = np.linalg.pinv(line)
    left, sizes, right = np.linalg.svd(
        features - line @ (onto_line @ features), full_matrices=False
    )
    rest = target - line @ (onto_line @ target)
    along = left.T @ rest
    spreads = 1 + _PRIOR_VARIANCES[:, None] * sizes**2
    misfit = np.maximum(rest @ rest - (1 - 1 / spreads) @ along**2, 1e-12)
    support = -0.5 * _EVIDENCE * ((len(y) - 2) * np.log(misfit) + np.log(spreads).sum(axis=1))
    belief = np.exp(support - support.max())
    gains = sizes / (sizes**2 + shrinkage / _PRIOR_VARIANCES[:, None])
    effects = right.T @ (belief @ gains / belief.sum() * along)

    slope = max(onto_line[0] @ (target - features @ effects), _LEAST_SLOPE / (warped.std() or 1.0))
    return Taste(usual, effects.reshape(usual.shape) / usual.size**0.5 / slope)
