"""The search for a path of lags between two clips' envelopes, ``(2, n_hops)`` each."""

from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.typing import NDArray

CELL_HOPS = 16
# The search restarts around the latest lag this often, so a drift may grow without bound.
_CHUNK_CELLS = 1024
_JUMP_COST = 0.7
_COST_PER_HOP = 0.012


def _cheapest_path(test: NDArray, reference: NDArray, n_shifts: int) -> NDArray:
    """Viterbi search for each cell's shift ``k``, which sets hop ``t`` by ``reference[t + k]``."""
    n_cells = -(-test.shape[1] // CELL_HOPS)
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
        for hop in range(cell * CELL_HOPS, min((cell + 1) * CELL_HOPS, test.shape[1]), 2):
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


@cache
def _compiled_search() -> Callable[[NDArray, NDArray, int], NDArray]:
    from skpercept._jit import kernel  # Only a pair that drifts pays for Numba.

    return kernel(_cheapest_path)


def find_path(
    reference: NDArray, test: NDArray, lag: int, reach: int
) -> tuple[list[int], list[int]]:
    """About where on the reference each stretch of constant lag starts, and its lag, in hops.

    The search runs along the test, since dropped audio leaves every part of that matched.
    """
    n_hops = test.shape[1]
    parts = []
    for start in range(0, n_hops, _CHUNK_CELLS * CELL_HOPS):
        # Looking past the chunk keeps its last cells from being guesses.
        stop = min(start + (_CHUNK_CELLS + 64) * CELL_HOPS, n_hops)
        highest = lag + reach
        shifts = _compiled_search()(
            stretch(test, start, stop),
            stretch(reference, start - highest, stop - lag + reach),
            2 * reach + 1,
        )
        parts.append(highest - shifts[:_CHUNK_CELLS])
        lag = int(parts[-1][-1])
    lags = _without_detours(reference, test, np.concatenate(parts))
    cells = np.flatnonzero(np.diff(lags)) + 1
    middles = np.maximum.accumulate(cells * CELL_HOPS - (lags[cells - 1] + lags[cells]) // 2)
    starts, lags = np.append(0, middles), np.append(lags[0], lags[cells])
    n_reference = reference.shape[1]
    inside = np.diff(np.append(np.clip(starts, 0, n_reference), n_reference)) > 0
    return [0, *starts[inside][1:].tolist()], lags[inside].tolist()


def _without_detours(reference: NDArray, test: NDArray, lags: NDArray) -> NDArray:
    """Keep only the lags that sound bears out, and let each hold until the next.

    The search must match every cell, so it pairs a dropout or inserted audio with any likeness.
    """
    n_hops = test.shape[1]
    places = np.arange(n_hops) - np.repeat(lags, CELL_HOPS)[:n_hops]
    matched = np.take(reference, places, axis=1, mode="clip")
    firsts = np.arange(0, n_hops, CELL_HOPS)
    loudness = np.add.reduceat(test.sum(axis=0), firsts)
    misfit = np.add.reduceat(np.abs(test - matched).sum(axis=0), firsts)
    misfit /= np.maximum(loudness, 1e-9)
    sounding = loudness >= 0.2 * loudness.mean()
    fitting = sounding & (misfit <= 2 * np.median(misfit[sounding]) + 0.03)
    starts = np.append(0, np.flatnonzero(np.diff(lags)) + 1)
    n_fitting, n_sounding = (np.add.reduceat(c.astype(int), starts) for c in (fitting, sounding))
    kept = starts[(n_fitting >= 2) & (2 * n_fitting >= n_sounding)]
    if not len(kept):
        return lags
    return np.repeat(lags[kept], np.diff(np.concatenate([[0], kept[1:], [len(lags)]])))


def stretch(envelopes: NDArray, start: int, stop: int) -> NDArray:
    """The envelopes between two hops, with silence outside the clip."""
    out = np.zeros((2, stop - start), dtype=np.float32)
    first, last = max(start, 0), min(stop, envelopes.shape[1])
    if first < last:
        out[:, first - start : last - start] = envelopes[:, first:last]
    return out
