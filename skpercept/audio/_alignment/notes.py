"""Stage 6: warnings about a doubtful alignment, and about sound that is missing or left over."""

import numpy as np

from skpercept._utils import Message
from skpercept.audio._alignment.dsp import padded_slice
from skpercept.audio._alignment.features import AlignmentFeatures
from skpercept.audio._alignment.lag_tracking import LagSpan
from skpercept.audio._alignment.segments import DelayModel
from skpercept.audio._alignment.timeline import Timeline

_ALIGN_BY_HAND = {
    "--no-align": "If you know the delay, remove it yourself and turn alignment off "
    "(align=False, --no-align)."
}


def no_match(
    reference: AlignmentFeatures, test: AlignmentFeatures, max_delay_s: float | None
) -> Message:
    """Return the warning that no alignment was found."""
    advice = {}
    if max_delay_s is not None:
        advice["--max-delay"] = (
            f"If the delay may be over {max_delay_s:g} s, raise the limit "
            "(max_delay_s, --max-delay)."
        )
    advice["--no-align"] = (
        "If they are already aligned, turn alignment off (align=False, --no-align)."
    )
    return Message(
        f"{test.signal.name} could not be lined up with {reference.signal.name}: no delay was "
        "found at which they match, so it is scored without a shift. Check that both hold the "
        "same sound at the same speed.",
        advice,
        kind="unaligned",
    )


# A match is partial if the spans cover less than this share of the summed amplitude, in both clips.
# One clip alone may have much left over, because it may simply be the longer one.
_MIN_MATCHED_SHARE = 0.7


def partial_match(
    reference: AlignmentFeatures, test: AlignmentFeatures, spans: list[LagSpan]
) -> Message | None:
    """Return a warning if both clips have much sound outside the spans that were matched."""
    in_reference = [(span.hops.start, span.hops.stop) for span in spans]
    in_test = [(span.hops.start + span.lag, span.hops.stop + span.lag) for span in spans]
    shares = _amplitude_share(reference, in_reference), _amplitude_share(test, in_test)
    if max(shares) >= _MIN_MATCHED_SHARE:
        return None
    return Message(
        f"{test.signal.name} was lined up with {reference.signal.name} only in part: much of it "
        "does not match at any delay, and counts as different. If the delay jumps by more than "
        "16 s at some point, split both files there.",
        _ALIGN_BY_HAND,
        kind="timing",
    )


def _amplitude_share(clip: AlignmentFeatures, hop_ranges: list[tuple[int, int]]) -> float:
    amplitude = np.sqrt(clip.energy)
    inside = sum(padded_slice(amplitude, start, stop).sum() for start, stop in hop_ranges)
    return inside / (amplitude.sum() + 1e-30)


# The spectral flux gives imprecise delays if reverberation makes it later than this (3 ms).
_MAX_REVERBERATION_BIAS_HOPS = 0.4
# It does so too if the clips correlate badly, which shows as a high cost of a jump in stage 3. In
# the narrowest search, this cost means a correlation of about 0.55.
_MAX_JUMP_COST = 7
# That matters only if more than this share of the segments' length has no delay from the waveform.
_MAX_INEXACT_SHARE = 1 / 3


def imprecise_match(
    reference: AlignmentFeatures, test: AlignmentFeatures, model: DelayModel, jump_cost: float
) -> Message | None:
    """Return a warning if much of the delay rests on spectral flux that is unreliable."""
    n_hops = sum(segment.n_hops for segment in model.segments)
    n_inexact_hops = sum(segment.n_hops for segment in model.segments if not segment.is_exact)
    is_reverberant = model.reverberation_bias > _MAX_REVERBERATION_BIAS_HOPS * reference.hop
    is_distorted = jump_cost > _MAX_JUMP_COST
    if not (is_reverberant or is_distorted) or n_inexact_hops / n_hops <= _MAX_INEXACT_SHARE:
        return None
    return Message(
        f"{test.signal.name} was lined up with {reference.signal.name} only to within about "
        "20 ms, because reverberation or distortion hides the exact delay.",
        _ALIGN_BY_HAND,
        kind="timing",
    )


# Sound at either end is reported only if it is above this level, relative to the mean energy of its
# clip, for longer than this. Anything less is taken for an encoder's padding.
_MISSING_FLOOR_DB, _MIN_MISSING_S = -40.0, 0.02
_EXTRA_FLOOR_DB, _MIN_EXTRA_S = -30.0, 0.05


def unmatched_ends(
    reference: AlignmentFeatures, test: AlignmentFeatures, timeline: Timeline, clock_error: float
) -> list[Message]:
    """Return warnings about sound that only one of the clips has at its start or its end.

    ``test`` is not yet resampled, but the timeline is that of the resampled test.
    """
    test_name, reference_name = test.signal.name, reference.signal.name
    rate, clock_ratio = reference.signal.sample_rate, 1 + clock_error
    n_reference, n_test = reference.signal.n_samples, round(test.signal.n_samples / clock_ratio)
    first_delay, last_delay = timeline.delays[0], timeline.delays[-1]
    notes = []

    only_in_reference = {"start": (0, -first_delay), "end": (n_test - last_delay, n_reference)}
    for place, (start, stop) in only_in_reference.items():
        if stop <= start:
            continue
        if reference.sounding_s(start, stop, floor_db=_MISSING_FLOOR_DB) > _MIN_MISSING_S:
            statement = (
                f"{test_name} is missing {(stop - start) / rate:.2f} s at the {place} of "
                f"{reference_name}. The missing part is scored as silence."
            )
            notes.append(Message(statement, kind="missing-sound"))

    only_in_test = {
        "before the start": (0, first_delay),
        "beyond the end": (n_reference + last_delay, n_test),
    }
    for place, (start, stop) in only_in_test.items():
        if stop <= start:
            continue
        as_recorded = round(start * clock_ratio), round(stop * clock_ratio)
        if test.sounding_s(*as_recorded, floor_db=_EXTRA_FLOOR_DB) > _MIN_EXTRA_S:
            statement = (
                f"{test_name} has sound in the {(stop - start) / rate:.2f} s {place} of "
                f"{reference_name}. That sound is not scored."
            )
            notes.append(Message(statement, kind="extra-sound"))
    return notes


def gaps_and_insertions(
    reference: AlignmentFeatures, test: AlignmentFeatures, timeline: Timeline
) -> list[Message]:
    """Return warnings about sound that the test drops or inserts between its ends."""
    test_name, reference_name = test.signal.name, reference.signal.name
    notes = []
    if _any_has_sound(reference, timeline.gaps):
        statement = (
            f"{test_name} drops {_total_s(reference, timeline.gaps):.2f} s of {reference_name}. "
            "The dropped parts are scored as silence."
        )
        notes.append(Message(statement, kind="missing-sound"))
    if _any_has_sound(reference, timeline.insertions):
        statement = (
            f"{test_name} inserts {_total_s(reference, timeline.insertions):.2f} s into "
            f"{reference_name}. The inserted audio is scored in place of the audio around it."
        )
        notes.append(Message(statement, kind="timing"))
    return notes


def _any_has_sound(clip: AlignmentFeatures, ranges: tuple[tuple[int, int], ...]) -> bool:
    return any(clip.sounding_s(start, stop, floor_db=_MISSING_FLOOR_DB) for start, stop in ranges)


def _total_s(clip: AlignmentFeatures, ranges: tuple[tuple[int, int], ...]) -> float:
    return sum(stop - start for start, stop in ranges) / clip.signal.sample_rate
