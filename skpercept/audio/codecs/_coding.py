"""MP3, AAC and Opus through their real encoders: LAME, FFmpeg's AAC-LC and libopus."""

import io
import os
import warnings
from pathlib import Path
from typing import Literal

import numpy as np
import soxr
from numpy.typing import ArrayLike, NDArray

from skpercept._atomic import write_atomically
from skpercept.exceptions import AudioWarning

__all__ = ["CODECS", "coding_rate", "encode", "round_trip"]

CODECS = ("mp3", "aac", "opus")

_ENCODERS = {"mp3": "libmp3lame", "aac": "aac", "opus": "libopus"}
# Left free, Opus spends up to twice the bitrate on tonal music.
_OPTIONS = {"opus": {"vbr": "constrained"}}
# Each codec's usual container records the encoder's delay, so that decoders drop it.
_CONTAINERS = {"mp3": "mp3", "aac": "mp4", "opus": "ogg"}
_OTHER_CONTAINERS = {".aac": "adts", ".mka": "matroska", ".mkv": "matroska", ".webm": "webm"}

_MP3_BITRATES_KBPS = {
    rate: bitrates
    for rates, bitrates in (
        ((8000, 11025, 12000), (8, 16, 24, 32, 40, 48, 56, 64)),
        ((16000, 22050, 24000), (8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160)),
        ((32000, 44100, 48000), (32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320)),
    )
    for rate in rates
}
_AAC_RATES = (8000, 11025, 12000, 16000, 22050, 24000, 32000, 44100, 48000, 64000, 88200, 96000)
_AAC_MAX_BITS_PER_SAMPLE = 6
_OPUS_RATES = (8000, 12000, 16000, 24000, 48000)
_BITRATE_TOLERANCE = 0.25
_BLOCK_LENGTH = 1 << 16


def coding_rate(sample_rate: int, *, codec: str, bitrate_kbps: float, n_channels: int = 1) -> int:
    """The sample rate at which ``codec`` runs for this input and bitrate.

    Of the rates at which the codec has that bitrate, it is the lowest that is at least
    ``sample_rate``, or else the highest. A bitrate that the codec has at no rate is a
    ``ValueError``, since the encoders would put another in its place without a word.

    Examples
    --------
    >>> coding_rate(44100, codec="mp3", bitrate_kbps=128)
    44100
    >>> coding_rate(44100, codec="mp3", bitrate_kbps=16)
    24000
    """
    if codec not in CODECS:
        raise ValueError(f"Unknown codec {codec!r}; choose from {', '.join(CODECS)}.")
    if not (sample_rate > 0 and float(sample_rate).is_integer()):
        raise ValueError(f"sample_rate must be a positive whole number of Hz, not {sample_rate}.")
    per_channel_kbps = bitrate_kbps / n_channels
    if codec == "mp3":
        rates = [rate for rate, known in _MP3_BITRATES_KBPS.items() if bitrate_kbps in known]
        offered = ", ".join(map(str, sorted(set().union(*_MP3_BITRATES_KBPS.values()))))
    elif codec == "aac":
        # Rates above 48 kHz are for input that has them, not a way to spend more bits.
        usable = [rate for rate in _AAC_RATES if rate <= max(sample_rate, 48000)]
        most_kbps = [_AAC_MAX_BITS_PER_SAMPLE * rate / 1000 for rate in usable]
        rates = [r for r, m in zip(usable, most_kbps, strict=True) if 8 <= per_channel_kbps <= m]
        offered = f"{8 * n_channels} to {most_kbps[-1] * n_channels:g}"
    else:
        rates = list(_OPUS_RATES) if bitrate_kbps >= 6 and per_channel_kbps <= 256 else []
        offered = f"6 to {256 * n_channels}"
    if not rates:
        raise ValueError(
            f"{codec} has no bitrate of {bitrate_kbps:g} kbps for {_layout(n_channels)} audio; "
            f"it offers {offered} kbps."
        )
    return min((rate for rate in rates if rate >= sample_rate), default=max(rates))


def encode(
    samples: ArrayLike,
    sample_rate: int,
    path: str | os.PathLike[str],
    *,
    codec: str,
    bitrate_kbps: float,
) -> float:
    """Write ``samples`` to ``path`` as MP3, AAC or Opus, and return the bitrate spent, in kbps.

    Parameters
    ----------
    samples : float array of shape (n_samples,) or (n_channels, n_samples)
        Mono or stereo, with full scale at 1.
    sample_rate : int
        Any rate; the audio is resampled to :func:`coding_rate`.
    path : path
        The container is MP3, MP4 (``.m4a``) or Ogg (``.opus``), unless the name ends in
        ``.aac``, ``.mka``, ``.mkv`` or ``.webm``.
    codec : {"mp3", "aac", "opus"}
    bitrate_kbps : float
        For all channels together. One that the codec lacks is a ``ValueError``. If the encoder
        misses it by over a quarter on a second or more of audio, an ``AudioWarning`` says so.

    Examples
    --------
    >>> import tempfile
    >>> tone = 0.5 * np.sin(np.arange(44100) / 10)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     round(encode(tone, 44100, f"{folder}/tone.mp3", codec="mp3", bitrate_kbps=64))
    64
    """
    container = _OTHER_CONTAINERS.get(Path(path).suffix.lower())
    content, spent_kbps = _encode(
        check_samples(samples), sample_rate, codec, bitrate_kbps, container
    )
    write_atomically(path, content)
    return spent_kbps


