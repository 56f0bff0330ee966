"""The maps of auditory-v1 and auditory-v2. Their scores are pinned, so they never change.

Both take the mean power of the two channels, and make the views of ``stages`` from it. They add:

- ``balance``: the left channel's energy minus the mean. ``pan`` is its long-term mean.
- ``width``: the energy of the side signal.
- ``lead``: the imaginary part of the cross-spectrum, which shows which channel is earlier.
- ``tones``: each band's autocorrelation at the comb filter's delay. ``pitch`` is its fast change.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from skpercept.hearing._arrays import (
    Array,
    apply_matrix,
    array_namespace,
    constant_like,
    constant_times,
    peak_scale,
    square_in_place,
    sum_over_time,
)
from skpercept.hearing._auditory import stages
from skpercept.hearing._auditory.parameters import N_BANDS, Parameters
from skpercept.hearing._auditory.stages import CENTRES_HZ, ClipFrames, Segment, Views
from skpercept.hearing._filters import (
    convolve,
    exponential_filter,
    gaussian_band_filter,
    repeated,
    smooth,
)

# The adaptation to a clip's mean loudness stops here, so that silence is not divided by 0.
_MIN_MEAN_LOUDNESS = 0.01
# auditory-v1 is defined with recursive filters, which are cut off after this many time constants.
_N_TIME_CONSTANTS = 12
# In a digital pause, the faint tails of the smoothed loudness decide which clip counts as louder.
# Where that matters, the view "loudness_with_tails" keeps them for this many time constants.
_N_TIME_CONSTANTS_FOR_SIGN = 56


class MapV1:
    """The map of auditory-v1. Iterating gives the frames and the views of each segment."""

    def __init__(
        self, clip: ClipFrames, parameters: Parameters, match_level: bool, long_tails: bool = False
    ) -> None:
        self._clip, self._parameters, self._long_tails = clip, parameters, long_tails
        self._hearing = hearing = parameters.hearing
        self._n_frames = n_frames = clip.pressure_pa.shape[-2]
        self._segments = stages.split_into_segments(n_frames, clip.frame_rate_hz, hearing)
        xp = array_namespace(clip.pressure_pa)

        # Pressures are divided by their peak, so that their squares fit in float32.
        channels = clip.pressure_pa[..., : clip.planes.n_channels, :, :]
        self._scale = 1 / peak_scale(channels, n_axes=3)[..., 0, :, :]
        is_short = n_frames <= stages.MAX_CACHED_FRAMES
        blocks = [slice(None)] if is_short else [segment.frames for segment in self._segments]
        powers = [self._mean_power(slice(None))] if is_short else map(self._mean_power, blocks)
        frame_energy = xp.concatenate([stages.mean_band_energy(p, hearing) for p in powers], -2)
        self._find_silence(frame_energy)
        n_sounding = n_frames * self._sounding_share(slice(0, n_frames))

        if match_level:
            level = sum_over_time(frame_energy) / n_sounding
            self._gain = 1 / xp.where(level > 0, level, 1)
        else:  # This undoes the division by the peak, and divides by the nominal energy.
            self._gain = (
                1 / stages.energy_at_level(hearing.nominal_db_spl) ** 0.5 / self._scale
            ) ** 2
        self._cached = [self._from_power(power) for power in powers] if is_short else None

        self._adaptation = hearing.nominal_loudness**-hearing.loudness_adaptation
        if match_level:
            sums = sum(sum_over_time(self._energy_and_loudness(block)[1]) for block in blocks)
            mean = apply_matrix(sums, parameters.importance[:, None]) / n_sounding
            self._adaptation = mean.clip(min=_MIN_MEAN_LOUDNESS) ** -hearing.loudness_adaptation

    def __iter__(self) -> Iterator[tuple[slice, Views]]:
        for segment in self._segments:
            views = self._views(segment).items()
            yield segment.frames, {name: view[..., None, :, :] for name, view in views}

    def _views(self, segment: Segment) -> Views:
        hearing, frame_rate_hz = self._hearing, self._clip.frame_rate_hz
        energy, loudness = self._energy_and_loudness(segment.with_context)
        adapted = stages.blur_bands(loudness, hearing.spread_bands) * self._adaptation
        views = stages.temporal_views(adapted, hearing, frame_rate_hz, self._smooth)
        views |= self._further_views(views["loudness"], energy, segment.with_context)
        views = {name: segment.without_context(view) for name, view in views.items()}
        ones = array_namespace(loudness).ones_like(views["loudness"][..., :1])
        fade = stages.fade_in_place(ones, segment.frames, self._clip, hearing)
        for name, view in self._parameters.views.items():
            if view.faded:
                views[name] = views[name] * fade
        share = self._sounding_share(segment.frames)
        views["contrast"] = stages.spectral_contrast(
            segment.without_context(loudness), share, hearing
        )
        views = {name: view for name, view in views.items() if name in self._parameters.views}
        if self._long_tails:
            with_tails = self._filtfilt(adapted, hearing.loudness_s, _N_TIME_CONSTANTS_FOR_SIGN)
            views["loudness_with_tails"] = segment.without_context(with_tails)
        return views

    def _further_views(self, loudness: Array, energy: Array, frames: slice) -> Views:
        if self._clip.planes.n_channels == 1:
            return {}
        balance, width = self._as_loudness(
            loudness,
            energy,
            self._plane_energy(0, frames) - energy,
            self._plane_energy(self._clip.planes.side, frames),
        )
        return {"balance": balance, "width": width}

    def _as_loudness(self, loudness: Array, energy: Array, *parts: Array) -> list[Array]:
        """Each part's share of the energy, smoothed over ``spatial_s``, times the loudness."""
        spatial_s = self._parameters.own_constants["spatial_s"]
        threshold = 10 ** (self._hearing.floor_db / 10)
        loudness_per_energy = loudness / (self._smooth(energy, spatial_s)[0] + threshold)
        return [loudness_per_energy * self._smooth(part, spatial_s)[0] for part in parts]

    def _find_silence(self, frame_energy: Array) -> None:
        """auditory-v1 counts silence like any other frame."""

    def _sounding_share(self, frames: slice) -> Array:
        return 1.0

    def _smooth(self, values: Array, *time_constants_s: float) -> list[Array]:
        return [self._filtfilt(values, each, _N_TIME_CONSTANTS) for each in time_constants_s]

    def _filtfilt(self, values: Array, time_constant_s: float, n_time_constants: int) -> Array:
        """A one-pole low-pass, run forward and then backward from the state in which it ended."""
        both_ways = exponential_filter(time_constant_s * self._clip.frame_rate_hz, n_time_constants)
        n_padding = both_ways.half_length
        before = repeated(values[..., :1, :], n_padding)
        forward_taps = both_ways.taps[None, : n_padding + 1]
        recent = ..., slice(-n_padding - 1, None), slice(None)
        history = array_namespace(values).concatenate([before, values[recent]], -2)[recent]
        end_state = constant_times(forward_taps / forward_taps.sum(), history)
        return convolve(before, values, repeated(end_state, n_padding), both_ways)[0]

    def _power(self, plane: int, frames: slice) -> Array:
        return square_in_place(self._clip.pressure_pa[..., plane, frames, :] * self._scale)

    def _mean_power(self, frames: slice) -> Array:
        if self._clip.planes.n_channels == 1:
            return self._power(0, frames)
        return (self._power(0, frames) + self._power(1, frames)) * 0.5

    def _plane_energy(self, plane: int, frames: slice) -> Array:
        return stages.band_energy(self._power(plane, frames), self._gain, self._hearing)

    def _from_power(self, power: Array) -> tuple[Array, Array]:
        """Return the band energy and the loudness."""
        energy = stages.band_energy(power, self._gain, self._hearing)
        return energy, stages.specific_loudness(energy, self._hearing)

    def _energy_and_loudness(self, frames: slice) -> tuple[Array, Array]:
        if self._cached is None:
            return self._from_power(self._mean_power(frames))
        ((energy, loudness),) = self._cached
        return energy[..., frames, :], loudness[..., frames, :]


