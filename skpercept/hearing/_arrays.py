"""The few operations that NumPy and PyTorch spell differently.

The auditory map uses only these, the operators, and functions that have the same name in both
libraries. The same code therefore scores NumPy arrays and gives the loss its gradient. Frames have
the shape ``(..., n_frames, n_bands)``.

Do not use ``@`` on a tensor, or index one with a list or a NumPy array: ``times_constant`` keeps
the product exact, and ``indices_like`` saves a copy to the device.
"""

import sys
from functools import lru_cache
from math import ceil
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np
from numpy.lib.stride_tricks import as_strided
from numpy.typing import ArrayLike, NDArray

Array: TypeAlias = Any
"""A NumPy array or a tensor. They share no base class, and PyTorch may not be installed."""

# BLAS keeps a matrix product on one thread up to about this many multiplications. For our small
# matrices, more threads cost more than they save.
_MAX_MULTIPLICATIONS = 500_000
# One loss uses fewer than a hundred constants. This leaves room for several rates and devices.
_MAX_CACHED_TENSORS = 1024


def _is_numpy(array: Array) -> bool:
    return isinstance(array, np.ndarray | np.generic)


def array_namespace(array: Array) -> ModuleType:
    """Return the module ``numpy`` or ``torch``, which callers name ``xp``."""
    return np if _is_numpy(array) else sys.modules["torch"]


def constant_like(constant: NDArray, array: Array) -> Array:
    """Return a NumPy constant with the type and precision of ``array``, and on its device."""
    if _is_numpy(array):
        return np.asarray(constant, dtype=array.dtype)
    return _as_tensor(constant, array.dtype, array)


def _as_tensor(constant: NDArray, dtype: Any, like: Array) -> Array:
    """Return a constant on the device of ``like``. The tensor is shared, and must not be changed.

    A copy to a GPU waits for all the work that is queued there, so each constant is copied only
    once. It is recognised by its values, so callers are free to compute it anew.
    """
    # While PyTorch traces a model, tensors are of a subclass that has no values. Such a tensor must
    # not be cached.
    is_plain = type(like) is array_namespace(like).Tensor
    make = _cached_tensor if is_plain else _cached_tensor.__wrapped__
    return make(constant.tobytes(), constant.dtype, constant.shape, dtype, like.device)


@lru_cache(maxsize=_MAX_CACHED_TENSORS)
def _cached_tensor(
    data: bytes, data_type: np.dtype, shape: tuple[int, ...], dtype: Any, device: Any
) -> Array:
    torch, values = sys.modules["torch"], np.frombuffer(data, data_type).reshape(shape)
    with torch.inference_mode(False):  # Training cannot use a tensor from inference mode.
        return torch.tensor(values, dtype=dtype, device=device)


def indices_like(indices: ArrayLike, array: Array) -> Array:
    """Return constant indices in the form that ``array`` takes, and on its device."""
    indices = np.asarray(indices)
    if _is_numpy(array):
        return indices
    return _as_tensor(indices, array_namespace(array).int64, array)


def for_exact_products(tensor: Array) -> Array:
    """Return a tensor in a precision that no setting of PyTorch lowers in a product.

    ``set_float32_matmul_precision`` and ``allow_tf32`` round the float32 inputs of matrix products
    and convolutions to 8 or 11 bits. They act on all threads and on the backward pass, so they
    cannot be switched off for the loss alone. They leave float64 as it is. Apple's GPUs have no
    float64.
    """
    return tensor if tensor.device.type == "mps" else tensor.double()


def times_constant(array: Array, constant: NDArray) -> Array:
    """Return the matrix product ``array @ constant``, in the precision of ``array``."""
    if _is_numpy(array):
        return array @ constant_like(constant, array)
    exact = for_exact_products(array)
    return (exact @ constant_like(constant, exact)).to(array.dtype)


def constant_times(constant: NDArray, array: Array) -> Array:
    """Return the matrix product ``constant @ array``, in the precision of ``array``."""
    if _is_numpy(array):
        return constant_like(constant, array) @ array
    exact = for_exact_products(array)
    return (constant_like(constant, exact) @ exact).to(array.dtype)


