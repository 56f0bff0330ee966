"""Frames of band pressure, as arrays that know their own layout, rate and clip."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from skpercept.audio import limits
from skpercept.hearing import ClipFrames, Planes

Frames = NDArray[np.floating]

# The auditory metric was designed for this rate, and assumes it for arrays that state none.
FRAME_RATE_HZ = 48000 / 512
# Work on a long clip takes this many frames at a time, so that no large temporary array is made.
BLOCK_FRAMES = 8192


@dataclass(frozen=True)
class FrameInfo:
    """What the axes of a ``FrameArray`` mean, and where its frames came from."""

    is_pair: bool
    """Whether the first axis holds a reference and a test."""
    planes: Planes | None
    """What the axis before the frames holds, or None if there is no such axis."""
    frame_rate_hz: float
    frame_duration_s: float
    clip_key: Hashable = None
    """Equal for all frames of one clip. For a pair, it is the key of the reference."""


class FrameArray(np.ndarray):
    """An array of frames with a ``FrameInfo`` as its ``info``.

    The info survives pickling, NumPy operations that keep the shape, choosing frames, and taking
    one clip of a pair. ``np.array``, ``np.asarray`` and all other operations give a plain array.
    """

    info: FrameInfo | None

    def __array_finalize__(self, source: NDArray | None) -> None:
        same_shape = source is not None and source.shape == self.shape
        self.info = getattr(source, "info", None) if same_shape else None

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        if return_scalar:
            return array[()]
        return labelled(array, self.info if array.shape == self.shape else None)

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        result = super().__array_function__(function, types, args, kwargs)
        if type(result) is np.ndarray and result.shape == self.shape and result.dtype.kind == "f":
            return labelled(result, self.info)
        return result

    def __getitem__(self, key: Any) -> Any:
        values = np.asarray(self)[key]
        info = self.info and _info_after_indexing(self.info, self.shape, key)
        return labelled(values, info) if info else values

    def __reduce__(self) -> tuple[Any, ...]:
        return labelled, (np.asarray(self), self.info)

    def __repr__(self) -> str:
        return repr(np.asarray(self))


def labelled(values: NDArray, info: FrameInfo | None) -> NDArray:
    """Return a view of the values that carries ``info``, or a plain array if that is None."""
    if info is None:
        return np.asarray(values)
    frames = np.asarray(values).view(FrameArray)
    frames.info = info
    return frames


def info_of(frames: object) -> FrameInfo | None:
    """Return the info of a ``FrameArray``, or None for anything else."""
    return frames.info if isinstance(frames, FrameArray) else None


def _info_after_indexing(info: FrameInfo, shape: tuple[int, ...], key: object) -> FrameInfo | None:
    keys: list[Any] = list(key) if isinstance(key, tuple) else [key]
    if any(each is None for each in keys):
        return None
    # Give each axis its own key.
    at = next((axis for axis, each in enumerate(keys) if each is Ellipsis), len(keys))
    keys[at : at + 1] = [slice(None)] * (len(shape) - len(keys) + (at < len(keys)))
    *other_keys, time_key, band_key = keys

    def is_whole(each: object, length: int) -> bool:
        return isinstance(each, slice) and each.indices(length) == (0, length, 1)

    is_list_of_frames = np.ndim(time_key) == 1 and all(isinstance(k, slice) for k in other_keys)
    if not (isinstance(time_key, slice) or is_list_of_frames) or not is_whole(band_key, shape[-1]):
        return None
    if info.planes is not None and not is_whole(other_keys[-1], shape[-3]):
        return None
    if isinstance(time_key, slice) and time_key.step is not None:
        info = replace(info, frame_rate_hz=info.frame_rate_hz / abs(time_key.step))
    if not info.is_pair:
        return info
    if np.ndim(other_keys[0]) > 1 or isinstance(other_keys[0], bool | np.bool_):
        return None
    clips = np.arange(2)[other_keys[0]]
    if clips.shape not in ((), (2,)):
        return None
    starts_with_reference = clips.flat[0] == 0
    clip_key = info.clip_key if starts_with_reference else None
    return replace(info, is_pair=clips.ndim == 1, clip_key=clip_key)


def unpack_frames(
    frames: Frames, *, is_pair: bool, frame_rate_hz: float = FRAME_RATE_HZ
) -> ClipFrames:
    """Return a clip or a pair as a map takes it: in float32, and with an axis of planes.

    A plain array states nothing about itself. It is taken to have ``frame_rate_hz``, and the
    layout with the fewest channels that has its number of planes.
    """
    values, info = np.asarray(frames, np.float32), info_of(frames)
    if values.ndim == (3 if is_pair else 2):
        values = values[..., None, :, :]
    if info is not None:
        return ClipFrames(values, info.planes or Planes(1, False), info.frame_rate_hz)
    layouts = [Planes(n_channels, fine) for n_channels in (1, 2) for fine in (False, True)]
    layouts += [Planes(n_channels, True, True) for n_channels in range(3, limits.MAX_CHANNELS + 1)]
    for planes in layouts:
        if planes.size == values.shape[-3]:
            return ClipFrames(values, planes, frame_rate_hz)
    raise ValueError(f"No analysis gives a clip {values.shape[-3]} planes of frames.")
