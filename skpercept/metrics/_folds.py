"""Which pairs belong to one clip, and folds that keep them together."""

import hashlib
import os
from collections.abc import Hashable
from contextlib import suppress

import numpy as np
from numpy.typing import ArrayLike, NDArray

from skpercept.audio import (
    AudioFile,
    Pairs,
    Source,
    as_array,
    is_file,
    is_path,
    is_pipe,
    pair_rows,
    split_rate,
)

Indices = NDArray[np.intp]
Seed = int | np.random.RandomState | None


def clip_labels(X: Pairs | None, groups: ArrayLike | None = None) -> Indices:
    """Number the clips from 0, in order of appearance, and return each pair's number.

    Pairs are one clip if they have the same reference or the same group, directly or through
    other pairs. A reference is a file (known by its bytes), samples, ``(samples, rate)`` or frames.

    Examples
    --------
    >>> pairs = [("a.wav", "1.wav"), ("b.wav", "2.wav"), ("./a.wav", "3.wav"), ("c.wav", "4.wav")]
    >>> clip_labels(pairs).tolist()
    [0, 1, 0, 2]
    >>> clip_labels(pairs, groups=["x", "y", "z", "z"]).tolist()
    [0, 1, 0, 0]
    """
    names = None if groups is None else _check_groups(groups)
    keys = _reference_keys([None] * len(names) if X is None and names is not None else X)
    if names is None and None in keys:
        raise ValueError(
            f"Pair {keys.index(None)} is not a (reference, test) pair, so its clip cannot be "
            "recognised. Pass pairs, or give groups."
        )
    if names is not None and len(names) != len(keys):
        raise ValueError(f"X has {len(keys)} pairs, but groups has {len(names)} entries.")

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


def assign_folds(
    labels: Indices, n_folds: int, random_state: np.random.RandomState | None = None
) -> Indices:
    """Return each pair's fold. Clips go, largest first, to the fold with the fewest pairs.

    Clips of equal size go in their order or, with ``random_state``, in a random one.
    """
    _, clips, sizes = np.unique(labels, return_inverse=True, return_counts=True)
    require_clips(len(sizes), n_folds)
    order = np.arange(len(sizes)) if random_state is None else random_state.permutation(len(sizes))
    loads = np.zeros(n_folds, np.intp)
    folds = np.empty(len(sizes), np.intp)
    for clip in order[np.argsort(-sizes[order], kind="stable")]:
        folds[clip] = loads.argmin()
        loads[folds[clip]] += sizes[clip]
    return folds[clips]


def clip_splits(
    labels: Indices, n_folds: int, random_state: np.random.RandomState | None = None
) -> list[tuple[Indices, Indices]]:
    """Return ``(train, held_out)`` pair indices for each of the folds of ``assign_folds``."""
    folds = assign_folds(labels, n_folds, random_state)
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


def _reference_keys(X: object) -> list[Hashable]:
    if is_file(X) or not np.iterable(X):
        raise ValueError(f"X must be a sequence of (reference, test) pairs, not {X!r:.80}.")
    files: dict[Hashable, Hashable] = {}
    keys: list[Hashable] = []
    for pair in list(pair_rows(X)):
        if is_file(pair) or not hasattr(pair, "__len__") or len(pair) != 2:
            keys.append(None)
            continue
        reference = next(iter(pair))
        if is_file(reference):
            known_as = os.fsdecode(reference) if is_path(reference) else id(reference)
            if known_as not in files:
                files[known_as] = _content_key(reference)
            keys.append(files[known_as])
        else:
            keys.append(_array_key(reference))
    return keys


def _content_key(file: Source | AudioFile) -> Hashable:
    """A copy of a file is the same clip. An unreadable one is left for its reader to report."""
    source = file.source if isinstance(file, AudioFile) else file
    known_as: Hashable = id(source)
    if is_path(source):
        source = os.path.realpath(os.path.expanduser(os.fsdecode(source)))  # noqa: PTH111
        known_as = os.path.normcase(source)
        if is_pipe(source):
            return known_as
    with suppress(OSError, ValueError), AudioFile(source).open() as content:
        digest = hashlib.sha256()
        while part := content.read(2**20):
            digest.update(part)
        return digest.digest() if content.size else known_as
    return known_as


def _array_key(reference: object) -> Hashable:
    # The rate is left out: the same samples with and without one are the same clip.
    values = as_array(split_rate(reference)[0])
    if values.ndim == 0 or values.dtype.kind not in "fiub":
        return None
    if values.ndim == 3:  # Stereo frames: only the first plane is the same in every pair.
        values = values[0]
    values = values.squeeze()
    if values.ndim == 2 and values.shape[0] > values.shape[1]:  # Channels on either axis.
        values = values.T
    return hashlib.sha256(np.ascontiguousarray(values, dtype=np.float32).data).digest()
