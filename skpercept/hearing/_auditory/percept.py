"""The auditory map: from one clip's band pressures to several views of it.

Each clip is mapped on its own, never with an eye on the other. That is what makes a norm of the
difference a true distance. docs/auditory.md gives the reasons for each step.
"""

from collections.abc import Iterator
from functools import lru_cache
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from skpercept.hearing._arrays import (
    Array,
    largest,
    library,
    like,
    mix_bands,
    smooth,
    smooth_twice,
    total,
)
from skpercept.hearing._auditory.parameters import N_BANDS, FineHearing, Hearing, Parameters
from skpercept.hearing._ear import ear_gain_db
from skpercept.hearing._spectra import Planes, planes_of
from skpercept.hearing.bands import REFERENCE_PRESSURE_PA, band_centres_hz, band_edges_hz

Views = dict[str, Array]
# The bandwidth from which one bin of a 1024-sample Hann frame at 48 kHz gathers power.
_BIN_BANDWIDTH_HZ = 1.5 * 48000 / 1024
_CENTRES_HZ = band_centres_hz(N_BANDS)


@lru_cache(maxsize=8)
def _energy_matrix(hearing: Hearing, n_bands: int) -> NDArray:
    """From mean power in ``n_bands`` bands to the energy that reaches each of the map's own."""
    given, own = band_edges_hz(n_bands), band_edges_hz(N_BANDS)
    overlap_hz = np.minimum(given[1:, None], own[1:]) - np.maximum(given[:-1, None], own[:-1])
    gain_db = ear_gain_db(_CENTRES_HZ) + hearing.tilt_db_per_octave * np.log2(_CENTRES_HZ / 1000)
    return np.maximum(overlap_hz, 0) / _BIN_BANDWIDTH_HZ * 10 ** (gain_db / 10)


def _band_filter(taps: NDArray) -> NDArray:
    """The matrix that filters a frame along its bands, holding the end values."""
    sources = np.arange(N_BANDS)[:, None] + np.arange(len(taps)) - len(taps) // 2
    return (np.eye(N_BANDS)[:, sources.clip(0, N_BANDS - 1)] @ taps / taps.sum()).astype(np.float32)


@lru_cache(maxsize=8)
def _bell(width_bands: float) -> NDArray:
    reach = int(np.ceil(2.5 * width_bands))
    return _band_filter(np.exp(-0.5 * (np.arange(-reach, reach + 1) / width_bands) ** 2))


@lru_cache(maxsize=8)
def _ripple(n_bands: int) -> NDArray:
    return np.eye(N_BANDS, dtype=np.float32) - _band_filter(np.ones(n_bands))


