"""Moving a test onto its reference's timeline, by the simplest timeline that explains the pair.

Most pairs have one delay, which ``envelope`` proposes and ``waveform`` fixes, and both check. For
the others, ``path`` follows the lag through the spectrum's changes, ``lines`` fits a clock and a
delay for each segment to that, and ``jumps`` joins the segments.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skpercept.audio._alignment import envelope, jumps, notes, path, waveform
from skpercept.audio._alignment.features import AlignmentFeatures, stretch
from skpercept.audio._alignment.lines import Lines, fit_lines
from skpercept.audio._alignment.timeline import Timeline
from skpercept.audio._reading.signal import Signal


@dataclass(frozen=True)
class AlignedTest:
    """Where a test lies on its reference's timeline."""

    test: Signal
    """The samples that the timeline indexes: resampled, if a clock's error was undone."""
    timeline: Timeline
    alignment: str
    """``"exact"``, ``"approximate"``, ``"changing"``, ``"none"`` or ``"off"``."""
    notes: list[str]


class _Finding(NamedTuple):
    alignment: str
    delay: int | Timeline = 0
    clock: float = 0.0
    doubt: str = ""


def align_test(
    reference: AlignmentFeatures,
    test: Signal,
    *,
    align: bool,
    max_delay_s: float | None,
    follow_drift: bool,
) -> AlignedTest:
    """Line the test up with the reference. With no ``max_delay_s``, any delay is looked for."""
    guide, ours = AlignmentFeatures(test), reference.signal
    found = _Finding("none" if align else "off")
    if align and ours.peak and test.peak:  # No advice would line up silence.
        max_delay = ours.n_samples + test.n_samples
        if max_delay_s is not None:
            max_delay = round(min(max_delay, max_delay_s * test.sample_rate))
        found = _line_up(reference, guide, max_delay, follow_drift)
    alignment, timeline, clock, doubt = found
    if not isinstance(timeline, Timeline):
        timeline = Timeline(ours.n_samples, delays=(timeline,))
    said = notes.coverage(reference, guide, timeline, clock)
    if doubt:
        limit = "" if max_delay_s is None else notes.LIMIT.format(max_delay_s)
        said.insert(0, doubt.format(test=test.name, reference=ours.name, limit=limit))
    if clock:  # As the reference's clock would have recorded it.
        test = test.resampled(ours.sample_rate / (1 + clock))
        test.sample_rate = ours.sample_rate
    return AlignedTest(test, timeline, alignment, said)


def _line_up(
    reference: AlignmentFeatures, test: AlignmentFeatures, max_delay: int, follow_drift: bool
) -> _Finding:
    """Try the cheap evidence for one delay, and search only if that fails."""
    hop = reference.hop
    lags = envelope.likely_lags(reference, test, max_delay // hop)
    exact = waveform.find_exact(reference, test, [lag * hop for lag in lags], max_delay)
    if exact and (exact.throughout or (exact.fit > 0.5 and not follow_drift)):
        return _Finding("exact", exact.delay)
    lag = round(exact.delay / hop) if exact else lags[0]
    # Where the waveform is nearly whole, a stretch that lacks it needs a closer look.
    whole = exact and exact.in_common > 0.96
    steady = None if whole else envelope.steady_delay(reference, test, lag)
    if steady is not None:
        if exact and exact.unanimous:
            return _Finding("exact", exact.delay)
        if len(lags) == 1 and not waveform.survives(reference, test, lag * hop):
            return _near(steady, exact, hop, max_delay)
    return _search(reference, test, exact, max_delay, follow_drift)


def _search(
    reference: AlignmentFeatures,
    test: AlignmentFeatures,
    exact: waveform.Match | None,
    max_delay: int,
    follow_drift: bool,
) -> _Finding:
    hop = reference.hop
    likely = round(exact.delay / hop) if exact else 0
    runs, jump_cost = path.find_runs(reference.changes, test.changes, max_delay // hop, likely)
    if not runs or abs(runs[0].lag) > max_delay / hop + 4:
        if exact:
            return _Finding("exact", exact.delay)
        if path.are_in_step(reference.changes, test.changes):
            return _Finding("approximate")
        return _Finding("none", doubt=notes.NO_MATCH)
    if exact and exact.unanimous:
        # Beats and echoes can mislead the spectrum where the waveform is in no doubt.
        others = (run.hops for run in runs if run.lag != likely)
        if all(waveform.holds(reference, test, exact.delay, hops) for hops in others):
            return _Finding("exact", exact.delay, doubt=_partial(reference, test, runs))

    lines = fit_lines(reference, test, runs)
    doubt = _partial(reference, test, runs) or _blurred(lines, hop, jump_cost)
    if follow_drift and (lines.clock or len(lines.segments) > 1):
        timeline = jumps.join(reference, test, lines.clock, lines.segments, jump_cost)
        return _Finding("changing", timeline, lines.clock, doubt)
    main = max(lines.segments, key=lambda segment: segment.weight)
    delay = round(main.delay + lines.clock * hop * (main.first + main.last) / 2)
    if not main.exact or abs(delay) > max_delay:
        return _near(delay, exact, hop, max_delay)._replace(doubt=doubt)
    if abs(delay) <= 2 * reference.tick and not (exact and exact.unanimous):
        return _Finding("exact", doubt=doubt)  # As near to none as a line can be measured.
    exact = waveform.find_exact(reference, test, [delay], max_delay)  # To the very sample.
    agrees = exact is not None and abs(exact.delay - delay) < hop / 8
    return _Finding("exact", exact.delay if exact and agrees else delay, doubt=doubt)


def _near(delay: float, exact: waveform.Match | None, hop: int, max_delay: int) -> _Finding:
    """A delay that levels gave. They are good to about 2 ms, and a smeared onset is no delay."""
    if exact and exact.in_common > 0.3 and abs(exact.delay - delay) < 2 * hop:
        return _Finding("exact", exact.delay)
    steps = 0 if -hop < delay < hop / 2 else round(4 * delay / hop - 0.25)
    return _Finding("approximate", max(-max_delay, min(steps * hop // 4, max_delay)))


def _partial(reference: AlignmentFeatures, test: AlignmentFeatures, runs: list[path.Run]) -> str:
    """A doubt, if both clips have much sound that is in no run."""
    shares = []
    for side, guide in enumerate((reference, test)):
        level = np.sqrt(guide.energy)
        matched = (
            stretch(level, r.hops.start + side * r.lag, r.hops.stop + side * r.lag) for r in runs
        )
        shares.append(sum(part.sum() for part in matched) / (level.sum() + 1e-30))
    return notes.PARTIAL if max(shares) < 0.7 else ""


def _blurred(lines: Lines, hop: int, jump_cost: float) -> str:
    """A doubt, if the spectrum is late or unlike, and the waveform leaves much to guess."""
    lengths = np.array([segment.last - segment.first for segment in lines.segments])
    guessed = lengths[[not segment.exact for segment in lines.segments]].sum() / lengths.sum()
    smeared = lines.lateness > 0.4 * hop or jump_cost > 7
    return notes.BLURRED if smeared and guessed > 1 / 3 else ""
