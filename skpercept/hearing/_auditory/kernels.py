"""The inner loops of the auditory map. Arrays are float32, ``(n_frames, n_bands)``.

No matrix product goes to BLAS, whose threads would cost more than these small arrays do.
"""

import numpy as np
from numpy.typing import NDArray

from skpercept._jit import kernel

# Decays stop here instead of sinking into denormal numbers, which are very slow.
_TINY = np.float32(1e-18)


@kernel
def mix_bands(frames: NDArray, matrix: NDArray) -> NDArray:
    """``frames @ matrix``."""
    out = np.zeros((len(frames), matrix.shape[1]), dtype=np.float32)
    for frame in range(len(frames)):
        target = out[frame]
        for source in range(len(matrix)):
            value, row = frames[frame, source], matrix[source]
            for band in range(len(row)):
                target[band] += value * row[band]
    return out


@kernel
def filter_bands(frames: NDArray, taps: NDArray) -> NDArray:
    """Filter each frame along its bands with an odd number of taps, holding the end values."""
    n_frames, n_bands = frames.shape
    half = len(taps) // 2
    width = n_bands + 2 * half
    padded = np.zeros((n_frames + 1) * width, dtype=np.float32)
    for frame in range(n_frames):
        row = padded[frame * width : (frame + 1) * width]
        for band in range(n_bands):
            row[np.uint64(half + band)] = frames[frame, band]
        for band in range(half):
            row[band], row[width - 1 - band] = frames[frame, 0], frames[frame, n_bands - 1]
    # One long run vectorises better than many short rows.
    sums = np.zeros(n_frames * width, dtype=np.float32)
    for tap in range(len(taps)):
        shifted, weight = padded[tap:], taps[tap]
        for i in range(len(sums)):
            sums[i] += weight * shifted[i]
    out = np.empty_like(frames)
    for frame in range(n_frames):
        row = sums[frame * width :]
        for band in range(n_bands):
            out[frame, band] = row[band]
    return out


@kernel
def smooth(frames: NDArray, time_constant_frames: float) -> NDArray:
    """A one-pole low-pass run forward and backward over time, so that it moves nothing."""
    keep = np.float32(np.exp(-1 / time_constant_frames))
    take = np.float32(1) - keep
    out = np.empty_like(frames)
    n_frames, n_bands = frames.shape
    state = frames[0].copy()
    for frame in range(n_frames):
        source, target = frames[frame], out[frame]
        for band in range(n_bands):
            state[band] = keep * state[band] + take * source[band] + _TINY
            target[band] = state[band]
    for frame in range(n_frames - 1, -1, -1):
        target = out[frame]
        for band in range(n_bands):
            state[band] = keep * state[band] + take * target[band]
            target[band] = state[band]
    return out


@kernel
def weigh_difference(
    reference: NDArray, test: NDArray, louder: NDArray, weights: NDArray
) -> NDArray:
    """Each frame's weighted sum of ``|test - reference|``, which may be one row for all frames.

    The first row of ``weights`` serves the cells where the test is ``louder``, the second the rest.
    """
    out = np.empty(len(louder), dtype=np.float32)
    added, missing = weights[0], weights[1]
    for frame in range(len(louder)):
        row = min(frame, len(test) - 1)
        a, b, is_louder = reference[row], test[row], louder[frame]
        total = np.float32(0)
        for band in range(len(a)):
            up, down = added[band], missing[band]
            total += abs(b[band] - a[band]) * (up if is_louder[band] else down)
        out[frame] = total
    return out
