"""From a batch of waveforms to frames of band pressure, as ``_scoring.framing`` does for a clip."""

import math
from functools import lru_cache

import numpy as np
import soxr
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional

from skpercept._scoring import ROUNDING_POWER, Settings
from skpercept.hearing import (
    ClipFrames,
    constant_like,
    for_exact_products,
    indices_like,
    peak_scale,
    safe_root,
    without_rumble,
)

# A clip with a lower peak counts as silent. Its gradient would overflow float32.
_FAINTEST_PEAK = 1e-20
# The impulse response of soxr is kept for this many samples of the lower rate on each side.
_FILTER_HALF_LENGTH = 128


def frames_of(samples: Tensor, rate: int, settings: Settings) -> ClipFrames:
    """Return the frames of samples of shape ``(..., n_channels, n_samples)``."""
    peak = peak_scale(samples.abs(), n_axes=2)
    samples = samples * torch.where(peak > _FAINTEST_PEAK, 1 / peak, 0)
    wanted = round(settings.sample_rate if settings.resample else min(rate, settings.sample_rate))
    if wanted != rate:
        samples, rate = _resampled(samples, rate, wanted), wanted
    if settings.remove_rumble:
        samples = without_rumble(samples, rate)

    bands, n_samples = settings.bands(rate, samples.shape[-2]), samples.shape[-1]
    starts = settings.frame_starts(n_samples, rate)
    padded = functional.pad(
        samples, (-int(starts[0]), max(0, int(starts[-1]) + bands.length - n_samples))
    )
    # A longer clip begins with the same frames, so clips of many lengths can share one constant.
    shared_starts = settings.frame_starts(1 << n_samples.bit_length(), rate)
    offsets = indices_like(shared_starts - starts[0], samples)[: len(starts)]
    cuts = offsets[:, None] + torch.arange(bands.length, device=samples.device)
    framed = padded.index_select(-1, cuts.flatten()).unflatten(-1, cuts.shape)
    power = torch.cat(bands.powers(framed), -3)

    planes = settings.planes(samples.shape[-2])
    gain = settings.full_scale_pa * peak[..., None]
    if settings.remove_rumble:
        mean_power = bands.mean_power(power.detach()[..., : planes.n_channels, :, :])
        gain = gain * (mean_power >= ROUNDING_POWER)[..., None, None, None]
    return ClipFrames(safe_root(power) * gain, planes, settings.frame_rate_hz)


def _resampled(samples: Tensor, rate: int, new_rate: int) -> Tensor:
    """Resample as soxr does, with a polyphase filter made from its impulse response."""
    filters, step, half_length = _filters(rate, new_rate)
    n_samples = samples.shape[-1]
    padded = functional.pad(
        samples.reshape(-1, 1, n_samples), (half_length, half_length + 2 * step)
    )
    exact = for_exact_products(padded)
    phases = functional.conv1d(exact, constant_like(filters, exact), stride=step).to(samples.dtype)
    n_wanted = max(1, int(n_samples * new_rate / rate + 0.5))
    return phases.transpose(1, 2).reshape(*samples.shape[:-1], -1)[..., :n_wanted]


@lru_cache(maxsize=8)
def _filters(rate: int, new_rate: int) -> tuple[NDArray, int, int]:
    """The taps of each phase, the input samples for one cycle of phases, and the half length."""
    common = math.gcd(rate, new_rate)
    step, n_phases = rate // common, new_rate // common
    if step * n_phases > 2**20:
        raise ValueError(
            f"This metric works at {new_rate} Hz, and {rate} Hz is no simple ratio of that."
        )
    n_cycles = math.ceil(_FILTER_HALF_LENGTH * max(1, rate / new_rate) / step)
    half_length = n_cycles * step
    impulses = np.eye(2 * half_length + step, dtype=np.float32)
    responses = soxr.resample(impulses, rate, new_rate)
    return responses[n_cycles * n_phases :][:n_phases, None].copy(), step, half_length
