"""The search of stage 3: a Viterbi search for the lag of each slot, by spectral flux.

A path's total is the similarity of the two clips, summed over the slots that it matches, minus a
fixed cost for each jump of the lag. The search finds the path with the highest total. A path may
leave slots unmatched, and it never goes back in either clip.

``reference`` and ``test`` are arrays of spectral flux here.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from skpercept.audio._alignment.dsp import padded_slice
from skpercept.audio._alignment.features import N_BANDS

SLOT_HOPS = 8
UNMATCHED = np.iinfo(np.int64).min
"""Stands in place of the lag, or the column, of a slot that is not matched."""


def limited_similarity(dot: NDArray, reference_energy: NDArray, test_energy: NDArray) -> NDArray:
    """Return a dot product as if the test vector's norm were limited to the reference's norm.

    With a plain dot product, a different but stronger sound could score above an exact copy.
    """
    limited_energy = np.maximum(test_energy, reference_energy + np.float32(1e-9))
    return dot * np.sqrt(reference_energy / limited_energy)


def slot_similarities(
    reference: NDArray, test: NDArray, start_slot: int, stop_slot: int, lag: int, radius: int
) -> NDArray:
    """Return the similarity of each slot (rows) at each lag within ``radius`` of ``lag``."""
    start, stop = start_slot * SLOT_HOPS, stop_slot * SLOT_HOPS
    n_lags = 2 * radius + 1
    # All hops and bands of a slot form one vector. The test has such a vector at every hop.
    slots = padded_slice(reference, start, stop).reshape(stop_slot - start_slot, 1, -1)
    nearby = padded_slice(test, start + lag - radius, stop + lag + radius).ravel()
    vectors = sliding_window_view(nearby, SLOT_HOPS * N_BANDS)[::N_BANDS]
    # These views have a slot on the first axis and a lag on the second.
    shifted = sliding_window_view(vectors, n_lags, axis=0)[::SLOT_HOPS].mT
    shifted_energy = sliding_window_view(np.vecdot(vectors, vectors), n_lags)[::SLOT_HOPS]
    return limited_similarity(np.vecdot(slots, shifted), np.vecdot(slots, slots), shifted_energy)


# The largest jump that can be followed: 16 s.
MAX_RADIUS_HOPS = 2048
# The search widens from 0.3 s to 2 s to 16 s, because a wide search is slow and finds more chance
# matches. Each entry is a radius in hops, and the flux energy that the best path so far must leave
# unmatched, in one stretch, for that radius to be tried.
_SEARCH_PASSES = ((40, 0), (256, 12), (MAX_RADIUS_HOPS, 100))
# A slot raises the total only if its correlation is above this share of the typical correlation.
_BREAK_EVEN_SHARE = 0.3
# In a search that does not continue a path, starting at another lag costs this share of a jump.
_FREE_START_COST_SHARE = 0.3


def best_lags(
    reference: NDArray,
    test: NDArray,
    start_slot: int,
    stop_slot: int,
    lag: int,
    *,
    continues_path: bool = False,
) -> tuple[NDArray, float]:
    """Return each slot's lag or ``UNMATCHED``, and the cost of a jump that was used.

    The search is centred on ``lag``. ``continues_path`` says that an earlier search ended at that
    lag, so that starting at any other is a full jump.
    """
    n_slots = stop_slot - start_slot
    slots = padded_slice(reference, start_slot * SLOT_HOPS, stop_slot * SLOT_HOPS)
    slots = slots.reshape(n_slots, -1)
    slot_energy = np.vecdot(slots, slots)
    lags, used_jump_cost, total_to_beat = np.full(n_slots, UNMATCHED), 0.0, -np.inf
    for radius, min_unmatched_energy in _SEARCH_PASSES:
        if _largest_unmatched_energy(lags, slot_energy) < min_unmatched_energy:
            break
        radius = min(radius, max(len(reference), len(test)))
        similarities = slot_similarities(reference, test, start_slot, stop_slot, lag, radius)
        correlation = _typical_correlation(similarities, slot_energy)
        jump_cost = _jump_cost(radius, correlation)
        start_cost = jump_cost if continues_path else jump_cost * _FREE_START_COST_SHARE
        rewards = similarities - _BREAK_EVEN_SHARE * correlation * slot_energy[:, None]
        columns = _backtrack(_forward_pass(rewards, start_cost, jump_cost), rewards)

        matched = np.flatnonzero(columns != UNMATCHED)
        n_jumps = np.count_nonzero(np.diff(columns[matched]))
        total = similarities[matched, columns[matched]].sum() - jump_cost * (n_jumps + 1)
        if total > total_to_beat:
            # A wider search must be better by the cost of one more jump.
            total_to_beat, used_jump_cost = total + jump_cost, jump_cost
            lags = np.full(n_slots, UNMATCHED)
            lags[matched] = columns[matched] + lag - radius
    return lags, used_jump_cost


def _largest_unmatched_energy(lags: NDArray, slot_energy: NDArray) -> float:
    """Return the largest flux energy of any unbroken series of unmatched slots."""
    so_far = np.cumsum(slot_energy * (lags == UNMATCHED))
    at_last_match = np.maximum.accumulate(so_far * (lags != UNMATCHED))
    return (so_far - at_last_match).max()


_LONG_WINDOW_SLOTS, _SHORT_WINDOW_SLOTS = 8, 2  # 0.5 s and 0.13 s
# This bounds the cost of a jump, which is divided by the correlation.
_MIN_TYPICAL_CORRELATION = 0.1
# A window is left out if it has less than this share of the mean window's flux energy.
_MIN_WINDOW_ENERGY_SHARE = 0.5


def _typical_correlation(similarities: NDArray, slot_energy: NDArray) -> float:
    """Estimate how well the clips correlate where they are aligned, before the path is known."""
    long = _upper_tercile_correlation(similarities, slot_energy, _LONG_WINDOW_SLOTS)
    short = _upper_tercile_correlation(similarities, slot_energy, _SHORT_WINDOW_SLOTS)
    # If jumps are frequent, no long window matches at a single lag. Short windows do, but they also
    # match by chance, so their distance from a perfect correlation is doubled.
    return max(long, 2 * short - 1, _MIN_TYPICAL_CORRELATION)


def _upper_tercile_correlation(
    similarities: NDArray, slot_energy: NDArray, window_slots: int
) -> float:
    """Return the correlation that a third of the windows reach, each at its own best lag."""
    starts = range(0, len(slot_energy), window_slots)
    best = np.add.reduceat(similarities, starts).max(axis=1)
    energy = np.add.reduceat(slot_energy, starts)  # This is what an exact copy would score.
    counted = (energy >= _MIN_WINDOW_ENERGY_SHARE * energy.mean()) & (best > 0)
    correlations = np.sort(best[counted] / energy[counted])
    return float(correlations[2 * len(correlations) // 3]) if len(correlations) else 0.0


_JUMP_COST_SCALE = 0.8  # In flux energy.
# This is a squared correlation. It is above 1 so that a jump has a cost even for identical clips.
_JUMP_COST_OFFSET = 1.4


def _jump_cost(radius: int, correlation: float) -> float:
    """Return the similarity that a jump must gain.

    A wrong lag wins by chance more easily if there are many lags, or if the clips differ even at
    the right lag. The cost rises with both.
    """
    return (
        _JUMP_COST_SCALE * np.log(2 * radius) * (_JUMP_COST_OFFSET - correlation**2) / correlation
    )


# A real jump seldom falls on the border of two slots, so a path may go back this far in the test.
_MAX_OVERLAP_HOPS = SLOT_HOPS // 2


def _forward_pass(rewards: NDArray, start_cost: float, jump_cost: float) -> NDArray:
    """Return ``totals[slot + 1, column]``: the best total of a path that ends at that entry.

    ``rewards`` has a row for each slot and a column for each lag. An entry begins at position
    ``slot * SLOT_HOPS + column`` of the test, in hops from the first entry. A path reaches it from
    the same column of the previous slot, or by a jump from any path that ended before that
    position. The slots that a jump passes over are unmatched, and add nothing.
    """
    n_slots, n_lags = rewards.shape
    totals = np.empty((n_slots + 1, n_lags), dtype=np.float32)
    totals[0] = -start_cost
    totals[0, n_lags // 2] = 0
    # For each position in the test: the best total of a path that ends there or earlier, minus the
    # cost of a jump. At first there is only the empty path.
    after_jump = np.full(n_lags + SLOT_HOPS * (n_slots + 2), -jump_cost, dtype=np.float32)
    for slot, reward in enumerate(rewards):
        entry = slot * SLOT_HOPS + _MAX_OVERLAP_HOPS
        total = np.maximum(totals[slot], after_jump[entry : entry + n_lags], out=totals[slot + 1])
        total += reward

        end = (slot + 1) * SLOT_HOPS
        updated = after_jump[end : end + n_lags]
        np.maximum(updated, np.maximum.accumulate(total) - jump_cost, out=updated)
        # The next slot reads a little further, and the best path so far is open to it there too.
        after_jump[end + n_lags : end + n_lags + SLOT_HOPS + _MAX_OVERLAP_HOPS] = updated[-1]
    return totals


def _backtrack(totals: NDArray, rewards: NDArray) -> NDArray:
    """Return each slot's column on the best path, or ``UNMATCHED``.

    Each round of the loop recovers one span of constant lag, from the last span to the first.
    """
    n_slots, n_lags = rewards.shape
    columns = np.full(n_slots, UNMATCHED)
    best_up_to_column = np.maximum.accumulate(totals[1:], axis=1)
    # For each slot before the spans found so far: the highest column at which a span may end.
    max_columns = np.full(n_slots, n_lags - 1)
    while len(max_columns):
        best_endings = best_up_to_column[np.arange(len(max_columns)), max_columns]
        if best_endings.max() <= 0:  # It is as good to leave these slots unmatched.
            break
        stop = int(best_endings.argmax()) + 1
        column = int(totals[stop, : max_columns[stop - 1] + 1].argmax())
        # The span starts at the last slot whose total is higher than staying at this lag gives.
        jumped_in = totals[1 : stop + 1, column] > totals[:stop, column] + rewards[:stop, column]
        start = int(np.flatnonzero(jumped_in).max(initial=0))
        columns[start:stop] = column
        n_slots_between = np.arange(start)[::-1]
        max_columns = column + _MAX_OVERLAP_HOPS + SLOT_HOPS * n_slots_between
        max_columns = np.minimum(max_columns, n_lags - 1)
    return columns
