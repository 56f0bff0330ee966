"""A delay that changes along the pair: clock drift, and audio that was dropped or inserted.

A search over the envelopes gives a path of delays, and the waveform sharpens it. The path
replaces the single delay only if it explains the test far better, its gaps included.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from skpercept.audio._alignment import fourier
from skpercept.audio._alignment.delay import Delay
from skpercept.audio._alignment.guide import Guide, waveform_products
from skpercept.audio._alignment.lag_path import CELL_HOPS, find_path, stretch
from skpercept.audio._alignment.timeline import Timeline

_REACH_HOPS = 640
_MOST_REACH_HOPS = 5000
_PIECE_HOPS = 256
# Steps up to this size are a drifting clock or the path's own coarseness, not lost audio.
_SMOOTH_HOPS = 3
# A path that leaves out more of the sound than this has only picked the parts that suit it.
_MOST_SKIPPED = 0.35


def follow_drift(reference: Guide, test: Guide, delay: Delay) -> Timeline:
    """The timeline that follows the test's drift, or the single delay if there is none."""
    steady = Timeline(reference.signal.n_samples, delays=(delay.samples,))
    if not (reference.signal.peak and test.signal.peak):
        return steady
    if _holds_throughout(reference, test, delay.samples):
        return steady
    centres = [delay.samples // reference.hop]
    if abs(delay.best_guess - delay.samples) > _REACH_HOPS // 4 * reference.hop:
        centres.append(delay.best_guess // reference.hop)
    envelopes = reference.envelopes, _matched_in_level(reference, test, delay.best_guess)
    mismatch = _Mismatch(*envelopes, reference.hop)
    for centre in centres:
        # Far enough to line up the clips' starts, or their ends.
        needed = max(abs(centre), abs(len(test.energy) - len(reference.energy) - centre))
        starts, lags = find_path(*envelopes, centre, min(_REACH_HOPS + needed, _MOST_REACH_HOPS))
        if max(abs(lag * reference.hop - delay.samples) for lag in lags) <= 2 * reference.hop:
            continue
        cuts = _cuts(mismatch, starts, lags)
        coarse = _timeline(reference, cuts, lags, lambda first, last, lag: lag * reference.hop)
        cost = mismatch.total(coarse)
        gain = cost / max(mismatch.total(steady), 1e-9)
        if gain > 0.9 or mismatch.skipped(coarse) > _MOST_SKIPPED:
            continue
        drifting = _timeline(reference, cuts, lags, partial(_sharpened, reference, test))
        if gain < 0.5 and cost < 0.12 * mismatch.of_silence:
            return drifting
        unexplained = _unexplained(reference, test, drifting)
        same_parts = replace(drifting, delays=(delay.samples,) * len(drifting.delays))
        if unexplained < 0.5 and unexplained < 0.6 * _unexplained(reference, test, same_parts):
            return drifting
    return steady


def _holds_throughout(reference: Guide, test: Guide, delay: int) -> bool:
    """Whether the waveforms agree at this delay in every half second of sound that both have."""
    step = _PIECE_HOPS * reference.hop
    n_samples = min(reference.signal.n_samples, test.signal.n_samples - delay)
    faint = 0.01 * _PIECE_HOPS * reference.energy.mean()
    for start in range(max(0, -delay), n_samples, step):
        stop = min(start + step, n_samples)
        both, one, other = waveform_products(reference, test, start, stop, delay)
        if one > faint and both**2 <= 0.7 * one * other:
            return False
    return True


def _matched_in_level(reference: Guide, test: Guide, delay: int) -> NDArray:
    """The test's envelopes at the reference's level, judged where this delay clearly holds.

    Their overall levels would differ by whatever the test lacks or adds.
    """
    n_hops, lag = len(reference.energy) // _PIECE_HOPS * _PIECE_HOPS, delay // reference.hop
    ours, theirs = (
        stretch(guide.envelopes, start, start + n_hops).reshape(2, -1, _PIECE_HOPS)
        for guide, start in ((reference, 0), (test, lag))
    )
    our_means, their_means = ours.mean(axis=2), theirs.mean(axis=2)
    a, b = ours - our_means[..., None], theirs - their_means[..., None]
    both, one, other = (np.einsum("bph,bph->bp", *pair) for pair in ((a, b), (a, a), (b, b)))
    sounding = (our_means > 0.3) & (their_means > 0.03)
    holds = (sounding & (both > 0.98 * np.sqrt(one * other))).all(axis=0)
    if holds.sum() < 2:
        return test.envelopes
    return test.envelopes * np.median(our_means[:, holds] / their_means[:, holds], axis=1)[:, None]


class _Mismatch:
    """How far the two clips' envelopes are apart, hop by hop, at any lag."""

    def __init__(self, reference: NDArray, test: NDArray, hop: int) -> None:
        self.reference, self._test, self.hop = reference, test, hop
        self.loudness = self.reference.sum(axis=0)
        self.of_silence = float(self.loudness.sum())

    def at(self, start: int, stop: int, lag: int) -> NDArray:
        test = stretch(self._test, start + lag, stop + lag)
        return np.abs(self.reference[:, start:stop] - test).sum(axis=0)

    def skipped(self, timeline: Timeline) -> float:
        """The share of the reference's sound that the timeline sets against none of its own."""
        n_test = self._test.shape[1] * self.hop
        ends = (0, max(0, -timeline.delays[0])), (max(0, n_test - timeline.delays[-1]), 2**62)
        left_out = np.zeros(len(self.loudness), dtype=bool)
        for start, stop in (*timeline.gaps, *timeline.insertions, *ends):
            left_out[start // self.hop : stop // self.hop] = True
        return float(self.loudness[left_out].sum()) / self.of_silence

    def total(self, timeline: Timeline) -> float:
        costs = np.zeros(self.reference.shape[1])
        for start, stop, delay in timeline.segments():
            first, last = start // self.hop, stop // self.hop
            costs[first:last] = self.at(first, last, round(delay / self.hop))
        for start, stop in (*timeline.gaps, *timeline.insertions):
            # A jump costs something, or skipping would be a way to match anything.
            hops = slice(start // self.hop, stop // self.hop)
            costs[hops] = 0.25 * self.loudness[hops]
        return float(costs.sum())


def _best_cut(mismatch: _Mismatch, start: int, stop: int, before: int, after: int) -> int:
    """The hop between ``start`` and ``stop`` at the middle of what was dropped or inserted."""
    half = abs(after - before) // 2
    skipped = half if after < before else 0
    sums = np.zeros((3, stop - start + 1))
    rows = [mismatch.at(start, stop, lag) for lag in (before, after)]
    np.cumsum([*rows, mismatch.loudness[start:stop]], axis=1, out=sums[:, 1:])
    cuts = np.arange(stop - start + 1)

    def upto(row: int, offset: int) -> NDArray:
        return sums[row, np.clip(cuts + offset, 0, stop - start)]

    # Where the place is in doubt, as in a pause, the quietest one is taken.
    costs = upto(0, -skipped) - upto(1, skipped) + 0.05 * (upto(2, half) - upto(2, -half))
    margin = min(half, (stop - start) // 2)
    return start + margin + int(costs[margin : len(costs) - margin].argmin())


def _cuts(mismatch: _Mismatch, starts: list[int], lags: list[int]) -> list[int]:
    """Place each step of the path to the hop."""
    stops = [*starts[1:], mismatch.reference.shape[1]]
    cuts = [0]
    for index, (before, after) in enumerate(pairwise(lags)):
        reach = abs(after - before) + 2 * CELL_HOPS
        low = max(cuts[-1], stops[index] - reach)
        high = max(low, min(stops[index + 1], stops[index] + reach))
        cuts.append(_best_cut(mismatch, low, high, before, after))
    return cuts[1:]


def _timeline(
    reference: Guide, cuts: list[int], lags: list[int], delay_of: Callable[[int, int, int], int]
) -> Timeline:
    """Turn a path into a timeline on which dropped and inserted audio count."""
    hop, n_hops = reference.hop, len(reference.energy)
    pieces: list[tuple[int, int]] = []
    gaps, insertions = [], []
    start = 0
    for cut, lag, following in zip([*cuts, n_hops], lags, [*lags[1:], lags[-1]], strict=True):
        step = following - lag
        half = abs(step) // 2 if abs(step) > _SMOOTH_HOPS else 0
        end = max(start, cut - half if step > 0 else cut)
        for first in range(start, end, _PIECE_HOPS):
            pieces.append((first * hop, delay_of(first, min(first + _PIECE_HOPS, end), lag)))
        start = end
        if half and step < 0:
            gaps.append((max(0, cut - half) * hop, (cut + half) * hop))
        elif half and end < n_hops:
            # What was inserted has no place of its own, so it covers its neighbours.
            pieces.append((end * hop, (lag + half) * hop))
            start = min(max(end, cut + half), n_hops)
            insertions.append((end * hop, start * hop))
    kept = [p for i, p in enumerate(pieces) if i == 0 or p[1] != pieces[i - 1][1]]
    first_samples, delays = zip(*kept, strict=True)
    return Timeline(
        reference.signal.n_samples, (0, *first_samples[1:]), delays, tuple(gaps), tuple(insertions)
    )


def _sharpened(reference: Guide, test: Guide, first: int, last: int, lag: int) -> int:
    """The delay in samples near ``lag`` at which a piece's waveforms agree, if there is one."""
    hop = reference.hop
    centre = first + int(reference.envelopes[:, first:last].sum(axis=0).argmax())
    start, stop = max(first, centre - 16) * hop, min(last, centre + 16) * hop
    reach = _SMOOTH_HOPS * hop
    a = np.diff(reference.waveform(start, stop))
    b = np.diff(test.waveform(start + lag * hop - reach, stop + lag * hop + reach))
    size = fourier.fast_length(len(b))
    products = fourier.correlation(
        fourier.spectrum(a, size).conj() * fourier.spectrum(b, size), size
    )[: 2 * reach + 1]
    sums = np.concatenate([[0], np.cumsum(b * b, dtype=np.float64)])
    shared = products**2 / np.maximum(np.dot(a, a) * (sums[len(a) :] - sums[: -len(a)]), 1e-12)
    best = int(shared.argmax())
    return lag * hop + (best - reach if shared[best] > 0.5 else 0)


def _unexplained(reference: Guide, test: Guide, timeline: Timeline) -> float:
    """The share of the waveforms' power that they do not have in common on this timeline."""
    totals = np.zeros(3)
    skipped = np.array([*timeline.gaps, *timeline.insertions], dtype=np.int64).reshape(-1, 2)
    for start, stop, delay in timeline.segments():
        # What was dropped or inserted lies at a segment's ends, or covers it.
        start = int(skipped[skipped[:, 0] <= start, 1].max(initial=start))
        stop = int(skipped[skipped[:, 1] >= stop, 0].min(initial=stop))
        totals += waveform_products(reference, test, start, stop, delay)
    return 1 - totals[0] ** 2 / max(totals[1] * totals[2], 1e-30)
