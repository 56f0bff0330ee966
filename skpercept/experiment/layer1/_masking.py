"""The masked threshold in each subband, following psychoacoustic model 1 of ISO/IEC 11172-3.

The spectrum of each frame is reduced to tonal maskers and noise maskers. Each masker's threshold is
spread over the Bark scale, and their powers are added to the threshold in quiet.

The standard has tables for the Bark scale and the threshold in quiet. Here they come from the
formulas of Zwicker and Terhardt. Levels are in dB SPL, at the playback level that the metrics
assume, which is 6 dB below the standard's.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from skpercept.experiment.layer1._bitstream import FRAME_LENGTH, N_SUBBANDS
from skpercept.hearing.bands import FULL_SCALE_DB_SPL, power_spectrum

FFT_LENGTH = 512
_N_BINS = FFT_LENGTH // 2

# A peak is tonal if it is this much higher than the bins that lie 2 to `reach` bins away from it.
_TONAL_MARGIN_DB = 7.0
_TONE_SEARCH_BINS = ((3, 63, 2), (63, 127, 3), (127, 250, 6))  # Start, stop and reach.
_MIN_TONE_SPACING_BARK = 0.5
# The masking index says how far the threshold lies below the masker itself: a slope in dB per Bark,
# and an offset in dB. A tone masks less than noise does, especially at high frequencies.
_TONAL_MASKING_INDEX = (0.275, 6.025)
_NOISE_MASKING_INDEX = (0.175, 2.025)
# Above 16 kHz, Terhardt's formula rises far above any measured threshold, so it is limited.
_MAX_QUIET_THRESHOLD_DB = 68.0

# The threshold is smooth on the Bark scale, so it is computed for fewer of the high bins.
_THRESHOLD_BINS = np.r_[1:48, 48:96:2, 96:_N_BINS:4]
# The position in _THRESHOLD_BINS at which each subband starts.
_SUBBAND_STARTS = np.searchsorted(_THRESHOLD_BINS, np.arange(0, _N_BINS, _N_BINS // N_SUBBANDS))


class Maskers(NamedTuple):
    """Arrays with one entry for each masker, sorted by frame and then by frequency."""

    frame: NDArray[np.intp]
    bark: NDArray[np.floating]
    level_db: NDArray[np.floating]


def signal_to_mask_db(
    samples: NDArray[np.floating], scale_factors: NDArray[np.floating], sample_rate: int
) -> NDArray[np.floating]:
    """Return each subband's level above its lowest masked threshold, as ``(n_frames, 32)``.

    ``samples`` is one channel, and starts with the first sample of the first frame's FFT.
    """
    power = power_spectra(samples)[: len(scale_factors)]
    peak_db = _decibels(power.reshape(len(power), N_SUBBANDS, -1).max(axis=2))
    # The spectrum understates a click, which is short and spread over many bins. The model
    # therefore also estimates the level from the scale factor, and takes the higher of the two.
    level_db = np.maximum(peak_db, 20 * np.log10(32768 * scale_factors) - 10)
    threshold_db = _masked_threshold_db(power, sample_rate)
    return level_db - np.minimum.reduceat(threshold_db, _SUBBAND_STARTS, axis=1)


def power_spectra(samples: NDArray[np.floating]) -> NDArray[np.floating]:
    """Return the power of each frame and bin relative to 0 dB SPL, as ``(n_frames, 256)``."""
    frames = sliding_window_view(samples, FFT_LENGTH)[::FRAME_LENGTH]
    return power_spectrum(frames)[:, :_N_BINS] * 10 ** (FULL_SCALE_DB_SPL / 10)


def _masked_threshold_db(power: NDArray[np.floating], sample_rate: int) -> NDArray[np.floating]:
    """Return the global masked threshold of each frame, at ``_THRESHOLD_BINS``."""
    bark = _bark(sample_rate)[_THRESHOLD_BINS]
    quiet_db = _quiet_threshold_db(sample_rate)[_THRESHOLD_BINS]
    threshold = np.tile(10 ** (quiet_db / 10), (len(power), 1))
    tones, noises = find_maskers(power, sample_rate)
    for maskers, masking_index in ((tones, _TONAL_MASKING_INDEX), (noises, _NOISE_MASKING_INDEX)):
        slope_db_per_bark, offset_db = masking_index
        peak_db = maskers.level_db - slope_db_per_bark * maskers.bark - offset_db
        spread_db = _spreading_db(bark - maskers.bark[:, None], maskers.level_db[:, None])
        # This converts decibels to power. In NumPy, exp is faster than a power of 10.
        masked = np.exp((peak_db[:, None] + spread_db) * np.float32(np.log(10) / 10))
        frames, first_maskers = np.unique(maskers.frame, return_index=True)
        threshold[frames] += np.add.reduceat(masked, first_maskers, axis=0)
    return _decibels(threshold)


def find_maskers(power: NDArray[np.floating], sample_rate: int) -> tuple[Maskers, Maskers]:
    """Return the tonal maskers and the noise maskers that reach the threshold in quiet."""
    bark, quiet_db = _bark(sample_rate), _quiet_threshold_db(sample_rate)

    def audible(masker_power: NDArray[np.floating], bins: NDArray[np.intp]) -> Maskers:
        level_db = _decibels(masker_power)
        frame, column = np.nonzero(level_db >= quiet_db[bins])
        return Maskers(frame, bark[bins[column]], level_db[frame, column].astype(np.float32))

    tone_power, residual_power = _separate_tones(power)
    tones = _drop_close_tones(audible(tone_power, np.arange(_N_BINS)))

    # What is left in each critical band becomes one noise masker, at the band's geometric mean.
    _, band_starts = np.unique(bark.astype(int), return_index=True)
    log_bins = np.log(np.maximum(np.arange(_N_BINS), 1))
    mean_log_bins = np.add.reduceat(log_bins, band_starts) / np.diff(band_starts, append=_N_BINS)
    centre_bins = np.exp(mean_log_bins).round().astype(int)
    return tones, audible(np.add.reduceat(residual_power, band_starts, axis=1), centre_bins)


def _separate_tones(
    power: NDArray[np.floating],
) -> tuple[NDArray[np.floating], NDArray[np.floating]]:
    """Return the power of the tonal peaks, and the spectrum with the bins around them set to 0."""
    tones, residual = np.zeros_like(power), power.copy()
    residual[:, 0] = 0  # A DC offset is not audible.
    for start, stop, reach in _TONE_SEARCH_BINS:
        shifted = {step: power[:, start + step : stop + step] for step in range(-reach, reach + 1)}
        below, centre, above = shifted[-1], shifted[0], shifted[1]
        surroundings = np.maximum.reduce([bins for step, bins in shifted.items() if abs(step) > 1])
        is_peak = (centre > below) & (centre >= above)
        is_tone = is_peak & (centre >= surroundings * 10 ** (_TONAL_MARGIN_DB / 10))
        tones[:, start:stop] = np.where(is_tone, below + centre + above, 0)
        for step in shifted:
            residual[:, start + step : stop + step][is_tone] = 0
    return tones, residual


def _drop_close_tones(tones: Maskers) -> Maskers:
    """Drop the weaker of any two adjacent tones that are too close for the ear to resolve."""
    is_close = (np.diff(tones.frame) == 0) & (np.diff(tones.bark) < _MIN_TONE_SPACING_BARK)
    next_is_louder = np.diff(tones.level_db) > 0
    keep = np.ones(len(tones.frame), bool)
    keep[:-1] &= ~(is_close & next_is_louder)
    keep[1:] &= ~(is_close & ~next_is_louder)
    return Maskers(tones.frame[keep], tones.bark[keep], tones.level_db[keep])


def _spreading_db(
    above_bark: NDArray[np.floating], level_db: NDArray[np.floating]
) -> NDArray[np.floating]:
    """Return the model's spreading function, at these distances above a masker of this level.

    It has four straight segments, from 3 Bark below the masker to 8 Bark above it. A louder masker
    has a steeper slope toward low frequencies, and a shallower slope toward high frequencies.
    """
    spread_db = (
        (0.4 * level_db + 6) * np.clip(above_bark, -1, 0)
        + 17 * (np.minimum(above_bark + 1, 0) - np.clip(above_bark, 0, 1))
        - (17 - 0.15 * level_db) * np.maximum(above_bark - 1, 0)
    )
    return np.where((above_bark >= -3) & (above_bark < 8), spread_db, -np.inf)


def _bin_khz(sample_rate: int) -> NDArray[np.float64]:
    """Return each bin's frequency. Bin 0 is moved up, since Terhardt's formula fails at 0 Hz."""
    return np.maximum(np.arange(_N_BINS), 0.5) * sample_rate / FFT_LENGTH / 1000


def _bark(sample_rate: int) -> NDArray[np.float32]:
    """Return each bin's critical-band rate, by Zwicker's formula."""
    khz = _bin_khz(sample_rate)
    return (13 * np.arctan(0.76 * khz) + 3.5 * np.arctan((khz / 7.5) ** 2)).astype(np.float32)


def _quiet_threshold_db(sample_rate: int) -> NDArray[np.float32]:
    """Return each bin's threshold in quiet, by Terhardt's formula."""
    khz = _bin_khz(sample_rate)
    threshold_db = 3.64 * khz**-0.8 - 6.5 * np.exp(-0.6 * (khz - 3.3) ** 2) + 1e-3 * khz**4
    return np.minimum(threshold_db, _MAX_QUIET_THRESHOLD_DB).astype(np.float32)


def _decibels(power: NDArray[np.floating]) -> NDArray[np.floating]:
    return 10 * np.log10(np.maximum(power, 1e-20))
