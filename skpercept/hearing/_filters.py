"""Zero-phase FIR filters over time and over bands, for ``(..., n_frames, n_bands)`` frames.

They are applied as matrix products, which are fast in both NumPy and PyTorch.
"""

from functools import lru_cache
from math import ceil

import numpy as np
from numpy.typing import NDArray

from skpercept.hearing._arrays import (
    Array,
    array_namespace,
    constant_times,
    sliding_windows,
    times_constant,
    zeros_like,
)

# One matrix product gives this many frames of a filter's output.
_BLOCK_FRAMES = 16
# A Gaussian window is cut off after this many standard deviations, at 4% of its peak.
_N_DEVIATIONS = 2.5


class TimeFilter:
    """An odd number of symmetric taps, scaled to a gain of 1 for a constant input."""

    def __init__(self, taps: NDArray) -> None:
        self.half_length = len(taps) // 2
        self.taps = (taps / taps.sum()).astype(np.float32)
        rows = [np.pad(self.taps, (row, _BLOCK_FRAMES - 1 - row)) for row in range(_BLOCK_FRAMES)]
        self.toeplitz = np.array(rows)


def convolve(before: Array, frames: Array, after: Array, *filters: TimeFilter) -> list[Array]:
    """Return the frames as each filter gives them.

    ``before`` and ``after`` are the padding, each with the half length of the longest filter.
    """
    *batch, n_frames, n_bands = frames.shape
    n_padding = before.shape[-2]
    filler = zeros_like((*batch, -n_frames % _BLOCK_FRAMES, n_bands), frames)
    padded = array_namespace(frames).concatenate([before, frames, after, filler], -2)
    blocks = sliding_windows(padded, _BLOCK_FRAMES + 2 * n_padding, _BLOCK_FRAMES, axis=-2)
    blocks = blocks.swapaxes(-1, -2)
    outputs = []
    for each in filters:
        unused = n_padding - each.half_length
        inputs = blocks[..., unused : blocks.shape[-2] - unused, :]
        if n_bands == 1:  # One large product is faster than many tiny ones.
            filtered = times_constant(inputs[..., 0], each.toeplitz.T)
        else:
            filtered = constant_times(each.toeplitz, inputs)
        outputs.append(filtered.reshape(*batch, -1, n_bands)[..., :n_frames, :])
    return outputs


def repeated(frame: Array, n_frames: int) -> Array:
    """Return one frame, ``(..., 1, n_bands)``, repeated ``n_frames`` times without a copy."""
    shape = *frame.shape[:-2], n_frames, frame.shape[-1]
    return array_namespace(frame).broadcast_to(frame, shape)


@lru_cache(maxsize=32)
def exponential_filter(time_constant_frames: float, n_time_constants: float) -> TimeFilter:
    """Return the two-sided exponential window, ``exp(-abs(lag) / time_constant_frames)``."""
    half_length = ceil(n_time_constants * time_constant_frames)
    lags = np.arange(-half_length, half_length + 1)
    return TimeFilter(np.exp(-np.abs(lags) / time_constant_frames))


def smooth(
    frames: Array, *time_constants_s: float, frame_rate_hz: float, n_time_constants: float
) -> list[Array]:
    """Return the two-sided exponential moving average for each time constant.

    The window is cut off after ``n_time_constants``. The first and the last frame are repeated
    beyond the ends.
    """
    filters = [exponential_filter(s * frame_rate_hz, n_time_constants) for s in time_constants_s]
    n_padding = max(each.half_length for each in filters)
    before, after = (
        repeated(frames[..., :1, :], n_padding),
        repeated(frames[..., -1:, :], n_padding),
    )
    return convolve(before, frames, after, *filters)


def band_filter(taps: NDArray, n_bands: int) -> NDArray:
    """Return the matrix that filters a frame along its bands. The end bands are repeated."""
    sources = np.arange(n_bands)[:, None] + np.arange(len(taps)) - len(taps) // 2
    matrix = np.eye(n_bands)[:, sources.clip(0, n_bands - 1)] @ taps / taps.sum()
    return matrix.astype(np.float32)


@lru_cache(maxsize=32)
def gaussian_band_filter(deviation_bands: float, n_bands: int) -> NDArray:
    """Return the matrix that blurs a frame along its bands with a Gaussian window."""
    half_length = ceil(_N_DEVIATIONS * deviation_bands)
    offsets = np.arange(-half_length, half_length + 1)
    return band_filter(np.exp(-0.5 * (offsets / deviation_bands) ** 2), n_bands)
