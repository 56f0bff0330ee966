"""The formulas from which every version of the auditory map is built.

Pinned metrics depend on them, so a new version adds a function here and does not change one.
Arrays are ``(..., n_frames, n_bands)``, and can be NumPy arrays or tensors.
"""

from collections.abc import Callable, Iterable
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from skpercept.hearing._arrays import (
    Array,
    apply_matrix,
    array_namespace,
    constant_like,
    sum_over_time,
)
from skpercept.hearing._auditory.parameters import N_BANDS, Hearing
from skpercept.hearing._ear import ear_gain_db
from skpercept.hearing._filters import band_filter, gaussian_band_filter
from skpercept.hearing._spectra import HANN_BANDWIDTH_BINS, Planes
from skpercept.hearing.bands import REFERENCE_PRESSURE_PA, band_centres_hz, band_edges_hz

Views: TypeAlias = dict[str, Array]
"""Each view by name, ``(..., n_channels, n_frames, n_bands)``. A long-term view has one frame."""
MappedClip: TypeAlias = Iterable[tuple[slice, Views]]
"""The frames that each segment of a clip covers, and its views."""
Smoother: TypeAlias = Callable[..., list[Array]]
"""Takes an array and some time constants in seconds, and smooths the array with each."""

CENTRES_HZ = band_centres_hz(N_BANDS)
# Up to this length, a clip's loudness stays in memory. A longer clip's is computed again each time
# that it is needed, so that an hour of audio fits in 1 GB.
MAX_CACHED_FRAMES = 8192
# A band's power is a mean over FFT bins, each of which collects noise from this bandwidth.
_BIN_BANDWIDTH_HZ = HANN_BANDWIDTH_BINS * 48000 / 1024
# A segment is filtered together with this many of the longest time constant on each side.
_CONTEXT_TIME_CONSTANTS = 20
# Decay is the fall in loudness over this time, whatever the frame rate is.
_DECAY_INTERVAL_S = 0.01
_SILENT_FRAME = np.zeros(N_BANDS)


class ClipFrames(NamedTuple):
    """The input of a map: one clip, or a batch of clips of equal length."""

    pressure_pa: Array
    """``(..., n_planes, n_frames, n_bands)``."""
    planes: Planes
    frame_rate_hz: float


class Segment(NamedTuple):
    """About 10 s of a clip. Mapping one segment at a time limits the memory that is needed."""

    frames: slice
    with_context: slice
    """The frames with enough of their neighbours that the filters show no seam."""

    def without_context(self, values: Array) -> Array:
        """Cut an array that covers ``with_context`` to the segment's own frames."""
        offset = self.with_context.start
        return values[..., self.frames.start - offset : self.frames.stop - offset, :]


def split_into_segments(n_frames: int, frame_rate_hz: float, hearing: Hearing) -> list[Segment]:
    """Return segments of equal length, each as near to ``segment_s`` as the clip allows."""
    n_segments = max(1, round(n_frames / (hearing.segment_s * frame_rate_hz)))
    bounds = np.linspace(0, n_frames, n_segments + 1).astype(int).tolist()
    margin = int(_CONTEXT_TIME_CONSTANTS * max(hearing.envelope_s, hearing.slow_s) * frame_rate_hz)
    return [
        Segment(slice(start, stop), slice(max(0, start - margin), stop + margin))
        for start, stop in pairwise(bounds)
    ]


def ear_weight(frequency_hz: NDArray, hearing: Hearing) -> NDArray:
    """Return the power gain of the outer and middle ear, with the map's spectral tilt."""
    tilt_db = hearing.tilt_db_per_octave * np.log2(frequency_hz / 1000)
    return 10 ** ((ear_gain_db(frequency_hz) + tilt_db) / 10)


@lru_cache(maxsize=8)
def energy_matrix(hearing: Hearing, n_bands: int) -> NDArray:
    """Return the matrix from power in ``n_bands`` bands to ear-weighted energy in ``N_BANDS``."""
    given, own = band_edges_hz(n_bands), band_edges_hz(N_BANDS)
    overlap_hz = np.minimum(given[1:, None], own[1:]) - np.maximum(given[:-1, None], own[:-1])
    return np.maximum(overlap_hz, 0) / _BIN_BANDWIDTH_HZ * ear_weight(CENTRES_HZ, hearing)


def band_energy(power: Array, gain: Array, hearing: Hearing) -> Array:
    """Return the ear-weighted energy in each of the map's bands, multiplied by ``gain``."""
    matrix = energy_matrix(hearing, power.shape[-1])
    if len(matrix) == N_BANDS:  # The bands are already the map's own, so the matrix is diagonal.
        return power * (constant_like(matrix.diagonal(), power) * gain)
    return apply_matrix(power, matrix) * gain


def mean_band_energy(power: Array, hearing: Hearing) -> Array:
    """Return the mean of ``band_energy`` over the bands, as ``(..., n_frames, 1)``."""
    return apply_matrix(power, energy_matrix(hearing, power.shape[-1]).mean(axis=1, keepdims=True))


