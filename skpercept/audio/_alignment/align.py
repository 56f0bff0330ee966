"""Moving a test onto its reference's timeline, and saying what did not fit."""

from dataclasses import dataclass

from skpercept.audio._alignment import drift
from skpercept.audio._alignment.delay import estimate_delay
from skpercept.audio._alignment.guide import Guide
from skpercept.audio._alignment.timeline import Timeline
from skpercept.audio._reading.signal import Signal

# Below these durations and levels, a difference in length is only an encoder's padding.
_MISSING_S, _MISSING_DB = 0.02, -40.0
_EXTRA_S, _EXTRA_DB = 0.05, -30.0


@dataclass(frozen=True)
class Placement:
    """Where a test lies on its reference's timeline."""

    test: Signal
    """The samples that the timeline indexes."""
    timeline: Timeline
    alignment: str
    notes: list[str]


def place(
    reference: Guide, test: Signal, *, align: bool, max_delay_s: float | None, follow_drift: bool
) -> Placement:
    """Line the test up with the reference. With no ``max_delay_s``, any delay is looked for."""
    guide, timeline = Guide(test), Timeline(reference.signal.n_samples)
    if align:
        delay = estimate_delay(
            reference, guide, max_delay_s=10 if max_delay_s is None else max_delay_s
        )
        timeline = Timeline(timeline.n_samples, delays=(delay.samples,))
        if follow_drift:
            timeline = drift.follow_drift(reference, guide, delay)
    alignment = "off" if not align else "changing" if len(timeline.delays) > 1 else "exact"
    return Placement(test, timeline, alignment, coverage_notes(reference, guide, timeline))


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
