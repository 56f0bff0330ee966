"""Encoding MP3, AAC and Opus with their real encoders: LAME, FFmpeg's AAC-LC and libopus."""

import io
import os
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import numpy as np
import soxr
from numpy.typing import ArrayLike, NDArray

from skpercept._utils import Message, write_atomically
from skpercept.audio._reading import limits
from skpercept.exceptions import warn

if TYPE_CHECKING:
    from av import Packet

__all__ = ["CODECS", "coding_rate", "encode", "round_trip"]

CODECS = ("mp3", "aac", "opus")

_ENCODERS = {"mp3": "libmp3lame", "aac": "aac", "opus": "libopus"}
# With unconstrained VBR, Opus spends up to twice the requested bitrate on tonal music.
_ENCODER_OPTIONS = {"opus": {"vbr": "constrained"}}
# Each codec's usual container records the encoder's delay, so that decoders remove it.
_USUAL_CONTAINERS = {"mp3": "mp3", "aac": "mp4", "opus": "ogg"}
_CONTAINERS_BY_SUFFIX = {".aac": "adts", ".mka": "matroska", ".mkv": "matroska", ".webm": "webm"}

# The bitrates that MP3 has at each group of sample rates: MPEG-2.5, MPEG-2 and MPEG-1.
_MP3_BITRATES_KBPS = {
    (8000, 11025, 12000): (8, 16, 24, 32, 40, 48, 56, 64),
    (16000, 22050, 24000): (8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160),
    (32000, 44100, 48000): (32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320),
}
_AAC_RATES_HZ = (8000, 11025, 12000, 16000, 22050, 24000, 32000, 44100, 48000, 64000, 88200, 96000)
_AAC_MIN_KBPS_PER_CHANNEL = 8
_AAC_MAX_BITS_PER_SAMPLE = 6
_OPUS_RATES_HZ = (8000, 12000, 16000, 24000, 48000)
_OPUS_MIN_KBPS = 6
_OPUS_MAX_KBPS_PER_CHANNEL = 256

# A bitrate that misses the request by more than this share gets a warning. Rate control needs
# about a second of sound to settle, so shorter audio is not checked.
_BITRATE_TOLERANCE = 0.25
_SHORTEST_CHECKED_S = 0.99
_BLOCK_SAMPLES = 2**16


def coding_rate(sample_rate: int, *, codec: str, bitrate_kbps: float, n_channels: int = 1) -> int:
    """Return the sample rate at which a codec runs for this input and bitrate.

    Parameters
    ----------
    sample_rate : int
        The rate of the input, in Hz.
    codec : {"mp3", "aac", "opus"}
        The codec.
    bitrate_kbps : float
        The bitrate of all channels together.
    n_channels : {1, 2}, default=1
        The number of channels.

    Returns
    -------
    coding_rate : int
        Of the rates at which the codec offers this bitrate, the lowest that is at least
        ``sample_rate``. If all of them are lower, the highest.

    Raises
    ------
    ValueError
        If the codec does not offer the bitrate at any rate. The encoder would silently use another.

    Examples
    --------
    >>> coding_rate(44100, codec="mp3", bitrate_kbps=128)
    44100
    >>> coding_rate(44100, codec="mp3", bitrate_kbps=16)
    24000
    """
    if codec not in CODECS:
        raise ValueError(f"Unknown codec {codec!r}; choose from {', '.join(CODECS)}.")
    limits.check_sample_rate(sample_rate)
    if not float(sample_rate).is_integer():
        raise ValueError(f"sample_rate must be a whole number of Hz, not {sample_rate}.")
    if n_channels < 1:
        raise ValueError(f"n_channels must be at least 1, not {n_channels}.")
    if codec == "mp3":
        rates, offered = _mp3_rates(bitrate_kbps)
    elif codec == "aac":
        rates, offered = _aac_rates(bitrate_kbps, n_channels, sample_rate)
    else:
        highest_kbps = _OPUS_MAX_KBPS_PER_CHANNEL * n_channels
        rates = list(_OPUS_RATES_HZ) if _OPUS_MIN_KBPS <= bitrate_kbps <= highest_kbps else []
        offered = f"{_OPUS_MIN_KBPS} to {highest_kbps}"
    if not rates:
        raise ValueError(
            f"{codec} has no bitrate of {bitrate_kbps:g} kbps for {_layout(n_channels)} audio; "
            f"it offers {offered} kbps."
        )
    return min((rate for rate in rates if rate >= sample_rate), default=max(rates))


def _mp3_rates(bitrate_kbps: float) -> tuple[list[int], str]:
    """Return the sample rates at which MP3 has this bitrate, and all its bitrates as text."""
    rates: list[int] = []
    offered: set[int] = set()
    for group, bitrates in _MP3_BITRATES_KBPS.items():
        offered.update(bitrates)
        if bitrate_kbps in bitrates:
            rates += group
    return rates, ", ".join(map(str, sorted(offered)))


