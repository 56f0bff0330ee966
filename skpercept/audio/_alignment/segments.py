"""Stage 4, second half: one clock error, and as few segments as explain the measured delays.

Plotted against time, the delays from ``local_delays`` lie on parallel straight lines. Their slope
is the clock error, and each line is a segment. The waveform's delays are used wherever they are
reliable, and the delays from spectral flux elsewhere.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from skpercept.audio._alignment import gcc_phat, local_delays
from skpercept.audio._alignment.features import AlignmentFeatures
from skpercept.audio._alignment.lag_tracking import LagSpan
from skpercept.audio._alignment.local_delays import MAX_CLOCK_ERROR, LocalDelays, Windows
from skpercept.audio._alignment.viterbi import SLOT_HOPS


@dataclass
class Segment:
    """Hops in which reference sample ``t`` is test sample ``(1 + clock_error) * t + delay``."""

    start_hop: int
    stop_hop: int
    delay: float
    weight: float
    """How much evidence there is for the delay, relative to the pair's other segments."""
    is_exact: bool
    """Whether the delay comes from the waveform, and not from the spectral flux."""
    is_straight: bool
    """Whether the waveform's delays also lie on a straight line within this segment."""

    @property
    def n_hops(self) -> int:
        return self.stop_hop - self.start_hop

    @property
    def middle_hop(self) -> int:
        return (self.start_hop + self.stop_hop) // 2


class DelayModel(NamedTuple):
    """How the delay develops over the pair. The segments are in order, but need not touch."""

    clock_error: float
    segments: list[Segment]
    reverberation_bias: float
    """By how many samples reverberation made the flux late. The delays are corrected for it."""


# Jumps are frequent if there are this many segments, with a median length under this (0.8 s).
_MIN_FREQUENT_SEGMENTS, _FREQUENT_SEGMENT_HOPS = 4, 96


def fit_delay_model(
    reference: AlignmentFeatures, test: AlignmentFeatures, spans: list[LagSpan]
) -> DelayModel:
    """Measure the delay along the spans, and fit a clock error and segments to it."""
    measured = local_delays.measure(reference, test, spans)
    clock_error = _estimate_clock_error(measured, reference)
    one_per_group = _segment_for_each_group(measured, clock_error)
    segments = _merge_segments(one_per_group, measured.groups, reference.hop)
    median_hops = np.median([segment.n_hops for segment in segments])
    if len(segments) >= _MIN_FREQUENT_SEGMENTS and median_hops < _FREQUENT_SEGMENT_HOPS:
        segments = _segments_from_dense_excerpts(reference, test, spans, clock_error) or segments
    return DelayModel(clock_error, segments, measured.by_flux.reverberation_bias)


# The clock error comes from the waveform if the groups in which its delays lie on a straight line
# have this share of the total weight. Otherwise it comes from the flux.
_MIN_STRAIGHT_WEIGHT_SHARE = 0.3
# The smallest change of delay that counts as a jump: 1 ms by the waveform, and 5 ms by the flux.
_MIN_WAVEFORM_JUMP_HOPS, _MIN_FLUX_JUMP_HOPS = 0.125, 0.6
# A clock error is ignored unless it moves the delay by more than this over the whole pair.
_MIN_WAVEFORM_DRIFT_DECIMATED_SAMPLES, _MIN_FLUX_DRIFT_HOPS = 0.5, 0.3
# A clock error right at the limit may be measured a little above it.
_MAX_MEASURED_CLOCK_ERROR = 1.1 * MAX_CLOCK_ERROR


