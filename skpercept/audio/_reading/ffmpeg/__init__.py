"""Decoding through PyAV, which carries its own FFmpeg. Imported only when a file needs it."""

from skpercept.audio._reading.ffmpeg.decoding import decode

__all__ = ["decode"]
