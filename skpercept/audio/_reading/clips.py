"""What counts as a clip and as a pair, and how each is named in a message."""

import os
from collections.abc import Iterable, Mapping, Set
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Clip: TypeAlias = str | bytes | os.PathLike | NDArray | tuple[NDArray, float]


def is_path(clip: Any) -> bool:
    """Whether the clip is a file's path."""
    return isinstance(clip, str | bytes | os.PathLike)


def has_rate(clip: Any) -> bool:
    """Whether the clip is ``(array, rate)``."""
    return (
        _is_sequence(clip)
        and len(clip) == 2
        and isinstance(clip[1], Real)
        and not is_path(clip[0])
        and hasattr(clip[0], "__len__")
    )


def clip_name(clip: Any, role: str) -> str:
    """A file's path, or else a phrase such as "the reference array"."""
    return os.fsdecode(clip) if is_path(clip) else f"the {role} array"


def _is_sequence(item: Any) -> bool:
    return isinstance(item, tuple | list) or (
        isinstance(item, np.ndarray) and item.ndim > 0 and item.dtype.kind in "OUS"
    )


def _is_pair(item: Any) -> bool:
    return (
        _is_sequence(item)
        and len(item) == 2
        and not has_rate(item)
        and not all(isinstance(part, Real) for part in item)
    )


def _holds_clips(item: Any) -> bool:
    if not _is_sequence(item) or has_rate(item) or not len(item):
        return False
    return is_path(item[0]) or has_rate(item[0]) or isinstance(item[0], np.ndarray)


def check_items(X: Any) -> list[tuple[Any, ...]]:
    """Turn ``X`` into a list of ``(reference, test)`` pairs, or of ``(clip,)`` single clips.

    A 2-D array inside a list is one clip with channels. Only an array
    ``(n_pairs, 2, n_samples)`` holds pairs along its second axis.
    """
    if is_path(X) or has_rate(X):
        return [(X,)]
    if hasattr(X, "columns") and hasattr(X, "to_numpy"):
        X = _frame_rows(X)
    if isinstance(X, np.ndarray) and X.dtype.kind not in "OUS":
        return _array_items(X)
    if not isinstance(X, Iterable) or isinstance(X, Mapping | Set):
        raise ValueError(
            f"X must be a sequence of (reference, test) clips, not {type(X).__name__}."
        )
    items = [tuple(item) if _is_pair(item) else (item,) for item in X]
    if not items:
        raise ValueError("X is empty: it needs at least one (reference, test) pair.")
    for index, item in enumerate(items):
        if len(item) == 1 and _holds_clips(item[0]):
            raise ValueError(f"Item {index} of X holds {len(item[0])} clips, but a pair has two.")
        if len(item) != len(items[0]):
            raise ValueError(
                f"X mixes pairs and single clips: item {index} is not of the same kind as item 0."
            )
    return items


def check_pairs(X: Any) -> list[tuple[Any, Any]]:
    """Turn ``X`` into a list of ``(reference, test)`` pairs."""
    items = check_items(X)
    if len(items[0]) != 2:
        raise ValueError("X must be a sequence of (reference, test) pairs, but holds single clips.")
    return [(reference, test) for reference, test in items]


def _frame_rows(frame: Any) -> NDArray:
    """Columns go by the names that tables use and, failing those, by their order."""
    from skpercept.datasets import _headers

    names = list(map(str, frame.columns))
    rows = np.asarray(frame.to_numpy(), dtype=object)
    reference, test = (
        _headers.matching(names, [role]) or _headers.matching(names, _headers.NAMES[role])
        for role in _headers.PAIR
    )
    if len(reference) == len(test) == 1:
        return rows[:, reference + test]
    if len(names) != 2:
        raise ValueError(
            f"A DataFrame of pairs needs two columns, reference and test, but has {names}."
        )
    return rows[:, ::-1] if reference == [1] or test == [0] else rows


def _array_items(X: NDArray) -> list[tuple[Any, ...]]:
    if X.ndim == 1:
        return [(X,)]
    if X.ndim == 3 and X.shape[1] == 2 and len(X):
        return [(reference, test) for reference, test in X]
    raise ValueError(
        f"An array of pairs has the shape (n_pairs, 2, n_samples), but X has {X.shape}. "
        "Pass single clips in a list."
    )
