"""From a signal and its timeline to frames of band pressure."""

import math
from functools import cache

import numpy as np
from numpy.typing import NDArray

from skpercept._scoring.frames import BLOCK_FRAMES
from skpercept._scoring.settings import Settings
from skpercept.audio import Signal, Timeline, limits
from skpercept.hearing import mono_as_stereo, rumble_filter, sliding_windows

# Frames are transformed about this many samples at a time, which fit in the processor's caches.
_CHUNK_SAMPLES = 2**18
# Removing the offset from a constant signal leaves rounding errors. Below this power, relative to
# the signal's peak, what is left counts as silence.
ROUNDING_POWER = 1e-12


@cache
def keep_freed_memory() -> None:
    """Make glibc's allocator keep freed memory for the next pair. Only the first call acts.

    By default it returns arrays of our size to the system, and the page faults on their next use
    can take half of a pair's time. After it has freed one large block, it keeps blocks up to that
    size (see M_MMAP_THRESHOLD in mallopt(3)). This block is never written, so it uses no memory.
    """
    np.empty(30 << 20, np.uint8)


class _WithoutRumble(Signal):
    """The samples ``first`` to ``last`` of a signal, without their DC offset and their rumble.

    Only the part that is scored is filtered, so that a delayed copy gives exactly the same samples.
    """

    def __init__(self, signal: Signal, first: int, last: int) -> None:
        vars(self).update(vars(signal))
        self._first, self._last = first, last
        self._filter = rumble_filter(signal.sample_rate)
        step = max(1, limits.BLOCK_SAMPLES // self._filter.factor) * self._filter.factor
        blocks = (signal.read(start, min(start + step, last)) for start in range(first, last, step))
        decimated = np.concatenate([self._filter.decimate(block) for block in blocks], axis=1)
        self._rumble = self._filter.low_pass(decimated)

    def read(self, start: int, stop: int) -> NDArray:
        # The rumble is interpolated for whole intervals, so ``out`` begins at or before ``start``.
        factor = self._filter.factor
        intervals = np.arange(
            (start - self._first) // factor, math.ceil((stop - self._first) / factor)
        )
        origin = self._first + int(intervals[0]) * factor
        out = self._filter.interpolate(self._rumble.take(intervals, axis=1, mode="clip"))
        first, last = (min(max(end, start), stop) for end in (self._first, self._last))
        inside = out[:, first - origin : last - origin]
        np.subtract(super().read(first, last), inside, out=inside)
        out[:, : first - origin] = out[:, last - origin :] = 0
        return out[:, start - origin : stop - origin]


def fill_frames(out: NDArray, signal: Signal, timeline: Timeline, settings: Settings) -> float:
    """Write a signal's band pressures into ``out``, and return its level in dBFS.

    ``out`` is ``(n_planes, n_frames, n_bands)``. It can be stereo although the signal is mono.
    """
    own = out[: settings.planes(signal.n_channels).size]
    # Scaling by a power of two is exact, and keeps the powers of any clip within float32's range.
    gain = 2.0 ** -math.frexp(max(signal.peak, 1e-30))[1]
    _fill_powers(own, signal, timeline, settings, gain)

    power = float(settings.bands(signal.sample_rate).mean_power(own[: signal.n_channels]))
    if settings.remove_rumble and power < ROUNDING_POWER:
        power = own[:] = 0.0
    full_scale = 1.0
    if settings.match_level:
        peak = signal.peak if timeline == Timeline(signal.n_samples) else timeline.peak(signal)
        full_scale = max(peak, 1e-30) if peak else 1.0
    np.sqrt(own, out=own)
    own *= np.float32(settings.full_scale_pa / (gain * full_scale))
    if len(own) < len(out):
        copy_planes(own, out)
    return 10 * math.log10(power / gain**2) if power else -math.inf


def _fill_powers(
    out: NDArray, signal: Signal, timeline: Timeline, settings: Settings, gain: float
) -> None:
    bands = settings.bands(signal.sample_rate, signal.n_channels)
    starts = settings.frame_starts(timeline.n_samples, signal.sample_rate)
    first = max(0, min(start + delay for start, _, delay in timeline.segments()))
    last = min(signal.n_samples, max(stop + delay for _, stop, delay in timeline.segments()))
    if settings.remove_rumble and first < last:
        signal = _WithoutRumble(signal, first, last)

    chunk_frames = max(2, _CHUNK_SAMPLES // bands.length // signal.n_channels)
    for frames, samples, offsets in timeline.blocks(signal, starts, bands.length):
        # Evenly spaced frames are a view of the samples. Uneven ones have to be copied.
        hops = np.diff(offsets)
        is_even = len(hops) > 0 and hops.min() == hops.max() > 0
        windows = sliding_windows(samples, bands.length, int(hops[0]) if is_even else 1)
        for start in range(0, len(offsets), chunk_frames):
            chunk = slice(start, start + chunk_frames)
            framed = windows[:, chunk] if is_even else windows[:, offsets[chunk]]
            n_frames = framed.shape[1]
            if n_frames == 1:  # BLAS would round a single frame differently.
                framed = framed[:, [0, 0]]
            powers = [planes[:, :n_frames] for planes in bands.powers(framed, gain)]
            np.concatenate(powers, out=out[:, frames][:, chunk])


def copy_planes(planes: NDArray, out: NDArray) -> None:
    """Copy a clip's frames. If only ``out`` is stereo, both its channels get the mono sound."""
    for start in range(0, out.shape[1], BLOCK_FRAMES):
        block = planes[:, start : start + BLOCK_FRAMES]
        out[:, start : start + BLOCK_FRAMES] = (
            block if len(planes) == len(out) else mono_as_stereo(block)
        )
