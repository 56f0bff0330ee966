"""The metric whose map into perceptual space is a matrix, learned from ratings."""

from itertools import pairwise

import numpy as np
from sklearn.utils.validation import check_is_fitted

from skpercept.metrics._folds import Indices
from skpercept.metrics._paper.trained import TrainedMetric
from skpercept.metrics._paper.training import Floats, Objective
from skpercept.transformers import Frames


class LinearPerceptualMetric(TrainedMetric):
    """The distance ``|M (test - reference)|``, with the matrix ``M`` learned from ratings.

    ``M`` starts as the identity. Stochastic gradient descent then minimises 1 minus Pearson's r
    between the distances of frames and the ratings of their pairs. There is one training for each
    validation fold, and the resulting matrices are averaged, weighted by their validation r.

    On band pressures, this is the data-driven model of Oh et al. After ``BMTransformer``, it is
    their basilar membrane (BM) model with a downstream matrix.

    Parameters
    ----------
    cv : int or splitter, default=9
        The number of validation folds. With fewer clips than that, each clip is one fold. A
        splitter must keep all the pairs of a clip on the same side of each split.
    batch_size : int, default=512
        The number of pairs of frames that are used for one update of the parameters.
    learning_rate : float, default=0.1
        The factor by which the gradient is multiplied in each update.
    patience : int, default=1000
        A training stops when its validation r has not improved for this many updates.
    tol : float, default=0.001
        The validation r must rise by more than this to count as improved. With 0, any rise counts,
        as in Oh et al.
    max_updates : int, default=100000
        The largest number of updates in one training.
    validate_every : int, default=50
        The number of updates between two checks of the validation r. A training keeps the
        parameters that it had at its best check.
    n_jobs : int, default=None
        The number of trainings that joblib runs at once, by default in threads. It does not change
        the result.
    random_state : int or RandomState, default=None
        The seed for the folds and the batches.
    verbose : int, default=0
        With 1, each training prints a line on standard error when it ends. With 2, it also prints
        one every 1000 updates.

    Attributes
    ----------
    components_ : array of shape (n_bands, n_bands)
        The matrix ``M``. A frame ``x`` is mapped to ``components_ @ x``.
    validation_scores_ : array of shape (n_folds,)
        Each training's best r on its validation pairs, or NaN where r is undefined.
    fold_weights_ : array of shape (n_folds,)
        Each training's share of the average. It is 0 where the validation r is not positive.
    n_updates_ : array of shape (n_folds,)
        The number of updates that each training made.
    learning_curves_ : list of n_folds arrays of shape (n_checks, 3)
        A row for each check of a training. It holds the number of updates so far, the mean cost of
        the batches since the previous check, and the validation cost. The validation cost is
        computed from the distances of whole pairs, not of single frames.
    mean_input_ : array of shape (n_bands,)
        The mean training frame.
    calibration_ : array of shape (3,)
        The offset, slope and knee of the curve by which ``predict`` maps distances to ratings.
    n_features_in_ : int
        The number of bands.

    Examples
    --------
    Here the ratings are synthetic, and depend only on the first band:

    >>> X = np.random.default_rng(0).random((60, 2, 1, 4))
    >>> y = np.abs(X[:, 1, 0, 0] - X[:, 0, 0, 0])
    >>> metric = LinearPerceptualMetric(cv=3, max_updates=200, random_state=0).fit(X[:40], y[:40])
    >>> metric.score(X[40:], y[40:]) > 0.95
    True
    """

    def linear_map(self) -> Floats:
        """Return the matrix ``M`` by which this metric maps each frame, in float64.

        :meta private:
        """
        check_is_fitted(self)
        return np.asarray(self.components_, dtype=np.float64)

    def _prepare(
        self, pairs: list[Frames], first_rows: Indices
    ) -> tuple[Objective, Floats, Floats]:
        n_bands = pairs[0].shape[-1]
        # A correlation does not depend on the unit of the input. Dividing by the largest value
        # keeps the squares from overflowing or underflowing in float32.
        largest = max(max(pair.max(), -pair.min()) for pair in pairs) or 1.0
        differences = np.empty((first_rows[-1], n_bands), np.float32)
        for (reference, test), (start, stop) in zip(pairs, pairwise(first_rows), strict=True):
            differences[start:stop] = (test - reference) / largest
        return LinearObjective(), np.eye(n_bands, dtype=np.float32), differences

    def _store_parameters(self, objective: Objective, parameters: Floats) -> None:
        self.components_ = parameters

    def _map(self, frames: Frames) -> Frames:
        return frames @ self.components_.T.astype(frames.dtype)

    def _difference(self, pair: Frames) -> Frames:
        return self._map(pair[1] - pair[0])


class LinearObjective:
    """The ``Objective`` of the matrix. A row of ``frames`` is a test frame minus its reference."""

    def distances(self, parameters: Floats, frames: Floats, rows: Indices) -> Floats:
        from skpercept.metrics._paper.training_kernels import linear_distances

        return linear_distances(parameters, frames, rows)

    def cost_and_gradient(
        self, parameters: Floats, frames: Floats, rows: Indices, target: Floats
    ) -> tuple[float, Floats]:
        from skpercept.metrics._paper.training_kernels import linear_cost_and_gradient

        return linear_cost_and_gradient(parameters, frames, rows, target)
