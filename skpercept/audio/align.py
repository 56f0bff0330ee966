"""Moving a test onto its reference's timeline, and saying what did not fit."""

from skpercept.audio import drift
from skpercept.audio.delay import estimate_delay
from skpercept.audio.guide import Guide
from skpercept.audio.timeline import Timeline

# Below these durations and levels, a difference in length is only an encoder's padding.
_MISSING_S, _MISSING_DB = 0.02, -40.0
_EXTRA_S, _EXTRA_DB = 0.05, -30.0


def find_timeline(
    reference: Guide, test: Guide, *, max_delay_s: float, follow_drift: bool
) -> Timeline:
    """Find where the test lies on the reference's timeline."""
    delay = estimate_delay(reference, test, max_delay_s=max_delay_s)
    if follow_drift:
        return drift.follow_drift(reference, test, delay)
    return Timeline(reference.signal.n_samples, delays=(delay.samples,))


def coverage_notes(reference: Guide, test: Guide, timeline: Timeline) -> list[str]:
    """Warnings about sound that the test lacks, or has outside the reference's span."""
    n_reference, n_test = reference.signal.n_samples, test.signal.n_samples
    rate, name, other = reference.signal.sample_rate, test.signal.name, reference.signal.name
    first, last = timeline.delays[0], timeline.delays[-1]
    notes = []
    for part, start, stop in (("start", 0, -first), ("end", n_test - last, n_reference)):
        if stop > start and reference.sounding_s(start, stop, floor_db=_MISSING_DB) > _MISSING_S:
            notes.append(
                f"{name} is missing {(stop - start) / rate:.2f} s at the {part} of {other}, "
                "which count as silence."
            )
    for place, start, stop in (
        ("before the start", 0, first),
        ("beyond the end", n_reference + last, n_test),
    ):
        if stop > start and test.sounding_s(start, stop, floor_db=_EXTRA_DB) > _EXTRA_S:
            notes.append(
                f"{name} has sound in the {(stop - start) / rate:.2f} s {place} of {other}, "
                "which are not scored."
            )
    for spans, message in (
        (timeline.gaps, "drops {:.2f} s of {}, which count as silence."),
        (timeline.insertions, "inserts {:.2f} s into {}, which count in place of what was there."),
    ):
        if any(reference.sounding_s(*span, floor_db=_MISSING_DB) for span in spans):
            total_s = sum(stop - start for start, stop in spans) / rate
            notes.append(f"{name} {message.format(total_s, other)}")
    return notes