class Percept:
    """One clip as it is heard, or a batch of clips of one length.

    ``pressure_pa`` is ``(..., n_planes, n_frames, n_bands)``, with the planes of ``BandAnalysis``.
    """

    def __init__(
        self, pressure_pa: Array, parameters: Parameters, *, frame_rate_hz: float, match_level: bool
    ) -> None:
        self._pressure_pa, self._parameters, self._rate_hz = pressure_pa, parameters, frame_rate_hz
        self._hearing = hearing = parameters.hearing
        self._xp = xp = library(pressure_pa)
        self._planes: Planes = planes_of(pressure_pa.shape[-3])
        if parameters.fine and not self._planes.fine:
            raise ValueError(
                "auditory-v2 needs frames with their fine structure. Use make_metric, or "
                "CochlearBandTransformer(fine_structure=True, channels='stereo')."
            )
        self._floor = 10 ** (hearing.floor_db / 10)
        self._n_frames = n_frames = pressure_pa.shape[-2]
        # Each stretch is about as long as a listener's memory of a timbre.
        n_stretches = max(1, round(n_frames / (hearing.contrast_s * frame_rate_hz)))
        bounds = np.linspace(0, n_frames, n_stretches + 1).astype(int).tolist()
        self._stretches = [slice(first, last) for first, last in pairwise(bounds)]
        self._kept: tuple[Array, Array] | None = None

        # By the peak first, so that the squares fit in float32.
        self._scale = (
            1 / largest(pressure_pa[..., : self._planes.n_ears, :, :], n_axes=3)[..., 0, :, :]
        )
        average = np.full((N_BANDS, 1), 1 / N_BANDS)
        power = xp.concatenate([mix_bands(self._ears(s), average) for s in self._stretches], -2)
        self._sounding = self._find_sound(power, parameters.fine) if parameters.fine else None
        n_sounding = n_frames * self._share_sounding(slice(0, n_frames))
        if match_level:
            level = total(power) / n_sounding
            self._scale = self._scale / xp.where(level > 0, level, 1) ** 0.5
        else:
            self._scale = N_BANDS**0.5 / REFERENCE_PRESSURE_PA / 10 ** (hearing.nominal_db_spl / 20)
        if n_stretches == 1:
            self._kept = self._heard(self._stretches[0])
        self._adaptation = hearing.nominal_loudness**-hearing.loudness_adaptation
        if match_level:
            sums = sum(total(self._heard(stretch)[1]) for stretch in self._stretches)
            mean = mix_bands(sums, parameters.importance[:, None]) / n_sounding
            self._adaptation = mean.clip(min=1e-2) ** -hearing.loudness_adaptation

    def _find_sound(self, power: Array, fine: FineHearing) -> Array:
        """Near 1 for each frame of sound or of a short pause, and near 0 in a long silence."""
        power = self._smooth(power, fine.silence_s)[0] + 1e-15
        loud = total(power * power) / total(power)
        return power / (power + loud * 10 ** (fine.silence_db / 10))

    def _share_sounding(self, frames: slice) -> Array:
        if self._sounding is None:
            return 1.0
        return total(self._sounding[..., frames, :]) / (frames.stop - frames.start)

    def _energy(self, plane: int, frames: slice) -> Array:
        pressure = self._pressure_pa[..., plane, frames, :] * self._scale
        matrix = _energy_matrix(self._hearing, pressure.shape[-1])
        if len(matrix) == N_BANDS:
            return pressure * pressure * like(matrix.diagonal(), pressure)
        return mix_bands(pressure * pressure, matrix)

    def _ears(self, frames: slice) -> Array:
        left = self._energy(0, frames)
        return left if self._planes.n_ears == 1 else (left + self._energy(1, frames)) * 0.5

    def _heard(self, frames: slice) -> tuple[Array, Array]:
        """Energy, and a power law of it above the threshold. Log and exp outrun NumPy's power."""
        if self._kept is not None:
            return self._kept
        xp, exponent, energy = self._xp, self._hearing.exponent, self._ears(frames)
        none = like(np.zeros(N_BANDS), energy)
        loudness, silence = (xp.exp(exponent * xp.log(e + self._floor)) for e in (energy, none))
        return energy, loudness - silence

    def _smooth(self, frames: Array, *time_constants_s: float) -> list[Array]:
        lengths = [seconds * self._rate_hz for seconds in time_constants_s]
        if self._parameters.fine:
            return smooth(frames, *lengths)
        # auditory-v1's filters never end. In a pause, the faintest tails of its loudness decide
        # which clip counts as the louder.
        reaches = [56 if s == self._hearing.loudness_s else 12 for s in time_constants_s]
        return [smooth_twice(frames, *each) for each in zip(lengths, reaches, strict=True)]

    def stretches(self) -> Iterator[tuple[slice, Views]]:
        """The views, one stretch at a time, so that a long clip's are never all in memory.

        Each is ``(..., n_frames, N_BANDS)``, or one row if it is lasting. Mono has no spatial ones.
        """
        share = self._share_sounding(slice(0, self._n_frames))
        for stretch in self._stretches:
            views = self._views(stretch)
            if self._sounding is not None:  # A mean over all frames becomes one over the sound.
                pooling = {name: view.pooling for name, view in self._parameters.views.items()}
                views = {name: v * share ** (-1 / pooling[name]) for name, v in views.items()}
            yield stretch, views

    def _views(self, stretch: slice) -> Views:
        hearing, fine, xp = self._hearing, self._parameters.fine, self._xp
        margin = int(20 * max(hearing.envelope_s, hearing.slow_s) * self._rate_hz)
        wide = slice(max(0, stretch.start - margin), stretch.stop + margin)
        inner = ..., slice(stretch.start - wide.start, stretch.stop - wide.start), slice(None)
        n_frames = stretch.stop - stretch.start

        energy, heard = self._heard(wide)
        bell = _bell(hearing.spread_bands)
        spread = mix_bands(heard, bell) * self._adaptation
        fast, loudness, slow = self._smooth(
            spread, hearing.fast_s, hearing.loudness_s, hearing.slow_s
        )
        fall = (xp.concatenate([fast[..., :1, :], fast[..., :-1, :]], -2) - fast).clip(min=0)
        swing = fast - slow
        (depth,) = self._smooth(swing * swing, hearing.envelope_s)
        fade = like(self._fade(stretch), heard)
        views = {
            "loudness": loudness[inner],
            "modulation": (loudness - slow)[inner] * fade,
            "decay": self._smooth(fall, hearing.fast_s)[0][inner] * (fade * (self._rate_hz / 100)),
            "envelope": (swing / xp.sqrt(depth + hearing.envelope_floor**2))[inner] * fade,
            "contrast": self._contrast(heard[inner], self._share_sounding(stretch)),
        }
        if fine:
            bands = bell[:, (fine.pitch_low_hz < _CENTRES_HZ) & (fine.pitch_high_hz > _CENTRES_HZ)]
            comb = 2 * self._energy(self._planes.comb, wide) - energy
            period = mix_bands(comb, bands) / (
                mix_bands(energy, bands) + 10 ** (fine.pitch_floor_db / 10)
            )
            now, lately = self._smooth(period, hearing.fast_s, hearing.slow_s)
            first = int(np.searchsorted(_CENTRES_HZ, fine.pitch_low_hz))
            in_place = np.eye(bands.shape[1], N_BANDS, first, dtype=np.float32)
            views["events"] = fast[inner] * fade
            views["pitch"] = mix_bands((now - lately)[inner], in_place)
            views["tones"] = mix_bands(total(period[inner]) / n_frames, in_place)
        if self._planes.n_ears == 2:
            left, right, side = (
                self._smooth(self._energy(plane, wide), hearing.spatial_s)[0][inner]
                for plane in range(3)
            )
            share = loudness[inner] / (left + right + 2 * self._floor)
            views["balance"], views["width"] = share * (left - right), share * (2 * side)
            if fine:
                (lead,) = self._smooth(2 * self._energy(4, wide) - energy, hearing.spatial_s)
                reach = like(1 / (1 + (_CENTRES_HZ / fine.lead_limit_hz) ** 4), lead)
                views["lead"] = total(share * lead[inner]) * (2 * reach / n_frames)
                wide_bell = _bell(fine.place_spread_bands)
                views["balance"] = mix_bands(views["balance"], wide_bell)
                views["width"] = mix_bands(views["width"], wide_bell) * reach
        return views

    def _fade(self, stretch: slice) -> NDArray:
        length = min(self._hearing.edge_s * self._rate_hz, self._n_frames / 4)
        frames = np.arange(stretch.start, stretch.stop)[:, None] + 0.5
        way_in = np.minimum(frames, self._n_frames - frames) / length
        return np.sin(np.pi / 2 * np.minimum(way_in, 1)) ** 2

    def _contrast(self, loudness: Array, share: Array) -> Array:
        """How far peaks and valleys stand out from the bands around them, on average."""
        hearing = self._hearing
        ripple = total(abs(mix_bands(loudness, _ripple(hearing.contrast_bands))))
        floor = hearing.contrast_floor * loudness.shape[-2] * share + 1e-12
        return mix_bands(
            share * ripple / (total(loudness) + floor), _bell(hearing.contrast_spread_bands)
        )
