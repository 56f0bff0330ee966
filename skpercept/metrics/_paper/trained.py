"""What the two trained metrics share: one training for each fold, and their weighted average."""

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
from skpercept.metrics._paper.training import Floats, Objective, Schedule, train
from skpercept.transformers import FramePairs, Frames

_PAIRS_A_TASK = 32
_LEAST = {"batch_size": 3, "patience": 1, "max_updates": 0, "validate_every": 1, "verbose": 0}


class TrainedMetric(BaseMetric):
    """A metric whose map is learned from ratings. The subclasses document the parameters."""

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
        """Learn the map from ratings ``y`` of shape ``(n_pairs,)``; larger is more different.

        Pairs that share a reference, or an entry of ``groups``, stay in one validation fold.
        """
        schedule = self._schedule()
        pairs = self._check_pairs(X, reset=True)
        labels = clip_labels(pairs, groups)
        ratings = check_ratings(y, len(pairs))
        random_state = check_random_state(self.random_state)
        splits = self._splits(pairs, ratings, labels, random_state)
        seeds = random_state.randint(2**31 - 1, size=len(splits))
        bounds = np.cumsum([0, *(pair.shape[1] for pair in pairs)])
        objective, initial, frames = self._prepare(pairs, bounds)

        # The frames are an argument of their own: threads share it, joblib maps it into worker
        # processes, and Dask sends it once to each worker.
        tasks = (
            delayed(train)(
                *(objective, initial, frames, bounds, ratings, split, schedule, int(seeds[fold])),
                name=f"fold {fold + 1} of {len(splits)}",
            )
            for fold, split in enumerate(splits)
        )
        try:
            # Threads set and restore this limit in no order, so it is also held around them all.
            with threadpool_limits(1, user_api="blas"):
                # Dask drops a worker's frames when it sees no task waiting for them there.
                run = Parallel(self.n_jobs, prefer="threads", batch_size=1, pre_dispatch="all")
                trainings = run(tasks)
        finally:
            schedule.cancelled = True

        scores = np.array([training.validation_score for training in trainings])
        weights = np.where(scores > 0, scores, 0.0)
        if weights.any():
            weights /= weights.sum()
            parameters = np.average([t.parameters for t in trainings], axis=0, weights=weights)
        else:
            parameters = initial.astype(np.float64)
            warnings.warn(
                "No validation fold had a positive correlation, so the metric keeps its initial "
                "parameters. Check that y is larger for more different pairs, and that each "
                "fold has several pairs with different ratings (lower cv if not).",
                ConvergenceWarning,
                stacklevel=2,
            )
        self._keep(objective, parameters)
        self.n_features_in_ = pairs[0].shape[-1]
        self.validation_scores_ = scores
        self.fold_weights_ = weights
        self.n_updates_ = np.array([training.n_updates for training in trainings])
        self.learning_curves_ = [training.learning_curve for training in trainings]
        total = sum(pair.sum(axis=(0, 1), dtype=np.float64) for pair in pairs)
        self.mean_input_ = total / (2 * bounds[-1])
        self.calibration_ = fit_calibration(self._distances_in_threads(pairs), ratings)
        return self

    def _distances_in_threads(self, pairs: list[Frames]) -> Floats:
        """Never on a cluster, to which the frames would have to travel a second time."""
        tasks = (
            delayed(self._mean_lengths)(pairs[start : start + _PAIRS_A_TASK])
            for start in range(0, len(pairs), _PAIRS_A_TASK)
        )
        with threadpool_limits(1, user_api="blas"):
            parts = Parallel(n_jobs=self.n_jobs, require="sharedmem")(tasks)
        return check_distances(np.concatenate(parts))

    def _prepare(self, pairs: list[Frames], bounds: Indices) -> tuple[Objective, Floats, Floats]:
        """Return the objective, its initial parameters, and all frames as one float32 array."""
        raise NotImplementedError

    def _keep(self, objective: Objective, parameters: Floats) -> None:
        """Store the averaged parameters as fitted attributes."""
        raise NotImplementedError

    def _schedule(self) -> Schedule:
        counts = {name: getattr(self, name) for name in _LEAST}
        for name, value in counts.items():
            if not isinstance(value, Integral) or int(value) < _LEAST[name]:
                raise ValueError(
                    f"{name} must be an integer of at least {_LEAST[name]}, not {value!r}."
                )
        if not isinstance(self.learning_rate, Real) or not 0 < float(self.learning_rate) < np.inf:
            raise ValueError(f"learning_rate must be above 0, not {self.learning_rate!r}.")
        if not isinstance(self.tol, Real) or not 0 <= float(self.tol) < np.inf:
            raise ValueError(f"tol must be 0 or more, not {self.tol!r}.")
        return Schedule(learning_rate=float(self.learning_rate), tol=float(self.tol), **counts)

    def _splits(
        self,
        pairs: list[Frames],
        ratings: Floats,
        labels: Indices,
        random_state: np.random.RandomState,
    ) -> list[tuple[Indices, Indices]]:
        n_clips = int(labels.max()) + 1
        require_clips(n_clips)
        if isinstance(self.cv, Integral) and int(self.cv) >= 2:
            return clip_splits(labels, min(int(self.cv), n_clips), random_state)
        if isinstance(self.cv, int) or not hasattr(self.cv, "get_n_splits"):
            raise ValueError(f"cv must be an integer of at least 2 or a splitter, not {self.cv!r}.")
        splits = list(self.cv.split(pairs, ratings, labels))
        if any(np.isin(labels[held_out], labels[kept]).any() for kept, held_out in splits):
            raise ValueError(f"cv={self.cv!r} puts a clip on both sides of a split. Use ClipKFold.")
        return splits

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags
