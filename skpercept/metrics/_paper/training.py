"""One training: stochastic gradient descent on 1 minus Pearson's r, with early stopping.

The frames of all pairs are held in one array, ``frames``, with a row for each reference frame and
its test frame. Pair ``k`` has the rows from ``first_rows[k]`` up to ``first_rows[k + 1]``. The
target of each row is the rating of its pair.
"""

import sys
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from skpercept.metrics._calibration import pearson
from skpercept.metrics._folds import Indices

Floats = NDArray  # float32 or float64, as the objective chooses.

# Validation uses a sample of each pair's rows, so that it does not take longer than the updates.
# The total is limited, except that each pair may always have this many rows.
_MAX_VALIDATION_ROWS = 32768
_MIN_VALIDATION_ROWS_PER_PAIR = 16
_VALIDATION_ROWS_PER_BLOCK = 512
# Rows are drawn for many batches at once. Small NumPy calls hold the GIL, so many of them would
# make the threads wait for each other.
_ROWS_PER_DRAW = 16384
_UPDATES_PER_PROGRESS_LINE = 1000


class Objective(Protocol):
    """A distance between two frames that depends on parameters, with its gradient."""

    def distances(self, parameters: Floats, frames: Floats, rows: Indices) -> Floats:
        """Return the distance of each of the given rows."""

    def cost_and_gradient(
        self, parameters: Floats, frames: Floats, rows: Indices, target: Floats
    ) -> tuple[float, Floats]:
        """Return 1 minus r between the rows' distances and ``target``, and its gradient."""


@dataclass
class TrainingOptions:
    """The checked parameters of a training, which ``LinearPerceptualMetric`` describes."""

    batch_size: int
    learning_rate: float
    patience: int
    tol: float
    max_updates: int
    validate_every: int
    verbose: int = 0
    cancelled: bool = False
    """Set this to stop the trainings that run in other threads, at their next check."""


class TrainingResult(NamedTuple):
    """The parameters with the best validation r, that r, and the history of the training."""

    parameters: Floats
    validation_score: float
    n_updates: int
    learning_curve: NDArray[np.float64]


def train(
    objective: Objective,
    initial: Floats,
    frames: Floats,
    first_rows: Indices,
    ratings: NDArray[np.float64],
    *,
    split: tuple[Indices, Indices],
    options: TrainingOptions,
    seed: int,
    name: str = "training",
) -> TrainingResult:
    """Train from the ``initial`` parameters, until r on the validation pairs stops rising.

    ``split`` holds the indices of the training pairs and of the validation pairs. ``frames`` is not
    changed, so several trainings can share it.
    """
    training_pairs, validation_pairs = split
    batches = _draw_batches(first_rows, ratings, training_pairs, options.batch_size, seed)
    validation = _Validation(first_rows, ratings, validation_pairs)

    # The matrices are too small to gain from several BLAS threads. With one, sums also keep their
    # order, so that the result is reproducible.
    with threadpool_limits(1, user_api="blas"), np.errstate(all="ignore"):
        parameters = initial.copy()
        score = validation.score(objective, parameters, frames)
        initial_cost, _ = objective.cost_and_gradient(parameters, frames, *next(batches))
        learning_curve = [(0, initial_cost, 1 - score)]
        n_updates = 0
        # Any rise in r gives new best parameters. Only a rise of more than tol is an improvement,
        # which restarts the count towards patience.
        best_parameters, best_score, best_update = initial, score, 0
        improvement_threshold, last_improvement = score + options.tol, 0
        # r is NaN if the validation ratings or distances are constant, or after an overflow.
        while n_updates < options.max_updates and not np.isnan(score) and not options.cancelled:
            n_steps = min(options.validate_every, options.max_updates - n_updates)
            total_cost = 0.0
            for _ in range(n_steps):
                cost, gradient = objective.cost_and_gradient(parameters, frames, *next(batches))
                parameters -= options.learning_rate * gradient
                total_cost += cost
            n_updates += n_steps
            score = validation.score(objective, parameters, frames)
            learning_curve.append((n_updates, total_cost / n_steps, 1 - score))
            if score > best_score:
                best_parameters, best_score, best_update = parameters.copy(), score, n_updates
            if score > improvement_threshold:
                improvement_threshold, last_improvement = score + options.tol, n_updates
            if options.verbose > 1 and n_updates % _UPDATES_PER_PROGRESS_LINE < n_steps:
                _print_progress(f"{name}: update {n_updates}, validation r {score:.3f}")
            if n_updates - last_improvement >= options.patience:
                break
    if options.verbose and not options.cancelled:
        _print_progress(
            f"{name}: {n_updates} updates, best validation r {best_score:.3f} at update "
            f"{best_update}"
        )
    return TrainingResult(
        best_parameters, best_score, n_updates, np.array(learning_curve, dtype=np.float64)
    )


def _draw_batches(
    first_rows: Indices, ratings: Floats, pairs: Indices, batch_size: int, seed: int
) -> Iterator[tuple[Indices, Floats]]:
    """Yield random batches without end, each as its rows and their targets.

    For each row, first a pair is drawn and then one of its frames. A long pair is therefore drawn
    no more often than a short one.
    """
    generator, n_rows_in_pair = np.random.default_rng(seed), np.diff(first_rows)
    n_batches = max(1, _ROWS_PER_DRAW // batch_size)
    while True:
        uniform = generator.random((n_batches, 2, batch_size))
        drawn_pairs = pairs[(uniform[:, 0] * len(pairs)).astype(np.intp)]
        drawn_frames = (uniform[:, 1] * n_rows_in_pair[drawn_pairs]).astype(np.intp)
        yield from zip(first_rows[drawn_pairs] + drawn_frames, ratings[drawn_pairs], strict=True)


class _Validation:
    """The pairs that are held out of a training, each represented by evenly spaced rows."""

    def __init__(self, first_rows: Indices, ratings: Floats, pairs: Indices) -> None:
        max_rows_per_pair = max(_MAX_VALIDATION_ROWS // len(pairs), _MIN_VALIDATION_ROWS_PER_PAIR)
        n_rows_in_pair = np.diff(first_rows)[pairs]
        self._n_rows_used = np.minimum(n_rows_in_pair, max_rows_per_pair)
        rows_of_each_pair = [
            first_rows[pair] + np.arange(n_used) * n_rows // n_used
            for pair, n_rows, n_used in zip(pairs, n_rows_in_pair, self._n_rows_used, strict=True)
        ]
        self._rows = np.concatenate(rows_of_each_pair)
        self._pair_starts = np.cumsum(self._n_rows_used) - self._n_rows_used
        self._ratings = ratings[pairs]

    def score(self, objective: Objective, parameters: Floats, frames: Floats) -> float:
        """Return Pearson's r between the pairs' mean frame distances and their ratings."""
        distances = np.empty(len(self._rows))
        for start in range(0, len(distances), _VALIDATION_ROWS_PER_BLOCK):
            block = slice(start, start + _VALIDATION_ROWS_PER_BLOCK)
            distances[block] = objective.distances(parameters, frames, self._rows[block])
        pair_distances = np.add.reduceat(distances, self._pair_starts) / self._n_rows_used
        return pearson(pair_distances, self._ratings)


def _print_progress(line: str) -> None:
    sys.stderr.write(f"{line}\n")  # With a single write, the lines of threads are not mixed.
    sys.stderr.flush()
