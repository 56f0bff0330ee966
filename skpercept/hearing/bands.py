"""From frames of samples to sound pressure in bands that are evenly spaced along the cochlea."""

from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import fft

from skpercept._jit import kernel

REFERENCE_PRESSURE_PA = 20e-6
FULL_SCALE_DB_SPL = 90.302


def _greenwood_hz(position: NDArray) -> NDArray:
    """The best frequency of the human cochlea at a position from 0 (apex) to 1 (base)."""
    return 165.4 * (10 ** (2.1 * position) - 0.88)


def band_edges_hz(n_bands: int = 96) -> NDArray:
    """The ``n_bands + 1`` edges of the bands, from 20 Hz to 20.7 kHz."""
    return _greenwood_hz(np.linspace(0, 1, n_bands + 1))


def band_centres_hz(n_bands: int = 96) -> NDArray:
    """The frequency at the middle of each band's stretch of the cochlea."""
    return _greenwood_hz((np.arange(n_bands) + 0.5) / n_bands)


def band_weights(sample_rate: float, frame_length: int, n_bands: int = 96) -> NDArray:
    """The ``(n_bins, n_bands)`` matrix that turns a power spectrum into mean power by band.

    A bin counts by how much of its width lies in the band, since the lowest bands are narrower
    than a bin. What lies above the Nyquist frequency counts as silence.
    """
    bins = np.arange(frame_length // 2 + 1)[:, None]
    edges = band_edges_hz(n_bands) * frame_length / sample_rate
    overlap = np.minimum(bins + 0.5, edges[1:]) - np.maximum(bins - 0.5, edges[:-1])
    return np.maximum(overlap, 0) / np.diff(edges)


def hann_window(frame_length: int) -> NDArray:
    """The periodic Hann window, with a peak of 1."""
    return 0.5 - 0.5 * np.cos(2 * np.pi * np.arange(frame_length) / frame_length)


def power_spectrum(frames: ArrayLike) -> NDArray:
    """Window ``(..., frame_length)`` frames and give their power, ``(..., n_bins)``.

    A full-scale sine on a bin's centre has power 1 in that bin.
    """
    frames = np.asarray(frames, dtype=np.float64)
    window = hann_window(frames.shape[-1])
    return np.abs(fft.rfft(frames * window) * (2 / window.sum())) ** 2


def level_db_spl(pressure_pa: ArrayLike, *, floor_db: float = -200.0) -> NDArray:
    """Sound pressure level; digital silence gets ``floor_db``."""
    ratio = np.asarray(pressure_pa) / REFERENCE_PRESSURE_PA
    return 20 * np.log10(np.maximum(ratio, 10 ** (floor_db / 20)))


@lru_cache(maxsize=8)
def _sparse_weights(sample_rate: float, frame_length: int, n_bands: int) -> tuple[NDArray, ...]:
    """The window, and for each band its first bin, its slice of the weights, and those weights."""
    columns = band_weights(sample_rate, frame_length, n_bands).T
    first_bins = (columns > 0).argmax(axis=1)
    bounds = np.concatenate([[0], np.cumsum((columns > 0).sum(axis=1))])
    window = hann_window(frame_length)
    return window * (2 / window.sum()), first_bins, bounds, columns[columns > 0].astype(np.float32)


@kernel
def _cut_frames(samples: NDArray, starts: NDArray, window: NDArray, out: NDArray) -> None:
    for frame in range(len(starts)):
        source = samples[starts[frame] : starts[frame] + len(window)]
        target = out[frame]
        for i in range(len(window)):
            target[i] = source[i] * window[i]


@kernel
def _pool_bins(
    spectra: NDArray, first_bins: NDArray, bounds: NDArray, weights: NDArray, out: NDArray
) -> None:
    """``spectra`` holds real and imaginary parts in turn."""
    power = np.empty(spectra.shape[1] // 2, dtype=np.float32)
    for frame in range(len(spectra)):
        spectrum = spectra[frame]
        for i in range(len(power)):
            power[i] = spectrum[2 * i] * spectrum[2 * i] + spectrum[2 * i + 1] * spectrum[2 * i + 1]
        for band in range(len(first_bins)):
            total = np.float32(0)
            # Unsigned indices spare the check for negative ones.
            first_bin, first_weight = np.uint64(first_bins[band]), np.uint64(bounds[band])
            for k in range(np.uint64(bounds[band + 1] - bounds[band])):
                total += power[first_bin + k] * weights[first_weight + k]
            out[frame, band] = np.sqrt(total)


def band_amplitudes(
    samples: NDArray,
    starts: NDArray,
    *,
    sample_rate: float,
    frame_length: int,
    n_bands: int,
    gain: float = 1.0,
) -> NDArray:
    """The root of the mean power in each band, for the frames that begin at ``starts``.

    ``samples`` is ``(n_samples,)`` for ``(1, n_frames, n_bands)``, or ``(2, n_samples)`` for
    ``(3, n_frames, n_bands)``: left, right and side, which is half their difference.
    """
    channels = np.atleast_2d(samples)
    if starts.min() < 0 or starts.max() + frame_length > channels.shape[1]:
        raise ValueError("A frame reaches outside the samples.")
    window, *weights = _sparse_weights(sample_rate, frame_length, n_bands)
    window = (window * gain).astype(np.float32)
    out = np.empty((2 * len(channels) - 1, len(starts), n_bands), dtype=np.float32)
    step = max(1, 2**16 // frame_length)  # Few enough frames to stay in the processor's cache.
    buffer = np.empty((step, frame_length), dtype=np.float32)
    channels_in_order = [np.ascontiguousarray(channel, dtype=np.float32) for channel in channels]
    for first in range(0, len(starts), step):
        some = starts[first : first + step]
        spectra = []
        for channel in channels_in_order:
            _cut_frames(channel, some, window, buffer)
            spectra.append(fft.rfft(buffer[: len(some)]).view(np.float32))
        if len(spectra) == 2:
            spectra.append((spectra[0] - spectra[1]) * np.float32(0.5))
        for plane, spectrum in zip(out, spectra, strict=True):
            _pool_bins(spectrum, weights[0], weights[1], weights[2], plane[first : first + step])
    return out
