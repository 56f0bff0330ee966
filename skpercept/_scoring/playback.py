"""A pair as the auditory metric hears it, aligned and matched in level, for people to play."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from skpercept.audio import AlignedTest, Signal
from skpercept.hearing import ear_weight, load_parameters, sliding_windows
from skpercept.hearing.bands import band_edges_hz, hann_window

# Where the delay changes, the audio is cross-faded over this time, so that it does not click.
_CROSS_FADE_S = 0.005


@dataclass(frozen=True)
class AlignedPair:
    """A decoded reference and a test on its timeline, both at one sample rate."""

    reference: Signal
    test: AlignedTest

    def read(self, start: int, stop: int) -> tuple[NDArray, NDArray]:
        """Return both clips over these samples of the reference, in mono or stereo."""
        reference, test = self._for_headphones
        return reference.read(start, stop), lined_up(test, start, stop)

    @cached_property
    def _for_headphones(self) -> tuple[Signal, AlignedTest]:
        return self.reference.downmixed(2), replace(self.test, test=self.test.test.downmixed(2))


def lined_up(aligned: AlignedTest, start: int, stop: int) -> NDArray[np.float64]:
    """Return the test over these samples of its reference, by overlap-add of short frames."""
    hop = round(_CROSS_FADE_S * aligned.test.sample_rate)
    starts = np.arange(start - hop, stop, hop)
    out = np.zeros((aligned.test.n_channels, len(starts) + 1, hop))
    for frames, samples, offsets in aligned.timeline.blocks(aligned.test, starts, 2 * hop):
        windowed = sliding_windows(samples, 2 * hop)[:, offsets] * hann_window(2 * hop)
        out[:, :-1][:, frames] += windowed[..., :hop]
        out[:, 1:][:, frames] += windowed[..., hop:]
    return out.reshape(len(out), -1)[:, hop : hop + stop - start]


def matching_gain(
    reference: NDArray[np.floating], test: NDArray[np.floating], sample_rate: float
) -> float:
    """Return the gain that gives a test the level of its reference, or 1 if either is silent.

    Both are ``(n_channels, n_samples)`` and cover the same time. The level is ear-weighted as in
    the metric, so a DC offset or a rumble hardly counts.
    """
    wanted, found = _weighted_power(reference, sample_rate), _weighted_power(test, sample_rate)
    return float(np.sqrt(wanted / found)) if wanted and found else 1.0


def _weighted_power(samples: NDArray[np.floating], sample_rate: float) -> float:
    n_fft = 1 << (samples.shape[1] - 1).bit_length()
    bin_hz = np.fft.rfftfreq(n_fft, 1 / sample_rate)
    audible = slice(*np.searchsorted(bin_hz, band_edges_hz(1)))
    weights = ear_weight(bin_hz[audible], load_parameters("auditory-v1").hearing)
    channels = (channel - channel.mean(dtype=np.float64) for channel in samples)
    powers = [np.abs(np.fft.rfft(channel, n_fft)[audible]) ** 2 @ weights for channel in channels]
    return float(np.mean(powers))