@dataclass(frozen=True)
class _ConstantsV2:
    pitch_low_hz: float
    pitch_high_hz: float
    """The bands in which periodicity is measured."""
    pitch_floor_db: float
    """A band that is this far below the clip's mean has too little energy to have a pitch."""
    pitch_knee: float
    """The pitch view's pooled difference ``x`` saturates, as ``x / (1 + x / pitch_knee)``."""
    lead_limit_hz: float
    """Lead and width fade out above this frequency, where the ears stop comparing phases."""
    spatial_s: float
    """Differences between the channels are smoothed over this time, as in auditory-v1."""
    spatial_spread_bands: float
    """Balance and width are blurred over this many bands."""
    silence_db: float
    silence_s: float
    """Silence is ``silence_db`` below the loud parts, after smoothing over ``silence_s``."""


class MapV2(MapV1):
    """The map of auditory-v2, which skips long silences and has five more views."""

    def __init__(self, clip: ClipFrames, parameters: Parameters, match_level: bool) -> None:
        self._constants = _ConstantsV2(**parameters.own_constants)
        super().__init__(clip, parameters, match_level)

    def _views(self, segment: Segment) -> Views:
        views, share = super()._views(segment), self._sounding_share(slice(0, self._n_frames))
        for name, view in views.items():
            settings = self._parameters.views[name]
            if settings.long_term:
                view = sum_over_time(view) / view.shape[-2]
            # This turns a mean over all frames into a mean over the frames with sound.
            views[name] = view * share ** (-1 / settings.pooling)
        return views

    def _further_views(self, loudness: Array, energy: Array, frames: slice) -> Views:
        views = self._periodicity_views(energy, frames)
        planes = self._clip.planes
        if planes.n_channels == 1:
            return views
        balance, width, lead = self._as_loudness(
            loudness,
            energy,
            self._plane_energy(0, frames) - energy,
            self._plane_energy(planes.side, frames),
            2 * self._plane_energy(planes.quadrature, frames) - energy,
        )
        blur = gaussian_band_filter(self._constants.spatial_spread_bands, N_BANDS)
        low_pass = 1 / (1 + (CENTRES_HZ / self._constants.lead_limit_hz) ** 4)
        balance = apply_matrix(balance, blur)
        return views | {
            "balance": balance,
            "pan": balance,
            "width": apply_matrix(width, blur * low_pass),
            "lead": lead * constant_like(low_pass, lead),
        }

    def _periodicity_views(self, energy: Array, frames: slice) -> Views:
        """From each band's normalised autocorrelation at the comb filter's delay."""
        hearing, constants = self._hearing, self._constants
        first, last = np.searchsorted(CENTRES_HZ, (constants.pitch_low_hz, constants.pitch_high_hz))
        blur = gaussian_band_filter(hearing.spread_bands, N_BANDS)[:, first:last]
        comb = apply_matrix(self._plane_energy(self._clip.planes.comb, frames), 2 * blur)
        energy = apply_matrix(energy, blur)
        correlation = (comb - energy) / (energy + 10 ** (constants.pitch_floor_db / 10))
        fast, slow = self._smooth(correlation, hearing.fast_s, hearing.slow_s)
        to_all_bands = np.eye(last - first, N_BANDS, first, dtype=np.float32)
        return {
            "pitch": apply_matrix(fast - slow, to_all_bands),
            "tones": apply_matrix(correlation, to_all_bands),
        }

    def _find_silence(self, frame_energy: Array) -> None:
        (smoothed,) = self._smooth(frame_energy, self._constants.silence_s)
        self._presence = stages.sound_presence(smoothed, self._constants.silence_db)

    def _sounding_share(self, frames: slice) -> Array:
        return sum_over_time(self._presence[..., frames, :]) / (frames.stop - frames.start)

    def _smooth(self, values: Array, *time_constants_s: float) -> list[Array]:
        return smooth(
            values, *time_constants_s, frame_rate_hz=self._clip.frame_rate_hz, n_time_constants=6
        )
