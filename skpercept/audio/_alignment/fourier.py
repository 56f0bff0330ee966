"""Real FFTs that stay in float32."""

import numpy as np
from numpy.typing import NDArray


def fast_length(n: int) -> int:
    """The smallest length from ``n`` up that is a power of two times 4, 5 or 6."""
    return min(factor << (-(-max(n, 1) // factor) - 1).bit_length() for factor in (4, 5, 6))


def spectrum(rows: NDArray, size: int | None = None) -> NDArray:
    """NumPy computes in float64, at twice the cost, unless it is given a ``norm``."""
    return np.fft.rfft(rows, size, norm="ortho")


def correlation(cross: NDArray, size: int | None = None) -> NDArray:
    """The sums of products at each circular lag, from a product of two spectra."""
    size = size or 2 * (cross.shape[-1] - 1)
    return np.fft.irfft(cross, size, norm="ortho") * size**0.5
