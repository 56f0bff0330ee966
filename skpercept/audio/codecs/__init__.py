"""MP3, AAC and Opus through their real encoders: LAME, FFmpeg's AAC-LC and libopus."""

from skpercept.audio.codecs._coding import encode, round_trip
from skpercept.audio.codecs._rates import CODECS, coding_rate
from skpercept.audio.codecs._samples import check_samples, decoded_like, resample

__all__ = ["CODECS", "coding_rate", "encode", "round_trip"]
