"""What ``compare`` returns."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import uniform_filter1d

_N_MOMENTS = 5
_MOMENT_S = 0.05
_MOMENTS_APART_S = 0.3


class Moment(NamedTuple):
    """A place where two clips differ much: its time, its worst band, and the distance there."""

    time_s: float
    frequency_hz: float
    distance: float


@dataclass(frozen=True, eq=False)
class Comparison:
    """How, when and at which frequencies a test differs from its reference.

    Attributes
    ----------
    metric : str
        The metric's name.
    distance : float
        0 for identical audio; larger is more different.
    similarity : float or None
        From 0 to 100, or None for a metric with no calibration.
    delay_ms : float
        How late the test starts; negative if it is early.
    worst_moments : list of Moment
        Up to five, worst first, at least 0.3 s apart.
    times_s : array of shape (n_frames,)
        Each frame's centre, on the reference's timeline.
    frequencies_hz : array of shape (n_bands,)
        Each band's centre.
    difference : array of shape (n_frames, n_bands)
        Test minus reference, in the metric's perceptual space.
    frame_distance : array of shape (n_frames,)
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
    reference_db: NDArray = field(repr=False)
    test_db: NDArray = field(repr=False)


def find_moments(
    difference: NDArray, frame_distance: NDArray, times_s: NDArray, frequencies_hz: NDArray
) -> list[Moment]:
    """The highest peaks of the distance over time, each with the band that differs most."""
    hop_s = times_s[1] - times_s[0] if len(times_s) > 1 else 1.0
    half, apart = int(_MOMENT_S / hop_s / 2), int(np.ceil(_MOMENTS_APART_S / hop_s))
    curve = uniform_filter1d(frame_distance.astype(np.float64), 2 * half + 1, mode="nearest")
    faint = 1e-6 * curve.max()
    moments: list[Moment] = []
    while len(moments) < _N_MOMENTS and curve.max() > faint:
        frame = int(curve.argmax())
        band = np.abs(difference[max(0, frame - half) : frame + half + 1]).sum(axis=0).argmax()
        place = (times_s[frame], frequencies_hz[band], curve[frame])
        moments.append(Moment(*map(float, place)))
        curve[max(0, frame - apart + 1) : frame + apart] = 0
    return moments
