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
    indices_like,
    interleaved,
    mean_over_channels,
    square_in_place,
    sum_over_time,
    zeros_like,
)
from skpercept.hearing.bands import band_edges_hz, band_weights

# This is a third of a frame, the longest lag at which a Hann window still keeps about half of a
# signal's autocorrelation.
COMB_DELAY_S = 0.007
# The equivalent noise bandwidth of a Hann window.
HANN_BANDWIDTH_BINS = 1.5
# The ears do not compare their phases above about 1.5 kHz, so the quadrature planes stop here.
_CROSS_SPECTRUM_LIMIT_HZ = 3000
# In a narrow layout, the comb plane stops here. Pitch is measured only up to about 5 kHz.
_COMB_LIMIT_HZ = 6100


class Planes(NamedTuple):
    """The layout of a clip's frames, ``(n_planes, n_frames, n_bands)``.

    A *plane* is the cochleagram of one signal. They come in this order:

    1. Each channel.
    2. For each of ``channel_pairs``, the *side* signal, which is half their difference.
    3. With fine structure, the output of a *comb* filter, ``(x(t) + x(t - COMB_DELAY_S)) / 2``,
       with its power averaged over the channels. It changes with the slightest change of pitch.
    4. With fine structure, for each pair, the *quadrature* signal. That is half the sum of the two
       channels after one is shifted in phase by 90 degrees. It shows which channel leads.
    """

    n_channels: int
    fine_structure: bool
    is_narrow: bool = False
    """Whether the side and comb planes are measured only in the low bands, which is faster."""

    @property
    def channel_pairs(self) -> tuple[list[int], list[int]]:
        """The first and the second channel of each pair whose phases are compared.

        Each channel is paired with the one before it, which covers left and right neighbours, and
        with the first one, which in Ambisonics gives the direction of a source.
        """
        others = list(range(1, self.n_channels))
        return [channel - 1 for channel in others] + [0] * len(others[1:]), others + others[1:]

    @property
    def n_pairs(self) -> int:
        return max(0, 2 * self.n_channels - 3)

    @property
    def side(self) -> int:
        """The index of the first side plane. ``comb`` and ``quadrature`` are indices too."""
        return self.n_channels

    @property
    def comb(self) -> int:
        return self.side + self.n_pairs

    @property
    def quadrature(self) -> int:
        return self.comb + 1

    @property
    def size(self) -> int:
        return self.quadrature + self.n_pairs if self.fine_structure else self.comb


def mono_as_stereo(pressure: Array) -> Array:
    """Return the planes that a mono clip would have with the same sound in both channels."""
    xp = array_namespace(pressure)
    mono, *comb = xp.moveaxis(pressure, -3, 0)
    fine_structure = [*comb, mono * 0.5**0.5] if comb else []
    return xp.stack([mono, mono, 0 * mono, *fine_structure], -3)


def channel_pairs(values: Array, planes: Planes) -> tuple[Array, Array]:
    """From ``(..., n_channels, n_frames, n)``, return the first and the second of each pair."""
    if planes.n_pairs == 1:  # Unlike a list of indices, a slice makes no copy.
        return values[..., :1, :, :], values[..., 1:2, :, :]
    firsts, seconds = indices_like(planes.channel_pairs, values)
    return values[..., firsts, :, :], values[..., seconds, :, :]


