"""Stage 3: the spans of constant lag that best explain the spectral flux of two clips.

Cross-correlation finds an anchor, which is one place where the clips agree. From there, ``viterbi``
follows the lag through the whole pair. Spans that chance could explain are then removed.

``reference`` and ``test`` are arrays of spectral flux here.
"""

from collections.abc import Iterator
from itertools import compress
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from skpercept.audio._alignment import dsp, viterbi
from skpercept.audio._alignment.dsp import padded_slice
from skpercept.audio._alignment.viterbi import SLOT_HOPS, UNMATCHED


class LagSpan(NamedTuple):
    """A range of slots in which hop ``t`` of the reference is hop ``t + lag`` of the test."""

    start_slot: int
    stop_slot: int
    lag: int

    @property
    def hops(self) -> range:
        return range(self.start_slot * SLOT_HOPS, self.stop_slot * SLOT_HOPS)


class _Anchor(NamedTuple):
    """A lag that fits from about this slot of the reference. Anchors sort by their z-score."""

    z_score: float
    slot: int
    lag: int


# Stop trying anchors when the spans cover this share of the smaller of the clips' flux energies.
_ENOUGH_MATCHED_SHARE = 0.7


def find_spans(
    reference: NDArray, test: NDArray, max_lag: int, expected_lag: int
) -> tuple[list[LagSpan], float]:
    """Return the spans in order, and the cost of a jump in the search that found them.

    Unrelated clips have no spans. ``max_lag`` limits only the anchor, and ``expected_lag`` is
    slightly preferred for it.
    """
    available_energy = min(_flux_energy(reference), _flux_energy(test))
    best: tuple[list[LagSpan], float] = [], 0.0
    best_energy = 0.0
    # In sound that repeats, an anchor may lie on the wrong repeat and explain little of the rest.
    for anchor in _anchors(reference, test, max_lag, expected_lag):
        lags, jump_cost = _track_from(reference, test, anchor)
        spans = _significant_spans(reference, test, _to_spans(lags), anchor)
        energy = sum(_flux_energy(reference[span.hops.start : span.hops.stop]) for span in spans)
        if energy > best_energy:
            best, best_energy = (spans, jump_cost), energy
        if best_energy > _ENOUGH_MATCHED_SHARE * available_energy:
            break
    return best


def _flux_energy(flux: NDArray) -> float:
    return np.vecdot(flux, flux).sum()


# The variance that each hop adds to the summed dot product of unrelated clips, for rows of unit
# norm. It would be 1 / N_BANDS if all values were independent, but neighbours move together.
_CHANCE_VARIANCE_PER_HOP = 0.2
# This is added under both square roots, so that a span with next to no flux scores near zero.
_SILENT_SPAN_FLOOR = 1e-3
# At the best of all their lags, unrelated clips reach a z-score of about 9.
_SIGNIFICANT_Z = 9.5
# A lag of zero is a single guess, not the best of thousands, and so it needs less evidence.
_SIGNIFICANT_Z_AT_ZERO_LAG = _SIGNIFICANT_Z / 2


def _z_score_and_correlation(
    reference: NDArray, test: NDArray, span: LagSpan
) -> tuple[float, float]:
    """Return how well the clips agree over a span, in these two measures."""
    x = padded_slice(reference, span.hops.start, span.hops.stop)
    y = padded_slice(test, span.hops.start + span.lag, span.hops.stop + span.lag)
    dot, x_energy, y_energy = np.vecdot(x, y).sum(), np.vecdot(x, x), np.vecdot(y, y)
    chance_variance = _CHANCE_VARIANCE_PER_HOP * (x_energy * y_energy).sum()
    z_score = dot / np.sqrt(chance_variance + _SILENT_SPAN_FLOOR)
    correlation = dot / np.sqrt(x_energy.sum() * y_energy.sum() + _SILENT_SPAN_FLOOR)
    return float(z_score), float(correlation)


