"""The map of auditory-v3, the current metric.

Each channel's band energy is divided by the level of the whole clip, and compressed into loudness.
Two groups of views are made from that.

The *core* hears ordinary damage, channel by channel: ``loudness``, ``modulation``, ``decay`` and
``envelope`` (see ``stages.temporal_views``), and ``contrast``.

The *detectors* each hear one rare fault that the core would underrate:

- ``events``: one click or one mute, up to the very ends of the clip.
- ``bandwidth``: treble that is lost, however faint it was.
- ``pitch`` and ``tones``: wow and flutter, and a steady tone.
- ``width`` and ``lead``: a change of correlation or of delay between channels.

To add a view, compute it in ``_segment_views`` and give it an entry in the parameter file. That
changes the scores, so after a release it needs a new version, and this map moves to ``_frozen``.
A new version is named in ``PARAMETER_SETS`` and in ``_scoring.recipe``.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
from numpy.typing import NDArray

from skpercept.hearing._arrays import (
    Array,
    apply_matrix,
    array_namespace,
    constant_like,
    mean_over_channels,
    peak_scale,
    safe_root,
    sum_over_time,
)
from skpercept.hearing._auditory import stages
from skpercept.hearing._auditory.parameters import N_BANDS, Parameters, View
from skpercept.hearing._auditory.stages import CENTRES_HZ, ClipFrames, Segment, Views
from skpercept.hearing._filters import gaussian_band_filter, repeated, smooth
from skpercept.hearing._spectra import Planes, channel_pairs

# An exponential window is cut off after this many time constants, at 2% of its peak.
_N_TIME_CONSTANTS = 4
# Every metric takes the gains of a mixture from this version, so that its scores stay pinned.
MIXTURE_PARAMETER_SET = "auditory-v3"


@dataclass(frozen=True)
class _Constants:
    """What this map adds to the constants in ``Hearing``."""

    silence_db: float
    silence_s: float
    """Silence is ``silence_db`` below the loud parts, after smoothing over ``silence_s``."""
    quietest_db_spl: float
    """A clip below this level is not amplified to the usual one, but fades toward silence."""
    min_mean_loudness: float
    """The adaptation to a clip's mean loudness stops here, so that a faint residue stays faint."""
    end_hold_s: float
    """The duration at each end of a clip over which ``events`` holds its highest value."""
    bandwidth_floor_db: float
    """A band counts as half present when it is this far below the clip's mean band."""
    pitch_floor_db: float
    """A band that is this far below the clip's mean band has too little energy to have a pitch."""


