"""From frames of samples to the power in each cochlear band, for arrays and tensors alike."""

from functools import lru_cache
from itertools import count, pairwise
from math import ceil
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from skpercept.hearing._arrays import (
    Array,
    apply_matrix,
    array_namespace,
    constant_like,
    interleaved,
    square_in_place,
    sum_over_time,
)
from skpercept.hearing.bands import band_edges_hz, band_weights

# This is a third of a frame, the longest lag at which a Hann window still keeps about half of a
# signal's autocorrelation.
COMB_DELAY_S = 0.007
# The equivalent noise bandwidth of a Hann window.
HANN_BANDWIDTH_BINS = 1.5
# The ears do not compare their phases above about 1.5 kHz, so the quadrature plane stops here.
_QUADRATURE_LIMIT_HZ = 3000


class Planes(NamedTuple):
    """The layout of a clip's frames, ``(n_planes, n_frames, n_bands)``.

    A *plane* is the cochleagram of one signal. They come in this order:

    1. Each channel.
    2. In stereo, the *side* signal, ``(left - right) / 2``.
    3. With fine structure, the output of a *comb* filter, ``(x(t) + x(t - COMB_DELAY_S)) / 2``,
       with its power averaged over the channels. It changes with the slightest change of pitch.
    4. With fine structure in stereo, the *quadrature* signal, which is half the sum of the two
       channels after one is shifted in phase by 90 degrees. It shows which channel leads.
    """

    n_channels: int
    fine_structure: bool

    @property
    def side(self) -> int:
        return self.n_channels

    @property
    def comb(self) -> int:
        return 2 * self.n_channels - 1

    @property
    def quadrature(self) -> int:
        return self.comb + 1

    @property
    def size(self) -> int:
        return self.comb + self.n_channels if self.fine_structure else self.comb


def mono_as_stereo(pressure: Array) -> Array:
    """Return the planes that a mono clip would have with the same sound in both channels."""
    xp = array_namespace(pressure)
    mono, *comb = xp.moveaxis(pressure, -3, 0)
    fine_structure = [*comb, mono * 0.5**0.5] if comb else []
    return xp.stack([mono, mono, 0 * mono, *fine_structure], -3)


