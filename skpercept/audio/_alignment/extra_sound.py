"""Stage 6: whether a part of the test that is not scored holds sound that a listener would notice.

This reads every channel, because sound may cancel in the mono waveform that the other stages use.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from skpercept.audio._reading import limits
from skpercept.audio._reading.signal import Signal, peak_of

# These levels are relative to the RMS level of the whole test. A sample above the first is loud
# enough to count on its own. Sound above the second counts if it lasts long enough.
_LOUD_PEAK_DB = -6.0
_QUIET_SOUND_DB, _MIN_QUIET_SOUND_S = -30.0, 0.05
_FRAME_S = 0.008  # Quiet sound is measured in frames of this length.

# A codec spreads the sound at each end of a clip into its padding, as pre-echo or ringing. The
# longest spread is that of AAC at 8 kHz, whose frames have this length.
_EDGE_S = 0.128
# The spread stays below the peak of that edge, and falls with the distance from it. This limit was
# chosen to lie above the spread of MP3, AAC, Opus and Layer I, down to their lowest bitrates.
# FFmpeg 9's AAC at 8 kbps needs -3.5 dB. The limits in this file are stated in docs/alignment.md.
_RINGING_DB, _RINGING_DB_PER_S = -3.0, -160.0
# Where the delay is uncertain, the edge itself may lie outside. Coding can raise its peak by this.
_OVERSHOOT_DB = 3.0


def is_more_than_padding(test: Signal, start: int, stop: int, uncertainty: int) -> bool:
    """Return whether these samples hold sound, apart from the ringing of the sound next to them.

    ``uncertainty`` is by how many samples the limits of the range may be wrong.
    """
    rate = test.sample_rate
    frame_length = round(_FRAME_S * rate)
    level = None  # It takes time to measure, and most padding can be passed without it.
    n_sounding_frames = 0
    for block_start, samples in _blocks(test, start, stop):
        if not samples.any():
            continue
        positions = block_start + np.arange(samples.shape[1])
        peak_before, peak_after = _edge_peaks(test, start, stop)
        ringing = peak_before * _ringing_gain(positions - start, uncertainty, rate)
        ringing += peak_after * _ringing_gain(stop - 1 - positions, uncertainty, rate)
        is_unexplained = np.abs(samples) > ringing
        if not is_unexplained.any():
            continue

        level = level or _offsets_and_rms(test)
        offsets, rms = level
        # Both digital silence and the clip's own DC offset count as silence.
        magnitudes = np.minimum(np.abs(samples), np.abs(samples - offsets)) * is_unexplained
        if magnitudes.max() > rms * _gain(_LOUD_PEAK_DB):
            return True
        power = np.square(magnitudes).mean(axis=0)
        frame_power = np.add.reduceat(power, range(0, len(power), frame_length)) / frame_length
        is_sounding = frame_power > (rms * _gain(_QUIET_SOUND_DB)) ** 2
        n_sounding_frames += int(is_sounding.sum())
        if n_sounding_frames * _FRAME_S > _MIN_QUIET_SOUND_S:
            return True
    return False


# Noise and reverberation fill a pause, so a sound in it must be this far above the peaks around it.
_MIN_PROMINENCE_DB = 6.0


def stands_out(test: Signal, start: int, stop: int) -> bool:
    """Return whether these samples, which lie in a pause, hold a loud sound such as a click.

    If ``stop`` is before ``start``, as for a pause that became shorter, there are no samples.
    """
    peak = max((peak_of(samples) for _, samples in _blocks(test, start, stop)), default=0.0)
    if peak <= max(_edge_peaks(test, start, stop)) * _gain(_MIN_PROMINENCE_DB):
        return False
    _, rms = _offsets_and_rms(test)
    return peak > rms * _gain(_LOUD_PEAK_DB)


def _blocks(clip: Signal, start: int, stop: int) -> Iterator[tuple[int, NDArray]]:
    """Yield the position and the samples of each block of a range."""
    step = limits.BLOCK_SAMPLES // clip.n_channels
    for block_start in range(start, stop, step):
        yield block_start, clip.read(block_start, min(block_start + step, stop))


def _edge_peaks(clip: Signal, start: int, stop: int) -> tuple[float, float]:
    """Return the peak of the sound just before a range, and of the sound just after it."""
    length = round(_EDGE_S * clip.sample_rate)
    return peak_of(clip.read(start - length, start)), peak_of(clip.read(stop, stop + length))


def _ringing_gain(distances: NDArray, uncertainty: int, rate: float) -> NDArray:
    """Return the largest ringing at some distances in samples, relative to the edge's peak."""
    decayed_db = _RINGING_DB + _RINGING_DB_PER_S * distances / rate
    return _gain(np.where(distances < uncertainty, _OVERSHOOT_DB, decayed_db))


def _offsets_and_rms(clip: Signal) -> tuple[NDArray, float]:
    """Return each channel's DC offset as a column, and the RMS level of all channels without it."""
    sums, squares = np.zeros((2, clip.n_channels))
    for _, block in _blocks(clip, 0, clip.n_samples):
        samples = block.astype(np.float64)
        sums += samples.sum(axis=1)
        squares += np.vecdot(samples, samples)
    offsets = sums / clip.n_samples
    variance = np.mean(squares / clip.n_samples - offsets**2)
    return offsets[:, None], max(float(variance), 0.0) ** 0.5


def _gain(level_db: float | NDArray) -> NDArray:
    return np.power(10, level_db / 20)
