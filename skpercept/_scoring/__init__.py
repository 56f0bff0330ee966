"""From a pair of clips to a number. Nothing here knows scikit-learn."""

from skpercept._scoring.analysis import Analyser, Analysis, silent_reference_note
from skpercept._scoring.auditory import FRAME_RATE_HZ, AuditoryDistance, Taste, log_shares, shares
from skpercept._scoring.framing import ROUNDING_POWER
from skpercept._scoring.metric import FrameMetric, Frames, Metric, MetricLike, frame_lengths
from skpercept._scoring.playback import AlignedPair, lined_up, matching_gain
from skpercept._scoring.recipe import READY_NAMES, Recipe, auditory_settings, pinned, ready_recipe
from skpercept._scoring.settings import Settings, check_flag
