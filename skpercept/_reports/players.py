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

from skpercept._scoring import lined_up, matching_gain
from skpercept.audio import AlignmentFeatures, Clip, align_test, open_signal
from skpercept.comparison import Scorer
from skpercept.exceptions import AudioWarning

MAX_AUDIO_BYTES = 12_000_000
_SHORTEST_S, _LONGEST_S = 1.5, 6.0
# Levels are matched over this much, so that a dip within an excerpt is not made up for.
_LEVEL_S = 30.0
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
        self._n_left = n_players
        self._full = self._warned = False
        self.sounds: dict[str, str] = {}
        """Each distinct excerpt's data URL, by its key."""

    def add(
        self, scorer: Scorer, reference: Clip, test: Clip, *, around_s: float | None = None
    ) -> Player:
        """The pair around a time of the reference; by default, around its worst moment."""
        share = (MAX_AUDIO_BYTES - _size(self.sounds)) / max(self._n_left, 1)
        self._n_left -= 1
        if not self._full:
            try:
                heard = _Heard(scorer, reference, test, around_s)
            except (ValueError, OSError) as error:
                if not self._warned:
                    warnings.warn(f"The report has no player for some pairs: {error}", stacklevel=2)
                self._warned = True
                return Player(problem="The audio could not be read.")
            player, sounds = heard.excerpt(_LONGEST_S)
            if _size(sounds) > share:
                fitting_s = (player.stop_s - player.start_s) * share / _size(sounds)
                player, sounds = heard.excerpt(max(0.9 * fitting_s, _SHORTEST_S))
            if _size(self.sounds | sounds) <= MAX_AUDIO_BYTES:
                self.sounds |= sounds
                return player
            self._full = True
        return Player(problem="Left out, to keep the page small.")


class _Heard:
    """A pair on the reference's timeline, at the levels at which a scorer compares it."""

    def __init__(self, scorer: Scorer, reference: Clip, test: Clip, around_s: float | None) -> None:
        if around_s is None:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", AudioWarning)  # Scoring has given them.
                moments = scorer.compare(reference, test).worst_moments
            around_s = moments[0].time_s if moments else 0.0
        settings = scorer.recipe.settings
        self._around_s, self._rate = around_s, round(settings.sample_rate or 48000)
        self._reference, test_signal = (
            open_signal(clip, sample_rate=self._rate, n_channels=1 + (settings.channels != "mono"))
            for clip in (reference, test)
        )
        self._placed = placed = align_test(
            AlignmentFeatures(self._reference),
            test_signal,
            align=settings.align,
            max_delay_s=settings.max_delay_s,
            follow_drift=settings.follow_drift,
        )
        peak, test_peak = self._reference.peak, placed.timeline.peak(placed.test)
        gain = 1.0
        if settings.match_level and peak and test_peak:
            gain = peak / test_peak
        elif scorer.recipe.match_level:
            gain = matching_gain(*self._samples(_LEVEL_S)[1:], self._rate)
        self._gains = np.array([1, gain]) * _PEAK / (max(peak, gain * test_peak) or 1.0)

    def excerpt(self, duration_s: float) -> tuple[Player, dict[str, str]]:
        start_s, *both = self._samples(duration_s)
        urls = [
            _as_url(gain * each, self._rate) for gain, each in zip(self._gains, both, strict=True)
        ]
        keys = [f"sound-{hashlib.sha256(url.encode()).hexdigest()[:16]}" for url in urls]
        player = Player(keys[0], keys[1], start_s, start_s + both[0].shape[1] / self._rate)
        return player, dict(zip(keys, urls, strict=True))

    def _samples(self, duration_s: float) -> tuple[float, NDArray, NDArray]:
        n_samples, rate = self._reference.n_samples, self._rate
        length = min(int(duration_s * rate), n_samples)
        start = int(np.clip(self._around_s * rate - length / 2, 0, n_samples - length))
        span = start, start + length
        return start / rate, self._reference.read(*span), lined_up(self._placed, *span)


def _size(sounds: dict[str, str]) -> int:
    return sum(map(len, sounds.values()))


def _as_url(samples: NDArray, rate: int) -> str:
    file = io.BytesIO()
    soundfile.write(file, samples.T, rate, format="FLAC", subtype="PCM_16")
    return f"data:audio/flac;base64,{base64.b64encode(file.getvalue()).decode()}"
