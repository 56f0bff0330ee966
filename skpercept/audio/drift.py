"""A delay that changes along the pair: clock drift, and audio that was dropped or inserted.

A search over the envelopes gives a path of delays, and the waveform sharpens it. The path
replaces the single delay only if it explains the test far better, its gaps included.
"""

from collections.abc import Callable
from functools import partial
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from skpercept._jit import kernel
from skpercept.audio.delay import Delay
from skpercept.audio.guide import Guide, waveform_products
from skpercept.audio.timeline import Timeline

_CELL_HOPS = 16
_REACH_HOPS = 640
# The search restarts around the latest delay this often, so a drift may grow without bound.
_CHUNK_CELLS = 1024
_JUMP_COST = 0.7
_COST_PER_HOP = 0.012
_PIECE_HOPS = 256
# Steps up to this size are a drifting clock or the path's own coarseness, not lost audio.
_SMOOTH_HOPS = 3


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
    mismatch = _Mismatch(reference, test)
    for centre in centres:
        starts, lags = _path(reference, test, centre)
        if max(abs(lag * reference.hop - delay.samples) for lag in lags) <= 2 * reference.hop:
            continue
        cuts = _cuts(mismatch, starts, lags)
        coarse = _timeline(reference, cuts, lags, lambda first, last, lag: lag * reference.hop)
        cost = mismatch.total(coarse)
        gain = cost / max(mismatch.total(steady), 1e-9)
        if gain > 0.9:
            continue
        drifting = _timeline(reference, cuts, lags, partial(_sharpened, reference, test))
        if gain < 0.5 and cost < 0.12 * mismatch.of_silence:
            return drifting
        unexplained = _unexplained(reference, test, drifting)
        if unexplained < 0.5 and unexplained < 0.6 * _unexplained(reference, test, steady):
            return drifting
    return steady


def _holds_throughout(reference: Guide, test: Guide, delay: int) -> bool:
    """Whether the waveforms agree at this delay in every half second that has sound."""
    step = _PIECE_HOPS * reference.hop
    n_samples = reference.signal.n_samples
    faint = 0.01 * _PIECE_HOPS * reference.energy.mean()
    for start in range(0, n_samples, step):
        stop = min(start + step, n_samples)
        both, one, other = waveform_products(reference, test, start, stop, delay)
        if one > faint and both**2 <= 0.7 * one * other:
            return False
    return True


