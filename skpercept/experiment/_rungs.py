"""Cutting the clips of one track, and making their rungs.

The rungs of a clip are its versions in the bitrate ladder: the reference, and one for each bitrate.
"""

import io
import math
from dataclasses import dataclass, field
from numbers import Integral
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile
from numpy.typing import NDArray

from skpercept._utils import Message, message_of
from skpercept.audio import Signal, codecs, limits, open_signal
from skpercept.experiment import layer1
from skpercept.experiment._cut_points import choose_starts

_LAYER1_COUNTING: dict[str, layer1.Counting] = {"layer1": "paper", "mp1": "standard"}
_CODECS = (*_LAYER1_COUNTING, *codecs.CODECS)

# This much of the track is coded before and after a clip, and then removed. The artefacts with
# which a codec starts and stops therefore lie outside the clip.
_CONTEXT_S = 0.5
_PCM_FULL_SCALE = 32768
_MAX_PEAK = 0.99  # Relative to full scale.
_RMS_TOLERANCE_DB = 0.05  # A clip that is turned down by less than this gets no warning.

_MIN_DURATION_S = 0.05
_MIN_SAMPLE_RATE_HZ, _MAX_SAMPLE_RATE_HZ = 8000, 192000
_MIN_RMS_DB = -60.0  # Below this, the noise of rounding to 16 bits approaches a codec's noise.
_MIN_SILENCE_DB = -200.0


@dataclass(frozen=True, kw_only=True)
class LadderOptions:
    """The options of ``degrade`` that affect the audio, checked before any track is read."""

    codec: str
    bitrates_kbps: tuple[float, ...]
    duration_s: float
    interval_s: float
    clips_per_track: int
    sample_rate: int
    mono: bool
    rms_db: float
    silence_db: float
    fade_ms: float

    def __post_init__(self) -> None:
        def check(is_valid: bool, requirement: str, value: object) -> None:
            if not is_valid:
                raise ValueError(f"The {requirement}; got {value!r}.")

        check(self.codec in _CODECS, f"codec must be one of {', '.join(_CODECS)}", self.codec)
        conditions = {_condition_name(kbps) for kbps in self.bitrates_kbps}
        check(
            0 < len(self.bitrates_kbps) == len(conditions),
            "bitrates must be one or more different numbers",
            self.bitrates_kbps,
        )
        check(
            _MIN_DURATION_S <= self.duration_s <= limits.MAX_DURATION_S,
            f"duration must be from {_MIN_DURATION_S} to {limits.MAX_DURATION_S} s",
            self.duration_s,
        )
        check(
            self.duration_s <= self.interval_s < math.inf,
            f"interval must be at least the duration ({self.duration_s} s), so that clips do not "
            "overlap",
            self.interval_s,
        )
        check(
            isinstance(self.clips_per_track, Integral) and self.clips_per_track >= 1,
            "number of clips for each track must be a whole number of at least 1",
            self.clips_per_track,
        )
        check(
            isinstance(self.sample_rate, Integral)
            and _MIN_SAMPLE_RATE_HZ <= self.sample_rate <= _MAX_SAMPLE_RATE_HZ,
            f"sample rate must be a whole number from {_MIN_SAMPLE_RATE_HZ} to "
            f"{_MAX_SAMPLE_RATE_HZ} Hz",
            self.sample_rate,
        )
        check(
            _MIN_RMS_DB <= self.rms_db <= 0,
            f"RMS level must be from {_MIN_RMS_DB:g} to 0 dB",
            self.rms_db,
        )
        check(
            _MIN_SILENCE_DB <= self.silence_db < 0,
            f"silence threshold must be from {_MIN_SILENCE_DB:g} to 0 dB",
            self.silence_db,
        )
        check(
            0 <= self.fade_ms <= 1000 * self.duration_s / 2,
            "fade must last from 0 ms to half the duration",
            self.fade_ms,
        )
        # Coding a few silent samples makes the encoder refuse any bitrate that it does not have.
        for kbps in self.bitrates_kbps:
            self.round_trip(np.zeros((self.n_channels, 64), np.float32), kbps)

    @property
    def n_channels(self) -> int:
        return 1 if self.mono else 2

    @property
    def clip_length(self) -> int:
        """The length of a clip in samples."""
        return round(self.duration_s * self.sample_rate)

    def round_trip(self, samples: NDArray, kbps: float) -> tuple[NDArray, list[Message]]:
        """Encode and decode samples with the chosen codec. Also return the encoder's notes."""
        rate = self.sample_rate
        if self.codec in _LAYER1_COUNTING:
            counting = _LAYER1_COUNTING[self.codec]
            return layer1.round_trip(samples, rate, bitrate_kbps=kbps, counting=counting), []
        return codecs.round_trip_with_notes(samples, rate, self.codec, kbps)


class CodedClip(NamedTuple):
    """A clip's position in its track, its level, and the WAV file of each of its rungs."""

    start_s: float
    rms_db: float
    wav_by_condition: dict[str, bytes]
    codec_notes: list[Message]


@dataclass
class TrackResult:
    """The clips of a track with any warnings, or else the reason why it gave no clip."""

    clips: list[CodedClip] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    error: Message | None = None