def agree_at_zero_lag(reference: NDArray, test: NDArray) -> bool:
    """Return whether the clips, as they are, agree more than chance can explain."""
    whole = LagSpan(0, len(reference) // SLOT_HOPS, 0)
    z_score, _ = _z_score_and_correlation(reference, test, whole)
    return z_score > _SIGNIFICANT_Z_AT_ZERO_LAG


# A probe lasts about 16 s. The probes at these fractions of the clip's length are tried in turn.
_PROBE_HOPS = 2048
_PROBE_POSITIONS = (0, 0.5, 0.25, 0.75, 0.1, 0.9)


def _anchors(
    reference: NDArray, test: NDArray, max_lag: int, expected_lag: int
) -> Iterator[_Anchor]:
    """Cut pieces ("probes") from the shorter clip, and look for each in the longer clip.

    Yield each anchor that is significant. If there is none, yield the best of the others.
    """
    reference_is_shorter = len(reference) <= len(test)
    shorter, longer = (reference, test) if reference_is_shorter else (test, reference)
    # An offset is the lag of the longer clip behind the shorter one.
    expected_offset = expected_lag if reference_is_shorter else -expected_lag
    n_probes = max(1, round(len(shorter) / _PROBE_HOPS))
    length = len(shorter) // n_probes
    anchors = []
    for index in dict.fromkeys(int(n_probes * position) for position in _PROBE_POSITIONS):
        probe = range(index * length, (index + 1) * length)
        offsets, correlation = _correlate_probe(shorter, longer, probe, max_lag)
        overlaps = np.minimum(len(shorter), len(longer) - offsets) - np.maximum(0, -offsets)
        merit = _offset_merit(correlation, overlaps / len(shorter), offsets - expected_offset)
        choices = [merit.argmax()]
        if n_probes > 1:
            choices.insert(0, _peak_with_most_overlap(correlation, overlaps, merit))
        for offset in dict.fromkeys(offsets[choices].tolist()):
            if reference_is_shorter:
                slot, lag = probe.start // SLOT_HOPS, offset
            else:
                slot, lag = (probe.start + offset) // SLOT_HOPS, -offset
            span = LagSpan(max(0, slot), slot + length // SLOT_HOPS + 1, lag)
            z_score, _ = _z_score_and_correlation(reference, test, span)
            anchors.append(_Anchor(z_score, span.start_slot, lag))
            if z_score > _SIGNIFICANT_Z:
                yield anchors[-1]
    if max(anchors).z_score <= _SIGNIFICANT_Z:
        yield max(anchors)


# This bounds the memory that the search of a very long clip takes.
_OFFSETS_PER_FFT = 2**14


def _correlate_probe(
    shorter: NDArray, longer: NDArray, probe: range, max_lag: int
) -> tuple[NDArray, NDArray]:
    """Return every allowed offset in hops, and the probe's cross-correlation at each."""
    lowest, highest = max(-max_lag, 1 - probe.stop), min(max_lag, len(longer) - 1 - probe.start)
    offsets = np.arange(lowest, highest + 1)
    flux = shorter[probe.start : probe.stop]
    parts = []
    for start in range(0, len(offsets), _OFFSETS_PER_FFT):
        positions = probe.start + offsets[start : start + _OFFSETS_PER_FFT]
        parts.append(dsp.cross_correlation(flux, longer, positions[0], positions[-1]))
    return offsets, np.hstack(parts)


# Among repeats that correlate about equally, prefer the one at which the clips overlap most, and
# the one at the expected lag. The "merit" of an offset is its correlation, weighted to that end.
_BASE_WEIGHT, _FULL_OVERLAP_WEIGHT, _EXPECTED_LAG_WEIGHT = 0.8, 0.2, 0.1
_EXPECTED_LAG_RADIUS_HOPS = 1


def _offset_merit(correlation: NDArray, overlap_shares: NDArray, from_expected: NDArray) -> NDArray:
    is_expected = np.abs(from_expected) <= _EXPECTED_LAG_RADIUS_HOPS
    return correlation * (
        _BASE_WEIGHT + _FULL_OVERLAP_WEIGHT * overlap_shares + _EXPECTED_LAG_WEIGHT * is_expected
    )


# In a long clip, jumps within the probe can make the true repeat's peak much lower than a wrong
# repeat's. So of all peaks with this share of the highest, the one with the most overlap is tried.
_MIN_SHARE_OF_HIGHEST_PEAK = 0.4
# Merit only decides between peaks whose overlaps differ by less than about this much: 0.5 s.
_OVERLAP_TIE_HOPS = 64


def _peak_with_most_overlap(correlation: NDArray, overlaps: NDArray, merit: NDArray) -> np.intp:
    is_high = correlation >= _MIN_SHARE_OF_HIGHEST_PEAK * correlation.max()
    preference = overlaps / _OVERLAP_TIE_HOPS + merit / max(merit.max(), 1e-9)
    return (is_high * preference).argmax()


# The search takes 33 s at a time. That bounds its memory, and lets the lag move without limit over
# a long recording. It looks 3 s further, so that a jump near the end of a chunk is judged rightly.
_CHUNK_SLOTS, _LOOK_AHEAD_SLOTS = 512, 48


def _track_from(reference: NDArray, test: NDArray, anchor: _Anchor) -> tuple[NDArray, float]:
    """Return the lag of every slot, or ``UNMATCHED``, and the lowest jump cost of any chunk."""
    first_slot, lag = _track_back_to_start(reference, test, anchor)
    n_slots = len(reference) // SLOT_HOPS
    lags = np.full(n_slots, UNMATCHED)
    jump_costs = []
    for start in range(first_slot, n_slots, _CHUNK_SLOTS):
        if start * SLOT_HOPS + lag > len(test) + viterbi.MAX_RADIUS_HOPS:
            break  # The test has ended, and even the widest search cannot reach it.
        stop = min(start + _CHUNK_SLOTS + _LOOK_AHEAD_SLOTS, n_slots)
        # The next chunk overwrites the look-ahead.
        lags[start:stop], jump_cost = viterbi.best_lags(
            reference, test, start, stop, lag, continues_path=start > first_slot
        )
        jump_costs.append(jump_cost)
        chunk = lags[start : start + _CHUNK_SLOTS]
        if matched := chunk[chunk != UNMATCHED].tolist():
            lag = matched[-1]
    return lags, min(jump_costs, default=0)


def _track_back_to_start(reference: NDArray, test: NDArray, anchor: _Anchor) -> tuple[int, int]:
    """Return the first slot of the chunk in which the clips begin to overlap, and the lag there."""
    start, lag = anchor.slot - anchor.slot % _CHUNK_SLOTS, anchor.lag
    while start > 0 and start * SLOT_HOPS + lag > 0:
        start -= _CHUNK_SLOTS
        stop = start + _CHUNK_SLOTS + _LOOK_AHEAD_SLOTS
        lags, _ = viterbi.best_lags(reference, test, start, stop, lag)
        if matched := lags[lags != UNMATCHED].tolist():
            lag = matched[0]
    return start, lag


def _to_spans(lags: NDArray) -> list[LagSpan]:
    """Join slots with the same lag into spans. Unmatched slots between them do not end a span."""
    matched = np.flatnonzero(lags != UNMATCHED)
    if not len(matched):
        return []
    changes = np.flatnonzero(np.diff(lags[matched])) + 1
    return [
        LagSpan(int(slots[0]), int(slots[-1]) + 1, int(lags[slots[0]]))
        for slots in np.split(matched, changes)
    ]


# A path without a significant anchor is judged by its best few spans. Their combined z-score is
# sqrt(sum(z² - _CHANCE_SPAN_Z²)), over those whose z-score is above that chance level.
_N_BEST_SPANS = 8
_CHANCE_SPAN_Z = 4
_SIGNIFICANT_COMBINED_Z = 12.0  # Unrelated clips reach about 11.


def _significant_spans(
    reference: NDArray, test: NDArray, spans: list[LagSpan], anchor: _Anchor
) -> list[LagSpan]:
    """Return the spans that chance cannot explain. If it can explain the path, there are none."""
    measures = [_z_score_and_correlation(reference, test, span) for span in spans]
    z_scores, correlations = np.reshape(measures, (-1, 2)).T
    best_z_scores = np.sort(z_scores)[-_N_BEST_SPANS:]
    combined_squared = np.maximum(best_z_scores**2 - _CHANCE_SPAN_Z**2, 0).sum()
    if anchor.z_score < _SIGNIFICANT_Z and combined_squared < _SIGNIFICANT_COMBINED_Z**2:
        return []
    if len(spans) <= 1:
        return spans
    # The best span is always kept.
    required = np.minimum(_required_z_scores(spans, z_scores, correlations), z_scores.max())
    return list(compress(spans, z_scores >= required))


# A span needs this z-score, plus an amount for each unit of log(1 + jump in hops). The further it
# lies from its neighbours, the more lags there were at which it could match by chance.
_MIN_SPAN_Z, _Z_PER_LOG_JUMP = 3, 0.6
# One note or syllable can resemble another. So a span that is shorter than this (0.8 s), and has
# less than this share of the best span's correlation, must be as significant as an anchor.
_SHORT_SPAN_SLOTS = 12
_MIN_SHARE_OF_BEST_CORRELATION = 0.7


def _required_z_scores(spans: list[LagSpan], z_scores: NDArray, correlations: NDArray) -> NDArray:
    jumps = np.abs(np.diff([span.lag for span in spans]))
    to_nearer_neighbour = np.minimum(np.append(jumps, np.inf), np.append(np.inf, jumps))
    required = _MIN_SPAN_Z + _Z_PER_LOG_JUMP * np.log1p(to_nearer_neighbour)
    is_short = np.array([span.stop_slot - span.start_slot < _SHORT_SPAN_SLOTS for span in spans])
    is_weak = correlations < _MIN_SHARE_OF_BEST_CORRELATION * correlations[z_scores.argmax()]
    required[is_short & is_weak] = _SIGNIFICANT_Z
    return required
