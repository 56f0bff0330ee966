"""The compiled parts of an update. They release the interpreter, so trainings run in threads."""

import numpy as np

from skpercept._utils import kernel
from skpercept.metrics._folds import Indices
from skpercept.metrics._paper.training import Floats


@kernel
def row_lengths(vectors: Floats) -> Floats:
    """Return the Euclidean length of each row."""
    lengths = np.empty(len(vectors))
    for row in range(len(vectors)):
        total = vectors.dtype.type(0)
        for column in range(vectors.shape[1]):
            total += vectors[row, column] * vectors[row, column]
        lengths[row] = np.sqrt(total)
    return lengths


@kernel
def correlation_cost(differences: Floats, target: Floats) -> float:
    """Return 1 - r between the rows' lengths and ``target``; overwrite the rows with its gradient.

    A batch in which either side is constant says nothing, and nor does a row of length zero.
    """
    lengths = row_lengths(differences)
    if lengths.min() == lengths.max() or target.min() == target.max():
        differences[:] = 0
        return 1.0
    predicted, desired = lengths - lengths.mean(), target - target.mean()
    predicted_norm, desired_norm = np.sqrt(np.sum(predicted**2)), np.sqrt(np.sum(desired**2))
    r = np.sum(predicted * desired) / (predicted_norm * desired_norm)
    for row in range(len(lengths)):
        slope = (r * predicted[row] / predicted_norm - desired[row] / desired_norm) / predicted_norm
        factor = differences.dtype.type(slope / lengths[row] if lengths[row] > 0 else 0.0)
        for column in range(differences.shape[1]):
            differences[row, column] *= factor
    return 1.0 - r


@kernel
def _take_rows(frames: Floats, rows: Indices) -> Floats:
    batch = np.empty((len(rows), frames.shape[1]), frames.dtype)
    for index in range(len(rows)):
        source = frames[rows[index]]
        for column in range(frames.shape[1]):
            batch[index, column] = source[column]
    return batch


@kernel
def linear_distances(matrix: Floats, differences: Floats, rows: Indices) -> Floats:
    """Return ``|matrix @ d|`` for the given rows ``d`` of ``differences``."""
    return row_lengths(_take_rows(differences, rows) @ matrix.T)


@kernel
def linear_cost_and_gradient(
    matrix: Floats, differences: Floats, rows: Indices, target: Floats
) -> tuple[float, Floats]:
    """Return the cost of ``linear_distances``, and its gradient with respect to ``matrix``."""
    batch = _take_rows(differences, rows)
    mapped = batch @ matrix.T
    cost = correlation_cost(mapped, target)
    return cost, mapped.T @ batch
