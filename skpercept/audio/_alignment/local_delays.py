"""Stage 4, first half: measuring the delay precisely along the spans of stage 3.

Each span is cut into windows of about a third of a second. Each window's delay is measured twice:
by spectral flux, which works for any test, and by GCC-PHAT, which is far more precise but needs a
preserved waveform. One window alone is unreliable. So neighbouring windows form a group, and each
takes the peak of its correlation that lies near a straight line through the whole group.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from skpercept.audio._alignment import dsp, gcc_phat, viterbi
from skpercept.audio._alignment.features import AlignmentFeatures
from skpercept.audio._alignment.lag_tracking import LagSpan
from skpercept.audio._alignment.viterbi import SLOT_HOPS

# 2000 ppm. A larger error is a change of pitch or tempo that a listener may hear, so it is kept.
MAX_CLOCK_ERROR = 0.002


@dataclass(frozen=True)
class Windows:
    """Where the delay is measured. Each array has one value for each window, in order of time."""

    times: NDArray
    """The sample of the reference at the window's strongest onset."""
    group_index: NDArray
    """The number of the window's group. It starts at 0, and rises in steps of 1."""

    @cached_property
    def group_starts(self) -> NDArray:
        """The index of each group's first window."""
        return np.searchsorted(self.group_index, np.arange(self.group_index[-1] + 1))

    def group_sums(self, values: NDArray) -> NDArray:
        return np.add.reduceat(values, self.group_starts)

    def group_means(self, values: NDArray, weights: NDArray) -> NDArray:
        return self.group_sums(values * weights) / self.group_sums(weights)

    def group_counts(self, condition: NDArray) -> NDArray:
        return self.group_sums(condition.astype(float))


class FluxDelays(NamedTuple):
    """Each window's delay by spectral flux, with its weight for a least-squares fit."""

    delays: NDArray
    weights: NDArray
    reverberation_bias: float
    """By how many samples reverberation made the flux late. It is already taken off ``delays``."""


class WaveformDelays(NamedTuple):
    """Each window's delay by GCC-PHAT, with its weight, and two verdicts for each group."""

    delays: NDArray
    weights: NDArray
    is_exact: NDArray
    """Whether the waveform shows the group's delay beyond chance."""
    is_straight: NDArray
    """Whether it does, and the windows' delays lie on a straight line. With wow they do not."""


class LocalDelays(NamedTuple):
    """All measurements. ``groups`` has the slots and the lag of each group of windows."""

    windows: Windows
    groups: list[LagSpan]
    by_flux: FluxDelays
    by_waveform: WaveformDelays


def measure(
    reference: AlignmentFeatures, test: AlignmentFeatures, spans: list[LagSpan]
) -> LocalDelays:
    """Measure the delay in every window of the spans, in both ways."""
    windows, groups = _cut_into_windows(reference, spans)
    span_delays = np.array([group.lag * reference.hop for group in groups])[windows.group_index]
    similarities = np.concatenate([_window_similarities(reference, test, span) for span in spans])
    by_flux = _measure_by_flux(windows, span_delays, similarities, reference.hop)
    # The spans come from the flux too, so they have the same bias.
    expected_delays = span_delays - round(by_flux.reverberation_bias)
    by_waveform = _measure_by_waveform(reference, test, windows, expected_delays, by_flux.delays)
    return LocalDelays(windows, groups, by_flux, by_waveform)


_WINDOW_SLOTS = 5  # 0.32 s
_MAX_GROUP_WINDOWS = 26  # 8 s
# No onset is taken from this near to the end of a span, where it may belong to the next span.
_SPAN_MARGIN_HOPS = 3


