"""The auditory map: from one clip's band pressures to seven views of it.

Each clip is mapped on its own, never with an eye on the other. That is what makes a norm of the
difference a true distance. docs/auditory.md gives the reasons for each step.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from skpercept.hearing._auditory.kernels import filter_bands, mix_bands, smooth
from skpercept.hearing._ear import ear_gain_db
from skpercept.hearing.bands import REFERENCE_PRESSURE_PA, band_centres_hz, band_edges_hz

VIEWS = ("loudness", "modulation", "decay", "envelope", "contrast", "balance", "width")
N_BANDS = 48
# The bandwidth from which one bin of a 1024-sample Hann frame at 48 kHz gathers power.
_BIN_BANDWIDTH_HZ = 1.5 * 48000 / 1024
_BLOCK_FRAMES = 4096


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
    matrix = np.maximum(overlap_hz, 0) / _BIN_BANDWIDTH_HZ * 10 ** (gain_db / 10)
    return matrix.astype(np.float32)


@lru_cache(maxsize=8)
def _bell(width_bands: float) -> NDArray:
    reach = int(np.ceil(2.5 * width_bands))
    taps = np.exp(-0.5 * (np.arange(-reach, reach + 1) / width_bands) ** 2)
    return (taps / taps.sum()).astype(np.float32)


class Percept:
    """One clip as it is heard.

    ``pressure_pa`` is ``(n_planes, n_frames, n_bands)``: one plane, or left, right and side.
    """

    def __init__(
        self, pressure_pa: NDArray, hearing: Hearing, *, frame_rate_hz: float, match_level: bool
    ) -> None:
        self._pressure_pa, self._hearing, self._rate_hz = pressure_pa, hearing, frame_rate_hz
        self.n_frames = pressure_pa.shape[1]
        self._scale = 2.0 ** -int(np.frexp(max(float(pressure_pa.max()), 1e-30))[1])
        blocks = [slice(i, i + _BLOCK_FRAMES) for i in range(0, self.n_frames, _BLOCK_FRAMES)]
        loudness = np.empty((self.n_frames, N_BANDS), dtype=np.float32)
        for block in blocks:
            ears = [self._energy(plane, block) for plane in range(min(2, len(pressure_pa)))]
            loudness[block] = ears[0] if len(ears) == 1 else (ears[0] + ears[1]) / 2
        if match_level:
            level = float(_band_means(loudness).mean()) or 1.0
        else:
            nominal_pa = REFERENCE_PRESSURE_PA * 10 ** (hearing.nominal_db_spl / 20)
            level = (nominal_pa * self._scale) ** 2 / N_BANDS
        self._per_level = np.float32(min(1 / level, 1e30))
        self._floor = np.float32(10 ** (hearing.floor_db / 10))
        silence = self._compress(np.zeros(N_BANDS, dtype=np.float32))
        for block in blocks:
            self._compress(loudness[block])
            loudness[block] -= silence
        self._loudness = loudness
        mean = _band_means(loudness) @ band_importance(hearing)
        mean = mean if match_level else hearing.nominal_loudness
        self._adaptation = np.float32(max(mean, 1e-2) ** -hearing.loudness_adaptation)

    def _energy(self, plane: int, frames: slice) -> NDArray:
        pressure = self._pressure_pa[plane, frames] * self._scale
        power = np.square(pressure, dtype=np.float32, order="C")
        matrix = _energy_matrix(self._hearing, power.shape[1])
        return power * matrix.diagonal() if len(matrix) == N_BANDS else mix_bands(power, matrix)

    def _compress(self, energy: NDArray) -> NDArray:
        """A power law above the threshold, in place. NumPy's log and exp outrun its power."""
        energy *= self._per_level
        energy += self._floor
        np.log(energy, out=energy)
        energy *= np.float32(self._hearing.exponent)
        return np.exp(energy, out=energy)

    def _smooth(self, frames: NDArray, time_constant_s: float) -> NDArray:
        return smooth(frames, time_constant_s * self._rate_hz)

    def stretches(self) -> Iterator[slice]:
        """Equal runs of frames, each about as long as a listener's memory of a timbre."""
        n_stretches = max(1, round(self.n_frames / (self._hearing.contrast_s * self._rate_hz)))
        bounds = np.linspace(0, self.n_frames, n_stretches + 1).astype(int).tolist()
        return (slice(first, last) for first, last in pairwise(bounds))

    def views(self, stretch: slice) -> list[NDArray]:
        """The views of one stretch, each ``(n_frames, N_BANDS)``; mono has only the first five.

        Contrast is one row, which holds for the whole stretch.
        """
        hearing = self._hearing
        margin = int(20 * max(hearing.envelope_s, hearing.slow_s) * self._rate_hz)
        wide = slice(max(0, stretch.start - margin), stretch.stop + margin)
        inner = slice(stretch.start - wide.start, stretch.stop - wide.start)

        spread = filter_bands(self._loudness[wide], _bell(hearing.spread_bands) * self._adaptation)
        fast = self._smooth(spread, hearing.fast_s)
        loudness = self._smooth(spread, hearing.loudness_s)
        slow = self._smooth(spread, hearing.slow_s)
        fall = np.zeros_like(fast)
        np.maximum(fast[:-1] - fast[1:], 0, out=fall[1:])
        decay = self._smooth(fall, hearing.fast_s) * np.float32(self._rate_hz / 100)
        swing = fast - slow
        depth = self._smooth(swing * swing, hearing.envelope_s)
        envelope = swing / np.sqrt(depth + np.float32(hearing.envelope_floor**2))

        changes = [view[inner] for view in (loudness - slow, decay, envelope)]
        self._fade_ends(changes, stretch)
        views = [loudness[inner], *changes]
        views.append(self._contrast(self._loudness[stretch]))
        if len(self._pressure_pa) == 3:
            left, right, side = (
                self._smooth(self._energy(plane, wide) * self._per_level, hearing.spatial_s)
                for plane in range(3)
            )
            share = loudness / (left + right + 2 * self._floor)
            views += [(share * (left - right))[inner], (share * 2 * side)[inner]]
        return views

    def _fade_ends(self, views: list[NDArray], stretch: slice) -> None:
        length = min(self._hearing.edge_s * self._rate_hz, self.n_frames / 4)
        frames = np.arange(stretch.start, stretch.stop) + 0.5
        way_in = np.minimum(frames, self.n_frames - frames) / length
        near = np.flatnonzero(way_in < 1)
        fade = np.sin(np.pi / 2 * way_in[near, None]) ** 2
        for view in views:
            view[near] *= fade

    def _contrast(self, loudness: NDArray) -> NDArray:
        """How far peaks and valleys stand out from the bands around them, on average."""
        hearing = self._hearing
        taps = np.full(hearing.contrast_bands, -1 / hearing.contrast_bands, dtype=np.float32)
        taps[len(taps) // 2] += 1
        ripple = _band_means(np.abs(filter_bands(loudness, taps)))
        contrast = ripple / (_band_means(loudness) + hearing.contrast_floor)
        return filter_bands(contrast[None].astype(np.float32), _bell(hearing.contrast_spread_bands))


def _band_means(frames: NDArray) -> NDArray:
    return frames.mean(axis=0, dtype=np.float64)
