"""Decoding through PyAV, which carries its own FFmpeg. Imported only when a file needs it."""

from collections.abc import Iterator
from typing import Any, BinaryIO

import av
from numpy.typing import NDArray

from skpercept.audio._reading import limits
from skpercept.audio._reading.headers import Header

# Containers that state their length. For the others FFmpeg estimates it from the bitrate.
_STATES_LENGTH = {"mov", "matroska", "flac", "avi", "flv", "asf", "wv", "ape", "tta", "caf"}
_LENGTH_TOLERANCE_S = 0.15
# Before version 19, PyAV refuses a file whose tags are not UTF-8 unless it is told otherwise.
_ANY_TAGS: dict[str, Any] = (
    {"metadata_errors": "replace"} if int(av.__version__.partition(".")[0]) < 19 else {}
)


class _Nameless:
    """A file without its name, so that FFmpeg goes by the content and not by the extension."""

    def __init__(self, file: BinaryIO) -> None:
        self.read, self.tell, self._file = file.read, file.tell, file

    def seek(self, offset: int, whence: int = 0) -> int:
        try:
            return self._file.seek(offset, whence)
        except (OSError, ValueError):  # A damaged header can ask for any offset.
            return -1


def decode(file: BinaryIO, name: str, header: Header) -> Iterator[tuple[NDArray, int]]:
    """Yield ``(n_channels, n)`` blocks of the first sound track, each with its sample rate."""
    file.seek(0)
    # A playlist is not audio: nothing that a file names is ever opened.
    options = {"protocol_whitelist": "none"}
    if header.runs_to_end:
        options["ignore_length"] = "1"
    source: Any = _Nameless(file)
    try:
        container = av.open(source, "r", container_options=options, **_ANY_TAGS)
    except (av.FFmpegError, OSError, ValueError) as error:
        raise ValueError(
            f"{name} is not audio in a known format, or is truncated or damaged."
        ) from error
    with container:
        if not container.streams.audio:
            raise ValueError(f"{name} is not audio: it has no sound track.")
        stream = container.streams.audio[0]
        if stream.codec_context is None:
            raise ValueError(f"{name} has a sound track in a codec that cannot be decoded.")
        kind = container.format.name.partition(",")[0]
        stated_s = 0.0
        if kind in _STATES_LENGTH or (kind == "mp3" and header.counts_frames):
            stated_s = (container.duration or 0) / av.time_base
        if rate := stream.codec_context.rate:
            limits.check_format(name, rate, stream.codec_context.channels, stated_s * rate)
        try:
            yield from _blocks(_frames(container, stream, name, stated_s), name)
        except av.FFmpegError as error:
            raise ValueError(f"{name} is truncated or damaged: {error.strerror}.") from error


def _frames(container: Any, stream: Any, name: str, stated_s: float) -> Iterator[Any]:
    """Decode the stream, then check that the file was all there."""
    end_s, sizes, last_size = 0.0, set(), 0
    for packet in container.demux():
        if packet.pts is not None and packet.time_base is not None:
            end_s = max(end_s, float((packet.pts + (packet.duration or 0)) * packet.time_base))
        if packet.stream is not stream:
            continue
        # PCM is read in packets of a fixed size, so its last one is always marked as short.
        if packet.is_corrupt and not stream.codec_context.name.startswith("pcm"):
            raise ValueError(f"{name} is truncated or damaged near {end_s:.2f} s.")
        # Where MP3 files were joined, a tag stands before a frame that holds no sound.
        if container.format.name == "mp3" and bytes(packet).startswith((b"ID3", b"TAG", b"APET")):
            continue
        if packet.size:
            sizes.add(last_size or packet.size)
            last_size = packet.size
        yield from packet.decode()
    if end_s < stated_s - _LENGTH_TOLERANCE_S:
        raise ValueError(
            f"{name} is truncated: its header promises {stated_s:.2f} s, but it has {end_s:.2f} s."
        )
    # At a constant bitrate, MPEG frames differ only by their padding of up to four bytes.
    constant = container.format.name == "mp3" and sizes and max(sizes) - min(sizes) <= 4
    if constant and last_size < min(sizes) - 4:
        raise ValueError(f"{name} is truncated: it stops in the middle of a frame.")


def _blocks(frames: Iterator[Any], name: str) -> Iterator[tuple[NDArray, int]]:
    to_float = av.AudioResampler(format="flt")
    first = None
    for frame in frames:
        layout = (frame.sample_rate, frame.layout.nb_channels, frame.format.name)
        first = first or layout
        if layout != first:
            raise ValueError(
                f"{name} changes from {first[1]} channels at {first[0]} Hz to {layout[1]} at "
                f"{layout[0]} Hz part of the way through. Split it there."
            )
        for block in to_float.resample(frame):
            yield block.to_ndarray().reshape(-1, layout[1]).T, layout[0]
