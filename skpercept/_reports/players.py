"""Audio excerpts for a report, aligned and matched in level as they were for scoring.

They are stored as FLAC, because a lossy codec would add the kind of fault that the reader is
listening for.
"""

import base64
import hashlib
import io
import warnings
from typing import NamedTuple

import numpy as np
import soundfile
import soxr
from numpy.typing import NDArray

from skpercept._scoring import AlignedPair, matching_gain
from skpercept._utils import message_of
from skpercept.audio import Clip
from skpercept.comparison import Comparison, Scorer
from skpercept.exceptions import AudioWarning

MAX_AUDIO_BYTES = 12_000_000
_MIN_EXCERPT_S = 1.5
_MAX_EXCERPT_S = 6.0
# FLAC's size is only roughly proportional to duration, so a shortened excerpt aims below its limit.
_SIZE_MARGIN = 0.9
# Levels are matched over a longer time than the excerpt. Otherwise the matching would hide a drop
# in level that lasts as long as the excerpt.
_LEVEL_MATCHING_S = 30.0
# The peak of the louder clip, with 1 as full scale. It leaves 3 dB of headroom for resampling.
_PLAYBACK_PEAK = 0.7
# A pair can have any sample rate, but browsers do not decode very low or very high ones, and FLAC
# stores only whole numbers. A pair that has none of these rates is resampled to the highest.
_PLAYBACK_RATES_HZ = (8000, 11025, 12000, 16000, 22050, 24000, 32000, 44100, 48000)


class Player(NamedTuple):
    """The input of the ``player`` macro: two keys of ``Players.sounds``, or why there are none."""

    reference: str = ""
    test: str = ""
    start_s: float = 0.0
    stop_s: float = 0.0
    problem: str = ""


_NO_ROOM = Player(problem="This audio is left out, to keep the page small.")


def align_and_compare(
    scorer: Scorer, reference: Clip, test: Clip
) -> tuple[AlignedPair, Comparison]:
    """Decode a pair once, and return both its aligned audio and its comparison."""
    # The user has already seen the pair's warnings, when it was scored.
    with warnings.catch_warnings(action="ignore", category=AudioWarning):
        pair = scorer.align(reference, test)
        return pair, scorer.compare_aligned(pair)


class Players:
    """Collects the audio of one page, and keeps its size within ``MAX_AUDIO_BYTES``.

    The space is shared among the ``n_players`` that the page will have, so more players get
    shorter excerpts. Add the most important ones first. Once the space is used up, each further
    player only says that its audio is left out.

    Attributes
    ----------
    sounds : dict
        The data URL of each excerpt, by its key. Equal excerpts are stored once.
    """

    def __init__(self, n_players: int) -> None:
        self.sounds: dict[str, str] = {}
        self._n_players_left = n_players
        self._is_full = False
        self._has_warned = False

    def add(self, scorer: Scorer, reference: Clip, test: Clip) -> Player:
        """Decode a pair, and add the excerpt around its worst moment."""
        if self._is_full:
            return _NO_ROOM
        try:
            pair, comparison = align_and_compare(scorer, reference, test)
        except (ValueError, OSError) as error:
            self._n_players_left -= 1
            if not self._has_warned:
                message = message_of(error).prefixed("The report has no player for some pairs")
                warnings.warn(message, stacklevel=2)
                self._has_warned = True
            return Player(problem="The audio could not be read.")
        moments = comparison.worst_moments
        return self.add_aligned(scorer, pair, around_s=moments[0].time_s if moments else 0.0)

    def add_aligned(
        self, scorer: Scorer, pair: AlignedPair, *, around_s: float, test_gain: float = 1.0
    ) -> Player:
        """Add the excerpt around a time in the reference, of a pair that ``scorer`` has aligned.

        ``test_gain`` is used if the scorer does not match the levels of this pair on its own, as
        for a source of a mixture.
        """
        if self._is_full:
            return _NO_ROOM
        allowed_bytes = (MAX_AUDIO_BYTES - _n_bytes(self.sounds)) / max(self._n_players_left, 1)
        self._n_players_left -= 1
        gains = _playback_gains(scorer, pair, around_s, test_gain)
        player, sounds = _encode_excerpt(pair, gains, around_s, _MAX_EXCERPT_S)
        if _n_bytes(sounds) > allowed_bytes:
            allowed_s = (player.stop_s - player.start_s) * allowed_bytes / _n_bytes(sounds)
            duration_s = max(_SIZE_MARGIN * allowed_s, _MIN_EXCERPT_S)
            player, sounds = _encode_excerpt(pair, gains, around_s, duration_s)
        if _n_bytes(self.sounds | sounds) > MAX_AUDIO_BYTES:
            self._is_full = True
            return _NO_ROOM
        self.sounds |= sounds
        return player


def _n_bytes(sounds: dict[str, str]) -> int:
    return sum(len(url) for url in sounds.values())


def _playback_gains(
    scorer: Scorer, pair: AlignedPair, around_s: float, test_gain: float
) -> tuple[float, float]:
    """Return gains for the reference and the test that match their levels as the scorer does."""
    reference_peak = pair.reference.peak
    test_peak = pair.test.timeline.peak(pair.test.test)
    if scorer.recipe.settings.match_level and reference_peak and test_peak:
        test_gain = reference_peak / test_peak  # The front end divides each clip by its peak.
    elif scorer.recipe.match_level:
        reference, test = pair.read(*_span_around(pair, around_s, _LEVEL_MATCHING_S))
        test_gain = matching_gain(reference, test, pair.reference.sample_rate)
    common_gain = _PLAYBACK_PEAK / (max(reference_peak, test_gain * test_peak) or 1.0)
    return common_gain, common_gain * test_gain


def _span_around(pair: AlignedPair, around_s: float, duration_s: float) -> tuple[int, int]:
    """Return the start and stop, in samples, of a span that is moved to lie inside the clip."""
    n_samples, rate = pair.reference.n_samples, pair.reference.sample_rate
    length = min(int(duration_s * rate), n_samples)
    start = int(np.clip(around_s * rate - length / 2, 0, n_samples - length))
    return start, start + length


def _encode_excerpt(
    pair: AlignedPair, gains: tuple[float, float], around_s: float, duration_s: float
) -> tuple[Player, dict[str, str]]:
    """Return the player for an excerpt of both clips, and their data URLs by key."""
    rate = pair.reference.sample_rate
    start, stop = _span_around(pair, around_s, duration_s)
    keys, urls = [], []
    for gain, samples in zip(gains, pair.read(start, stop), strict=True):
        url = _flac_url(gain * samples.astype(np.float64), rate)
        keys.append(f"sound-{hashlib.sha256(url.encode()).hexdigest()[:16]}")
        urls.append(url)
    return Player(keys[0], keys[1], start / rate, stop / rate), dict(zip(keys, urls, strict=True))


def _flac_url(samples: NDArray, rate: float) -> str:
    """Return ``(n_channels, n_samples)`` samples as a data URL that a browser can play."""
    samples = samples.T
    if rate not in _PLAYBACK_RATES_HZ:
        playback_rate = max(_PLAYBACK_RATES_HZ)
        samples, rate = soxr.resample(samples, rate, playback_rate), playback_rate
    file = io.BytesIO()
    soundfile.write(file, samples, int(rate), format="FLAC", subtype="PCM_16")
    return f"data:audio/flac;base64,{base64.b64encode(file.getvalue()).decode()}"
