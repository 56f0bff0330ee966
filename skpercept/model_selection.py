"""Cross-validation that never puts one clip on both sides."""

from collections.abc import Iterator, Sized
from numbers import Integral
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn.model_selection import BaseCrossValidator
from sklearn.utils import check_random_state

from skpercept._utils import VersionedPickle
from skpercept.audio import Pairs
from skpercept.metrics import Indices, Seed, clip_labels, clip_splits

__all__ = ["ClipKFold", "clip_labels"]


class ClipKFold(VersionedPickle, BaseCrossValidator):
    """K folds of whole clips, as equal in their numbers of pairs as the clips allow.

    Pairs are one clip if they share a reference or a group, so ``groups`` is optional. It can
    join clips, but it never separates them. ``X`` may hold paths, samples or frames.

    Parameters
    ----------
    n_splits : int, default=10
        The number of folds.
    shuffle : bool, default=False
        Assign the clips to folds in a random order, and not in their order of appearance.
    random_state : int or RandomState, default=None
        Seeds that order. Giving it implies ``shuffle``.

    Examples
    --------
    >>> pairs = [(f"{clip}.wav", f"{clip}.{codec}") for clip in "abc" for codec in ("mp3", "ogg")]
    >>> [test.tolist() for train, test in ClipKFold(3).split(pairs)]
    [[0, 1], [2, 3], [4, 5]]
    >>> test, inner = next(ClipKFold(3).split_nested(pairs))
    >>> [(train.tolist(), validation.tolist()) for train, validation in inner]
    [([4, 5], [2, 3]), ([2, 3], [4, 5])]
    """

    __metadata_request__split: ClassVar = {"groups": True}

    def __init__(
        self, n_splits: int = 10, *, shuffle: bool = False, random_state: Seed = None
    ) -> None:
        if not isinstance(n_splits, Integral) or n_splits < 2:
            raise ValueError(f"n_splits must be an integer of at least 2, not {n_splits!r}.")
        self.n_splits: int = int(n_splits)
        self.shuffle: bool = shuffle
        self.random_state: Seed = random_state

    def get_n_splits(self, X: object = None, y: object = None, groups: object = None) -> int:
        """Return the number of folds."""
        return self.n_splits

    def split(
        self, X: Pairs | None, y: Sized | None = None, groups: ArrayLike | None = None
    ) -> Iterator[tuple[Indices, Indices]]:
        """Yield ``(train, test)``, the indices of the pairs, for each fold."""
        labels = clip_labels(X, groups)
        if y is not None and len(y) != len(labels):
            raise ValueError(
                f"X and y differ in length: X has {len(labels)} pairs and y has {len(y)} ratings."
            )
        shuffled = self.shuffle or self.random_state is not None
        random_state = check_random_state(self.random_state) if shuffled else None
        yield from clip_splits(labels, self.n_splits, random_state)

    def split_nested(
        self, X: Pairs | None, y: Sized | None = None, groups: ArrayLike | None = None
    ) -> Iterator[tuple[Indices, list[tuple[Indices, Indices]]]]:
        """Yield ``(test, [(train, validation), ...])`` for each fold; all are indices into ``X``.

        Each of the other ``n_splits - 1`` folds is the validation fold once, as in Oh et al.
        """
        if self.n_splits < 3:
            raise ValueError("split_nested needs n_splits of at least 3: train, validation, test.")
        splits = list(self.split(X, y, groups))
        for test_fold, (_, test) in enumerate(splits):
            inner = [
                (np.setdiff1d(train, test), validation.copy())
                for fold, (train, validation) in enumerate(splits)
                if fold != test_fold
            ]
            yield test.copy(), inner  # The caller may shuffle the indices in place.
