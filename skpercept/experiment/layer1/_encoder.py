"""The stages of the Layer I encoder.

1. A polyphase filter bank splits each channel into 32 subbands of equal width.
2. In each frame, each subband gets the smallest scale factor that covers its 12 samples.
3. The psychoacoustic model in ``_masking`` gives each subband's signal-to-mask ratio.
4. The frame's bits are allocated to the subbands in which noise would be most audible.
5. The samples are quantised, and ``_bitstream`` packs the frames.
"""

import math
import os
from collections.abc import Iterator
from functools import cache
from importlib.resources import files

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike, NDArray

from skpercept._utils import write_atomically
from skpercept.audio.codecs import check_samples, decoded_like, resample
from skpercept.experiment.layer1._bitstream import (
    FRAME_LENGTH,
    MIN_SUBBAND_BITS,
    N_SUBBANDS,
    SAMPLES_PER_SUBBAND,
    Counting,
    StreamFormat,
)
from skpercept.experiment.layer1._masking import FFT_LENGTH, signal_to_mask_db

DELAY_SAMPLES = 481
"""How many samples later than the encoder's input the output of a decoder is."""

_N_TAPS = 512
# The filter bank needs this many samples from before a frame to compute its first output.
HISTORY_SAMPLES = _N_TAPS - N_SUBBANDS
# This offset centres the model's FFT on the samples that the filter bank reads for the frame.
_FFT_OFFSET_SAMPLES = (HISTORY_SAMPLES + FRAME_LENGTH - FFT_LENGTH) // 2

SCALE_FACTORS = 2.0 ** (1 - np.arange(63) / 3)  # From 2 downward, in steps of 2 dB.
_MAX_BITS_PER_SAMPLE = 15
# The quantiser's signal-to-noise ratio, indexed by bits per sample. From 4 bits up, it is the
# formula for a full-scale sine. The quantisers of 2 and 3 bits do worse, and none has 1 bit.
_N_LEVELS = 2.0 ** np.arange(4, _MAX_BITS_PER_SAMPLE + 1) - 1
_QUANTISER_SNR_DB = np.concatenate([[0, 0, 7, 16], 20 * np.log10(_N_LEVELS) + 1.76])

_BLOCK_FRAMES = 256  # Frames that are encoded together. It limits memory and changes no result.
# Decoders recognise the format by several headers in a row, and refuse a file with too few.
_MIN_FRAMES = 8


def encode(
    samples: ArrayLike,
    sample_rate: int,
    path: str | os.PathLike[str],
    *,
    bitrate_kbps: float,
    counting: Counting = "standard",
) -> None:
    """Write audio as an MPEG-1 Layer I (``.mp1``) file.

    The format cannot record its delay, so decoders return the audio ``DELAY_SAMPLES`` late.

    Parameters
    ----------
    samples : float array of shape (n_samples,) or (n_channels, n_samples)
        Mono or stereo audio, with full scale at 1.
    sample_rate : int
        The sample rate in Hz. Layer I has only 32000, 44100 and 48000 Hz. Other audio is resampled
        to the next higher of those rates, or down to 48000 Hz.
    path : path-like
        The file to write.
    bitrate_kbps : float
        The bitrate of all channels together.
    counting : {"standard", "paper"}, default="standard"
        Which bits the bitrate counts. ``"standard"`` counts every bit of a frame, and allows 32 to
        448 kbps in steps of 32. ``"paper"`` counts only the scale factors and the samples, which
        makes the low bitrates of Oh et al. possible. It allows any number from 4 to about 400, and
        the file then has the lowest standard bitrate that can hold those bits.

    Examples
    --------
    >>> import tempfile, soundfile
    >>> tone = 0.5 * np.sin(np.arange(44100) / 10)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     encode(tone, 44100, f"{folder}/tone.mp1", bitrate_kbps=128)
    ...     soundfile.info(f"{folder}/tone.mp1").subtype
    'MPEG_LAYER_I'
    """
    channels = check_samples(samples)
    stream = StreamFormat.choose(sample_rate, len(channels), bitrate_kbps, counting)
    write_atomically(path, b"".join(_encode_blocks(channels, sample_rate, stream)))