def _aac_rates(bitrate_kbps: float, n_channels: int, sample_rate: int) -> tuple[list[int], str]:
    """Return the sample rates at which AAC has this bitrate, and its range of bitrates as text."""
    lowest_kbps = _AAC_MIN_KBPS_PER_CHANNEL * n_channels
    # Audio is not upsampled past 48 kHz only to reach a higher bitrate.
    highest_kbps = {
        rate: _AAC_MAX_BITS_PER_SAMPLE * n_channels * rate / 1000
        for rate in _AAC_RATES_HZ
        if rate <= max(sample_rate, 48000)
    }
    rates = [rate for rate in highest_kbps if lowest_kbps <= bitrate_kbps <= highest_kbps[rate]]
    return rates, f"{lowest_kbps} to {max(highest_kbps.values()):g}"


def _layout(n_channels: int) -> Literal["mono", "stereo"]:
    return "mono" if n_channels == 1 else "stereo"


def encode(
    samples: ArrayLike,
    sample_rate: int,
    path: str | os.PathLike[str],
    *,
    codec: str,
    bitrate_kbps: float,
) -> float:
    """Write audio to a file as MP3, AAC or Opus.

    Parameters
    ----------
    samples : float array of shape (n_samples,) or (n_channels, n_samples)
        Mono or stereo audio, with full scale at 1.
    sample_rate : int
        The rate of ``samples``, in Hz. The audio is resampled to :func:`coding_rate`.
    path : path
        The file to write. Its container is MP3, MP4 (``.m4a``) or Ogg (``.opus``), to suit the
        codec, unless the name ends in ``.aac``, ``.mka``, ``.mkv`` or ``.webm``.
    codec : {"mp3", "aac", "opus"}
        The codec.
    bitrate_kbps : float
        The bitrate of all channels together. If the codec does not offer it, a ``ValueError`` is
        raised.

    Returns
    -------
    spent_kbps : float
        The bitrate that the encoder really used, without the container's overhead.

    Warns
    -----
    AudioWarning
        If the audio lasts a second or more, and the encoder misses the bitrate by over a quarter.

    Examples
    --------
    >>> import tempfile
    >>> tone = 0.5 * np.sin(np.arange(44100) / 10)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     round(encode(tone, 44100, f"{folder}/tone.mp3", codec="mp3", bitrate_kbps=64))
    64
    """
    container = _CONTAINERS_BY_SUFFIX.get(Path(path).suffix.lower())
    channels = check_samples(samples)
    content, spent_kbps = _encode(channels, sample_rate, codec, bitrate_kbps, container)
    for note in _bitrate_notes(channels, sample_rate, codec, bitrate_kbps, spent_kbps):
        warn(note)
    write_atomically(path, content)
    return spent_kbps


def round_trip(
    samples: ArrayLike, sample_rate: int, *, codec: str, bitrate_kbps: float
) -> NDArray[np.float32]:
    """Encode audio and decode it again, without writing a file.

    Parameters
    ----------
    samples : float array of shape (n_samples,) or (n_channels, n_samples)
        Mono or stereo audio, with full scale at 1.
    sample_rate : int
        The rate of ``samples``, in Hz.
    codec : {"mp3", "aac", "opus"}
        The codec.
    bitrate_kbps : float
        The bitrate of all channels together, as in :func:`encode`.

    Returns
    -------
    decoded : float32 array
        It has the shape and rate of ``samples``, and the codec's delay is removed. It is not
        clipped to full scale.

    Examples
    --------
    >>> tone = 0.5 * np.sin(np.arange(44100) / 10)
    >>> coded = round_trip(tone, 44100, codec="opus", bitrate_kbps=64)
    >>> coded.shape, bool(np.std(coded - tone) < 0.03)
    ((44100,), True)
    """
    decoded, notes = round_trip_with_notes(samples, sample_rate, codec, bitrate_kbps)
    for note in notes:
        warn(note)
    return decoded


def round_trip_with_notes(
    samples: ArrayLike, sample_rate: int, codec: str, bitrate_kbps: float
) -> tuple[NDArray[np.float32], list[Message]]:
    """Return the result of ``round_trip`` and its warnings, without issuing them."""
    import av

    channels = check_samples(samples)
    # FFmpeg cannot read back a file of a single frame, so very short audio is padded.
    content, spent_kbps = _encode(channels, sample_rate, codec, bitrate_kbps, min_duration_s=0.25)
    with av.open(io.BytesIO(content), "r", format=_USUAL_CONTAINERS[codec]) as file:
        frames = list(file.decode(audio=0))
    # FFmpeg's decoders of all three codecs give planar floats.
    decoded = np.concatenate([frame.to_ndarray() for frame in frames], axis=1, dtype=np.float32)
    notes = _bitrate_notes(channels, sample_rate, codec, bitrate_kbps, spent_kbps)
    return decoded_like(samples, resample(decoded, frames[0].sample_rate, sample_rate)), notes


