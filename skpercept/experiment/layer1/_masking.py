"""How much noise each subband hides, after psychoacoustic model 1 of the standard.

The Bark scale and the threshold in quiet come from formulas (Zwicker's and Terhardt's) where
the standard has tables. Levels are in dB SPL at the playback level that the measures assume,
which is 6 dB below the standard's.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from skpercept.experiment.layer1._filterbank import FRAME_LENGTH, N_SUBBANDS
from skpercept.hearing.bands import FULL_SCALE_DB_SPL, power_spectrum

FFT_LENGTH = 512
_N_BINS = FFT_LENGTH // 2
_TONAL_MARGIN_DB = 7.0
_MIN_TONE_SPACING_BARK = 0.5
# The threshold is smooth on the Bark scale, so high bins are sampled more thinly.
_THRESHOLD_BINS = np.r_[1:48, 48:96:2, 96:_N_BINS:4]
_SUBBAND_STARTS = np.searchsorted(_THRESHOLD_BINS, np.arange(0, _N_BINS, _N_BINS // N_SUBBANDS))
# Above 16 kHz Terhardt's formula climbs far past any measured threshold.
_MAX_QUIET_DB = 68.0


class Maskers(NamedTuple):
    """One entry for each masker, in order of frame and then of frequency."""

    frame: NDArray[np.intp]
    bark: NDArray[np.floating]
    level_db: NDArray[np.floating]


def signal_to_mask_db(
    samples: NDArray[np.floating], scale_factors: NDArray[np.floating], sample_rate: int
) -> NDArray[np.floating]:
    """Each subband's level above its lowest masked threshold, (n_frames, 32).

    ``samples`` is one channel, and starts where the first frame's FFT does.
    """
    power = spectra(samples)[: len(scale_factors)]
    peak_db = _decibels(power.reshape(len(power), N_SUBBANDS, -1).max(axis=2))
    # A click is brief and broad, so the spectrum understates it; the scale factor does not.
    level_db = np.maximum(peak_db, 20 * np.log10(32768 * scale_factors) - 10)
    return level_db - np.minimum.reduceat(threshold_db(power, sample_rate), _SUBBAND_STARTS, axis=1)


def spectra(samples: NDArray[np.floating]) -> NDArray[np.floating]:
    """Power (n_frames, 256) relative to 0 dB SPL."""
    frames = sliding_window_view(samples, FFT_LENGTH)[::FRAME_LENGTH]
    return power_spectrum(frames)[:, :_N_BINS] * 10 ** (FULL_SCALE_DB_SPL / 10)


def threshold_db(power: NDArray[np.floating], sample_rate: int) -> NDArray[np.floating]:
    """The threshold in quiet plus that of every masker, at ``_THRESHOLD_BINS``."""
    bark, quiet_db = (scale[_THRESHOLD_BINS] for scale in _scales(sample_rate))
    tones, noises = find_maskers(power, sample_rate)
    threshold = np.tile(10 ** (quiet_db / 10), (len(power), 1))
    # A tone masks less than noise of its level, and the more so the higher it is.
    for maskers, slope_db, offset_db in ((tones, 0.275, 6.025), (noises, 0.175, 2.025)):
        peak_db = maskers.level_db - slope_db * maskers.bark - offset_db
        spread_db = _spread_db(bark - maskers.bark[:, None], maskers.level_db[:, None])
        masked = np.exp((peak_db[:, None] + spread_db) * np.float32(np.log(10) / 10))
        frames, firsts = np.unique(maskers.frame, return_index=True)
        threshold[frames] += np.add.reduceat(masked, firsts, axis=0)
    return _decibels(threshold)


def find_maskers(power: NDArray[np.floating], sample_rate: int) -> tuple[Maskers, Maskers]:
    """The audible tonal maskers, and the audible noise maskers (one for each critical band)."""
    bark, quiet_db = _scales(sample_rate)

    def audible(masker_power: NDArray[np.floating], bins: NDArray[np.intp]) -> Maskers:
        level_db = _decibels(masker_power)
        frame, column = np.nonzero(level_db >= quiet_db[bins])
        return Maskers(frame, bark[bins[column]], level_db[frame, column].astype(np.float32))

    tone_power, residue = _split_tones(power)
    band_starts = np.unique(bark.astype(int), return_index=True)[1]
    log_bins = np.log(np.maximum(np.arange(_N_BINS), 1))
    band_means = np.add.reduceat(log_bins, band_starts) / np.diff(band_starts, append=_N_BINS)
    return (
        _thin_out(audible(tone_power, np.arange(_N_BINS))),
        audible(
            np.add.reduceat(residue, band_starts, axis=1), np.exp(band_means).round().astype(int)
        ),
    )


def _split_tones(power: NDArray[np.floating]) -> tuple[NDArray[np.floating], NDArray[np.floating]]:
    """The power of peaks that stand clear of their neighbourhood, and the spectrum without them."""
    tones, residue = np.zeros_like(power), power.copy()
    residue[:, 0] = 0  # An offset is not a sound.
    for start, stop, reach in ((3, 63, 2), (63, 127, 3), (127, 250, 6)):
        near = {step: power[:, start + step : stop + step] for step in range(-reach, reach + 1)}
        rivals = np.maximum.reduce([bins for step, bins in near.items() if abs(step) > 1])
        is_tone = (near[0] > near[-1]) & (near[0] >= near[1])
        is_tone &= near[0] >= rivals * 10 ** (_TONAL_MARGIN_DB / 10)
        tones[:, start:stop] = is_tone * (near[-1] + near[0] + near[1])
        for step in near:
            residue[:, start + step : stop + step][is_tone] = 0
    return tones, residue


def _thin_out(tones: Maskers) -> Maskers:
    """Drop the weaker of each two neighbours that the ear does not resolve."""
    close = (np.diff(tones.frame) == 0) & (np.diff(tones.bark) < _MIN_TONE_SPACING_BARK)
    rising = np.diff(tones.level_db) > 0
    keep = np.ones(len(tones.frame), bool)
    keep[:-1] &= ~(close & rising)
    keep[1:] &= ~(close & ~rising)
    return Maskers(tones.frame[keep], tones.bark[keep], tones.level_db[keep])


def _spread_db(
    above_bark: NDArray[np.floating], level_db: NDArray[np.floating]
) -> NDArray[np.floating]:
    """The fall of masking away from a masker; a louder one reaches further up and less far down."""
    spread_db = (
        (0.4 * level_db + 6) * np.clip(above_bark, -1, 0)
        + 17 * (np.minimum(above_bark + 1, 0) - np.clip(above_bark, 0, 1))
        - (17 - 0.15 * level_db) * np.maximum(above_bark - 1, 0)
    )
    return np.where((above_bark >= -3) & (above_bark < 8), spread_db, -np.inf)


def _scales(sample_rate: int) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
    """Each bin's place in Bark, and its threshold in quiet."""
    khz = np.maximum(np.arange(_N_BINS), 0.5) * sample_rate / FFT_LENGTH / 1000
    bark = 13 * np.arctan(0.76 * khz) + 3.5 * np.arctan((khz / 7.5) ** 2)
    quiet_db = 3.64 * khz**-0.8 - 6.5 * np.exp(-0.6 * (khz - 3.3) ** 2) + 1e-3 * khz**4
    return bark.astype(np.float32), np.minimum(quiet_db, _MAX_QUIET_DB).astype(np.float32)


def _decibels(power: NDArray[np.floating]) -> NDArray[np.floating]:
    return 10 * np.log10(np.maximum(power, 1e-20))
