"""A metric that is ready to score many pairs."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from skpercept._scoring.analysis import Analyser, Analysis
from skpercept.audio._reading.clips import Clip
from skpercept.comparison._resolve import resolve_metric
from skpercept.comparison._result import Comparison, find_moments
from skpercept.exceptions import warn
from skpercept.hearing.bands import band_centres_hz
from skpercept.metrics._auditory.estimator import AuditoryMetric
from skpercept.transformers import BMTransformer
from skpercept.transformers._cochlear import settings_of

_BLOCK_FRAMES = 8192


class Score(NamedTuple):
    """A pair's numbers, without the maps of a ``Comparison``."""

    distance: float
    similarity: float | None
    delay_ms: float


class Scorer:
    """Scores pairs one after another, analysing a reference file once for its neighbouring tests.

    Its options are those of ``skpercept.distance``. A bare array is taken to be at the metric's
    own sample rate. One scorer serves one thread.

    Attributes
    ----------
    name : str
        The name that results carry.
    model : Pipeline
    """

    def __init__(
        self, metric: Any = "auditory", *, align: bool = True, match_level: bool = True
    ) -> None:
        self.model, self.name = resolve_metric(metric, align=align, match_level=match_level)
        self._start()

    def _start(self) -> None:
        front_end, *self._middle, self._metric = (step for _, step in self.model.steps)
        self._analyser = Analyser(settings_of(front_end))

    def __getstate__(self) -> dict[str, Any]:
        return {"model": self.model, "name": self.name}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._start()

    def score(self, reference: Clip, test: Clip) -> Score:
        """Return the pair's distance, similarity and delay."""
        analysis = self._analyse(reference, test)
        distance = sum(
            share * float(self._metric.pair_distance([block])[0])
            for share, block in self._blocks(analysis.frames)
        )
        return Score(distance, self._similarity(distance), analysis.delay_ms)

    def compare(self, reference: Clip, test: Clip) -> Comparison:
        """Return the pair's score, with the difference by time and band."""
        analysis = self._analyse(reference, test)
        distance, difference, frame_distance = self._explain(analysis.frames)
        settings = self._analyser.settings
        centres = settings.frame_starts(analysis.n_samples) + settings.frame_length / 2
        times_s = centres / settings.sample_rate
        frequencies_hz = band_centres_hz(difference.shape[1])
        return Comparison(
            metric=self.name,
            distance=distance,
            similarity=self._similarity(distance),
            delay_ms=analysis.delay_ms,
            worst_moments=find_moments(difference, frame_distance, times_s, frequencies_hz),
            times_s=times_s,
            frequencies_hz=frequencies_hz,
            difference=difference,
            frame_distance=frame_distance,
            _pressure_pa=analysis.frames,
        )

    def pairwise(self, clips: list[Clip]) -> NDArray[np.float64]:
        """Return the distance from each clip, as the reference, to each other, unaligned."""
        analyses = []
        for index, clip in enumerate(clips):
            try:
                analyses.append(self._analyser.clip(clip))
            except ValueError as error:
                raise ValueError(f"Clip {index}: {error}") from error
            for note in analyses[-1].notes:
                warn(f"Clip {index}: {note}")
            # Resampling may round a length either way.
            if abs(analyses[-1].n_samples - analyses[0].n_samples) > 2:
                rate = self._analyser.settings.sample_rate
                raise ValueError(
                    f"Clips must be of equal length, but clip 0 lasts "
                    f"{analyses[0].n_samples / rate:.4f} s and clip {index} lasts "
                    f"{analyses[-1].n_samples / rate:.4f} s. Cut them to one length, or score them "
                    "with distance, which aligns each pair."
                )
        n_frames = min(analysis.frames.shape[-2] for analysis in analyses)
        frames = [self._through_middle(a.frames[..., :n_frames, :]) for a in analyses]
        if isinstance(self._metric, AuditoryMetric):
            return self._metric._pairwise(frames)
        mapped = np.stack(self._metric.transform(frames))
        matrix = np.zeros((len(clips), len(clips)))
        for index in range(1, len(clips)):
            lengths = np.linalg.norm(mapped[:index] - mapped[index], axis=-1)
            matrix[index, :index] = lengths.mean(axis=1, dtype=np.float64)
        return matrix + matrix.T

    def _analyse(self, reference: Clip, test: Clip) -> Analysis:
        analysis = self._analyser.pair(reference, test)
        for note in analysis.notes:
            warn(note)
        return analysis

    def _similarity(self, distance: float) -> float | None:
        similarity = self._metric.similarity(distance)
        return None if similarity is None else float(similarity)

    def _through_middle(self, frames: NDArray) -> NDArray:
        for step in self._middle:
            (frames,) = step.transform([frames])
        return frames

    def _blocks(self, frames: NDArray) -> Iterator[tuple[float, NDArray]]:
        """The metric's input with its share of the frames: in blocks, if frames are independent."""
        n_frames = frames.shape[-2]
        whole = isinstance(self._metric, AuditoryMetric) or not all(
            isinstance(step, BMTransformer) for step in self._middle
        )
        step = n_frames if whole else _BLOCK_FRAMES
        for start in range(0, n_frames, step):
            block = frames[..., start : start + step, :]
            yield block.shape[-2] / n_frames, self._through_middle(block)

    def _explain(self, frames: NDArray) -> tuple[float, NDArray, NDArray]:
        if isinstance(self._metric, AuditoryMetric):
            return self._metric._explain(self._through_middle(frames))
        distance, parts = 0.0, []
        for share, block in self._blocks(frames):
            distance += share * float(self._metric.pair_distance([block])[0])
            parts.append(self._metric.difference(block))
        difference = np.concatenate(parts)
        lengths = np.sqrt(np.einsum("ij,ij->i", difference, difference, dtype=np.float64))
        return distance, difference, lengths
