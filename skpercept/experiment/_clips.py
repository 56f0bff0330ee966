"""Where to cut a track: clips that hold sound, begin and end between notes, and are spread out."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from skpercept.audio import Signal

_HOP_S = 0.01
_BLOCK_HOPS = 1000
_ATTACK_HOPS = 10  # A note reaches its peak within this, and a gap this short is not silence.
_SEARCH_HOPS = 100  # How far a candidate may move to find better cuts.
_DYNAMIC_RANGE_DB = 40.0  # Further below the track's loud passages lie only tails and room noise.
_MIN_SOUNDING_SHARE = 0.75
_CLEAN_CUT_DB = -30.0  # A cut gets no better by being quieter than this.


def choose_starts(
    track: Signal, *, clip_length: int, interval_s: float, n_clips: int, silence_db: float
) -> list[int]:
    """The first samples of up to ``n_clips`` clips of the track, in order; none overlap.

    Each ``interval_s`` of the track offers one candidate, the best cut in the first second
    where it has sound. The candidates are split into ``n_clips`` runs, and each gives its best.
    """
    hop = round(_HOP_S * track.sample_rate)
    if track.n_samples < clip_length:
        return []
    starts = np.arange(0, track.n_samples - clip_length + 1, hop)
    cost_db = _cost_db(_power(track, hop), -(-clip_length // hop), silence_db)[: len(starts)]
    interval = max(round(interval_s * track.sample_rate / hop), -(-clip_length // hop))
    last_offset = interval - -(-clip_length // hop)
    candidates = []
    for first in range(0, len(starts), interval):
        usable = first + np.flatnonzero(np.isfinite(cost_db[first : first + last_offset + 1]))
        if usable.size:
            near = usable[usable <= usable[0] + _SEARCH_HOPS]
            candidates.append(near[cost_db[near].argmin()])
    runs = np.array_split(np.array(candidates, dtype=int), n_clips)
    return [int(starts[run[cost_db[run].argmin()]]) for run in runs if run.size]


def _power(track: Signal, hop: int) -> NDArray[np.float64]:
    """Power in each hop, through the one in which the track has ended. An offset has none."""
    n_hops = track.n_samples // hop + 2
    blocks = (
        track.read(first * hop, min(first + _BLOCK_HOPS, n_hops) * hop)
        for first in range(0, n_hops, _BLOCK_HOPS)
    )
    power = np.concatenate(
        [
            block.reshape(len(block), -1, hop).var(axis=2, dtype=np.float64).mean(axis=0)
            for block in blocks
        ]
    )
    power[-2:] = 0  # The step from an offset to the padding is not sound either.
    return power


def _cost_db(power: NDArray[np.float64], clip_hops: int, silence_db: float) -> NDArray[np.float64]:
    """How much a clip that starts at each hop would cut into notes; infinite if it is silent."""
    floor = 10 ** (silence_db / 10)
    padded = np.pad(power, (_ATTACK_HOPS, _ATTACK_HOPS))
    peaks = sliding_window_view(padded, _ATTACK_HOPS + 1).max(axis=1)
    peak_before, peak_after = peaks[: len(power)], peaks[_ATTACK_HOPS:]
    loud = np.percentile(power[power > floor], 95) if power.max() > floor else 0.0
    threshold = max(floor, loud * 10 ** (-_DYNAMIC_RANGE_DB / 10))
    sounding = np.maximum(peak_before, peak_after) > threshold

    def by_clip(values: NDArray) -> NDArray[np.float64]:
        return sliding_window_view(values, clip_hops).mean(axis=1)[:-1]

    def ratio_db(above: NDArray[np.float64], below: NDArray[np.float64]) -> NDArray[np.float64]:
        return np.maximum(10 * np.log10((above + 1e-30) / (below + 1e-30)), _CLEAN_CUT_DB)

    # Between notes, a cut is quiet beside the attack that follows it, and beside the clip.
    at_cut = (padded[_ATTACK_HOPS - 1 : -_ATTACK_HOPS - 1] + power) / 2
    attack_db = ratio_db(at_cut, peak_after)
    clip_power = by_clip(power)
    cost_db = sum(
        attack_db[cut] + ratio_db(at_cut[cut], clip_power)
        for cut in (slice(None, -clip_hops), slice(clip_hops, None))
    )
    has_sound = (by_clip(sounding) >= _MIN_SOUNDING_SHARE) & (clip_power > threshold)
    return np.where(has_sound, cost_db, np.inf)
