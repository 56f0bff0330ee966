"""What alignment compares: a clip's mono waveform, energy, onset strength and spectral flux."""

from collections.abc import Iterator
from functools import cache, cached_property, reduce

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from skpercept.audio._alignment import dsp
from skpercept.audio._alignment.dsp import ceil_divide, moving_average, padded_slice
from skpercept.audio._reading import limits
from skpercept.audio._reading.signal import Signal

# The rate of telephone speech. Even a narrow-band channel passes most of what this rate holds.
_DECIMATED_RATE_HZ = 8000
DECIMATED_SAMPLES_PER_HOP = 64
# Matrix products take this many hops at a time. That is too few for BLAS to start its threads.
_BATCH_HOPS = 16

# A clip whose peak is outside this range is scaled, so that products of energies fit in float32.
_MIN_UNSCALED_PEAK, _MAX_UNSCALED_PEAK = 1e-3, 1e3
# Channels cancel if their sum has less than this share (-10 dB) of their total power.
_MIN_SUM_POWER_SHARE = 0.095
# To save time, that check reads only one sample in this many.
_CANCELLATION_STRIDE_SAMPLES = 61

# Convolution kernels, with one tap for each hop. The second gives the sum of the next three hops
# minus the sum of the previous three.
_SMOOTHING_KERNEL = np.array([1, 2, 1], np.float32)
_RISE_KERNEL = np.array([1, 1, 1, 0, -1, -1, -1], np.float32)


