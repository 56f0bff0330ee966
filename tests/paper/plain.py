"""The mathematics of Oh et al. in plain NumPy. The compiled code must give the same results."""

import numpy as np


def level_db(pressure_pa):
    return 20 * np.log10(np.maximum(pressure_pa, 1e-30) / 20e-6)


def frame_matrix(frame_pa, membrane):
    """The gain matrix of one frame, computed entry by entry."""
    n_bands = len(frame_pa)
    scales = np.broadcast_to(membrane.scales, n_bands)
    matrix = np.zeros((n_bands, n_bands))
    for tone in range(n_bands):
        level = level_db(scales[tone] * float(frame_pa[tone]))
        for offset, curve in zip(membrane.offsets, membrane.exponents.T, strict=True):
            if 0 <= tone - offset < n_bands:
                gain = membrane.base ** np.interp(level, membrane.levels_db, curve) - 1
                matrix[tone - offset, tone] = membrane.baseline * gain * scales[tone]
    return matrix


def cost(distances, target):
    return 1 - np.corrcoef(distances, target)[0, 1]


def membrane_cost_and_gradient(membrane, frames_pa, target):
    """The cost of one batch and its gradient, in vectorised NumPy, in the dtype of ``frames_pa``.

    ``frames_pa`` is (n, 2, n_bands). The gradient is with respect to the base, the exponents and
    the log10 of the scales. ``by_x`` is the derivative of the cost with respect to ``x``.
    """
    dtype = frames_pa.dtype.type
    n_bands, n_offsets = frames_pa.shape[-1], len(membrane.offsets)
    levels_db, log_base = membrane.levels_db.astype(dtype), dtype(np.log(membrane.base))
    curves = membrane.exponents[:, ::-1].astype(dtype)
    steps = np.diff(curves, axis=0)

    scaled_pa = frames_pa * membrane.scales.astype(dtype)
    level = level_db(scaled_pa)
    clipped = np.clip(level, levels_db[0], levels_db[-1])
    lower = np.minimum(np.searchsorted(levels_db, clipped, side="right") - 1, len(steps) - 1)
    gap = np.maximum(np.diff(levels_db), 1e-20)[lower]
    fraction = (clipped - levels_db[lower]) / gap
    step = steps[lower]
    gains = np.exp(log_base * (curves[lower] + fraction[..., None] * step))
    motion = (gains - 1) * scaled_pa[..., None]
    padded = np.zeros((len(frames_pa), 2, n_bands + n_offsets - 1), dtype)
    for column in range(n_offsets):
        padded[..., column : column + n_bands] += motion[..., column]
    places = slice(membrane.offsets[-1], membrane.offsets[-1] + n_bands)
    difference = padded[:, 1, places] - padded[:, 0, places]
    distance = np.linalg.norm(difference, axis=1)

    p, d = distance - distance.mean(), target - target.mean()
    r = p @ d / np.linalg.norm(p) / np.linalg.norm(d)
    by_distance = (r * p / np.linalg.norm(p) - d / np.linalg.norm(d)) / np.linalg.norm(p)
    padded[:] = 0
    padded[:, 1, places] = difference * (by_distance / np.maximum(distance, 1e-20))[:, None]
    padded[:, 0] = -padded[:, 1]
    by_motion = np.lib.stride_tricks.sliding_window_view(padded, n_offsets, axis=-1)
    by_log_gain = by_motion * gains * scaled_pa[..., None]

    weights = np.zeros((lower.size, len(levels_db)), dtype)
    weights[np.arange(lower.size), lower.ravel()] = 1 - fraction.ravel()
    weights[np.arange(lower.size), lower.ravel() + 1] = fraction.ravel()
    by_curve = weights.T @ by_log_gain.reshape(-1, n_offsets)
    fraction_per_neper = (clipped == level) * dtype(20 / np.log(10)) / gap
    by_log_scale = np.einsum("nsbk,nsbk->b", by_motion, motion) + log_base * np.einsum(
        "nsb,nsb->b", np.einsum("nsbk,nsbk->nsb", by_log_gain, step), fraction_per_neper
    )
    by_base = np.sum(by_curve * curves) / membrane.base
    by_exponent = log_base * by_curve[:, ::-1]
    return 1 - r, np.concatenate([[by_base], by_exponent.ravel(), np.log(10) * by_log_scale])
