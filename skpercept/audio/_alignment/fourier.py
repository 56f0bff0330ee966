"""Real FFTs that stay in float32."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray


def fast_length(n: int) -> int:
    """The smallest length from ``n`` up that is a power of two times 4, 5 or 6."""
    return min(factor << (-(-max(int(n), 1) // factor) - 1).bit_length() for factor in (4, 5, 6))


def spectrum(rows: NDArray, size: int | None = None) -> NDArray:
    """NumPy computes in float64, at twice the cost, unless it is given a ``norm``."""
    return np.fft.rfft(rows, size, norm="ortho")


def correlation(cross: NDArray, size: int | None = None) -> NDArray:
    """The sums of products at each circular lag, from a product of two spectra."""
    size = size or 2 * (cross.shape[-1] - 1)
    return np.fft.irfft(cross, size, norm="ortho") * size**0.5


@lru_cache(maxsize=8)
def taper(length: int) -> NDArray:
    return np.sin(np.pi * (np.arange(length) + 0.5) / length).astype(np.float32) ** 2


def cross_correlation(a: NDArray, b: NDArray, low: int, high: int) -> NDArray:
    """For each lag from ``low`` to ``high``, the sum of ``a[t] * b[t + lag]`` over all axes."""
    start = max(low, 0)
    b = b[start : len(a) + high]
    lags = np.arange(low - start, high - start + 1)
    size = fast_length(max(len(a) + high - start, len(b) + start - low))
    cross = spectrum(a.T, size).conj() * spectrum(b.T, size)
    return correlation(cross.reshape(-1, cross.shape[-1]).sum(axis=0), size)[lags]
