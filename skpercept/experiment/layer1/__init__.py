"""An MPEG-1 Layer I encoder (ISO/IEC 11172-3), whose files libsndfile and FFmpeg both decode."""

from skpercept.experiment.layer1._bitstream import Counting
from skpercept.experiment.layer1._encoder import DELAY_SAMPLES, encode, round_trip

__all__ = ["DELAY_SAMPLES", "encode", "round_trip"]
