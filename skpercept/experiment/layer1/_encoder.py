"""The encoder's stages, joined."""

import os
from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike, NDArray

from skpercept._utils import write_atomically
from skpercept.audio.codecs import check_samples, decoded_like, resample
from skpercept.experiment.layer1._bitstream import Counting, Stream
from skpercept.experiment.layer1._filterbank import DELAY_SAMPLES, FRAME_LENGTH, HISTORY, analyse
from skpercept.experiment.layer1._masking import FFT_LENGTH, signal_to_mask_db
from skpercept.experiment.layer1._quantiser import SCALE_FACTORS, allocate, quantise, scale_indices

_BLOCK_FRAMES = 256
# Readers tell the format by a run of headers, and refuse a file with too few.
_MIN_FRAMES = 8
# Centres the FFT on the audio that the frame's subband samples stand for.
_FFT_START = (HISTORY + FRAME_LENGTH - FFT_LENGTH) // 2


def encode(
    samples: ArrayLike,
    sample_rate: int,
    path: str | os.PathLike[str],
    *,
    bitrate_kbps: float,
    counting: Counting = "standard",
) -> None:
    """Write ``samples`` to ``path`` as an MPEG-1 Layer I (``.mp1``) file.

    The format cannot record its delay, so decoders return the audio ``DELAY_SAMPLES`` late.

    Parameters
    ----------
    samples : float array of shape (n_samples,) or (n_channels, n_samples)
        Mono or stereo, with full scale at 1.
    sample_rate : int
        A rate other than 32000, 44100 or 48000 is resampled to the next of them, or to 48000.
    path : path
    bitrate_kbps : float
        For all channels together.
    counting : {"standard", "paper"}, default="standard"
        The standard counts every bit of a frame, and has 32 to 448 kbps in steps of 32. The
        paper's bitrates count scale factors and samples only, and may be any number from 4 to
        about 400; the file then has the smallest standard bitrate that holds them.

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
    stream = Stream.plan(sample_rate, len(channels), bitrate_kbps, counting)
    write_atomically(path, b"".join(_blocks(channels, sample_rate, stream)))


def round_trip(
    samples: ArrayLike, sample_rate: int, *, bitrate_kbps: float, counting: Counting = "standard"
) -> NDArray[np.float32]:
    """Encode, and decode with FFmpeg: the same shape and rate, with the delay removed.

    The parameters are those of :func:`encode`. The result is not clipped to full scale.

    Examples
    --------
    >>> tone = 0.5 * np.sin(np.arange(44100) / 10)
    >>> coded = round_trip(tone, 44100, bitrate_kbps=16, counting="paper")
    >>> coded.shape, bool(np.std(coded - tone) < 0.03)
    ((44100,), True)
    """
    import av

    channels = check_samples(samples)
    stream = Stream.plan(sample_rate, len(channels), bitrate_kbps, counting)
    # FFmpeg's default Layer I decoder rounds and clips to 16 bits.
    decoder = av.CodecContext.create("mp1float", "r")
    assert isinstance(decoder, av.AudioCodecContext)
    frames = [
        frame.to_ndarray()
        for block in (*_blocks(channels, sample_rate, stream), None)
        for packet in decoder.parse(block)
        for frame in decoder.decode(packet)
    ]
    decoded = np.concatenate(frames, axis=1, dtype=np.float32)[:, DELAY_SAMPLES:]
    return decoded_like(samples, resample(decoded, stream.sample_rate, sample_rate))


def _blocks(channels: NDArray[np.float32], sample_rate: int, stream: Stream) -> Iterator[bytes]:
    """The stream in runs of whole frames, long enough for the delayed end to come out."""
    channels = resample(channels, sample_rate, stream.sample_rate)
    n_frames = max(-(-(channels.shape[1] + DELAY_SAMPLES) // FRAME_LENGTH), _MIN_FRAMES)
    padded = np.pad(channels, ((0, 0), (HISTORY, n_frames * FRAME_LENGTH - channels.shape[1])))
    for first in range(0, n_frames, _BLOCK_FRAMES):
        stop = min(first + _BLOCK_FRAMES, n_frames)
        block = padded[:, first * FRAME_LENGTH : stop * FRAME_LENGTH + HISTORY]
        subbands, scale_index, need_db = (
            _interleave(parts)
            for parts in zip(*(_study(row, stream.sample_rate) for row in block), strict=True)
        )
        frame = np.arange(first, stop)
        bits = allocate(need_db, stream.budget_bits(frame))
        yield stream.pack(frame, bits, scale_index, quantise(subbands, scale_index, bits))


def _study(channel: NDArray[np.float32], sample_rate: int) -> tuple[NDArray, NDArray, NDArray]:
    """One channel's subband samples, scale factor indices and signal-to-mask ratios."""
    subbands = analyse(channel)
    scale_index = scale_indices(subbands)
    need_db = signal_to_mask_db(channel[_FFT_START:], SCALE_FACTORS[scale_index], sample_rate)
    return subbands, scale_index, need_db


def _interleave(by_channel: tuple[NDArray, ...]) -> NDArray:
    """Merge the channels into the subband axis, in the stream's order: they share one budget."""
    return np.stack(by_channel, axis=-1).reshape(*by_channel[0].shape[:-1], -1)
