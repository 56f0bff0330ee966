"""From frames of samples to sound pressure in bands that are evenly spaced along the cochlea."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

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
    return np.abs(np.fft.rfft(frames * window) * (2 / window.sum())) ** 2


def level_db_spl(pressure_pa: ArrayLike, *, floor_db: float = -200.0) -> NDArray:
    """Sound pressure level; digital silence gets ``floor_db``."""
    ratio = np.asarray(pressure_pa) / REFERENCE_PRESSURE_PA
    return 20 * np.log10(np.maximum(ratio, 10 ** (floor_db / 20)))
