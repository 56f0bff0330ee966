"""Warnings about an alignment that is in doubt, and about sound that did not fit."""

from skpercept.audio._alignment.features import AlignmentFeatures
from skpercept.audio._alignment.timeline import Timeline

# Below these durations and levels, a difference in length is only an encoder's padding.
_MISSING_S, _MISSING_DB = 0.02, -40.0
_EXTRA_S, _EXTRA_DB = 0.05, -30.0

NO_MATCH = (
    "{test} could not be lined up with {reference}: no delay shows anything in common, so it is "
    "scored unshifted. Check that they hold the same sound at the same speed{limit}. If they are "
    "in step already, turn alignment off (align=False, --no-align)."
)
LIMIT = ", and allow a delay of over {:g} s (max_delay_s, --max-delay)"
PARTIAL = (
    "{test} was lined up with {reference} only in part: much of it matches at no delay, and "
    "counts as different. If the delay jumps by over 16 s, split the files there."
)
BLURRED = (
    "{test} was lined up with {reference} only to within about 20 ms, since reverberation or "
    "distortion blurs it. If you know the delay, remove it and turn alignment off (align=False, "
    "--no-align)."
)


def coverage(
    reference: AlignmentFeatures, test: AlignmentFeatures, timeline: Timeline, clock: float
) -> list[str]:
    """Warnings about sound that the test lacks, or has outside the reference's span."""
    n_reference, n_test = reference.signal.n_samples, round(test.signal.n_samples / (1 + clock))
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
        recorded = round(start * (1 + clock)), round(stop * (1 + clock))
        if stop > start and test.sounding_s(*recorded, floor_db=_EXTRA_DB) > _EXTRA_S:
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
