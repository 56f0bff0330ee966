"""The level-dependent response of the basilar membrane, as modelled by Oh et al.

The sound in each band acts like a tone. It moves the place on the membrane that is tuned to that
band, and also the places nearby. Places are numbered like the bands. A band ``j`` with the scaled
pressure ``p = scales[j] * x[j]`` and the level ``L`` adds this velocity at place ``i``::

    baseline * (base ** exponent(L, j - i) - 1) * p

The exponent comes from a table with one curve for each of several levels. It is interpolated
linearly in ``L``. Below the first level and above the last, the first or the last curve is used.
``BMTransformer`` and ``ParametricBMMetric`` both use this formula, with different parameters.
"""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike, NDArray

from skpercept.hearing.bands import level_db_spl
from skpercept.hearing.membrane._curves import (
    DB_PER_NEPER,
    MAX_LEVEL_DB,
    CurvesLike,
    GainCurves,
    Membrane,
    check_table,
    load_gain_curves,
)

if TYPE_CHECKING:
    from skpercept.hearing.membrane._kernels import CompiledMembrane, TablePositions

__all__ = [
    "GainCurves",
    "Membrane",
    "exponents_at",
    "gain_matrix",
    "gains_at",
    "jacobian",
    "load_gain_curves",
    "make_membrane",
    "vibration",
]

_Array = NDArray[np.float64]
# Frames are processed in blocks, so that a temporary array holds about this many values.
_VALUES_PER_BLOCK = 2**16


def make_membrane(gain_curves: CurvesLike = None) -> Membrane:
    """Turn measured gain curves into the parameters of the membrane.

    If the lowest curve is above 0 dB SPL, a curve is added at 0 dB SPL, as in Oh et al. It has the
    lowest curve's gain at the characteristic frequency, and the baseline gain elsewhere. That keeps
    ``gain_matrix`` invertible for silent bands.

    Parameters
    ----------
    gain_curves : path, GainCurves or tuple, default=None
        The curves, as for ``load_gain_curves``. ``None`` gives the packaged curves.

    Returns
    -------
    Membrane
        The parameters, with a base of 10 and no scaling of the bands.
    """
    levels_db, offsets, gains, baseline = load_gain_curves(gain_curves)
    exponents = np.log10(gains / baseline)
    if levels_db[0] > 0:
        levels_db = np.append(0.0, levels_db)
        exponents = np.vstack([np.where(offsets == 0, exponents[0], 0.0), exponents])
    if len(levels_db) == 1:  # A Membrane has at least two curves.
        levels_db, exponents = np.repeat(levels_db, 2), np.repeat(exponents, 2, axis=0)
    return Membrane(levels_db, offsets, exponents, baseline=baseline)


def exponents_at(level_db: ArrayLike, membrane: Membrane) -> _Array:
    """Interpolate the membrane's exponent curves at the given levels.

    Parameters
    ----------
    level_db : array-like
        Levels in dB SPL.
    membrane : Membrane
        The parameters of the membrane.

    Returns
    -------
    ndarray of shape (..., n_offsets)
        The exponent curve for each level.
    """
    exponents, _ = _exponents_and_slopes(np.asarray(level_db, dtype=np.float64), membrane)
    return exponents


def gains_at(level_db: ArrayLike, membrane: Membrane) -> _Array:
    """Interpolate the membrane's gain curves at the given levels.

    Parameters
    ----------
    level_db : array-like
        Levels in dB SPL.
    membrane : Membrane
        The parameters of the membrane.

    Returns
    -------
    ndarray of shape (..., n_offsets)
        The gain curve for each level, in mm/s/Pa. The baseline is not subtracted.

    Examples
    --------
    >>> membrane = make_membrane()
    >>> gains_at(80.0, membrane)[membrane.offsets == -5].round(2)
    array([6.07])
    """
    return membrane.baseline * membrane.base ** exponents_at(level_db, membrane)


