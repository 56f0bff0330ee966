"""What ``compare`` returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from skpercept._scoring import BLOCK_FRAMES, unpack_frames
from skpercept.comparison._record import Finding, ResultView
from skpercept.hearing.bands import level_db_spl

_N_MOMENTS = 5
# The distance over time is averaged over this duration before its peaks are picked.
MOMENT_S = 0.05
_MOMENTS_APART_S = 0.3


class _ScoreItems(NamedTuple):
    distance: float
    similarity: float | None
    delay_ms: float


class Score(ResultView, _ScoreItems):
    """A pair's numbers, without the maps over time and frequency that a ``Comparison`` has.

    It unpacks as ``distance, similarity, delay_ms``. The others are attributes only.

    Attributes
    ----------
    distance, similarity, delay_ms, alignment, level_db, rating, findings, causes
        As in ``Comparison``.
    """

    _attributes = ("alignment", "level_db", "rating", "findings", "causes")
    alignment: str | None
    level_db: float | None
    rating: float | None
    findings: tuple[Finding, ...]
    causes: Mapping[str, float] | None


class Moment(NamedTuple):
    """A peak of the distance over time: its time, its worst band, and the distance there."""

    time_s: float
    frequency_hz: float
    distance: float


@dataclass(frozen=True, eq=False)
class Comparison:
    """How, when and at which frequencies a test differs from its reference.

    Attributes
    ----------
    metric : str
        The metric's name, with every setting that changes its scores.
    distance : float
        0 for identical audio; larger is more different.
    similarity : float or None
        From 0 to 100, or None for a metric with no calibration.
    delay_ms : float
        How late the test starts; negative if it is early.
    alignment : str
        "exact", "approximate", "changing", "none" (nothing in common was found) or "off".
    level_db : float or None
        How much louder the test was, whether or not that counted. None if just one is silent.
    rating : float or None
        What a refitted model expects its listeners to give, on their own scale.
    rating_scale : (worst, best) or None
        The ends of that scale. The rating stops there, although the distance may go further.
    findings : tuple of Finding
        The warnings about this pair, such as extra or missing sound. Each is also issued as a
        Python warning.
    causes : dict
        Each cause's share of the distance. The shares sum to 1. It is empty if the distance is
        below 0.001, or if the metric names no causes.
    cause_in_words : str or None
        The main cause, such as "mostly lost treble, above 7.9 kHz".
    worst_moments : list of Moment
        Up to five, worst first, at least 0.3 s apart.
    times_s : array of shape (n_frames,)
        Each frame's centre, on the reference's timeline.
    frequencies_hz : array of shape (n_bands,)
        Each band's centre.
    difference : array of shape (n_frames, n_bands)
        Test minus reference, in the metric's perceptual space.
    frame_distance : array of shape (n_frames,)
        The distance at each frame.
    colouring : array of shape (n_bands,)
        The part of the distance that comes from long-term differences, such as a changed timbre.
        ``difference`` and ``frame_distance`` leave it out. It is positive in the bands where the
        test is louder on average.
    delays_ms : array of shape (n_frames,)
        The test's delay at each frame.
    reference_db, test_db : arrays of shape (n_frames, n_bands)
        Both cochleagrams, in dB SPL, with the test aligned.
    """

    metric: str
    distance: float
    similarity: float | None
    delay_ms: float
    worst_moments: list[Moment] = field(repr=False)
    times_s: NDArray = field(repr=False)
    frequencies_hz: NDArray = field(repr=False)
    difference: NDArray = field(repr=False)
    frame_distance: NDArray = field(repr=False)
    _pressure_pa: NDArray = field(repr=False)
    # These have defaults, so that pickles from before they existed still open.
    alignment: str | None = None
    level_db: float | None = None
    rating: float | None = None
    colouring: NDArray | None = field(default=None, repr=False)
    delays_ms: NDArray | None = field(default=None, repr=False)
    findings: tuple[Finding, ...] = field(default=(), repr=False)
    causes: Mapping[str, float] = field(default_factory=dict, repr=False)
    cause_in_words: str | None = None
    rating_scale: tuple[float, float] | None = field(default=None, repr=False)

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update({"causes": {}} | state)

    # The cochleagrams of a long clip are large, so they are computed on first use.
    @cached_property
    def reference_db(self) -> NDArray:
        return _levels_db(self._pressure_pa[0], len(self.frequencies_hz))

    @cached_property
    def test_db(self) -> NDArray:
        return _levels_db(self._pressure_pa[1], len(self.frequencies_hz))


def scale_end(rating: float | None, scale: tuple[float, float] | None) -> str | None:
    """Return "worst" or "best" if a refit's rating is at that end of its ``rating_scale``.

    >>> scale_end(1.0, (1, 5)), scale_end(1.2, (1, 5)), scale_end(0.0, (10, 0))
    ('worst', None, 'best')
    """
    if rating is None or scale is None:
        return None
    worst, best = scale
    rounding = 1e-5 * abs(best - worst)  # A resumed rating has only the digits of its results file.
    if abs(rating - worst) <= rounding:
        return "worst"
    return "best" if abs(rating - best) <= rounding else None


def scores_in_words(
    distance: float,
    similarity: float | None,
    rating: float | None,
    scale: tuple[float, float] | None,
) -> list[str]:
    """Return a pair's scores as the terminal and the picture show them.

    >>> scores_in_words(0.01, 99.99, None, None)
    ['distance 0.01', 'similarity 99.9']
    >>> scores_in_words(2.0, None, 3.456, (1, 5))[-1], scores_in_words(2.0, None, 1.0, (1, 5))[-1]
    ('predicted rating 3.46', 'predicted rating 1 (the worst end of the scale)')
    """
    scores = [f"distance {distance:.4g}"]
    if similarity is not None:
        # Rounding must not show 100 for audio that is not identical.
        scores.append(f"similarity {min(similarity, 99.9) if distance else similarity:.1f}")
    if rating is not None:
        end = scale_end(rating, scale)
        remark = f" (the {end} end of the scale)" if end else ""
        scores.append(f"predicted rating {rating:.3g}{remark}")
    return scores


def _levels_db(clip: NDArray, n_bands: int) -> NDArray:
    """The level of the channels' mean power, pooled to ``n_bands`` if the frames have more."""
    pressure_pa, planes, _ = unpack_frames(clip, is_pair=False)
    channels = pressure_pa[: planes.n_channels]
    levels = np.empty((channels.shape[1], n_bands), dtype=np.float32)
    firsts = np.arange(n_bands) * channels.shape[2] // n_bands
    sizes = np.maximum(np.diff(firsts, append=channels.shape[2]), 1)
    for start in range(0, len(levels), BLOCK_FRAMES):
        power = np.square(channels[:, start : start + BLOCK_FRAMES], dtype=np.float64).mean(axis=0)
        pooled = np.add.reduceat(power, firsts, axis=1) / sizes
        levels[start : start + BLOCK_FRAMES] = level_db_spl(np.sqrt(pooled))
    return levels


