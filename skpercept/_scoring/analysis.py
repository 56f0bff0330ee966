"""From clips to frames of band pressure: decoding, alignment and framing, in that order."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from skpercept._scoring.clip_identity import cache_key
from skpercept._scoring.frames import FrameInfo, labelled
from skpercept._scoring.framing import copy_planes, fill_frames, keep_freed_memory
from skpercept._scoring.playback import AlignedPair
from skpercept._scoring.settings import Settings
from skpercept._utils import Message
from skpercept.audio import (
    AlignedTest,
    AlignmentFeatures,
    Clip,
    Signal,
    Timeline,
    align_test,
    open_signal,
)
from skpercept.hearing import Planes

# A reference below this level, relative to full scale, holds no more than dither.
_SILENT_DB = -85.0
# FFmpeg has other names for the two channels of a stereo downmix and of binaural audio.
_STEREO_NAMES = {"DL": "FL", "DR": "FR", "BIL": "FL", "BIR": "FR"}
# Formats disagree on whether the one surround pair of a layout such as 5.1 is "back" or "side".
_SURROUND_NAMES = {"BL": "SL", "BR": "SR"}


@dataclass(frozen=True)
class Analysis:
    """The frames of a pair or of a single clip, and what was learned while making them."""

    frames: NDArray
    duration_s: float
    notes: list[Message]
    """Warnings. They are returned, because one raised in a worker would not reach the user."""
    times_s: NDArray
    """The centre of each frame."""
    delays_ms: NDArray
    """The test's delay at each frame."""
    alignment: str = "off"
    level_db: float | None = None
    """How much louder the test is than the reference. None if only one of them is silent."""


class _Reference:
    """A reference at one sample rate, with what has been computed from it so far."""

    def __init__(self, signal: Signal) -> None:
        self.signal = signal
        self.frames: NDArray | None = None
        self.level_db = -np.inf

    @cached_property
    def features(self) -> AlignmentFeatures:
        return AlignmentFeatures(self.signal)


