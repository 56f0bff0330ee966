"""Scoring a separator's estimates against the sources of their mixture.

Matching each pair's levels would amplify whatever leaks into a silent stem, and would hide a wrong
balance. So the references share one gain and the estimates share another, and the metric then
runs with its own level matching off.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from skpercept._scoring import (
    READY_NAMES,
    AlignedPair,
    Analyser,
    Analysis,
    MetricLike,
    pinned,
    silent_reference_note,
    unpack_frames,
)
from skpercept._utils import Message
from skpercept.audio import Clip, Signal
from skpercept.comparison._record import PairResult
from skpercept.comparison._result import Comparison
from skpercept.comparison._scorer import Scorer
from skpercept.hearing import (
    MIXTURE_PARAMETER_SET,
    is_faint,
    load_parameters,
    mixture_gain,
    mixture_level,
)

# A source counts as silent if its peak is at most this share (-40 dB) of the loudest source's.
_SILENT_PEAK_SHARE = 0.01
# Another assignment must lower the sum of distances by this fraction, which is above rounding.
_MIN_IMPROVEMENT = 1e-6
# Codecs pad their files, so the lengths of a mixture's sources may differ by this much.
_LENGTH_TOLERANCE_S = 0.1


class MixtureScorer(Scorer):
    """Scores all sources of a mixture together. A single pair counts as a mixture of one source.

    ``recipe`` is the metric without its level matching.

    Parameters
    ----------
    metric, **options
        As in ``Scorer``.
    sources : {"folder", "file"} or None
        How files were grouped into mixtures. It decides the gains, so it is a part of the name.
    any_order : bool
        Whether to give each reference the estimate that makes the sum of distances smallest.
    """

    def __init__(
        self, metric: MetricLike, *, sources: str | None, any_order: bool, **options: Any
    ) -> None:
        self._layout, self._any_order = sources, any_order
        super().__init__(metric, **options)

    def _name_labels(self) -> dict[str, object]:
        return {"sources": self._layout} | ({"any_order": True} if self._any_order else {})

    def _start(self) -> None:
        super()._start()
        self._applies_gains = self.recipe.match_level
        self.recipe = self._make_recipe(match_level=False)
        self._analyser = Analyser(self.recipe.settings)
        # Each analyser keeps one source's decoded reference, and reuses it while consecutive
        # mixtures have the same reference file.
        self._source_analysers: list[Analyser] = []

    def __getstate__(self) -> dict[str, object]:
        return super().__getstate__() | {"_source_analysers": []}

    def mixture_results(
        self, references: Sequence[Clip], estimates: Sequence[Clip]
    ) -> tuple[list[int], list[PairResult]]:
        """Return, for each reference, the position of its estimate and the result of that pair."""
        sources, tests = self._open(references, estimates)
        order = self._best_order(sources, tests) if self._any_order else list(range(len(tests)))
        _, analyses, _ = self._analyse_mixture(sources, [tests[index] for index in order])
        return order, [self._result(each, self.recipe.diagnose(each.frames)) for each in analyses]

    def compare_source(
        self, references: Sequence[Clip], estimates: Sequence[Clip], index: int
    ) -> tuple[AlignedPair, Comparison, float]:
        """Return one source's aligned audio and its comparison. The estimates must be in order.

        The third result is the gain with which the estimates were scored, relative to that of the
        references. It is 1 if either side is silent.
        """
        pairs, analyses, gains = self._analyse_mixture(*self._open(references, estimates))
        estimate_gain = float(gains[1]) / float(gains[0]) if gains.all() else 1.0
        return pairs[index], self._comparison(analyses[index]), estimate_gain

    def _analyse(self, pair: AlignedPair) -> Analysis:
        analyses = [super()._analyse(pair)]
        return _amplified(analyses[0], self._gains(analyses))

    def _open(
        self, references: Sequence[Clip], estimates: Sequence[Clip]
    ) -> tuple[list[Signal], list[Signal]]:
        """Decode each clip once. Each source's analyser then holds its reference."""
        del self._source_analysers[len(references) :]
        while len(self._source_analysers) < len(references):
            self._source_analysers.append(Analyser(self.recipe.settings))
        sources = list(map(Analyser.open_reference, self._source_analysers, references))
        return sources, [self._analyser.open(estimate, "estimate") for estimate in estimates]

    def _best_order(self, sources: list[Signal], tests: list[Signal]) -> list[int]:
        """Try every pairing. Their notes are dropped, and only the chosen ones are scored again."""
        from scipy.optimize import linear_sum_assignment

        # The final gains are measured after alignment, which needs the assignment. Gains without
        # alignment are nearly the same, and do not depend on the order of the estimates.
        gains = self._gains(
            [
                analyser.analyse(analyser.align_to_reference(test, fixed_delay_s=0))
                for analyser, test in zip(self._source_analysers, tests, strict=True)
            ]
        )
        costs = np.empty((len(sources), len(tests)))
        for row, is_silent in enumerate(_silent_sources(sources)):
            analyser = self._source_analysers[row]
            for column, test in enumerate(tests):
                pair = analyser.align_to_reference(test, fixed_delay_s=0 if is_silent else None)
                analysis = _amplified(analyser.analyse(pair), gains)
                costs[row, column] = self.recipe.distance(analysis.frames)
        rows, order = linear_sum_assignment(costs)
        is_better = costs[rows, order].sum() < (1 - _MIN_IMPROVEMENT) * costs.trace()
        return (order if is_better else rows).tolist()

    def _analyse_mixture(
        self, sources: list[Signal], tests: list[Signal]
    ) -> tuple[list[AlignedPair], list[Analysis], NDArray[np.float32]]:
        """Align and analyse each source with the test at the same position, and apply the gains."""
        analysers = self._source_analysers
        loudest = int(np.argmax([source.peak for source in sources]))
        loudest_pair = analysers[loudest].align_to_reference(tests[loudest])
        delay_s = loudest_pair.test.timeline.delays[0] / loudest_pair.reference.sample_rate
        pairs, analyses, is_silent_test = [], [], _silent_sources(tests)
        for index, is_silent in enumerate(_silent_sources(sources)):
            # A silent source has nothing to align by, so it takes the delay of the loudest one.
            pair = loudest_pair
            if index != loudest:
                fixed_delay_s = delay_s if is_silent else None
                pair = analysers[index].align_to_reference(tests[index], fixed_delay_s)
            if is_silent:
                pair = _without_notes_on_silence(pair, is_silent_test=is_silent_test[index])
            analysis = analysers[index].analyse(pair)
            if is_silent:
                analysis = replace(analysis, alignment=loudest_pair.test.alignment, level_db=None)
            pairs.append(pair)
            analyses.append(analysis)

        notes = self._mixture_notes(sources, analyses)
        gains = self._gains(analyses)
        for index, analysis in enumerate(analyses):
            analyses[index] = _amplified(replace(analysis, notes=analysis.notes + notes), gains)
        return pairs, analyses, gains

    def _gains(self, analyses: list[Analysis]) -> NDArray[np.float32]:
        """Return the gain of the references and the gain of the estimates."""
        if not self._applies_gains:
            return np.ones(2, np.float32)
        pairs = [unpack_frames(analysis.frames, is_pair=True) for analysis in analyses]
        parameters = load_parameters(MIXTURE_PARAMETER_SET)
        gains = mixture_gain(mixture_level(pairs, parameters), parameters)
        return gains.ravel().astype(np.float32)

    def _mixture_notes(self, sources: list[Signal], analyses: list[Analysis]) -> list[Message]:
        notes = []
        parameters = load_parameters(MIXTURE_PARAMETER_SET)
        references = (unpack_frames(each.frames[0], is_pair=False) for each in analyses)
        is_all_faint = self._applies_gains and all(
            is_faint(each, parameters) for each in references
        )
        if is_all_faint and any(each.frames.any() for each in analyses):
            notes.append(silent_reference_note(f"{sources[0].name} or in the other sources"))
        durations_s = [analysis.duration_s for analysis in analyses]
        if self._layout is not None and np.ptp(durations_s) > _LENGTH_TOLERANCE_S:
            statement = (
                f"The sources of this mixture last from {min(durations_s):.2f} to "
                f"{max(durations_s):.2f} s, so they may not belong together. Check that "
                f"{self._layout!r} is the right layout of the sources."
            )
            notes.append(Message(statement, kind="unequal-sources"))
        return notes


