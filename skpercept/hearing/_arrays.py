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


def parts_of(spectra: Array) -> Array:
    """A view of each complex number's real and imaginary part, in turn."""
    if library(spectra) is np:
        return spectra.view(spectra.real.dtype)
    return library(spectra).view_as_real(spectra).flatten(-2)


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
        return sizes.mean(axis=-1) if weights is None else sizes @ like(weights, sizes)
    unit = largest(sizes)
    return unit[..., 0] * root(power_mean((sizes / unit) ** exponent, 1, weights), exponent)


def total(frames: Array) -> Array:
    """The sum over time, as one row."""
    return library(frames).einsum("...tb->...b", frames)[..., None, :]


@lru_cache(maxsize=64)
def _shifted(taps: tuple[float, ...]) -> NDArray:
    rows = [np.pad(taps, (row, _BLOCK_FRAMES - 1 - row)) for row in range(_BLOCK_FRAMES)]
    return np.array(rows, dtype=np.float32)


def convolve(pieces: list[Array], taps: tuple[float, ...]) -> Array:
    """Filter the frames of several pieces, end to end, wherever the symmetric taps fit in them."""
    *batch, _, n_bands = pieces[0].shape
    n_frames = sum(piece.shape[-2] for piece in pieces) - len(taps) + 1
    filler = like(np.zeros((*batch, -n_frames % _BLOCK_FRAMES, n_bands)), pieces[0])
    frames, matrix = library(filler).concatenate([*pieces, filler], -2), _shifted(taps)
    blocks = windows(frames, matrix.shape[1], _BLOCK_FRAMES, -2).swapaxes(-1, -2)
    return (like(matrix, frames) @ blocks).reshape(*batch, -1, n_bands)[..., :n_frames, :]


@lru_cache(maxsize=32)
def _smoother(time_constant_frames: float, reach: int) -> tuple[tuple[float, ...], NDArray]:
    taps = np.exp(-np.abs(np.arange(-reach, reach + 1)) / time_constant_frames)
    return tuple((taps / taps.sum()).tolist()), taps[None, : reach + 1] / taps[: reach + 1].sum()


def smooth(frames: Array, time_constant_frames: float, n_time_constants: float) -> Array:
    """A one-pole low-pass run forward and backward over time, so that it moves nothing.

    It is computed as one symmetric filter, which ends after ``n_time_constants``.
    """
    xp, reach = library(frames), ceil(n_time_constants * time_constant_frames)
    taps, past = _smoother(time_constant_frames, reach)
    edge = like(np.ones((reach, 1)), frames)
    before = edge * frames[..., :1, :]
    # The backward run starts from where the forward one ended.
    recent = xp.concatenate([before, frames[..., -reach - 1 :, :]], -2)[..., -reach - 1 :, :]
    return convolve([before, frames, edge * (like(past, frames) @ recent)], taps)


def mix_bands(frames: Array, matrix: NDArray) -> Array:
    """``frames @ matrix``, in blocks."""
    xp, weights = library(frames), like(matrix, frames)
    step = max(2, 2**18 // matrix.size)
    if xp is not np or frames.shape[-2] <= step:
        return frames @ weights
    parts = range(0, frames.shape[-2], step)
    return np.concatenate([frames[..., i : i + step, :] @ weights for i in parts], -2)
