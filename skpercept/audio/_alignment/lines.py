"""From a path's runs to the fewest straight lines: one clock error, and a delay for each segment.

Every third of a second is measured twice, by its waveform and by its spectral changes. The
waveform is a hundred times as precise, and is believed wherever it is clear.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from skpercept.audio._alignment import waveform
from skpercept.audio._alignment.features import HOP_TICKS, AlignmentFeatures, stretch
from skpercept.audio._alignment.path import CELL, Run, evidence

# A larger error is a change of pitch or tempo, which a listener may hear.
_MOST_ERROR = 0.002
_PIECE_CELLS, _GROUP_PIECES = 5, 26
_REACH_HOPS, _EXCERPT_HOPS, _DETOUR_HOPS = 6, 24, 48
# In hops. Wow of 1% at 0.5 Hz moves the delay by 6.4 ms, and is damage that must be left in.
_LEAST_STEP, _LEAST_EXACT_STEP = 0.93, 0.125


@dataclass
class Segment:
    """Over these hops, reference sample ``t`` is test sample ``(1 + clock) * t + delay``."""

    first: int
    last: int
    delay: float
    weight: float
    exact: bool
    """Whether the waveform gave the delay."""
    steady: bool
    """Whether the waveform keeps to this line."""


@dataclass(frozen=True)
class _Pieces:
    """Short stretches of the runs, in groups that each lie within one run."""

    times: NDArray
    delays: NDArray
    """Those of their runs, in samples."""
    groups: NDArray

    @cached_property
    def firsts(self) -> NDArray:
        return np.searchsorted(self.groups, np.arange(self.groups[-1] + 1))

    def sums(self, values: NDArray) -> NDArray:
        return np.add.reduceat(values, self.firsts)

    def means(self, values: NDArray, weights: NDArray) -> NDArray:
        return self.sums(values * weights) / self.sums(weights)


class Lines(NamedTuple):
    clock: float
    """The error of the test's clock, such as 0.0002 for 200 ppm."""
    segments: list[Segment]
    lateness: float
    """The samples by which reverberation was judged to delay the spectrum."""


def fit_lines(reference: AlignmentFeatures, test: AlignmentFeatures, runs: list[Run]) -> Lines:
    """The lines that the runs lie on."""
    hop = reference.hop
    pieces, spans, curves = _cut(reference, test, runs)
    rough, weights, lateness = _by_spectrum(pieces, curves, hop)
    rough -= lateness
    pieces = replace(pieces, delays=pieces.delays - round(lateness))
    fine, sharpness, clear, steady = _by_waveform(reference, test, pieces, rough)

    trusted = sharpness * steady[pieces.groups]
    if pieces.sums(weights) @ steady > 0.3 * weights.sum():
        clock = _clock(pieces, fine, trusted + 1e-9, _LEAST_EXACT_STEP * hop, hop / HOP_TICKS / 2)
    else:
        clock = _clock(pieces, rough, weights, 0.6 * hop, 0.3 * hop)
    exact = pieces.means(fine - clock * pieces.times, sharpness)
    delays = pieces.means(rough - clock * pieces.times, weights)
    if clear.any():  # Where both are known, they show how late the spectrum still is.
        delays = np.where(clear, exact, delays - np.median((delays - exact)[clear]))

    shares = pieces.sums(weights) * np.where(clear, 1, 1e-3)
    segments = _merged(spans, list(zip(delays, shares, clear, steady, strict=True)), hop)
    if len(segments) > 3 and np.median([s.last - s.first for s in segments]) < 2 * _DETOUR_HOPS:
        segments = _traced_closely(reference, test, runs, clock) or segments
    return Lines(clock, segments, lateness)