class Analyser:
    """Analyses pairs one after another, and keeps the last reference for the next test.

    Parameters
    ----------
    settings : Settings
    keep_arrays : bool, default=False
        Also keep a reference that is an array, and recognise it by its identity. That is safe only
        while nobody can change the array, so such an analyser must not outlive one call.
    amplifies_silence : bool, default=False
        Whether the metric will raise even the faintest clip to the usual level. A silent reference
        then gets a note, as it does if ``settings.match_level`` is true.
    """

    def __init__(
        self, settings: Settings, *, keep_arrays: bool = False, amplifies_silence: bool = False
    ) -> None:
        self.settings = settings
        self._keep_arrays = keep_arrays
        self._amplifies_silence = amplifies_silence or settings.match_level
        self._reference_key: Hashable = None
        # The last reference, by the rate and by whether it was mixed down to suit a test.
        self._references: dict[tuple[float, bool], _Reference] = {}

    def open(self, clip: Clip, role: str) -> Signal:
        """Decode a clip. ``role`` names it in messages, if it has no file name."""
        keep_freed_memory()
        settings = self.settings
        signal = open_signal(
            clip,
            sample_rate=settings.sample_rate if settings.resample else None,
            array_rate=settings.sample_rate,
            n_channels={"mono": 1, "stereo": 2, "all": None}[settings.channels],
            channel=settings.channel if role == "reference" else None,
            role=role,
        )
        return signal.resampled(min(signal.sample_rate, settings.sample_rate))

    def clip(self, clip: Clip) -> Analysis:
        """Analyse a single clip. All are resampled to one rate, so any two can be compared."""
        return self.signal(self.open(clip, "audio").resampled(self.settings.sample_rate))

    def signal(self, signal: Signal) -> Analysis:
        """Analyse a single signal at its own rate. Frames differ slightly between rates."""
        planes = self.settings.planes(signal.n_channels)
        unshifted = AlignedTest(signal, Timeline(signal.n_samples), "off", [])
        (frames,) = self._empty_frames(1, planes, signal)
        fill_frames(frames, signal, unshifted.timeline, self.settings)
        return self._analysis(frames, planes, unshifted, signal.notes + _downmix_notes(signal))

    def pair(self, reference: Clip, test: Clip) -> Analysis:
        """Analyse a pair. The first axis of its frames holds the reference and the test."""
        return self.analyse(self.align(reference, test))

    def align(self, reference_clip: Clip, test_clip: Clip) -> AlignedPair:
        """Decode both clips, and find where the test lies on the reference's timeline."""
        self.open_reference(reference_clip)
        return self.align_to_reference(self.open(test_clip, "test"))

    def align_to_reference(self, test: Signal, fixed_delay_s: float | None = None) -> AlignedPair:
        """Align a test with the last ``open_reference``. With a fixed delay, there is no search."""
        settings = self.settings
        original = self._decoded_reference
        # The pair is analysed at the higher rate, so that neither clip loses any treble.
        rate = max(original.sample_rate, test.sample_rate)
        downmix = needs_downmix([original, test])
        if (rate, downmix) not in self._references:
            signal = original.downmixed(2) if downmix else original
            self._references[rate, downmix] = _Reference(signal.resampled(rate))
        reference = self._references[rate, downmix]
        test = (test.downmixed(2) if downmix else test).resampled(rate)
        aligned = align_test(
            reference.features,
            test,
            align=settings.align and fixed_delay_s is None,
            max_delay_s=settings.max_delay_s,
            follow_drift=settings.follow_drift,
            fixed_delay=round((fixed_delay_s or 0) * rate),
        )
        if reference.signal.is_long:  # The frames will need this memory.
            del reference.features
        return AlignedPair(reference.signal, aligned)

    def analyse(self, pair: AlignedPair) -> Analysis:
        """Make the frames of a pair that ``align`` gave."""
        known = (each for each in self._references.values() if each.signal is pair.reference)
        reference = next(known, None) or _Reference(pair.reference)
        test = pair.test.test
        n_channels = max(pair.reference.n_channels, test.n_channels)
        planes = self.settings.planes(n_channels)
        frames = self._empty_frames(2, planes, pair.reference)
        self._fill_reference_frames(frames[0], planes, reference)
        test_db = fill_frames(frames[1], test, pair.test.timeline, self.settings)

        notes = [*pair.reference.notes, *test.notes, *_channel_notes(pair.reference, test)]
        # A faint reference to which the test could be aligned is quiet, but it is not empty.
        is_aligned = pair.test.alignment not in ("none", "off")
        is_empty = reference.level_db <= (-np.inf if is_aligned else _SILENT_DB)
        if self._amplifies_silence and is_empty and test_db > -np.inf:
            notes.append(silent_reference_note(pair.reference.name))
        else:
            notes += pair.test.notes
        level_db = 0.0 if test_db == reference.level_db else test_db - reference.level_db
        analysis = self._analysis(frames, planes, pair.test, notes)
        return replace(analysis, level_db=level_db if np.isfinite(level_db) else None)

    def open_reference(self, clip: Clip) -> Signal:
        """Decode a reference and keep it, unless it is the one that is kept already."""
        key = cache_key(clip) or (id(clip) if self._keep_arrays else None)
        if key is None or key != self._reference_key:
            # The old reference is freed before the new one is read.
            self._reference_key, self._references = None, {}
            signal = self.open(clip, "reference")
            self._reference_key = key
            self._references = {(signal.sample_rate, False): _Reference(signal)}
        return self._decoded_reference

    @property
    def _decoded_reference(self) -> Signal:
        """The reference as it was opened. Its resampled and downmixed forms are added after it."""
        return next(iter(self._references.values())).signal

    def _fill_reference_frames(self, out: NDArray, planes: Planes, reference: _Reference) -> None:
        signal = reference.signal
        if reference.frames is None:
            timeline = Timeline(signal.n_samples)
            reference.level_db = fill_frames(out, signal, timeline, self.settings)
        else:
            copy_planes(reference.frames, out)
        # Only a view is kept, so that the frames of a long reference are not in memory twice. Among
        # stereo planes, those of a mono clip are the first plane and the comb plane.
        reference.frames = out[:: planes.comb] if signal.n_channels == 1 else out

    def _empty_frames(self, n_clips: int, planes: Planes, signal: Signal) -> NDArray:
        n_frames = len(self.settings.frame_starts(signal.n_samples, signal.sample_rate))
        return np.empty((n_clips, planes.size, n_frames, self.settings.n_bands), np.float32)

    def _analysis(
        self, frames: NDArray, planes: Planes, aligned: AlignedTest, notes: list[Message]
    ) -> Analysis:
        settings, timeline, rate = self.settings, aligned.timeline, aligned.test.sample_rate
        centres = settings.frame_starts(timeline.n_samples, rate) + settings.bands(rate).length / 2
        delays = np.array(timeline.delays)[np.searchsorted(timeline.starts[1:], centres, "right")]
        delays[0] = timeline.delays[0]
        has_planes = settings.channels != "mono" or settings.fine_structure
        info = FrameInfo(
            is_pair=frames.ndim == 4,
            planes=planes if has_planes else None,
            frame_rate_hz=settings.frame_rate_hz,
            frame_duration_s=settings.frame_duration_s,
        )
        return Analysis(
            frames=labelled(frames if has_planes else frames[..., 0, :, :], info),
            duration_s=timeline.n_samples / rate,
            notes=notes,
            times_s=centres / rate,
            delays_ms=1000 * delays / rate,
            alignment=aligned.alignment,
        )