class _Mismatch:
    """How far the two clips' envelopes are apart, hop by hop, at any lag."""

    def __init__(self, reference: Guide, test: Guide) -> None:
        self.reference, self.hop = reference.envelopes, reference.hop
        self._test = test
        self.loudness = self.reference.sum(axis=0)
        self.of_silence = float(self.loudness.sum())

    def at(self, start: int, stop: int, lag: int) -> NDArray:
        test = _stretch(self._test, start + lag, stop + lag)
        return np.abs(self.reference[:, start:stop] - test).sum(axis=0)

    def total(self, timeline: Timeline) -> float:
        costs = np.zeros(self.reference.shape[1])
        for start, stop, delay in timeline.segments():
            first, last = start // self.hop, stop // self.hop
            costs[first:last] = self.at(first, last, round(delay / self.hop))
        for start, stop in timeline.gaps:
            # A gap costs something, or skipping would be a way to match anything.
            hops = slice(start // self.hop, stop // self.hop)
            costs[hops] = 0.25 * self.loudness[hops]
        return float(costs.sum())


@kernel
def _cheapest_path(test: NDArray, reference: NDArray, n_shifts: int) -> NDArray:
    """Viterbi search for each cell's shift ``k``, which sets hop ``t`` by ``reference[t + k]``."""
    n_cells = -(-test.shape[1] // _CELL_HOPS)
    history = np.empty((n_cells + 1, n_shifts), dtype=np.float32)
    per_hop, jump = np.float32(_COST_PER_HOP), np.float32(_JUMP_COST)
    ramp = np.arange(n_shifts).astype(np.float32) * per_hop
    history[0] = np.abs(ramp - ramp[n_shifts // 2]) * np.float32(0.1)
    for cell in range(n_cells):
        before, costs = history[cell], history[cell + 1]
        # Two running minima give the cheapest jump to every shift in linear time.
        from_below = from_above = np.float32(np.inf)
        costs[:] = before
        for up in range(n_shifts):
            down = np.uint64(n_shifts - 1 - up)
            from_below = min(from_below, before[up] - ramp[up])
            from_above = min(from_above, before[down] + ramp[down])
            costs[up] = min(costs[up], from_below + ramp[up] + jump)
            costs[down] = min(costs[down], from_above - ramp[down] + jump)
        for hop in range(cell * _CELL_HOPS, min((cell + 1) * _CELL_HOPS, test.shape[1]), 2):
            low, high = reference[0, hop : hop + n_shifts], reference[1, hop : hop + n_shifts]
            own_low, own_high = test[0, hop], test[1, hop]
            for k in range(n_shifts):
                costs[k] += abs(low[k] - own_low) + abs(high[k] - own_high)
    path = np.empty(n_cells, dtype=np.int64)
    shift = history[n_cells].argmin()
    for cell in range(n_cells - 1, -1, -1):
        path[cell] = shift
        before = history[cell]
        staying, n_cheaper = before[shift] - jump, 0
        for k in range(n_shifts):
            n_cheaper += before[k] + abs(ramp[k] - ramp[shift]) < staying
        if n_cheaper:
            shift = (before + np.abs(ramp - ramp[shift])).argmin()
    return path


def _path(reference: Guide, test: Guide, lag: int) -> tuple[list[int], list[int]]:
    """About where on the reference each stretch of constant lag starts, and its lag, in hops.

    The search runs along the test, since dropped audio leaves every part of that matched.
    """
    n_hops = test.envelopes.shape[1]
    parts = []
    for start in range(0, n_hops, _CHUNK_CELLS * _CELL_HOPS):
        # Looking past the chunk keeps its last cells from being guesses.
        stop = min(start + (_CHUNK_CELLS + 64) * _CELL_HOPS, n_hops)
        highest = lag + _REACH_HOPS
        shifts = _cheapest_path(
            _stretch(test, start, stop),
            _stretch(reference, start - highest, stop - lag + _REACH_HOPS),
            2 * _REACH_HOPS + 1,
        )
        parts.append(highest - shifts[:_CHUNK_CELLS])
        lag = int(parts[-1][-1])
    lags = _without_detours(np.concatenate(parts))
    cells = np.flatnonzero(np.diff(lags)) + 1
    middles = np.maximum.accumulate(cells * _CELL_HOPS - (lags[cells - 1] + lags[cells]) // 2)
    starts, lags = np.append(0, middles), np.append(lags[0], lags[cells])
    n_reference = len(reference.energy)
    inside = np.diff(np.append(np.clip(starts, 0, n_reference), n_reference)) > 0
    return [0, *starts[inside][1:].tolist()], lags[inside].tolist()


def _without_detours(lags: NDArray) -> NDArray:
    """Undo short trips there and back, which match inserted sound or a dropout to a likeness."""
    starts = np.flatnonzero(np.diff(lags)) + 1
    for start, stop in pairwise(starts):
        out, back = lags[start] - lags[start - 1], lags[stop] - lags[start]
        if out * back < 0 and stop - start <= 4 + abs(out + back) // _CELL_HOPS:
            lags[start:stop] = lags[start - 1]
    return lags


def _stretch(guide: Guide, start: int, stop: int) -> NDArray:
    """The envelopes between two hops, with silence outside the clip."""
    out = np.zeros((2, stop - start), dtype=np.float32)
    first, last = max(start, 0), min(stop, guide.envelopes.shape[1])
    if first < last:
        out[:, first - start : last - start] = guide.envelopes[:, first:last]
    return out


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
        reach = abs(after - before) + 2 * _CELL_HOPS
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
    gaps = []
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
    kept = [p for i, p in enumerate(pieces) if i == 0 or p[1] != pieces[i - 1][1]]
    first_samples, delays = zip(*kept, strict=True)
    return Timeline(reference.signal.n_samples, (0, *first_samples[1:]), delays, tuple(gaps))


def _sharpened(reference: Guide, test: Guide, first: int, last: int, lag: int) -> int:
    """The delay in samples near ``lag`` at which a piece's waveforms agree, if there is one."""
    hop = reference.hop
    centre = first + int(reference.envelopes[:, first:last].sum(axis=0).argmax())
    start, stop = max(first, centre - 16) * hop, min(last, centre + 16) * hop
    reach = _SMOOTH_HOPS * hop
    a = np.diff(reference.waveform(start, stop))
    b = np.diff(test.waveform(start + lag * hop - reach, stop + lag * hop + reach))
    size = fft.next_fast_len(len(b), real=True)
    products = fft.irfft(fft.rfft(a, size).conj() * fft.rfft(b, size), size)[: 2 * reach + 1]
    sums = np.concatenate([[0], np.cumsum(b * b, dtype=np.float64)])
    shared = products**2 / np.maximum(np.dot(a, a) * (sums[len(a) :] - sums[: -len(a)]), 1e-12)
    best = int(shared.argmax())
    return lag * hop + (best - reach if shared[best] > 0.5 else 0)


def _unexplained(reference: Guide, test: Guide, timeline: Timeline) -> float:
    """The share of the waveforms' power that they do not have in common on this timeline."""
    totals = np.zeros(3)
    for start, stop, delay in timeline.segments():
        totals += waveform_products(reference, test, start, stop, delay)
    return 1 - totals[0] ** 2 / max(totals[1] * totals[2], 1e-30)