def vibration(pressure_pa: ArrayLike, membrane: Membrane) -> NDArray[np.floating]:
    """Compute the velocity of each place on the membrane from the pressure in each band.

    Each frame is computed on its own, so equal frames give exactly equal results, wherever they are
    in the array.

    Parameters
    ----------
    pressure_pa : array-like of shape (..., n_bands)
        Pressures in Pa. They must not be negative.
    membrane : Membrane
        The parameters of the membrane.

    Returns
    -------
    ndarray of shape (..., n_bands)
        Velocities in mm/s. float32 input is processed by compiled code, which is many times faster,
        and gives float32. Any other input gives float64.

    Examples
    --------
    >>> tone_pa = np.where(np.arange(96) == 9, 0.2, 0.0)
    >>> vibration(tone_pa, make_membrane())[[4, 9, 14]].round(3)
    array([0.   , 0.56 , 1.174])
    """
    pressure_pa = _check_pressures(pressure_pa)
    n_bands = pressure_pa.shape[-1]
    frames_pa = pressure_pa.reshape(-1, n_bands)
    respond: Callable[[NDArray], NDArray]
    velocity: NDArray
    if frames_pa.dtype == np.float32:
        respond = compile_membrane(membrane).vibration
        velocity, values_per_frame = np.empty(frames_pa.shape, np.float32), n_bands
    else:
        respond = partial(_vibration_in_float64, membrane=membrane)
        velocity, values_per_frame = np.empty(frames_pa.shape), n_bands * len(membrane.offsets)
    frames_per_block = max(1, _VALUES_PER_BLOCK // values_per_frame)
    for start in range(0, len(frames_pa), frames_per_block):
        block = slice(start, start + frames_per_block)
        velocity[block] = respond(frames_pa[block])
    return velocity.reshape(pressure_pa.shape)


def compile_membrane(membrane: Membrane) -> "CompiledMembrane":
    """Prepare a membrane for the compiled float32 code. The first call imports Numba."""
    from skpercept.hearing.membrane._kernels import CompiledMembrane

    return CompiledMembrane(membrane)


def gain_matrix(frame_pa: ArrayLike, membrane: Membrane) -> _Array:
    """Return the gain from each band of one frame to each place on the membrane.

    Parameters
    ----------
    frame_pa : array-like of shape (n_bands,)
        Pressures in Pa. The gains depend on their levels.
    membrane : Membrane
        The parameters of the membrane.

    Returns
    -------
    ndarray of shape (n_bands, n_bands)
        The matrix ``T``, in mm/s/Pa, for which ``T @ frame_pa`` is the frame's ``vibration``.
    """
    gains = gains_at(_frame_levels_db(frame_pa, membrane), membrane)
    return _as_matrix(gains - membrane.baseline, membrane)


def jacobian(frame_pa: ArrayLike, membrane: Membrane) -> _Array:
    """Return the derivative of ``vibration`` at one frame.

    It differs from ``gain_matrix``, because a band's gain falls as its level rises. At each level
    of the membrane's table the derivative jumps, and this returns its value just above that level.

    Parameters
    ----------
    frame_pa : array-like of shape (n_bands,)
        Pressures in Pa.
    membrane : Membrane
        The parameters of the membrane.

    Returns
    -------
    ndarray of shape (n_bands, n_bands)
        The derivatives in mm/s/Pa, with a row for each place and a column for each band.
    """
    exponents, slopes_per_db = _exponents_and_slopes(_frame_levels_db(frame_pa, membrane), membrane)
    # For the gain g = base ** exponent, d(g * p) / dp = g * (1 + d ln(g) / d ln(p)).
    log_gain_slopes = np.log(membrane.base) * DB_PER_NEPER * slopes_per_db
    derivatives = membrane.baseline * (membrane.base**exponents * (1 + log_gain_slopes) - 1)
    return _as_matrix(derivatives, membrane)


def _check_pressures(pressure_pa: ArrayLike) -> NDArray:
    pressure_pa = np.asarray(pressure_pa)
    if pressure_pa.min(initial=0) < 0:
        raise ValueError(
            f"A band's pressure cannot be negative, but one is {pressure_pa.min():.3g} Pa. "
            "If these are samples, turn them into band pressures with CochlearBandTransformer."
        )
    return pressure_pa


def _frame_levels_db(frame_pa: ArrayLike, membrane: Membrane) -> _Array:
    """Return the level of each band of one frame, after the membrane's scaling."""
    frame_pa = _check_pressures(np.asarray(frame_pa, np.float64))
    if frame_pa.ndim != 1:
        raise ValueError(f"frame_pa must be one frame, (n_bands,), not shape {frame_pa.shape}.")
    return level_db_spl(frame_pa * membrane.scales, floor_db=-MAX_LEVEL_DB)


def _exponents_and_slopes(level_db: _Array, membrane: Membrane) -> tuple[_Array, _Array]:
    """Return the exponent curve for each level, and its derivative with respect to the level."""
    check_table(membrane)
    table_db, table = membrane.levels_db, membrane.exponents
    clipped_db = np.clip(level_db, table_db[0], table_db[-1])
    lower = np.searchsorted(table_db, clipped_db, side="right") - 1
    upper = np.minimum(lower + 1, len(table_db) - 1)
    # Outside the table the exponents are constant, so the slope is 0. At the top, the infinite gap
    # gives that result.
    gap_db = np.where(upper > lower, table_db[upper] - table_db[lower], np.inf)
    slopes_per_db = (table[upper] - table[lower]) / gap_db[..., None]
    exponents = table[lower] + slopes_per_db * (clipped_db - table_db[lower])[..., None]
    is_below_table = level_db < table_db[0]
    return exponents, np.where(is_below_table[..., None], 0.0, slopes_per_db)


def _vibration_in_float64(frames_pa: NDArray[np.floating], membrane: Membrane) -> _Array:
    scaled_pa = frames_pa.astype(np.float64) * membrane.scales
    level_db = level_db_spl(scaled_pa, floor_db=-MAX_LEVEL_DB)
    gains = np.expm1(np.log(membrane.base) * exponents_at(level_db, membrane))
    n_bands = scaled_pa.shape[1]
    velocity = np.zeros(scaled_pa.shape)
    for column, offset in enumerate(membrane.offsets):
        if abs(offset) < n_bands:
            bands = slice(max(offset, 0), n_bands + min(offset, 0))
            places = slice(bands.start - offset, bands.stop - offset)
            velocity[:, places] += gains[:, bands, column] * scaled_pa[:, bands]
    return membrane.baseline * velocity


def _as_matrix(curves: _Array, membrane: Membrane) -> _Array:
    """Write each band's curve into that band's column, with offset 0 on the diagonal."""
    n_bands = len(curves)
    bands, columns = np.meshgrid(np.arange(n_bands), np.arange(curves.shape[1]), indexing="ij")
    places = bands - membrane.offsets[columns]
    inside = (places >= 0) & (places < n_bands)
    matrix = np.zeros((n_bands, n_bands))
    matrix[places[inside], bands[inside]] = curves[inside]
    return matrix * membrane.scales
