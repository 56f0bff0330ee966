"""The few operations that NumPy and PyTorch spell differently, and filters built from them.

A map that uses only these, operators, and what both libraries name alike, runs on either. Frames
are ``(..., n_frames, n_bands)``.
"""

import sys
from functools import lru_cache
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

Array: TypeAlias = Any
"""A NumPy array or a tensor. They share no base class, and PyTorch may not be installed."""

# Products this small stay on one thread. BLAS's others would cost more than they save.
_BLOCK_FRAMES = 16


def library(array: Array) -> ModuleType:
    """``numpy`` or ``torch``."""
    return np if isinstance(array, np.ndarray | np.generic) else sys.modules["torch"]


def like(constant: NDArray, array: Array) -> Array:
    """A constant with the array's precision, on its device."""
    if library(array) is np:
        return np.asarray(constant, dtype=array.dtype)
    return array.new_tensor(constant)


def windows(array: Array, length: int, step: int = 1, axis: int = -1) -> Array:
    """A view of overlapping runs along an axis, each laid along a new last axis."""
    if library(array) is not np:
        return array.unfold(axis, length, step)
    every = (slice(None),) * (axis % array.ndim) + (slice(None, None, step),)
    return sliding_window_view(array, length, axis)[every]


def squared_parts(spectra: Array) -> Array:
    """The squares of each complex number's real and imaginary part, in turn."""
    if library(spectra) is np:
        return np.square(spectra.view(spectra.real.dtype))
    return library(spectra).view_as_real(spectra).flatten(-2).square()


def root(array: Array, degree: float = 2) -> Array:
    """A root whose gradient at zero is zero, and not infinite."""
    xp = library(array)
    if xp is np:
        return array ** (1 / degree)
    return xp.where(array > 0, xp.where(array > 0, array, 1) ** (1 / degree), 0)


@lru_cache(maxsize=32)
def _smoother(time_constant_frames: float, n_time_constants: float) -> tuple[NDArray, NDArray]:
    reach = int(np.ceil(n_time_constants * time_constant_frames))
    lags = np.abs(np.arange(_BLOCK_FRAMES + 2 * reach) - reach - np.arange(_BLOCK_FRAMES)[:, None])
    taps = np.exp(-np.minimum(lags, reach) / time_constant_frames) * (lags <= reach)
    past = taps[:1, : reach + 1]
    return (taps / taps[0].sum()).astype(np.float32), (past / past.sum()).astype(np.float32)


def smooth(frames: Array, time_constant_frames: float, n_time_constants: float = 12) -> Array:
    """A one-pole low-pass run forward and backward over time, so that it moves nothing.

    It is computed as one symmetric filter that ends after ``n_time_constants``, in blocks.
    """
    xp = library(frames)
    taps, past = (
        like(matrix, frames) for matrix in _smoother(time_constant_frames, n_time_constants)
    )
    *batch, n_frames, n_bands = frames.shape
    reach = past.shape[1] - 1
    before = xp.broadcast_to(frames[..., :1, :], (*batch, reach, n_bands))
    # The backward run starts from where the forward one ended.
    last = past @ xp.concatenate([before, frames[..., -reach - 1 :, :]], -2)[..., -reach - 1 :, :]
    after = xp.broadcast_to(last, (*batch, reach + -n_frames % _BLOCK_FRAMES, n_bands))
    blocks = windows(xp.concatenate([before, frames, after], -2), taps.shape[1], _BLOCK_FRAMES, -2)
    return (taps @ blocks.swapaxes(-1, -2)).reshape(*batch, -1, n_bands)[..., :n_frames, :]


def mix_bands(frames: Array, matrix: NDArray) -> Array:
    """``frames @ matrix``, in blocks."""
    xp, weights = library(frames), like(matrix, frames)
    step = max(2, 2**18 // matrix.size)
    if xp is not np or frames.shape[-2] <= step:
        return frames @ weights
    parts = range(0, frames.shape[-2], step)
    return np.concatenate([frames[..., i : i + step, :] @ weights for i in parts], -2)
