"""From clips to frames of band pressure: the work behind ``CochlearBandTransformer``."""

import os
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from skpercept._scoring.framing import copy_planes, fill_frames
from skpercept._scoring.playback import AlignedPair
from skpercept._scoring.settings import Settings
from skpercept.audio import (
    AlignedTest,
    AlignmentFeatures,
    Clip,
    Signal,
    Timeline,
    align_test,
    open_signal,
)
from skpercept.hearing import Planes, planes_of

# Under this level a reference holds no more than dither.
_SILENT_DB = -85.0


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
    """A reference at one rate, with what has been worked out from it so far."""

    def __init__(self, signal: Signal) -> None:
        self.signal = signal
        self.frames: NDArray | None = None
        self.level_db = -np.inf

    @cached_property
    def guide(self) -> AlignmentFeatures:
        return AlignmentFeatures(self.signal)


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
        self._key: object = None
        self._by_rate: dict[float, _Reference] = {}

    def clip(self, clip: Clip) -> Analysis:
        """``(n_frames, n_bands)``, or with an axis of planes first. Any two are comparable."""
        return self.signal(self.open(clip, "audio").resampled(self.settings.sample_rate))

    def signal(self, signal: Signal) -> Analysis:
        """The same at the signal's own rate. Frames differ a little from one rate to another."""
        frames = self._empty(1, signal, signal.n_channels)[0]
        placement = AlignedTest(signal, Timeline(signal.n_samples), "off", [])
        fill_frames(frames, signal, placement.timeline, self.settings)
        return self._analysis(frames, placement, signal.notes)

    def pair(self, reference_clip: Clip, test_clip: Clip) -> Analysis:
        """``(2, n_frames, n_bands)``, or ``(2, n_planes, n_frames, n_bands)`` in stereo."""
        return self.analyse(self.align(reference_clip, test_clip))

    def align(self, reference_clip: Clip, test_clip: Clip) -> AlignedPair:
        """Decode both clips, and find where the test lies on the reference's timeline."""
        original = self._original(reference_clip)
        test = self.open(test_clip, "test")
        # The higher rate, so that neither clip loses anything.
        rate = max(original.sample_rate, test.sample_rate)
        if rate not in self._by_rate:
            self._by_rate[rate] = _Reference(original.resampled(rate))
        reference = self._by_rate[rate]
        return AlignedPair(reference.signal, self._place(reference, test.resampled(rate)))

    def analyse(self, pair: AlignedPair) -> Analysis:
        """Make the frames of the pair that ``align`` gave last."""
        settings, signal, placement = self.settings, pair.reference, pair.test
        reference, test = self._by_rate[signal.sample_rate], placement.test
        notes = [*signal.notes, *test.notes]
        frames = self._empty(2, signal, max(signal.n_channels, test.n_channels))
        if reference.frames is None:
            reference.level_db = fill_frames(
                frames[0], signal, Timeline(signal.n_samples), settings
            )
        else:
            copy_planes(reference.frames, frames[0])
        # A view, so that a long reference's frames are not held twice. Of stereo planes, a mono
        # clip's own are the first and the comb.
        step = planes_of(frames.shape[1]).comb if signal.n_channels == 1 else 1
        reference.frames = frames[0, ::step]
        test_db = fill_frames(frames[1], test, placement.timeline, settings)
        # A faint reference that the test lines up with is quiet, not empty.
        is_empty = reference.level_db < _SILENT_DB and placement.alignment in ("none", "off")
        if self._match_level and test_db > -np.inf and (is_empty or reference.level_db == -np.inf):
            notes.append(silent_reference_note(signal.name))
        else:
            notes += placement.notes
        level_db = 0.0 if test_db == reference.level_db else test_db - reference.level_db
        analysis = self._analysis(frames, placement, notes)
        return replace(analysis, level_db=level_db if np.isfinite(level_db) else None)

    def _analysis(self, frames: NDArray, placement: AlignedTest, notes: list[str]) -> Analysis:
        timeline, rate = placement.timeline, placement.test.sample_rate
        centres = (
            self.settings.frame_starts(timeline.n_samples, rate)
            + self.settings.bands(rate).length / 2
        )
        delays = np.array(timeline.delays)[np.searchsorted(timeline.starts[1:], centres, "right")]
        delays[0] = timeline.delays[0]
        return Analysis(
            frames if self._stereo or self.settings.fine_structure else frames[..., 0, :, :],
            timeline.n_samples / rate,
            notes,
            centres / rate,
            1000 * delays / rate,
            placement.alignment,
        )

    def _place(self, reference: _Reference, test: Signal) -> AlignedTest:
        settings = self.settings
        if not settings.align and test.n_samples == reference.signal.n_samples:
            return AlignedTest(test, Timeline(test.n_samples), "off", [])
        placement = align_test(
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

    def open(self, clip: Clip, role: str) -> Signal:
        most_hz = self.settings.sample_rate
        rate = most_hz if self.settings.resample else None
        signal = open_signal(
            clip, sample_rate=rate, array_rate=most_hz, n_channels=1 + self._stereo, role=role
        )
        return signal.resampled(min(signal.sample_rate, most_hz))

    def _empty(self, n_clips: int, signal: Signal, n_channels: int) -> NDArray:
        settings = self.settings
        n_frames = len(settings.frame_starts(signal.n_samples, signal.sample_rate))
        n_planes = Planes(n_channels, settings.fine_structure).size
        return np.empty((n_clips, n_planes, n_frames, settings.n_bands), np.float32)

    def _original(self, clip: Clip) -> Signal:
        key: object = id(clip) if self._keep_arrays else None
        if isinstance(clip, str | os.PathLike):
            key = _file_key(clip)
        if key is None or key != self._key:
            self._key, self._by_rate = None, {}  # Free the old one before reading the new.
            signal = self.open(clip, "reference")
            self._key, self._by_rate = key, {signal.sample_rate: _Reference(signal)}
        return next(iter(self._by_rate.values())).signal


def silent_reference_note(name: str) -> str:
    """Why a distance from silence says little."""
    return (
        f"There is no sound in {name}, so there is no level to match: the faintest residue in the "
        "test is scaled up, and scores as loud leakage does. To let its level count, pass "
        "match_level=False (--no-match-level)."
    )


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