def round_trip(
    samples: ArrayLike, sample_rate: int, *, bitrate_kbps: float, counting: Counting = "standard"
) -> NDArray[np.float32]:
    """Encode audio as Layer I, decode it with FFmpeg, and remove the delay.

    Parameters
    ----------
    samples : float array of shape (n_samples,) or (n_channels, n_samples)
        Mono or stereo audio, with full scale at 1.
    sample_rate : int
        The sample rate in Hz.
    bitrate_kbps : float
        The bitrate of all channels together.
    counting : {"standard", "paper"}, default="standard"
        Which bits the bitrate counts. See :func:`encode`.

    Returns
    -------
    float32 array
        The decoded audio, with the shape and sample rate of the input. It is not clipped, so it
        can exceed full scale.

    Examples
    --------
    >>> tone = 0.5 * np.sin(np.arange(44100) / 10)
    >>> coded = round_trip(tone, 44100, bitrate_kbps=16, counting="paper")
    >>> coded.shape, bool(np.std(coded - tone) < 0.03)
    ((44100,), True)
    """
    import av

    channels = check_samples(samples)
    stream = StreamFormat.choose(sample_rate, len(channels), bitrate_kbps, counting)
    # FFmpeg's default Layer I decoder would round and clip the samples to 16 bits.
    decoder = av.CodecContext.create("mp1float", "r")
    assert isinstance(decoder, av.AudioCodecContext)
    frames = []
    for block in (*_encode_blocks(channels, sample_rate, stream), None):  # None flushes the parser.
        for packet in decoder.parse(block):
            frames += [frame.to_ndarray() for frame in decoder.decode(packet)]
    decoded = np.concatenate(frames, axis=1, dtype=np.float32)[:, DELAY_SAMPLES:]
    return decoded_like(samples, resample(decoded, stream.sample_rate, sample_rate))


def _encode_blocks(
    channels: NDArray[np.float32], sample_rate: int, stream: StreamFormat
) -> Iterator[bytes]:
    """Yield the bitstream in blocks of whole frames."""
    channels = resample(channels, sample_rate, stream.sample_rate)
    n_samples = channels.shape[1]
    # The stream has to go on until the delayed end of the audio has left the decoder.
    n_frames = max(math.ceil((n_samples + DELAY_SAMPLES) / FRAME_LENGTH), _MIN_FRAMES)
    padded = np.pad(channels, ((0, 0), (HISTORY_SAMPLES, n_frames * FRAME_LENGTH - n_samples)))
    for first in range(0, n_frames, _BLOCK_FRAMES):
        stop = min(first + _BLOCK_FRAMES, n_frames)
        block = padded[:, first * FRAME_LENGTH : stop * FRAME_LENGTH + HISTORY_SAMPLES]
        yield _encode_frames(block, np.arange(first, stop), stream)


def _encode_frames(
    block: NDArray[np.float32], frame_numbers: NDArray[np.integer], stream: StreamFormat
) -> bytes:
    """Encode consecutive frames. Each channel of ``block`` starts with the filters' history."""
    subbands, indices, ratios_db = [], [], []
    for channel in block:
        subbands.append(split_into_subbands(channel))
        indices.append(scale_factor_indices(subbands[-1]))
        fft_input = channel[_FFT_OFFSET_SAMPLES:]
        scale_factors = SCALE_FACTORS[indices[-1]]
        ratios_db.append(signal_to_mask_db(fft_input, scale_factors, stream.sample_rate))

    # The channels share one budget, so from here on they are treated as further subbands.
    scale_index = _interleave(indices)
    bits_per_sample = allocate_bits(_interleave(ratios_db), stream.budget_bits(frame_numbers))
    codes = _quantise(_interleave(subbands), scale_index, bits_per_sample)
    return stream.pack(frame_numbers, bits_per_sample, scale_index, codes)


def _interleave(by_channel: list[NDArray]) -> NDArray:
    """Merge the channels into the last axis, with the channels of each subband side by side."""
    return np.stack(by_channel, axis=-1).reshape(*by_channel[0].shape[:-1], -1)


def split_into_subbands(samples: NDArray[np.floating]) -> NDArray[np.float64]:
    """Return the subband samples of one channel, with shape ``(n_frames, 12, 32)``.

    ``samples`` holds ``HISTORY_SAMPLES`` earlier samples, followed by whole frames.
    """
    window, cosines = _filter_bank()
    spans = sliding_window_view(samples.astype(np.float64), _N_TAPS)[::N_SUBBANDS]
    partial_sums = np.einsum("sij,ij->sj", spans.reshape(-1, 8, 64), window)
    return (partial_sums @ cosines).reshape(-1, SAMPLES_PER_SUBBAND, N_SUBBANDS)


