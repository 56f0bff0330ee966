"""The base class of the two trained metrics: it trains once for each fold, and averages."""

import warnings
from numbers import Integral, Real
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import BaseCrossValidator
from sklearn.utils import Tags, check_random_state
from sklearn.utils.parallel import Parallel, delayed
from threadpoolctl import threadpool_limits

from skpercept.metrics._base import BaseMetric, check_distances, check_ratings
from skpercept.metrics._calibration import fit_calibration
from skpercept.metrics._folds import Indices, Seed, clip_labels, clip_splits, require_clips
from skpercept.metrics._paper.training import (
    Floats,
    Objective,
    TrainingOptions,
    TrainingResult,
    train,
)
from skpercept.transformers import FramePairs, Frames

_PAIRS_PER_TASK = 32
# A batch needs three rows, because the correlation of two is always 1 or -1.
_INTEGER_MINIMUMS = {
    "batch_size": 3,
    "patience": 1,
    "max_updates": 0,
    "validate_every": 1,
    "verbose": 0,
}


class TrainedMetric(BaseMetric):
    """A metric whose map is learned from ratings by gradient descent, as in Oh et al.

    A subclass provides ``_prepare`` and ``_store_parameters``, as well as its map.
    ``LinearPerceptualMetric`` describes the parameters.
    """

    def __init__(
        self,
        *,
        cv: int | BaseCrossValidator = 9,
        batch_size: int = 512,
        learning_rate: float = 0.1,
        patience: int = 1000,
        tol: float = 1e-3,
        max_updates: int = 100_000,
        validate_every: int = 50,
        n_jobs: int | None = None,
        random_state: Seed = None,
        verbose: int = 0,
    ) -> None:
        self.cv = cv
        self.batch_size = batch_size
        self.learning_rate = learning_rate
        self.patience = patience
        self.tol = tol
        self.max_updates = max_updates
        self.validate_every = validate_every
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def fit(
        self, X: FramePairs, y: ArrayLike | None = None, groups: ArrayLike | None = None
    ) -> Self:
        """Learn the map from ratings.

        Parameters
        ----------
        X : list of arrays of shape (2, n_frames, n_bands)
            The frames of each pair, with the reference first, as the transformers return them.
        y : array-like of shape (n_pairs,)
            Each pair's rated dissimilarity. Larger is more different.
        groups : array-like of shape (n_pairs,), default=None
            Pairs with the same label stay in the same validation fold. Pairs with the same
            reference always do.

        Returns
        -------
        self
            The fitted metric.
        """
        options = self._check_options()
        pairs = self._check_pairs(X, reset=True)
        labels = clip_labels(pairs, groups)
        ratings = check_ratings(y, len(pairs))
        random_state = check_random_state(self.random_state)
        splits = self._make_splits(pairs, ratings, labels, random_state)
        seeds = random_state.randint(2**31 - 1, size=len(splits))
        first_rows = np.cumsum([0, *(pair.shape[1] for pair in pairs)])
        objective, initial, frames = self._prepare(pairs, first_rows)

        # The frames must be a direct argument of the task, not part of another object. Then joblib
        # gives worker processes a memory map of them, and Dask sends them to each worker only once.
        tasks = (
            delayed(train)(
                objective,
                initial,
                frames,
                first_rows,
                ratings,
                split=split,
                options=options,
                seed=int(seeds[fold]),
                name=f"fold {fold + 1} of {len(splits)}",
            )
            for fold, split in enumerate(splits)
        )
        try:
            # Each training sets this limit too, but it is shared by all threads of a process.
            # Without this outer one, the first training to end would lift it for the others.
            with threadpool_limits(1, user_api="blas"):
                # All tasks are submitted at once, because Dask deletes a worker's copy of the
                # frames when no waiting task needs it.
                run = Parallel(self.n_jobs, prefer="threads", batch_size=1, pre_dispatch="all")
                results = run(tasks)
        finally:
            options.cancelled = True  # After an error or Ctrl-C, this stops the other threads.

        parameters, self.fold_weights_ = _average_by_score(results, initial)
        self._store_parameters(objective, parameters)
        self.n_features_in_ = pairs[0].shape[-1]
        self.validation_scores_ = np.array([result.validation_score for result in results])
        self.n_updates_ = np.array([result.n_updates for result in results])
        self.learning_curves_ = [result.learning_curve for result in results]
        sum_of_frames = sum(pair.sum(axis=(0, 1), dtype=np.float64) for pair in pairs)
        self.mean_input_ = sum_of_frames / (2 * first_rows[-1])
        self.calibration_ = fit_calibration(self._distances_in_threads(pairs), ratings)
        return self

    def _prepare(
        self, pairs: list[Frames], first_rows: Indices
    ) -> tuple[Objective, Floats, Floats]:
        """Return the objective, its initial parameters, and all frames as one float32 array."""
        raise NotImplementedError

    def _store_parameters(self, objective: Objective, parameters: Floats) -> None:
        """Store the averaged parameters as fitted attributes."""
        raise NotImplementedError

    def _check_options(self) -> TrainingOptions:
        integers = {}
        for name, minimum in _INTEGER_MINIMUMS.items():
            integers[name] = value = getattr(self, name)
            if not isinstance(value, Integral) or int(value) < minimum:
                raise ValueError(f"{name} must be an integer of at least {minimum}, not {value!r}.")
        if not isinstance(self.learning_rate, Real) or not 0 < float(self.learning_rate) < np.inf:
            raise ValueError(f"learning_rate must be above 0, not {self.learning_rate!r}.")
        if not isinstance(self.tol, Real) or not 0 <= float(self.tol) < np.inf:
            raise ValueError(f"tol must be 0 or more, not {self.tol!r}.")
        return TrainingOptions(
            learning_rate=float(self.learning_rate), tol=float(self.tol), **integers
        )

    def _make_splits(
        self,
        pairs: list[Frames],
        ratings: Floats,
        labels: Indices,
        random_state: np.random.RandomState,
    ) -> list[tuple[Indices, Indices]]:
        """Return the training pairs and the validation pairs of each fold, split by clip."""
        n_clips = int(labels.max()) + 1
        require_clips(n_clips)
        if isinstance(self.cv, Integral) and int(self.cv) >= 2:
            return clip_splits(labels, min(int(self.cv), n_clips), random_state)
        if isinstance(self.cv, int) or not hasattr(self.cv, "get_n_splits"):
            raise ValueError(f"cv must be an integer of at least 2 or a splitter, not {self.cv!r}.")
        splits = list(self.cv.split(pairs, ratings, labels))
        for training_pairs, validation_pairs in splits:
            if np.isin(labels[validation_pairs], labels[training_pairs]).any():
                raise ValueError(
                    f"cv={self.cv!r} puts pairs of one clip on both sides of a split. "
                    "Use ClipKFold."
                )
        return splits

    def _distances_in_threads(self, pairs: list[Frames]) -> Floats:
        """Compute the distances in this process. A cluster would need the frames sent again."""
        tasks = (
            delayed(self._mean_lengths)(pairs[start : start + _PAIRS_PER_TASK])
            for start in range(0, len(pairs), _PAIRS_PER_TASK)
        )
        with threadpool_limits(1, user_api="blas"):
            parts = Parallel(n_jobs=self.n_jobs, require="sharedmem")(tasks)
        return check_distances(np.concatenate(parts))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags


def _average_by_score(results: list[TrainingResult], initial: Floats) -> tuple[Floats, Floats]:
    """Return the folds' parameters averaged with their validation r as weights, and the weights."""
    scores = np.array([result.validation_score for result in results])
    weights = np.where(scores > 0, scores, 0.0)  # A score of NaN also gets no weight.
    if not weights.any():
        warnings.warn(
            "No validation fold had a positive correlation, so the metric keeps its initial "
            "parameters. Check that y is larger for pairs that differ more. Also check that each "
            "fold has several pairs with different ratings, and lower cv if it does not.",
            ConvergenceWarning,
            stacklevel=3,
        )
        return initial.astype(np.float64), weights
    weights /= weights.sum()
    return np.average([result.parameters for result in results], axis=0, weights=weights), weights
