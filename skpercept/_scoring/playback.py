"""A test as the auditory metric hears it, lined up and level-matched, for people to play."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from skpercept.audio import AlignedTest, Signal
from skpercept.hearing import ear_gain_db, load_parameters
from skpercept.hearing.bands import band_edges_hz, hann_window

_SPLICE_S = 0.005


@dataclass(frozen=True)
class AlignedPair:
    """A decoded reference and a test on its timeline, both at one sample rate."""

    reference: Signal
    test: AlignedTest

    def read(self, start: int, stop: int) -> tuple[NDArray, NDArray]:
        """Return both clips over these samples of the reference, as ``(n_channels, n_samples)``."""
        return self.reference.read(start, stop), lined_up(self.test, start, stop)


def lined_up(placed: AlignedTest, start: int, stop: int) -> NDArray[np.float64]:
    """The test over samples ``start`` to ``stop`` of its reference, ``(n_channels, n_samples)``.

    Its frames are overlapped and added, so that a change of delay does not click.
    """
    hop = round(_SPLICE_S * placed.test.sample_rate)
    starts = np.arange(start - hop, stop, hop)
    out = np.zeros((placed.test.n_channels, len(starts) + 1, hop))
    for frames, samples, offsets in placed.timeline.blocks(placed.test, starts, 2 * hop):
        cut = sliding_window_view(samples, 2 * hop, axis=1)[:, offsets] * hann_window(2 * hop)
        out[:, :-1][:, frames] += cut[..., :hop]
        out[:, 1:][:, frames] += cut[..., hop:]
    return out.reshape(len(out), -1)[:, hop : hop + stop - start]


def matching_gain(
    reference: NDArray[np.floating], test: NDArray[np.floating], sample_rate: float
) -> float:
    """The gain that gives a test the level of its reference, or 1 if either is silent.

    Both are ``(n_channels, n_samples)``, over the same stretch. Level is the metric's own: power
    as it reaches the cochlea, so an offset or a rumble counts for next to nothing.
    """
    wanted, found = _heard_power(reference, sample_rate), _heard_power(test, sample_rate)
    return float(np.sqrt(wanted / found)) if wanted and found else 1.0


def _heard_power(samples: NDArray[np.floating], sample_rate: float) -> float:
    n_fft = 1 << (samples.shape[1] - 1).bit_length()
    hz = np.fft.rfftfreq(n_fft, 1 / sample_rate)
    heard = slice(*np.searchsorted(hz, band_edges_hz(1)))
    tilt_db = load_parameters("auditory-v1").hearing.tilt_db_per_octave * np.log2(hz[heard] / 1000)
    weights = 10 ** ((ear_gain_db(hz[heard]) + tilt_db) / 10)
    channels = (channel - channel.mean(dtype=np.float64) for channel in samples)
    powers = [np.abs(np.fft.rfft(channel, n_fft)[heard]) ** 2 @ weights for channel in channels]
    return float(np.mean(powers))
