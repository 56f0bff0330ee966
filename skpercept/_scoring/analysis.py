"""From clips to frames of band pressure: the work behind ``CochlearBandTransformer``."""

import os
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from skpercept.audio._alignment import align
from skpercept.audio._alignment.guide import Guide
from skpercept.audio._alignment.timeline import Timeline
from skpercept.audio._reading.clips import is_path
from skpercept.audio._reading.signal import Signal, open_signal
from skpercept.hearing.bands import REFERENCE_PRESSURE_PA, band_amplitudes


@dataclass(frozen=True)
class Settings:
    """The transformer's parameters, checked."""

    sample_rate: float
    frame_length: int
    hop_length: int
    n_bands: int
    full_scale_db_spl: float
    match_level: bool
    align: bool
    max_delay_s: float
    follow_drift: bool
    center: bool
    channels: str

    def frame_starts(self, n_samples: int) -> NDArray:
        if self.center:
            n_frames = 1 + -(-(n_samples - 1) // self.hop_length)
            return np.arange(n_frames) * self.hop_length - self.frame_length // 2
        n_frames = 1 + max(0, n_samples - self.frame_length) // self.hop_length
        return np.arange(n_frames) * self.hop_length


@dataclass(frozen=True)
class Analysis:
    """A pair's or a single clip's frames, with what was learned on the way."""

    frames: NDArray
    n_samples: int
    delay_ms: float
    notes: list[str]
    """Warnings. They travel as data, because one raised in a worker would not reach the user."""


class _Reference:
    def __init__(self, signal: Signal, settings: Settings, key: Any) -> None:
        self.signal, self.key = signal, key
        self.starts = settings.frame_starts(signal.n_samples)
        self.frames: NDArray | None = None

    @cached_property
    def guide(self) -> Guide:
        return Guide(self.signal)


class Analyser:
    """Analyses pairs one after another, and keeps the last reference for the next test.

    An array is recognised by identity, which is safe only while nobody can change it: set
    ``keep_arrays`` for the length of one call, and no longer.
    """

    def __init__(self, settings: Settings, *, keep_arrays: bool = False) -> None:
        self.settings = settings
        self._keep_arrays = keep_arrays
        self._last: _Reference | None = None

    def clip(self, clip: Any) -> Analysis:
        """``(n_frames, n_bands)``, or ``(n_planes, n_frames, n_bands)`` in stereo."""
        signal = self._open(clip, "audio")
        starts = self.settings.frame_starts(signal.n_samples)
        frames = self._empty(2 * signal.n_channels - 1, len(starts))[0].copy()
        self._fill(frames, signal, Timeline(signal.n_samples), starts)
        return Analysis(frames if self._stereo else frames[0], signal.n_samples, 0.0, signal.notes)

    def pair(self, reference_clip: Any, test_clip: Any) -> Analysis:
        """``(2, n_frames, n_bands)``, or ``(2, n_planes, n_frames, n_bands)`` in stereo."""
        settings = self.settings
        reference = self._reference(reference_clip)
        test = self._open(test_clip, "test")
        test, timeline, coverage = self._place(reference, test)
        notes = [*reference.signal.notes, *test.notes, *coverage]
        n_planes = 2 * max(reference.signal.n_channels, test.n_channels) - 1
        frames = self._empty(n_planes, len(reference.starts))
        own_planes = 2 * reference.signal.n_channels - 1
        if reference.frames is None:
            self._fill(frames[0], reference.signal, Timeline(timeline.n_samples), reference.starts)
        else:
            _spread(reference.frames, frames[0])
        # A view, so that a long reference's frames are not held twice.
        reference.frames = frames[0, :own_planes]
        self._fill(frames[1], test, timeline, reference.starts)
        delay_ms = 1000 * timeline.delays[0] / settings.sample_rate
        return Analysis(
            frames if self._stereo else frames[:, 0], timeline.n_samples, delay_ms, notes
        )

    def _place(self, reference: _Reference, test: Signal) -> tuple[Signal, Timeline, list[str]]:
        settings = self.settings
        timeline = Timeline(reference.signal.n_samples)
        if not settings.align and test.n_samples == timeline.n_samples:
            return test, timeline, []
        placement = align.place(
            reference.guide,
            test,
            align=settings.align,
            max_delay_s=settings.max_delay_s,
            follow_drift=settings.follow_drift,
        )
        if reference.signal.is_long:  # Its frames will need the room.
            del reference.guide
        return placement.test, placement.timeline, placement.notes

    @property
    def _stereo(self) -> bool:
        return self.settings.channels == "stereo"

    def _open(self, clip: Any, role: str) -> Signal:
        rate = self.settings.sample_rate
        return open_signal(clip, sample_rate=rate, n_channels=1 + self._stereo, role=role)

    def _empty(self, n_planes: int, n_frames: int) -> NDArray:
        return np.empty((2, n_planes, n_frames, self.settings.n_bands), dtype=np.float32)

    def _reference(self, clip: Any) -> _Reference:
        key = _file_key(clip) if is_path(clip) else id(clip) if self._keep_arrays else None
        last = self._last
        if last is None or key is None or key != last.key:
            self._last = last = None  # Free the old one before reading the new.
            last = self._last = _Reference(self._open(clip, "reference"), self.settings, key)
        return last

    def _fill(self, out: NDArray, signal: Signal, timeline: Timeline, starts: NDArray) -> None:
        """Write the signal's pressures into ``(n_planes, n_frames, n_bands)``."""
        settings = self.settings
        # Scaling by a power of two is exact, and keeps the powers of any clip within float32.
        gain = 2.0 ** -int(np.frexp(max(signal.peak, 1e-30))[1])
        whole = timeline == Timeline(signal.n_samples)
        peak = signal.peak if whole else 0.0
        for frames, samples, offsets in timeline.blocks(signal, starts, settings.frame_length):
            amplitudes = band_amplitudes(
                samples,
                offsets,
                sample_rate=settings.sample_rate,
                frame_length=settings.frame_length,
                n_bands=settings.n_bands,
                gain=gain,
            )
            _spread(amplitudes, out[:, frames])
        if settings.match_level and not whole:
            peak = timeline.peak(signal)
        full_scale_pa = REFERENCE_PRESSURE_PA * 10 ** (settings.full_scale_db_spl / 20)
        full_scale = max(peak, 1e-30) if settings.match_level and peak else 1.0
        out *= np.float32(full_scale_pa / (gain * full_scale))


def _spread(planes: NDArray, out: NDArray) -> None:
    """Copy planes; mono among stereo is the same on the left and right, with a silent side."""
    if len(planes) == len(out):
        out[:] = planes
    else:
        out[:2], out[2] = planes[0], 0


def _file_key(path: Any) -> tuple[Any, ...] | None:
    """What tells one regular file, in one state, from any other."""
    try:
        file = Path(os.fsdecode(path))
        state = file.stat()
    except (OSError, ValueError):
        return None
    if not file.is_file():
        return None
    return file, state.st_dev, state.st_ino, state.st_size, state.st_mtime_ns, state.st_ctime_ns