class BandAnalysis:
    """A short-time Fourier transform with a Hann window, whose bins are pooled into bands.

    ``window_length`` is in samples and need not be a whole number, so that frames can last equally
    long at every sample rate. They are then padded to a ``length`` for which the FFT is fast.
    """

    def __init__(
        self, sample_rate: float, window_length: float, n_bands: int, planes: Planes
    ) -> None:
        self._planes = planes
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
        is_low = bin_hz < _CROSS_SPECTRUM_LIMIT_HZ
        comb_weights = weights * comb_response
        # Spectra are pooled in interleaved form, where each bin has two rows of a matrix.
        self._pool = _BandPooling(weights.repeat(2, axis=0))
        self._pool_power = self._pool
        if planes.fine_structure:
            if planes.is_narrow:
                comb_weights[:, band_edges_hz(n_bands)[1:] > _COMB_LIMIT_HZ] = 0
            self._pool_power = _BandPooling(
                weights.repeat(2, axis=0), comb_weights.repeat(2, axis=0)
            )
        self._n_low_bins = int(is_low.sum())
        real, imaginary = (np.kron(weights[is_low], part) for part in ([[1], [0]], [[0], [1]]))
        self._pool_cross = _BandPooling(real, imaginary)
        # The side plane of a narrow layout is 0 in the bands that reach above the limit.
        self._side_gains = np.full(n_bands, 0.5)
        if planes.is_narrow:
            self._side_gains[weights[~is_low].any(axis=0)] = 0

    def powers(self, frames: Array, gain: float = 1.0) -> list[Array]:
        """Return the power in each plane and band, of the samples multiplied by ``gain``.

        ``frames`` is ``(..., n_channels, n_frames, length)``. The result is a list of arrays that
        together make ``(..., n_planes, n_frames, n_bands)``.
        """
        xp, planes = array_namespace(frames), self._planes
        # With any other norm, NumPy computes in float64.
        spectra = xp.fft.rfft(frames * constant_like(self._window * gain, frames), norm="forward")
        if planes.n_pairs:
            cross_real, cross_imaginary = self._cross_spectra(spectra)
        channels, *combs = self._pool_power(square_in_place(interleaved(spectra)))
        combs, sides, quadratures = [mean_over_channels(comb) for comb in combs], [], []
        # The planes of a pair follow from its cross-spectrum, so they need no FFT of their own.
        if planes.n_pairs:
            first, second = channel_pairs(channels, planes)
            mean = (first + second) * 0.5
            sides = [((mean - cross_real) * constant_like(self._side_gains, mean)).clip(min=0)]
            if planes.fine_structure:
                quadratures = [((mean + cross_imaginary) * 0.5).clip(min=0)]
        return [channels, *sides, *combs, *quadratures]

    def _cross_spectra(self, spectra: Array) -> tuple[Array, Array]:
        """The real and the imaginary part of each pair's cross-spectrum, pooled into bands."""
        first, second = channel_pairs(spectra[..., : self._n_low_bins], self._planes)
        real, imaginary = self._pool_cross(interleaved(first * second.conj()))
        if not self._planes.is_narrow:
            first, second = channel_pairs(interleaved(spectra), self._planes)
            (real,) = self._pool(first * second)
        return real, imaginary

    def mean_power(self, channel_powers: Array) -> Array:
        """Return the mean power of ``(..., n_channels, n_frames, n_bands)``; a full sine has 1."""
        n_channels, n_frames = channel_powers.shape[-3:-1]
        sums = sum_over_time(channel_powers) * constant_like(self._band_widths, channel_powers)
        return sums.sum(axis=(-3, -2, -1)) / (n_channels * n_frames)


band_analysis = lru_cache(maxsize=16)(BandAnalysis)


def _fft_length(window_length: float) -> int:
    """Return a length that is a whole number as it is. Round any other up to a fast FFT length.

    That is the next multiple of 4 that has no prime factor above 5.
    """
    if window_length == round(window_length):
        return round(window_length)
    return next(n for n in count(4 * ceil(window_length / 4), 4) if (2 * 3 * 5) ** 20 % n == 0)


class _BandPooling:
    """Multiplies spectra by one or more ``(n_rows, n_bands)`` matrices that are mostly zero.

    To skip most of the zeros, the bands are taken in four groups, each with only the rows that it
    uses. High bands are wider, so their groups have fewer bands. In each group, one product serves
    all the matrices, because reading the spectra takes most of the time.
    """

    _GROUP_EDGES_IN_EIGHTHS = np.array([0, 4, 6, 7, 8])

    def __init__(self, *matrices: NDArray) -> None:
        self._n_matrices, self._groups = len(matrices), []
        edges = np.unique(self._GROUP_EDGES_IN_EIGHTHS * matrices[0].shape[1] // 8).tolist()
        for first, last in pairwise(edges):
            parts = [matrix[:, first:last] for matrix in matrices]
            while parts and not parts[-1].any():
                parts.pop()
            used = np.flatnonzero(np.any(parts, axis=(0, 2))) if parts else [0]
            rows = slice(int(used[0]), int(used[-1]) + 1)
            joined = np.hstack(parts)[rows].astype(np.float32) if parts else np.empty(0)
            self._groups.append((rows, last - first, len(parts), joined))

    def __call__(self, spectra: Array) -> list[Array]:
        """From ``(..., n_frames, n_rows)`` to one ``(..., n_frames, n_bands)`` for each matrix."""
        xp = array_namespace(spectra)
        outputs: list[list[Array]] = [[] for _ in range(self._n_matrices)]
        for rows, n_bands, n_used, matrix in self._groups:
            if n_used:
                product = apply_matrix(spectra[..., rows], matrix)
                for index, output in enumerate(outputs[:n_used]):
                    output.append(product[..., index * n_bands : (index + 1) * n_bands])
            for output in outputs[n_used:]:  # These matrices are all zero in this group's bands.
                output.append(zeros_like((*spectra.shape[:-1], n_bands), spectra))
        return [xp.concatenate(output, -1) for output in outputs]
