"""The map of auditory-v1: from one clip's band pressures to seven views of it.

Each clip is mapped on its own, never with an eye on the other. That is what makes a norm of the
difference a true distance. docs/auditory.md gives the reasons for each step.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from skpercept.hearing._arrays import Array, library, like, mix_bands, smooth
from skpercept.hearing._ear import ear_gain_db
from skpercept.hearing.bands import REFERENCE_PRESSURE_PA, band_centres_hz, band_edges_hz

VIEWS = ("loudness", "modulation", "decay", "envelope", "contrast", "balance", "width")
N_BANDS = 48
# The bandwidth from which one bin of a 1024-sample Hann frame at 48 kHz gathers power.
_BIN_BANDWIDTH_HZ = 1.5 * 48000 / 1024


@dataclass(frozen=True)
class Hearing:
    """The constants of the map."""

    tilt_db_per_octave: float
    floor_db: float
    """The threshold of hearing, relative to the clip's mean band."""
    exponent: float
    """Loudness grows as this power of band energy."""
    loudness_adaptation: float
    spread_bands: float
    fast_s: float
    loudness_s: float
    slow_s: float
    edge_s: float
    """Changes fade in and out over this time: at a clip's ends they come from where it was cut."""
    envelope_s: float
    envelope_floor: float
    contrast_bands: int
    contrast_floor: float
    contrast_spread_bands: float
    contrast_s: float
    spatial_s: float
    nominal_db_spl: float
    nominal_loudness: float
    """Without level matching, every clip is taken to have this level and this mean loudness."""
    treble_exponent: float
    treble_limit_hz: float


@lru_cache(maxsize=8)
def band_importance(hearing: Hearing) -> NDArray:
    """How much each band counts, summing to 1."""
    weights = np.minimum(band_centres_hz(N_BANDS), hearing.treble_limit_hz)
    weights **= hearing.treble_exponent
    return weights / weights.sum()


@lru_cache(maxsize=8)
def _energy_matrix(hearing: Hearing, n_bands: int) -> NDArray:
    """From mean power in ``n_bands`` bands to the energy that reaches each of the map's own."""
    given, own = band_edges_hz(n_bands), band_edges_hz(N_BANDS)
    overlap_hz = np.minimum(given[1:, None], own[1:]) - np.maximum(given[:-1, None], own[:-1])
    centres_hz = band_centres_hz(N_BANDS)
    gain_db = ear_gain_db(centres_hz) + hearing.tilt_db_per_octave * np.log2(centres_hz / 1000)
    return np.maximum(overlap_hz, 0) / _BIN_BANDWIDTH_HZ * 10 ** (gain_db / 10)


def _band_filter(taps: NDArray) -> NDArray:
    """The matrix that filters a frame along its bands, holding the end values."""
    sources = (np.arange(N_BANDS)[:, None] + np.arange(len(taps)) - len(taps) // 2).clip(
        0, N_BANDS - 1
    )
    return (np.eye(N_BANDS)[:, sources] @ (taps / taps.sum())).astype(np.float32)


@lru_cache(maxsize=8)
def _bell(width_bands: float) -> NDArray:
    reach = int(np.ceil(2.5 * width_bands))
    return _band_filter(np.exp(-0.5 * (np.arange(-reach, reach + 1) / width_bands) ** 2))


@lru_cache(maxsize=8)
def _ripple(n_bands: int) -> NDArray:
    return np.eye(N_BANDS, dtype=np.float32) - _band_filter(np.ones(n_bands))