def _estimate_clock_error(measured: LocalDelays, reference: AlignmentFeatures) -> float:
    """Return the slope of the delays, or 0 if it may be chance, is negligible or is too large."""
    windows, _, by_flux, by_waveform = measured
    straight_weight = windows.group_sums(by_flux.weights) @ by_waveform.is_straight
    if straight_weight > _MIN_STRAIGHT_WEIGHT_SHARE * by_flux.weights.sum():
        delays = by_waveform.delays
        weights = by_waveform.weights * by_waveform.is_straight[windows.group_index] + 1e-9
        min_jump = _MIN_WAVEFORM_JUMP_HOPS * reference.hop
        min_drift = _MIN_WAVEFORM_DRIFT_DECIMATED_SAMPLES * reference.decimation
    else:
        delays, weights = by_flux.delays, by_flux.weights
        min_jump = _MIN_FLUX_JUMP_HOPS * reference.hop
        min_drift = _MIN_FLUX_DRIFT_HOPS * reference.hop
    slope, is_significant = _slope_between_jumps(windows, delays, weights, min_jump)
    drift = abs(slope) * np.ptp(windows.times)
    if is_significant and drift > min_drift and abs(slope) < _MAX_MEASURED_CLOCK_ERROR:
        return slope
    return 0.0


_N_SLOPE_FITS = 3


def _slope_between_jumps(
    windows: Windows, delays: NDArray, weights: NDArray, min_jump: float
) -> tuple[float, bool]:
    """Return the slope of the delays apart from their jumps, and whether it is significant.

    At first each group has an intercept of its own. After each fit, neighbouring groups with no
    jump between them share an intercept. Those longer lines give a more precise slope.
    """
    regrouped = windows
    for _ in range(_N_SLOPE_FITS):
        slope, is_significant = _fit_common_slope(regrouped, delays, weights)
        intercepts = windows.group_means(delays - slope * windows.times, weights)
        n_jumps_before = np.append(0, np.cumsum(np.abs(np.diff(intercepts)) > min_jump))
        regrouped = Windows(windows.times, n_jumps_before[windows.group_index])
    return slope, is_significant


# The degrees of freedom are the effective number of windows minus this allowance for the fit.
_FITTED_DEGREES_OF_FREEDOM, _MIN_DEGREES_OF_FREEDOM = 1.5, 0.5
# The slope must exceed this many standard errors, plus the second number divided by the degrees of
# freedom. As in Student's t-test, the limit is higher when there are few data.
_MIN_STANDARD_ERRORS, _SMALL_SAMPLE_STANDARD_ERRORS = 3.5, 8


def _fit_common_slope(windows: Windows, delays: NDArray, weights: NDArray) -> tuple[float, bool]:
    """Fit one slope, and an intercept for each group, by weighted least squares.

    Return the slope, and whether it differs significantly from zero.
    """
    x = windows.times - windows.group_means(windows.times, weights)[windows.group_index]
    y = delays - windows.group_means(delays, weights)[windows.group_index]
    leverages = weights * x**2 + 1e-9
    total_leverage = leverages.sum()
    slope = (weights * x * y).sum() / total_leverage

    # This is the robust ("sandwich") standard error. It relies on the actual residuals, because
    # the weights are only a guess at the precision of each window.
    standard_error = np.sqrt(np.square(weights * x * (y - slope * x)).sum()) / total_leverage
    n_effective = total_leverage**2 / np.square(leverages).sum()  # Kish's effective sample size.
    degrees_of_freedom = n_effective - _FITTED_DEGREES_OF_FREEDOM
    if degrees_of_freedom <= _MIN_DEGREES_OF_FREEDOM:
        return float(slope), False
    n_errors = _MIN_STANDARD_ERRORS + _SMALL_SAMPLE_STANDARD_ERRORS / degrees_of_freedom
    return float(slope), abs(slope) > n_errors * standard_error


# When segments are merged, a delay from the flux counts for next to nothing beside an exact one.
_INEXACT_WEIGHT_FACTOR = 1e-3


