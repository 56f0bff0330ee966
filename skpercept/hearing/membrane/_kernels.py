"""The membrane's response and its gradient, compiled, in float32.

This computes the formula in the package's docstring, with the table arranged for speed:

- Each curve is reversed, so that its entries follow the places on the membrane in order. Entry
  ``k`` of band ``j`` belongs to column ``j + k`` of an output that is padded at both ends.
- Each curve is padded with zeros, so that the loop over it uses only whole vector instructions.
  An exponent of zero adds nothing to the response.
- Exponents are converted to base 2, and levels to natural logarithms of the pressure in Pa.

``tests/paper/plain.py`` has the same mathematics in plain NumPy.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from skpercept._utils import kernel
from skpercept.hearing.bands import REFERENCE_PRESSURE_PA
from skpercept.hearing.membrane._curves import DB_PER_NEPER, Membrane, check_table

_Floats = NDArray[np.float32]
_Indices = NDArray[np.uint32]

_CURVE_LENGTH_MULTIPLE = 32
_MAX_LOG2_GAIN = 100.0  # float32 overflows at 2 ** 128.
_MIN_PRESSURE_PA = np.float32(1e-30)  # Silence is raised to this, because 0 has no logarithm.
_FRAMES_PER_GROUP = 8
# A Python float would make Numba compute in float64.
_ONE = np.float32(1)
_HALF = np.float32(0.5)
# 1 + C1 x + C2 x**2 + ... + C5 x**5 approximates 2 ** x for x from -0.5 to 0.5.
_C1, _C2, _C3, _C4, _C5 = np.array(
    [0.693147, 0.24022242, 0.05550733, 0.00967151, 0.00132647], np.float32
)
_FLOAT32_EXPONENT_BIAS = 127
_FLOAT32_MANTISSA_BITS = 23


class TablePositions(NamedTuple):
    """Where each band's level lies in the table of curves. All are ``(n_frames, n_bands)``."""

    scaled_pa: _Floats
    lower_curve: _Indices
    """The last curve whose level is not above the band's, or else the first curve."""
    fraction: _Floats
    """The position between that curve and the next, from 0 to 1. It is 0 outside the table."""


