"""The few operations that NumPy and PyTorch spell differently, and filters built from them.

A map that uses only these, operators, and what both libraries name alike, runs on either. Frames
are ``(..., n_frames, n_bands)``.
"""

import sys
from functools import lru_cache
from math import ceil
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np
from numpy.lib.stride_tricks import as_strided
from numpy.typing import NDArray

Array: TypeAlias = Any
"""A NumPy array or a tensor. They share no base class, and PyTorch may not be installed."""

_NUMPY = (np.ndarray, np.generic)
# Products this small stay on one thread. BLAS's others would cost more than they save.
_MOST_PRODUCTS = 500_000
_BLOCK_FRAMES = 16


def library(array: Array) -> ModuleType:
    """``numpy`` or ``torch``."""
    return np if isinstance(array, _NUMPY) else sys.modules["torch"]


def like(constant: NDArray, array: Array) -> Array:
    """A constant with the array's precision, on its device."""
    if isinstance(array, _NUMPY):
        return np.asarray(constant, dtype=array.dtype)
    return array.new_tensor(constant)


def windows(array: Array, length: int, step: int = 1, axis: int = -1) -> Array:
    """A view of overlapping runs along an axis, each laid along a new last axis."""
    if library(array) is not np:
        return array.unfold(axis, length, step)
    shape, strides = list(array.shape), list(array.strides)
    shape[axis], strides[axis] = (shape[axis] - length) // step + 1, strides[axis] * step
    return as_strided(array, (*shape, length), (*strides, array.strides[axis]), writeable=False)


def parts_of(spectra: Array) -> Array:
    """A view of each complex number's real and imaginary part, in turn."""
    if library(spectra) is np:
        return spectra.view(spectra.real.dtype)
    return library(spectra).view_as_real(spectra).flatten(-2)


def squared(array: Array) -> Array:
    """The square, which may overwrite the array."""
    return np.square(array, out=array) if isinstance(array, np.ndarray) else array.square()


def largest(array: Array, n_axes: int = 1) -> Array:
    """The most along the last axes, which are kept, or 1 if that is next to nothing.

    It is for scaling that cancels out, so it carries no gradient.
    """
    xp = library(array)
    most = xp.amax(array if xp is np else array.detach(), tuple(range(-n_axes, 0)), keepdims=True)
    return xp.where(most > 1e-30, most, 1)


def root(array: Array, degree: float = 2) -> Array:
    """A root whose gradient at zero is zero, and not infinite."""
    xp = library(array)
    return xp.where(array > 0, xp.where(array > 0, array, 1) ** (1 / degree), 0)


def power_mean(sizes: Array, exponent: float, weights: NDArray | None = None) -> Array:
    """Along the last axis, with ``weights`` that sum to 1. No power under- or overflows."""
    if exponent == 1:
        return (
            sizes.sum(axis=-1) / sizes.shape[-1]
            if weights is None
            else sizes @ like(weights, sizes)
        )
    unit = largest(sizes)
    return unit[..., 0] * root(power_mean((sizes / unit) ** exponent, 1, weights), exponent)


def total(frames: Array) -> Array:
    """The sum over time, as one row."""
    return like(np.ones((1, frames.shape[-2]), np.float32), frames) @ frames


class Filter:
    """Symmetric taps, run over frames as one product for each block of them."""

    def __init__(self, taps: NDArray) -> None:
        self.reach = len(taps) // 2
        self.taps = (taps / taps.sum()).astype(np.float32)
        rows = (np.pad(self.taps, (row, _BLOCK_FRAMES - 1 - row)) for row in range(_BLOCK_FRAMES))
        self.matrix = np.array(list(rows))


def convolve(before: Array, frames: Array, after: Array, *filters: Filter) -> list[Array]:
    """Each filter's output. ``before`` and ``after`` continue the frames for the longest reach."""
    *batch, n_frames, n_bands = frames.shape
    reach = before.shape[-2]
    filler = like(np.zeros((*batch, -n_frames % _BLOCK_FRAMES, n_bands)), frames)
    padded = library(frames).concatenate([before, frames, after, filler], -2)
    blocks = windows(padded, _BLOCK_FRAMES + 2 * reach, _BLOCK_FRAMES, -2).swapaxes(-1, -2)
    outputs = []
    for each in filters:
        used = blocks[..., reach - each.reach : reach + each.reach + _BLOCK_FRAMES, :]
        matrix = like(each.matrix, frames)
        filtered = used[..., 0] @ matrix.T if n_bands == 1 else matrix @ used
        outputs.append(filtered.reshape(*batch, -1, n_bands)[..., :n_frames, :])
    return outputs


@lru_cache(maxsize=32)
def _smoother(time_constant_frames: float, n_time_constants: float) -> Filter:
    reach = ceil(n_time_constants * time_constant_frames)
    return Filter(np.exp(-np.abs(np.arange(-reach, reach + 1)) / time_constant_frames))


def smooth(frames: Array, *time_constants_frames: float) -> list[Array]:
    """Two-sided exponential means over time, which move nothing. The end frames are held."""
    filters = [_smoother(each, 6) for each in time_constants_frames]
    edge = like(np.ones((max(each.reach for each in filters), 1)), frames)
    return convolve(edge * frames[..., :1, :], frames, edge * frames[..., -1:, :], *filters)


def smooth_twice(frames: Array, time_constant_frames: float, n_time_constants: float) -> Array:
    """A one-pole low-pass run forward, and then backward from where that ended."""
    both_ways = _smoother(time_constant_frames, n_time_constants)
    past = both_ways.taps[None, : both_ways.reach + 1]
    edge = like(np.ones((both_ways.reach, 1)), frames)
    before, recent = edge * frames[..., :1, :], (..., slice(-past.size, None), slice(None))
    last = (
        like(past / past.sum(), frames)
        @ library(frames).concatenate([before, frames[recent]], -2)[recent]
    )
    return convolve(before, frames, edge * last, both_ways)[0]


def mix_bands(frames: Array, matrix: NDArray) -> Array:
    """``frames @ matrix``, in blocks."""
    weights, step = like(matrix, frames), max(2, _MOST_PRODUCTS // matrix.size)
    if frames.shape[-2] <= step or library(frames) is not np:
        return frames @ weights
    out = np.empty((*frames.shape[:-1], matrix.shape[1]), frames.dtype)
    # Equal blocks, since a last one of a single frame would be rounded otherwise.
    step = ceil(frames.shape[-2] / ceil(frames.shape[-2] / step))
    for at in range(0, frames.shape[-2], step):
        np.matmul(frames[..., at : at + step, :], weights, out=out[..., at : at + step, :])
    return out
