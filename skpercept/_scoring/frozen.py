"""The distances of auditory-v1 and auditory-v2. Their scores are pinned, so they never change."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from skpercept._scoring.auditory import AuditoryDistance
from skpercept._scoring.frames import Frames
from skpercept._scoring.metric import Explanation
from skpercept._scoring.settings import Settings
from skpercept.hearing import Array, ClipFrames, MappedClip, MapV1, MapV2, Views, constant_like

_SETTINGS_V1 = Settings(
    sample_rate=48000,
    n_bands=48,
    match_level=False,
    follow_drift=True,
    center=True,
    channels="stereo",
)


@dataclass(frozen=True, eq=False)
class DistanceV1(AuditoryDistance):
    """The weighted sum of the pooled differences."""

    needs_sign: bool = False
    """Whether added and missing sound must be told apart, although they have equal weights."""

    settings: ClassVar[Settings] = _SETTINGS_V1
    learns_share_factor: ClassVar[bool] = False

    def map(self, clip: ClipFrames) -> MappedClip:
        sign_matters = self.needs_sign or self._relative_weights is not None
        return MapV1(clip, self.parameters, self.match_level, long_tails=sign_matters)

    def _terms(self, pooled: Array) -> Array:
        return constant_like(self._view_weights, pooled) * pooled

    def _is_added(self, views: Views) -> Array:
        reference, test = views[
            "loudness_with_tails" if "loudness_with_tails" in views else "loudness"
        ]
        return test > reference

    def explain(self, pair: Frames) -> Explanation:
        return AuditoryDistance.explain(replace(self, needs_sign=True), pair)

    def weight_sensitivities(self, pair: Frames) -> list[tuple[NDArray, float]]:
        """These are exact. A view that is not simply averaged over time keeps all its frames."""
        by_frame = np.zeros((len(self.weights), pair.shape[-2], 2, 3))
        for each in replace(self, needs_sign=True)._differences_of(pair):
            by_frame[each.view, each.frames] = self._frames_by_kind(each)[0]
        return [
            (
                frames.mean(axis=0, keepdims=True) if view.pooling == 1 else frames.copy(),
                view.pooling,
            )
            for frames, view in zip(by_frame, self.parameters.views.values(), strict=True)
        ]


class DistanceV2(AuditoryDistance):
    """The weighted sum, in which the pitch view saturates."""

    settings: ClassVar[Settings] = replace(
        _SETTINGS_V1, resample=False, remove_rumble=True, fine_structure=True
    )

    def map(self, clip: ClipFrames) -> MappedClip:
        return MapV2(clip, self.parameters, self.match_level)

    @cached_property
    def _inverse_knees(self) -> NDArray:
        is_pitch = np.array([name == "pitch" for name in self.parameters.views])
        return is_pitch / self.parameters.own_constants["pitch_knee"]

    def _terms(self, pooled: Array) -> Array:
        # x / (1 + x / knee) is concave, so the triangle inequality still holds.
        saturation = 1 / (1 + pooled * constant_like(self._inverse_knees, pooled))
        return constant_like(self._view_weights, pooled) * pooled * saturation
