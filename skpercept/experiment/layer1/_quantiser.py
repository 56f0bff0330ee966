"""Scale factors, the allocation of bits to subbands, and the quantiser."""

import numpy as np
from numpy.typing import NDArray

from skpercept.experiment.layer1._filterbank import N_SLOTS

SCALE_FACTORS = 2.0 ** (1 - np.arange(63) / 3)
SCALE_FACTOR_BITS = 6
_MAX_BITS = 15
# A subband has 0 bits a sample, or 2 to 15: its first step buys two, and a scale factor.
FIRST_STEP_BITS = 2 * N_SLOTS + SCALE_FACTOR_BITS
# By bits a sample. The two coarsest quantisers fall short of the formula for a sine.
_SNR_DB = np.r_[0, 0, 7, 16, 20 * np.log10(2.0 ** np.arange(4, _MAX_BITS + 1) - 1) + 1.76]


def scale_indices(subbands: NDArray[np.floating]) -> NDArray[np.intp]:
    """Index (n_frames, n_subbands) of the smallest scale factor that covers a frame's samples."""
    peaks = np.abs(subbands).max(axis=1)
    if peaks.max() > SCALE_FACTORS[0]:
        raise ValueError(
            "The audio is too far past full scale for Layer I, whose subbands end at 2; "
            "scale it to a peak of 1."
        )
    return len(SCALE_FACTORS) - 1 - np.searchsorted(SCALE_FACTORS[::-1], peaks)


def allocate(
    signal_to_mask_db: NDArray[np.floating], budget_bits: NDArray[np.integer]
) -> NDArray[np.intp]:
    """Bits a sample, (n_frames, n_subbands), within each frame's budget.

    Each step goes to the subband with the lowest mask-to-noise ratio that can afford one.
    All frames take their steps together.
    """
    bits = np.zeros(signal_to_mask_db.shape, np.intp)
    left = budget_bits.astype(np.intp)
    mask_to_noise_db = -signal_to_mask_db
    frames = np.flatnonzero(left >= FIRST_STEP_BITS)
    while frames.size:
        worst = mask_to_noise_db.argmin(axis=1)[frames]
        still_open = np.isfinite(mask_to_noise_db[frames, worst])
        frames, worst = frames[still_open], worst[still_open]
        is_first = bits[frames, worst] == 0
        left[frames] -= np.where(is_first, FIRST_STEP_BITS, N_SLOTS)
        bits[frames, worst] = new_bits = bits[frames, worst] + 1 + is_first
        # Infinity closes a subband: it is full, or its next step costs more than is left.
        mask_to_noise_db[frames, worst] = np.where(
            new_bits < _MAX_BITS, _SNR_DB[new_bits] - signal_to_mask_db[frames, worst], np.inf
        )
        poor = frames[left[frames] < FIRST_STEP_BITS]
        mask_to_noise_db[poor] = np.where(bits[poor] == 0, np.inf, mask_to_noise_db[poor])
        frames = frames[left[frames] >= N_SLOTS]
    return bits


def quantise(
    subbands: NDArray[np.floating], scale_index: NDArray[np.intp], bits: NDArray[np.intp]
) -> NDArray[np.intp]:
    """Codes (n_frames, 12, n_subbands) from 0 to 2**bits - 2; all ones could pass for a header."""
    n_levels = (2**bits - 1)[:, None]
    fraction = (subbands / SCALE_FACTORS[scale_index][:, None] + 1) / 2
    return np.minimum((fraction * n_levels).astype(np.intp), np.maximum(n_levels - 1, 0))
