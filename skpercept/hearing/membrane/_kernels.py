"""The membrane's response and its gradient in float32, compiled.

A band's whole gain curve is one short run of vector instructions. For that the curves are
flipped, so that they run along the places, and padded with zeros to a whole number of vectors.
"""

import numpy as np
from numpy.typing import NDArray

from skpercept._utils import kernel
from skpercept.hearing.bands import REFERENCE_PRESSURE_PA
from skpercept.hearing.membrane._curves import DB_PER_NEPER, Membrane

_Floats = NDArray[np.float32]
_Curves = NDArray[np.uint32]
Located = tuple[_Floats, _Curves, _Floats]
_LANES = 32
_LARGEST_POWER = 100.0  # Of two; float32 ends at 127.
_TINY_PA = np.float32(1e-30)
_ONE = np.float32(1)
_HALF = np.float32(0.5)
_C1, _C2, _C3, _C4, _C5 = np.array(
    [0.693147, 0.24022242, 0.05550733, 0.00967151, 0.00132647], np.float32
)


class CompiledMembrane:
    """A membrane laid out for the kernels. Levels are held as natural logs of pressure in Pa."""

    def __init__(self, membrane: Membrane) -> None:
        self.membrane = membrane
        n_levels, n_offsets = membrane.exponents.shape
        self.powers = np.zeros((n_levels, -(-n_offsets // _LANES) * _LANES), np.float32)
        self.powers[:, :n_offsets] = np.clip(
            membrane.exponents[:, ::-1] * np.log2(membrane.base), -_LARGEST_POWER, _LARGEST_POWER
        )
        knots = membrane.levels_db / DB_PER_NEPER + np.log(REFERENCE_PRESSURE_PA)
        self.knots = knots.astype(np.float32)
        gaps = np.diff(self.knots, append=self.knots[-1])
        self.inverse_gaps = np.divide(1, gaps, out=np.zeros_like(gaps), where=gaps > 0)
        self.rises = np.diff(self.powers, axis=0, append=self.powers[-1:])
        self.first_place = int(membrane.offsets[-1])

    def locate(self, frames_pa: _Floats) -> Located:
        """Scale the pressures, and find each one's lower curve and its way to the next."""
        scaled_pa = np.multiply(frames_pa, self.membrane.scales, dtype=np.float32, order="C")
        fraction = np.maximum(scaled_pa, _TINY_PA)
        np.log(fraction, out=fraction)
        lower = np.empty(scaled_pa.shape, np.uint32)
        _locate(fraction, self.knots, self.inverse_gaps, lower)
        return scaled_pa, lower, fraction

    def respond(self, located: Located) -> _Floats:
        """Return the velocities in units of the baseline, ``(n_frames, n_bands)``."""
        n_frames, n_bands = located[0].shape
        padded = np.zeros((n_frames, n_bands + self.powers.shape[1]), np.float32)
        _respond(*located, self.powers, self.rises, padded)
        return padded[:, self.first_place : self.first_place + n_bands]

    def vibration(self, frames_pa: _Floats) -> _Floats:
        """Return the velocities in mm/s, ``(n_frames, n_bands)``."""
        return self.respond(self.locate(frames_pa)) * np.float32(self.membrane.baseline)

    def gradient(self, located: Located, upstream: _Floats) -> tuple[float, NDArray, NDArray]:
        """Return a cost's gradient by the base, the exponents and the natural logs of the scales.

        The frames alternate between reference and test, and ``upstream`` is the cost's gradient
        by each test's ``respond`` minus its reference's, ``(n_frames / 2, n_bands)``.
        """
        (n_pairs, n_bands), (n_levels, width) = upstream.shape, self.powers.shape
        padded = np.zeros((n_pairs, n_bands + width), np.float32)
        padded[:, self.first_place : self.first_place + n_bands] = upstream
        by_curve = np.zeros((n_levels, 2 * width), np.float32)
        by_band = np.zeros((n_bands, width), np.float32)
        growth = self.inverse_gaps * np.float32(np.log(2))
        _pull_back(*located, self.powers, self.rises, growth, padded, by_curve, by_band)

        exponents, base = self.membrane.exponents, self.membrane.base
        whole, upper_share = by_curve[:, :width].astype(np.float64), by_curve[:, width:]
        whole -= upper_share
        whole[1:] += upper_share[:-1]
        by_log_gain = whole[:, exponents.shape[1] - 1 :: -1]
        by_base = float(np.sum(by_log_gain * exponents) / base)
        return by_base, by_log_gain * np.log(base), by_band.sum(axis=1, dtype=np.float64)


@kernel
def _exp2(power: np.float32) -> np.float32:
    """``2 ** power`` to 2e-7, and exactly 1 at 0. Unlike the C library's, it vectorises."""
    whole = np.floor(power + _HALF)
    rest = power - whole
    near = _ONE + rest * (_C1 + rest * (_C2 + rest * (_C3 + rest * (_C4 + rest * _C5))))
    return near * np.int32((np.int32(whole) + 127) << 23).view(np.float32)


@kernel
def _locate(logs: _Floats, knots: _Floats, inverse_gaps: _Floats, lower: _Curves) -> None:
    """Fill ``lower``, and replace each log by its fraction of the way to the next knot."""
    n_frames, n_bands = logs.shape
    for frame in range(n_frames):
        for band in range(n_bands):
            logs[frame, band] = max(logs[frame, band], knots[0])
            lower[frame, band] = 0
        for index in range(1, len(knots)):
            knot = knots[index]
            for band in range(n_bands):
                lower[frame, band] += np.uint32(logs[frame, band] >= knot)
        for band in range(n_bands):
            curve = lower[frame, band]
            logs[frame, band] = (logs[frame, band] - knots[curve]) * inverse_gaps[curve]


@kernel
def _respond(
    pressure: _Floats,
    lower: _Curves,
    fraction: _Floats,
    powers: _Floats,
    rises: _Floats,
    out: _Floats,
) -> None:
    n_frames, n_bands = pressure.shape
    width = np.uint64(powers.shape[1])
    # Neighbouring bands add to overlapping places, which stalls the processor, so frames alternate.
    for first in range(0, n_frames, 8):
        for band in range(n_bands):
            for frame in range(np.uint64(first), np.uint64(min(first + 8, n_frames))):
                x, curve, t = pressure[frame, band], lower[frame, band], fraction[frame, band]
                for lane in range(width):
                    gain = _exp2(powers[curve, lane] + t * rises[curve, lane])
                    out[frame, np.uint64(band) + lane] += x * (gain - _ONE)


@kernel
def _pull_back(
    pressure: _Floats,
    lower: _Curves,
    fraction: _Floats,
    powers: _Floats,
    rises: _Floats,
    growth: _Floats,
    upstream: _Floats,
    by_curve: _Floats,
    by_band: _Floats,
) -> None:
    """Sum the gradient's terms, lane by lane, for each curve and for each band."""
    n_frames, n_bands = pressure.shape
    width = np.uint64(powers.shape[1])
    for frame in range(n_frames):
        sign = _ONE if frame % 2 else -_ONE
        pair = np.uint64(frame // 2)
        for band in range(n_bands):
            x, curve, t = sign * pressure[frame, band], lower[frame, band], fraction[frame, band]
            slope = growth[curve] if t > 0 else np.float32(0)  # The end curves are held.
            for lane in range(width):
                rise = rises[curve, lane]
                pull = x * upstream[pair, np.uint64(band) + lane]
                term = pull * _exp2(powers[curve, lane] + t * rise)
                by_curve[curve, lane] += term
                by_curve[curve, width + lane] += t * term
                by_band[band, lane] += term * (_ONE + slope * rise) - pull
