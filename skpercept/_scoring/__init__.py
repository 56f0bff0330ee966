"""From a pair of clips to a number. Nothing here imports scikit-learn.

``recipe`` holds all that one metric needs. ``analysis`` decodes and aligns a pair as its
``settings`` say, and ``framing`` turns the samples into ``frames``. ``metric`` says what a metric
must offer, ``auditory`` is the auditory distance, and ``frozen`` has its older versions.
"""

from skpercept._scoring.analysis import Analyser, Analysis, needs_downmix, silent_reference_note
from skpercept._scoring.auditory import AuditoryDistance, ShareFactor, log_relative_shares, shares
from skpercept._scoring.clip_identity import clip_key
from skpercept._scoring.frames import (
    BLOCK_FRAMES,
    FRAME_RATE_HZ,
    FrameArray,
    FrameInfo,
    Frames,
    info_of,
    labelled,
    unpack_frames,
)
from skpercept._scoring.framing import ROUNDING_POWER
from skpercept._scoring.metric import Diagnosis, FrameMetric, Metric, MetricLike, frame_lengths
from skpercept._scoring.playback import AlignedPair, lined_up, matching_gain
from skpercept._scoring.recipe import (
    READY_NAMES,
    Recipe,
    auditory_distance_class,
    pinned,
    ready_recipe,
)
from skpercept._scoring.settings import Settings, check_flag
