"""From frames of samples to the power in each band, for arrays and tensors alike."""

from functools import lru_cache
from itertools import count, pairwise
from math import ceil
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from skpercept.hearing._arrays import Array, library, like, mix_bands, parts_of, squared, total
from skpercept.hearing.bands import band_edges_hz, band_weights

# A third of a frame: the longest lag at which a Hann window keeps about half of a correlation.
COMB_DELAY_S = 0.007
_HIGHEST_LEAD_HZ = 3000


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
        # A Hann window's bin gathers the power of 1.5 bins.
        self._bins = np.diff(band_edges_hz(n_bands)) * window_length / sample_rate / 1.5
        self._window = (window * (2 * self.length / window.sum())).astype(np.float32)
        weights = band_weights(sample_rate, self.length, n_bands)
        hz = np.arange(len(weights))[:, None] * sample_rate / self.length
        combed = weights * np.cos(np.pi * hz * COMB_DELAY_S) ** 2
        # Spectra are pooled as real and imaginary parts in turn.
        self._of_power = _Pooling(
            *(each.repeat(2, axis=0) for each in (weights, combed)[: 1 + fine])
        )
        # Which ear leads is told only from the low bands.
        self._of_lead = np.kron(weights[hz[:, 0] < _HIGHEST_LEAD_HZ], [[0], [1]]).astype(np.float32)
        self._of_product = _Pooling(weights.repeat(2, axis=0))

    def powers(self, frames: Array, gain: float = 1.0) -> Array:
        """``(..., n_channels, n_frames, length)`` to ``(..., n_planes, n_frames, n_bands)``."""
        xp = library(frames)
        # With any other norm, NumPy computes in float64.
        spectra = xp.fft.rfft(frames * like(self._window * gain, frames), norm="forward")
        if spectra.shape[-3] == 1:
            return self._of_power(squared(parts_of(spectra)))[..., 0, :, :, :]
        left, right = spectra[..., 0, :, :], spectra[..., 1, :, :]
        alike = self._of_product(parts_of(left) * parts_of(right))
        turned = None
        if self._fine:
            low = ..., slice(len(self._of_lead) // 2)
            turned = mix_bands(parts_of(left[low] * right[low].conj()), self._of_lead)[
                ..., None, :, :
            ]
        ears = self._of_power(squared(parts_of(spectra)))
        mean = (ears[..., 0, :, :, :] + ears[..., 1, :, :, :]) * 0.5
        power, comb = mean[..., :1, :, :], mean[..., 1:, :, :]
        planes = [ears[..., 0, :, :], (power - alike) * 0.5]
        planes += [] if turned is None else [comb, (power + turned) * 0.5]
        return xp.concatenate(planes, -3).clip(min=0)

    def mean_power(self, powers: Array) -> Array:
        """The power in ``(..., n_planes, n_frames, n_bands)``, relative to a full-scale sine."""
        n_ears = planes_of(powers.shape[-3]).n_ears
        sums = total(powers[..., :n_ears, :, :]) @ like(self._bins, powers)
        return sums.sum(axis=(-2, -1)) / (n_ears * powers.shape[-2])


band_analysis = lru_cache(maxsize=16)(BandAnalysis)


class _Pooling:
    """Products with one or two ``(n_parts, n_bands)`` matrices, which are mostly zero.

    The bands go in a few runs, each with only the bins that it uses.
    """

    def __init__(self, *matrices: NDArray) -> None:
        weights, self._runs = np.array(matrices, dtype=np.float32), []
        for first, last in pairwise(np.unique(np.array([0, 4, 6, 7, 8]) * weights.shape[2] // 8)):
            used = np.flatnonzero(weights[..., first:last].any(axis=(0, 2)))
            bins = slice(int(used[0]), int(used[-1]) + 1) if len(used) else slice(0, 2)
            self._runs.append((bins, np.hstack(list(weights[:, bins, first:last]))))
        self._n_matrices = len(weights)

    def __call__(self, parts: Array) -> Array:
        """``(..., n_frames, n_parts)`` to ``(..., n_matrices, n_frames, n_bands)``."""
        runs = (mix_bands(parts[..., bins], matrix) for bins, matrix in self._runs)
        apart = [run.reshape(*run.shape[:-1], self._n_matrices, -1) for run in runs]
        return library(parts).concatenate(apart, -1).swapaxes(-3, -2)
