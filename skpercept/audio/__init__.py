"""Decoding, resampling and alignment."""

from skpercept.audio._reading.signal import load

__all__ = ["load"]
