"""All that turns a pair of clips into a number, and the recipes that need no fitting."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from skpercept._scoring.auditory import AuditoryDistance
from skpercept._scoring.frames import BLOCK_FRAMES, Frames, info_of, labelled
from skpercept._scoring.frozen import DistanceV1, DistanceV2
from skpercept._scoring.metric import Diagnosis, Explanation, FrameMetric, Metric
from skpercept._scoring.settings import Settings
from skpercept.hearing import PARAMETER_SETS, load_parameters

DEFAULT = "auditory-v3"
READY_NAMES = ("euclidean", "bm", "auditory", *PARAMETER_SETS)
_AUDITORY_DISTANCES = {
    "auditory-v1": DistanceV1,
    "auditory-v2": DistanceV2,
    "auditory-v3": AuditoryDistance,
}


@dataclass(frozen=True)
class Recipe:
    """A whole metric without scikit-learn: the analysis, any further steps, and the distance."""

    settings: Settings
    metric: Metric
    steps: Sequence[Callable[[Frames], Frames]] = ()
    """What the frames pass through before the metric, such as the basilar membrane."""
    framewise_steps: bool = True
    """Whether each step treats each frame on its own."""
    match_level: bool = True
    """Whether any part removes a difference in level."""
    rating: Callable[[float], NDArray[np.float64] | None] | None = None
    """A refit's map from a distance to the rating that its listeners are expected to give."""

    def distance(self, pair: Frames) -> float:
        return sum(share * self.metric.distance(block) for share, block in self._blocks(pair))

    def diagnose(self, pair: Frames) -> Diagnosis:
        if self.metric.framewise:
            return Diagnosis(self.distance(pair), {})
        return self.metric.diagnose(self._apply_steps(pair))

    def explain(self, pair: Frames) -> Explanation:
        parts = [(share, self.metric.explain(block)) for share, block in self._blocks(pair)]
        if len(parts) == 1:
            return parts[0][1]
        return parts[0][1]._replace(
            diagnosis=Diagnosis(sum(share * part.diagnosis.distance for share, part in parts), {}),
            difference=np.concatenate([part.difference for _, part in parts]),
            frame_distance=np.concatenate([part.frame_distance for _, part in parts]),
        )

    def pairwise(self, clips: Sequence[Frames]) -> NDArray[np.float64]:
        return self.metric.pairwise([self._apply_steps(clip) for clip in clips])

    def _apply_steps(self, frames: Frames) -> Frames:
        for step in self.steps:
            # A user's own step may return a plain array, whose frames still have the same rate.
            output = step(frames)
            frames = labelled(output, info_of(frames)) if output.shape == frames.shape else output
        return frames

    def _blocks(self, pair: Frames) -> Iterator[tuple[float, Frames]]:
        """Each block's share of the frames, and the metric's input for that block.

        Only a frame-wise metric can take a long pair in more than one block.
        """
        n_frames = pair.shape[-2]
        step = BLOCK_FRAMES if self.framewise_steps and self.metric.framewise else n_frames
        for start in range(0, n_frames, step):
            block = pair[..., start : start + step, :]
            yield block.shape[-2] / n_frames, self._apply_steps(block)


def pinned(name: str) -> str:
    """Return the name that gives the same scores in every release."""
    return DEFAULT if name == "auditory" else name


def auditory_distance_class(name: str) -> type[AuditoryDistance]:
    """Return the class that computes a version of the auditory metric, such as "auditory-v1"."""
    return _AUDITORY_DISTANCES[load_parameters(name).name]


def ready_recipe(name: str, *, match_level: bool = True, **settings: Any) -> Recipe:
    """Return the recipe for one of ``READY_NAMES``, with any changed ``Settings``."""
    recipe = _shipped_recipe(pinned(name), match_level)
    return replace(recipe, settings=replace(recipe.settings, **settings)) if settings else recipe


@cache
def _shipped_recipe(name: str, match_level: bool) -> Recipe:
    if name in PARAMETER_SETS:
        parameters, version = load_parameters(name), auditory_distance_class(name)
        metric = version(parameters, parameters.shipped_weights(), match_level)
        return Recipe(version.settings, metric, match_level=match_level)
    steps = []
    if name == "bm":
        from skpercept.hearing.membrane import make_membrane, vibration

        steps.append(partial(vibration, membrane=make_membrane()))
    return Recipe(Settings(match_level=match_level), FrameMetric(), steps, match_level=match_level)
