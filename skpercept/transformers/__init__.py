"""The steps that come before a metric."""

from skpercept.transformers._base import FrameEstimator
from skpercept.transformers._cochlear import CochlearBandTransformer
from skpercept.transformers._membrane import BMTransformer
from skpercept.transformers._validation import (
    FramePairs,
    Frames,
    FramesLike,
    check_frame_pairs,
    check_frames,
)

__all__ = ["BMTransformer", "CochlearBandTransformer"]
