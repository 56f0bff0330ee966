"""What alignment looks at: a clip's envelopes every 2 ms, and excerpts of its waveform."""

from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from skpercept.audio._reading import limits
from skpercept.audio._reading.signal import Signal

HOP_S = 0.002
_GROUP = 8


def _add_energies(samples: NDArray, gain: np.float32, out: NDArray) -> None:
    """Add each hop's energy in all, low and high frequencies to the three rows of ``out``."""
    scaled = samples * gain
    low = scaled[:-1].reshape(-1, _GROUP) @ np.ones(_GROUP, dtype=np.float32)
    for total, values in zip(out, (scaled[:-1], low, np.diff(scaled)), strict=True):
        rows = values.reshape(len(total), -1)
        total += np.vecdot(rows, rows)


def _moving_average(rows: NDArray, width: int) -> NDArray:
    """The mean over an odd ``width`` around each column, with zeros beyond the ends."""
    sums = np.pad(rows, ((0, 0), (width // 2 + 1, width // 2))).cumsum(axis=1, dtype=np.float64)
    return ((sums[:, width:] - sums[:, :-width]) / width).astype(np.float32)


class Guide:
    """A signal as alignment sees it. A reference's guide serves all of its tests."""

    def __init__(self, signal: Signal) -> None:
        self.signal = signal
        self.hop = _GROUP * max(1, round(HOP_S * signal.sample_rate / _GROUP))
        self.gain = np.float32(1 / max(signal.peak, 1e-30))
        n_hops = -(-signal.n_samples // self.hop)
        energies = np.zeros((3, n_hops), dtype=np.float32)
        mid = np.zeros((3, n_hops if signal.n_channels == 2 else 0), dtype=np.float32)
        step = max(1, limits.BLOCK_SAMPLES // self.hop)
        # The last hop is read apart, so that only it is copied for padding.
        bounds = [*range(0, n_hops - 1, step), n_hops - 1, n_hops]
        for first, last in pairwise(bounds):
            block = signal.read(first * self.hop, last * self.hop + 1)
            part = np.zeros((3, last - first), dtype=np.float32)
            for channel in block:
                _add_energies(np.ascontiguousarray(channel), self.gain, part)
            energies[:, first:last] = part
            if len(block) == 2:
                part = np.zeros_like(part)
                _add_energies(block[0] + block[1], self.gain, part)
                mid[:, first:last] = part
        self.energy = energies[0]
        self.total_energy = float(self.energy.sum(dtype=np.float64))
        self._band_energies = energies[1:]
        self._sum_survives = mid[0].sum() > 0.1 * self.total_energy

    @cached_property
    def envelopes(self) -> NDArray:
        """``(2, n_hops)``: low and high frequencies, compressed, each with an RMS of 1."""
        compressed = np.sqrt(np.sqrt(np.maximum(_moving_average(self._band_energies, 5), 0)))
        return _unit_rms(compressed)

    @cached_property
    def changes(self) -> NDArray:
        """The envelopes less their slow trend, which would blur a correlation's peak."""
        return _unit_rms(self.envelopes - _moving_average(self.envelopes, 101))

    def waveform(self, start: int, stop: int) -> NDArray:
        """One channel with a peak near 1: the sum of two, or the first where that cancels."""
        return self.unscaled(start, stop) * self.gain

    def unscaled(self, start: int, stop: int) -> NDArray:
        """The waveform before ``gain``, which for mono is not a copy."""
        block = self.signal.read(start, stop)
        return block[0] + block[1] if self._sum_survives else block[0]

    def sounding_s(self, start: int, stop: int, *, floor_db: float) -> float:
        """For how long, between two samples, the clip is within ``floor_db`` of its mean level."""
        hops = self.energy[max(0, -(-start // self.hop)) : max(0, stop // self.hop)]
        n_sounding = np.count_nonzero(hops > self.energy.mean() * 10 ** (floor_db / 10))
        return float(n_sounding * self.hop / self.signal.sample_rate)


def _unit_rms(rows: NDArray) -> NDArray:
    return rows / np.maximum(
        np.sqrt(np.einsum("ij,ij->i", rows, rows)[:, None] / rows.shape[1]), 1e-20
    )


def waveform_products(reference: Guide, test: Guide, start: int, stop: int, delay: int) -> NDArray:
    """The sums of reference x test, reference squared and test squared over ``start:stop``."""
    totals = np.zeros(3)
    for first in range(start, stop, limits.BLOCK_SAMPLES):
        last = min(first + limits.BLOCK_SAMPLES, stop)
        a = reference.waveform(first, last).astype(np.float64)
        b = test.waveform(first + delay, last + delay).astype(np.float64)
        totals += [np.einsum("i,i", *pair) for pair in ((a, b), (a, a), (b, b))]
    return totals
