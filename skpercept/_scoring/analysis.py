"""From clips to frames of band pressure: the work behind ``CochlearBandTransformer``."""

import math
import os
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from skpercept._scoring.settings import Settings
from skpercept.audio._alignment.align import Placement, place
from skpercept.audio._alignment.guide import Guide
from skpercept.audio._alignment.timeline import Timeline
from skpercept.audio._reading.clips import Clip
from skpercept.audio._reading.signal import Signal, open_signal
from skpercept.hearing._arrays import windows
from skpercept.hearing._spectra import band_analysis
from skpercept.hearing.bands import REFERENCE_PRESSURE_PA, band_edges_hz

# Under this level a reference holds no more than dither.
_SILENT_DB = -85.0
# Few enough samples to stay in the processor's cache.
_CHUNK_SAMPLES = 2**16


@dataclass(frozen=True)
class Analysis:
    """A pair's or a single clip's frames, with what was learned on the way."""

    frames: NDArray
    duration_s: float
    notes: list[str]
    """Warnings. They travel as data, because one raised in a worker would not reach the user."""
    times_s: NDArray
    delays_ms: NDArray
    """The test's delay at each frame."""
    alignment: str = "off"
    level_db: float | None = None


class _Reference:
    def __init__(self, signal: Signal, settings: Settings, key: object) -> None:
        self.signal, self.key = signal, key
        self.starts = settings.frame_starts(signal.n_samples)
        self.frames: NDArray | None = None
        self.level_db = -np.inf

    @cached_property
    def guide(self) -> Guide:
        return Guide(self.signal)


