"""Running the stages of alignment, and deciding after each whether the next is needed."""

from dataclasses import dataclass
from typing import NamedTuple

from skpercept._utils import Message
from skpercept.audio._alignment import (
    exact_delay,
    gcc_phat,
    jumps,
    lag_tracking,
    notes,
    onsets,
    steady_tones,
)
from skpercept.audio._alignment.exact_delay import WaveformMatch
from skpercept.audio._alignment.features import AlignmentFeatures
from skpercept.audio._alignment.lag_tracking import LagSpan
from skpercept.audio._alignment.segments import DelayModel, fit_delay_model
from skpercept.audio._alignment.timeline import Timeline
from skpercept.audio._reading.signal import Signal


@dataclass(frozen=True)
class AlignedTest:
    """A test, and where it lies on its reference's timeline."""

    test: Signal
    """The samples that the timeline refers to. They are resampled if the clock was in error."""
    timeline: Timeline
    alignment: str
    """``"exact"``, ``"approximate"``, ``"changing"``, ``"none"`` or ``"off"``."""
    notes: list[Message]
    """Warnings of the kinds "unaligned", "timing", "missing-sound" and "extra-sound"."""


class _Estimate(NamedTuple):
    """What stages 1 to 5 found. A ``"changing"`` alignment has a timeline in place of a delay."""

    alignment: str
    delay: int = 0
    timeline: Timeline | None = None
    clock_error: float = 0.0
    warning: Message | None = None


# How wrong the delay may be at the ends: 2 ms, or 8 ms if it is approximate or changes.
_EXACT_UNCERTAINTY_HOPS, _COARSE_UNCERTAINTY_HOPS = 0.25, 1


def align_test(
    reference: AlignmentFeatures,
    test: Signal,
    *,
    align: bool,
    max_delay_s: float | None,
    follow_drift: bool,
    fixed_delay: int = 0,
) -> AlignedTest:
    """Find where a test lies on its reference's timeline.

    Both must have the same sample rate. The options are those of ``skpercept.compare``. If
    ``align`` is false, the delay is ``fixed_delay``, in samples. Missing and extra sound are still
    reported.
    """
    n_samples = reference.signal.n_samples
    if not align:
        estimate = _Estimate("off", fixed_delay)
    elif not (reference.signal.peak and test.peak):
        estimate = _Estimate("none")  # There is no warning, since no advice can align silence.
    else:
        max_delay = n_samples + test.n_samples
        if max_delay_s is not None:
            max_delay = round(min(max_delay, max_delay_s * test.sample_rate))
        estimate = _estimate_alignment(reference, AlignmentFeatures(test), max_delay, follow_drift)
        if estimate.alignment == "none" and max(reference.signal.n_channels, test.n_channels) > 2:
            # The sound that the clips have in common may have cancelled in the sum of the channels.
            estimate = _estimate_alignment(
                AlignmentFeatures(reference.signal, loudest_channel_only=True),
                AlignmentFeatures(test, loudest_channel_only=True),
                max_delay,
                follow_drift,
            )
        if estimate.alignment == "none":
            warning = notes.no_match(reference.signal, test, max_delay_s)
            estimate = estimate._replace(warning=warning)

    timeline = estimate.timeline or Timeline(n_samples, delays=(estimate.delay,))
    warnings = [estimate.warning] if estimate.warning else []
    if estimate.clock_error:
        test = _without_clock_error(test, estimate.clock_error)
        warnings.append(notes.corrected_clock(reference.signal, test, estimate.clock_error))
    is_coarse = estimate.alignment in ("approximate", "changing")
    uncertainty_hops = _COARSE_UNCERTAINTY_HOPS if is_coarse else _EXACT_UNCERTAINTY_HOPS
    uncertainty = round(uncertainty_hops * reference.hop)
    warnings += notes.missing_ends(reference, test, timeline)
    warnings += notes.extra_ends(reference.signal, test, timeline, uncertainty)
    warnings += notes.jumps(reference, test, timeline)
    return AlignedTest(test, timeline, estimate.alignment, warnings)


def _without_clock_error(test: Signal, clock_error: float) -> Signal:
    """Return the samples that the reference's clock would have recorded."""
    corrected = test.resampled(test.sample_rate / (1 + clock_error))
    corrected.sample_rate = test.sample_rate
    return corrected