def _cut(
    reference: AlignmentFeatures, test: AlignmentFeatures, runs: list[Run]
) -> tuple[_Pieces, list[Run], NDArray]:
    """The pieces, their groups, and how each piece's spectrum agrees at the lags around its own."""
    rows, curves = [], []
    groups: list[Run] = []
    for run in runs:
        n_cells = run.last - run.first
        bounds = np.linspace(run.first, run.last, max(1, n_cells // _PIECE_CELLS) + 1).astype(int)
        scores = evidence(reference.changes, test.changes, *run, _REACH_HOPS)
        curves.append(np.add.reduceat(scores, bounds[:-1] - run.first))
        cells = np.column_stack([bounds[:-1], bounds[1:]])
        for group in np.array_split(cells, -(-len(cells) // _GROUP_PIECES)):
            # A run's ends are uncertain, and may belong to its neighbours.
            for start, stop in (group * CELL).clip(run.hops.start + 3, run.hops.stop - 3).tolist():
                onset = start + stretch(reference.rises, start, stop).argmax()
                rows.append((onset * reference.hop, run.lag * reference.hop, len(groups)))
            groups.append(Run(int(group[0, 0]), int(group[-1, 1]), run.lag))
    return _Pieces(*np.array(rows).T), groups, np.concatenate(curves)


def _traced_closely(
    reference: AlignmentFeatures, test: AlignmentFeatures, runs: list[Run], clock: float
) -> list[Segment]:
    """Segments from the waveform alone, if it is clear nearly everywhere.

    It can follow several jumps a second, which blur into each other in the spectrum.
    """
    hop, spacing = reference.hop, CELL // 2
    hops = np.arange(runs[0].first * CELL, min(runs[-1].last * CELL, reference.n_hops), spacing)
    hops = hops[reference.energy[hops] > 1e-3 * reference.energy.mean()]
    ends = np.array([(run.first * CELL, run.last * CELL - 1) for run in runs]).ravel()
    guesses = np.interp(hops, ends, np.repeat([run.lag * hop for run in runs], 2)).astype(int)
    peaks = [
        (curve.argmax() - len(curve) // 2, curve.max())
        for curves in waveform.agreements(reference, test, hops, guesses, 14)
        for curve in curves
    ]
    offsets, heights = np.reshape(peaks, (-1, 2)).T
    delays = guesses + offsets * reference.tick - clock * hop * hops
    segments: list[Segment] = []
    clear = np.flatnonzero(heights > 1.3 * waveform.LONE_PEAK)
    for members in np.split(clear, np.flatnonzero(np.abs(np.diff(delays[clear])) > hop / 8) + 1):
        if len(members) > 1:
            first, last = hops[members[[0, -1]]].tolist()
            delay = float(np.median(delays[members]))
            if segments and abs(delay - segments[-1].delay) < hop / 8:
                segments[-1].last, segments[-1].weight = last, segments[-1].weight + len(members)
            else:
                segments.append(Segment(first, last, delay, len(members), True, True))
    return segments if sum(segment.weight for segment in segments) > 0.7 * len(hops) else []


def _merged(
    groups: list[Run], found: list[tuple[float, float, bool, bool]], hop: int
) -> list[Segment]:
    """One segment for each row of groups whose delays differ by too little to follow."""
    alone = [
        Segment(g.hops.start, g.hops.stop, *rest) for g, rest in zip(groups, found, strict=True)
    ]
    kept = _without_detours(alone, hop)
    segments = [alone[kept[0]]]
    for previous, index in pairwise(kept):
        old, new = segments[-1], alone[index]
        least = _LEAST_STEP if groups[index].lag != groups[previous].lag else np.inf
        least = _LEAST_EXACT_STEP if old.steady and new.steady else least
        if abs(new.delay - old.delay) >= least * hop:
            segments.append(new)
            continue
        old.last, old.weight = new.last, old.weight + new.weight
        old.delay += (new.delay - old.delay) * new.weight / old.weight
        old.exact, old.steady = old.exact or new.exact, old.steady or new.steady
    return segments


def _without_detours(groups: list[Segment], hop: int) -> list[int]:
    """Leave out brief groups that are at an end, or from which the delay turns back.

    Where the test has lost a sound, an echo or any likeness nearby fits better than the truth.
    """
    delays, lengths = np.array([(group.delay, group.last - group.first) for group in groups]).T
    kept = list(range(len(groups)))
    for index in np.argsort(lengths).tolist():
        if lengths[index] >= _DETOUR_HOPS or len(kept) == 1:
            break
        place = kept.index(index)
        if place in (0, len(kept) - 1):
            doubtful = lengths[index] < _DETOUR_HOPS / 2
        else:
            turns_back = np.diff(delays[kept[place - 1 : place + 2]]).prod() < 0
            doubtful = turns_back or lengths[index] <= CELL
        if doubtful and not (groups[index].exact and lengths[index] > 2 * CELL):
            del kept[place]
    # However long it is, a step that no waveform shows, out of an exact delay and back to it.
    return [
        index
        for before, index, after in zip(
            [kept[0], *kept[:-1]], kept, [*kept[1:], kept[-1]], strict=True
        )
        if groups[index].exact
        or not (groups[before].steady and groups[after].steady)
        or abs(delays[before] - delays[after]) > _LEAST_EXACT_STEP * hop
    ]


def _by_spectrum(pieces: _Pieces, curves: NDArray, hop: int) -> tuple[NDArray, NDArray, float]:
    """Each piece's delay and weight, and by how much reverberation has made them all late."""
    places = np.arange(-32, 25) / 8
    between = np.sinc(np.arange(-_REACH_HOPS, _REACH_HOPS + 1)[:, None] - places)
    smooth = (curves[:, None] @ between)[:, 0]
    delays, heights, _ = _trace(pieces, smooth[:, 8:], hop / 8, near=8)
    weights = np.maximum(heights, 0.01) ** 2
    # A room's tail drags the broad peak after it. The sharpest part stays with the direct sound.
    sums = pieces.sums(curves)
    sharp = np.diff(sums, n=4) @ between[2:-2]
    late = places[pieces.sums(smooth).argmax(axis=1)] - places[sharp.argmax(axis=1)]
    return delays, weights, hop * max(0, np.average(late, weights=pieces.sums(weights)))


def _by_waveform(
    reference: AlignmentFeatures, test: AlignmentFeatures, pieces: _Pieces, rough: NDArray
) -> tuple[NDArray, ...]:
    """Each piece's delay and weight, and whether each group is clear and whether it is steady."""
    hops = pieces.times // reference.hop
    curves = np.vstack([*waveform.agreements(reference, test, hops, pieces.delays, _EXCERPT_HOPS)])
    delays, heights, on_line = _trace(pieces, curves, reference.tick, near=2)
    n_pieces, best = pieces.sums(np.ones(len(hops))), curves.max(axis=1)
    # A vocoder's pulses fall in step with the voice's for a syllable, so two pieces prove nothing.
    rank = np.empty(len(hops), dtype=int)
    rank[np.lexsort((-on_line, pieces.groups))] = np.arange(len(hops))
    proof = on_line * (rank >= pieces.firsts[pieces.groups] + 2)
    clear = pieces.sums(proof) > 3.5 * np.sqrt(n_pieces) + 1.2 * n_pieces
    strays = pieces.sums(1.0 * ((best > waveform.LONE_PEAK) & (heights < 0.6 * best)))
    steady = clear & (pieces.sums(1.0 * (heights > 3)) >= 3 + 2 * strays)
    confirmed = pieces.sums(on_line * (np.abs(delays - rough) < reference.hop / 3))
    clear |= (n_pieces < 5) & (confirmed > waveform.LONE_PEAK * n_pieces)
    return delays, np.maximum(heights - 2, 0.01) ** 2, clear, steady


def _trace(pieces: _Pieces, curves: NDArray, unit: float, *, near: int) -> tuple[NDArray, ...]:
    """Find parallel lines, one for each group, that pass highest through the pieces' curves.

    A curve has a point every ``unit`` samples. Returns the delay and the height of each piece's
    peak within ``near`` points of its line, and its height on the line.
    """
    rows, width = np.arange(len(curves)), curves.shape[1]
    centres = pieces.means(pieces.times, np.ones(len(rows)))
    arms = (pieces.times - centres[pieces.groups]) / unit
    most = int(_MOST_ERROR * np.abs(arms).max()) + 1
    padded = np.pad(curves, ((0, 0), (most + near + 1,) * 2))
    shifted = sliding_window_view(padded, width, axis=1)[:, near + 1 :]
    steps = np.array(sorted(range(-most, most + 1), key=abs))
    shifts = np.rint(np.outer(steps, arms / max(np.abs(arms).max(), 1))).astype(int)
    merits = np.zeros(len(steps))
    for group in np.argsort(-pieces.sums(curves.max(axis=1)))[:16]:
        members = np.flatnonzero(pieces.groups == group)
        merits += shifted[members, most + shifts[:, members]].sum(axis=1).max(axis=1)
    shift = shifts[merits.argmax()]
    totals = pieces.sums(shifted[rows, most + shift])
    # The first peak that is nearly the highest, since a reflection can outdo the direct sound.
    tops = (totals >= 0.8 * totals.max(axis=1)[:, None]) & (totals >= np.roll(totals, -1, axis=1))
    line = tops.argmax(axis=1)[pieces.groups] + shift + most + near + 1
    peak = line - near + padded[rows[:, None], line[:, None] + np.arange(-near, near + 1)].argmax(1)
    left, height, right = (padded[rows, peak + side] for side in (-1, 0, 1))
    vertex = np.clip((right - left) / np.maximum(4 * height - 2 * (left + right), 1e-9), -0.5, 0.5)
    return pieces.delays + (peak + vertex - padded.shape[1] // 2) * unit, height, padded[rows, line]


def _clock(pieces: _Pieces, delays: NDArray, weights: NDArray, step: float, least: float) -> float:
    """The delays' slope between their jumps, or 0 if it may be chance or moves under ``least``."""
    stretches, slope = pieces, 0.0
    for _ in range(3):  # Groups that the slope so far brings within a step are one stretch.
        times, rises = (
            x - stretches.means(x, weights)[stretches.groups] for x in (pieces.times, delays)
        )
        leverage = weights * times**2 + 1e-9
        spread = leverage.sum()
        slope = (weights * times * rises).sum() / spread
        # Of the residuals as they are, since the weights are only a guess at their precision.
        error = np.sqrt(np.square(weights * times * (rises - slope * times)).sum()) / spread
        n_spare = spread**2 / np.square(leverage).sum() - 1.5
        jumps = np.abs(np.diff(pieces.means(delays - slope * pieces.times, weights))) > step
        stretches = _Pieces(
            pieces.times, pieces.delays, np.append(0, jumps.cumsum())[pieces.groups]
        )
    beyond_chance = n_spare > 0.5 and abs(slope) > (3.5 + 8 / n_spare) * error
    moves = abs(slope) * np.ptp(pieces.times) > least
    return float(slope) if beyond_chance and moves and abs(slope) < 1.1 * _MOST_ERROR else 0.0
