"""What the waveform says about a delay, where it survives: one delay, to the sample.

Short excerpts around onsets fix each guess, and the whole waveforms choose among them. A few
steady tones have no onsets, and only they pay for a long correlation.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from skpercept.audio._alignment import fourier
from skpercept.audio._alignment.features import HOP_TICKS, AlignmentFeatures

_N_EXCERPTS = 6
_EXCERPT_HOPS, _REACH_HOPS = 10, 3
# How far a whitened correlation's peak must stand above its median. Chance reaches about 10.
_CLEAR_PEAK = 15.0
# With fewer bins than this, a peak shows the excerpts' taper rather than the sound.
_FEWEST_VOTES = 48
# The share of power that two waveforms have in common, below which they are unrelated.
_RELATED = 0.02
_TONAL = 0.9
# How far a single excerpt's peak must stand out, and the share of excerpts that settles a delay.
LONE_PEAK, _MOST = 6.0, 0.6
_PIECE_HOPS = 32
_LONG_SAMPLES = 2**19


@dataclass(frozen=True)
class Match:
    """How the waveforms agree at one delay."""

    delay: int
    in_common: float
    """The share of their power, where they overlap."""
    fit: float
    """The same, less for what lies outside the overlap."""
    unanimous: bool
    """Whether most excerpts show this delay by themselves, and none shows another."""
    throughout: bool
    """Whether they agree wherever the reference has sound, so that nothing is left to find."""


def find_exact(
    reference: AlignmentFeatures, test: AlignmentFeatures, guesses: list[int], max_delay: int
) -> Match | None:
    """The best of the delays at which the waveforms agree, near any of the guesses."""
    found: dict[int, float] = {}
    tonal = False
    for guess in guesses:
        cross = _excerpts(reference, test, guess, range(reference.n_hops))
        offset = _clear_peak(cross, _REACH_HOPS * reference.hop)
        if offset is None:
            tonal = tonal or _is_tonal(cross)
        elif abs(guess + offset) <= max_delay:
            found[guess + offset] = _support(cross, round(offset / reference.tick))
    matches = [_match(reference, test, *item) for item in found.items()]
    if tonal and not found:
        matches = [_match(reference, test, _long_correlation(reference, test, max_delay), 0)]
        matches = [match for match in matches if match.in_common > _TONAL]
    best = max(matches, key=lambda match: match.fit, default=None)
    if best is None or (best.fit < _RELATED and best.in_common < 10 * _RELATED):
        return None
    if 0 not in found and abs(best.delay) < reference.hop:  # Only the same samples can tell.
        matches.append(_match(reference, test, 0, found.get(best.delay, 0), within=best.delay))
    elif not found:
        matches.append(_match(reference, test, 0, 0))

    def is_as_good(match: Match) -> bool:
        # Another repeat of the music meets other noise, which moves its fit by chance.
        if match.delay in found and abs(match.delay - best.delay) > reference.hop:
            return match.fit >= best.fit * (1 - 0.05 * (1 - best.in_common) - 1e-3)
        return match.fit >= best.fit - (1e-4 if found else 0.25) * (1 - best.in_common) - 1e-6

    return min(filter(is_as_good, matches), key=lambda match: abs(match.delay))


def _excerpts(
    reference: AlignmentFeatures, test: AlignmentFeatures, delay: int, within: range
) -> NDArray:
    """The cross-spectra at a few onsets, spread over some hops where both clips have sound."""
    lag = delay // reference.hop
    hops = np.arange(max(within.start, -lag), min(within.stop, reference.n_hops, test.n_hops - lag))
    hops = hops[(reference.energy[hops] > 0) & (test.energy[hops + lag] > 0)]
    strength = reference.rises[hops]
    bounds = sorted({len(hops) * part // _N_EXCERPTS for part in range(_N_EXCERPTS + 1)})
    hops = hops[[first + strength[first:last].argmax() for first, last in pairwise(bounds)]]
    return _cross_spectra(reference, test, hops, np.full(len(hops), delay), _EXCERPT_HOPS)


def _cross_spectra(
    reference: AlignmentFeatures,
    test: AlignmentFeatures,
    hops: NDArray,
    delays: NDArray,
    n_hops: int,
) -> NDArray:
    """``(n_excerpts, n_bins)``, of excerpts around some hops, scaled by both clips' energy."""
    length = n_hops * reference.hop
    excerpts = np.empty((2, len(hops), length), dtype=np.float32)
    for index, (hop, delay) in enumerate(zip(hops.tolist(), delays.tolist(), strict=True)):
        start = hop * reference.hop - length // 2
        excerpts[0, index] = reference.waveform(start, start + length)
        excerpts[1, index] = test.waveform(start + delay, start + delay + length)
    excerpts *= fourier.taper(length)
    spectra = fourier.spectrum(excerpts)
    spectra[..., : n_hops // 3] = 0  # An offset, and rumble.
    parts = spectra.view(np.float32)
    norms = np.sqrt(np.vecdot(parts, parts))[..., None] + np.float32(1e-15)
    return spectra[0].conj() * spectra[1] * (1 / (norms[0] * norms[1]))


def _whitening(cross: NDArray, floor: float) -> tuple[NDArray, NDArray]:
    """Weights that sharpen a correlation's peak, and how many bins have sound enough to vote."""
    size = np.abs(cross)
    weights = 1 / (size + floor * size.max(axis=1, keepdims=True) + np.float32(1e-30))
    return weights, np.vecdot(size, weights)


def _clear_peak(cross: NDArray, reach: int) -> int | None:
    """The offset within ``reach`` at which the excerpts together agree, if they clearly do."""
    weights, votes = _whitening(cross, 1e-4)
    if votes.max(initial=0) < _FEWEST_VOTES:
        return None
    correlation = fourier.correlation((cross * weights).sum(axis=0))
    heights = np.abs(correlation[np.arange(-reach, reach + 1)])
    clear = heights.max() > _CLEAR_PEAK * np.partition(heights, reach)[reach]
    return int(heights.argmax()) - reach if clear else None


def _agreement(cross: NDArray, n_hops: int, reach_hops: int) -> NDArray:
    """Each excerpt's agreement at each tick within reach, in standard deviations of its own.

    It is the envelope of the whitened correlation, which no phase shift moves. A voice agrees
    with its vocoded self at every period of its pitch, so only a lone peak stands out.
    """
    n_ticks, reach = n_hops * HOP_TICKS, reach_hops * HOP_TICKS
    cross = cross[:, : n_ticks // 2]
    weights = _whitening(cross, 1e-6)[0]
    analytic = np.fft.ifft(cross * weights, n_ticks, norm="ortho")
    heights = np.abs(analytic[:, np.arange(-reach, reach + 1)])
    heights -= heights.mean(axis=1, keepdims=True)
    return heights / np.sqrt(np.vecdot(heights, heights)[:, None] / heights.shape[1] + 1e-12)


def agreements(
    reference: AlignmentFeatures,
    test: AlignmentFeatures,
    hops: NDArray,
    delays: NDArray,
    n_hops: int,
) -> Iterator[NDArray]:
    """The agreement of many excerpts within 5 hops of their delays, a few at a time."""
    for first in range(0, len(hops), 8):
        batch = hops[first : first + 8], delays[first : first + 8]
        yield _agreement(_cross_spectra(reference, test, *batch, n_hops), n_hops, 5)


def survives(reference: AlignmentFeatures, test: AlignmentFeatures, delay: int) -> bool:
    """Whether nearly all excerpts clearly agree near a delay, if each at an offset of its own."""
    cross = _excerpts(reference, test, delay, range(reference.n_hops))
    return bool(np.sum(_agreement(cross, _EXCERPT_HOPS, _REACH_HOPS).max(axis=1) > LONE_PEAK) > 4)


def holds(reference: AlignmentFeatures, test: AlignmentFeatures, delay: int, hops: range) -> bool:
    """Whether the waveforms clearly agree at this very delay over some hops."""
    return _support(_excerpts(reference, test, delay, hops), 0) > _MOST


def _support(cross: NDArray, offset: int) -> float:
    """The share of excerpts that show this tick, or -1 if one clearly prefers another."""
    heights = _agreement(cross, _EXCERPT_HOPS, _REACH_HOPS)
    best, here = heights.max(axis=1), heights[:, heights.shape[1] // 2 + offset]
    dissent = np.any((best > LONE_PEAK) & (here < 0.75 * best))
    return -1 if dissent else np.sum(here > 3.5) / max(len(here), 1)


def _is_tonal(cross: NDArray) -> bool:
    """Whether most excerpts match closely, each at some offset of its own."""
    close = np.abs(fourier.correlation(cross)).max(axis=1) / 2 > _TONAL
    return bool(2 * close.sum() > len(close))


def _long_correlation(reference: AlignmentFeatures, test: AlignmentFeatures, max_delay: int) -> int:
    start = int(np.argmax(reference.energy > 0)) * reference.hop
    stop = min(start + _LONG_SAMPLES, reference.signal.n_samples)
    reach = min(max_delay, 2 * _LONG_SAMPLES)
    low, high = max(-reach, 1 - stop), min(reach, max(0, test.signal.n_samples - start))
    a, b = reference.waveform(start, stop), test.waveform(start + low, stop + high)
    products = fourier.cross_correlation(a.astype(float), b.astype(float), 0, high - low)
    return low + int(np.abs(products).argmax())


def _match(
    reference: AlignmentFeatures,
    test: AlignmentFeatures,
    delay: int,
    support: float,
    within: int | None = None,
) -> Match:
    """How the waveforms agree where they overlap, or where they do at the delay ``within``."""
    hop, edge = reference.hop, delay if within is None else within
    start, stop = max(0, -edge), min(reference.signal.n_samples, test.signal.n_samples - edge)
    n_hops = max(1, (stop - start) // hop)
    products, ones = np.zeros((3, n_hops)), np.ones(hop, dtype=np.float32)
    for first, last in reference.blocks(0, n_hops):
        a, b = reference.hops(first, last, start), test.hops(first, last, start + delay)
        # About each hop's mean, which leaves out an offset and rumble.
        ours, theirs = np.vecdot(a, ones), np.vecdot(b, ones)
        products[:, first:last] = np.vecdot(a, b), np.vecdot(a, a), np.vecdot(b, b)
        products[:, first:last] -= np.array([ours * theirs, ours**2, theirs**2]) / hop
    both, one, other = np.add.reduceat(products, range(0, n_hops, _PIECE_HOPS), axis=1)
    faint = one < 0.003 * _PIECE_HOPS * reference.energy.mean()
    # Noise lowers a piece's correlation but not its gain; a change of level does the opposite.
    gain = both.sum() / (one.sum() + 1e-30)
    agree = (both**2 > 0.5 * one * other) | (both * gain > 0.7 * gain**2 * one)
    in_common = min(both.sum() ** 2 / max(one.sum() * other.sum(), 1e-60), 1.0)
    throughout = np.all(faint | agree) and (support > _MOST or (support >= 0 and in_common > 0.5))
    covered = _share(reference, start, stop) * _share(test, start + edge, stop + edge)
    return Match(delay, in_common, in_common * covered**0.5, support > _MOST, bool(throughout))


def _share(guide: AlignmentFeatures, start: int, stop: int) -> float:
    """The share of a clip's energy that lies between two samples."""
    first, last = start // guide.hop, -(-stop // guide.hop)
    # Whole hops alone would tell one repeat from another by where the hops happen to fall.
    edges = guide.waveform(first * guide.hop, start), guide.waveform(stop, last * guide.hop)
    inside = guide.moments[1, first:last].sum() - sum(edge @ edge for edge in edges)
    return max(float(inside), 0) / (float(guide.moments[1].sum()) + 1e-30) if stop > start else 0
