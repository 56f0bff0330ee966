"""The runs of constant lag that best explain two clips' spectral changes, ``(n_hops, n_bands)``.

A correlation finds one place where the clips agree. From there a search follows the lag in both
directions. It pays for every jump, may leave sound unmatched, and never goes back in either clip.
"""

from collections.abc import Iterator
from itertools import compress
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from skpercept.audio._alignment import fourier
from skpercept.audio._alignment.features import N_BANDS, stretch

CELL = 8
"""The hops in one step of the search."""
_PROBE_HOPS = 2048
_CHUNK_CELLS, _LOOK_AHEAD_CELLS = 512, 48
# A search within so many hops is tried if the narrower one left so much sound in a row unmatched.
_REACHES = ((40, 0), (256, 12), (2048, 100))
# In standard deviations of chance. Unrelated clips reach about 9 and 11, by their best lags.
_SURE_ANCHOR, _SURE_PATH = 9.5, 12.0
_UNMATCHED = np.iinfo(np.int64).min


class Run(NamedTuple):
    """From cell ``first`` until ``last``, reference hop ``t`` is test hop ``t + lag``."""

    first: int
    last: int
    lag: int

    @property
    def hops(self) -> range:
        return range(self.first * CELL, self.last * CELL)


class _Anchor(NamedTuple):
    certainty: float
    cell: int
    lag: int


def find_runs(
    reference: NDArray, test: NDArray, max_lag: int, likely: int
) -> tuple[list[Run], float]:
    """The runs, of which unrelated clips have none, and what a jump cost in the search."""
    best: tuple[list[Run], float] = [], 0.0
    sound, most = min(np.vecdot(x, x).sum() for x in (reference, test)), 0.0
    # Sound that repeats may hold one stretch in the wrong place, so another is tried.
    for anchor in _anchors(reference, test, max_lag, likely):
        runs, jump_cost = _runs_from(reference, test, anchor)
        matched = sum(
            np.vecdot(x, x).sum() for x in (reference[r.hops.start : r.hops.stop] for r in runs)
        )
        if matched > most:
            best, most = (runs, jump_cost), matched
        if most > 0.7 * sound:
            break
    return best


def _runs_from(reference: NDArray, test: NDArray, anchor: _Anchor) -> tuple[list[Run], float]:
    path, jump_cost = _follow(reference, test, anchor)
    cells = np.flatnonzero(path != _UNMATCHED)
    runs = [
        Run(int(run[0]), int(run[-1]) + 1, int(path[run[0]]))
        for run in np.split(cells, np.flatnonzero(np.diff(path[cells])) + 1)
        if len(run)
    ]
    sure, alike = np.reshape([_measure(reference, test, run) for run in runs], (-1, 2)).T
    surplus = np.maximum(np.sort(sure)[-8:] ** 2 - 16, 0).sum()
    if anchor.certainty < _SURE_ANCHOR and surplus < _SURE_PATH**2:
        return [], jump_cost
    if len(runs) > 1:  # The further a run lies from its neighbours, the more choice chance had.
        steps = np.abs(np.diff([run.lag for run in runs]))
        leaps = np.minimum(np.append(steps, np.inf), np.append(np.inf, steps))
        needed = 3 + 0.6 * np.log1p(leaps)
        # One note or syllable is much like another, but less so than the clips are elsewhere.
        brief = np.array([run.last - run.first < 12 for run in runs])
        needed[brief & (alike < 0.7 * alike[sure.argmax()])] = _SURE_ANCHOR
        runs = list(compress(runs, sure >= np.minimum(needed, sure.max())))
    return runs, jump_cost


