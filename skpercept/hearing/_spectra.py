"""From frames of samples to the power in each band, for arrays and tensors alike."""

from functools import lru_cache
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from skpercept.hearing._arrays import Array, library, like, mix_bands, squared_parts
from skpercept.hearing.bands import band_weights, hann_window


class BandAnalysis:
    """A window, and the pooling of its spectrum into bands."""

    def __init__(self, sample_rate: float, frame_length: int, n_bands: int) -> None:
        self.length = frame_length
        window = hann_window(frame_length)
        self._window = (window * (2 * frame_length / window.sum())).astype(np.float32)
        self._groups = _groups(band_weights(sample_rate, frame_length, n_bands))

    def powers(self, frames: Array, gain: float = 1.0) -> Array:
        """``(..., n_channels, n_frames, length)`` to ``(..., n_planes, n_frames, n_bands)``.

        Two channels give three planes: left, right and side, which is half their difference.
        """
        xp = library(frames)
        # With any other norm, NumPy computes in float64.
        spectra = xp.fft.rfft(frames * like(self._window * gain, frames), norm="forward")
        if spectra.shape[-3] == 2:
            side = (spectra[..., :1, :, :] - spectra[..., 1:, :, :]) * 0.5
            spectra = xp.concatenate([spectra, side], -3)
        power = squared_parts(spectra)
        return xp.concatenate([mix_bands(power[..., i], matrix) for i, matrix in self._groups], -1)


band_analysis = lru_cache(maxsize=16)(BandAnalysis)


def _groups(weights: NDArray) -> list[tuple[slice, NDArray]]:
    """Runs of bands, each with only the bins that it uses: most of the whole matrix is zero."""
    weights = np.repeat(weights, 2, axis=0).astype(np.float32)
    groups = []
    for first, last in pairwise(np.unique(np.array([0, 4, 6, 8]) * weights.shape[1] // 8)):
        used = np.flatnonzero(weights[:, first:last].any(axis=1))
        bins = slice(int(used[0]), int(used[-1]) + 1) if len(used) else slice(0, 2)
        groups.append((bins, weights[bins, first:last].copy()))
    return groups