class AlignmentFeatures:
    """The features of one clip. Each is computed on first use, and then kept.

    ``decimation`` and ``hop`` are the numbers of samples in a decimated sample and in a hop.
    The features come from the sum of the channels. With ``invert_right``, those of a stereo clip
    come from the difference of its channels.
    """

    def __init__(
        self, signal: Signal, *, loudest_channel_only: bool = False, invert_right: bool = False
    ) -> None:
        self.signal = signal
        self._loudest_channel_only = loudest_channel_only
        self._invert_right = invert_right
        self._mix = np.subtract if invert_right else np.add
        self.decimation = max(1, round(signal.sample_rate / _DECIMATED_RATE_HZ))
        self.hop = DECIMATED_SAMPLES_PER_HOP * self.decimation
        self.n_hops = ceil_divide(signal.n_samples, self.hop)

    def of_signal(self, signal: Signal) -> "AlignmentFeatures":
        """Return the features of another signal, whose channels are mixed in the same way."""
        return AlignmentFeatures(
            signal, loudest_channel_only=self._loudest_channel_only, invert_right=self._invert_right
        )

    def waveform(self, start: int, stop: int) -> NDArray:
        """Return mono samples, with silence outside the clip. It may be a view: do not modify."""
        if self.signal.is_long:
            return self._to_mono(self.signal.read(start, stop))
        return padded_slice(self._whole_waveform, start, stop)

    def waveform_by_hop(self, start_hop: int, stop_hop: int, offset: int = 0) -> NDArray:
        """Return the waveform with one row for each hop, starting ``offset`` samples later."""
        start, stop = start_hop * self.hop + offset, stop_hop * self.hop + offset
        return self.waveform(start, stop).reshape(-1, self.hop)

    def hops_with_sums(
        self, start_hop: int, stop_hop: int, offset: int
    ) -> tuple[NDArray, NDArray, NDArray]:
        """Return ``waveform_by_hop``, the sum of each row, and the sum of each row's squares."""
        rows = self.waveform_by_hop(start_hop, stop_hop, offset)
        if offset == 0:  # These sums are already known.
            sums, squares = self._sums_and_squares[:, start_hop:stop_hop]
        else:
            sums, squares = _row_sums_and_squares(rows)
        return rows, sums, squares

    def blocks(self, n_hops: int) -> Iterator[tuple[int, int]]:
        """Split the first ``n_hops`` hops into ranges that are short enough to hold in memory."""
        n_samples = limits.BLOCK_SAMPLES // ceil_divide(self.signal.n_channels, 2)
        step = _BATCH_HOPS * max(1, n_samples // (_BATCH_HOPS * self.hop))
        for start in range(0, n_hops, step):
            yield start, min(start + step, n_hops)

    @cached_property
    def _whole_waveform(self) -> NDArray:
        return self._to_mono(self.signal.read(0, self.signal.n_samples))

    def _to_mono(self, block: NDArray) -> NDArray:
        """Sum the channels, or take only one of them. Bring an extreme level into range."""
        channel = self._single_channel
        mono = reduce(self._mix, block) if channel is None else block[channel]
        peak = self.signal.peak
        if _MIN_UNSCALED_PEAK < peak < _MAX_UNSCALED_PEAK:
            return mono
        return mono / np.float32(max(peak, 1e-30))

    @cached_property
    def _single_channel(self) -> int | None:
        """The loudest channel, if the sum of the channels cannot be used. Otherwise None.

        Neither that channel nor the sum depends on the order of the channels.
        """
        if self.signal.n_channels == 1:
            return 0
        sum_power, channel_powers = 0.0, np.zeros(self.signal.n_channels)
        for start, stop in self.blocks(self.n_hops):
            block = self.signal.read(start * self.hop, min(stop * self.hop, self.signal.n_samples))
            samples = block[:, ::_CANCELLATION_STRIDE_SAMPLES].astype(np.float64, order="C")
            summed = reduce(self._mix, samples)
            sum_power += summed @ summed
            channel_powers += np.vecdot(samples, samples)
        cancel = sum_power < _MIN_SUM_POWER_SHARE * channel_powers.sum()
        return int(channel_powers.argmax()) if cancel or self._loudest_channel_only else None

    @cached_property
    def _sums_and_squares(self) -> NDArray:
        """``(2, n_hops)``: the sum of each hop's samples, and the sum of their squares."""
        # An incomplete last hop is read on its own, because padding would copy its whole block.
        n_complete = self.signal.n_samples // self.hop
        ranges = [*self.blocks(n_complete), (n_complete, self.n_hops)]
        return np.hstack([_row_sums_and_squares(self.waveform_by_hop(*each)) for each in ranges])

    @cached_property
    def energy(self) -> NDArray:
        """The energy of each hop after its mean is removed, which leaves out DC and rumble."""
        sums, squares = self._sums_and_squares
        return np.maximum(squares - sums**2 / self.hop, 0)

    def energy_share(self, start: int, stop: int) -> float:
        """Return the share of the clip's energy, with DC, that lies between two samples."""
        if stop <= start:
            return 0
        if start == 0 and stop == self.signal.n_samples:
            return 1
        squares = self._sums_and_squares[1]
        start_hop, stop_hop = start // self.hop, ceil_divide(stop, self.hop)
        # Take off the parts of the two outer hops that are outside the range. Otherwise the choice
        # between two repeats in music would depend on where the hops happen to fall.
        before = self.waveform(start_hop * self.hop, start)
        after = self.waveform(stop, stop_hop * self.hop)
        inside = squares[start_hop:stop_hop].sum() - (before @ before + after @ after)
        return max(float(inside), 0) / (float(squares.sum()) + 1e-30)

    @cached_property
    def onset_strength(self) -> NDArray:
        """How much the fourth root of the energy rises around each hop. A decay is negative."""
        level = np.sqrt(np.sqrt(np.convolve(self.energy, _SMOOTHING_KERNEL)))
        kernel_lag = len(_SMOOTHING_KERNEL) // 2 + len(_RISE_KERNEL) // 2
        return np.convolve(level, _RISE_KERNEL)[kernel_lag : kernel_lag + self.n_hops]

    @cached_property
    def spectral_flux(self) -> NDArray:
        """``(n, N_BANDS)``: the relative change of each band's energy around each hop.

        Unlike the usual spectral flux, it keeps its sign and is not summed over the bands. Since
        the change is relative, a fixed filter or a slow change of gain hardly affects it. Rows are
        scaled so that their squared norm is about 1 in sound and near 0 in silence. Rows of zeros
        at the end make ``n`` a multiple of 16.
        """
        flux = _relative_change(self, _band_energies(self))
        # The cut at each end of a clip looks like an onset or a stop, but is not part of the sound.
        flux[:_EDGE_HOPS] = 0
        flux[max(0, self.n_hops - _EDGE_HOPS) :] = 0
        _normalise_in_place(flux)
        return flux


def _row_sums_and_squares(rows: NDArray) -> tuple[NDArray, NDArray]:
    return np.vecdot(rows, np.ones(rows.shape[1], dtype=np.float32)), np.vecdot(rows, rows)


_FFT_LENGTH = 256  # In decimated samples: 32 ms, with bins 31.25 Hz apart.
N_BANDS = 32
# The bands cover 94 Hz to 3.9 kHz. Their edges are evenly spaced in log(bin + offset), which is
# close to the mel scale.
_START_BIN, _STOP_BIN, _WARP_OFFSET_BINS = 3, 125, 20


def _band_energies(clip: AlignmentFeatures) -> NDArray:
    """Return the spectrogram in bands, with the shape ``(n_batches, _BATCH_HOPS, N_BANDS)``."""
    n_batches = ceil_divide(clip.n_hops, _BATCH_HOPS)
    energies: NDArray = np.empty((n_batches, _BATCH_HOPS, N_BANDS), dtype=np.float32)
    for start, stop in clip.blocks(n_batches * _BATCH_HOPS):
        frames = _decimated_frames(clip, start, stop)
        # Real and imaginary parts alternate in this view.
        parts = dsp.spectrum(frames * dsp.hann_window(_FFT_LENGTH)).view(np.float32)
        squares = np.square(parts, out=parts).reshape(-1, _BATCH_HOPS, parts.shape[1])
        energies[start // _BATCH_HOPS : stop // _BATCH_HOPS] = squares @ _band_matrix()
    return energies


def _decimated_frames(clip: AlignmentFeatures, start_hop: int, stop_hop: int) -> NDArray:
    """Return a frame of ``_FFT_LENGTH`` decimated samples, centred on each hop."""
    overhang = (_FFT_LENGTH - DECIMATED_SAMPLES_PER_HOP) // 2
    samples = clip.waveform_by_hop(start_hop, stop_hop + _BATCH_HOPS, -overhang * clip.decimation)
    # Neighbouring samples are simply summed. The aliasing is wanted: it folds the treble down, so
    # that a sound with nothing below 4 kHz can still be aligned.
    batches = samples.reshape(-1, _BATCH_HOPS * DECIMATED_SAMPLES_PER_HOP, clip.decimation)
    decimated = (batches @ np.ones(clip.decimation, np.float32)).ravel()
    frames = sliding_window_view(decimated, _FFT_LENGTH)[::DECIMATED_SAMPLES_PER_HOP]
    return frames[: stop_hop - start_hop]


@cache
def _band_matrix() -> NDArray:
    """Return the matrix that sums a spectrum's squared real and imaginary parts into bands."""
    lowest, highest = _START_BIN + _WARP_OFFSET_BINS, _STOP_BIN + _WARP_OFFSET_BINS
    edges = np.geomspace(lowest, highest, N_BANDS + 1) - _WARP_OFFSET_BINS
    # The small addition decides the band of a bin that lies on an edge, whatever the rounding.
    bins = np.arange(_FFT_LENGTH + 2)[:, None] // 2 + 0.01
    return ((edges[:-1] <= bins) & (bins < edges[1:])).astype(np.float32)


# A change is measured from this many hops before to as many after. Reverberation would hide a
# faster change.
_CHANGE_RADIUS_HOPS = 3
# Within this distance of a clip's end, one of the two frames that are compared crosses that end.
_EDGE_HOPS = _CHANGE_RADIUS_HOPS + _FFT_LENGTH // DECIMATED_SAMPLES_PER_HOP // 2
# A floor in the denominator suppresses changes in quiet parts, which noise or reverberation in the
# test would mask. It is a weighted sum of the band's mean energy nearby, the band's mean energy in
# the whole clip, and the mean energy of all bands.
_FLOOR_SHARE_OF_LOCAL_BAND_MEAN = 0.5
_FLOOR_SHARE_OF_BAND_MEAN = 0.03
_FLOOR_SHARE_OF_OVERALL_MEAN = 1e-3
_LOCAL_MEAN_BATCHES = 15  # 1.9 s


def _relative_change(clip: AlignmentFeatures, batched_energies: NDArray) -> NDArray:
    """Return ``(after - before) / (after + before + floor)`` for each hop and band."""
    batch_means = np.ones(_BATCH_HOPS, dtype=np.float32) @ batched_energies / _BATCH_HOPS
    floor = (
        _FLOOR_SHARE_OF_LOCAL_BAND_MEAN * moving_average(batch_means, _LOCAL_MEAN_BATCHES)
        + _FLOOR_SHARE_OF_BAND_MEAN * batch_means.mean(axis=0)
        + _FLOOR_SHARE_OF_OVERALL_MEAN * batch_means.mean()
    )
    energies = batched_energies.reshape(-1, N_BANDS)
    change = np.empty_like(energies)
    for start, stop in clip.blocks(len(energies)):
        before = padded_slice(energies, start - _CHANGE_RADIUS_HOPS, stop - _CHANGE_RADIUS_HOPS)
        after = padded_slice(energies, start + _CHANGE_RADIUS_HOPS, stop + _CHANGE_RADIUS_HOPS)
        total = (after + before).reshape(-1, _BATCH_HOPS, N_BANDS)
        total += floor[start // _BATCH_HOPS : stop // _BATCH_HOPS, None] + np.float32(1e-20)
        np.divide(after - before, total.reshape(-1, N_BANDS), out=change[start:stop])
    return change


# All bands rise together at almost any onset, even in unrelated sounds. So this share of the mean
# change over the bands is subtracted from each band.
_COMMON_CHANGE_REMOVED = 0.9
_NORMALISATION_HOPS = 25  # 0.2 s
# These are added to the local power, so that silence and steady sound are not scaled up. The first
# is a share of the clip's mean power, and the second is a squared norm.
_RELATIVE_POWER_FLOOR, _ABSOLUTE_POWER_FLOOR = 0.1, 1e-4


def _normalise_in_place(flux: NDArray) -> None:
    """Remove most of what the bands have in common, and divide by the local RMS norm."""
    mean_weights = np.full(N_BANDS, _COMMON_CHANGE_REMOVED / N_BANDS, np.float32)
    flux -= np.vecdot(flux, mean_weights)[:, None]
    power = moving_average(np.vecdot(flux, flux), _NORMALISATION_HOPS)
    floor = np.float32(_RELATIVE_POWER_FLOOR * power.mean() + _ABSOLUTE_POWER_FLOOR)
    flux /= np.sqrt(power + floor)[:, None]
