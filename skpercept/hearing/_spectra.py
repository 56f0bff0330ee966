"""From frames of samples to the power in each band, for arrays and tensors alike."""

from functools import lru_cache
from itertools import count, pairwise
from math import ceil
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from skpercept.hearing._arrays import Array, library, like, mix_bands, parts_of
from skpercept.hearing.bands import band_weights

# A third of a frame: the longest lag at which a Hann window keeps about half of a correlation.
COMB_DELAY_S = 0.007


class Planes(NamedTuple):
    """What the planes of a clip's frames are.

    Mono has its power. Stereo has left, right and side, which is half their difference. Fine
    structure adds the comb: half the sum of the sound and itself ``COMB_DELAY_S`` earlier, which
    moves with the slightest change of pitch. In stereo it also adds half the sum of the ears with
    one turned by a quarter cycle, which tells which of them leads.
    """

    n_ears: int
    fine: bool

    @property
    def comb(self) -> int:
        return 2 * self.n_ears - 1

    @property
    def size(self) -> int:
        return self.comb + self.fine * self.n_ears


def planes_of(n_planes: int) -> Planes:
    """Their number tells what they are."""
    if n_planes not in (1, 2, 3, 5):
        raise ValueError(f"A clip has 1, 2, 3 or 5 planes of frames, not {n_planes}.")
    return Planes(1 + (n_planes > 2), n_planes in (2, 5))


def as_stereo(pressure: Array) -> Array:
    """Mono planes as the same sound in both ears."""
    power, *comb = library(pressure).moveaxis(pressure, -3, 0)
    turned = [power * 0.5**0.5] * len(comb)
    return library(pressure).stack([power, power, 0 * power, *comb, *turned], -3)


class BandAnalysis:
    """A Hann window, and the pooling of its spectrum into bands.

    A window that is not a whole number of samples is padded to a ``length`` with a quick FFT.
    """

    def __init__(self, sample_rate: float, window_length: float, n_bands: int, fine: bool) -> None:
        self.length, self._fine = round(window_length), fine
        if self.length != window_length:
            self.length = next(n for n in count(4 * ceil(window_length / 4), 4) if 30**20 % n == 0)
        phase = (np.arange(self.length) - self.length / 2) / window_length
        window = np.cos(np.pi * phase) ** 2 * (np.abs(phase) < 0.5)
        self._window = (window * (2 * self.length / window.sum())).astype(np.float32)
        weights = band_weights(sample_rate, self.length, n_bands)
        hz = np.arange(len(weights))[:, None] * sample_rate / self.length
        combed = [weights * np.cos(np.pi * hz * COMB_DELAY_S) ** 2] * fine
        self._of_power = _Pooling(np.repeat([weights, *combed], 2, axis=1))
        self._of_cross = _Pooling(
            np.array([np.kron(weights, [[1], [0]]), np.kron(weights, [[0], [1]])])
        )

    def powers(self, frames: Array, gain: float = 1.0) -> Array:
        """``(..., n_channels, n_frames, length)`` to ``(..., n_planes, n_frames, n_bands)``."""
        xp = library(frames)
        # With any other norm, NumPy computes in float64.
        spectra = xp.fft.rfft(frames * like(self._window * gain, frames), norm="forward")
        parts = parts_of(spectra)
        ears, *comb = self._of_power(parts * parts)
        if spectra.shape[-3] == 1:
            return xp.concatenate([ears, *comb], -3)
        cross = spectra[..., :1, :, :] * spectra[..., 1:, :, :].conj()
        alike, turned = self._of_cross(parts_of(cross))
        mean = ears.mean(axis=-3, keepdims=True)
        planes = [ears, (mean - alike) * 0.5]
        if self._fine:
            planes += [comb[0].mean(axis=-3, keepdims=True), (mean + turned) * 0.5]
        return xp.concatenate(planes, -3).clip(min=0)


band_analysis = lru_cache(maxsize=16)(BandAnalysis)


class _Pooling:
    """Products with ``(n_matrices, n_parts, n_bands)`` weights, which are mostly zero.

    The bands go in a few runs, each with only the bins that it uses.
    """

    def __init__(self, weights: NDArray) -> None:
        self._n_matrices, self._runs = len(weights), []
        for first, last in pairwise(np.unique(np.array([0, 4, 6, 7, 8]) * weights.shape[2] // 8)):
            used = np.flatnonzero(weights[..., first:last].any(axis=(0, 2)))
            bins = slice(int(used[0]), int(used[-1]) + 1) if len(used) else slice(0, 2)
            # Each band's results lie side by side.
            matrix = weights[:, bins, first:last].transpose(1, 2, 0).astype(np.float32, order="C")
            self._runs.append((bins, matrix.reshape(len(matrix), -1)))

    def __call__(self, parts: Array) -> list[Array]:
        runs = [mix_bands(parts[..., bins], matrix) for bins, matrix in self._runs]
        pooled = library(parts).concatenate(runs, -1)
        return [pooled[..., index :: self._n_matrices] for index in range(self._n_matrices)]
