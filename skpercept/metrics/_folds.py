"""Which pairs belong to one clip, and folds that keep them together."""

import warnings
from collections.abc import Hashable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from skpercept._scoring import clip_key, info_of
from skpercept.audio import Pairs, has_rate, is_file, pair_rows

Indices = NDArray[np.intp]
Seed = int | np.random.RandomState | None


def clip_labels(X: Pairs | None, groups: ArrayLike | None = None) -> Indices:
    """Number the clips from 0, in order of appearance, and return each pair's number.

    Pairs are one clip if they have the same reference or the same group, directly or through
    other pairs. A reference is recognised by its samples, so a copy of a file is the same clip.

    Parameters
    ----------
    X : sequence of (reference, test) pairs, or None
        Files, samples, ``(samples, rate)``, or the frames that a transformer made of them.
    groups : array of shape (n_pairs,), default=None
        Names that join different references, such as excerpts of one track.

    Returns
    -------
    labels : array of shape (n_pairs,)

    Examples
    --------
    >>> pairs = [("a.wav", "1.wav"), ("b.wav", "2.wav"), ("./a.wav", "3.wav"), ("c.wav", "4.wav")]
    >>> clip_labels(pairs).tolist()
    [0, 1, 0, 2]
    >>> clip_labels(pairs, groups=["x", "y", "z", "z"]).tolist()
    [0, 1, 0, 0]
    """
    names = None if groups is None else _check_groups(groups)
    pairs = _listed([None] * len(names) if X is None and names is not None else X)
    keys = list(map(_reference_key, pairs))
    if names is None:
        _warn_of_plain_frames(pairs)
        if None in keys:
            raise ValueError(
                f"Pair {keys.index(None)} is not a (reference, test) pair, so its clip cannot be "
                "recognised. Pass pairs, or give groups."
            )
    elif len(names) != len(keys):
        raise ValueError(f"X has {len(keys)} pairs, but groups has {len(names)} entries.")

    # A union-find structure joins the pairs that share a key or a name.
    parents = list(range(len(keys)))

    def root(pair: int) -> int:
        while parents[pair] != pair:
            parents[pair] = parents[parents[pair]]
            pair = parents[pair]
        return pair

    for column in (keys, names or []):
        first: dict[Hashable, int] = {}
        for pair, key in enumerate(column):
            if key is not None:
                earlier, later = sorted((root(first.setdefault(key, pair)), root(pair)))
                parents[later] = earlier
    return np.unique([root(pair) for pair in range(len(keys))], return_inverse=True)[1]


def clip_splits(
    labels: Indices, n_folds: int, random_state: np.random.RandomState | None
) -> list[tuple[Indices, Indices]]:
    """Return ``(train, held_out)``, the indices of the pairs, for each fold of whole clips.

    Clips go, largest first, to the fold with the fewest pairs. Clips of equal size go in their
    order or, with ``random_state``, in a random one.
    """
    _, clips, sizes = np.unique(labels, return_inverse=True, return_counts=True)
    require_clips(len(sizes), n_folds)
    order = np.arange(len(sizes)) if random_state is None else random_state.permutation(len(sizes))
    fold_sizes = np.zeros(n_folds, np.intp)
    fold_of_clip = np.empty(len(sizes), np.intp)
    for clip in order[np.argsort(-sizes[order], kind="stable")]:
        fold_of_clip[clip] = fold_sizes.argmin()
        fold_sizes[fold_of_clip[clip]] += sizes[clip]
    folds = fold_of_clip[clips]
    return [(np.flatnonzero(folds != k), np.flatnonzero(folds == k)) for k in range(n_folds)]


def require_clips(n_clips: int, n_folds: int = 2) -> None:
    """Raise a ``ValueError`` unless there is a clip for each fold."""
    if n_clips == 1:
        raise ValueError(
            "All pairs belong to a single clip (they share a reference or a group), so none can "
            "be held out. At least 2 clips are needed."
        )
    if n_clips < n_folds:
        raise ValueError(f"Cannot make {n_folds} folds from {n_clips} clips. Ask for fewer folds.")


def _check_groups(groups: ArrayLike) -> list[Hashable]:
    names = np.asarray(groups, dtype=object)
    if names.ndim == 2 and names.shape[1] == 1:
        names = names[:, 0]
    if names.ndim != 1:
        raise ValueError(f"groups must hold one name for each pair, but has shape {names.shape}.")
    for pair, name in enumerate(names):
        try:
            missing = name is None or bool(name != name)
        except TypeError:  # pandas.NA
            missing = True
        if missing:
            raise ValueError(f"Pair {pair} has no group: it is {name}.")
    return list(names)


def _listed(X: object) -> list[Any]:
    if is_file(X) or not np.iterable(X):
        raise ValueError(f"X must be a sequence of (reference, test) pairs, not {X!r:.80}.")
    return list(pair_rows(X))


def _reference_key(pair: Any) -> Hashable:
    """The key of a pair's reference, or None for an item that is not a pair."""
    if (info := info_of(pair)) is not None:
        return clip_key(pair[0]) if info.is_pair else None
    is_pair = not (is_file(pair) or has_rate(pair)) and hasattr(pair, "__len__") and len(pair) == 2
    return clip_key(next(iter(pair))) if is_pair else None


def _warn_of_plain_frames(pairs: list[Any]) -> None:
    """Plain frames are recognised by their values, which can differ between pairs of one clip."""
    plain = [pair for pair in pairs if type(pair) is np.ndarray and pair.ndim >= 3]
    # Frames with fine structure are made at each pair's own rate. They have 2, or 5 or more planes.
    may_differ_in_rate = any(pair.ndim == 4 and pair.shape[1] not in (1, 3) for pair in plain)
    if may_differ_in_rate or (plain and any(map(info_of, pairs))):
        warnings.warn(
            "Some frames are plain arrays, which no longer record their clip, so one clip may be "
            "on both sides of a split. Pass groups, or keep the frames in the list that the "
            "transformer gave: numpy.array and numpy.stack drop the record.",
            stacklevel=3,
        )