def _window_edges(span: LagSpan) -> NDArray:
    """Return the slots that divide a span into windows of nearly equal length."""
    n_windows = max(1, (span.stop_slot - span.start_slot) // _WINDOW_SLOTS)
    return np.linspace(span.start_slot, span.stop_slot, n_windows + 1).astype(int)


def _cut_into_windows(
    reference: AlignmentFeatures, spans: list[LagSpan]
) -> tuple[Windows, list[LagSpan]]:
    """Return the windows, and their groups. A group never extends over two spans."""
    times, group_index = [], []
    groups: list[LagSpan] = []
    for span in spans:
        edges = _window_edges(span)
        slot_ranges = np.column_stack([edges[:-1], edges[1:]])
        earliest, latest = span.hops.start + _SPAN_MARGIN_HOPS, span.hops.stop - _SPAN_MARGIN_HOPS
        n_groups = dsp.ceil_divide(len(slot_ranges), _MAX_GROUP_WINDOWS)
        for members in np.array_split(slot_ranges, n_groups):
            for start, stop in (members * SLOT_HOPS).clip(earliest, latest).tolist():
                onset = start + dsp.padded_slice(reference.onset_strength, start, stop).argmax()
                times.append(onset * reference.hop)
                group_index.append(len(groups))
            groups.append(LagSpan(int(members[0, 0]), int(members[-1, 1]), span.lag))
    return Windows(np.array(times), np.array(group_index)), groups


# The similarity of the flux is computed at whole lags within this radius of the span's lag.
_FLUX_RADIUS_HOPS = 6
# It is then interpolated to 1 ms, over a smaller range, for which both sides have enough data. The
# range reaches one hop further on the early side, where the direct sound of a room lies.
_POINTS_PER_HOP = 8
_MIN_OFFSET_HOPS, _MAX_OFFSET_HOPS = -4, 3
# A window's weight is its squared peak height. This least height keeps every weight positive.
_MIN_WEIGHTED_HEIGHT = 0.01


def _window_similarities(
    reference: AlignmentFeatures, test: AlignmentFeatures, span: LagSpan
) -> NDArray:
    """Return the similarity of the flux in each window (rows) at each lag around the span's."""
    by_slot = viterbi.slot_similarities(
        reference.spectral_flux, test.spectral_flux, *span, _FLUX_RADIUS_HOPS
    )
    return np.add.reduceat(by_slot, _window_edges(span)[:-1] - span.start_slot)


def _measure_by_flux(
    windows: Windows, span_delays: NDArray, similarities: NDArray, hop: int
) -> FluxDelays:
    points = np.arange(_MIN_OFFSET_HOPS * _POINTS_PER_HOP, _MAX_OFFSET_HOPS * _POINTS_PER_HOP + 1)
    offsets_hops = points / _POINTS_PER_HOP
    whole_lags = np.arange(-_FLUX_RADIUS_HOPS, _FLUX_RADIUS_HOPS + 1)
    sinc_interpolation = np.sinc(whole_lags[:, None] - offsets_hops)
    curves = (similarities[:, None] @ sinc_interpolation)[:, 0]

    centred_curves = curves[:, offsets_hops >= -_MAX_OFFSET_HOPS]
    peaks = _peaks_along_lines(windows, centred_curves, hop / _POINTS_PER_HOP, _POINTS_PER_HOP)
    weights = np.maximum(peaks.heights, _MIN_WEIGHTED_HEIGHT) ** 2

    # Reverberation moves the broad peak of the similarity to a later lag, but its sharpest part
    # stays at the direct sound. The fourth difference is a high-pass filter that finds that part.
    # It is two lags shorter at each end.
    sharpened = np.diff(windows.group_sums(similarities), n=4) @ sinc_interpolation[2:-2]
    broad_peaks = offsets_hops[windows.group_sums(curves).argmax(axis=1)]
    sharp_peaks = offsets_hops[sharpened.argmax(axis=1)]
    bias = hop * max(0, np.average(broad_peaks - sharp_peaks, weights=windows.group_sums(weights)))
    return FluxDelays(span_delays + peaks.offsets - bias, weights, bias)


_EXCERPT_HOPS = 24  # 0.19 s, centred on the window's onset.
# A window's peak is looked for within this distance of its group's line.
_PEAK_RADIUS_DECIMATED_SAMPLES = 2
# Only the part of a peak's z-score above this level adds to its weight.
_WEIGHTLESS_Z = 2


def _measure_by_waveform(
    reference: AlignmentFeatures,
    test: AlignmentFeatures,
    windows: Windows,
    expected_delays: NDArray,
    flux_delays: NDArray,
) -> WaveformDelays:
    centre_hops = windows.times // reference.hop
    batches = gcc_phat.envelope_batches(
        reference, test, centre_hops, expected_delays, _EXCERPT_HOPS
    )
    curves = np.vstack(list(batches))
    peaks = _peaks_along_lines(
        windows, curves, reference.decimation, _PEAK_RADIUS_DECIMATED_SAMPLES
    )
    delays = expected_delays + peaks.offsets
    weights = np.maximum(peaks.heights - _WEIGHTLESS_Z, _MIN_WEIGHTED_HEIGHT) ** 2

    is_significant = _line_is_significant(windows, peaks)
    is_exact = is_significant | _is_short_but_confirmed(
        windows, peaks, delays - flux_delays, reference.hop
    )
    is_straight = is_significant & _keeps_to_line(windows, peaks, curves)
    return WaveformDelays(delays, weights, is_exact, is_straight)


class _Peaks(NamedTuple):
    """For each window, the peak of its curve that lies near its group's line."""

    offsets: NDArray
    """In samples, from the middle of the curve."""
    heights: NDArray
    heights_on_line: NDArray
    """The height of the curve exactly on the line."""


# A vocoder's pitch pulses can coincide with the voice's for a syllable. So the best windows of
# each group are not counted as evidence.
_N_BEST_WINDOWS_IGNORED = 2
# By chance, the sum of n z-scores has a standard deviation of sqrt(n). A group's sum must exceed
# this many deviations, plus this z-score for each window.
_MIN_DEVIATIONS_OF_SUM, _MIN_Z_PER_WINDOW = 3.5, 1.2


def _line_is_significant(windows: Windows, peaks: _Peaks) -> NDArray:
    """Return for each group whether the z-scores on its line add up to more than chance gives."""
    order = np.lexsort((-peaks.heights_on_line, windows.group_index))
    rank_in_group = np.argsort(order) - windows.group_starts[windows.group_index]
    sums = windows.group_sums(peaks.heights_on_line * (rank_in_group >= _N_BEST_WINDOWS_IGNORED))
    n_windows = np.bincount(windows.group_index)
    return sums > _MIN_DEVIATIONS_OF_SUM * np.sqrt(n_windows) + _MIN_Z_PER_WINDOW * n_windows


# A group with fewer windows has little left after its best ones are ignored. It is also accepted
# if its peaks are clear on average, counting only those within this distance of the flux's delay.
_SHORT_GROUP_WINDOWS = 5
_MAX_DISAGREEMENT_HOPS = 1 / 3


def _is_short_but_confirmed(
    windows: Windows, peaks: _Peaks, from_flux_delay: NDArray, hop: int
) -> NDArray:
    agrees = np.abs(from_flux_delay) < _MAX_DISAGREEMENT_HOPS * hop
    sums = windows.group_sums(peaks.heights_on_line * agrees)
    n_windows = np.bincount(windows.group_index)
    return (n_windows < _SHORT_GROUP_WINDOWS) & (sums > gcc_phat.CLEAR_PEAK_Z * n_windows)


# A window is an inlier if its peak near the line has this z-score.
_MIN_INLIER_Z = 3
# It is an outlier if it has a clear peak elsewhere, and less than this share of that near the line.
_MIN_SHARE_OF_CLEAR_PEAK = 0.6
# A group needs this many inliers, and this many more for each outlier.
_MIN_INLIERS, _INLIERS_PER_OUTLIER = 3, 2


def _keeps_to_line(windows: Windows, peaks: _Peaks, curves: NDArray) -> NDArray:
    """Return for each group whether far more windows peak on its line than away from it."""
    highest = curves.max(axis=1)
    is_low_near_line = peaks.heights < _MIN_SHARE_OF_CLEAR_PEAK * highest
    n_outliers = windows.group_counts((highest > gcc_phat.CLEAR_PEAK_Z) & is_low_near_line)
    n_inliers = windows.group_counts(peaks.heights > _MIN_INLIER_Z)
    return n_inliers >= _MIN_INLIERS + _INLIERS_PER_OUTLIER * n_outliers


# A reflection can be stronger than the direct sound. So a line goes through the earliest peak that
# has this share of the highest peak's height.
_MIN_SHARE_FOR_DIRECT_SOUND = 0.8


def _peaks_along_lines(
    windows: Windows, curves: NDArray, samples_per_point: float, radius_points: int
) -> _Peaks:
    """Find a line through each group's curves, and return each window's peak near that line.

    ``curves`` has a row for each window, and a column (a "point") for each delay. All lines have
    the same slope, because one clock error applies to the whole test. As in a Hough transform,
    every slope and intercept is tried, and the heights of the curves are summed along each line.
    """
    rows, n_points = np.arange(len(curves)), curves.shape[1]
    trial_shifts = _shifts_for_each_slope(windows, samples_per_point)
    # The padding leaves room for the largest shift, the radius, and one point for interpolation.
    max_shift = len(trial_shifts) // 2
    padding = max_shift + radius_points + 1
    padded = np.pad(curves, ((0, 0), (padding, padding)))
    # shifted[row, padding + shift] is that row's curve, read `shift` points further on.
    shifted = sliding_window_view(padded, n_points, axis=1)
    starts = _best_slope(windows, curves, shifted, padding + trial_shifts)

    sums = windows.group_sums(shifted[rows, starts])
    is_high = sums >= _MIN_SHARE_FOR_DIRECT_SOUND * sums.max(axis=1)[:, None]
    has_stopped_rising = sums >= np.roll(sums, -1, axis=1)
    intercepts = (is_high & has_stopped_rising).argmax(axis=1)
    on_line = starts + intercepts[windows.group_index]

    near_line = on_line[:, None] + np.arange(-radius_points, radius_points + 1)
    peak = near_line[rows, padded[rows[:, None], near_line].argmax(axis=1)]
    heights = padded[rows, peak]
    fraction = dsp.parabolic_peak_offset(
        padded[rows, peak - 1], heights, padded[rows, peak + 1], limit=0.5, guard=1e-9
    )
    offsets = (peak + fraction - padded.shape[1] // 2) * samples_per_point
    return _Peaks(offsets, heights, padded[rows, on_line])


def _shifts_for_each_slope(windows: Windows, samples_per_point: float) -> NDArray:
    """Return by how many points each slope (rows) moves the peak of each window (columns).

    A line turns about the centre of its group. From one slope to the next, the window that is
    furthest from its centre moves by one point. Small slopes come first, so that they win a tie.
    """
    centres = windows.group_means(windows.times, np.ones(len(windows.times)))
    from_centre = (windows.times - centres[windows.group_index]) / samples_per_point
    furthest = np.abs(from_centre).max()
    max_shift = int(MAX_CLOCK_ERROR * furthest) + 1
    shifts_of_furthest = np.array(sorted(range(-max_shift, max_shift + 1), key=abs))
    return np.rint(np.outer(shifts_of_furthest, from_centre / max(furthest, 1))).astype(int)


# To bound the time for a long recording, only the groups with the highest peaks choose the slope.
_N_GROUPS_FOR_SLOPE = 16


def _best_slope(
    windows: Windows, curves: NDArray, shifted: NDArray, trial_starts: NDArray
) -> NDArray:
    """Return the row of ``trial_starts`` at which the groups' best lines have the highest sum."""
    totals = np.zeros(len(trial_starts))
    for group in np.argsort(-windows.group_sums(curves.max(axis=1)))[:_N_GROUPS_FOR_SLOPE]:
        members = np.flatnonzero(windows.group_index == group)
        by_slope_and_intercept = shifted[members, trial_starts[:, members]].sum(axis=1)
        totals += by_slope_and_intercept.max(axis=1)
    return trial_starts[totals.argmax()]
