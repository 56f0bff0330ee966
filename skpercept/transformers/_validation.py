"""Checking frames: arrays whose last two axes are ``(n_frames, n_bands)``."""

import os
from collections.abc import Iterable
from dataclasses import replace
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import check_array

from skpercept._scoring import FrameInfo, Frames, info_of, labelled
from skpercept.audio import pair_rows

FramesLike: TypeAlias = ArrayLike | Iterable[ArrayLike]
FramePairs: TypeAlias = Iterable[ArrayLike]
"""One array ``(2, n_frames, n_bands)`` for each pair, as the transformers give it."""

_ADVICE = "Put CochlearBandTransformer before it in a Pipeline, or use make_metric."
# Audio with several channels has as many axes as frames have. It is recognised by having negative
# values, one short axis and one long axis.
_MAX_AUDIO_CHANNELS = 8
_MIN_AUDIO_SAMPLES = 2048


def check_frame_pairs(
    X: object,
    *,
    owner: str,
    n_bands: int | None = None,
    allow_planes: bool = False,
    non_negative: bool = False,
) -> list[Frames]:
    """Return one finite float array ``(2, n_frames, n_bands)`` for each pair, without copying.

    ``owner`` names the caller in errors. With ``allow_planes``, a pair may also be
    ``(2, n_planes, n_frames, n_bands)``. ``non_negative`` is for sound pressures.
    """
    pairs = []
    for index, item in enumerate(_items(X, owner)):
        where = f"Pair {index}"
        pair = _as_floats(item, where, owner)
        info = info_of(pair)
        if info is not None and not info.is_pair:
            raise ValueError(
                f"Item {index} holds the frames of a single clip, but {owner} measures pairs. "
                "Pass a list of (reference, test) pairs, such as [('original.wav', 'coded.wav')]."
            )
        if pair.ndim not in (3, 4) or len(pair) != 2:
            raise ValueError(
                f"{where} has shape {pair.shape}, but {owner} expects frames of shape "
                f"(2, n_frames, n_bands) for each pair. Is it raw audio? {_ADVICE}"
            )
        if pair.ndim == 4 and not allow_planes:
            raise ValueError(
                f"{where} has shape {pair.shape}, which comes from a stereo or fine-structure "
                f"analysis, but {owner} expects (2, n_frames, n_bands). Use "
                'CochlearBandTransformer(channels="mono", fine_structure=False).'
            )
        _check_values(pair, where, owner, n_bands, non_negative)
        n_bands = pair.shape[-1]
        pairs.append(pair)
    return pairs


def check_frames(
    X: object, *, owner: str, n_bands: int | None = None, non_negative: bool = False
) -> Frames | list[Frames]:
    """Check the input of a map: one array ``(..., n_frames, n_bands)``, or a list of them.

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
        return labelled(frames, info_of(X))
    items = []
    for index, item in enumerate(_items(X, owner)):
        frames = _as_floats(item, f"Item {index}", owner)
        info = info_of(frames)
        is_pair = frames.ndim > 2 if info is None else info.is_pair
        where = f"Pair {index}" if is_pair else f"Item {index}"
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
    """Whether ``X`` is one array or table of numbers, and not a sequence of arrays or clips."""
    if hasattr(X, "toarray"):  # A sparse matrix, which check_array refuses with its usual message.
        return True
    if isinstance(X, list | tuple):
        rows = X
    elif hasattr(X, "__array__"):
        array = np.asarray(X)
        if array.ndim == 0 or array.dtype.kind not in "OUS":
            return array.ndim > 0
        if array.ndim == 2 and any(isinstance(cell, float | int) for cell in array[0]):
            return True  # These are numbers in an array of objects.
        rows = list(array)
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
    except ValueError:  # The item is ragged: clips of different lengths, or (array, rate).
        array = np.empty(0, dtype=object)
    if array.dtype.kind not in "fiub":
        raise ValueError(
            f"{where} is not one array of real numbers: {owner} expects frames, not paths or "
            f"raw audio, and as many for the test as for the reference. {_ADVICE}"
        )
    if array.dtype not in (np.float32, np.float64):
        array = array.astype(np.float64)
    info = info_of(item)
    if isinstance(item, list | tuple) and len(item) == 2:
        info = _info_of_two_clips(info_of(item[0]), info_of(item[1]), where)
    return labelled(array, info)


def _info_of_two_clips(
    reference: FrameInfo | None, test: FrameInfo | None, where: str
) -> FrameInfo | None:
    """The info of a pair that the user put together from the frames of two single clips."""
    # A clip that is a plain array is taken to have been analysed like the other one.
    if reference is None and test is not None:
        reference = replace(test, clip_key=None)
    test = test or reference
    if reference is None or test is None or reference.is_pair or test.is_pair:
        return None
    if reference != replace(test, clip_key=reference.clip_key):
        raise ValueError(
            f"{where} has a reference and a test that were analysed differently. Make the frames "
            "of both with the same CochlearBandTransformer."
        )
    return replace(reference, is_pair=True)


def _check_values(
    frames: Frames, where: str, owner: str, n_bands: int | None, non_negative: bool
) -> None:
    if frames.size == 0:
        raise ValueError(f"{where} has shape {frames.shape}: it holds no frames.")
    lowest, highest = frames.min(), frames.max()  # Unlike np.isfinite, these allocate no array.
    if not (np.isfinite(lowest) and np.isfinite(highest)):
        raise ValueError(f"{where} contains NaN or infinity.")
    shorter, longer = sorted(frames.shape[-2:])
    if lowest < 0 and shorter <= _MAX_AUDIO_CHANNELS and longer >= _MIN_AUDIO_SAMPLES:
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
