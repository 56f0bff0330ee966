"""The outer and middle ear."""

import numpy as np
from numpy.typing import ArrayLike, NDArray


def ear_gain_db(frequency_hz: ArrayLike) -> NDArray:
    """The gain from the sound field to the cochlea, as PEAQ (ITU-R BS.1387) models it."""
    khz = np.asarray(frequency_hz, dtype=np.float64) / 1000
    return -0.6 * 3.64 * khz**-0.8 + 6.5 * np.exp(-0.6 * (khz - 3.3) ** 2) - 1e-3 * khz**3.6