class CompiledMembrane:
    """A ``Membrane`` with its table arranged for the kernels.

    Training calls ``locate``, ``respond`` and ``gradient`` separately, so that the response and the
    gradient share one search of the table.
    """

    def __init__(self, membrane: Membrane) -> None:
        check_table(membrane)  # The kernels do not check their indices.
        self._membrane = membrane
        n_levels, n_offsets = membrane.exponents.shape
        curve_length = math.ceil(n_offsets / _CURVE_LENGTH_MULTIPLE) * _CURVE_LENGTH_MULTIPLE
        self._log2_gains = np.zeros((n_levels, curve_length), np.float32)
        self._log2_gains[:, :n_offsets] = np.clip(
            membrane.exponents[:, ::-1] * np.log2(membrane.base), -_MAX_LOG2_GAIN, _MAX_LOG2_GAIN
        )
        # The change from each curve to the next. It is 0 for the last curve.
        self._log2_gain_steps = np.diff(self._log2_gains, axis=0, append=self._log2_gains[-1:])
        log_levels = membrane.levels_db / DB_PER_NEPER + np.log(REFERENCE_PRESSURE_PA)
        self._log_levels = log_levels.astype(np.float32)
        gaps = np.diff(self._log_levels, append=self._log_levels[-1])
        self._inverse_gaps = np.divide(1, gaps, out=np.zeros_like(gaps), where=gaps > 0)
        self._left_padding = int(membrane.offsets[-1])

    def vibration(self, frames_pa: _Floats) -> _Floats:
        """Return the velocities in mm/s, ``(n_frames, n_bands)``."""
        return self.respond(self.locate(frames_pa)) * np.float32(self._membrane.baseline)

    def locate(self, frames_pa: _Floats) -> TablePositions:
        """Scale the pressures, and find the two curves between which each band's level lies."""
        scaled_pa = np.multiply(frames_pa, self._membrane.scales, dtype=np.float32, order="C")
        log_pressure = np.maximum(scaled_pa, _MIN_PRESSURE_PA)
        np.log(log_pressure, out=log_pressure)
        lower_curve = np.empty(scaled_pa.shape, np.uint32)
        _search_table(log_pressure, self._log_levels, self._inverse_gaps, lower_curve)
        return TablePositions(scaled_pa, lower_curve, fraction=log_pressure)

    def respond(self, positions: TablePositions) -> _Floats:
        """Return the velocities divided by the baseline gain, ``(n_frames, n_bands)``."""
        padded, velocity = self._padded_zeros(*positions.scaled_pa.shape)
        _add_responses(*positions, self._log2_gains, self._log2_gain_steps, padded)
        return velocity

    def gradient(
        self, positions: TablePositions, difference_gradient: _Floats
    ) -> tuple[float, NDArray, NDArray]:
        """Backpropagate a cost's gradient to the base, the exponents and the scales' natural logs.

        The frames of ``positions`` alternate between reference and test. ``difference_gradient`` is
        the cost's gradient with respect to each test's ``respond`` minus its reference's, and has
        the shape ``(n_frames / 2, n_bands)``.
        """
        n_pairs, n_bands = difference_gradient.shape
        n_levels, curve_length = self._log2_gains.shape
        padded_gradient, inside = self._padded_zeros(n_pairs, n_bands)
        inside[:] = difference_gradient
        curve_sums = np.zeros((n_levels, 2 * curve_length), np.float32)
        band_sums = np.zeros((n_bands, curve_length), np.float32)
        _add_gradients(
            *positions,
            self._log2_gains,
            self._log2_gain_steps,
            self._inverse_gaps * np.float32(np.log(2)),
            padded_gradient,
            curve_sums,
            band_sums,
        )

        # The kernel added each term to its lower curve. By linear interpolation, the share
        # ``fraction`` of it belongs to the next curve.
        log_gain_gradient = curve_sums[:, :curve_length].astype(np.float64)
        next_curve_share = curve_sums[:, curve_length:]
        log_gain_gradient -= next_curve_share
        log_gain_gradient[1:] += next_curve_share[:-1]
        exponents, base = self._membrane.exponents, self._membrane.base
        n_offsets = exponents.shape[1]
        log_gain_gradient = np.flip(log_gain_gradient[:, :n_offsets], axis=1)

        # The chain rule, with ln(gain) = exponent * ln(base).
        base_gradient = float(np.sum(log_gain_gradient * exponents) / base)
        exponent_gradient = log_gain_gradient * np.log(base)
        return base_gradient, exponent_gradient, band_sums.sum(axis=1, dtype=np.float64)

    def _padded_zeros(self, n_rows: int, n_bands: int) -> tuple[_Floats, _Floats]:
        """Return zeros with room for every curve, and a view of the places that really exist."""
        padded = np.zeros((n_rows, n_bands + self._log2_gains.shape[1]), np.float32)
        return padded, padded[:, self._left_padding : self._left_padding + n_bands]


# The kernels use unsigned indices. For a signed index, Numba adds a test for a negative value,
# which can prevent the use of vector instructions.


@kernel
def _exp2(x: np.float32) -> np.float32:
    """Return ``2 ** x`` with a relative error of about 2e-7, and exactly 1 for 0.

    Unlike a call of the C library's function, this can be compiled to vector instructions.
    """
    whole = np.floor(x + _HALF)
    rest = x - whole
    power_of_rest = _ONE + rest * (_C1 + rest * (_C2 + rest * (_C3 + rest * (_C4 + rest * _C5))))
    # 2 ** whole is made by writing the exponent field of a float32.
    bits = np.int32((np.int32(whole) + _FLOAT32_EXPONENT_BIAS) << _FLOAT32_MANTISSA_BITS)
    return power_of_rest * bits.view(np.float32)