def _anchors(reference: NDArray, test: NDArray, max_lag: int, likely: int) -> Iterator[_Anchor]:
    """Look for a few stretches of the shorter clip in the longer: the sure, or else the best."""
    sign = 1 if len(reference) <= len(test) else -1
    short, long = (reference, test)[::sign]
    n_probes = max(1, round(len(short) / _PROBE_HOPS))
    length = len(short) // n_probes
    anchors = []
    for index in dict.fromkeys(int(n_probes * part) for part in (0, 0.5, 0.25, 0.75, 0.1, 0.9)):
        start = index * length
        probe = short[start : start + length]
        low, high = max(-max_lag, 1 - start - length), min(max_lag, len(long) - 1 - start)
        lags = np.arange(low, high + 1)
        blocks = np.split(start + lags, range(2**14, len(lags), 2**14))
        match = np.hstack([fourier.cross_correlation(probe, long, x[0], x[-1]) for x in blocks])
        # Of repeats that fit about as well, the one that leaves least of the clips out.
        overlap = np.minimum(len(short), len(long) - lags) - np.maximum(0, -lags)
        merit = match * (0.8 + 0.2 * overlap / len(short) + 0.1 * (abs(lags - sign * likely) < 2))
        choices = [merit.argmax()]
        if n_probes > 1:  # Jumps differ from one repeat to the next, and so do their peaks.
            widest = (match >= 0.4 * match.max()) * (overlap / 64 + merit / max(merit.max(), 1e-9))
            choices.insert(0, widest.argmax())
        for lag in dict.fromkeys(lags[choices].tolist()):
            first = (start + (lag if sign < 0 else 0)) // CELL
            run = Run(max(0, first), first + length // CELL + 1, sign * lag)
            anchors.append(_Anchor(_measure(reference, test, run)[0], run.first, run.lag))
            if anchors[-1].certainty > _SURE_ANCHOR:
                yield anchors[-1]
    if max(anchors).certainty <= _SURE_ANCHOR:
        yield max(anchors)


def are_in_step(reference: NDArray, test: NDArray) -> bool:
    """No delay at all is one guess rather than the best of thousands, and needs less proof."""
    return _measure(reference, test, Run(0, len(reference) // CELL, 0))[0] > _SURE_ANCHOR / 2


def _measure(reference: NDArray, test: NDArray, run: Run) -> tuple[float, float]:
    """A run's agreement in standard deviations of chance, and as a correlation."""
    start, stop = run.hops.start, run.hops.stop
    a, b = stretch(reference, start, stop), stretch(test, start + run.lag, stop + run.lag)
    both, one, other = np.vecdot(a, b), np.vecdot(a, a), np.vecdot(b, b)
    # Unrelated hops agree by about 1 / sqrt(n_bands), but neighbours do so together.
    chance, most = np.sqrt([0.2 * (one * other).sum() + 1e-3, one.sum() * other.sum() + 1e-3])
    return float(both.sum() / chance), float(both.sum() / most)


def evidence(
    reference: NDArray, test: NDArray, first: int, last: int, lag: int, reach: int
) -> NDArray:
    """``(last - first, 2 * reach + 1)``: how each cell agrees at each lag around ``lag``."""
    ours = stretch(reference, first * CELL, last * CELL).reshape(last - first, 1, -1)
    nearby = stretch(test, first * CELL + lag - reach, last * CELL + lag + reach).ravel()
    theirs = sliding_window_view(nearby, CELL * N_BANDS)[::N_BANDS]
    at_lags, lengths = (
        sliding_window_view(x, 2 * reach + 1, axis=0)[::CELL]
        for x in (theirs, np.vecdot(theirs, theirs))
    )
    return capped(np.vecdot(ours, at_lags.mT), np.vecdot(ours, ours), lengths)


def capped(both: NDArray, ours: NDArray, theirs: NDArray) -> NDArray:
    """A product with the test shortened to the reference's length, so that no copy is outdone."""
    return both * np.sqrt(ours / np.maximum(theirs, ours + np.float32(1e-9)))


def _follow(reference: NDArray, test: NDArray, anchor: _Anchor) -> tuple[NDArray, float]:
    """Each cell's lag, found a chunk at a time, so that it may wander without bound."""
    lag, n_cells = anchor.lag, len(reference) // CELL
    first = anchor.cell - anchor.cell % _CHUNK_CELLS
    while first > 0 and first * CELL + lag > 0:  # Back to where the clips begin to overlap.
        first -= _CHUNK_CELLS
        lags = _search(reference, test, first, first + _CHUNK_CELLS + _LOOK_AHEAD_CELLS, lag)[0]
        lag = next(iter(lags[lags != _UNMATCHED].tolist()), lag)
    path, costs = np.full(n_cells, _UNMATCHED), []
    for start in range(first, n_cells, _CHUNK_CELLS):
        if start * CELL + lag > len(test) + _REACHES[-1][0]:
            break
        stop = min(start + _CHUNK_CELLS + _LOOK_AHEAD_CELLS, n_cells)
        lags, cost = _search(reference, test, start, stop, lag, settled=start > first)
        path[start:stop], kept = lags, lags[:_CHUNK_CELLS]
        lag = next(reversed(kept[kept != _UNMATCHED].tolist()), lag)
        costs += [cost] * bool(cost)
    return path, min(costs, default=0)


def _search(
    reference: NDArray, test: NDArray, first: int, last: int, lag: int, *, settled: bool = False
) -> tuple[NDArray, float]:
    """Each cell's lag, and the cost of a jump. ``settled`` says that ``lag`` held until now."""
    cells = stretch(reference, first * CELL, last * CELL).reshape(last - first, -1)
    sound = np.vecdot(cells, cells)
    best, lags, cost = -np.inf, np.full(len(cells), _UNMATCHED), 0.0
    for reach, most_unmatched in _REACHES:
        missing = np.cumsum(sound * (lags == _UNMATCHED))
        in_a_row = missing - np.maximum.accumulate(missing * (lags != _UNMATCHED))
        if in_a_row.max() < most_unmatched:
            break
        reach = min(reach, max(len(reference), len(test)))
        scores = evidence(reference, test, first, last, lag, reach)
        # Jumps may come too fast for half a second to fit, but short stretches also fit by chance.
        likeness = max(_likeness(scores, sound, 8), 2 * _likeness(scores, sound, 2) - 1, 0.1)
        # The less alike the clips are at best, the more of a better fit elsewhere is chance.
        jump_cost = 0.8 * np.log(2 * reach) * (1.4 - likeness**2) / likeness
        start = np.where(np.arange(-reach, reach + 1) == 0, 0, -jump_cost * (1 if settled else 0.3))
        columns = _chain(scores - 0.3 * likeness * sound[:, None], start, jump_cost)
        matched = np.flatnonzero(columns >= 0)
        n_jumps = np.count_nonzero(np.diff(columns[matched]))
        total = scores[matched, columns[matched]].sum() - jump_cost * (n_jumps + 1)
        if total > best:
            best, cost = total + jump_cost, jump_cost
            lags = np.where(columns < 0, _UNMATCHED, columns + lag - reach)
    return lags, cost


def _likeness(scores: NDArray, sound: NDArray, n_cells: int) -> float:
    """The correlation that the better stretches of so many cells reach, each at its own lag."""
    starts = range(0, len(sound), n_cells)
    reached, possible = np.add.reduceat(scores, starts).max(axis=1), np.add.reduceat(sound, starts)
    counted = (possible >= 0.5 * possible.mean()) & (reached > 0)
    shares = np.sort(reached[counted] / possible[counted])
    return float(shares[2 * len(shares) // 3]) if len(shares) else 0.0


def _chain(scores: NDArray, start: NDArray, jump_cost: float) -> NDArray:
    """Each cell's column, or -1, on the chain of runs with the highest sum less its jumps."""
    n_cells, n_lags = scores.shape
    slack = CELL // 2  # A jump seldom falls between two cells, so runs may overlap a little.
    totals = np.empty((n_cells + 1, n_lags), dtype=np.float32)
    totals[0] = start
    # By place in the test: the best total of any chain that has ended before it, less one jump.
    ended = np.full(n_lags + CELL * (n_cells + 2), -jump_cost, dtype=np.float32)
    for cell, row in enumerate(scores):
        here = cell * CELL + slack
        total = np.maximum(totals[cell], ended[here : here + n_lags], out=totals[cell + 1])
        total += row
        passed = ended[here + CELL - slack : here + CELL - slack + n_lags]
        np.maximum(passed, np.maximum.accumulate(total) - jump_cost, out=passed)
        ended[here + CELL - slack + n_lags : here + 2 * CELL + n_lags] = passed[-1]

    columns = np.full(n_cells, -1)
    best_below = np.maximum.accumulate(totals[1:], axis=1)
    limits = np.full(n_cells, n_lags - 1)
    while len(limits) and (ends := best_below[np.arange(len(limits)), limits]).max() > 0:
        last = int(ends.argmax()) + 1
        column = int(totals[last, : limits[last - 1] + 1].argmax())
        stayed = totals[1 : last + 1, column] <= totals[:last, column] + scores[:last, column]
        first = int(np.flatnonzero(~stayed).max(initial=0))
        columns[first:last] = column
        limits = np.minimum(column + slack + CELL * np.arange(first)[::-1], n_lags - 1)
    return columns
