"""What goes into a batch and what comes out, one pair at a time."""

from typing import NamedTuple


class Pair(NamedTuple):
    """Two files as the user named them, and the folder that relative names start from."""

    reference: str
    test: str
    folder: str
    error: str | None = None  # Why the pair cannot be scored, where that is known beforehand.


class BatchRow(NamedTuple):
    """One pair's result. The numbers are None where ``error`` is not.

    ``similarity`` is also None for a metric with no calibration. ``pandas.DataFrame`` takes a
    list of rows as it is.
    """

    reference: str
    test: str
    metric: str
    distance: float | None
    similarity: float | None
    delay_ms: float | None
    error: str | None


class Outcome(NamedTuple):
    """A row, and the category and text of each warning that its pair gave."""

    row: BatchRow
    warnings: tuple[tuple[type[Warning], str], ...] = ()


def failed(pair: Pair, metric: str, cause: str) -> Outcome:
    """The outcome of a pair that could not be scored."""
    error = " ".join(cause.splitlines())
    return Outcome(BatchRow(pair.reference, pair.test, metric, None, None, None, error))
