"""One delay for a whole pair, found coarse to fine.

Envelopes propose a few delays, to 2 ms. Short excerpts of the waveform then fix each to the
sample. Where the waveform does not survive, the envelopes decide alone, and only on clear
evidence: a wrong shift does more harm than none. A few steady tones have no envelope to go by, and
only they pay for a long correlation of the waveforms.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from skpercept.audio._alignment import fourier
from skpercept.audio._alignment.guide import Guide, waveform_products

_MAX_PROPOSALS = 6
_N_EXCERPTS = 6
_EXCERPT_HOPS = 40
_SEARCH_HOPS = 8
# How far a whitened correlation's peak must stand above its RMS. Chance reaches about 7.
_CLEAR_PEAK = 10.0
# With fewer bins than this, a peak shows the excerpts' taper rather than the sound.
_FEWEST_VOTES = 24
# The share of power that two waveforms have in common, below which they are unrelated.
_RELATED = 0.02
_TONAL = 0.9
_LONG_SAMPLES = 2**19


@dataclass(frozen=True)
class Delay:
    samples: int
    """Positive when the test is late."""
    best_guess: int
    """The envelopes' best proposal, even where the evidence was too weak to act on it."""


def estimate_delay(reference: Guide, test: Guide, *, max_delay_s: float) -> Delay:
    """Find how late the test is."""
    if not (reference.signal.peak and test.signal.peak):
        return Delay(0, 0)
    hop = reference.hop
    max_delay = round(max_delay_s * reference.signal.sample_rate)
    lags, match = _envelope_match(reference, test, max_delay // hop)
    proposals = _proposals(lags, match)
    exact: set[int] = set()
    tonal = False
    for lag in dict.fromkeys([*proposals, 0]):
        if lag not in proposals and exact:  # Zero is searched only when nothing else holds.
            break
        cross = _cross_spectra(reference, test, lag * hop)
        offset = _clear_peak(cross, _SEARCH_HOPS * hop)
        if offset is None:
            tonal = tonal or _is_tonal(cross)
        elif abs(lag * hop + offset) <= max_delay:
            exact.add(lag * hop + offset)
    delay = _best_fitting(reference, test, exact)
    if delay is None and tonal:
        delay = _long_correlation(reference, test, max_delay)
    if delay is not None:
        return Delay(delay, delay)
    best = proposals[0]
    clear = _envelopes_are_clear(reference, test, best, match[best - lags[0]], match[-lags[0]])
    return Delay(best * hop if clear else 0, best * hop)


def _envelope_match(reference: Guide, test: Guide, max_lag: int) -> tuple[NDArray, NDArray]:
    """Lags in hops, and the envelopes' correlation at each."""
    a, b = reference.changes, test.changes
    early, late = min(max_lag, a.shape[1] - 1), min(max_lag, b.shape[1] - 1)
    size = fourier.fast_length(max(a.shape[1] + late, b.shape[1] + early))
    cross = fourier.spectrum(a, size).conj() * fourier.spectrum(b, size)
    lags = np.arange(-early, late + 1)
    return lags, fourier.correlation(cross.sum(axis=0), size)[lags] / np.sqrt(a.size * b.size)


def _proposals(lags: NDArray, match: NDArray) -> list[int]:
    """The best lag, others that come close as they do in repeating music."""
    remaining = match * (1 - 0.01 * np.abs(lags) / len(lags))  # Ties go to the nearer lag.
    floor = 0.7 * remaining.max()
    found: list[int] = []
    while len(found) < _MAX_PROPOSALS and (not found or remaining.max() > max(floor, 0)):
        index = int(remaining.argmax())
        found.append(int(lags[index]))
        remaining[max(0, index - _SEARCH_HOPS) : index + _SEARCH_HOPS + 1] = -np.inf
    return found


@lru_cache(maxsize=8)
def _taper(length: int) -> NDArray:
    return np.sin(np.pi * (np.arange(length) + 0.5) / length).astype(np.float32) ** 2


def _cross_spectra(reference: Guide, test: Guide, guess: int) -> NDArray:
    """``(n_excerpts, n_bins)``, of excerpts around onsets, each scaled by both clips' energy."""
    hop = reference.hop
    first = max(0, -guess // hop)
    last = min(len(reference.energy), len(test.energy) - guess // hop)
    shifted = np.arange(first, last) + guess // hop
    if last <= first or shifted[0] < 0:
        return np.zeros((0, 1), dtype=np.complex64)
    onsets = reference.changes[:, first:last].sum(axis=0) * (test.energy[shifted] > 0)
    bounds = np.unique(np.linspace(0, last - first, _N_EXCERPTS + 1).astype(int))
    length = fourier.fast_length(_EXCERPT_HOPS * hop)
    excerpts = np.empty((2, len(bounds) - 1, length), dtype=np.float32)
    for index in range(len(bounds) - 1):
        centre = first + bounds[index] + int(onsets[bounds[index] : bounds[index + 1]].argmax())
        start = centre * hop - length // 2
        excerpts[0, index] = reference.waveform(start, start + length)
        excerpts[1, index] = test.waveform(start + guess, start + guess + length)
    spectra = fourier.spectrum(excerpts * _taper(length))
    parts = spectra.view(np.float32)
    norms = np.sqrt(np.einsum("abi,abi->ab", parts, parts))[..., None] + np.float32(1e-15)
    return spectra[0].conj() * spectra[1] * (1 / (norms[0] * norms[1]))


def _clear_peak(cross: NDArray, reach: int) -> int | None:
    """The offset within ``reach`` at which the excerpts agree, if they clearly do."""
    if not len(cross):
        return None
    size = np.abs(cross)
    # Whitening sharpens the peak. The floor keeps bins that hold no sound from voting.
    weights = 1 / (size + 1e-4 * size.max(axis=1, keepdims=True) + np.float32(1e-30))
    if (size * weights).sum(axis=1).max() < _FEWEST_VOTES:
        return None
    offsets = np.arange(-reach, reach + 1)
    correlation = np.abs(fourier.correlation((cross * weights).sum(axis=0))[offsets])
    peak = int(correlation.argmax())
    # The median gives the level of chance without counting the peak's own skirts.
    chance = 1.48 * np.partition(correlation, reach)[reach]
    return int(offsets[peak]) if correlation[peak] > _CLEAR_PEAK * chance else None


def _is_tonal(cross: NDArray) -> bool:
    """Whether the excerpts match closely, each at some offset of its own."""
    if not len(cross):
        return False
    best = np.abs(fourier.correlation(cross)).max(axis=1) / 2
    return bool(np.median(best) > _TONAL)


def _long_correlation(reference: Guide, test: Guide, max_delay: int) -> int | None:
    """The peak of the waveforms' correlation, if it is high and far above that at no delay."""
    start = int(np.argmax(reference.energy > 0)) * reference.hop
    stop = min(start + _LONG_SAMPLES, reference.signal.n_samples)
    reach = min(max_delay, 4 * _LONG_SAMPLES)
    first, last = max(0, start - reach), min(test.signal.n_samples, stop + reach)
    if last <= first:
        return None
    a, b = reference.waveform(start, stop).astype(float), test.waveform(first, last).astype(float)
    size = fourier.fast_length(len(a) + len(b))
    lags = np.arange(max(1 - len(a), start - first - reach), min(len(b), start - first + reach + 1))
    correlation = np.abs(
        fourier.correlation(fourier.spectrum(a, size).conj() * fourier.spectrum(b, size), size)[
            lags
        ]
    )
    delay = int(lags[correlation.argmax()]) + first - start
    unexplained = 1 - _fit(reference, test, delay)[0]
    if unexplained > 1 - _TONAL:
        return None
    return delay if unexplained < 0.8 * (1 - _fit(reference, test, 0)[0]) - 1e-6 else 0


def _best_fitting(reference: Guide, test: Guide, delays: set[int]) -> int | None:
    """The delay that explains most of both waveforms; of near equals, the smallest."""
    if not delays or delays == {0}:
        return 0 if delays else None
    fits = {delay: _fit(reference, test, delay) for delay in delays | {0}}
    best = max(fits, key=lambda delay: fits[delay][0])
    fit, in_common = fits[best]
    if fit < _RELATED:
        return None

    def is_as_good(delay: int) -> bool:
        # Another repeat of the music meets other noise, which moves its fit by chance.
        another_repeat = delay in delays and abs(delay - best) > _SEARCH_HOPS * reference.hop
        return fits[delay][0] >= fit - (0.05 if another_repeat else 1e-4) * (1 - in_common) - 1e-6

    return min(filter(is_as_good, fits), key=abs)


def _fit(reference: Guide, test: Guide, delay: int) -> tuple[float, float]:
    """The share of power that is common to the whole clips, and to where they overlap."""
    start = max(0, -delay)
    stop = min(reference.signal.n_samples, test.signal.n_samples - delay)
    both, one, other = waveform_products(reference, test, start, stop, delay)
    covered = _share(reference, start, stop) * _share(test, start + delay, stop + delay)
    in_common = min(both**2 / (one * other), 1.0) if one * other else 0.0
    return in_common * np.sqrt(covered), in_common


def _share(guide: Guide, start: int, stop: int) -> float:
    """The share of a clip's energy that lies between two samples."""
    if stop <= start:
        return 0.0
    first, last = start // guide.hop, -(-stop // guide.hop)
    # Whole hops alone would tell one repeat from another by where the hops happen to fall.
    edges = guide.waveform(first * guide.hop, start), guide.waveform(stop, last * guide.hop)
    outside = sum(float(edge @ edge) for edge in edges) / guide.signal.n_channels
    inside = float(guide.energy[first:last].sum(dtype=np.float64)) - outside
    return max(inside, 0.0) / guide.total_energy


def _envelopes_are_clear(
    reference: Guide, test: Guide, lag: int, match: float, match_at_zero: float
) -> bool:
    """Whether the envelopes agree at ``lag`` beyond chance, and much better than unshifted."""
    first, last = max(0, -lag), min(len(reference.energy), len(test.energy) - lag)
    a, b = reference.changes[:, first:last], test.changes[:, first + lag : last + lag]
    agreement = np.sum(a * b) / max(np.sqrt(np.sum(a * a) * np.sum(b * b)), 1e-20)
    # Envelopes hold some 10 independent values a second, counted where there is sound.
    n_values = 10 * reference.sounding_s(first * reference.hop, last * reference.hop, floor_db=-20)
    beyond_chance = np.arctanh(min(agreement, 0.999)) * np.sqrt(n_values) > 4
    return bool(beyond_chance and agreement > 0.5 and 1 - match_at_zero > 1.25 * (1 - match) + 0.02)