# If a sound that repeats has a jump, a wrong repeat can match perfectly, because its overlap leaves
# the jump out. So the overlap must hold this share of the energy of at least one clip.
_MIN_OVERLAP_SHARE_OF_REPEATS = 0.95
# If only one delay is wanted, a match with this score is accepted even if parts of it disagree.
_MIN_SCORE_WITHOUT_DRIFT = 0.5


def _estimate_alignment(
    reference: AlignmentFeatures, test: AlignmentFeatures, max_delay: int, follow_drift: bool
) -> _Estimate:
    """Run stages 1 and 2, and go on to the later stages only if they leave the delay open."""
    lags, match = _propose_and_match(reference, test, max_delay)
    if not (match and match.is_conclusive):
        restored = _restore_inverted_channel(reference, test, match, max_delay)
        if restored is not None:
            test, lags, match = restored
    if match and match.is_conclusive:
        return _Estimate("exact", match.delay)  # Most pairs end here.
    is_steady = steady_tones.is_steady(reference)
    if not is_steady and not (match and match.is_confirmed):
        within = _match_within_longer_test(reference, test, max_delay)
        if within:
            return _Estimate("exact", within.delay)

    if match and (
        match.holds_throughout or (not follow_drift and match.score > _MIN_SCORE_WITHOUT_DRIFT)
    ):
        estimate = _Estimate("exact", match.delay)
    else:
        by_onsets = _fixed_delay_by_onsets(reference, test, lags, match, max_delay)
        estimate = by_onsets or _estimate_by_tracking(
            reference, test, match, max_delay, follow_drift
        )
    if is_steady:
        return _simplest_for_steady_tones(reference, test, estimate, max_delay)
    return estimate


