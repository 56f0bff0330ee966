"""An MPEG-1 Layer I encoder. libsndfile and FFmpeg both decode what it writes."""

from skpercept.experiment.layer1._encoder import encode, round_trip
from skpercept.experiment.layer1._filterbank import DELAY_SAMPLES

__all__ = ["DELAY_SAMPLES", "encode", "round_trip"]
