"""From a placed signal to its frames of band pressure."""

import math

import numpy as np
from numpy.typing import NDArray

from skpercept._scoring.settings import Settings
from skpercept.audio import Signal, Timeline, limits
from skpercept.hearing import Planes, _rumble, as_stereo, windows

# Few enough samples to stay in the processor's caches.
_CHUNK_SAMPLES = 2**18
# What rounding leaves of a constant, as a share of the power at full scale.
ROUNDING_POWER = 1e-12

# glibc hands freed memory back to the system and faults it in again for the next pair, which can
# take half of the time. Once it has freed a block this large, it keeps twice as much. No page of
# the block is touched.
np.empty(30 << 20, np.uint8)


class _WithoutRumble(Signal):
    """The part of a signal from ``first`` to ``last``, less its offset and rumble.

    Only the part that is scored is filtered, so that a delayed copy gives the very same samples.
    """

    def __init__(self, signal: Signal, first: int, last: int) -> None:
        vars(self).update(vars(signal))
        self._first, self._last = first, last
        self._spacing = _rumble.knot_spacing(signal.sample_rate)
        step = max(1, limits.BLOCK_SAMPLES // self._spacing) * self._spacing
        blocks = (signal.read(at, min(at + step, last)) for at in range(first, last, step))
        pulls = np.concatenate([_rumble.pulls(block, self.sample_rate) for block in blocks], 1)
        self._ends = _rumble.slow_part(pulls, self.sample_rate)

    def read(self, start: int, stop: int) -> NDArray:
        # Whole runs are worked out, in one array that has room for silence at either end.
        runs = np.arange(
            (start - self._first) // self._spacing, -((self._first - stop) // self._spacing)
        )
        begin = self._first + int(runs[0]) * self._spacing
        out = _rumble.between_knots(self._ends.take(runs, axis=1, mode="clip"), self.sample_rate)
        first, last = (min(max(end, start), stop) - begin for end in (self._first, self._last))
        np.subtract(
            super().read(first + begin, last + begin), out[:, first:last], out=out[:, first:last]
        )
        out[:, :first] = out[:, last:] = 0
        return out[:, start - begin : stop - begin]


def fill_frames(out: NDArray, signal: Signal, timeline: Timeline, settings: Settings) -> float:
    """Write a signal's pressures into ``(n_planes, n_frames, n_bands)``; return its level in dB."""
    rate = signal.sample_rate
    bands, starts = settings.bands(rate), settings.frame_starts(timeline.n_samples, rate)
    own = out[: Planes(signal.n_channels, settings.fine_structure).size]
    # Scaling by a power of two is exact, and keeps the powers of any clip within float32.
    gain = 2.0 ** -int(np.frexp(max(signal.peak, 1e-30))[1])
    first = max(0, min(start + delay for start, _, delay in timeline.segments()))
    last = min(signal.n_samples, max(stop + delay for _, stop, delay in timeline.segments()))
    heard = (
        _WithoutRumble(signal, first, last) if settings.remove_rumble and first < last else signal
    )
    step = max(2, _CHUNK_SAMPLES // bands.length // signal.n_channels)
    for frames, samples, offsets in timeline.blocks(heard, starts, bands.length):
        hops = np.diff(offsets)
        even = len(hops) and hops.min() == hops.max() > 0
        every = windows(samples, bands.length, int(hops[0]) if even else 1)
        for at in range(0, len(offsets), step):
            n_frames = min(step, len(offsets) - at)
            some = every[:, at : at + step] if even else every[:, offsets[at : at + step]]
            # A lone frame would take another path through BLAS, which rounds otherwise.
            powers = bands.powers(some if n_frames > 1 else some[:, [0, 0]], gain)
            own[:, frames][:, at : at + step] = powers[:, :n_frames]

    power = float(bands.mean_power(own))
    if settings.remove_rumble and power < ROUNDING_POWER:
        power = own[:] = 0.0
    peak = 0.0
    if settings.match_level:
        peak = signal.peak if timeline == Timeline(signal.n_samples) else timeline.peak(signal)
    np.sqrt(own, out=own)
    own *= np.float32(settings.full_scale_pa / (gain * (max(peak, 1e-30) if peak else 1.0)))
    if len(own) < len(out):
        copy_planes(own, out)
    return 10 * math.log10(power / gain**2) if power else -math.inf


def copy_planes(planes: NDArray, out: NDArray) -> None:
    """Copy a clip's frames, in blocks. Mono among stereo is the same sound in both ears."""
    for start in range(0, out.shape[1], 8192):
        block = planes[:, start : start + 8192]
        out[:, start : start + 8192] = block if len(planes) == len(out) else as_stereo(block)