def _encode(
    channels: NDArray[np.float32],
    sample_rate: int,
    codec: str,
    bitrate_kbps: float,
    container: str | None = None,
    *,
    min_duration_s: float = 0.001,
) -> tuple[bytes, float]:
    """Return the encoded file's bytes, and the bitrate of its packets in kbps."""
    import av

    rate = coding_rate(
        sample_rate, codec=codec, bitrate_kbps=bitrate_kbps, n_channels=len(channels)
    )
    resampled = _pad(resample(channels, sample_rate, rate), round(min_duration_s * rate))
    layout, container = _layout(len(channels)), container or _USUAL_CONTAINERS[codec]
    content = io.BytesIO()
    packets: list[Packet] = []
    try:
        # "bitexact" leaves out random serial numbers, so equal input gives equal files.
        with av.open(content, "w", format=container, options={"fflags": "+bitexact"}) as file:
            options = dict(_ENCODER_OPTIONS.get(codec, {}))
            stream = file.add_stream(_ENCODERS[codec], rate=rate, layout=layout, options=options)
            assert isinstance(stream, av.AudioStream)
            stream.codec_context.thread_count = 1
            stream.codec_context.bit_rate = round(1000 * bitrate_kbps)
            for start in range(0, resampled.shape[1], _BLOCK_SAMPLES):
                block = np.ascontiguousarray(resampled[:, start : start + _BLOCK_SAMPLES])
                frame = av.AudioFrame.from_ndarray(block, format="fltp", layout=layout)
                frame.sample_rate, frame.pts = rate, start
                packets += stream.encode(frame)
            packets += stream.encode(None)
            coded_s = len(packets) * stream.codec_context.frame_size / rate
            spent_kbps = 8 * sum(packet.size for packet in packets) / coded_s / 1000
            if codec == "mp3":
                _move_delay_to_first_packet(packets)
            file.mux(packets)
    except av.FFmpegError as error:
        raise ValueError(f"Cannot encode {codec} at {bitrate_kbps:g} kbps: {error}") from error
    finally:
        # Up to PyAV 18.1.0, an encoder starts threads whatever its thread_count. Free it now. If
        # a traceback kept it, a forked child could free it later, and would wait for ever for
        # threads that it does not have.
        stream = None  # type: ignore[assignment]
        packets.clear()
    return content.getvalue(), spent_kbps


def _bitrate_notes(
    channels: NDArray[np.float32],
    sample_rate: int,
    codec: str,
    asked_kbps: float,
    spent_kbps: float,
) -> list[Message]:
    """Return a note if the encoder spent much more or much less than it was asked to."""
    has_sound = channels.any(axis=0)
    if has_sound.sum() < _SHORTEST_CHECKED_S * sample_rate:
        return []
    lowest_share = (1 - _BITRATE_TOLERANCE) * has_sound.mean()  # Digital silence needs no bits.
    if lowest_share <= spent_kbps / asked_kbps <= 1 + _BITRATE_TOLERANCE:
        return []
    statement = (
        f"The {codec} encoder spent {spent_kbps:.0f} kbps on this audio, "
        f"not the {asked_kbps:g} kbps asked for."
    )
    return [Message(statement, kind="bitrate")]


def _move_delay_to_first_packet(packets: list["Packet"]) -> None:
    """Put the whole of the encoder's delay on the first packet, where the MP3 muxer looks for it.

    At 24 kHz or less the delay is longer than a packet, and FFmpeg 9 spreads it over two.
    """
    if len(packets) < 2 or not hasattr(packets[0], "get_sidedata"):
        return
    first, second = (packet.get_sidedata("skip_samples") for packet in packets[:2])
    if not (first and second):
        return
    # The first four bytes of this side data are the number of samples to skip at the start.
    delay = sum(int.from_bytes(bytes(skip)[:4], "little") for skip in (first, second))
    for packet, skip, n_samples in ((packets[0], first, delay), (packets[1], second, 0)):
        skip.update(n_samples.to_bytes(4, "little") + bytes(skip)[4:])
        packet.set_sidedata(skip)


def check_samples(samples: ArrayLike) -> NDArray[np.float32]:
    """Check an encoder's input, and return it as float32 of shape ``(n_channels, n_samples)``."""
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
    """Resample audio of shape ``(n_channels, n_samples)``."""
    return channels if rate == new_rate else soxr.resample(channels.T, rate, new_rate).T


def decoded_like(samples: ArrayLike, decoded: NDArray[np.float32]) -> NDArray[np.float32]:
    """Cut the encoder's padding from a decoder's output, and give it the shape of ``samples``."""
    shape = np.shape(samples)
    # Rounding in two resamplings can leave the end a few samples short.
    return _pad(decoded, shape[-1])[:, : shape[-1]].reshape(shape)
