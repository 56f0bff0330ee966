"""The training loop: gradient descent on 1 - Pearson's r, stopped by held-out clips."""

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

# Past this, more frames hardly sharpen a pair's mean distance, and checks would outweigh updates.
_MOST_VALIDATION_FRAMES = 32768
_LEAST_VALIDATION_FRAMES_A_PAIR = 16
_VALIDATION_BLOCK_FRAMES = 512
_ROWS_A_DRAW = 16384
_UPDATES_A_REPORT = 1000


class Objective(Protocol):
    """A family of frame distances. ``frames`` has one row for each pair of frames."""

    def distances(self, parameters: Floats, frames: Floats, rows: Indices) -> Floats:
        """Return the distance of each of the rows."""

    def cost_and_gradient(
        self, parameters: Floats, frames: Floats, rows: Indices, target: Floats
    ) -> tuple[float, Floats]:
        """Return 1 - r of the rows' distances with ``target``, and its gradient."""


@dataclass
class Schedule:
    """How long and how fast to train. Setting ``cancelled`` ends trainings that run in threads."""

    batch_size: int
    learning_rate: float
    patience: int
    tol: float
    max_updates: int
    validate_every: int
    verbose: int = 0
    cancelled: bool = False


class Training(NamedTuple):
    """The best parameters that one training saw, their validation r, and how it got there."""

    parameters: Floats
    validation_score: float
    n_updates: int
    learning_curve: NDArray[np.float64]


def train(
    objective: Objective,
    initial: Floats,
    frames: Floats,
    bounds: Indices,
    ratings: NDArray[np.float64],
    split: tuple[Indices, Indices],
    schedule: Schedule,
    seed: int,
    name: str = "training",
) -> Training:
    """Train on the first pairs of ``split``, until r on the second ones stops rising.

    Pair ``k`` has the rows ``bounds[k]:bounds[k + 1]`` of ``frames``, and each of them has the
    pair's rating as its target. ``frames`` is only read, so that trainings can share it.
    """
    training_pairs, validation_pairs = split
    batches = _batches(bounds, ratings, training_pairs, schedule.batch_size, seed)
    validation_rows, validation_bounds = _validation_rows(bounds, validation_pairs)

    def validate(parameters: Floats) -> float:
        distances = np.empty(len(validation_rows))
        for start in range(0, len(distances), _VALIDATION_BLOCK_FRAMES):
            block = slice(start, start + _VALIDATION_BLOCK_FRAMES)
            distances[block] = objective.distances(parameters, frames, validation_rows[block])
        means = np.add.reduceat(distances, validation_bounds[:-1]) / np.diff(validation_bounds)
        return pearson(means, ratings[validation_pairs])

    # One BLAS thread: the products are too small for more, and the sums keep their order.
    with threadpool_limits(1, user_api="blas"), np.errstate(all="ignore"):
        parameters, best = initial.copy(), initial
        score = best_score = validate(parameters)
        update = best_update = gain_update = 0
        score_to_beat = score + schedule.tol
        curve = [(0, objective.cost_and_gradient(parameters, frames, *next(batches))[0], 1 - score)]
        # An undefined r means a fold that cannot judge, or a descent that has overflowed.
        while update < schedule.max_updates and not np.isnan(score) and not schedule.cancelled:
            n_steps = min(schedule.validate_every, schedule.max_updates - update)
            total_cost = 0.0
            for _ in range(n_steps):
                cost, gradient = objective.cost_and_gradient(parameters, frames, *next(batches))
                parameters -= schedule.learning_rate * gradient
                total_cost += cost
            update += n_steps
            score = validate(parameters)
            curve.append((update, total_cost / n_steps, 1 - score))
            if score > best_score:
                best, best_score, best_update = parameters.copy(), score, update
            if score > score_to_beat:
                score_to_beat, gain_update = score + schedule.tol, update
            if schedule.verbose > 1 and update % _UPDATES_A_REPORT < n_steps:
                _report(f"{name}: update {update}, validation r {score:.3f}")
            if update - gain_update >= schedule.patience:
                break
    if schedule.verbose and not schedule.cancelled:
        _report(f"{name}: {update} updates, best validation r {best_score:.3f} at {best_update}")
    return Training(best, best_score, update, np.array(curve, dtype=np.float64))


def _batches(
    bounds: Indices, ratings: Floats, pairs: Indices, batch_size: int, seed: int
) -> Iterator[tuple[Indices, Floats]]:
    """Yield rows and their targets: a pair, then a frame of it, so that long pairs weigh no more.

    Many batches are drawn at once, since small NumPy calls make threads wait for each other.
    """
    generator, lengths = np.random.default_rng(seed), np.diff(bounds)
    while True:
        draws = generator.random((max(1, _ROWS_A_DRAW // batch_size), 2, batch_size))
        drawn = pairs[(draws[:, 0] * len(pairs)).astype(np.intp)]
        rows = bounds[drawn] + (draws[:, 1] * lengths[drawn]).astype(np.intp)
        yield from zip(rows, ratings[drawn], strict=True)


def _validation_rows(bounds: Indices, pairs: Indices) -> tuple[Indices, Indices]:
    """Return evenly spaced rows of each pair, and where each pair's rows start among them."""
    most = max(_MOST_VALIDATION_FRAMES // len(pairs), _LEAST_VALIDATION_FRAMES_A_PAIR)
    lengths = np.diff(bounds)[pairs]
    counts = np.minimum(lengths, most)
    rows = [
        bounds[pair] + np.arange(count) * length // count
        for pair, length, count in zip(pairs, lengths, counts, strict=True)
    ]
    return np.concatenate(rows), np.append(0, np.cumsum(counts))


def _report(line: str) -> None:
    sys.stderr.write(f"{line}\n")  # One write, so that threads do not mix their lines.
    sys.stderr.flush()