class Analyser:
    """Analyses pairs one after another, and keeps the last reference for the next test.

    An array is recognised by identity, which is safe only while nobody can change it: set
    ``keep_arrays`` for the length of one call, and no longer. ``match_level`` says that a
    later step will remove the clips' levels.
    """

    def __init__(
        self, settings: Settings, *, keep_arrays: bool = False, match_level: bool = False
    ) -> None:
        self._match_level = match_level or settings.match_level
        self.settings = settings
        self._keep_arrays = keep_arrays
        self._last: _Reference | None = None

    def clip(self, clip: Clip) -> Analysis:
        """``(n_frames, n_bands)``, or ``(n_planes, n_frames, n_bands)`` in stereo."""
        signal = self._open(clip, "audio")
        starts = self.settings.frame_starts(signal.n_samples)
        frames = self._empty(1, signal.n_channels, len(starts))[0]
        placement = Placement(signal, Timeline(signal.n_samples), "off", [])
        self._fill(frames, signal, placement.timeline, starts)
        return self._analysis(frames, placement, starts, signal.notes)

    def pair(self, reference_clip: Clip, test_clip: Clip) -> Analysis:
        """``(2, n_frames, n_bands)``, or ``(2, n_planes, n_frames, n_bands)`` in stereo."""
        reference = self._reference(reference_clip)
        signal, starts = reference.signal, reference.starts
        test = self._open(test_clip, "test")
        notes = [*signal.notes, *test.notes]
        placement = self._place(reference, test)
        test = placement.test
        frames = self._empty(2, max(signal.n_channels, test.n_channels), len(starts))
        if reference.frames is None:
            reference.level_db = self._fill(frames[0], signal, Timeline(signal.n_samples), starts)
        else:
            _spread(reference.frames, frames[0])
        # A view, so that a long reference's frames are not held twice.
        reference.frames = frames[0, : 2 * signal.n_channels - 1]
        test_db = self._fill(frames[1], test, placement.timeline, starts)
        # A faint reference that the test lines up with is quiet, not empty.
        is_empty = reference.level_db < _SILENT_DB and placement.alignment in ("none", "off")
        if self._match_level and test.peak and (is_empty or not signal.peak):
            notes.append(silent_reference_note(signal.name))
        else:
            notes += placement.notes
        level_db = 0.0 if test_db == reference.level_db else test_db - reference.level_db
        analysis = self._analysis(frames, placement, starts, notes)
        return replace(analysis, level_db=level_db if np.isfinite(level_db) else None)

    def _analysis(
        self, frames: NDArray, placement: Placement, starts: NDArray, notes: list[str]
    ) -> Analysis:
        timeline, rate = placement.timeline, self.settings.sample_rate
        centres = starts + self.settings.frame_length // 2
        delays = np.array(timeline.delays)[np.searchsorted(timeline.starts[1:], centres, "right")]
        delays[0] = timeline.delays[0]
        return Analysis(
            frames if self._stereo else frames[..., 0, :, :],
            timeline.n_samples / rate,
            notes,
            (starts + self.settings.frame_length / 2) / rate,
            1000 * delays / rate,
            placement.alignment,
        )

    def _place(self, reference: _Reference, test: Signal) -> Placement:
        settings = self.settings
        if not settings.align and test.n_samples == reference.signal.n_samples:
            return Placement(test, Timeline(test.n_samples), "off", [])
        placement = place(
            reference.guide,
            test,
            align=settings.align,
            max_delay_s=settings.max_delay_s,
            follow_drift=settings.follow_drift,
        )
        if reference.signal.is_long:  # Its frames will need the room.
            del reference.guide
        return placement

    @property
    def _stereo(self) -> bool:
        return self.settings.channels == "stereo"

    def _open(self, clip: Clip, role: str) -> Signal:
        rate = self.settings.sample_rate
        return open_signal(clip, sample_rate=rate, n_channels=1 + self._stereo, role=role)

    def _empty(self, n_clips: int, n_channels: int, n_frames: int) -> NDArray:
        return np.empty((n_clips, 2 * n_channels - 1, n_frames, self.settings.n_bands), np.float32)

    def _reference(self, clip: Clip) -> _Reference:
        key = (
            _file_key(clip)
            if isinstance(clip, str | os.PathLike)
            else id(clip)
            if self._keep_arrays
            else None
        )
        last = self._last
        if last is None or key is None or key != last.key:
            self._last = last = None  # Free the old one before reading the new.
            last = self._last = _Reference(self._open(clip, "reference"), self.settings, key)
        return last

    def _fill(self, out: NDArray, signal: Signal, timeline: Timeline, starts: NDArray) -> float:
        """Write the signal's pressures into ``(n_planes, n_frames, n_bands)``; give its level."""
        settings = self.settings
        bands = band_analysis(settings.sample_rate, settings.frame_length, settings.n_bands)
        # Scaling by a power of two is exact, and keeps the powers of any clip within float32.
        gain = 2.0 ** -int(np.frexp(max(signal.peak, 1e-30))[1])
        step = max(2, _CHUNK_SAMPLES // bands.length)
        for frames, samples, offsets in timeline.blocks(signal, starts, bands.length):
            every, block = windows(samples, bands.length), out[:, frames]
            for first in range(0, len(offsets), step):
                some = offsets[first : first + step]
                # A lone frame would take another path through BLAS, which rounds otherwise.
                powers = bands.powers(every[:, some.repeat(1 + (len(some) == 1))], gain)
                _spread(powers[:, : len(some)], block[:, first : first + step])
        # A Hann window's bin gathers the power of 1.5 bins.
        bins = (
            np.diff(band_edges_hz(settings.n_bands)) * settings.frame_length / settings.sample_rate
        )
        power = np.einsum("pfb->pb", out[:2]).mean(axis=0) @ bins / 1.5 / out.shape[1] / gain**2
        peak = 0.0
        if settings.match_level:
            peak = signal.peak if timeline == Timeline(signal.n_samples) else timeline.peak(signal)
        full_scale_pa = REFERENCE_PRESSURE_PA * 10 ** (settings.full_scale_db_spl / 20)
        np.sqrt(out, out=out)
        out *= np.float32(full_scale_pa / (gain * (max(peak, 1e-30) if peak else 1.0)))
        return 10 * math.log10(power) if power else -math.inf


def silent_reference_note(name: str) -> str:
    """Why a distance from silence says little."""
    return (
        f"There is no sound in {name}, so there is no level to match: the faintest residue in the "
        "test is scaled up, and scores as loud leakage does. To let its level count, pass "
        "match_level=False (--no-match-level)."
    )


def _spread(planes: NDArray, out: NDArray) -> None:
    """Copy planes; mono among stereo is the same on the left and right, with a silent side."""
    if len(planes) == len(out):
        out[:] = planes
    else:
        out[:2], out[2] = planes[0], 0


def _file_key(path: str | os.PathLike) -> tuple[object, ...] | None:
    """What tells one regular file, in one state, from any other."""
    try:
        file = Path(path)
        state = file.stat()
    except (OSError, ValueError):
        return None
    if not file.is_file():
        return None
    return file, state.st_dev, state.st_ino, state.st_size, state.st_mtime_ns, state.st_ctime_ns
