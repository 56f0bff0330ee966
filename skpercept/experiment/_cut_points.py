"""Choosing where to cut clips from a track.

A good clip is mostly sound, and it starts and ends between notes. The track's power is measured in
hops of 10 ms, and a clip that starts at each hop gets a cost that says how much it cuts into notes.
"""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from skpercept.audio import Signal

_HOP_S = 0.01
_BLOCK_HOPS = 1000  # A track is read in blocks of this length, to limit memory.
# A note is assumed to reach its peak within this time. A hop also counts as sound if there is any
# sound within this time of it, so that the short gaps between notes do not count as silence.
_ATTACK_HOPS = 10
# A candidate may start this much later than its earliest possible start, if that cuts more cleanly.
_SEARCH_HOPS = 100
# The level of a track's loud passages is this percentile of its hops that are not silent.
_LOUD_PERCENTILE = 95
# Anything further below the loud passages is taken to be reverberation or room noise.
_DYNAMIC_RANGE_DB = 40.0
_MIN_SOUNDING_SHARE = 0.75  # Of a clip's hops.
# All cuts that are at least this far below the sound around them count as equally clean.
_CLEAN_CUT_DB = -30.0


def choose_starts(
    track: Signal, *, clip_length: int, interval_s: float, n_clips: int, silence_db: float
) -> list[int]:
    """Return the first samples of up to ``n_clips`` clips that do not overlap, in order.

    The track is divided into intervals of ``interval_s``. Each interval gives one candidate: the
    clip with the lowest cost among those that start within a second of its first usable start. To
    spread the clips over the track, the candidates are split into ``n_clips`` consecutive groups,
    and the best of each group is kept.
    """
    if track.n_samples < clip_length:
        return []
    hop = round(_HOP_S * track.sample_rate)
    clip_hops = math.ceil(clip_length / hop)
    interval_hops = max(round(interval_s * track.sample_rate / hop), clip_hops)
    n_starts = (track.n_samples - clip_length) // hop + 1
    cost_db = _clip_cost_db(_power_by_hop(track, hop), clip_hops, silence_db)[:n_starts]

    candidates = []
    for first in range(0, n_starts, interval_hops):
        last = first + interval_hops - clip_hops  # A later clip would reach into the next interval.
        usable = first + np.flatnonzero(np.isfinite(cost_db[first : last + 1]))
        if usable.size:
            searched = usable[usable <= usable[0] + _SEARCH_HOPS]
            candidates.append(searched[cost_db[searched].argmin()])
    groups = np.array_split(np.array(candidates, dtype=int), n_clips)
    return [hop * int(group[cost_db[group].argmin()]) for group in groups if group.size]


def _power_by_hop(track: Signal, hop: int) -> NDArray[np.float64]:
    """Return the power in each whole hop without its DC offset, followed by two silent hops."""
    n_hops = track.n_samples // hop
    blocks = []
    for first in range(0, n_hops, _BLOCK_HOPS):
        samples = track.read(first * hop, min(first + _BLOCK_HOPS, n_hops) * hop)
        by_hop = samples.reshape(len(samples), -1, hop)
        blocks.append(by_hop.var(axis=2, dtype=np.float64).mean(axis=0))
    # A clip may end in the track's last, partial hop, and judging that cut needs one more hop.
    return np.concatenate([*blocks, np.zeros(2)])


def _clip_cost_db(
    power: NDArray[np.float64], clip_hops: int, silence_db: float
) -> NDArray[np.float64]:
    """Return the cost of a clip that starts at each hop. It is infinite if the clip is too silent.

    A cut between notes is quiet, compared both with the attack that follows it and with the whole
    clip. The cost is the sum of those two power ratios in dB, for both ends of the clip.
    """
    padded = np.pad(power, _ATTACK_HOPS)
    peaks = sliding_window_view(padded, _ATTACK_HOPS + 1).max(axis=1)
    peak_before, peak_after = peaks[: len(power)], peaks[_ATTACK_HOPS:]
    previous_power = np.concatenate([[0.0], power[:-1]])
    power_at_cut = (previous_power + power) / 2
    clip_power = _mean_by_clip(power, clip_hops)

    def cut_cost_db(cuts: slice) -> NDArray[np.float64]:
        at_cut = power_at_cut[cuts]
        return _limited_ratio_db(at_cut, peak_after[cuts]) + _limited_ratio_db(at_cut, clip_power)

    clip_starts, clip_ends = slice(None, -clip_hops), slice(clip_hops, None)
    cost_db = cut_cost_db(clip_starts) + cut_cost_db(clip_ends)

    threshold = _silence_threshold(power, silence_db)
    is_sounding = np.maximum(peak_before, peak_after) > threshold
    sounding_share = _mean_by_clip(is_sounding, clip_hops)
    is_usable = (sounding_share >= _MIN_SOUNDING_SHARE) & (clip_power > threshold)
    return np.where(is_usable, cost_db, np.inf)


def _silence_threshold(power: NDArray[np.float64], silence_db: float) -> float:
    """Return the power up to which this track counts as silent."""
    floor = 10 ** (silence_db / 10)
    if power.max() <= floor:
        return floor
    loud_power = float(np.percentile(power[power > floor], _LOUD_PERCENTILE))
    return max(floor, loud_power * 10 ** (-_DYNAMIC_RANGE_DB / 10))


def _mean_by_clip(values: NDArray, clip_hops: int) -> NDArray[np.float64]:
    """Return the mean over a clip, for each start that leaves one hop after the clip."""
    return sliding_window_view(values[:-1], clip_hops).mean(axis=1)


def _limited_ratio_db(
    power: NDArray[np.float64], reference_power: NDArray[np.float64]
) -> NDArray[np.float64]:
    tiny = 1e-30  # It keeps the ratio finite in digital silence.
    return np.maximum(10 * np.log10((power + tiny) / (reference_power + tiny)), _CLEAN_CUT_DB)
