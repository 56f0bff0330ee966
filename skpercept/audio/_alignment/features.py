"""What alignment looks at: one channel of a clip, its energy, and the changes in its spectrum."""

from collections.abc import Iterator
from functools import cache, cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from skpercept.audio._alignment import fourier
from skpercept.audio._reading import limits
from skpercept.audio._reading.signal import Signal

# Alignment listens at about 8 kHz, which every channel passes. A sample at that rate is a tick.
_TICK_RATE_HZ = 8000
HOP_TICKS = 64
N_BANDS = 32
_FRAME_TICKS = 256
# A change is taken from so many hops before to as many after. Faster ones do not survive a room.
_SPAN_HOPS = 3
# Matrix products go this many hops at a time, which is too few for BLAS to wake its threads.
_BATCH = 16


class AlignmentFeatures:
    """A signal as alignment sees it, in hops of about 8 ms. A reference's serves all its tests."""

    def __init__(self, signal: Signal) -> None:
        self.signal = signal
        self.tick = max(1, round(signal.sample_rate / _TICK_RATE_HZ))
        self.hop = HOP_TICKS * self.tick
        self.n_hops = -(-signal.n_samples // self.hop)

    def waveform(self, start: int, stop: int) -> NDArray:
        """One channel, with silence outside the clip. Do not modify."""
        if self.signal.is_long:
            return self._mixed(self.signal.read(start, stop))
        return stretch(self._whole, start, stop)

    @cached_property
    def _whole(self) -> NDArray:
        return self._mixed(self.signal.read(0, self.signal.n_samples))

    def _mixed(self, block: NDArray) -> NDArray:
        mixed = block[0] + block[1] if len(block) == 2 and self._sum_survives else block[0]
        peak = self.signal.peak  # Products of powers must fit in float32.
        return mixed if 1e-3 < peak < 1e3 else mixed / np.float32(max(peak, 1e-30))

    @cached_property
    def _sum_survives(self) -> bool:
        together = apart = 0.0
        for first, last in self.blocks(0, self.n_hops):
            block = self.signal.read(first * self.hop, min(last * self.hop, self.signal.n_samples))
            left, right = block[:, ::61].astype(np.float64)
            together += np.square(left + right).sum()
            apart += np.square(left - right).sum()
        return together >= 0.05 * apart

    def blocks(self, first: int, last: int) -> Iterator[tuple[int, int]]:
        """Runs of hops that are short enough to read at once."""
        step = _BATCH * max(1, limits.BLOCK_SAMPLES // (_BATCH * self.hop))
        return ((start, min(start + step, last)) for start in range(first, last, step))

    def hops(self, first: int, last: int, delay: int = 0) -> NDArray:
        """The waveform in rows, ``(last - first, hop)``."""
        start = first * self.hop + delay
        return self.waveform(start, start + (last - first) * self.hop).reshape(-1, self.hop)

    @cached_property
    def moments(self) -> NDArray:
        """Each hop's sum, and its sum of squares."""
        whole = self.signal.n_samples // self.hop  # The last hop is apart, since padding copies.
        parts = (self.hops(*run) for run in (*self.blocks(0, whole), (whole, self.n_hops)))
        ones = np.ones(self.hop, dtype=np.float32)
        return np.hstack([(np.vecdot(rows, ones), np.vecdot(rows, rows)) for rows in parts])

    @cached_property
    def energy(self) -> NDArray:
        """Each hop's energy about its own mean, which leaves out an offset and rumble."""
        return np.maximum(self.moments[1] - self.moments[0] ** 2 / self.hop, 0)

    @cached_property
    def rises(self) -> NDArray:
        """How far the level rises around each hop, which is highest at onsets."""
        level = np.sqrt(np.sqrt(np.convolve(self.energy, np.array([1, 2, 1], np.float32))))
        return np.convolve(level, np.array([1, 1, 1, 0, -1, -1, -1], np.float32))[
            4 : self.n_hops + 4
        ]

    def sounding_s(self, start: int, stop: int, *, floor_db: float) -> float:
        """For how long, between two samples, the clip is within ``floor_db`` of its mean level."""
        hops = self.energy[max(0, round(start / self.hop)) : max(0, round(stop / self.hop))]
        n_sounding = np.count_nonzero(hops > self.energy.mean() * 10 ** (floor_db / 10))
        return float(n_sounding * self.hop / self.signal.sample_rate)

    @cached_property
    def changes(self) -> NDArray:
        """``(n, N_BANDS)``: how each band's level moves in each hop, then a few hops of zeros.

        A change is a share of the level, so a fixed filter or a slow gain leaves it alone. A floor
        near each band's recent mean hides what noise and reverberation would hide. A hop with
        sound has a length of about 1, however sharp its changes are.
        """
        n_batches = -(-self.n_hops // _BATCH)
        levels: NDArray = np.empty((n_batches, _BATCH, N_BANDS), dtype=np.float32)
        for first, last in self.blocks(0, n_batches * _BATCH):
            levels[first // _BATCH : last // _BATCH] = self._band_energies(first, last)
        means = np.ones(_BATCH, dtype=np.float32) @ levels / _BATCH
        floor = 0.5 * moving_average(means, 15) + 0.03 * means.mean(axis=0) + 1e-3 * means.mean()
        levels = levels.reshape(-1, N_BANDS)
        changes = np.empty_like(levels)
        for first, last in self.blocks(0, len(levels)):
            before, after = (
                stretch(levels, first + k, last + k) for k in (-_SPAN_HOPS, _SPAN_HOPS)
            )
            sums = (after + before).reshape(-1, _BATCH, N_BANDS)
            sums += floor[first // _BATCH : last // _BATCH, None] + np.float32(1e-20)
            np.divide(after - before, sums.reshape(-1, N_BANDS), out=changes[first:last])
        # Where a clip was cut is no part of its sound.
        changes[: _SPAN_HOPS + 2] = changes[max(0, self.n_hops - _SPAN_HOPS - 2) :] = 0
        # What all bands do together is what unrelated sounds are likeliest to share.
        changes -= np.vecdot(changes, np.full(N_BANDS, 0.9 / N_BANDS, np.float32))[:, None]
        power = moving_average(np.vecdot(changes, changes), 25)
        changes /= np.sqrt(power + np.float32(0.1 * power.mean() + 1e-4))[:, None]
        return changes

    def _band_energies(self, first: int, last: int) -> NDArray:
        margin = (_FRAME_TICKS - HOP_TICKS) // 2
        n_ticks = (last - first) * HOP_TICKS
        # Plain sums fold the treble down, so that a sound which has nothing else still shows.
        rows = self.hops(first, last + _BATCH, -margin * self.tick)
        ticks = rows.reshape(-1, _BATCH * HOP_TICKS, self.tick) @ np.ones(self.tick, np.float32)
        frames = sliding_window_view(ticks.ravel(), _FRAME_TICKS)[:n_ticks:HOP_TICKS]
        parts = fourier.spectrum(frames * fourier.taper(_FRAME_TICKS)).view(np.float32)
        return np.square(parts, out=parts).reshape(-1, _BATCH, parts.shape[1]) @ _bands()


@cache
def _bands() -> NDArray:
    """Sums the squared parts of a spectrum in bands that widen from 90 Hz up."""
    edges = np.geomspace(23, 145, N_BANDS + 1) - 20
    bins = np.arange(_FRAME_TICKS + 2)[:, None] // 2
    return ((edges[:-1] <= bins + 0.01) & (bins + 0.01 < edges[1:])).astype(np.float32)


def moving_average(values: NDArray, width: int) -> NDArray:
    """The mean over an odd ``width`` of rows, with zeros beyond the ends."""
    sums = stretch(values, -width // 2, len(values) + width // 2).cumsum(axis=0, dtype=np.float64)
    return ((sums[width:] - sums[:-width]) / width).astype(np.float32)


def stretch(values: NDArray, start: int, stop: int) -> NDArray:
    """Rows ``start:stop``, with zeros beyond the ends. Do not modify."""
    if 0 <= start <= stop <= len(values):
        return values[start:stop]
    out = np.zeros((stop - start, *values.shape[1:]), dtype=values.dtype)
    first, last = max(start, 0), min(stop, len(values))
    if first < last:
        out[first - start : last - start] = values[first:last]
    return out
