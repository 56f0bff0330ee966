"""What a metric offers the scorer, and the metric that compares frames one by one."""

import os
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

Frames = NDArray[np.floating]


class Estimator(Protocol):
    """Anything of scikit-learn's kind: a step, a Pipeline or a search."""

    def get_params(self, deep: bool = True) -> dict[str, Any]: ...


MetricLike: TypeAlias = str | os.PathLike[str] | Estimator


class Explanation(NamedTuple):
    """A distance with its parts, which ``Comparison`` describes."""

    distance: float
    difference: Frames
    frame_distance: Frames
    colouring: Frames


class Metric(Protocol):
    """A pair is one array of frames, with the reference first along its first axis."""

    framewise: ClassVar[bool]
    """Whether the distance is a mean over independent frames, so that blocks of them will do."""

    def distance(self, pair: Frames) -> float: ...

    def explain(self, pair: Frames) -> Explanation: ...

    def pairwise(self, clips: Sequence[Frames]) -> NDArray[np.float64]:
        """The distance from each clip, as the reference, to each other."""

    def similarity(self, distance: ArrayLike) -> NDArray[np.float64] | None: ...


def frame_lengths(difference: Frames) -> NDArray[np.float64]:
    """Each frame's Euclidean length."""
    return np.sqrt(np.einsum("...j,...j->...", difference, difference, dtype=np.float64))


class FrameMetric:
    """The mean Euclidean distance between corresponding frames."""

    framewise: ClassVar[bool] = True

    def mapped(self, frames: Frames) -> Frames:
        return frames

    def difference(self, pair: Frames) -> Frames:
        return pair[1] - pair[0]

    def distance(self, pair: Frames) -> float:
        return float(frame_lengths(self.difference(pair)).mean())

    def explain(self, pair: Frames) -> Explanation:
        difference = self.difference(pair)
        lengths = frame_lengths(difference)
        return Explanation(float(lengths.mean()), difference, lengths, np.zeros_like(difference[0]))

    def pairwise(self, clips: Sequence[Frames]) -> NDArray[np.float64]:
        mapped = np.stack([self.mapped(clip) for clip in clips])
        matrix = np.zeros((len(clips), len(clips)))
        for index in range(1, len(clips)):
            matrix[index, :index] = frame_lengths(mapped[:index] - mapped[index]).mean(axis=1)
        return matrix + matrix.T

    def similarity(self, distance: ArrayLike) -> NDArray[np.float64] | None:
        return None