@cache
def _filter_bank() -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return the analysis window ``(8, 64)`` and the cosine matrix ``(64, 32)``.

    Each subband's filter is one low-pass prototype multiplied by a cosine. Every cosine repeats
    with the opposite sign after 64 taps. With those signs moved into the window, the 8 taps that
    lie 64 apart can be summed once for all subbands, before the cosines are applied.
    """
    table = files("skpercept") / "data" / "layer1_prototype.csv"
    prototype = np.loadtxt(table.read_text().splitlines(), delimiter=",", skiprows=1)[:, 1] / 65536
    window = prototype.reshape(8, 64) * (-1.0) ** np.arange(8)[:, None] / N_SUBBANDS
    cosines = np.cos(np.outer(np.arange(64) - 16, 2 * np.arange(N_SUBBANDS) + 1) * np.pi / 64)
    # Both are reversed, because a convolution applies its last tap to the oldest sample.
    return window[::-1, ::-1].copy(), cosines[::-1].copy()


def scale_factor_indices(subbands: NDArray[np.floating]) -> NDArray[np.intp]:
    """For each frame and subband, return the index of the smallest scale factor that covers it."""
    peaks = np.abs(subbands).max(axis=1)
    if peaks.max() > SCALE_FACTORS[0]:
        raise ValueError(
            "The audio is too far above full scale for Layer I, which cannot code a subband sample "
            "larger than 2. Scale the audio to a peak of 1."
        )
    return len(SCALE_FACTORS) - 1 - np.searchsorted(SCALE_FACTORS[::-1], peaks)


def allocate_bits(
    signal_to_mask_db: NDArray[np.floating], budget_bits: NDArray[np.integer]
) -> NDArray[np.intp]:
    """Return the bits per sample of each frame and subband, within each frame's budget.

    This is the standard's greedy allocation. Each step gives one more bit per sample to the subband
    with the lowest mask-to-noise ratio, among those whose step the frame can still pay for. A
    subband's first step gives it two bits. For speed, all frames take their steps together.
    """
    bits = np.zeros(signal_to_mask_db.shape, np.intp)
    bits_left = budget_bits.astype(np.intp)
    # A subband that can take no further step gets an infinite ratio, so that it is never chosen.
    mask_to_noise_db = -signal_to_mask_db
    frames = np.flatnonzero(bits_left >= MIN_SUBBAND_BITS)  # The frames that are not finished.
    while frames.size:
        worst = mask_to_noise_db.argmin(axis=1)[frames]
        can_step = np.isfinite(mask_to_noise_db[frames, worst])
        frames, worst = frames[can_step], worst[can_step]

        old_bits = bits[frames, worst]
        new_bits = np.maximum(old_bits + 1, 2)
        bits[frames, worst] = new_bits
        bits_left[frames] -= np.where(old_bits == 0, MIN_SUBBAND_BITS, SAMPLES_PER_SUBBAND)
        new_ratio_db = _QUANTISER_SNR_DB[new_bits] - signal_to_mask_db[frames, worst]
        is_full = new_bits == _MAX_BITS_PER_SAMPLE
        mask_to_noise_db[frames, worst] = np.where(is_full, np.inf, new_ratio_db)

        # A frame that cannot pay for a first step may still refine the subbands that it has.
        nearly_spent = frames[bits_left[frames] < MIN_SUBBAND_BITS]
        mask_to_noise_db[nearly_spent] = np.where(
            bits[nearly_spent] == 0, np.inf, mask_to_noise_db[nearly_spent]
        )
        frames = frames[bits_left[frames] >= SAMPLES_PER_SUBBAND]
    return bits


def _quantise(
    subbands: NDArray[np.floating], scale_index: NDArray[np.intp], bits: NDArray[np.intp]
) -> NDArray[np.intp]:
    """Return a code from 0 to ``2**bits - 2`` for each subband sample.

    The code whose bits are all ones is not used, because it could be mistaken for a sync word.
    """
    n_levels = (2**bits - 1)[:, None]
    fraction = (subbands / SCALE_FACTORS[scale_index][:, None] + 1) / 2
    return np.minimum((fraction * n_levels).astype(np.intp), np.maximum(n_levels - 1, 0))
