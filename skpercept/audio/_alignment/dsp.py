"""General signal processing for the stages of alignment. FFTs of float32 data stay in float32."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray


def padded_slice(values: NDArray, start: int, stop: int) -> NDArray:
    """Return rows ``start:stop``, with zeros beyond both ends. It may be a view: do not modify."""
    if 0 <= start <= stop <= len(values):
        return values[start:stop]
    padded = np.zeros((stop - start, *values.shape[1:]), dtype=values.dtype)
    first, last = max(start, 0), min(stop, len(values))
    if first < last:
        padded[first - start : last - start] = values[first:last]
    return padded


def ceil_divide(dividend: int, divisor: int) -> int:
    """Divide whole numbers, rounding up."""
    return -(-dividend // divisor)


def moving_average(values: NDArray, width: int) -> NDArray:
    """Return the centred mean over an odd ``width`` of rows, with zeros beyond both ends."""
    half = width // 2
    sums = padded_slice(values, -half - 1, len(values) + half).cumsum(axis=0, dtype=np.float64)
    return ((sums[width:] - sums[:-width]) / width).astype(np.float32)


def cumulative_sums(values: NDArray) -> NDArray:
    """Return the sum of the first ``n`` values, for each ``n`` from 0 to their number."""
    return np.append(0, values.cumsum(dtype=np.float64))


def sliding_sums(values: NDArray, width: int) -> NDArray:
    """Return the sum of each series of ``width`` neighbouring values."""
    sums = cumulative_sums(values)
    return sums[width:] - sums[:-width]


def parabolic_peak_offset(
    left: NDArray, centre: NDArray, right: NDArray, *, limit: float, guard: float
) -> NDArray:
    """Return the position of the top of a parabola through three points, relative to the centre.

    The result lies within ``limit`` points. ``guard`` keeps it finite if there is no top.
    """
    curvature = np.maximum(4 * centre - 2 * (left + right), guard)
    return np.clip((right - left) / curvature, -limit, limit)


@lru_cache(maxsize=8)
def hann_window(length: int) -> NDArray:
    """Return a symmetric Hann window in float32. It is cached: do not modify."""
    return np.sin(np.pi * (np.arange(length) + 0.5) / length).astype(np.float32) ** 2


def spectrum(rows: NDArray, size: int | None = None) -> NDArray:
    """Return the real FFT of each row."""
    # Unless it is given a norm, NumPy computes in float64, at twice the cost.
    return np.fft.rfft(rows, size, norm="ortho")


def circular_correlation(cross_spectrum: NDArray, size: int | None = None) -> NDArray:
    """Return the correlation from ``spectrum(a).conj() * spectrum(b)``. Negative lags come last."""
    size = size or 2 * (cross_spectrum.shape[-1] - 1)
    return np.fft.irfft(cross_spectrum, size, norm="ortho") * size**0.5


def cross_correlation(a: NDArray, b: NDArray, min_lag: int, max_lag: int) -> NDArray:
    """Return the sum of ``a[t] * b[t + lag]`` for each lag from ``min_lag`` to ``max_lag``.

    Both limits are included. If the arrays have columns, the sum runs over those too.
    """
    start = max(min_lag, 0)
    b = b[start : len(a) + max_lag]
    lags = np.arange(min_lag - start, max_lag - start + 1)
    # At this size, none of the wanted lags wraps around.
    size = _fast_fft_length(max(len(a) + max_lag - start, len(b) + start - min_lag))
    cross_spectra = spectrum(a.T, size).conj() * spectrum(b.T, size)
    summed = cross_spectra.reshape(-1, cross_spectra.shape[-1]).sum(axis=0)
    return circular_correlation(summed, size)[lags]


def _fast_fft_length(min_length: int) -> int:
    """Return the smallest sufficient length that is 4, 5 or 6 times a power of two."""
    lengths = []
    for factor in (4, 5, 6):
        multiple = ceil_divide(max(int(min_length), 1), factor)
        lengths.append(factor * 2 ** (multiple - 1).bit_length())
    return min(lengths)
