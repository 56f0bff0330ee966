"""The one validator of frames: arrays whose last two axes are ``(n_frames, n_bands)``."""

import os
from collections.abc import Iterable
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import check_array

from skpercept._scoring import Frames
from skpercept.audio import pair_rows

FramesLike: TypeAlias = ArrayLike | Iterable[ArrayLike]
# For each pair, one array (2, n_frames, n_bands), as the transformers give it.
FramePairs: TypeAlias = Iterable[ArrayLike]

_ADVICE = "Put CochlearBandTransformer before it in a Pipeline, or use make_metric."
# Multichannel audio has as many axes as frames do, but it is long, thin and signed.
_MOST_CHANNELS = 8
_FEWEST_SAMPLES = 2048


def check_frame_pairs(
    X: object,
    *,
    owner: str,
    n_bands: int | None = None,
    stereo: bool = False,
    non_negative: bool = False,
) -> list[Frames]:
    """Return one finite float array ``(2, n_frames, n_bands)`` for each pair, without copying.

    ``owner`` names the caller in errors. With ``stereo``, a pair may also be
    ``(2, n_planes, n_frames, n_bands)``. ``non_negative`` is for pressures.
    """
    pairs = []
    for index, item in enumerate(_items(X, owner)):
        where = f"Pair {index}"
        pair = _as_floats(item, where, owner)
        if pair.ndim < 3 or len(pair) != 2 or pair.ndim > 4:
            raise ValueError(
                f"{where} has shape {pair.shape}, but {owner} expects frames of shape "
                f"(2, n_frames, n_bands) for each pair. Is it raw audio? {_ADVICE}"
            )
        if pair.ndim == 4 and not stereo:
            raise ValueError(
                f"{where} has shape {pair.shape}, which is stereo analysis, but {owner} expects "
                '(2, n_frames, n_bands). Use CochlearBandTransformer(channels="mono").'
            )
        _check_values(pair, where, owner, n_bands, non_negative)
        n_bands = pair.shape[-1]
        pairs.append(pair)
    return pairs


def check_frames(
    X: object, *, owner: str, n_bands: int | None = None, non_negative: bool = False
) -> Frames | list[Frames]:
    """Check the input of a frame-wise map: one array ``(..., n_frames, n_bands)``, or a list.

    An array or a table of numbers comes back as an array, and a sequence of arrays as a list.
    """
    if _is_one_array(X):
        try:
            frames = check_array(
                X, dtype=[np.float64, np.float32], allow_nd=True, ensure_all_finite=False
            )
        except ValueError as error:
            raise ValueError(f"{owner} expects (n_frames, n_bands). {error}") from error
        _check_values(frames, "X", owner, n_bands, non_negative)
        return frames
    items = []
    for index, item in enumerate(_items(X, owner)):
        frames = _as_floats(item, f"Item {index}", owner)
        where = f"Pair {index}" if frames.ndim > 2 else f"Item {index}"
        if frames.ndim < 2:
            raise ValueError(
                f"{where} has shape {frames.shape}, but {owner} expects frames of shape "
                f"(..., n_frames, n_bands). Is it raw audio? {_ADVICE}"
            )
        _check_values(frames, where, owner, n_bands, non_negative)
        n_bands = frames.shape[-1]
        items.append(frames)
    return items


def _is_one_array(X: object) -> bool:
    if hasattr(X, "toarray"):  # Sparse, which check_array refuses in the usual words.
        return True
    if isinstance(X, list | tuple):
        rows = X
    elif hasattr(X, "__array__"):
        rows = np.asarray(X)  # type: ignore[assignment]
        if np.ndim(rows) == 0 or np.asarray(rows).dtype.kind not in "OUS":
            return np.ndim(rows) > 0
        if np.ndim(rows) == 2 and any(isinstance(cell, float | int) for cell in rows[0]):
            return True  # Numbers held as objects.
    else:
        return False
    try:
        return isinstance(rows[0][0], float | int | np.number) and len(set(map(len, rows))) == 1
    except (TypeError, IndexError, KeyError):
        return False


def _items(X: object, owner: str) -> list[object]:
    if isinstance(X, str | bytes | os.PathLike) or not np.iterable(X):
        raise ValueError(f"{owner} expects a sequence of frames, not {X!r:.80}. {_ADVICE}")
    items = list(pair_rows(X))
    if not items:
        raise ValueError(f"X is empty: {owner} needs at least one pair.")
    return items


def _as_floats(item: object, where: str, owner: str) -> Frames:
    try:
        array = np.asarray(item)
    except ValueError:  # Ragged: clips of different lengths, or (array, rate).
        array = np.empty(0, dtype=object)
    if array.dtype.kind not in "fiub":
        raise ValueError(
            f"{where} is not one array of real numbers: {owner} expects frames, not paths or "
            f"raw audio, and as many for the test as for the reference. {_ADVICE}"
        )
    return array if array.dtype in (np.float32, np.float64) else array.astype(np.float64)


def _check_values(
    frames: Frames, where: str, owner: str, n_bands: int | None, non_negative: bool
) -> None:
    if frames.size == 0:
        raise ValueError(f"{where} has shape {frames.shape}: it holds no frames.")
    lowest, highest = frames.min(), frames.max()  # Unlike isfinite, these allocate nothing.
    if not (np.isfinite(lowest) and np.isfinite(highest)):
        raise ValueError(f"{where} contains NaN or infinity.")
    thin, long = sorted(frames.shape[-2:])
    if lowest < 0 and thin <= _MOST_CHANNELS and long >= _FEWEST_SAMPLES:
        raise ValueError(
            f"{where}, of shape {frames.shape}, looks like raw audio, but {owner} expects "
            f"frames. {_ADVICE}"
        )
    if lowest < 0 and non_negative:
        raise ValueError(
            f"Negative values in data: {where} goes down to {lowest:.3g}, but {owner} expects "
            f"frames of band pressures in Pa. Is it raw audio? {_ADVICE}"
        )
    if n_bands is not None and frames.shape[-1] != n_bands:
        raise ValueError(
            f"{where} has {frames.shape[-1]} features, but {owner} is expecting {n_bands} "
            "features as input: the number of bands must be the same throughout."
        )