def _segment_for_each_group(measured: LocalDelays, clock_error: float) -> list[Segment]:
    """Return each group of windows as a segment, with the best delay that is known for it."""
    windows, groups, by_flux, by_waveform = measured
    drift = clock_error * windows.times
    waveform_delays = windows.group_means(by_waveform.delays - drift, by_waveform.weights)
    delays = windows.group_means(by_flux.delays - drift, by_flux.weights)
    is_exact, is_straight = by_waveform.is_exact, by_waveform.is_straight
    if is_exact.any():
        # Groups that have both delays show what bias the flux still has. Correct the others by it.
        flux_bias = np.median((delays - waveform_delays)[is_exact])
        delays = np.where(is_exact, waveform_delays, delays - flux_bias)
    weights = windows.group_sums(by_flux.weights) * np.where(is_exact, 1, _INEXACT_WEIGHT_FACTOR)
    return [
        Segment(
            group.hops.start, group.hops.stop, delays[i], weights[i], is_exact[i], is_straight[i]
        )
        for i, group in enumerate(groups)
    ]


# The smallest jump that is followed unless the segments on both sides are straight: 7.4 ms. Wow of
# 1% at 0.5 Hz moves the delay by 6.4 ms. That is audible damage, which alignment must not remove.
_MIN_COARSE_JUMP_HOPS = 0.93


def _merge_segments(segments: list[Segment], groups: list[LagSpan], hop: int) -> list[Segment]:
    """Drop unreliable segments, and merge neighbours that have no jump between them.

    There is one segment for each of the ``groups``. The segments are modified.
    """
    kept = _drop_unconfirmed_excursions(segments, _drop_short_outliers(segments), hop)
    merged = [segments[kept[0]]]
    for previous, index in pairwise(kept):
        current, following = merged[-1], segments[index]
        if current.is_straight and following.is_straight:
            min_jump_hops = _MIN_WAVEFORM_JUMP_HOPS
        elif groups[index].lag != groups[previous].lag:
            min_jump_hops = _MIN_COARSE_JUMP_HOPS
        else:  # The Viterbi search saw no jump here, and the waveform cannot show one.
            min_jump_hops = np.inf
        if abs(following.delay - current.delay) >= min_jump_hops * hop:
            merged.append(following)
            continue
        current.stop_hop = following.stop_hop
        current.weight += following.weight
        current.delay += (following.delay - current.delay) * following.weight / current.weight
        current.is_exact = current.is_exact or following.is_exact
        current.is_straight = current.is_straight or following.is_straight
    return merged


# A segment must be this long to be believed, depending on where it lies.
_MIN_EXCURSION_HOPS = 48  # 0.38 s, if the delay goes back in the other direction after it.
_MIN_END_SEGMENT_HOPS = 24  # 0.19 s, if it is the first or the last.
# An exact segment that is longer than this is believed anywhere.
_TRUSTED_EXACT_HOPS = 2 * SLOT_HOPS


def _drop_short_outliers(segments: list[Segment]) -> list[int]:
    """Return the indices of the segments that are long enough to believe.

    Where the test has lost a sound, an echo or a similar sound nearby matches better than the true
    position does. That gives a short segment with a false delay. The shortest are judged first.
    """
    lengths = np.array([segment.n_hops for segment in segments], dtype=float)
    kept = list(range(len(segments)))
    for index in np.argsort(lengths).tolist():
        segment = segments[index]
        if segment.n_hops >= _MIN_EXCURSION_HOPS or len(kept) == 1:
            break
        if segment.is_exact and segment.n_hops > _TRUSTED_EXACT_HOPS:
            continue
        place = kept.index(index)
        if place in (0, len(kept) - 1):
            is_outlier = segment.n_hops < _MIN_END_SEGMENT_HOPS
        else:
            jump_in = segment.delay - segments[kept[place - 1]].delay
            jump_out = segments[kept[place + 1]].delay - segment.delay
            is_outlier = jump_in * jump_out < 0 or segment.n_hops <= SLOT_HOPS
        if is_outlier:
            del kept[place]
    return kept


