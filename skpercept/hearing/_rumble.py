"""A high-pass filter that removes a DC offset, and rumble up to about 15 Hz.

A 21 ms frame is too short to tell these from bass, so they are removed from the samples first. A
direct FIR filter would need thousands of taps. It is much faster to decimate the signal to about
375 Hz, low-pass it there, interpolate the result linearly, and subtract that.
"""

from functools import lru_cache
from math import ceil

import numpy as np

from skpercept.hearing._arrays import Array, apply_matrix, array_namespace, indices_like
from skpercept.hearing._filters import TimeFilter, convolve

_DECIMATED_RATE_HZ = 375
# The low-pass is a windowed sinc. Its half length is in decimated samples, and is 0.16 s.
_CUTOFF_HZ = 13
_HALF_LENGTH = 60
_KAISER_BETA = 7


class RumbleFilter:
    """The three steps that estimate the rumble, which a long clip takes in blocks.

    An *interval* is the ``factor`` samples between two decimated samples.
    """

    def __init__(self, sample_rate: float) -> None:
        self.factor = round(sample_rate / _DECIMATED_RATE_HZ)
        rising = (np.arange(self.factor, dtype=np.float32) + 0.5) / self.factor
        self._ramps = np.stack([1 - rising, rising])
        self._averaging_ramps = self._ramps.T / self.factor
        lags = np.arange(-_HALF_LENGTH, _HALF_LENGTH + 1)
        sinc = np.sinc(2 * _CUTOFF_HZ / (sample_rate / self.factor) * lags)
        self._low_pass = TimeFilter(sinc * np.kaiser(len(lags), _KAISER_BETA))

    def decimate(self, samples: Array) -> Array:
        """Return what each interval adds to the decimated samples at its start and at its end.

        The result is ``(..., n_intervals, 2)``. Two neighbouring ramps make a triangular window.
        """
        xp, n_samples = array_namespace(samples), samples.shape[-1]
        n_whole = n_samples // self.factor * self.factor
        parts = [samples[..., :n_whole]] if n_whole else []
        if n_whole < n_samples:  # The last interval is completed with its own mirror image.
            rest = samples[..., n_whole:]
            mirrored = xp.concatenate([rest, xp.flip(rest, (-1,))], -1)
            n_copies = ceil(self.factor / mirrored.shape[-1])
            parts.append(xp.tile(mirrored, (n_copies,))[..., : self.factor])
        intervals = [part.reshape(*samples.shape[:-1], -1, self.factor) for part in parts]
        sums = [apply_matrix(each, self._averaging_ramps) for each in intervals]
        return xp.concatenate(sums, -2)

    def low_pass(self, contributions: Array) -> Array:
        """From ``decimate`` of a whole clip, return the rumble at both ends of each interval."""
        xp = array_namespace(contributions)
        to_start, to_end = contributions[..., :1], contributions[..., 1:]
        # The first and the last decimated sample have only one interval, which counts twice.
        decimated = xp.concatenate([to_start, to_end[..., -1:, :]], -2)
        decimated = decimated + xp.concatenate([to_start[..., :1, :], to_end], -2)
        # Odd reflection continues a slope beyond the ends, as scipy.signal.filtfilt does.
        lags = np.arange(1, _HALF_LENGTH + 1).clip(max=decimated.shape[-2] - 1)
        before = 2 * decimated[..., :1, :] - decimated[..., indices_like(lags[::-1], decimated), :]
        after = 2 * decimated[..., -1:, :] - decimated[..., indices_like(-1 - lags, decimated), :]
        (rumble,) = convolve(before, decimated, after, self._low_pass)
        return xp.concatenate([rumble[..., :-1, :], rumble[..., 1:, :]], -1)

    def interpolate(self, ends: Array) -> Array:
        """Return intervals from ``low_pass`` as samples, ``(..., n_intervals * factor)``."""
        return apply_matrix(ends, self._ramps).reshape(*ends.shape[:-2], -1)


rumble_filter = lru_cache(maxsize=16)(RumbleFilter)


def without_rumble(samples: Array, sample_rate: float) -> Array:
    """Return samples of shape ``(..., n_samples)`` without their DC offset and their rumble."""
    steps = rumble_filter(sample_rate)
    rumble = steps.interpolate(steps.low_pass(steps.decimate(samples)))
    return samples - rumble[..., : samples.shape[-1]]
