"""Samples on their way into an encoder, and back from a decoder."""

import numpy as np
import soxr
from numpy.typing import ArrayLike, NDArray


def check_samples(samples: ArrayLike) -> NDArray[np.float32]:
    """What an encoder takes, as float32 of shape (n_channels, n_samples)."""
    channels = np.atleast_2d(samples)
    if channels.ndim != 2 or len(channels) > 2 or not channels.size:
        raise ValueError(
            "samples must be mono or stereo and not empty, of shape (n_samples,) or "
            f"(n_channels, n_samples); got shape {np.shape(samples)}."
        )
    if channels.dtype.kind != "f":
        raise ValueError(f"samples must be floats with full scale at 1, not {channels.dtype}.")
    if not np.isfinite(channels).all():
        raise ValueError("samples holds NaN or infinity.")
    return channels.astype(np.float32, copy=False)


def pad(channels: NDArray[np.float32], min_length: int) -> NDArray[np.float32]:
    missing = min_length - channels.shape[1]
    return np.pad(channels, ((0, 0), (0, missing))) if missing > 0 else channels


def resample(channels: NDArray[np.float32], rate: int, new_rate: int) -> NDArray[np.float32]:
    return channels if rate == new_rate else soxr.resample(channels.T, rate, new_rate).T


def decoded_like(samples: ArrayLike, decoded: NDArray[np.float32]) -> NDArray[np.float32]:
    """A decoder's output without the encoder's padding, in the shape of ``samples``."""
    shape = np.shape(samples)
    # Rounding in two resamplings can leave the end a few samples short.
    return pad(decoded, shape[-1])[:, : shape[-1]].reshape(shape)