def _propose_and_match(
    reference: AlignmentFeatures, test: AlignmentFeatures, max_delay: int
) -> tuple[list[int], WaveformMatch | None]:
    """Return the candidate lags of stage 1, and the best match of the waveforms near them."""
    hop = reference.hop
    lags = onsets.candidate_lags(reference, test, max_delay // hop)
    match = exact_delay.best_match(reference, test, [lag * hop for lag in lags], max_delay)
    if match and len(lags) > 1 and match.overlap_share < _MIN_OVERLAP_SHARE_OF_REPEATS:
        return lags, None
    return lags, match


# Above this r², the sums of the channels are alike enough to show the delay.
_MAX_R_SQUARED_OF_UNLIKE_SUMS = 0.5
# A channel that is only late can resemble an inverted one, so inverting it must give this r².
_MIN_INVERTED_R_SQUARED = 0.9
# A coded or noisy test may not reach that. If the sums do not match at all, a lower r² is enough,
# provided that it is many times that of the sums. Both limits were chosen by trial on coded music.
_MIN_NOISY_INVERTED_R_SQUARED, _MIN_RATIO_TO_SUMS = 0.4, 4


def _restore_inverted_channel(
    reference: AlignmentFeatures,
    test: AlignmentFeatures,
    match_of_sums: WaveformMatch | None,
    max_delay: int,
) -> tuple[AlignmentFeatures, list[int], WaveformMatch] | None:
    """If one channel of a stereo test has the wrong polarity, return features that correct it.

    The sum of such a test's channels is the difference of the reference's, which is another sound.
    The features are returned with their results of ``_propose_and_match``.
    """
    sums_are_alike = match_of_sums and match_of_sums.r_squared > _MAX_R_SQUARED_OF_UNLIKE_SUMS
    if sums_are_alike or (reference.signal.n_channels, test.signal.n_channels) != (2, 2):
        return None
    restored = AlignmentFeatures(test.signal, invert_right=True)
    lags, match = _propose_and_match(reference, restored, max_delay)
    if match is None:
        return None
    if match.is_conclusive and match.r_squared > _MIN_INVERTED_R_SQUARED:
        return restored, lags, match
    if match_of_sums or match.r_squared < _MIN_NOISY_INVERTED_R_SQUARED:
        return None
    sums = exact_delay.match_at(reference, test, match.delay, support=0)
    if match.r_squared > _MIN_RATIO_TO_SUMS * sums.r_squared:
        return restored, lags, match
    return None


# Excerpts at the ends of a short clip also hold the loud sound next to it, and then cannot confirm
# the delay. With this r², they do not have to.
_IDENTICAL_R_SQUARED = 0.999


def _match_within_longer_test(
    reference: AlignmentFeatures, test: AlignmentFeatures, max_delay: int
) -> WaveformMatch | None:
    """Repeat stages 1 and 2 for a reference that may lie next to a much louder sound."""
    # Each delay is tried alone, because a match's score favours an overlap with the loud sound.
    for delay in onsets.delays_within_longer_test(reference, test, max_delay):
        match = exact_delay.best_match(reference, test, [delay], max_delay)
        if match and (
            match.is_conclusive
            or (match.covers_one_clip and match.r_squared > _IDENTICAL_R_SQUARED)
        ):
            return match
    return None


def _simplest_for_steady_tones(
    reference: AlignmentFeatures, test: AlignmentFeatures, estimate: _Estimate, max_delay: int
) -> _Estimate:
    """Return the delay at the start of the sound, unless ``estimate`` is better and has no jump."""
    delays = estimate.timeline.delays if estimate.timeline else (estimate.delay,)
    has_jumps = len(delays) > 1
    start = steady_tones.delay_at_start(reference, test, max_delay)
    if start is None:
        return _Estimate("none") if has_jumps else estimate
    if not has_jumps and estimate.alignment in ("exact", "changing"):
        if is_resampled := bool(estimate.clock_error):
            test = test.of_signal(_without_clock_error(test.signal, estimate.clock_error))
        if steady_tones.overrules_start(
            reference, test, delays[0], start, is_resampled=is_resampled
        ):
            return estimate
    if start.is_exact:
        return _Estimate("exact", start.delay)
    return _from_coarse_delay(start.delay, None, reference.hop, max_delay)


# If the waveforms agree this well overall but not in some part, that part may hide a jump. The
# onsets are too coarse to rule that out.
_NEARLY_IDENTICAL_R_SQUARED = 0.96


def _fixed_delay_by_onsets(
    reference: AlignmentFeatures,
    test: AlignmentFeatures,
    candidate_lags: list[int],
    match: WaveformMatch | None,
    max_delay: int,
) -> _Estimate | None:
    """Finish stage 2 for waveforms that do not agree throughout. ``None`` means that it failed."""
    if match and match.r_squared > _NEARLY_IDENTICAL_R_SQUARED:
        return None
    lag = round(match.delay / reference.hop) if match else candidate_lags[0]
    delay = onsets.constant_delay(reference, test, lag)
    if delay is None:
        return None
    if match and match.is_confirmed:
        return _Estimate("exact", match.delay)
    # Two cases are left to the later stages. If the sound repeats, this delay may belong to the
    # wrong repeat. If the excerpts match, but not all at one delay, the delay probably drifts.
    sound_repeats = len(candidate_lags) > 1
    if sound_repeats or gcc_phat.waveform_is_preserved(reference, test, lag * reference.hop):
        return None
    return _from_coarse_delay(delay, match, reference.hop, max_delay)


# A span's lag is coarse, so that of the first span may exceed ``max_delay`` by this much (32 ms).
_MAX_DELAY_TOLERANCE_HOPS = 4


def _estimate_by_tracking(
    reference: AlignmentFeatures,
    test: AlignmentFeatures,
    match: WaveformMatch | None,
    max_delay: int,
    follow_drift: bool,
) -> _Estimate:
    """Run stages 3 to 5. ``match`` is the best that stage 2 found, if it found any."""
    hop = reference.hop
    expected_lag = round(match.delay / hop) if match else 0
    spans, jump_cost = lag_tracking.find_spans(
        reference.spectral_flux, test.spectral_flux, max_delay // hop, expected_lag
    )
    if not spans or abs(spans[0].lag) > max_delay / hop + _MAX_DELAY_TOLERANCE_HOPS:
        if match:
            return _Estimate("exact", match.delay)
        if lag_tracking.agree_at_zero_lag(reference.spectral_flux, test.spectral_flux):
            return _Estimate("approximate")
        return _Estimate("none")

    warning = notes.partial_match(reference, test, spans)
    if match and _waveform_overrules_spans(reference, test, match, spans):
        return _Estimate("exact", match.delay, warning=warning)

    model = fit_delay_model(reference, test, spans)
    warning = warning or notes.imprecise_match(reference, test, model, jump_cost)
    if follow_drift and (model.clock_error or len(model.segments) > 1):
        timeline = jumps.build_timeline(reference, test, model, jump_cost)
        return _Estimate(
            "changing", timeline=timeline, clock_error=model.clock_error, warning=warning
        )
    return _from_main_segment(reference, test, model, match, max_delay)._replace(warning=warning)


def _waveform_overrules_spans(
    reference: AlignmentFeatures,
    test: AlignmentFeatures,
    match: WaveformMatch,
    spans: list[LagSpan],
) -> bool:
    """Return whether the waveform keeps the match's delay in every span that has another lag.

    A regular beat or an echo can mislead the spectral flux where the waveform is clear.
    """
    lag = round(match.delay / reference.hop)
    return match.is_confirmed and all(
        gcc_phat.confirms_delay(reference, test, match.delay, span.hops)
        for span in spans
        if span.lag != lag
    )


# Stage 4 cannot tell a delay this small (0.25 ms) from none.
_NEGLIGIBLE_DELAY_DECIMATED_SAMPLES = 2
# A refinement that moves the delay by this much (1 ms) or more has found a different peak.
_MAX_REFINEMENT_HOPS = 0.125


def _from_main_segment(
    reference: AlignmentFeatures,
    test: AlignmentFeatures,
    model: DelayModel,
    match: WaveformMatch | None,
    max_delay: int,
) -> _Estimate:
    """Return one fixed delay: that at the middle of the segment with the most evidence."""
    hop = reference.hop
    main = max(model.segments, key=lambda segment: segment.weight)
    delay = round(main.delay + model.clock_error * hop * (main.start_hop + main.stop_hop) / 2)
    if not main.is_exact or abs(delay) > max_delay:
        return _from_coarse_delay(delay, match, hop, max_delay)
    is_negligible = abs(delay) <= _NEGLIGIBLE_DELAY_DECIMATED_SAMPLES * reference.decimation
    if is_negligible and not (match and match.is_confirmed):
        return _Estimate("exact", 0)
    # Stage 4 works at the decimated rate. Stage 2 can refine its result to the sample.
    refined = exact_delay.best_match(reference, test, [delay], max_delay)
    if refined and abs(refined.delay - delay) < _MAX_REFINEMENT_HOPS * hop:
        return _Estimate("exact", refined.delay)
    return _Estimate("exact", delay)


# A waveform match with this r², within this distance (16 ms), is better than a coarse delay.
_MIN_USABLE_R_SQUARED, _MAX_MATCH_DISTANCE_HOPS = 0.3, 2
# A coarse delay between these limits (-8 ms and 4 ms) is taken as zero. A codec that smears onsets
# moves it that far without any real delay.
_MIN_SMEAR_HOPS, _MAX_SMEAR_HOPS = -1, 0.5
# Any other coarse delay is rounded to steps of 2 ms, which is about its precision. The rounding is
# biased towards the smaller delay by a quarter of a step.
_STEPS_PER_HOP, _ROUNDING_BIAS_STEPS = 4, 0.25


def _from_coarse_delay(
    delay: float, match: WaveformMatch | None, hop: int, max_delay: int
) -> _Estimate:
    """Return the estimate for a delay that comes from onsets or flux, and not from the waveform."""
    if (
        match
        and match.r_squared > _MIN_USABLE_R_SQUARED
        and abs(match.delay - delay) < _MAX_MATCH_DISTANCE_HOPS * hop
    ):
        return _Estimate("exact", match.delay)
    if _MIN_SMEAR_HOPS * hop < delay < _MAX_SMEAR_HOPS * hop:
        return _Estimate("approximate", 0)
    n_steps = round(_STEPS_PER_HOP * delay / hop - _ROUNDING_BIAS_STEPS)
    rounded = n_steps * hop // _STEPS_PER_HOP
    return _Estimate("approximate", max(-max_delay, min(rounded, max_delay)))