def round_trip(
    samples: ArrayLike, sample_rate: int, *, codec: str, bitrate_kbps: float
) -> NDArray[np.float32]:
    """Encode and decode ``samples``: the same shape and rate, with the codec's delay removed.

    The parameters are those of :func:`encode`. The result is not clipped to full scale.

    Examples
    --------
    >>> tone = 0.5 * np.sin(np.arange(44100) / 10)
    >>> coded = round_trip(tone, 44100, codec="opus", bitrate_kbps=64)
    >>> coded.shape, bool(np.std(coded - tone) < 0.03)
    ((44100,), True)
    """
    import av

    channels = check_samples(samples)
    content, _ = _encode(channels, sample_rate, codec, bitrate_kbps, min_duration_s=0.25)
    with av.open(io.BytesIO(content), "r", format=_CONTAINERS[codec]) as file:
        frames = list(file.decode(audio=0))
    # FFmpeg's decoders of all three codecs give planar floats.
    decoded = np.concatenate([frame.to_ndarray() for frame in frames], axis=1, dtype=np.float32)
    return decoded_like(samples, resample(decoded, frames[0].sample_rate, sample_rate))


def decoded_like(samples: ArrayLike, decoded: NDArray[np.float32]) -> NDArray[np.float32]:
    """A decoder's output without the encoder's padding, in the shape of ``samples``."""
    shape = np.shape(samples)
    # Rounding in two resamplings can leave the end a few samples short.
    return _pad(decoded, shape[-1])[:, : shape[-1]].reshape(shape)


def _layout(n_channels: int) -> Literal["mono", "stereo"]:
    return "mono" if n_channels == 1 else "stereo"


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


def _pad(channels: NDArray[np.float32], min_length: int) -> NDArray[np.float32]:
    missing = min_length - channels.shape[1]
    return np.pad(channels, ((0, 0), (0, missing))) if missing > 0 else channels


def resample(channels: NDArray[np.float32], rate: int, new_rate: int) -> NDArray[np.float32]:
    return channels if rate == new_rate else soxr.resample(channels.T, rate, new_rate).T


def _encode(
    channels: NDArray[np.float32],
    sample_rate: int,
    codec: str,
    bitrate_kbps: float,
    container: str | None = None,
    *,
    min_duration_s: float = 0.001,
) -> tuple[bytes, float]:
    """The file's bytes and the bitrate of its packets.

    Shorter audio is padded to ``min_duration_s``: FFmpeg cannot read back a file of one frame.
    """
    import av

    rate = coding_rate(
        sample_rate, codec=codec, bitrate_kbps=bitrate_kbps, n_channels=len(channels)
    )
    sounding = channels.any(axis=0)
    channels = _pad(resample(channels, sample_rate, rate), round(min_duration_s * rate))
    layout = _layout(len(channels))
    content = io.BytesIO()
    try:
        # "bitexact" leaves out random serial numbers, so equal input gives equal files.
        with av.open(
            content, "w", format=container or _CONTAINERS[codec], options={"fflags": "+bitexact"}
        ) as file:
            stream = file.add_stream(
                _ENCODERS[codec], rate=rate, layout=layout, options=dict(_OPTIONS.get(codec, {}))
            )
            assert isinstance(stream, av.AudioStream)
            stream.bit_rate = round(1000 * bitrate_kbps)
            packets = []
            for start in range(0, channels.shape[1], _BLOCK_LENGTH):
                block = np.ascontiguousarray(channels[:, start : start + _BLOCK_LENGTH])
                frame = av.AudioFrame.from_ndarray(block, format="fltp", layout=layout)
                frame.sample_rate, frame.pts = rate, start
                packets += stream.encode(frame)
            packets += stream.encode(None)
            coded_s = len(packets) * stream.codec_context.frame_size / rate
            spent_kbps = 8 * sum(packet.size for packet in packets) / coded_s / 1000
            file.mux(packets)
    except av.FFmpegError as error:
        raise ValueError(f"Cannot encode {codec} at {bitrate_kbps:g} kbps: {error}") from error
    # Digital silence needs no bits, and rate control needs about a second of sound to settle.
    lowest, highest = (1 - _BITRATE_TOLERANCE) * sounding.mean(), 1 + _BITRATE_TOLERANCE
    if sounding.sum() >= 0.99 * sample_rate and not lowest <= spent_kbps / bitrate_kbps <= highest:
        warnings.warn(
            f"The {codec} encoder spent {spent_kbps:.0f} kbps on this audio, "
            f"not the {bitrate_kbps:g} kbps asked for.",
            AudioWarning,
            stacklevel=3,
        )
    return content.getvalue(), spent_kbps
