"""The distances of auditory-v1 and auditory-v2. Their scores are pinned, so they never change."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from skpercept._scoring.auditory import AuditoryDistance, Terms
from skpercept._scoring.frames import Frames
from skpercept._scoring.metric import Diagnosis, Explanation
from skpercept._scoring.settings import Settings
from skpercept._utils import Message
from skpercept.hearing import (
    Array,
    ClipFrames,
    MappedClip,
    MapV1,
    MapV2,
    View,
    Views,
    array_namespace,
    constant_like,
)


class _FrozenDistance(AuditoryDistance):
    """What auditory-v1 and auditory-v2 do differently from the current version."""

    settings: ClassVar[Settings] = replace(AuditoryDistance.settings, channels="stereo")
    amplifies_silence: ClassVar[bool] = True

    def _combine(self, pooled: Array) -> Array:
        return constant_like(self._view_weights, pooled) * pooled

    def diagnose(self, pair: Frames) -> Diagnosis:
        return Diagnosis(self.distance(pair), {})

    def _diagnosis(self, pair: Frames, terms: Terms) -> Diagnosis:
        return Diagnosis(float(terms.by_view.sum(axis=-1)), {})

    def notes(self, pair: Frames, reference_name: str) -> list[Message]:
        return []

    def _frame_emphasis(self, view: View, curve: Array) -> Array:
        return array_namespace(curve).ones_like(curve)

    def _unpack(self, frames: Frames, *, is_pair: bool) -> ClipFrames:
        clip = super()._unpack(frames, is_pair=is_pair)
        if clip.planes.is_narrow:
            raise ValueError(
                f"{self.parameters.name} cannot use frames that were made with channels='all'. Use "
                f"make_metric({self.parameters.name!r}), which analyses the audio as it needs."
            )
        return clip


@dataclass(frozen=True, eq=False)
class DistanceV1(_FrozenDistance):
    """The weighted sum of the pooled differences."""

    needs_sign: bool = False
    """Whether added and missing sound must be told apart, although they have equal weights."""

    settings: ClassVar[Settings] = replace(
        _FrozenDistance.settings, resample=True, remove_rumble=False, fine_structure=False
    )
    learns_share_factor: ClassVar[bool] = False

    def map(self, clip: ClipFrames) -> MappedClip:
        sign_matters = self.needs_sign or self._relative_weights is not None
        return MapV1(clip, self.parameters, self.match_level, long_tails=sign_matters)

    def _is_louder(self, views: Views) -> Array:
        reference, test = views["loudness_with_tails"]
        return test > reference

    def explain(self, pair: Frames) -> Explanation:
        return AuditoryDistance.explain(replace(self, needs_sign=True), pair)

    def weight_sensitivities(self, pair: Frames) -> list[tuple[NDArray, float]]:
        """These are exact. A view that is not simply averaged over time keeps all its frames."""
        by_frame = np.zeros((len(self.weights), pair.shape[-2], 2, 3))
        for each in replace(self, needs_sign=True)._differences_of(pair, signed=True):
            by_frame[each.position, each.frames] = self._frames_by_kind(each)[0]
        poolings = [view.pooling for view in self.parameters.views.values()]
        return [
            (frames.mean(axis=0, keepdims=True) if pooling == 1 else frames.copy(), pooling)
            for frames, pooling in zip(by_frame, poolings, strict=True)
        ]


class DistanceV2(_FrozenDistance):
    """The weighted sum, in which the pitch view saturates."""

    def map(self, clip: ClipFrames) -> MappedClip:
        return MapV2(clip, self.parameters, self.match_level)

    @cached_property
    def _inverse_knees(self) -> NDArray:
        is_pitch = np.array([name == "pitch" for name in self.parameters.views])
        return is_pitch / self.parameters.own_constants["pitch_knee"]

    def _combine(self, pooled: Array) -> Array:
        # x / (1 + x / knee) is concave, so the triangle inequality still holds.
        saturation = 1 / (1 + pooled * constant_like(self._inverse_knees, pooled))
        return super()._combine(pooled) * saturation
