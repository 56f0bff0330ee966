"""Checks of the ratings, scores and labels that the statistics and the plots take."""

from collections.abc import Hashable, Iterable, Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from skpercept.metrics import Indices, check_ratings

# The correlation of two points is always 1 or -1.
MIN_PAIRS = 3


def check_target(target: ArrayLike) -> NDArray[np.float64]:
    """Return the ratings as ``check_ratings`` does, if there are enough for a correlation."""
    ratings = _as_vector(target, "The ratings")
    if len(ratings) < MIN_PAIRS:
        raise ValueError(f"A correlation needs {MIN_PAIRS} rated pairs; got {len(ratings)}.")
    return check_ratings(ratings, len(ratings))


def check_scores(
    scores: ArrayLike,
    n_pairs: int,
    *,
    name: str = "The scores",
    allow_missing: bool = False,
    ignored: NDArray[np.bool_] | None = None,
) -> NDArray[np.float64]:
    """Return one finite float for each pair.

    With ``allow_missing``, NaN marks a pair that has no score. The pairs of the mask ``ignored``
    may have any value. ``name`` is the subject of the error messages.
    """
    values = _as_vector(scores, name)
    if len(values) != n_pairs:
        raise ValueError(f"{name} cover {len(values)} pairs, but {n_pairs} are rated.")
    is_bad = np.isinf(values) if allow_missing else ~np.isfinite(values)
    if ignored is not None:
        is_bad &= ~ignored
    if len(bad := np.flatnonzero(is_bad)):
        raise ValueError(f"{name} must be finite, but have {values[bad[0]]} for pair {bad[0]}.")
    return values


def check_listener_spread(
    target_sd: ArrayLike, n_listeners: ArrayLike, n_pairs: int
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return each pair's standard deviation, which may be NaN, and its number of listeners."""
    deviations = check_scores(target_sd, n_pairs, name="The deviations", allow_missing=True)
    if np.ndim(n_listeners) == 0:
        n_listeners = np.full(n_pairs, n_listeners)
    counts = check_scores(n_listeners, n_pairs, name="The listener counts")
    if len(bad := np.flatnonzero((deviations < 0) | (counts < 1))):
        raise ValueError(
            f"Pair {bad[0]} has a deviation of {deviations[bad[0]]:g} from {counts[bad[0]]:g} "
            "listeners. A deviation cannot be negative, and a rating needs at least one listener."
        )
    return deviations, counts


def check_conditions(conditions: Iterable[Hashable] | None, n_pairs: int) -> list[str]:
    """Return each pair's condition as text. A missing condition becomes the empty string."""
    names = []
    if conditions is not None:
        names = ["" if _is_missing(label) else str(label) for label in conditions]
    if len(names) != n_pairs:
        raise ValueError(f"conditions covers {len(names)} pairs, but {n_pairs} are rated.")
    return names


def check_groups(groups: Iterable[Hashable] | None, n_pairs: int) -> Indices:
    """Return each pair's group as a number. With None, each pair is a group of its own.

    Groups are numbered from 0 in order of appearance, so that their names change no result.
    """
    if groups is None:
        return np.arange(n_pairs)
    number_of: dict[Hashable, int] = {}
    numbers = []
    for position, group in enumerate(groups):
        if _is_missing(group):
            raise ValueError(f"Pair {position} has no group.")
        numbers.append(number_of.setdefault(group, len(number_of)))
    if len(numbers) != n_pairs:
        raise ValueError(f"groups covers {len(numbers)} pairs, but {n_pairs} are rated.")
    return np.array(numbers, dtype=np.intp)


def check_scale(scale: Sequence[float] | None) -> tuple[float, float] | None:
    """Return the listeners' worst and best score, which a ``target`` of 100 and of 0 stand for."""
    if scale is None:
        return None
    ends = _as_vector(scale, "The scale's ends")
    if len(ends) != 2 or not 0 < np.ptp(ends) < np.inf:
        raise ValueError(f"scale must be the worst and the best score, not {scale!r}.")
    return float(ends[0]), float(ends[1])


def _as_vector(values: ArrayLike, name: str) -> NDArray[np.float64]:
    try:
        vector = np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be numbers, one for each pair: {error}") from error
    if vector.ndim != 1:
        raise ValueError(f"{name} must have one number for each pair; got shape {vector.shape}.")
    return vector


def _is_missing(label: Hashable) -> bool:
    """Whether a label is None, NaN or pandas' NA."""
    try:
        return label is None or bool(label != label)  # Only NaN differs from itself.
    except TypeError:  # pandas' NA is neither true nor false.
        return True
