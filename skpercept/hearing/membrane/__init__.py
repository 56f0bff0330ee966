"""The level-dependent response of the basilar membrane.

The fixed model and the trained one are the same function of different parameters. A band ``j``
whose scaled pressure ``p = scales[j] * x[j]`` has the level ``L`` moves the place ``i`` by

    baseline * (base ** exponent(L, j - i) - 1) * p

where the exponent is linear in ``L`` between the tabulated levels, and held beyond them.
"""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from skpercept.hearing.bands import REFERENCE_PRESSURE_PA
from skpercept.hearing.membrane._curves import (
    DB_PER_NEPER,
    CurvesLike,
    GainCurves,
    Membrane,
    load_gain_curves,
)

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
_BLOCK_VALUES = 1 << 16


def make_membrane(gain_curves: CurvesLike = None) -> Membrane:
    """Return the membrane that has these gain curves (see ``load_gain_curves``).

    Curves that start above 0 dB SPL get one more there, which has the quietest curve's gain at
    the characteristic frequency and the baseline elsewhere. That keeps the matrix invertible.
    """
    levels_db, offsets, gains, baseline = load_gain_curves(gain_curves)
    exponents = np.log10(gains / baseline)
    if levels_db[0] > 0:
        levels_db = np.append(0.0, levels_db)
        exponents = np.vstack([np.where(offsets == 0, exponents[0], 0.0), exponents])
    if len(levels_db) == 1:
        levels_db, exponents = np.repeat(levels_db, 2), np.repeat(exponents, 2, axis=0)
    return Membrane(levels_db, offsets, exponents, baseline=baseline)


def exponents_at(level_db: ArrayLike, membrane: Membrane) -> _Array:
    """Return the exponent curve for each level, of shape ``(..., n_offsets)``."""
    return _curves_and_slopes(np.asarray(level_db, dtype=np.float64), membrane)[0]


def gains_at(level_db: ArrayLike, membrane: Membrane) -> _Array:
    """Return the gain curve for each level, ``(..., n_offsets)`` in mm/s/Pa, baseline included.

    Examples
    --------
    >>> membrane = make_membrane()
    >>> gains_at(80.0, membrane)[membrane.offsets == -5].round(2)
    array([6.07])
    """
    return membrane.baseline * membrane.base ** exponents_at(level_db, membrane)


def vibration(pressure_pa: ArrayLike, membrane: Membrane) -> NDArray[np.floating]:
    """Map pressures ``(..., n_bands)`` in Pa, none negative, to velocities in mm/s.

    float32 stays float32 and takes the compiled path. Anything else is computed in float64.
    Each frame is mapped alone, so equal frames give equal results wherever they stand.

    Examples
    --------
    >>> tone_pa = np.where(np.arange(96) == 9, 0.2, 0.0)
    >>> vibration(tone_pa, make_membrane())[[4, 9, 14]].round(3)
    array([0.   , 0.56 , 1.174])
    """
    pressure_pa = np.asarray(pressure_pa)
    n_bands = pressure_pa.shape[-1]
    frames = pressure_pa.reshape(-1, n_bands)
    block = max(1, _BLOCK_VALUES // n_bands)
    if frames.dtype == np.float32:
        from skpercept.hearing.membrane._kernels import CompiledMembrane

        respond = CompiledMembrane(membrane).vibration
        velocity = np.empty(frames.shape, np.float32)
        for start in range(0, len(frames), block):
            velocity[start : start + block] = respond(frames[start : start + block])
        return velocity.reshape(pressure_pa.shape)
    block = max(1, block // len(membrane.offsets))
    precise = np.empty(frames.shape)
    for start in range(0, len(frames), block):
        precise[start : start + block] = _precise_vibration(frames[start : start + block], membrane)
    return precise.reshape(pressure_pa.shape)


def gain_matrix(frame_pa: ArrayLike, membrane: Membrane) -> _Array:
    """Return the ``(n_bands, n_bands)`` matrix ``T`` of one frame: ``vibration(x) == T @ x``."""
    gains = gains_at(_level_db(np.asarray(frame_pa, np.float64) * membrane.scales), membrane)
    return _as_matrix(gains - membrane.baseline, membrane)


def jacobian(frame_pa: ArrayLike, membrane: Membrane) -> _Array:
    """Return the derivative of ``vibration`` at one frame, ``(n_bands out, n_bands in)``.

    It differs from ``gain_matrix`` because a band's gain falls as its level rises. At a tabulated
    level, where the map has a corner, this is the derivative from above.
    """
    level_db = _level_db(np.asarray(frame_pa, np.float64) * membrane.scales)
    exponents, slopes_per_db = _curves_and_slopes(level_db, membrane)
    growth = 1 + np.log(membrane.base) * DB_PER_NEPER * slopes_per_db
    return _as_matrix(membrane.baseline * (membrane.base**exponents * growth - 1), membrane)


def _level_db(pressure_pa: _Array) -> _Array:
    with np.errstate(divide="ignore"):
        return 20 * np.log10(pressure_pa / REFERENCE_PRESSURE_PA)


def _curves_and_slopes(level_db: _Array, membrane: Membrane) -> tuple[_Array, _Array]:
    levels_db, exponents = membrane.levels_db, membrane.exponents
    held_db = np.clip(level_db, levels_db[0], levels_db[-1])
    lower = np.searchsorted(levels_db, held_db, side="right") - 1
    upper = np.minimum(lower + 1, len(levels_db) - 1)
    gap_db = np.where(upper > lower, levels_db[upper] - levels_db[lower], np.inf)
    slopes = (exponents[upper] - exponents[lower]) / gap_db[..., None]
    curves = exponents[lower] + slopes * (held_db - levels_db[lower])[..., None]
    return curves, slopes * (level_db >= levels_db[0])[..., None]


def _precise_vibration(frames_pa: NDArray[np.floating], membrane: Membrane) -> _Array:
    scaled_pa = frames_pa.astype(np.float64) * membrane.scales
    gains = np.expm1(np.log(membrane.base) * exponents_at(_level_db(scaled_pa), membrane))
    n_bands = scaled_pa.shape[1]
    velocity = np.zeros(scaled_pa.shape)
    for column, offset in enumerate(membrane.offsets):
        if abs(offset) < n_bands:
            tones = slice(max(offset, 0), n_bands + min(offset, 0))
            places = slice(tones.start - offset, tones.stop - offset)
            velocity[:, places] += gains[:, tones, column] * scaled_pa[:, tones]
    return membrane.baseline * velocity


def _as_matrix(curves: _Array, membrane: Membrane) -> _Array:
    """Lay each band's curve, flipped, down its column, with offset 0 on the diagonal."""
    n_bands = len(curves)
    tones, columns = np.meshgrid(*map(np.arange, curves.shape), indexing="ij")
    places = tones - membrane.offsets[columns]
    inside = (places >= 0) & (places < n_bands)
    matrix = np.zeros((n_bands, n_bands))
    matrix[places[inside], tones[inside]] = curves[inside]
    return matrix * membrane.scales