def cut_and_code(path: Path, options: LadderOptions, caller_folder: Path) -> TrackResult:
    """Make the clips of one track, possibly in a worker process.

    An error is returned, so that it does not stop the other tracks. Warnings are returned too,
    because one that is issued in a worker would not reach the user. ``caller_folder`` is the
    caller's working directory, which may differ from the worker's.
    """
    if caller_folder != Path.cwd():
        path = caller_folder / path
    try:
        track = open_signal(path, sample_rate=options.sample_rate, n_channels=options.n_channels)
        clips = [_code_clip(track, start, options) for start in _clip_starts(track, options)]
    except (ValueError, OSError) as error:
        return TrackResult(error=message_of(error))
    # The encoders do not know the name of the track, and can repeat a warning for each clip.
    codec_notes = [note.prefixed(track.name) for clip in clips for note in clip.codec_notes]
    notes = [*track.notes, *_shortfall_notes(track, clips, options), *dict.fromkeys(codec_notes)]
    return TrackResult(clips, notes)


def _clip_starts(track: Signal, options: LadderOptions) -> list[int]:
    """Return the first sample of each clip, or raise an error that says why there is no clip."""
    if track.n_samples < options.clip_length:
        raise ValueError(
            f"{track.name} lasts {track.n_samples / options.sample_rate:.3g} s, which is shorter "
            f"than a clip of {options.duration_s:g} s."
        )
    starts = choose_starts(
        track,
        clip_length=options.clip_length,
        interval_s=options.interval_s,
        n_clips=options.clips_per_track,
        silence_db=options.silence_db,
    )
    if not starts:
        raise ValueError(
            f"{track.name} is silent or mostly silent (below {options.silence_db:g} dB) wherever "
            f"a clip of {options.duration_s:g} s could be cut."
        )
    return starts


def _code_clip(track: Signal, start: int, options: LadderOptions) -> CodedClip:
    """Cut the clip that starts at this sample, set its level, and make its rungs."""
    rate, length = options.sample_rate, options.clip_length
    context = round(_CONTEXT_S * rate)
    passage = track.read(start - context, start + length + context)
    passage = np.broadcast_to(passage, (options.n_channels, passage.shape[1])).astype(np.float64)
    inside = slice(context, context + length)
    fade = _fade_gains(length, round(options.fade_ms * rate / 1000))

    rms = math.sqrt(np.mean((passage[:, inside] * fade) ** 2))
    wanted_gain = 10 ** (options.rms_db / 20) / rms
    gain = min(wanted_gain, _MAX_PEAK / np.abs(passage[:, inside]).max())
    # This can only clip the context, for example a loud note just before a quiet clip.
    passage = np.clip(gain * passage, -1, 1)

    rungs = {"reference": passage[:, inside] * fade}
    codec_notes = []
    for kbps in options.bitrates_kbps:
        coded, notes = options.round_trip(passage, kbps)
        rungs[_condition_name(kbps)] = coded[:, inside] * fade
        codec_notes += notes
    # Coding can raise a peak above full scale. All rungs are then turned down by the same amount,
    # so that a listener cannot tell them apart by their level.
    peak = max(np.abs(rung).max() for rung in rungs.values())
    attenuation = min(1.0, _MAX_PEAK / peak)
    return CodedClip(
        start_s=start / rate,
        rms_db=options.rms_db + 20 * math.log10(gain * attenuation / wanted_gain),
        wav_by_condition={name: _wav(attenuation * rung, rate) for name, rung in rungs.items()},
        codec_notes=codec_notes,
    )


def _shortfall_notes(track: Signal, clips: list[CodedClip], options: LadderOptions) -> list[str]:
    """Return warnings if the clips are fewer or quieter than the options ask for."""
    notes = []
    if len(clips) < options.clips_per_track:
        track_s = track.n_samples / options.sample_rate
        n_intervals = int((track_s - options.duration_s) / options.interval_s) + 1
        cause = "is partly silent" if len(clips) < n_intervals else f"lasts {track_s:.1f} s"
        notes.append(
            f"{track.name} gives {len(clips)} of {options.clips_per_track} clips: it {cause}, and "
            f"at most one clip is cut from each interval of {options.interval_s:g} s."
        )
    for clip in clips:
        if clip.rms_db < options.rms_db - _RMS_TOLERANCE_DB:
            notes.append(
                f"{track.name}: the clip at {clip.start_s:.2f} s has an RMS of {clip.rms_db:.1f} "
                f"dB, because its peaks would exceed full scale at an RMS of {options.rms_db:g} dB."
            )
    return notes


def _condition_name(kbps: float) -> str:
    return f"{kbps:g} kbps"


def _fade_gains(length: int, fade_length: int) -> NDArray:
    """Return gains that fade a clip in and out with a raised cosine, so that it does not click."""
    if fade_length == 0:
        return np.ones(length)
    from_edge = np.minimum(np.arange(length), np.arange(length)[::-1]) + 0.5
    return np.sin(np.pi / 2 * np.minimum(from_edge / fade_length, 1)) ** 2


def _wav(samples: NDArray, sample_rate: int) -> bytes:
    content = io.BytesIO()
    pcm = np.round(samples.T * _PCM_FULL_SCALE).astype(np.int16)
    soundfile.write(content, pcm, sample_rate, format="WAV", subtype="PCM_16")
    return content.getvalue()