def zeros_like(shape: tuple[int, ...], array: Array) -> Array:
    """Return zeros of this shape, with the type and precision of ``array``, and on its device."""
    return np.zeros(shape, array.dtype) if _is_numpy(array) else array.new_zeros(shape)


def sliding_windows(array: Array, length: int, step: int = 1, axis: int = -1) -> Array:
    """Return overlapping windows along an axis, without a copy. A new last axis holds each one."""
    if not _is_numpy(array):
        return array.unfold(axis, length, step)
    shape, strides = list(array.shape), list(array.strides)
    shape[axis] = (shape[axis] - length) // step + 1
    strides[axis] *= step
    return as_strided(array, (*shape, length), (*strides, array.strides[axis]), writeable=False)


def interleaved(spectra: Array) -> Array:
    """View complex numbers as real ones: real part, imaginary part, real part, and so on."""
    if _is_numpy(spectra):
        return spectra.view(spectra.real.dtype)
    return array_namespace(spectra).view_as_real(spectra).flatten(-2)


def square_in_place(array: Array) -> Array:
    """Return the square. A NumPy array is overwritten, but a tensor is kept for its gradient."""
    return np.square(array, out=array) if isinstance(array, np.ndarray) else array.square()


def peak_scale(array: Array, n_axes: int = 1) -> Array:
    """Return the maximum over the last axes, which keep a length of 1; or 1 where it is about 0.

    Dividing by it prevents overflow. That division is undone later, so it has no gradient.
    """
    xp = array_namespace(array)
    values = array if xp is np else array.detach()
    peak = xp.amax(values, tuple(range(-n_axes, 0)), keepdims=True)
    return xp.where(peak > 1e-30, peak, 1)


def safe_root(array: Array, degree: float = 2) -> Array:
    """Return a root whose gradient at zero is zero, where that of a plain root is infinite."""
    xp = array_namespace(array)
    return xp.where(array > 0, xp.where(array > 0, array, 1) ** (1 / degree), 0)


def power_mean(values: Array, exponent: float, weights: NDArray | None = None) -> Array:
    """Return ``mean(values ** exponent) ** (1 / exponent)`` along the last axis.

    The values must not be negative, and any ``weights`` must sum to 1. The higher the exponent,
    the more the largest values count. This is also called Minkowski pooling.
    """
    if exponent == 1:
        if weights is None:
            return values.sum(axis=-1) / values.shape[-1]
        return times_constant(values, weights)
    scale = peak_scale(values)
    return scale[..., 0] * safe_root(power_mean((values / scale) ** exponent, 1, weights), exponent)


def sum_over_time(frames: Array) -> Array:
    """Return the sum of all frames, with the shape ``(..., 1, n_bands)``."""
    if not _is_numpy(frames):
        return frames.sum(axis=-2, keepdims=True)
    # A matrix product is several times faster than NumPy's sum along this axis.
    return np.ones((1, frames.shape[-2]), frames.dtype) @ frames


def mean_over_channels(frames: Array) -> Array:
    """Return the mean of ``(..., n_channels, n_frames, n_bands)``, with one channel left."""
    n_channels = frames.shape[-3]
    return frames if n_channels == 1 else frames.sum(axis=-3, keepdims=True) * (1 / n_channels)


def apply_matrix(frames: Array, matrix: NDArray) -> Array:
    """Return ``frames @ matrix``, computed in blocks that each stay on one thread."""
    n_frames, step = frames.shape[-2], max(2, _MAX_MULTIPLICATIONS // matrix.size)
    if n_frames <= step or not _is_numpy(frames):
        return times_constant(frames, matrix)
    weights = constant_like(matrix, frames)
    out = np.empty((*frames.shape[:-1], matrix.shape[1]), frames.dtype)
    # The blocks are made equal, because BLAS would round a last block of one frame differently.
    step = ceil(n_frames / ceil(n_frames / step))
    for start in range(0, n_frames, step):
        block = ..., slice(start, start + step), slice(None)
        np.matmul(frames[block], weights, out=out[block])
    return out
