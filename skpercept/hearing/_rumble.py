"""What lies under hearing: an offset, and rumble up to about 15 Hz.

A frame is too short to tell these from bass, so they are taken out of the samples. The slow part
is found at knots a few milliseconds apart, and subtracted as straight lines between them.
"""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from skpercept.hearing._arrays import Array, Filter, convolve, library, mix_bands

_KNOT_RATE_HZ = 375
_CUTOFF_HZ = 13
_REACH_KNOTS = 60


def knot_spacing(sample_rate: float) -> int:
    return round(sample_rate / _KNOT_RATE_HZ)


@lru_cache(maxsize=16)
def _ramps(spacing: int) -> NDArray:
    """Each sample's nearness to the knot before it, and to the knot after it."""
    after = (np.arange(spacing, dtype=np.float32) + 0.5) / spacing
    return np.stack([1 - after, after])


def pulls(samples: Array, sample_rate: float) -> Array:
    """How each run of samples between two knots pulls on them: ``(..., n_runs, 2)``."""
    spacing, n_samples = knot_spacing(sample_rate), samples.shape[-1]
    whole = n_samples // spacing * spacing
    runs = [samples[..., :whole]] if whole else []
    if whole < n_samples:  # The last run is filled with a mirror image.
        rest = np.resize(np.r_[whole:n_samples, n_samples - 1 : whole - 1 : -1], spacing)
        runs.append(samples[..., rest])
    matrix = _ramps(spacing).T / spacing
    shaped = (run.reshape(*samples.shape[:-1], -1, spacing) for run in runs)
    return library(samples).concatenate([mix_bands(run, matrix) for run in shaped], -2)


@lru_cache(maxsize=16)
def _low_pass(knot_rate_hz: float) -> Filter:
    lags = np.arange(-_REACH_KNOTS, _REACH_KNOTS + 1)
    taps = np.sinc(2 * _CUTOFF_HZ / knot_rate_hz * lags) * np.kaiser(len(lags), 7)
    return Filter(taps)


def slow_part(pulled: Array, sample_rate: float) -> Array:
    """From all of a clip's ``pulls``, the rumble at each run's two ends, in the same shape."""
    xp = library(pulled)
    before, after = pulled[..., :1], pulled[..., 1:]
    knots = xp.concatenate([before, after[..., -1:, :]], -2)
    knots = knots + xp.concatenate([before[..., :1, :], after], -2)
    # Past its ends the rumble goes on as it was going: a mirror image, upside down.
    near = np.arange(1, _REACH_KNOTS + 1).clip(max=knots.shape[-2] - 1)
    head = 2 * knots[..., :1, :] - knots[..., near[::-1].copy(), :]
    tail = 2 * knots[..., -1:, :] - knots[..., -1 - near, :]
    (slow,) = convolve(head, knots, tail, _low_pass(sample_rate / knot_spacing(sample_rate)))
    return xp.concatenate([slow[..., :-1, :], slow[..., 1:, :]], -1)


def between_knots(ends: Array, sample_rate: float) -> Array:
    """Runs of ``slow_part`` as samples, ``(..., n_runs * spacing)``."""
    return mix_bands(ends, _ramps(knot_spacing(sample_rate))).reshape(*ends.shape[:-2], -1)


def without_rumble(samples: Array, sample_rate: float) -> Array:
    """``(..., n_samples)``, less its offset and its rumble."""
    rumble = between_knots(slow_part(pulls(samples, sample_rate), sample_rate), sample_rate)
    return samples - rumble[..., : samples.shape[-1]]
