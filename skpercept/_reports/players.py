"""Excerpts of pairs for a page to play, lined up and level-matched as a metric heard them.

They are FLAC, since a lossy codec would add faults of the very kind that the reader listens for.
"""

import base64
import hashlib
import io
import warnings
from typing import NamedTuple

import numpy as np
import soundfile
from numpy.typing import NDArray

from skpercept._scoring.playback import lined_up, matching_gain
from skpercept.audio._alignment.align import place
from skpercept.audio._alignment.guide import Guide
from skpercept.audio._reading.clips import Clip
from skpercept.audio._reading.signal import open_signal, peak_of
from skpercept.comparison import Scorer
from skpercept.exceptions import AudioWarning

MAX_AUDIO_BYTES = 12_000_000
_RATE = 48000
_SHORTEST_S, _LONGEST_S = 1.5, 6.0
# Both clips of a stereo pair, packed to about two thirds, in base64.
_USUAL_BYTES_PER_S = 350_000
_PEAK = 0.7


class Player(NamedTuple):
    """What the ``player`` macro shows: the keys of two sounds, or why there are none."""

    reference: str = ""
    test: str = ""
    start_s: float = 0.0
    stop_s: float = 0.0
    problem: str = ""


class Players:
    """All the audio of one page, which never exceeds ``MAX_AUDIO_BYTES``.

    The more players a page is to have, the shorter each is. Add the most important first: once
    the room is used up, the others say so.
    """

    def __init__(self, n_players: int) -> None:
        share_s = MAX_AUDIO_BYTES / _USUAL_BYTES_PER_S / max(n_players, 1)
        self._n_samples = int(np.clip(share_s, _SHORTEST_S, _LONGEST_S) * _RATE)
        self._full = False
        self.sounds: dict[str, str] = {}
        """Each distinct excerpt's data URL, by its key."""

    def add(
        self, scorer: Scorer, reference: Clip, test: Clip, *, around_s: float | None = None
    ) -> Player:
        """The pair around a time of the reference; by default, around its worst moment."""
        if not self._full:
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore", AudioWarning)  # Scoring has given them.
                    start, excerpts = self._excerpts(scorer, reference, test, around_s)
            except (ValueError, OSError) as error:
                warnings.warn(f"The report has no player for a pair: {error}", stacklevel=2)
                return Player(problem="The audio could not be read.")
            urls = [_as_url(excerpt) for excerpt in excerpts]
            keys = [f"sound-{hashlib.sha256(url.encode()).hexdigest()[:16]}" for url in urls]
            sounds = self.sounds | dict(zip(keys, urls, strict=True))
            if sum(map(len, sounds.values())) <= MAX_AUDIO_BYTES:
                self.sounds = sounds
                stop = start + excerpts[0].shape[1]
                return Player(keys[0], keys[1], start / _RATE, stop / _RATE)
            self._full = True
        return Player(problem="Left out, to keep the page small.")

    def _excerpts(
        self, scorer: Scorer, reference: Clip, test: Clip, around_s: float | None
    ) -> tuple[int, list[NDArray]]:
        steps = [step.get_params() for _, step in scorer.model.steps]
        front = steps[0]
        n_channels = 1 + (front["channels"] == "stereo")
        first, second = (
            open_signal(clip, sample_rate=_RATE, n_channels=n_channels)
            for clip in (reference, test)
        )
        options = {name: front[name] for name in ("align", "max_delay_s", "follow_drift")}
        placed = place(Guide(first), second, **options)
        if around_s is None:
            moments = scorer.compare(reference, test).worst_moments
            around_s = moments[0].time_s if moments else 0.0
        length = min(self._n_samples, first.n_samples)
        start = int(np.clip(around_s * _RATE - length / 2, 0, first.n_samples - length))
        excerpts = [first.read(start, start + length), lined_up(placed, start, start + length)]
        if any(step.get("match_level") for step in steps):
            excerpts[1] *= matching_gain(excerpts[0], excerpts[1], _RATE)
        gain = _PEAK / (max(first.peak, peak_of(excerpts[1])) or 1.0)
        return start, [gain * excerpt for excerpt in excerpts]


def _as_url(samples: NDArray) -> str:
    file = io.BytesIO()
    soundfile.write(file, samples.T, _RATE, format="FLAC", subtype="PCM_16")
    return f"data:audio/flac;base64,{base64.b64encode(file.getvalue()).decode()}"
