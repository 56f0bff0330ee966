"""How one track becomes clips, and each clip its rungs."""

import io
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from numbers import Integral
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile
from numpy.typing import NDArray

from skpercept.audio import Signal, codecs, limits, open_signal
from skpercept.exceptions import AudioWarning
from skpercept.experiment import layer1
from skpercept.experiment._clips import choose_starts

_LAYER1_COUNTING = {"layer1": "paper", "mp1": "standard"}
CODECS = (*_LAYER1_COUNTING, *codecs.CODECS)

# Coded with the clip and then dropped, so that the codec starts and stops out of earshot.
_CONTEXT_S = 0.5
_PCM_SCALE = 32768
_MAX_PEAK = 0.99
_MIN_DURATION_S = 0.05
_MIN_RMS_DB = -60.0  # Below this, 16-bit rounding starts to rival a codec's noise.


class Clip(NamedTuple):
    """A clip as it was cut; ``rungs`` maps each condition to the bytes of its WAV file."""

    start_s: float
    rms_db: float
    rungs: dict[str, bytes]


@dataclass
class Outcome:
    """What became of a track: clips and remarks, or the reason why it has none."""

    clips: list[Clip] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    error: str | None = None


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """The options of ``degrade`` that shape the audio, checked before any track is read."""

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
        rules = (
            (self.codec in CODECS, f"codec must be one of {', '.join(CODECS)}", self.codec),
            (
                0 < len(self.bitrates_kbps) == len(set(map(_condition, self.bitrates_kbps))),
                "bitrates must be one or more different numbers",
                self.bitrates_kbps,
            ),
            (
                _MIN_DURATION_S <= self.duration_s <= limits.MAX_DURATION_S,
                f"duration must be from {_MIN_DURATION_S} to {limits.MAX_DURATION_S} s",
                self.duration_s,
            ),
            (
                self.duration_s <= self.interval_s < math.inf,
                f"interval must be at least the duration ({self.duration_s} s), or clips overlap",
                self.interval_s,
            ),
            (
                isinstance(self.clips_per_track, Integral) and self.clips_per_track >= 1,
                "number of clips for each track must be a whole number from 1",
                self.clips_per_track,
            ),
            (
                isinstance(self.sample_rate, Integral) and 8000 <= self.sample_rate <= 192000,
                "sample rate must be a whole number from 8000 to 192000 Hz",
                self.sample_rate,
            ),
            (
                _MIN_RMS_DB <= self.rms_db <= 0,
                f"RMS must be from {_MIN_RMS_DB:g} to 0 dB",
                self.rms_db,
            ),
            (-200 <= self.silence_db < 0, "silence must be from -200 to 0 dB", self.silence_db),
            (
                0 <= self.fade_ms <= 500 * self.duration_s,
                "fade must be from 0 ms to half the duration",
                self.fade_ms,
            ),
        )
        for holds, rule, value in rules:
            if not holds:
                raise ValueError(f"The {rule}; got {value!r}.")
        # The encoders know best which bitrates they have.
        for kbps in self.bitrates_kbps:
            self._coder(kbps)(np.zeros((self._n_channels, 64), np.float32))

    def apply(self, path: Path, cwd: Path) -> Outcome:
        """Cut and code a track. Its faults are returned, so that they do not stop the others.

        ``cwd`` is the caller's working directory, which a worker may not share.
        """
        path = path if cwd == Path.cwd() else cwd / path
        outcome = Outcome()
        try:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", AudioWarning)
                track = open_signal(path, sample_rate=self.sample_rate, n_channels=self._n_channels)
                outcome.notes += track.notes
                for start in self._starts(track, outcome.notes):
                    outcome.clips.append(self._clip(track, start, outcome.notes))
        except (ValueError, OSError) as error:
            return Outcome(error=str(error))
        outcome.notes += dict.fromkeys(f"{path}: {warning.message}" for warning in caught)
        return outcome

    @property
    def _n_channels(self) -> int:
        return 1 if self.mono else 2

    @property
    def _clip_length(self) -> int:
        return round(self.duration_s * self.sample_rate)

    def _coder(self, kbps: float) -> Callable[[NDArray], NDArray]:
        options: dict = {"sample_rate": self.sample_rate, "bitrate_kbps": kbps}
        if self.codec in _LAYER1_COUNTING:
            options["counting"] = _LAYER1_COUNTING[self.codec]
            return partial(layer1.round_trip, **options)
        return partial(codecs.round_trip, codec=self.codec, **options)

    def _starts(self, track: Signal, notes: list[str]) -> list[int]:
        track_s = track.n_samples / self.sample_rate
        if track.n_samples < self._clip_length:
            raise ValueError(
                f"{track.name} lasts {track_s:.3g} s, shorter than a clip of {self.duration_s:g} s."
            )
        starts = choose_starts(
            track,
            clip_length=self._clip_length,
            interval_s=self.interval_s,
            n_clips=self.clips_per_track,
            silence_db=self.silence_db,
        )
        if not starts:
            raise ValueError(
                f"{track.name} is silent, or mostly so (under {self.silence_db:g} dB), wherever "
                f"a clip of {self.duration_s:g} s could be cut."
            )
        if len(starts) < self.clips_per_track:
            n_candidates = int((track_s - self.duration_s) / self.interval_s) + 1
            cause = "is partly silent" if len(starts) < n_candidates else f"lasts {track_s:.1f} s"
            notes.append(
                f"{track.name} gives {len(starts)} of {self.clips_per_track} clips: it {cause}, "
                f"and the interval between candidates is {self.interval_s:g} s."
            )
        return starts

    def _clip(self, track: Signal, start: int, notes: list[str]) -> Clip:
        context = round(_CONTEXT_S * self.sample_rate)
        inside = np.s_[:, context : context + self._clip_length]
        passage = track.read(start - context, start + self._clip_length + context)
        passage = np.broadcast_to(passage, (self._n_channels, passage.shape[1])).astype(np.float64)
        fade = _fade(self._clip_length, round(self.fade_ms * self.sample_rate / 1000))
        wanted_gain = 10 ** (self.rms_db / 20) / _rms(passage[inside] * fade)
        gain = min(wanted_gain, _MAX_PEAK / np.abs(passage[inside]).max())
        # Only the context can pass full scale here, where a quiet clip borders on a loud note.
        passage = np.clip(gain * passage, -1, 1)
        rungs = {"reference": passage[inside] * fade}
        for kbps in self.bitrates_kbps:
            rungs[_condition(kbps)] = self._coder(kbps)(passage)[inside] * fade
        # Coding can raise a peak. All rungs come down together, so that level is no clue.
        trim = min(1.0, _MAX_PEAK / max(np.abs(rung).max() for rung in rungs.values()))
        rms_db = self.rms_db + 20 * math.log10(gain * trim / wanted_gain)
        start_s = start / self.sample_rate
        if rms_db < self.rms_db - 0.05:
            notes.append(
                f"{track.name}: the clip at {start_s:.2f} s has an RMS of {rms_db:.1f} dB, since "
                f"its peaks would pass full scale at {self.rms_db:g} dB."
            )
        return Clip(start_s, rms_db, {name: self._wav(trim * rung) for name, rung in rungs.items()})

    def _wav(self, samples: NDArray) -> bytes:
        content = io.BytesIO()
        pcm = np.round(samples.T * _PCM_SCALE).astype(np.int16)
        soundfile.write(content, pcm, self.sample_rate, format="WAV", subtype="PCM_16")
        return content.getvalue()


def _condition(kbps: float) -> str:
    return f"{kbps:g} kbps"


def _rms(samples: NDArray) -> float:
    return math.sqrt(np.mean(samples**2))


def _fade(length: int, fade_length: int) -> NDArray:
    """Gains that rise from 0 and fall back, so that the cuts do not click."""
    from_edge = np.minimum(np.arange(length), np.arange(length)[::-1]) + 0.5
    return np.sin(np.pi / 2 * np.minimum(from_edge / max(fade_length, 0.5), 1)) ** 2
