"""Decoding, resampling and alignment."""

from skpercept.audio.signal import load

__all__ = ["load"]
