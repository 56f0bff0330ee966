"""A learned matrix as the map into perceptual space."""

import numpy as np
from sklearn.utils.validation import check_is_fitted

from skpercept.metrics._folds import Indices
from skpercept.metrics._paper.trained import TrainedMetric
from skpercept.metrics._paper.training import Floats, Objective
from skpercept.transformers import Frames


class LinearPerceptualMetric(TrainedMetric):
    """The distance ``|M (test - reference)|``, with the matrix ``M`` learned from ratings.

    ``M`` starts as the identity and descends 1 - Pearson's r between frame distances and
    ratings. It is trained once for each validation fold, and the results are averaged, weighted
    by their validation r. On band pressures this is the paper's data-driven model, and after
    ``BMTransformer`` its BM model with a downstream matrix.

    Parameters
    ----------
    cv : int or splitter, default=9
        The number of validation folds, or one for each clip if there are fewer clips.
    batch_size : int, default=512
        Pairs of frames in an update.
    learning_rate : float, default=0.1
    patience : int, default=1000
        A training ends after this many updates with no gain in validation r.
    tol : float, default=0.001
        The least rise in r that counts as a gain. With 0, any rise does, as in the paper.
    max_updates : int, default=100000
    validate_every : int, default=50
        Updates between checks of the validation r. The best parameters checked are kept.
    n_jobs : int, default=None
        joblib workers, threads by default, for the trainings. It does not change the result.
    random_state : int or RandomState, default=None
        Seeds the folds and the batches.
    verbose : int, default=0
        1 reports each training on standard error as it ends; 2 also every 1000 updates.

    Attributes
    ----------
    components_ : array of shape (n_bands, n_bands)
        ``M``: a frame ``x`` maps to ``components_ @ x``.
    validation_scores_ : array of shape (n_folds,)
        Each training's best r over its validation pairs; NaN where r is undefined.
    fold_weights_ : array of shape (n_folds,)
        Each training's share of the average; 0 where its r is not positive.
    n_updates_ : array of shape (n_folds,)
    learning_curves_ : list of n_folds arrays of shape (n_checks, 3)
        The update, the mean training cost (over frames) since the last check, and the
        validation cost (over pairs).
    mean_input_ : array of shape (n_bands,)
        The mean training frame.
    calibration_ : array of shape (3,)
        The offset, slope and knee of ``predict``.
    n_features_in_ : int
        The number of bands.

    Examples
    --------
    Synthetic ratings that follow the first band alone:

    >>> X = np.random.default_rng(0).random((60, 2, 1, 4))
    >>> y = np.abs(X[:, 1, 0, 0] - X[:, 0, 0, 0])
    >>> metric = LinearPerceptualMetric(cv=3, max_updates=200, random_state=0).fit(X[:40], y[:40])
    >>> metric.score(X[40:], y[40:]) > 0.95
    True
    """

    def linear_map(self) -> Floats:
        """Return ``components_`` in float64. A step that has this method is that map alone."""
        check_is_fitted(self)
        return np.asarray(self.components_, dtype=np.float64)

    def _prepare(self, pairs: list[Frames], bounds: Indices) -> tuple[Objective, Floats, Floats]:
        n_bands = pairs[0].shape[-1]
        # The cost ignores the unit of the input, so choose one in which float32 squares are safe.
        unit = max(max(pair.max(), -pair.min()) for pair in pairs) or 1.0
        differences = np.empty((bounds[-1], n_bands), np.float32)
        for pair, start, stop in zip(pairs, bounds, bounds[1:], strict=False):
            differences[start:stop] = (pair[1] - pair[0]) / unit
        return LinearObjective(), np.eye(n_bands, dtype=np.float32), differences

    def _keep(self, objective: Objective, parameters: Floats) -> None:
        self.components_ = parameters

    def _map(self, frames: Frames) -> Frames:
        return frames @ self.components_.T.astype(frames.dtype)

    def _difference(self, pair: Frames) -> Frames:
        return self._map(pair[1] - pair[0])


class LinearObjective:
    """The parameters are the matrix, and a row of ``frames`` is test minus reference."""

    def distances(self, parameters: Floats, frames: Floats, rows: Indices) -> Floats:
        from skpercept.metrics._paper.training_kernels import linear_distances

        return linear_distances(parameters, frames, rows)

    def cost_and_gradient(
        self, parameters: Floats, frames: Floats, rows: Indices, target: Floats
    ) -> tuple[float, Floats]:
        from skpercept.metrics._paper.training_kernels import linear_cost_and_gradient

        return linear_cost_and_gradient(parameters, frames, rows, target)