def _drop_unconfirmed_excursions(segments: list[Segment], kept: list[int], hop: int) -> list[int]:
    """Return ``kept`` without the inexact segments between two straight ones of the same delay.

    However long such a segment is, the delay is unlikely to leave and return to the same value.
    """
    confirmed = []
    for place, index in enumerate(kept):
        before = segments[kept[max(place - 1, 0)]]
        after = segments[kept[min(place + 1, len(kept) - 1)]]
        neighbours_agree = (
            before.is_straight
            and after.is_straight
            and abs(before.delay - after.delay) <= _MIN_WAVEFORM_JUMP_HOPS * hop
        )
        if segments[index].is_exact or not neighbours_agree:
            confirmed.append(index)
    return confirmed


# For frequent jumps, an excerpt of 0.11 s is taken every 32 ms, except in silence (-30 dB).
_DENSE_EXCERPT_HOPS, _DENSE_SPACING_HOPS = 14, 4
_MIN_DENSE_ENERGY_SHARE = 1e-3
# No line through a group guides these excerpts, so their peaks must be higher than usual.
_MIN_DENSE_PEAK_Z = 1.3 * gcc_phat.CLEAR_PEAK_Z
_MIN_EXCERPTS_PER_SEGMENT = 2
# The result is used only if more than this share of the excerpts belongs to some segment.
_MIN_DENSE_COVERAGE = 0.7


def _segments_from_dense_excerpts(
    reference: AlignmentFeatures, test: AlignmentFeatures, spans: list[LagSpan], clock_error: float
) -> list[Segment]:
    """Return segments from GCC-PHAT alone, or none unless it is clear nearly everywhere.

    This can follow several jumps a second, which the spectral flux cannot separate.
    """
    hops, delays, z_scores = _dense_delays(reference, test, spans)
    delays = delays - clock_error * reference.hop * hops
    min_jump = _MIN_WAVEFORM_JUMP_HOPS * reference.hop
    clear = np.flatnonzero(z_scores > _MIN_DENSE_PEAK_Z)
    jumps = np.flatnonzero(np.abs(np.diff(delays[clear])) > min_jump) + 1
    segments: list[Segment] = []
    for members in np.split(clear, jumps):
        if len(members) < _MIN_EXCERPTS_PER_SEGMENT:
            continue
        start, stop = int(hops[members[0]]), int(hops[members[-1]])
        delay = float(np.median(delays[members]))
        if segments and abs(delay - segments[-1].delay) < min_jump:
            segments[-1].stop_hop = stop
            segments[-1].weight += len(members)
        else:
            segments.append(
                Segment(start, stop, delay, len(members), is_exact=True, is_straight=True)
            )
    n_used = sum(segment.weight for segment in segments)
    return segments if n_used > _MIN_DENSE_COVERAGE * len(hops) else []


def _dense_delays(
    reference: AlignmentFeatures, test: AlignmentFeatures, spans: list[LagSpan]
) -> tuple[NDArray, NDArray, NDArray]:
    """Return the centre hop of each dense excerpt, and the delay and z-score of its peak."""
    stop = min(spans[-1].hops.stop, reference.n_hops)
    hops = np.arange(spans[0].hops.start, stop, _DENSE_SPACING_HOPS)
    hops = hops[reference.energy[hops] > _MIN_DENSE_ENERGY_SHARE * reference.energy.mean()]
    # Expect each span's delay within that span, and interpolate between spans.
    span_ends = np.ravel([(span.hops.start, span.hops.stop - 1) for span in spans])
    span_delays = np.repeat([span.lag * reference.hop for span in spans], 2)
    expected = np.interp(hops, span_ends, span_delays).astype(int)
    offsets, z_scores = [], []
    for curves in gcc_phat.envelope_batches(reference, test, hops, expected, _DENSE_EXCERPT_HOPS):
        offsets += (curves.argmax(axis=1) - curves.shape[1] // 2).tolist()
        z_scores += curves.max(axis=1).tolist()
    return hops, expected + np.array(offsets) * reference.decimation, np.array(z_scores)
