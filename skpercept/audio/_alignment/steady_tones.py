"""A check on stages 1 to 5, for a reference that consists of steady tones.

Plug-ins and drivers are tested with sines, square waves and chords. Such a sound matches itself at
many delays. If the test loses one buffer, or is slightly sharp, some false delay then fits better
than the true one. Only the start of the sound shows the true delay, so this module measures that.

The constants here were chosen by trial on synthetic tones with such faults.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from skpercept.audio._alignment import dsp, exact_delay
from skpercept.audio._alignment.features import AlignmentFeatures

# The sound is cut into frames of 0.26 s. A short sound gets shorter frames, but none under 32 ms.
_MAX_FRAME_HOPS, _MIN_FRAME_HOPS, _MIN_FRAMES = 32, 4, 4
_SILENT_ENERGY_SHARE = 1e-3  # 30 dB under the mean energy.
# Notes that die away are not steady. The median frame needs this share of the highest's energy.
_MIN_MEDIAN_ENERGY_SHARE = 0.45
# The spectrum has changed if its cosine similarity to the previous frame's is lower than this. Two
# frames of white noise have 0.79.
_MIN_SIMILARITY = 0.9
# A series of long tones is steady too, so a few changes are allowed. A step of pitch that falls
# within a frame gives two changes in a row.
_MAX_CHANGES_IN_A_ROW, _MAX_SHARE_OF_CHANGES = 2, 0.25


def is_steady(clip: AlignmentFeatures) -> bool:
    """Return whether the clip's sound has no pause, an even level, and a constant spectrum."""
    frames = _frame_starts(clip)
    if frames.step < _MIN_FRAME_HOPS:
        return False
    energies = clip.energy[frames.start : frames[-1] + frames.step].reshape(len(frames), -1)
    levels = np.sort(energies.mean(axis=1))
    has_pause = levels[0] <= _SILENT_ENERGY_SHARE * clip.energy.mean()
    if has_pause or levels[len(levels) // 2] < _MIN_MEDIAN_ENERGY_SHARE * levels[-1]:
        return False
    n_changes = n_in_a_row = 0
    for previous, current in pairwise(_magnitudes(clip, start, frames.step) for start in frames):
        if previous @ current > _MIN_SIMILARITY:
            n_in_a_row = 0
            continue
        n_changes, n_in_a_row = n_changes + 1, n_in_a_row + 1
        if n_in_a_row > _MAX_CHANGES_IN_A_ROW:
            return False
    return n_changes <= _MAX_SHARE_OF_CHANGES * (len(frames) - 1)


def _frame_starts(clip: AlignmentFeatures) -> range:
    """Return the first hop of each frame, from the clip's first sound to its last."""
    sounding = np.flatnonzero(clip.energy >= _SILENT_ENERGY_SHARE * clip.energy.mean())
    start, stop = int(sounding[0]), int(sounding[-1]) + 1
    length = max(1, min(_MAX_FRAME_HOPS, (stop - start) // _MIN_FRAMES))
    return range(start, stop - length + 1, length)


def _magnitudes(clip: AlignmentFeatures, start_hop: int, n_hops: int) -> NDArray:
    """Return the magnitude spectrum of one frame, scaled to unit norm."""
    frame = clip.waveform_by_hop(start_hop, start_hop + n_hops).ravel()
    magnitudes = np.abs(dsp.spectrum((frame - frame.mean()) * dsp.hann_window(len(frame))))
    return magnitudes / np.sqrt(magnitudes @ magnitudes + 1e-30)


class StartDelay(NamedTuple):
    """The delay between the starts of the two clips' sounds."""

    delay: int
    is_exact: bool
    start_r_squared: float
    """How well the waveforms agree around the start."""
    overall_r_squared: float


# With this r² around the start, the delay comes from the waveform. Otherwise the level gives it.
_MIN_START_R_SQUARED = 0.7
# With this r², the delay is exact, whatever happens to the test later.
_IDENTICAL_R_SQUARED = 0.999


def delay_at_start(
    reference: AlignmentFeatures, test: AlignmentFeatures, max_delay: int
) -> StartDelay | None:
    """Return the delay of the test's first sound, or None if that is not the reference's tones."""
    reference_start, test_start = _start_hops(reference, test)
    frame_hops = _frame_starts(reference).step
    if not _have_same_tones(
        _magnitudes(reference, reference_start, frame_hops),
        _magnitudes(test, test_start, frame_hops),
    ):
        return None
    by_level = (test_start - reference_start) * reference.hop
    by_waveform, r_squared = _refine_at_start(reference, test, reference_start, by_level)
    delay = by_waveform if r_squared > _MIN_START_R_SQUARED else by_level
    if abs(delay) > max_delay:
        return None
    match = exact_delay.match_at(reference, test, delay, support=0)
    is_exact = r_squared > _IDENTICAL_R_SQUARED or match.holds_throughout
    return StartDelay(delay, is_exact, r_squared, match.r_squared)


_SMOOTHING_HOPS = 3  # One hop of a low tone holds only a part of a period.
# The sound starts where its energy first reaches a threshold. Relative to the energy while the
# tones sound, that is from -30 dB to -6 dB. It is as low as the noise before the start allows, so
# that a fade-in that only the test has is not taken for a delay.
_MIN_START_SHARE, _MAX_START_SHARE, _MIN_START_TO_NOISE = 1e-3, 0.25, 4
_NOISE_QUANTILE = 0.25  # The louder hops before the start may belong to a fade-in.


def _start_hops(reference: AlignmentFeatures, test: AlignmentFeatures) -> list[int]:
    """Return where the sound of each clip starts. Both clips get the same threshold."""
    curves, threshold = [], _MIN_START_SHARE
    for clip in (reference, test):
        energy = clip.energy
        level = np.median(energy[energy >= _MAX_START_SHARE * energy.mean()])
        # The extra hop shows the rise of a sound that begins at the clip's first sample.
        curve = dsp.moving_average(np.pad(energy / (level + 1e-30), (1, 0)), _SMOOTHING_HOPS)
        curves.append(curve)
        lead_in = curve[: np.argmax(curve > _MAX_START_SHARE)]
        if len(lead_in) > _SMOOTHING_HOPS:
            threshold = max(threshold, _MIN_START_TO_NOISE * np.quantile(lead_in, _NOISE_QUANTILE))
    threshold = min(threshold, _MAX_START_SHARE)
    return [int(np.argmax(curve > threshold)) for curve in curves]


# The reference's tones are its bins above this share (-20 dB) of the strongest.
_MIN_TONE_SHARE = 0.1
# The test must have this share of its power within a semitone of them.
_MIN_POWER_NEAR_TONES, _SEMITONE = 0.5, 2 ** (1 / 12)


def _have_same_tones(reference: NDArray, test: NDArray) -> bool:
    """Return whether two magnitude spectra have the same tones, even if slightly out of tune."""
    tones = np.flatnonzero(reference > _MIN_TONE_SHARE * reference.max())
    bins = np.arange(len(test))
    n_up_to_semitone_above = np.searchsorted(tones, bins * _SEMITONE, "right")
    is_near_tone = n_up_to_semitone_above > np.searchsorted(tones, bins / _SEMITONE)
    return bool(np.square(test[is_near_tone]).sum() > _MIN_POWER_NEAR_TONES)


# The waveforms are compared over 64 ms on each side of the start, at shifts of up to 48 ms.
_COMPARED_RADIUS_HOPS, _SEARCH_RADIUS_HOPS = 8, 6
# Two peaks of r² tie if they differ by less than this share of what the best leaves unexplained.
_TIE_MARGIN = 0.5


def _refine_at_start(
    reference: AlignmentFeatures, test: AlignmentFeatures, start_hop: int, delay: int
) -> tuple[int, float]:
    """Return the delay near ``delay`` at which the waveforms agree around the start, and its r².

    The silence before the start is compared too. That lowers r² at a delay that is whole periods
    too large, where the tones match just as well.
    """
    start = (start_hop - _COMPARED_RADIUS_HOPS) * reference.hop
    stop = (start_hop + _COMPARED_RADIUS_HOPS) * reference.hop
    radius = _SEARCH_RADIUS_HOPS * reference.hop
    delays = np.arange(delay - radius, delay + radius + 1)
    x = reference.waveform(start, stop).astype(float)
    y = test.waveform(start + delay - radius, stop + delay + radius).astype(float)
    r_squared = _r_squared_at_each_shift(x, y)

    # In noise, many periods tie. Zero is preferred, and then the one that is nearest to ``delay``.
    best = r_squared.max()
    is_tie = r_squared >= best - _TIE_MARGIN * max(1 - best, 0)
    if is_tie[delays == 0].any():
        return 0, best
    is_peak = (r_squared >= np.roll(r_squared, 1)) & (r_squared >= np.roll(r_squared, -1))
    ties = delays[is_tie & is_peak]
    return int(ties[np.abs(ties - delay).argmin()]), best


# With this many steps, the nearest one is within 3 degrees of phase even at the Nyquist frequency.
_STEPS_PER_SAMPLE = 32
# In noise, fractional shifts let many wrong periods tie. So they are used only if they leave less
# than this share of the power that whole shifts leave unexplained.
_MAX_FRACTIONAL_ERROR_SHARE = 0.5
_PERFECT_R_SQUARED = 1 - 1e-7  # Above this, only rounding errors are left to explain.


def _r_squared_at_each_shift(x: NDArray, y: NDArray) -> NDArray:
    """Return r² at each shift at which ``x`` lies inside ``y``, allowing for a fractional delay.

    If the true delay lies between two samples, a tone is out of phase at both. A wrong period that
    happens to fall on a sample would then match better. So the best r² within half a sample of
    each shift is returned, if that fits clearly better.
    """
    whole = _r_squared_at_whole_shifts(x, y)
    if whole.max() > _PERFECT_R_SQUARED:
        return whole
    size = 2 * len(y)
    spectrum, frequencies = np.fft.rfft(y, size), np.fft.rfftfreq(size)
    fractional = whole
    for fraction in np.arange(_STEPS_PER_SAMPLE) / _STEPS_PER_SAMPLE - 0.5:
        shifted = np.fft.irfft(spectrum * np.exp(2j * np.pi * frequencies * fraction))[: len(y)]
        fractional = np.maximum(fractional, _r_squared_at_whole_shifts(x, shifted))
    is_better = 1 - fractional.max() < _MAX_FRACTIONAL_ERROR_SHARE * (1 - whole.max())
    return fractional if is_better else whole


def _r_squared_at_whole_shifts(x: NDArray, y: NDArray) -> NDArray:
    energies = dsp.sliding_sums(y**2, len(x)) * (x @ x)
    products = dsp.cross_correlation(x, y, 0, len(y) - len(x))
    return products**2 / (energies + 1e-12 * energies.max() + 1e-60)


# A fit is clearly better than another if it leaves only this share as much power unexplained.
_CLEARLY_BETTER_SHARE = 0.1
# With a lower r² around the start, that delay is only a rough guess.
_GOOD_START_R_SQUARED = 0.9


def overrules_start(
    reference: AlignmentFeatures,
    test: AlignmentFeatures,
    delay: int,
    start: StartDelay,
    *,
    is_resampled: bool,
) -> bool:
    """Return whether the waveform proves that a delay from the other stages is the better one.

    ``is_resampled`` says that those stages also found a clock error, which ``test`` is free of.
    """
    match = exact_delay.match_at(reference, test, delay, support=0)
    unexplained, unexplained_at_start = 1 - match.r_squared, 1 - start.start_r_squared
    is_near = delay == 0 or abs(delay - start.delay) <= _SEARCH_RADIUS_HOPS * reference.hop
    if is_resampled:
        is_better = unexplained < _CLEARLY_BETTER_SHARE * (1 - start.overall_r_squared)
        return is_near and is_better and match.holds_throughout
    if start.start_r_squared > _IDENTICAL_R_SQUARED:
        return False
    if is_near:
        start_is_coarse = start.start_r_squared < _GOOD_START_R_SQUARED
        is_as_good = match.r_squared >= start.overall_r_squared
        return is_as_good and (match.holds_throughout or start_is_coarse)
    # The clips start at different points of the sound if one is a piece cut from the other.
    is_piece = match.holds_throughout and match.covers_one_clip
    return is_piece and unexplained < _CLEARLY_BETTER_SHARE * unexplained_at_start