def moment_curve(frame_distance: NDArray, times_s: NDArray) -> NDArray[np.float64]:
    """Return the moving mean of the distance over ``MOMENT_S``. Its peaks are the worst moments."""
    half = int(MOMENT_S / _hop_s(times_s) / 2)
    padded = np.pad(frame_distance.astype(np.float64), half, mode="edge")
    return np.convolve(padded, np.full(2 * half + 1, 1 / (2 * half + 1)), mode="valid")


def _hop_s(times_s: NDArray) -> float:
    return times_s[1] - times_s[0] if len(times_s) > 1 else 1.0


def find_moments(
    difference: NDArray, frame_distance: NDArray, times_s: NDArray, frequencies_hz: NDArray
) -> list[Moment]:
    """The highest peaks of the distance over time, each with the band that differs most."""
    hop_s = _hop_s(times_s)
    half, apart = int(MOMENT_S / hop_s / 2), int(np.ceil(_MOMENTS_APART_S / hop_s))
    curve = moment_curve(frame_distance, times_s)
    faint = 1e-6 * curve.max()
    moments: list[Moment] = []
    while len(moments) < _N_MOMENTS and curve.max() > faint:
        frame = int(curve.argmax())
        band = np.abs(difference[max(0, frame - half) : frame + half + 1]).sum(axis=0).argmax()
        place = (times_s[frame], frequencies_hz[band], curve[frame])
        moments.append(Moment(*map(float, place)))
        curve[max(0, frame - apart + 1) : frame + apart] = 0
    return moments
