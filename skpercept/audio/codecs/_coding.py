"""Encoding through PyAV, which is imported only then."""

import io
import os
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike, NDArray

from skpercept._utils import write_atomically
from skpercept.audio.codecs._rates import coding_rate, layout_name
from skpercept.audio.codecs._samples import check_samples, decoded_like, pad, resample
from skpercept.exceptions import AudioWarning

if TYPE_CHECKING:
    from av import Packet

_ENCODERS = {"mp3": "libmp3lame", "aac": "aac", "opus": "libopus"}
# Left free, Opus spends up to twice the bitrate on tonal music.
_OPTIONS = {"opus": {"vbr": "constrained"}}
# Each codec's usual container records the encoder's delay, so that decoders drop it.
_CONTAINERS = {"mp3": "mp3", "aac": "mp4", "opus": "ogg"}
_OTHER_CONTAINERS = {".aac": "adts", ".mka": "matroska", ".mkv": "matroska", ".webm": "webm"}

_BITRATE_TOLERANCE = 0.25
_BLOCK_LENGTH = 1 << 16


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
    channels = pad(resample(channels, sample_rate, rate), round(min_duration_s * rate))
    layout = layout_name(len(channels))
    content = io.BytesIO()
    packets: list[Packet] = []
    try:
        # "bitexact" leaves out random serial numbers, so equal input gives equal files.
        with av.open(
            content, "w", format=container or _CONTAINERS[codec], options={"fflags": "+bitexact"}
        ) as file:
            stream = file.add_stream(
                _ENCODERS[codec], rate=rate, layout=layout, options=dict(_OPTIONS.get(codec, {}))
            )
            assert isinstance(stream, av.AudioStream)
            stream.codec_context.thread_count = 1
            stream.codec_context.bit_rate = round(1000 * bitrate_kbps)
            for start in range(0, channels.shape[1], _BLOCK_LENGTH):
                block = np.ascontiguousarray(channels[:, start : start + _BLOCK_LENGTH])
                frame = av.AudioFrame.from_ndarray(block, format="fltp", layout=layout)
                frame.sample_rate, frame.pts = rate, start
                packets += stream.encode(frame)
            packets += stream.encode(None)
            coded_s = len(packets) * stream.codec_context.frame_size / rate
            spent_kbps = 8 * sum(packet.size for packet in packets) / coded_s / 1000
            if codec == "mp3":
                _state_delay_first(packets)
            file.mux(packets)
    except av.FFmpegError as error:
        raise ValueError(f"Cannot encode {codec} at {bitrate_kbps:g} kbps: {error}") from error
    finally:
        # Up to PyAV 18.1.0, an encoder starts threads whatever its thread_count. Free it now. If
        # a traceback kept it, a forked child could free it later, and would wait for ever for
        # threads that it does not have.
        stream = None
        packets.clear()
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


def _state_delay_first(packets: list["Packet"]) -> None:
    """Put the whole of the encoder's delay on the first packet, where the MP3 muxer looks for it.

    At 24 kHz or less the delay is longer than a packet, and FFmpeg 9 spreads it over two.
    """
    if len(packets) < 2 or not hasattr(packets[0], "get_sidedata"):
        return
    first, second = (packet.get_sidedata("skip_samples") for packet in packets[:2])
    if first and second:
        delay = sum(int.from_bytes(bytes(skip)[:4], "little") for skip in (first, second))
        for packet, skip, n_samples in ((packets[0], first, delay), (packets[1], second, 0)):
            skip.update(n_samples.to_bytes(4, "little") + bytes(skip)[4:])
            packet.set_sidedata(skip)
