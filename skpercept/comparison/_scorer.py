"""A metric that is ready to score many pairs."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from skpercept._scoring import (
    READY_NAMES,
    AlignedPair,
    Analyser,
    Analysis,
    Diagnosis,
    MetricLike,
    Recipe,
    check_flag,
    needs_downmix,
    pinned,
    ready_recipe,
)
from skpercept._utils import errors_about, message_of
from skpercept.audio import Clip
from skpercept.comparison._naming import MetricName, with_changes
from skpercept.comparison._record import Finding, PairResult
from skpercept.comparison._result import Comparison, Score, find_moments
from skpercept.exceptions import warn
from skpercept.hearing.bands import band_centres_hz

if TYPE_CHECKING:
    from sklearn.pipeline import Pipeline

# Resampling can round a length either way, by up to one sample at 8 kHz.
_LENGTH_TOLERANCE_S = 1.3e-4


class Scorer:
    """Scores pairs one after another, and analyses a reference file once for consecutive tests.

    A bare array is taken to be at the metric's own sample rate. Use one scorer in one thread only.

    Parameters
    ----------
    metric, align, match_level, max_delay_s, follow_drift, channel
        As in ``skpercept.distance``.

    Attributes
    ----------
    name : str
        The name that results carry. It shows every setting that changes the scores.
    model : Pipeline
        The metric as scikit-learn steps, with these options.

    Examples
    --------
    >>> sound = np.random.default_rng(0).standard_normal(8000)
    >>> scorer = Scorer("bm", align=False)
    >>> scorer.name, scorer.score((sound, 16000), (sound, 16000)).distance
    ('bm (no-align)', 0.0)
    """

    def __init__(
        self,
        metric: MetricLike = "auditory",
        *,
        align: bool = True,
        match_level: bool = True,
        max_delay_s: float | None = None,
        follow_drift: bool = True,
        channel: int | None = None,
    ) -> None:
        # An option at its default value leaves the metric's own parameter as it is.
        self._changes: dict[str, Any] = {}
        switches = {"align": align, "match_level": match_level, "follow_drift": follow_drift}
        for option, wanted in switches.items():
            if wanted not in (True, False):  # Unlike check_flag, this accepts 0 and 1.
                check_flag(option, wanted)
            if not wanted:
                self._changes[option] = False
        values = {"max_delay_s": max_delay_s, "channel": channel}
        self._changes |= {option: value for option, value in values.items() if value is not None}

        # A shipped metric is built without scikit-learn, which takes long to import.
        if isinstance(metric, str) and metric in READY_NAMES:
            self._ready = pinned(metric)
            # A metric that never follows drift must not get another name with follow_drift=False.
            if not ready_recipe(self._ready).settings.follow_drift:
                self._changes.pop("follow_drift", None)
            self._start()
            identity = with_changes(self._ready, self._changes | self._name_labels())
            name = MetricName(identity, is_shipped=True)
        else:
            from skpercept.comparison._pipelines import name_of, pipeline_of

            self.model = pipeline_of(metric, self._changes)
            self._start()
            name = name_of(self.model, metric, self._changes, self._name_labels())
        # The name is kept as a plain tuple, so that a pickle does not depend on a private class.
        self._name_parts: tuple[Any, ...] = tuple(name)
        self.name = str(name)

    @cached_property
    def model(self) -> "Pipeline":
        from skpercept.comparison._pipelines import pipeline_of

        return pipeline_of(self._ready, self._changes)

    def _name_labels(self) -> dict[str, object]:
        """Return any options of a subclass that change the scores, for the name."""
        return {}

    def _make_recipe(self, **changes: Any) -> Recipe:
        if hasattr(self, "_ready"):  # Only a shipped metric has this attribute, its pinned name.
            return ready_recipe(self._ready, **(self._changes | changes))
        from skpercept.comparison._pipelines import pipeline_of, recipe_of

        return recipe_of(pipeline_of(self.model, changes) if changes else self.model)

    def _start(self) -> None:
        """Build the parts that a pickle leaves out."""
        self.recipe = self._make_recipe()
        amplifies_silence = self.recipe.match_level and self.recipe.metric.amplifies_silence
        self._analyser = Analyser(self.recipe.settings, amplifies_silence=amplifies_silence)

    def __getstate__(self) -> dict[str, object]:
        return {k: v for k, v in vars(self).items() if k not in ("recipe", "_analyser")}

    def __setstate__(self, state: dict[str, object]) -> None:
        # A pickle from an earlier release has only the whole name.
        vars(self).update({"_name_parts": (state["name"],)} | state)
        self._start()

    def matches(self, recorded_name: str) -> bool:
        """Whether results that carry this name were scored with this metric and these options."""
        return MetricName(*self._name_parts).matches(recorded_name)

    @property
    def name_without_changes(self) -> str:
        """The name that earlier releases recorded if it hid changed parameters, or else "".

        :meta private:
        """
        return MetricName(*self._name_parts).without_changes

    @property
    def is_shipped(self) -> bool:
        """Whether this is a metric that comes with the package, and not a user's own model."""
        return MetricName(*self._name_parts).is_shipped

    @property
    def rating_scale(self) -> tuple[float, float] | None:
        """The worst and the best rating that a refitted model can give. None for other metrics."""
        if self.recipe.rating is None or self.recipe.rating(0.0) is None:
            return None
        worst, best = self.model[-1].scale
        return float(worst), float(best)

    def score(self, reference: Clip, test: Clip) -> Score:
        """Return the pair's distance, similarity and delay, as a ``Score``."""
        result = self.result(reference, test)
        _warn_of(finding.message for finding in result.findings)
        return Score.from_result(result)

    def result(self, reference: Clip, test: Clip) -> PairResult:
        """Score a pair, and return its findings in the result without warning of them."""
        analysis = self._analyse(self.align(reference, test))
        return self._result(analysis, self.recipe.diagnose(analysis.frames))

    def distance(self, reference: Clip, test: Clip) -> float:
        """Return only the pair's distance, which is a little faster than ``score``."""
        analysis = self._analyse(self.align(reference, test))
        _warn_of(analysis.notes)
        return float(self.recipe.distance(analysis.frames))

    def distances(self, pairs: Iterable[tuple[Clip, Clip]]) -> list[float]:
        """Return the distance of each ``(reference, test)``. Errors and warnings name the item."""
        distances = []
        for index, pair in enumerate(pairs):
            with errors_about("Item", index):
                analysis = self._analyse(self.align(*pair))
                distances.append(self.recipe.distance(analysis.frames))
            _warn_of(message_of(note).about("Item", index) for note in analysis.notes)
        return distances

    def compare(self, reference: Clip, test: Clip) -> Comparison:
        """Return a ``Comparison``: the pair's score, with the difference by time and band."""
        return self.compare_aligned(self.align(reference, test))

    def align(self, reference: Clip, test: Clip) -> AlignedPair:
        """Decode and align a pair as for scoring, so that it can be played as it is scored."""
        return self._analyser.align(reference, test)

    def compare_aligned(self, pair: AlignedPair) -> Comparison:
        """Do the rest of ``compare`` for a pair that ``align`` gave."""
        analysis = self._analyse(pair)
        _warn_of(analysis.notes)
        return self._comparison(analysis)

    def _comparison(self, analysis: Analysis) -> Comparison:
        diagnosis, difference, frame_distance, colouring = self.recipe.explain(analysis.frames)
        frequencies_hz = band_centres_hz(difference.shape[1])
        return Comparison(
            metric=self.name,
            **Score.from_result(self._result(analysis, diagnosis)).to_dict(),
            cause_in_words=diagnosis.cause_in_words,
            worst_moments=find_moments(
                difference, frame_distance, analysis.times_s, frequencies_hz
            ),
            times_s=analysis.times_s,
            frequencies_hz=frequencies_hz,
            difference=difference,
            frame_distance=frame_distance,
            colouring=colouring,
            delays_ms=analysis.delays_ms,
            rating_scale=self.rating_scale,
            _pressure_pa=analysis.frames,
        )

    def pairwise(self, clips: list[Clip]) -> NDArray[np.float64]:
        """Return the distance from each clip, as the reference, to each other clip, unaligned."""
        signals = []
        for index, clip in enumerate(clips):
            with errors_about("Clip", index):
                signals.append(self._analyser.open(clip, "audio"))
        if needs_downmix(signals):
            signals = [signal.downmixed(2) for signal in signals]
        rate = max(signal.sample_rate for signal in signals)
        analyses = [self._analyser.signal(signal.resampled(rate)) for signal in signals]
        for index, analysis in enumerate(analyses):
            _warn_of(message_of(note).about("Clip", index) for note in analysis.notes)
            first_s, this_s = analyses[0].duration_s, analysis.duration_s
            if abs(this_s - first_s) > _LENGTH_TOLERANCE_S:
                raise ValueError(
                    f"Clips must be of equal length, but clip 0 lasts {first_s:.4f} s and clip "
                    f"{index} lasts {this_s:.4f} s. Cut them to one length, or score them with "
                    "distance, which aligns each pair."
                )
        n_frames = min(analysis.frames.shape[-2] for analysis in analyses)
        return self.recipe.pairwise([each.frames[..., :n_frames, :] for each in analyses])

    def _analyse(self, pair: AlignedPair) -> Analysis:
        analysis = self._analyser.analyse(pair)
        notes = self.recipe.metric.notes(analysis.frames, pair.reference.name)
        return replace(analysis, notes=analysis.notes + notes)

    def _result(self, analysis: Analysis, diagnosis: Diagnosis) -> PairResult:
        distance, causes, _ = diagnosis
        similarity = self.recipe.metric.similarity(distance)
        rating = self.recipe.rating and self.recipe.rating(distance)
        return PairResult(
            metric=self.name,
            distance=float(distance),
            similarity=None if similarity is None else float(similarity),
            delay_ms=float(analysis.delays_ms[0]),
            level_db=analysis.level_db,
            rating=None if rating is None else float(rating),
            alignment=analysis.alignment,
            findings=tuple(Finding(note.kind, note) for note in analysis.notes),
            cause=max(causes, key=causes.__getitem__, default=None),
            causes=causes,
        )


def _warn_of(notes: Iterable[str]) -> None:
    for note in notes:
        warn(note)
