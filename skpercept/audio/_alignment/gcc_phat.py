"""Comparing short excerpts of two waveforms by GCC-PHAT.

GCC-PHAT is generalised cross-correlation with the phase transform: each bin of the cross-spectrum
is divided by its magnitude. All frequencies then count equally, which makes the peak at the true
delay sharp, whatever the spectrum of the sound. It needs a test that preserves the waveform.
"""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from skpercept.audio._alignment import dsp
from skpercept.audio._alignment.features import DECIMATED_SAMPLES_PER_HOP, AlignmentFeatures

# An excerpt whose envelope (see _envelopes) reaches this z-score shows a delay on its own.
CLEAR_PEAK_Z = 6.0

# Stage 2 judges a delay by this many excerpts of 80 ms, and searches within 24 ms of it.
_N_EXCERPTS = 6
_EXCERPT_HOPS = 10
_SEARCH_RADIUS_HOPS = 3


def onset_cross_spectra(
    reference: AlignmentFeatures, test: AlignmentFeatures, delay: int, within: range | None = None
) -> NDArray:
    """Return the cross-spectra of a few excerpts, with ``delay`` removed from the test.

    The hops at which both clips have sound are split into equal parts, and an excerpt is taken at
    the strongest onset of each part. ``within`` limits this to some hops of the reference.
    """
    lag = delay // reference.hop
    start, stop = max(0, -lag), min(reference.n_hops, test.n_hops - lag)
    if within is not None:
        start, stop = max(start, within.start), min(stop, within.stop)
    hops = np.arange(start, stop)
    hops = hops[(reference.energy[hops] > 0) & (test.energy[hops + lag] > 0)]
    strength = reference.onset_strength[hops]
    bounds = sorted({len(hops) * part // _N_EXCERPTS for part in range(_N_EXCERPTS + 1)})
    onsets = hops[[low + strength[low:high].argmax() for low, high in pairwise(bounds)]]
    return _cross_spectra(reference, test, onsets, np.full(len(onsets), delay), _EXCERPT_HOPS)


# Bins with a longer period (below about 40 Hz) hold DC and rumble, and are set to zero.
_LONGEST_PERIOD_HOPS = 3


def _cross_spectra(
    reference: AlignmentFeatures,
    test: AlignmentFeatures,
    centre_hops: NDArray,
    delays: NDArray,
    excerpt_hops: int,
) -> NDArray:
    """Return ``(n_excerpts, n_bins)`` cross-spectra, of spectra that are scaled to unit norm."""
    length = excerpt_hops * reference.hop
    excerpts = np.empty((2, len(centre_hops), length), dtype=np.float32)
    for index, (hop, delay) in enumerate(zip(centre_hops.tolist(), delays.tolist(), strict=True)):
        start = hop * reference.hop - length // 2
        excerpts[0, index] = reference.waveform(start, start + length)
        excerpts[1, index] = test.waveform(start + delay, start + delay + length)
    excerpts *= dsp.hann_window(length)
    spectra = dsp.spectrum(excerpts)
    spectra[..., : excerpt_hops // _LONGEST_PERIOD_HOPS] = 0
    parts = spectra.view(np.float32)
    norms = np.sqrt(np.vecdot(parts, parts))[..., None] + np.float32(1e-15)
    return spectra[0].conj() * spectra[1] * (1 / (norms[0] * norms[1]))


# PHAT would raise nearly empty bins to full weight. To prevent that, a floor is added to the
# magnitude that it divides by. The floor is this share of the excerpt's strongest bin.
_SUMMED_PHAT_FLOOR = 1e-4  # -40 dB, for summed_peak_offset
_ENVELOPE_PHAT_FLOOR = 1e-6  # -60 dB, for _envelopes


def _phat_weights(magnitudes: NDArray, floor: float) -> NDArray:
    return 1 / (magnitudes + floor * magnitudes.max(axis=1, keepdims=True) + np.float32(1e-30))


# With fewer bins above the floor, a peak comes from the Hann window and not from the sound.
_MIN_OCCUPIED_BINS = 48
# The ratio of the peak to the median magnitude of the correlation. Chance reaches about 10.
_MIN_PEAK_TO_MEDIAN = 15.0


def summed_peak_offset(cross_spectra: NDArray, hop: int) -> int | None:
    """Return the remaining delay in samples, or None if the excerpts' sum has no clear peak.

    The peak may be negative, so a test with inverted polarity is found too.
    """
    magnitudes = np.abs(cross_spectra)
    weights = _phat_weights(magnitudes, _SUMMED_PHAT_FLOOR)
    n_occupied_bins = np.vecdot(magnitudes, weights)
    if n_occupied_bins.max(initial=0) < _MIN_OCCUPIED_BINS:
        return None
    correlation = dsp.circular_correlation((cross_spectra * weights).sum(axis=0))
    radius = _SEARCH_RADIUS_HOPS * hop
    heights = np.abs(correlation[np.arange(-radius, radius + 1)])
    median = np.partition(heights, radius)[radius]
    return int(heights.argmax()) - radius if heights.max() > _MIN_PEAK_TO_MEDIAN * median else None


def _envelopes(cross_spectra: NDArray, excerpt_hops: int, radius_hops: int) -> NDArray:
    """Return the Hilbert envelope of each excerpt's GCC-PHAT, below 4 kHz, as z-scores.

    There is a column for each decimated sample within the radius, and the middle column is an
    offset of zero. A phase shift in the test does not move the envelope's peak.

    Each row is standardised by its own mean and deviation, so a peak scores high only if it is the
    only one. A vocoder's output correlates with the voice at every pitch period, and so scores low.
    """
    length = excerpt_hops * DECIMATED_SAMPLES_PER_HOP
    radius = radius_hops * DECIMATED_SAMPLES_PER_HOP
    low_band = cross_spectra[:, : length // 2]
    weights = _phat_weights(np.abs(low_band), _ENVELOPE_PHAT_FLOOR)
    # The inverse FFT of the positive frequencies alone is the analytic signal.
    analytic = np.fft.ifft(low_band * weights, length, norm="ortho")
    heights = np.abs(analytic[:, np.arange(-radius, radius + 1)])
    heights -= heights.mean(axis=1, keepdims=True)
    return heights / np.sqrt(np.vecdot(heights, heights)[:, None] / heights.shape[1] + 1e-12)


# Stage 4 searches within 40 ms of each delay. It takes a few excerpts at a time to bound memory.
_LOCAL_SEARCH_RADIUS_HOPS = 5
_EXCERPTS_PER_BATCH = 8


def envelope_batches(
    reference: AlignmentFeatures,
    test: AlignmentFeatures,
    centre_hops: NDArray,
    delays: NDArray,
    excerpt_hops: int,
) -> Iterator[NDArray]:
    """Yield the envelopes (see ``_envelopes``) of many excerpts, each around its own delay."""
    for start in range(0, len(centre_hops), _EXCERPTS_PER_BATCH):
        batch = slice(start, start + _EXCERPTS_PER_BATCH)
        spectra = _cross_spectra(reference, test, centre_hops[batch], delays[batch], excerpt_hops)
        yield _envelopes(spectra, excerpt_hops, _LOCAL_SEARCH_RADIUS_HOPS)


# An excerpt supports a delay if its envelope has this z-score there.
_MIN_SUPPORT_Z = 3.5
# It contradicts the delay if it has a clear peak, and less than this share of that height there.
_MIN_SHARE_OF_CLEAR_PEAK = 0.75
# What support() returns in place of a share if any excerpt contradicts the delay.
CONTRADICTED = -1
# More than this share of the excerpts, which is 4 of 6, confirms a delay.
CONFIRMING_SUPPORT = 0.6


def support(cross_spectra: NDArray, offset_decimated: int) -> float:
    """Return the share of excerpts that support an offset, or ``CONTRADICTED`` if any is against.

    The offset is in decimated samples.
    """
    envelopes = _envelopes(cross_spectra, _EXCERPT_HOPS, _SEARCH_RADIUS_HOPS)
    highest = envelopes.max(axis=1)
    at_offset = envelopes[:, envelopes.shape[1] // 2 + offset_decimated]
    if np.any((highest > CLEAR_PEAK_Z) & (at_offset < _MIN_SHARE_OF_CLEAR_PEAK * highest)):
        return CONTRADICTED
    return np.sum(at_offset > _MIN_SUPPORT_Z) / max(len(at_offset), 1)


def confirms_delay(
    reference: AlignmentFeatures, test: AlignmentFeatures, delay: int, within: range
) -> bool:
    """Return whether excerpts from these hops of the reference confirm exactly this delay."""
    return support(onset_cross_spectra(reference, test, delay, within), 0) > CONFIRMING_SUPPORT


def waveform_is_preserved(
    reference: AlignmentFeatures, test: AlignmentFeatures, delay: int
) -> bool:
    """Return whether all excerpts but one have a clear peak, each anywhere near this delay."""
    cross_spectra = onset_cross_spectra(reference, test, delay)
    highest = _envelopes(cross_spectra, _EXCERPT_HOPS, _SEARCH_RADIUS_HOPS).max(axis=1)
    return bool(np.sum(highest > CLEAR_PEAK_Z) >= _N_EXCERPTS - 1)