class AuditoryMap:
    """The views of one clip, or of a batch of clips. Iterating gives those of each segment."""

    def __init__(self, clip: ClipFrames, parameters: Parameters, match_level: bool) -> None:
        self._clip, self._parameters, self._hearing = clip, parameters, parameters.hearing
        self._constants = _Constants(**parameters.own_constants)
        self._match_level = match_level
        self._smooth = partial(
            smooth, frame_rate_hz=clip.frame_rate_hz, n_time_constants=_N_TIME_CONSTANTS
        )
        self._n_frames = n_frames = clip.pressure_pa.shape[-2]
        self._segments = stages.split_into_segments(n_frames, clip.frame_rate_hz, self._hearing)
        is_short = n_frames <= stages.MAX_CACHED_FRAMES
        self._blocks = [slice(None)] if is_short else [each.frames for each in self._segments]

        self._cached_power = self._channel_power(slice(None)) if is_short else None
        powers = [self._cached_power] if is_short else map(self._channel_power, self._blocks)
        # All channels share one gain, so a change of their balance is not removed.
        frame_energy = array_namespace(clip.pressure_pa).concatenate(
            [mean_over_channels(stages.mean_band_energy(power, self._hearing)) for power in powers],
            -2,
        )
        (smoothed,) = self._smooth(
            frame_energy / peak_scale(frame_energy, 2), self._constants.silence_s
        )
        self._presence = stages.sound_presence(smoothed, self._constants.silence_db)
        self._n_sounding = sum_over_time(self._presence)
        # The mean band energy of the frames that have sound, in Pa squared.
        self.level = sum_over_time(frame_energy) / self._n_sounding
        self._gain = self._level_gain()
        self._cached: tuple[Array, Array] | None = None

    def _level_gain(self) -> Array:
        """The gain on band energy, which gives a clip of any ordinary level a mean of 1."""
        if not self._match_level:
            return 1 / stages.energy_at_level(self._hearing.nominal_db_spl)
        return _matching_gain(self.level, self._parameters)

    def _adaptation(self) -> Array:
        """The gain on loudness that stops a sparse spectrum from diluting a difference."""
        mean = self._hearing.nominal_loudness
        if self._match_level:
            sums = sum(sum_over_time(self._energy_and_loudness(each)[1]) for each in self._blocks)
            mean = apply_matrix(mean_over_channels(sums), self._parameters.importance[:, None])
            mean = (mean / self._n_sounding).clip(min=self._constants.min_mean_loudness)
        return mean**-self._hearing.loudness_adaptation

    def __iter__(self) -> Iterator[tuple[slice, Views]]:
        # The loudness is computed only now, because ``is_faint`` needs no more than the level.
        if self._cached_power is not None:
            self._cached = self._from_power(self._cached_power)
            self._cached_power = None
        adaptation = self._adaptation()
        for segment in self._segments:
            yield segment.frames, self._segment_views(segment, adaptation)

    def _segment_views(self, segment: Segment, adaptation: Array) -> Views:
        hearing, frames = self._hearing, segment.frames
        energy, loudness = self._energy_and_loudness(segment.with_context)
        adapted = stages.blur_bands(loudness, hearing.spread_bands) * adaptation
        views = stages.temporal_views(adapted, hearing, self._clip.frame_rate_hz, self._smooth)
        views |= self._periodicity_views(energy, segment.with_context)
        views = {name: segment.without_context(view) for name, view in views.items()}

        events = views["events"][..., self._parameters.views["events"].bands]
        views["events"] = self._hold_ends(events, frames)

        energy, loudness = segment.without_context(energy), segment.without_context(loudness)
        n_sounding = sum_over_time(self._presence[..., frames, :])
        sounding_share = n_sounding / (frames.stop - frames.start)
        views["contrast"] = stages.spectral_contrast(loudness, sounding_share, hearing)
        views["bandwidth"] = sounding_share * self._bandwidth(energy, n_sounding, frames)
        if self._clip.planes.n_pairs:
            views |= self._spatial_views(energy, views["loudness"], frames)
        return {
            name: self._finish(view, self._parameters.views[name], frames)
            for name, view in views.items()
        }

    def _finish(self, values: Array, view: View, frames: slice) -> Array:
        """Apply what the parameter file says about a view."""
        if view.long_term:
            values = sum_over_time(values) / values.shape[-2]
        # Long silences must not dilute a difference. Dividing by the share of frames with sound
        # turns the later mean over all frames into a mean over those frames.
        values = values * (self._n_sounding / self._n_frames) ** (-1 / view.pooling)
        if view.faded:
            stages.fade_in_place(values, frames, self._clip, self._hearing)
        return values

    def _hold_ends(self, events: Array, frames: slice) -> Array:
        """Give the frames at each end of the clip the highest value among them.

        The outermost frames hold only a few milliseconds of the clip. If a codec drops those, the
        frames become silent, and would count as a mute. Holding the highest value prevents that,
        and a pop at either end still counts in full.
        """
        xp, n_frames = array_namespace(events), events.shape[-2]
        n_held = min(round(self._constants.end_hold_s * self._clip.frame_rate_hz), n_frames // 2)
        n_first = n_held if frames.start == 0 else 0
        n_last = n_held if frames.stop == self._n_frames else 0

        def held(part: Array) -> Array:
            n_repeats = part.shape[-2]
            return repeated(xp.amax(part, -2, keepdims=True), n_repeats) if n_repeats else part

        first, last = events[..., :n_first, :], events[..., n_frames - n_last :, :]
        middle = events[..., n_first : n_frames - n_last, :]
        return xp.concatenate([held(first), middle, held(last)], -2)

    def _bandwidth(self, energy: Array, n_sounding: Array, frames: slice) -> Array:
        """Near 1 for each high band that has any audible energy, and 0 for an empty one."""
        # The click where a clip was cut has treble of its own, which the fade leaves out.
        copy = 1 * mean_over_channels(energy)  # This copies a NumPy array and a tensor alike.
        total = sum_over_time(stages.fade_in_place(copy, frames, self._clip, self._hearing))
        untilted = total * constant_like(_inverse_tilt(self._parameters), total)
        mean = untilted[..., self._parameters.views["bandwidth"].bands] / (n_sounding + 1e-6)
        floor = 10 ** (self._constants.bandwidth_floor_db / 10)
        # The small constant keeps the gradient of the root finite.
        return (mean / (mean + floor) + 1e-4) ** 0.5 - 1e-2

    def _periodicity_views(self, energy: Array, frames: slice) -> Views:
        """From each band's normalised autocorrelation at the comb filter's delay.

        The comb filter's output has the band's energy times ``(1 + correlation) / 2``. ``tones`` is
        that correlation, and ``pitch`` is its fast change.
        """
        blur, comb = _pitch_bands(self._parameters), self._clip.planes.comb
        comb_energy = apply_matrix(self._plane_energy(slice(comb, comb + 1), frames), blur)
        energy = apply_matrix(mean_over_channels(energy), blur)
        floor = 10 ** (self._constants.pitch_floor_db / 10)
        correlation = (2 * comb_energy - energy) / (energy + floor)
        fast, slow = self._smooth(correlation, self._hearing.fast_s, self._hearing.slow_s)
        return {"pitch": fast - slow, "tones": correlation}

    def _spatial_views(self, energy: Array, loudness: Array, frames: slice) -> Views:
        """Each pair's phase relation in the low bands, weighted by the pair's loudness.

        The side signal's share of the energy is 0 for equal channels and 1 for opposite ones. The
        quadrature signal's share is a half unless one channel leads.
        """
        planes, low = self._clip.planes, (..., self._parameters.views["width"].bands)
        pair_energy = _pair_mean(energy[low], planes)
        threshold = 10 ** (self._hearing.floor_db / 10)
        weight = _pair_mean(loudness[low], planes) / (pair_energy + threshold)
        side = self._plane_energy(slice(planes.side, planes.comb), frames)[low]
        quadrature = self._plane_energy(slice(planes.quadrature, None), frames)[low]
        return {"width": side * weight, "lead": (2 * quadrature - pair_energy) * weight}

    def _channel_power(self, frames: slice) -> Array:
        pressure = self._clip.pressure_pa[..., : self._clip.planes.n_channels, frames, :]
        return pressure * pressure

    def _plane_energy(self, planes: slice, frames: slice) -> Array:
        pressure = self._clip.pressure_pa[..., planes, frames, :]
        return stages.band_energy(pressure * pressure, self._gain, self._hearing)

    def _from_power(self, power: Array) -> tuple[Array, Array]:
        """Return the band energy and the loudness."""
        energy = stages.band_energy(power, self._gain, self._hearing)
        return energy, stages.specific_loudness(energy, self._hearing)

    def _energy_and_loudness(self, frames: slice) -> tuple[Array, Array]:
        if self._cached is None:
            return self._from_power(self._channel_power(frames))
        energy, loudness = self._cached
        return energy[..., frames, :], loudness[..., frames, :]


def _quietest_level(parameters: Parameters) -> float:
    """The lowest mean band energy, in Pa squared, that level matching brings to the usual level."""
    return stages.energy_at_level(parameters.own_constants["quietest_db_spl"])


def _matching_gain(level: Array, parameters: Parameters) -> Array:
    """The gain on energy that brings a level to 1, unless it is below the quietest level.

    Below that, this is a downward expander with a ratio of 2. A constant gain there would leave
    the loss a steep gradient for a residue that nobody can hear.
    """
    quietest_level = _quietest_level(parameters)
    return (level / quietest_level).clip(max=1) / level.clip(min=quietest_level)


def mixture_gain(level: Array, parameters: Parameters) -> Array:
    """Return the one gain on pressure that brings a ``mixture_level`` to the nominal level.

    Sources that are multiplied by it, and then mapped without level matching, keep their levels
    relative to each other. The gain has the shape ``(..., 1, 1, 1)``.
    """
    nominal_level = stages.energy_at_level(parameters.hearing.nominal_db_spl)
    return safe_root(nominal_level * _matching_gain(level, parameters))


def mixture_level(sources: Iterable[ClipFrames], parameters: Parameters) -> Array:
    """Return the sum of the sources' mean band energies, in Pa squared."""
    level = 0
    for pressure_pa, planes, _ in sources:
        channels = pressure_pa[..., : planes.n_channels, :, :]
        energy = stages.mean_band_energy(sum_over_time(channels * channels), parameters.hearing)
        level = level + mean_over_channels(energy) / pressure_pa.shape[-2]
    return level


def gradient_weight(reference_level: Array, test_level: Array, parameters: Parameters) -> Array:
    """Return a factor on the gradient of a distance, from the levels that were matched.

    Level matching amplifies a quiet test by up to 100, and its gradient with it. If the reference
    is silent, training leads the test to just that level, and the item would swamp its batch. So
    there the factor undoes the amplification. Elsewhere it is 1.
    """
    quietest = _quietest_level(parameters)
    nominal = stages.energy_at_level(parameters.hearing.nominal_db_spl)
    weight = (test_level.clip(quietest, nominal) / nominal) ** 0.5
    return array_namespace(weight).where(reference_level < quietest, weight, 1)


def is_faint(clip: ClipFrames, parameters: Parameters) -> bool:
    """Return whether a single clip is too quiet for its level to be matched."""
    quietest_level = _quietest_level(parameters)
    # Leaving silence out only raises the level, so the start of most clips settles it quickly.
    start = clip.pressure_pa[: clip.planes.n_channels, : stages.MAX_CACHED_FRAMES]
    energy = stages.mean_band_energy(sum_over_time(start * start), parameters.hearing).mean()
    if energy / clip.pressure_pa.shape[-2] >= quietest_level:
        return False
    return bool(AuditoryMap(clip, parameters, match_level=True).level < quietest_level)


def _pair_mean(values: Array, planes: Planes) -> Array:
    first, second = channel_pairs(values, planes)
    return (first + second) * 0.5


@cache
def _inverse_tilt(parameters: Parameters) -> NDArray:
    return (CENTRES_HZ / 1000) ** (-parameters.hearing.tilt_db_per_octave / (10 * np.log10(2)))


@cache
def _pitch_bands(parameters: Parameters) -> NDArray:
    """The matrix that blurs a frame over its bands, and keeps those that have a pitch."""
    blur = gaussian_band_filter(parameters.hearing.spread_bands, N_BANDS)
    return blur[:, parameters.views["pitch"].bands].copy()