@kernel
def _search_table(
    log_pressure: _Floats, log_levels: _Floats, inverse_gaps: _Floats, lower_curve: _Indices
) -> None:
    """Fill in ``lower_curve``, and overwrite ``log_pressure`` with the fractions."""
    n_frames, n_bands = log_pressure.shape
    for frame in range(n_frames):
        for band in range(n_bands):
            log_pressure[frame, band] = max(log_pressure[frame, band], log_levels[0])
            lower_curve[frame, band] = 0
        # Counting the levels that are reached needs no branches, unlike a binary search.
        for index in range(1, len(log_levels)):
            log_level = log_levels[index]
            for band in range(n_bands):
                lower_curve[frame, band] += np.uint32(log_pressure[frame, band] >= log_level)
        for band in range(n_bands):
            curve = lower_curve[frame, band]
            above_curve = log_pressure[frame, band] - log_levels[curve]
            log_pressure[frame, band] = above_curve * inverse_gaps[curve]


@kernel
def _add_responses(
    scaled_pa: _Floats,
    lower_curve: _Indices,
    fractions: _Floats,
    log2_gains: _Floats,
    log2_gain_steps: _Floats,
    padded_velocity: _Floats,
) -> None:
    """Add each band's ``(gain - 1) * pressure`` to the places that it moves."""
    n_frames, n_bands = scaled_pa.shape
    curve_length = np.uint64(log2_gains.shape[1])
    # Neighbouring bands of a frame add to overlapping memory, so the processor would have to wait
    # for one before it starts the next. Each band is therefore done for a group of frames in turn.
    for first_frame in range(0, n_frames, _FRAMES_PER_GROUP):
        stop_frame = min(first_frame + _FRAMES_PER_GROUP, n_frames)
        for band in range(n_bands):
            for frame in range(np.uint64(first_frame), np.uint64(stop_frame)):
                pressure = scaled_pa[frame, band]
                curve, fraction = lower_curve[frame, band], fractions[frame, band]
                for k in range(curve_length):
                    gain = _exp2(log2_gains[curve, k] + fraction * log2_gain_steps[curve, k])
                    padded_velocity[frame, np.uint64(band) + k] += pressure * (gain - _ONE)


@kernel
def _add_gradients(
    scaled_pa: _Floats,
    lower_curve: _Indices,
    fractions: _Floats,
    log2_gains: _Floats,
    log2_gain_steps: _Floats,
    ln2_over_gaps: _Floats,
    padded_gradient: _Floats,
    curve_sums: _Floats,
    band_sums: _Floats,
) -> None:
    """Add up the derivatives of the cost through each term ``(gain - 1) * pressure``.

    The first half of a row of ``curve_sums`` collects the derivatives with respect to ``ln(gain)``,
    and the second half collects the same multiplied by the fraction. ``band_sums`` collects the
    derivatives with respect to ``ln(scale)``, which changes both the pressure and its gain.
    """
    n_frames, n_bands = scaled_pa.shape
    curve_length = np.uint64(log2_gains.shape[1])
    for frame in range(n_frames):
        sign = _ONE if frame % 2 else -_ONE  # The difference is test (odd) minus reference (even).
        pair = np.uint64(frame // 2)
        for band in range(n_bands):
            pressure = sign * scaled_pa[frame, band]
            curve, fraction = lower_curve[frame, band], fractions[frame, band]
            # slope * step is d ln(gain) / d ln(pressure). Outside the table the gain is constant.
            slope = ln2_over_gaps[curve] if fraction > 0 else np.float32(0)
            for k in range(curve_length):
                step = log2_gain_steps[curve, k]
                by_gain = pressure * padded_gradient[pair, np.uint64(band) + k]
                by_log_gain = by_gain * _exp2(log2_gains[curve, k] + fraction * step)
                curve_sums[curve, k] += by_log_gain
                curve_sums[curve, curve_length + k] += fraction * by_log_gain
                band_sums[band, k] += by_log_gain * (_ONE + slope * step) - by_gain
