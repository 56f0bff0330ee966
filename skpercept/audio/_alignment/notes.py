"""Stage 6: warnings about a doubtful alignment, and about all that alignment removes.

Only one fixed delay is removed without a warning. Each warning becomes a ``Finding``.
"""

import math
from collections.abc import Iterable
from itertools import pairwise

import numpy as np

from skpercept._utils import Message
from skpercept.audio._alignment import extra_sound
from skpercept.audio._alignment.dsp import padded_slice
from skpercept.audio._alignment.features import AlignmentFeatures
from skpercept.audio._alignment.lag_tracking import LagSpan
from skpercept.audio._alignment.segments import DelayModel
from skpercept.audio._alignment.timeline import Timeline
from skpercept.audio._reading.signal import Signal

_ALIGN_BY_HAND = {
    "--no-align": "If you know the delay, remove it yourself and turn alignment off "
    "(align=False, --no-align)."
}
_KEEP_ONE_DELAY = {
    "--no-follow-drift": "To score every change of timing, allow only one fixed delay "
    "(follow_drift=False, --no-follow-drift)."
}


def no_match(reference: Signal, test: Signal, max_delay_s: float | None) -> Message:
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
        f"{test.name} could not be lined up with {reference.name}: no delay was "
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


# A part of the reference has sound if it is above this level, relative to the mean energy.
_MISSING_FLOOR_DB = -40.0
# A codec may lose an incomplete frame, so this much sound may be missing at either end.
_MIN_MISSING_S = 0.02


def missing_ends(reference: AlignmentFeatures, test: Signal, timeline: Timeline) -> list[Message]:
    """Return warnings about sound that the test lacks at its start or its end."""
    ends = {
        "start": (0, -timeline.delays[0]),
        "end": (test.n_samples - timeline.delays[-1], timeline.n_samples),
    }
    notes = []
    for place, (start, stop) in ends.items():
        if _sounding_s(reference, start, stop) > _MIN_MISSING_S:
            statement = (
                f"{test.name} is missing {_duration(stop - start, test)} at the {place} of "
                f"{reference.signal.name}. The missing part is scored as silence."
            )
            notes.append(Message(statement, kind="missing-sound"))
    return notes


def extra_ends(
    reference: Signal, test: Signal, timeline: Timeline, uncertainty: int
) -> list[Message]:
    """Return warnings about sound that the test has before or after the reference.

    ``uncertainty`` is by how many samples the delay may be wrong.
    """
    ends = {
        "before the start": (0, min(timeline.delays[0], test.n_samples)),
        "beyond the end": (max(timeline.n_samples + timeline.delays[-1], 0), test.n_samples),
    }
    notes = []
    for place, (start, stop) in ends.items():
        if extra_sound.is_more_than_padding(test, start, stop, uncertainty):
            statement = (
                f"{test.name} has sound in the {_duration(stop - start, test)} {place} of "
                f"{reference.name}. That sound is not scored."
            )
            notes.append(Message(statement, kind="extra-sound"))
    return notes


def jumps(reference: AlignmentFeatures, test: Signal, timeline: Timeline) -> list[Message]:
    """Return warnings about dropped sound, inserted sound, and all other jumps of the delay."""
    test_name, reference_name = test.name, reference.signal.name
    notes = []
    # The delay changes in the middle of a gap, and at both ends of an insertion.
    reported_positions: set[int] = set()
    if any(_sounding_s(reference, *gap) for gap in timeline.gaps):
        reported_positions.update((start + stop) // 2 for start, stop in timeline.gaps)
        statement = (
            f"{test_name} drops {_total_duration(timeline.gaps, test)} of {reference_name}. "
            "The dropped parts are scored as silence."
        )
        notes.append(Message(statement, kind="missing-sound"))
    if timeline.insertions:
        reported_positions.update(*timeline.insertions)
        statement = (
            f"{test_name} inserts {_total_duration(timeline.insertions, test)} into "
            f"{reference_name}. The inserted audio is scored in place of the audio around it."
        )
        notes.append(Message(statement, _KEEP_ONE_DELAY, kind="timing"))

    # For each other jump: the sample of the test where the old delay ends, and the sample
    # where the new delay begins. If the delay grows, the samples between them are not scored.
    others = [
        (position + old_delay, position + new_delay)
        for position, (old_delay, new_delay) in zip(
            timeline.starts[1:], pairwise(timeline.delays), strict=True
        )
        if position not in reported_positions
    ]
    if others:
        statement = (
            f"{test_name} has longer or shorter pauses than {reference_name}, or small jumps of "
            f"its delay. These changes of timing ({len(others)} in all, with a total of "
            f"{_total_duration(others, test)}) were corrected, so they are not scored."
        )
        notes.append(Message(statement, _KEEP_ONE_DELAY, kind="timing"))
    if skipped := [part for part in others if extra_sound.stands_out(test, *part)]:
        statement = (
            f"{test_name} has sound in the {_total_duration(skipped, test)} by which its pauses "
            f"are longer than those of {reference_name}. That sound is not scored."
        )
        notes.append(Message(statement, _KEEP_ONE_DELAY, kind="extra-sound"))
    return notes


def corrected_clock(reference: Signal, test: Signal, clock_error: float) -> Message:
    """Return the warning that the test was resampled to remove its clock error."""
    drift_ms = 1000 * clock_error * reference.n_samples / reference.sample_rate
    return Message(
        f"{test.name} has a clock error of {1e6 * clock_error:+.1f} ppm, so its delay drifts by "
        f"{drift_ms:+.2f} ms over the length of {reference.name}. This was corrected by "
        "resampling, so it is not scored.",
        _KEEP_ONE_DELAY,
        kind="timing",
    )


def _sounding_s(clip: AlignmentFeatures, start: int, stop: int) -> float:
    """Return how much of the time between two samples has sound."""
    if stop <= start:
        return 0.0
    hops = clip.energy[max(0, round(start / clip.hop)) : max(0, round(stop / clip.hop))]
    n_sounding = np.count_nonzero(hops > clip.energy.mean() * 10 ** (_MISSING_FLOOR_DB / 10))
    return float(n_sounding * clip.hop / clip.signal.sample_rate)


def _total_duration(ranges: Iterable[tuple[int, int]], clip: Signal) -> str:
    return _duration(sum(abs(stop - start) for start, stop in ranges), clip)


def _duration(n_samples: int, clip: Signal) -> str:
    """Return a time as text. One under 10 ms gets the decimals that it needs to be above zero."""
    seconds = n_samples / clip.sample_rate
    n_decimals = max(2, math.ceil(-math.log10(seconds))) if seconds else 2
    return f"{seconds:.{n_decimals}f} s"
