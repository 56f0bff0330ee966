"""What a metric offers the scorer, and the simple metric that compares frames one by one."""

import os
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from skpercept._scoring.frames import Frames
from skpercept._utils import Message


class Estimator(Protocol):
    """A scikit-learn step, Pipeline or search. Naming this type does not import scikit-learn."""

    def get_params(self, deep: bool = True) -> dict[str, Any]: ...


MetricLike: TypeAlias = str | os.PathLike[str] | Estimator
"""What users can pass as a metric: a name, a model file or an estimator."""


class Diagnosis(NamedTuple):
    """A distance with its causes. ``Comparison`` describes the fields."""

    distance: float
    causes: dict[str, float]
    cause_in_words: str | None = None


class Explanation(NamedTuple):
    """A diagnosis, and where the distance arises. ``Comparison`` describes the fields."""

    diagnosis: Diagnosis
    difference: Frames
    frame_distance: Frames
    colouring: Frames


class Metric(Protocol):
    """A distance between frames. A pair is one array whose first axis holds reference and test."""

    framewise: ClassVar[bool]
    """Whether the distance is a mean over independent frames, and can be computed in blocks."""
    amplifies_silence: ClassVar[bool]
    """Whether level matching raises even the faintest clip to the usual level."""

    def distance(self, pair: Frames) -> float: ...

    def diagnose(self, pair: Frames) -> Diagnosis: ...

    def explain(self, pair: Frames) -> Explanation: ...

    def notes(self, pair: Frames, reference_name: str) -> list[Message]:
        """Return any reasons why this metric's distance for the pair may mislead."""

    def pairwise(self, clips: Sequence[Frames]) -> NDArray[np.float64]:
        """Return the distance from each clip, as the reference, to each other clip."""

    def similarity(self, distance: ArrayLike) -> NDArray[np.float64] | None: ...


def frame_lengths(difference: Frames) -> NDArray[np.float64]:
    """Return the Euclidean length of each frame."""
    return np.sqrt(np.einsum("...j,...j->...", difference, difference, dtype=np.float64))


class FrameMetric:
    """The mean Euclidean distance between corresponding frames, as Oh et al. define it."""

    framewise: ClassVar[bool] = True
    amplifies_silence: ClassVar[bool] = True

    def mapped(self, frames: Frames) -> Frames:
        return frames

    def difference(self, pair: Frames) -> Frames:
        reference, test = np.asarray(pair)
        return test - reference

    def distance(self, pair: Frames) -> float:
        return float(frame_lengths(self.difference(pair)).mean())

    def explain(self, pair: Frames) -> Explanation:
        difference = np.asarray(self.difference(pair))
        lengths = frame_lengths(difference)
        diagnosis = Diagnosis(float(lengths.mean()), {})
        return Explanation(diagnosis, difference, lengths, np.zeros_like(difference[0]))

    def diagnose(self, pair: Frames) -> Diagnosis:
        return Diagnosis(self.distance(pair), {})

    def notes(self, pair: Frames, reference_name: str) -> list[Message]:
        return []

    def pairwise(self, clips: Sequence[Frames]) -> NDArray[np.float64]:
        mapped = np.stack([np.asarray(self.mapped(clip)) for clip in clips])
        matrix = np.zeros((len(clips), len(clips)))
        for index in range(1, len(clips)):
            matrix[index, :index] = frame_lengths(mapped[:index] - mapped[index]).mean(axis=1)
        return matrix + matrix.T

    def similarity(self, distance: ArrayLike) -> NDArray[np.float64] | None:
        return None
