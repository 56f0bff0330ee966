"""The polyphase filter bank that splits audio into 32 subbands of equal width."""

from functools import cache
from importlib.resources import files

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

N_SUBBANDS = 32
N_SLOTS = 12  # Samples of each subband in a frame.
FRAME_LENGTH = N_SUBBANDS * N_SLOTS
N_TAPS = 512
HISTORY = N_TAPS - N_SUBBANDS  # Samples before a frame that its first slot depends on.
DELAY_SAMPLES = 481  # From the encoder's input to a decoder's output.


@cache
def _filters() -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The window (8, 64) and the cosines (64, 32), both with the oldest sample first."""
    table = files("skpercept") / "data" / "layer1_prototype.csv"
    prototype = np.loadtxt(table.read_text().splitlines(), delimiter=",", skiprows=1)[:, 1] / 65536
    # Every cosine changes sign after 64 taps, so the taps can be summed in eights first.
    window = prototype.reshape(8, 64) * (-1.0) ** np.arange(8)[:, None] / 32
    cosines = np.cos(np.outer(np.arange(64) - 16, 2 * np.arange(N_SUBBANDS) + 1) * np.pi / 64)
    return window[::-1, ::-1].copy(), cosines[::-1].copy()


def analyse(samples: NDArray[np.floating]) -> NDArray[np.float64]:
    """Subband samples (n_frames, 12, 32) of one channel: ``HISTORY`` samples, then whole frames."""
    window, cosines = _filters()
    spans = sliding_window_view(samples.astype(np.float64), N_TAPS)[::N_SUBBANDS]
    folded = np.einsum("sij,ij->sj", spans.reshape(-1, 8, 64), window)
    return (folded @ cosines).reshape(-1, N_SLOTS, N_SUBBANDS)
