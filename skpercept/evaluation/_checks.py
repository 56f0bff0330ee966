"""The one validator of scores and ratings."""

from collections.abc import Hashable, Iterable, Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

MIN_PAIRS = 3


def _as_vector(values: ArrayLike, name: str) -> NDArray[np.float64]:
    try:
        vector = np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be numbers, one for each pair: {error}") from error
    if vector.ndim != 1:
        raise ValueError(f"{name} must have one number for each pair; got shape {vector.shape}.")
    return vector


def check_target(target: ArrayLike) -> NDArray[np.float64]:
    """Ratings as floats: finite, at least three, and not all the same."""
    ratings = _as_vector(target, "The ratings")
    if len(bad := np.flatnonzero(~np.isfinite(ratings))):
        raise ValueError(f"The rating of pair {bad[0]} is {ratings[bad[0]]}.")
    if len(ratings) < MIN_PAIRS:
        raise ValueError(f"A correlation needs {MIN_PAIRS} rated pairs; got {len(ratings)}.")
    if np.ptp(ratings) == 0:
        raise ValueError(f"The ratings are constant ({ratings[0]:g}), so nothing can follow them.")
    return ratings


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
        raise ValueError(f"{name} hold {values[bad[0]]} for pair {bad[0]}.")
    return values


def check_conditions(conditions: Iterable[Hashable] | None, n_pairs: int) -> list[str]:
    """Each pair's system or condition as text, which is empty where it is missing."""
    names = [] if conditions is None else ["" if is_missing(c) else str(c) for c in conditions]
    if len(names) != n_pairs:
        raise ValueError(f"conditions covers {len(names)} pairs, but {n_pairs} are rated.")
    return names


def is_missing(label: Hashable) -> bool:
    """Whether a label is None, NaN or pandas' NA."""
    return label is None or str(label != label) != "False"


def check_scale(scale: Sequence[float] | None) -> tuple[float, float] | None:
    """The listeners' worst and best scores, for which a ``target`` has 100 and 0."""
    if scale is None:
        return None
    ends = _as_vector(scale, "The scale's ends")
    if len(ends) != 2 or not 0 < np.ptp(ends) < np.inf:
        raise ValueError(f"scale must be the worst and the best score, not {scale!r}.")
    return float(ends[0]), float(ends[1])
