"""From frames of samples to sound pressure in bands that are evenly spaced along the cochlea."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

__all__ = [
    "FULL_SCALE_DB_SPL",
    "REFERENCE_PRESSURE_PA",
    "band_centres_hz",
    "band_edges_hz",
    "band_weights",
    "hann_window",
    "level_db_spl",
    "power_spectrum",
]

REFERENCE_PRESSURE_PA = 20e-6
# The level at which a full-scale sine is assumed to be played, as in Oh et al.
FULL_SCALE_DB_SPL = 90.302


def _greenwood_hz(position: NDArray) -> NDArray:
    """Greenwood's function: the characteristic frequency at a position along the human cochlea.

    The position runs from 0 at the apex to 1 at the base.
    """
    return 165.4 * (10 ** (2.1 * position) - 0.88)


def band_edges_hz(n_bands: int = 96) -> NDArray:
    """Return the edges of bands that each cover an equal length of the cochlea.

    Parameters
    ----------
    n_bands : int, default=96
        The number of bands.

    Returns
    -------
    ndarray of shape (n_bands + 1,)
        The edges in Hz, from 20 Hz to 20.7 kHz, by Greenwood's function.

    Examples
    --------
    >>> band_edges_hz(2).round().tolist()
    [20.0, 1710.0, 20677.0]
    """
    return _greenwood_hz(np.linspace(0, 1, n_bands + 1))


def band_centres_hz(n_bands: int = 96) -> NDArray:
    """Return the frequency at the middle of each band's part of the cochlea.

    Parameters
    ----------
    n_bands : int, default=96
        The number of bands.

    Returns
    -------
    ndarray of shape (n_bands,)
        The centres in Hz.
    """
    return _greenwood_hz((np.arange(n_bands) + 0.5) / n_bands)


def band_weights(sample_rate: float, frame_length: int, n_bands: int = 96) -> NDArray:
    """Return the matrix that turns a power spectrum into the mean power in each band.

    The lowest bands are narrower than an FFT bin, so each bin is weighted by how much of its width
    lies in the band. Any part of a band above the Nyquist frequency counts as silence.

    Parameters
    ----------
    sample_rate : float
        The sample rate in Hz.
    frame_length : int
        The number of samples in a frame, which is also the length of the FFT.
    n_bands : int, default=96
        The number of bands.

    Returns
    -------
    ndarray of shape (frame_length // 2 + 1, n_bands)
        Use it as ``power_spectrum(frames) @ weights``.
    """
    bins = np.arange(frame_length // 2 + 1)[:, None]
    edges_in_bins = band_edges_hz(n_bands) * frame_length / sample_rate
    overlap = np.minimum(bins + 0.5, edges_in_bins[1:]) - np.maximum(bins - 0.5, edges_in_bins[:-1])
    return np.maximum(overlap, 0) / np.diff(edges_in_bins)


def hann_window(frame_length: int) -> NDArray:
    """Return the periodic Hann window, with a peak of 1.

    Parameters
    ----------
    frame_length : int
        The number of samples.

    Returns
    -------
    ndarray of shape (frame_length,)
        The window.
    """
    return 0.5 - 0.5 * np.cos(2 * np.pi * np.arange(frame_length) / frame_length)


def power_spectrum(frames: ArrayLike) -> NDArray:
    """Multiply frames by the Hann window, and return their power spectra.

    Parameters
    ----------
    frames : array-like of shape (..., frame_length)
        Samples, with 1 as full scale.

    Returns
    -------
    ndarray of shape (..., frame_length // 2 + 1)
        The power in each FFT bin. A full-scale sine at the centre of a bin has power 1 there.

    Examples
    --------
    >>> sine = np.sin(2 * np.pi * 2 * np.arange(8) / 8)
    >>> power_spectrum(sine).round(6).tolist()
    [0.0, 0.25, 1.0, 0.25, 0.0]
    """
    frames = np.asarray(frames, dtype=np.float64)
    window = hann_window(frames.shape[-1])
    return np.abs(np.fft.rfft(frames * window) * (2 / window.sum())) ** 2


def level_db_spl(pressure_pa: ArrayLike, *, floor_db: float = -200.0) -> NDArray:
    """Convert sound pressure to sound pressure level.

    Parameters
    ----------
    pressure_pa : array-like
        Pressures in Pa.
    floor_db : float, default=-200.0
        The lowest level that is returned. Digital silence gets this level.

    Returns
    -------
    ndarray
        Levels in dB re 20 µPa, in the shape of ``pressure_pa``.
    """
    ratio = np.asarray(pressure_pa) / REFERENCE_PRESSURE_PA
    return 20 * np.log10(np.maximum(ratio, 10 ** (floor_db / 20)))