class Percept:
    """One clip as it is heard, or a batch of clips of one length.

    ``pressure_pa`` is ``(..., n_planes, n_frames, n_bands)``: one plane, or left, right and side.
    """

    def __init__(
        self, pressure_pa: Array, hearing: Hearing, *, frame_rate_hz: float, match_level: bool
    ) -> None:
        self._pressure_pa, self._hearing, self._rate_hz = pressure_pa, hearing, frame_rate_hz
        self._xp = xp = library(pressure_pa)
        self._floor = 10 ** (hearing.floor_db / 10)
        self.n_frames = pressure_pa.shape[-2]
        # Each stretch is about as long as a listener's memory of a timbre.
        n_stretches = max(1, round(self.n_frames / (hearing.contrast_s * frame_rate_hz)))
        bounds = np.linspace(0, self.n_frames, n_stretches + 1).astype(int).tolist()
        self._stretches = [slice(first, last) for first, last in pairwise(bounds)]
        self._scale = N_BANDS**0.5 / REFERENCE_PRESSURE_PA / 10 ** (hearing.nominal_db_spl / 20)
        self._adaptation = hearing.nominal_loudness**-hearing.loudness_adaptation
        if match_level:
            # The peak first, so that the squares fit in float32.
            peak = xp.amax(pressure_pa, axis=(-3, -2, -1), keepdims=True)
            self._scale = 1 / xp.where(peak > 1e-30, peak, 1)
            level = self._mean(self._energy(part, 2) for part in self._stretches)
            level = level.mean(axis=(-3, -1), keepdims=True)
            self._scale = self._scale / xp.where(level > 0, level, 1) ** 0.5
            mean = self._mean(map(self._loudness, self._stretches))
            mean = (mean @ like(band_importance(hearing), mean))[..., None]
            self._adaptation = mean.clip(min=1e-2) ** -hearing.loudness_adaptation

    def _mean(self, parts: Iterator[Array]) -> Array:
        return sum(_total(part) for part in parts) / self.n_frames

    def _energy(self, frames: slice, n_planes: int) -> Array:
        power = (self._pressure_pa[..., :n_planes, frames, :] * self._scale) ** 2
        matrix = _energy_matrix(self._hearing, power.shape[-1])
        if len(matrix) == N_BANDS:
            return power * like(matrix.diagonal(), power)
        return mix_bands(power, matrix)

    def _loudness(self, frames: slice) -> Array:
        """A power law above the threshold. NumPy's log and exp outrun its power."""
        xp, exponent = self._xp, self._hearing.exponent
        ears = self._energy(frames, 2)
        energy = ears[..., 0, :, :] if ears.shape[-3] == 1 else ears.sum(axis=-3) / 2
        silence = like(np.zeros(N_BANDS), energy)
        heard, silence = (xp.exp(exponent * xp.log(e + self._floor)) for e in (energy, silence))
        return heard - silence

    def _smooth(self, frames: Array, time_constant_s: float) -> Array:
        return smooth(frames, time_constant_s * self._rate_hz)

    def stretches(self) -> Iterator[tuple[slice, list[Array]]]:
        """The views, one stretch at a time, so that a long clip's are never all in memory.

        Each is ``(..., n_frames, N_BANDS)``; mono has only the first five. Contrast is one row,
        which holds for the whole stretch.
        """
        return ((stretch, self._views(stretch)) for stretch in self._stretches)

    def _views(self, stretch: slice) -> list[Array]:
        hearing, xp = self._hearing, self._xp
        margin = int(20 * max(hearing.envelope_s, hearing.slow_s) * self._rate_hz)
        wide = slice(max(0, stretch.start - margin), stretch.stop + margin)
        inner = ..., slice(stretch.start - wide.start, stretch.stop - wide.start), slice(None)

        heard = self._loudness(wide)
        spread = mix_bands(heard, _bell(hearing.spread_bands)) * self._adaptation
        fast = self._smooth(spread, hearing.fast_s)
        # In a pause, its faint tails still decide which clip is the louder.
        loudness = smooth(spread, hearing.loudness_s * self._rate_hz, n_time_constants=56)
        slow = self._smooth(spread, hearing.slow_s)
        fall = (xp.concatenate([fast[..., :1, :], fast[..., :-1, :]], -2) - fast).clip(min=0)
        decay = self._smooth(fall, hearing.fast_s) * (self._rate_hz / 100)
        swing = fast - slow
        depth = self._smooth(swing * swing, hearing.envelope_s)
        envelope = swing / xp.sqrt(depth + hearing.envelope_floor**2)

        fade = like(self._fade(stretch), heard)
        changes = [view[inner] * fade for view in (loudness - slow, decay, envelope)]
        views = [loudness[inner], *changes, self._contrast(heard[inner])]
        if self._pressure_pa.shape[-3] == 3:
            planes = self._smooth(self._energy(wide, 3), hearing.spatial_s)[inner]
            left, right, side = xp.moveaxis(planes, -3, 0)
            share = loudness[inner] / (left + right + 2 * self._floor)
            views += [share * (left - right), share * 2 * side]
        return views

    def _fade(self, stretch: slice) -> NDArray:
        length = min(self._hearing.edge_s * self._rate_hz, self.n_frames / 4)
        frames = np.arange(stretch.start, stretch.stop)[:, None] + 0.5
        way_in = np.minimum(frames, self.n_frames - frames) / length
        return np.sin(np.pi / 2 * np.minimum(way_in, 1)) ** 2

    def _contrast(self, loudness: Array) -> Array:
        """How far peaks and valleys stand out from the bands around them, on average."""
        hearing = self._hearing
        ripple = _total(abs(mix_bands(loudness, _ripple(hearing.contrast_bands))))
        contrast = ripple / (_total(loudness) + hearing.contrast_floor * loudness.shape[-2])
        return mix_bands(contrast, _bell(hearing.contrast_spread_bands))


def _total(frames: Array) -> Array:
    """The sum over time, as one row."""
    return like(np.ones((1, frames.shape[-2])), frames) @ frames