class BandAnalysis:
    """A short-time Fourier transform with a Hann window, whose bins are pooled into bands.

    ``window_length`` is in samples and need not be a whole number, so that frames can last equally
    long at every sample rate. They are then padded to a ``length`` for which the FFT is fast.
    """

    def __init__(
        self, sample_rate: float, window_length: float, n_bands: int, fine_structure: bool
    ) -> None:
        self._fine_structure = fine_structure
        self.length = _fft_length(window_length)
        position = (np.arange(self.length) - self.length / 2) / window_length
        window = np.cos(np.pi * position) ** 2 * (np.abs(position) < 0.5)
        # With this scale, a full-scale sine has a power of 1 in its bin.
        self._window = (window * (2 * self.length / window.sum())).astype(np.float32)
        noise_bandwidth_hz = HANN_BANDWIDTH_BINS * sample_rate / window_length
        self._band_widths = np.diff(band_edges_hz(n_bands)) / noise_bandwidth_hz

        weights = band_weights(sample_rate, self.length, n_bands)
        bin_hz = np.arange(len(weights)) * sample_rate / self.length
        comb_response = np.cos(np.pi * bin_hz * COMB_DELAY_S)[:, None] ** 2
        # Spectra are pooled in interleaved form, where each bin has two rows of a matrix.
        matrices = [weights, weights * comb_response] if fine_structure else [weights]
        self._pool_power = _BandPooling(*(each.repeat(2, axis=0) for each in matrices))
        self._pool_product = _BandPooling(weights.repeat(2, axis=0))
        low_weights = weights[bin_hz < _QUADRATURE_LIMIT_HZ]
        self._imaginary_weights = np.kron(low_weights, [[0], [1]]).astype(np.float32)

    def powers(self, frames: Array, gain: float = 1.0) -> Array:
        """Return the power in each plane and band, of the samples multiplied by ``gain``.

        ``frames`` is ``(..., n_channels, n_frames, length)``, and the result is
        ``(..., n_planes, n_frames, n_bands)``.
        """
        xp = array_namespace(frames)
        # With any other norm, NumPy computes in float64.
        spectra = xp.fft.rfft(frames * constant_like(self._window * gain, frames), norm="forward")
        if spectra.shape[-3] == 1:
            return self._pool_power(square_in_place(interleaved(spectra)))[..., 0, :, :, :]

        # The other planes follow from the cross-spectrum, so they need no FFT of their own.
        left, right = spectra[..., 0, :, :], spectra[..., 1, :, :]
        cross_real = self._pool_product(interleaved(left) * interleaved(right))
        if self._fine_structure:
            low = ..., slice(len(self._imaginary_weights) // 2)
            cross = interleaved(left[low] * right[low].conj())
            cross_imaginary = apply_matrix(cross, self._imaginary_weights)[..., None, :, :]
        by_channel = self._pool_power(square_in_place(interleaved(spectra)))
        mean = (by_channel[..., 0, :, :, :] + by_channel[..., 1, :, :, :]) * 0.5
        mean_power, mean_comb = mean[..., :1, :, :], mean[..., 1:, :, :]
        planes = [by_channel[..., 0, :, :], (mean_power - cross_real) * 0.5]
        if self._fine_structure:
            planes += [mean_comb, (mean_power + cross_imaginary) * 0.5]
        return xp.concatenate(planes, -3).clip(min=0)

    def mean_power(self, channel_powers: Array) -> Array:
        """Return the mean power of ``(..., n_channels, n_frames, n_bands)``; a full sine has 1."""
        n_channels, n_frames = channel_powers.shape[-3:-1]
        sums = sum_over_time(channel_powers) * constant_like(self._band_widths, channel_powers)
        return sums.sum(axis=(-3, -2, -1)) / (n_channels * n_frames)


band_analysis = lru_cache(maxsize=16)(BandAnalysis)


def _fft_length(window_length: float) -> int:
    """A whole length as it is, or else the next multiple of 4 with no prime factor above 5."""
    if window_length == round(window_length):
        return round(window_length)
    return next(n for n in count(4 * ceil(window_length / 4), 4) if (2 * 3 * 5) ** 20 % n == 0)


class _BandPooling:
    """Multiplies spectra by one or more ``(n_rows, n_bands)`` matrices that are mostly zero.

    To skip most of the zeros, the bands are taken in four groups, each with only the rows that it
    uses. High bands are wider, so their groups have fewer bands.
    """

    _GROUP_EDGES_IN_EIGHTHS = np.array([0, 4, 6, 7, 8])

    def __init__(self, *matrices: NDArray) -> None:
        weights = np.array(matrices, dtype=np.float32)
        self._n_matrices, _, n_bands = weights.shape
        self._groups = []
        for first, last in pairwise(np.unique(self._GROUP_EDGES_IN_EIGHTHS * n_bands // 8)):
            used = np.flatnonzero(weights[..., first:last].any(axis=(0, 2)))
            rows = slice(int(used[0]), int(used[-1]) + 1) if len(used) else slice(0, 2)
            self._groups.append((rows, np.hstack(list(weights[:, rows, first:last]))))

    def __call__(self, spectra: Array) -> Array:
        """From ``(..., n_frames, n_rows)`` to ``(..., n_matrices, n_frames, n_bands)``."""
        pooled = [apply_matrix(spectra[..., rows], matrix) for rows, matrix in self._groups]
        by_matrix = [each.reshape(*each.shape[:-1], self._n_matrices, -1) for each in pooled]
        return array_namespace(spectra).concatenate(by_matrix, -1).swapaxes(-3, -2)