def energy_at_level(level_db_spl: float) -> float:
    """Return the mean band energy, in Pa squared, of a sound with this ear-weighted level."""
    return (REFERENCE_PRESSURE_PA * 10 ** (level_db_spl / 20)) ** 2 / N_BANDS


def sound_presence(smoothed_energy: Array, silence_db: float) -> Array:
    """Return a weight near 1 for each frame of sound or of a short pause, and near 0 in silence.

    The weight is 0.5 where the energy is ``silence_db`` below that of the clip's loud parts.
    """
    energy = smoothed_energy + 1e-15
    loud_energy = sum_over_time(energy * energy) / sum_over_time(energy)
    return energy / (energy + loud_energy * 10 ** (silence_db / 10))


def specific_loudness(energy: Array, hearing: Hearing) -> Array:
    """Return ``(energy + threshold) ** exponent - threshold ** exponent``, after Zwicker."""
    xp, threshold = array_namespace(energy), 10 ** (hearing.floor_db / 10)

    def compress(values: Array) -> Array:  # In NumPy, exp and log are faster than a power.
        return xp.exp(hearing.exponent * xp.log(values + threshold))

    # Both terms are rounded in the same way, so silence gives exactly 0.
    return compress(energy) - compress(constant_like(_SILENT_FRAME, energy))


def blur_bands(values: Array, deviation_bands: float) -> Array:
    """Return the values, spread over neighbouring bands by a Gaussian window."""
    return apply_matrix(values, gaussian_band_filter(deviation_bands, values.shape[-1]))


def temporal_views(
    loudness: Array, hearing: Hearing, frame_rate_hz: float, smooth: Smoother
) -> Views:
    """Return the views that follow each band's loudness over time.

    - ``events``: loudness with very little smoothing, in which a click stands out.
    - ``loudness``: loudness, smoothed over about a frame.
    - ``modulation``: that, minus its slow trend.
    - ``decay``: how fast loudness falls. A rise counts as 0.
    - ``envelope``: the fast modulation divided by its own depth, so quiet detail counts too.
    """
    xp = array_namespace(loudness)
    fast, medium, slow = smooth(loudness, hearing.fast_s, hearing.loudness_s, hearing.slow_s)
    previous = xp.concatenate([fast[..., :1, :], fast[..., :-1, :]], -2)
    (fall,) = smooth((previous - fast).clip(min=0), hearing.fast_s)
    fast_modulation = fast - slow
    (squared_depth,) = smooth(fast_modulation * fast_modulation, hearing.envelope_s)
    return {
        "events": fast,
        "loudness": medium,
        "modulation": medium - slow,
        "decay": fall * (frame_rate_hz * _DECAY_INTERVAL_S),
        "envelope": fast_modulation / xp.sqrt(squared_depth + hearing.envelope_floor**2),
    }


def fade_in_place(values: Array, frames: slice, clip: ClipFrames, hearing: Hearing) -> Array:
    """Fade values to 0 at both ends of the clip, and return them. They cover only ``frames``."""
    timing = frames.start, frames.stop, clip.pressure_pa.shape[-2], clip.frame_rate_hz
    for edge, gains in _edge_fades(*timing, hearing):
        values[..., edge, :] *= constant_like(gains, values)
    return values


@lru_cache(maxsize=32)
def _edge_fades(
    start: int, stop: int, n_frames: int, frame_rate_hz: float, hearing: Hearing
) -> list[tuple[slice, NDArray]]:
    """The frames at each end of a segment that the fade changes, and its gains there."""
    fade_frames = min(hearing.edge_s * frame_rate_hz, n_frames / 4)
    position = np.arange(start, stop)[:, None] + 0.5
    from_the_end = np.minimum(position, n_frames - position)
    gains = np.sin(np.pi / 2 * np.minimum(from_the_end / fade_frames, 1)) ** 2
    full = np.flatnonzero(gains == gains.max()).tolist()
    edges = [slice(0, full[0] + 1), slice(max(full[0] + 1, full[-1]), len(gains))]
    return [(edge, gains[edge]) for edge in edges]


@lru_cache(maxsize=8)
def _minus_local_mean(n_bands: int) -> NDArray:
    return np.eye(N_BANDS, dtype=np.float32) - band_filter(np.ones(n_bands), N_BANDS)


def spectral_contrast(loudness: Array, sounding_share: Array, hearing: Hearing) -> Array:
    """Return how far each band stands out from its neighbours, over one segment.

    That is its mean absolute deviation from their mean, divided by its own mean loudness.
    ``sounding_share`` is the share of the segment that is not silence.
    """
    ripple = sum_over_time(abs(apply_matrix(loudness, _minus_local_mean(hearing.contrast_bands))))
    floor = hearing.contrast_floor * loudness.shape[-2] * sounding_share + 1e-12
    contrast = sounding_share * ripple / (sum_over_time(loudness) + floor)
    return blur_bands(contrast, hearing.contrast_spread_bands)