def needs_downmix(signals: list[Signal]) -> bool:
    """Whether signals must be mixed down to stereo, because their channels do not correspond."""
    counts = {signal.n_channels for signal in signals}
    return len(counts) > 1 and max(counts) > 2


def _downmix_notes(signal: Signal) -> list[Message]:
    if signal.n_source_channels <= max(2, signal.n_channels):
        return []
    statement = (
        f"The {signal.n_source_channels} channels of {signal.name} were mixed down before scoring. "
        "A fault that disappears in that mix, such as two exchanged channels, is not scored."
    )
    return [Message(statement, kind="channels")]


def _channel_notes(reference: Signal, test: Signal) -> list[Message]:
    """Notes about channels that differ in number or in their speakers, or were mixed down."""
    counts = reference.n_source_channels, test.n_source_channels
    # A stereo file whose channels are identical loses nothing against a mono file.
    are_mono = max(counts) <= 2 and reference.n_channels == test.n_channels == 1
    if counts[0] == counts[1] or are_mono:
        return _downmix_notes(reference) or _downmix_notes(test) or _speaker_notes(reference, test)
    treatment = (
        "More than two channels are mixed down before scoring."
        if max(counts) > 2
        else "The mono clip is scored as the same sound in both channels."
    )
    advice = (
        "If the test should match one channel of the reference, as with a microphone array, "
        "choose that channel (channel=1, --channel 1)."
    )
    statement = (
        f"The numbers of channels differ: {reference.name} has {counts[0]}, and {test.name} has "
        f"{counts[1]}. {treatment}"
    )
    return [Message(statement, {"--channel": advice} if counts[0] > 1 else {}, kind="channels")]


def _speaker_notes(reference: Signal, test: Signal) -> list[Message]:
    layouts = _comparable_speakers(reference), _comparable_speakers(test)
    if not all(layouts) or layouts[0] == layouts[1]:
        return []
    statement = (
        f"The speaker layouts differ: {reference.name} has {' '.join(reference.speakers)}, and "
        f"{test.name} has {' '.join(test.speakers)}. The channels are compared in this order, "
        "although they are not meant for the same speakers."
    )
    return [Message(statement, kind="channels")]


def _comparable_speakers(signal: Signal) -> list[str]:
    """Return the speakers with one name for each position, or none if there is no layout."""
    if len(signal.speakers) < 2 or "NONE" in signal.speakers:
        return []
    names = _STEREO_NAMES if "SL" in signal.speakers else _STEREO_NAMES | _SURROUND_NAMES
    return [names.get(speaker, speaker) for speaker in signal.speakers]


def silent_reference_note(name: str) -> Message:
    """Return the warning that a distance from silence says little when levels are matched."""
    return Message(
        f"There is no sound in {name}, so there is no level to match. Even a faint residue in the "
        "test is amplified, and scores as badly as loud leakage.",
        {"--no-match-level": "To let its level count, pass match_level=False (--no-match-level)."},
        kind="silent-reference",
    )
