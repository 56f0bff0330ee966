"""A metric that is ready to score many pairs."""

from collections.abc import Iterable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from skpercept._scoring import (
    READY_NAMES,
    AlignedPair,
    Analyser,
    Analysis,
    MetricLike,
    Recipe,
    check_flag,
    pinned,
    ready_recipe,
)
from skpercept._utils import errors_about
from skpercept.audio import Clip
from skpercept.comparison._record import PairResult
from skpercept.comparison._result import Comparison, Score, find_moments
from skpercept.exceptions import warn
from skpercept.hearing.bands import band_centres_hz

if TYPE_CHECKING:
    from sklearn.pipeline import Pipeline


class Scorer:
    """Scores pairs one after another, analysing a reference file once for its neighbouring tests.

    Its options are those of ``skpercept.distance``. A bare array is taken to be at the metric's
    own sample rate. One scorer serves one thread.

    Attributes
    ----------
    name : str
        The name that results carry, with any option that changes them.
    model : Pipeline
    """

    def __init__(
        self,
        metric: MetricLike = "auditory",
        *,
        align: bool = True,
        match_level: bool = True,
        max_delay_s: float | None = None,
    ) -> None:
        # Options can only turn a step off, or set its reach.
        self._changes: dict[str, Any] = {}
        labels = []
        for option, wanted in (("align", align), ("match_level", match_level)):
            if wanted not in (True, False):
                check_flag(option, wanted)
            if not wanted:
                self._changes[option] = False
                labels.append(f"no-{option.replace('_', '-')}")
        if max_delay_s is not None:
            self._changes["max_delay_s"] = max_delay_s
        if isinstance(metric, str) and metric in READY_NAMES:
            self._ready = name = pinned(metric)
        else:
            from skpercept.comparison._resolve import name_of, pipeline_of

            self.model, name = pipeline_of(metric, self._changes), name_of(metric)
        self._start()
        labels += [] if max_delay_s is None else [f"max-delay={max_delay_s:g}"]
        self.name = f"{name} ({' '.join(labels)})" if labels else name

    @cached_property
    def model(self) -> "Pipeline":
        from skpercept.comparison._resolve import pipeline_of

        return pipeline_of(self._ready, self._changes)

    def _start(self) -> None:
        if hasattr(self, "_ready"):
            self.recipe: Recipe = ready_recipe(self._ready, **self._changes)
        else:
            from skpercept.comparison._resolve import recipe_of

            self.recipe = recipe_of(self.model)
        self._analyser = Analyser(self.recipe.settings, match_level=self.recipe.match_level)

    def __getstate__(self) -> dict[str, object]:
        return {k: v for k, v in vars(self).items() if k not in ("recipe", "_analyser")}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        self._start()

    def score(self, reference: Clip, test: Clip) -> Score:
        """Return the pair's distance, similarity and delay."""
        result = self.result(reference, test)
        for note in result.notes:
            warn(note)
        return Score.from_result(result)

    def result(self, reference: Clip, test: Clip) -> PairResult:
        """Score a pair, and return its notes in the result instead of giving them as warnings."""
        analysis = self._analyser.pair(reference, test)
        return self._result(analysis, self.recipe.distance(analysis.frames))

    def matches(self, recorded_name: str) -> bool:
        """Whether results that carry this name were scored with this metric and these options."""
        names = (name.replace("\\", "/").rpartition("/")[2] for name in (recorded_name, self.name))
        return len(set(names)) == 1

    @property
    def is_shipped(self) -> bool:
        """Whether this is a metric that comes with the package, and not a user's own model."""
        return hasattr(self, "_ready")

    def distances(self, pairs: Iterable[tuple[Clip, Clip]]) -> list[float]:
        """Return each pair's distance. Errors and warnings name the item."""
        found = []
        for index, pair in enumerate(pairs):
            with errors_about("Item", index):
                analysis = _noted(self._analyser.pair(*pair), f"Item {index}: ")
                found.append(self.recipe.distance(analysis.frames))
        return found

    def compare(self, reference: Clip, test: Clip) -> Comparison:
        """Return the pair's score, with the difference by time and band."""
        return self.compare_aligned(self.align(reference, test))

    def align(self, reference: Clip, test: Clip) -> AlignedPair:
        """Decode and align a pair as for scoring, so that it can be played as it is scored."""
        return self._analyser.align(reference, test)

    def compare_aligned(self, pair: AlignedPair) -> Comparison:
        """Do the rest of ``compare`` for a pair that ``align`` gave."""
        analysis = _noted(self._analyser.analyse(pair))
        distance, difference, frame_distance, colouring = self.recipe.explain(analysis.frames)
        score = Score.from_result(self._result(analysis, distance))
        frequencies_hz = band_centres_hz(difference.shape[1])
        moments = find_moments(difference, frame_distance, analysis.times_s, frequencies_hz)
        return Comparison(
            self.name,
            *score,
            **vars(score),
            worst_moments=moments,
            times_s=analysis.times_s,
            frequencies_hz=frequencies_hz,
            difference=difference,
            frame_distance=frame_distance,
            colouring=colouring,
            delays_ms=analysis.delays_ms,
            _pressure_pa=analysis.frames,
        )

    def pairwise(self, clips: list[Clip]) -> NDArray[np.float64]:
        """Return the distance from each clip, as the reference, to each other, unaligned."""
        signals = []
        for index, clip in enumerate(clips):
            with errors_about("Clip", index):
                signals.append(self._analyser.open(clip, "audio"))
        rate = max(signal.sample_rate for signal in signals)
        analyses: list[Analysis] = []
        for index, signal in enumerate(signals):
            analysis = self._analyser.signal(signal.resampled(rate))
            analyses.append(_noted(analysis, f"Clip {index}: "))
            first_s, this_s = analyses[0].duration_s, analyses[-1].duration_s
            # Resampling may round a length either way.
            if abs(this_s - first_s) > 1.3e-4:
                raise ValueError(
                    f"Clips must be of equal length, but clip 0 lasts {first_s:.4f} s and clip "
                    f"{index} lasts {this_s:.4f} s. Cut them to one length, or score them with "
                    "distance, which aligns each pair."
                )
        n_frames = min(analysis.frames.shape[-2] for analysis in analyses)
        return self.recipe.pairwise([each.frames[..., :n_frames, :] for each in analyses])

    def _result(self, analysis: Analysis, distance: float) -> PairResult:
        recipe = self.recipe
        similarity = recipe.metric.similarity(distance)
        rating = recipe.rating and recipe.rating(distance)
        return PairResult(
            metric=self.name,
            distance=float(distance),
            similarity=None if similarity is None else float(similarity),
            delay_ms=float(analysis.delays_ms[0]),
            level_db=analysis.level_db,
            rating=None if rating is None else float(rating),
            alignment=analysis.alignment,
            notes=tuple(analysis.notes),
        )


def shipped_metric_of(recorded_name: str, **options: Any) -> str | None:
    """Return the shipped metric whose results carry this name when it has these options."""
    names = (pinned(name) for name in READY_NAMES)
    return next((name for name in names if Scorer(name, **options).name == recorded_name), None)


def _noted(analysis: Analysis, prefix: str = "") -> Analysis:
    for note in analysis.notes:
        warn(prefix + note)
    return analysis