def make_scorer(
    metric: MetricLike, *, sources: str | None = None, any_order: bool = False, **options: Any
) -> Scorer:
    """Return a scorer for single pairs, or with ``sources`` a scorer for mixtures."""
    if sources is None:
        return Scorer(metric, **options)
    return MixtureScorer(metric, sources=sources, any_order=any_order, **options)


def shipped_metric_of(recorded_name: str, **options: Any) -> str | None:
    """Return the shipped metric whose results carry this name when it has these options."""
    for name in map(pinned, READY_NAMES):
        if make_scorer(name, **options).matches(recorded_name):
            return name
    return None


def _silent_sources(sources: list[Signal]) -> list[bool]:
    limit = _SILENT_PEAK_SHARE * max(source.peak for source in sources)
    return [source.peak <= limit for source in sources]


def _without_notes_on_silence(pair: AlignedPair, *, is_silent_test: bool) -> AlignedPair:
    """For a silent source, keep only the notes on extra sound in a test that is not silent.

    Alignment judges sound by the level of its own clip, so it takes a stem's faint noise for sound.
    """
    notes = [note for note in pair.test.notes if note.kind == "extra-sound" and not is_silent_test]
    return AlignedPair(pair.reference, replace(pair.test, notes=notes))


def _amplified(analysis: Analysis, gains: NDArray[np.float32]) -> Analysis:
    # This makes a copy, because the analyser keeps a view of the reference's frames.
    shape = (2,) + (1,) * (analysis.frames.ndim - 1)
    return replace(analysis, frames=analysis.frames * gains.reshape(shape))
