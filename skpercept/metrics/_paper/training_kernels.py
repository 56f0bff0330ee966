"""The compiled parts of training. They release the GIL, so that trainings can run in threads."""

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
def cost_and_gradient_in_place(differences: Floats, target: Floats) -> tuple[float, Floats]:
    """Return 1 minus Pearson's r between the rows' lengths and ``target``, and its gradient.

    The gradient is with respect to ``differences``, and is written over that array to save time. It
    is 0 where there is no derivative: for a row of length 0, and for all rows if the lengths or
    the targets are constant.
    """
    lengths = row_lengths(differences)
    if lengths.min() == lengths.max() or target.min() == target.max():
        differences[:] = 0
        return 1.0, differences
    x, y = lengths - lengths.mean(), target - target.mean()
    x_norm, y_norm = np.sqrt(np.sum(x**2)), np.sqrt(np.sum(y**2))
    r = np.sum(x * y) / (x_norm * y_norm)
    for row in range(len(lengths)):
        length_gradient = (r * x[row] / x_norm - y[row] / y_norm) / x_norm
        # The gradient of a row's length is the row divided by its length.
        factor = differences.dtype.type(length_gradient / lengths[row] if lengths[row] > 0 else 0.0)
        for column in range(differences.shape[1]):
            differences[row, column] *= factor
    return 1.0 - r, differences


@kernel
def _take_rows(frames: Floats, rows: Indices) -> Floats:
    """Return ``frames[rows]``."""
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
    cost, mapped_gradient = cost_and_gradient_in_place(mapped, target)
    return cost, mapped_gradient.T @ batch
