"""Decoding, resampling and alignment."""

from skpercept.audio._reading.files import AudioFile
from skpercept.audio._reading.signal import load

__all__ = ["AudioFile", "load"]
