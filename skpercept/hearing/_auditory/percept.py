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
    squared,
    total,
)
from skpercept.hearing._auditory.parameters import N_BANDS, FineHearing, Hearing, Parameters
from skpercept.hearing._ear import ear_gain_db
from skpercept.hearing._spectra import Planes, planes_of
from skpercept.hearing.bands import REFERENCE_PRESSURE_PA, band_centres_hz, band_edges_hz

Views = dict[str, Array]
# The bandwidth from which one bin of a 1024-sample Hann frame at 48 kHz gathers power.
_BIN_BANDWIDTH_HZ = 1.5 * 48000 / 1024
_MOST_KEPT_FRAMES = 8192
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
    ``signed`` says that it will matter which of two clips is the louder.
    """

    def __init__(
        self,
        pressure_pa: Array,
        parameters: Parameters,
        *,
        frame_rate_hz: float,
        match_level: bool,
        signed: bool,
    ) -> None:
        self._signed = signed
        self._pressure_pa, self._parameters, self._rate_hz = pressure_pa, parameters, frame_rate_hz
        self._hearing = hearing = parameters.hearing
        self._xp = xp = library(pressure_pa)
        self._planes: Planes = planes_of(pressure_pa.shape[-3])
        if parameters.fine and not self._planes.fine:
            raise ValueError(
                "auditory-v2 needs frames with their fine structure. Use make_metric, or "
                "CochlearBandTransformer(fine_structure=True)."
            )
        self._floor = 10 ** (hearing.floor_db / 10)
        self._n_frames = n_frames = pressure_pa.shape[-2]
        # Each stretch is about as long as a listener's memory of a timbre.
        n_stretches = max(1, round(n_frames / (hearing.contrast_s * frame_rate_hz)))
        bounds = np.linspace(0, n_frames, n_stretches + 1).astype(int).tolist()
        self._stretches = [slice(first, last) for first, last in pairwise(bounds)]

        # By the peak first, so that the squares fit in float32.
        ears = pressure_pa[..., : self._planes.n_ears, :, :]
        self._unit = 1 / largest(ears, n_axes=3)[..., 0, :, :]
        self._to_energy = _energy_matrix(hearing, pressure_pa.shape[-1])
        # A long clip's loudness is worked out each time that it is needed, and never held whole.
        only = [self._ears(slice(None))] if n_frames <= _MOST_KEPT_FRAMES else []
        average = self._to_energy.mean(axis=1, keepdims=True)
        squares = only or map(self._ears, self._stretches)
        power = xp.concatenate([mix_bands(each, average) for each in squares], -2)
        self._sounding = self._find_sound(power, parameters.fine) if parameters.fine else None
        self._share = self._share_sounding(slice(0, n_frames))
        n_sounding = n_frames * self._share
        if match_level:
            level = total(power) / n_sounding
            self._gain = 1 / xp.where(level > 0, level, 1)
        else:
            nominal_pa = REFERENCE_PRESSURE_PA * 10 ** (hearing.nominal_db_spl / 20)
            self._gain = N_BANDS * (1 / nominal_pa / self._unit) ** 2
        self._kept = [self._heard(each) for each in only]
        self._adaptation = hearing.nominal_loudness**-hearing.loudness_adaptation
        if match_level:
            heard = self._kept or map(self._heard, map(self._ears, self._stretches))
            sums = sum(total(loudness) for _, loudness in heard)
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

    def _squares(self, plane: int, frames: slice) -> Array:
        return squared(self._pressure_pa[..., plane, frames, :] * self._unit)

    def _ears(self, frames: slice) -> Array:
        left = self._squares(0, frames)
        return left if self._planes.n_ears == 1 else (left + self._squares(1, frames)) * 0.5

    def _energy(self, squares: Array) -> Array:
        if len(self._to_energy) == N_BANDS:
            return squares * (like(self._to_energy.diagonal(), squares) * self._gain)
        return mix_bands(squares, self._to_energy) * self._gain

    def _heard(self, squares: Array) -> tuple[Array, Array]:
        """Energy, and a power law of it above the threshold. Log and exp outrun NumPy's power."""
        xp, exponent, energy = self._xp, self._hearing.exponent, self._energy(squares)
        none = like(np.zeros(N_BANDS), energy)
        loudness, silence = (xp.exp(exponent * xp.log(e + self._floor)) for e in (energy, none))
        return energy, loudness - silence

    def _smooth(self, frames: Array, *time_constants_s: float) -> list[Array]:
        lengths = [seconds * self._rate_hz for seconds in time_constants_s]
        if self._parameters.fine:
            return smooth(frames, *lengths)
        # auditory-v1's filters never end. In a pause, the faintest tails of its loudness decide
        # which clip counts as the louder.
        reaches = [
            56 if self._signed and s == self._hearing.loudness_s else 12 for s in time_constants_s
        ]
        return [smooth_twice(frames, *each) for each in zip(lengths, reaches, strict=True)]

    def stretches(self) -> Iterator[tuple[slice, Views]]:
        """The views, one stretch at a time, so that a long clip's are never all in memory.

        Each is ``(..., n_frames, N_BANDS)``, or one row if it is lasting. Mono has no spatial ones.
        """
        return ((stretch, self._views(stretch)) for stretch in self._stretches)

    def _views(self, stretch: slice) -> Views:
        hearing, fine, xp = self._hearing, self._parameters.fine, self._xp
        margin = int(20 * max(hearing.envelope_s, hearing.slow_s) * self._rate_hz)
        wide = slice(max(0, stretch.start - margin), stretch.stop + margin)
        inner = ..., slice(stretch.start - wide.start, stretch.stop - wide.start), slice(None)

        kept = [each[..., wide, :] for pair in self._kept for each in pair]
        energy, heard = kept or self._heard(self._ears(wide))
        spread = mix_bands(heard, _bell(hearing.spread_bands)) * self._adaptation
        times_s = hearing.fast_s, hearing.loudness_s, hearing.slow_s
        fast, loudness, slow = self._smooth(spread, *times_s)
        fall = (xp.concatenate([fast[..., :1, :], fast[..., :-1, :]], -2) - fast).clip(min=0)
        swing = fast - slow
        (depth,) = self._smooth(swing * swing, hearing.envelope_s)
        views = {
            "loudness": loudness,
            "modulation": loudness - slow,
            "decay": self._smooth(fall, hearing.fast_s)[0],
            "envelope": swing / xp.sqrt(depth + hearing.envelope_floor**2),
        }
        if fine:
            views |= {"events": fast} | self._pitch(energy, wide, fine)
        if self._planes.n_ears == 2:
            views |= self._places(loudness, energy, wide)
        views = {name: view[inner] for name, view in views.items()}
        views["contrast"] = self._contrast(heard[inner], self._share_sounding(stretch))

        fade = like(self._fade(stretch), heard)
        gains = dict.fromkeys(("modulation", "envelope", "events"), fade)
        gains["decay"] = fade * (self._rate_hz / 100)
        for name, view in views.items():
            settings = self._parameters.views[name]
            if settings.lasting:
                view = total(view) / view.shape[-2]
            if fine:  # A mean over all frames becomes one over the sound.
                gains[name] = gains.get(name, 1) * self._share ** (-1 / settings.pooling)
            views[name] = view * gains[name] if name in gains else view
        return views

    def _pitch(self, energy: Array, frames: slice, fine: FineHearing) -> Views:
        """From each band's correlation with itself a moment earlier."""
        hearing = self._hearing
        first, last = np.searchsorted(_CENTRES_HZ, (fine.pitch_low_hz, fine.pitch_high_hz))
        bell = _bell(hearing.spread_bands)[:, first:last]
        comb = mix_bands(self._energy(self._squares(self._planes.comb, frames)), 2 * bell)
        energy = mix_bands(energy, bell)
        period = (comb - energy) / (energy + 10 ** (fine.pitch_floor_db / 10))
        now, lately = self._smooth(period, hearing.fast_s, hearing.slow_s)
        in_place = np.eye(last - first, N_BANDS, first, dtype=np.float32)
        return {"pitch": mix_bands(now - lately, in_place), "tones": mix_bands(period, in_place)}

    def _places(self, loudness: Array, energy: Array, frames: slice) -> Views:
        fine = self._parameters.fine

        def smoothed(values: Array) -> Array:
            return self._smooth(values, self._hearing.spatial_s)[0]

        left, side = (self._energy(self._squares(plane, frames)) for plane in (0, 2))
        share = loudness / (smoothed(energy) + self._floor)
        balance, width = share * smoothed(left - energy), share * smoothed(side)
        if not fine:
            return {"balance": balance, "width": width}
        bell, low = (
            _bell(fine.place_spread_bands),
            1 / (1 + (_CENTRES_HZ / fine.lead_limit_hz) ** 4),
        )
        lead = share * smoothed(2 * self._energy(self._squares(4, frames)) - energy)
        balance = mix_bands(balance, bell)
        return {
            "balance": balance,
            "pan": balance,
            "width": mix_bands(width, bell * low),
            "lead": lead * like(low, lead),
        }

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
