"""All that turns a pair of clips into a number, and the recipes that need no fitting."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
from numpy.typing import NDArray

from skpercept._scoring.auditory import AuditoryDistance
from skpercept._scoring.metric import Explanation, FrameMetric, Frames, Metric
from skpercept._scoring.settings import Settings
from skpercept.hearing import PARAMETER_SETS, load_parameters

DEFAULT = "auditory-v2"
READY_NAMES = ("euclidean", "bm", "auditory", *PARAMETER_SETS)
_BLOCK_FRAMES = 8192


@dataclass(frozen=True)
class Recipe:
    """How clips become frames, the steps that frames then pass through, and the metric."""

    settings: Settings
    metric: Metric
    steps: Sequence[Callable[[Frames], Frames]] = ()
    framewise_steps: bool = True
    match_level: bool = True
    """Whether any part removes a difference in level."""
    rating: Callable[[float], NDArray[np.float64] | None] | None = None

    def distance(self, pair: Frames) -> float:
        return sum(share * self.metric.distance(block) for share, block in self._blocks(pair))

    def explain(self, pair: Frames) -> Explanation:
        parts = [(share, self.metric.explain(block)) for share, block in self._blocks(pair)]
        if len(parts) == 1:
            return parts[0][1]
        return parts[0][1]._replace(
            distance=sum(share * part.distance for share, part in parts),
            difference=np.concatenate([part.difference for _, part in parts]),
            frame_distance=np.concatenate([part.frame_distance for _, part in parts]),
        )

    def pairwise(self, clips: Sequence[Frames]) -> NDArray[np.float64]:
        return self.metric.pairwise([self._through_steps(clip) for clip in clips])

    def _through_steps(self, frames: Frames) -> Frames:
        for step in self.steps:
            frames = step(frames)
        return frames

    def _blocks(self, pair: Frames) -> Iterator[tuple[float, Frames]]:
        """The metric's input with its share of the frames: in blocks, if frames are independent."""
        n_frames = pair.shape[-2]
        step = _BLOCK_FRAMES if self.framewise_steps and self.metric.framewise else n_frames
        for start in range(0, n_frames, step):
            block = pair[..., start : start + step, :]
            yield block.shape[-2] / n_frames, self._through_steps(block)


def pinned(name: str) -> str:
    """The name that gives the same scores in every release."""
    return DEFAULT if name == "auditory" else name


def auditory_settings(name: str) -> Settings:
    """The analysis that a parameter set was made for. The metric matches levels itself."""
    fine = load_parameters(name).fine is not None
    return Settings(
        resample=not fine,
        remove_rumble=fine,
        fine_structure=fine,
        sample_rate=48000,
        n_bands=48,
        match_level=False,
        follow_drift=True,
        center=True,
        channels="stereo",
    )


def ready_recipe(name: str, *, match_level: bool = True, **alignment: float | None) -> Recipe:
    """The recipe for one of ``READY_NAMES``, with any other ``align`` or ``max_delay_s``."""
    recipe = _ready(pinned(name), match_level)
    if not alignment:
        return recipe
    return replace(recipe, settings=replace(recipe.settings, **alignment))  # type: ignore[arg-type]


@cache
def _ready(name: str, match_level: bool) -> Recipe:
    steps = []
    settings = Settings(match_level=match_level)
    metric: Metric = FrameMetric()
    if name == "bm":
        from skpercept.hearing.membrane import make_membrane, vibration

        steps.append(partial(vibration, membrane=make_membrane()))
    elif name != "euclidean":
        parameters, settings = load_parameters(name), auditory_settings(name)
        metric = AuditoryDistance(parameters, parameters.shipped_weights(), match_level)
    return Recipe(settings, metric, steps, match_level=match_level)
