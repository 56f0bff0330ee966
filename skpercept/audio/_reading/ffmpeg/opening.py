"""Opening a file with FFmpeg: finding its format, and choosing its sound track.

FFmpeg guesses a format for almost any bytes, and headerless PCM would then decode to noise. So a
guess is accepted only if the file has a known signature, or if its frames really decode.
"""

import math
import os
from itertools import islice
from typing import Any, NamedTuple

import av
import numpy as np
from av.container import InputContainer

from skpercept._utils import Message
from skpercept.audio._reading.files import FileView, Raw
from skpercept.audio._reading.headers import Header


class FormatTraits(NamedTuple):
    """How far a format's duration and timestamps can be trusted."""

    states_duration: bool = False
    """The header states the duration. Otherwise FFmpeg only estimates it."""
    longest_gap_s: float = 0.0
    """The longest jump in the timestamps that is filled with silence.

    It is 0 where timestamps only count samples, or where only some frames have one. It is finite
    for streams that can be spliced together, since each part then has its own clock.
    """
    is_elementary: bool = False
    """The file is only the codec's frames, with no container, so anything can be appended to it."""


# The keys are the names of FFmpeg's demuxers. "mov" includes MP4, and "matroska" includes WebM.
_TRAITS = {
    "aac": FormatTraits(is_elementary=True),
    "ac3": FormatTraits(is_elementary=True),
    "ape": FormatTraits(states_duration=True),
    "avi": FormatTraits(states_duration=True),
    "dts": FormatTraits(is_elementary=True),
    "eac3": FormatTraits(is_elementary=True),
    "flac": FormatTraits(states_duration=True),
    "flv": FormatTraits(states_duration=True, longest_gap_s=math.inf),
    "loas": FormatTraits(is_elementary=True),
    "matroska": FormatTraits(states_duration=True, longest_gap_s=math.inf),
    "mov": FormatTraits(states_duration=True, longest_gap_s=math.inf),
    "mp3": FormatTraits(is_elementary=True),
    "mpegts": FormatTraits(longest_gap_s=10.0),
    "nut": FormatTraits(longest_gap_s=math.inf),
    "ogg": FormatTraits(longest_gap_s=10.0),
    "tta": FormatTraits(states_duration=True),
    "wv": FormatTraits(states_duration=True),
}

# Other bytes can decode by chance, but not as this many frames in a row.
CONVINCING_RUN_FRAMES = 8
_MAX_PROBED_PACKETS = 64

# Before version 19, PyAV refuses a file whose tags are not UTF-8 unless it is told otherwise.
_TAG_ARGUMENTS: dict[str, Any] = (
    {"metadata_errors": "replace"} if int(av.__version__.partition(".")[0]) < 19 else {}
)
_GSM_FRAME_BYTES = 33
_MAX_PROBED_GSM_FRAMES = 10_000


def open_container(header: Header, raw: Raw | None, name: str) -> InputContainer:
    """Open a file by its signature or its frames. If neither shows its format, use ``raw``."""
    content = header.content
    try:
        if header.has_signature:
            options = {"ignore_length": "1"} if header.has_unstated_samples else {}
            return _open(content, None, options)
        if header.stated_mp3_size is not None:
            return _open(_Mp3WithStatedSize(content, header.stated_mp3_size), "mp3", {})
        if guess := _verified_guess(content):
            return _open(content, guess, {})
        if raw is not None:
            options = {"sample_rate": str(raw.sample_rate), "ch_layout": f"{raw.n_channels}C"}
            return _open(content, raw.encoding, options)
    except (av.FFmpegError, OSError, ValueError) as error:
        raise ValueError(
            f"{name} is not audio that can be read: its header is truncated or damaged."
        ) from error
    statement = (
        f"{name} is not audio in a known format, or is truncated or damaged. If it holds samples "
        "with no header, convert it to WAV."
    )
    advice = (
        "Or state its encoding and rate, as in --raw alaw:8000 (in Python, "
        "skpercept.audio.AudioFile(path, raw='alaw:8000'))."
    )
    raise ValueError(Message(statement, {"--raw": advice}))


def format_name(container: InputContainer) -> str:
    """Return the first of the names that FFmpeg has for a file's format."""
    return container.format.name.partition(",")[0]


def traits_of(container: InputContainer) -> FormatTraits:
    return _TRAITS.get(format_name(container), FormatTraits())


def default_track(container: InputContainer) -> av.AudioStream | None:
    """Return the sound track that is marked as the default, or else the first, ready to decode."""
    tracks = container.streams.audio
    if not tracks:
        return None
    marked = [track for track in tracks if av.stream.Disposition.default in track.disposition]
    track = marked[0] if marked else tracks[0]
    if track.codec_context is not None:
        # A forked child inherits the decoder but not its threads, and would hang on freeing it.
        track.codec_context.thread_count = 1
    return track


class _Mp3WithStatedSize:
    """An MP3 that can be read to its real end, but reports the size that its first frame states.

    If the file is much larger than stated, FFmpeg ignores that frame. It then loses the length
    and no longer removes the encoder's padding.
    """

    def __init__(self, content: FileView, stated_size: int) -> None:
        self.read, self.tell = content.read, content.tell
        self._content = content
        self._n_extra_bytes = max(0, content.size - stated_size) if stated_size else 0

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        if whence == os.SEEK_END:
            offset -= self._n_extra_bytes
        return self._content.seek(offset, whence)


def _open(source: Any, demuxer: str | None, options: dict[str, str]) -> InputContainer:
    source.seek(0)
    # With no protocol allowed, FFmpeg cannot open the files or URLs that a playlist names.
    options = options | {"protocol_whitelist": "none"}
    return av.open(source, "r", format=demuxer, container_options=options, **_TAG_ARGUMENTS)


def _verified_guess(content: FileView) -> str | None:
    """Return FFmpeg's guess at the format of a file with no signature, if the frames confirm it."""
    try:
        with _open(content, None, {}) as container:
            guess, track = format_name(container), default_track(container)
            if guess == "gsm":
                return guess if _is_gsm(content) else None
            # Almost any bytes decode as headerless AMR, so decoding them would prove nothing.
            if track is None or track.codec_context is None or guess in ("amrnb", "amrwb"):
                return None
            n_in_a_row = n_decoded_bytes = 0
            for packet in islice(container.demux(track), _MAX_PROBED_PACKETS):
                try:
                    packet.decode()
                    n_in_a_row += 1
                    n_decoded_bytes += packet.size
                except av.FFmpegError:
                    n_in_a_row = 0
                # A file that is too short for such a run is accepted once half of it has decoded.
                if n_in_a_row > CONVINCING_RUN_FRAMES or n_decoded_bytes > content.size / 2:
                    return guess
    except (av.FFmpegError, OSError, ValueError):
        pass
    return None


def _is_gsm(content: FileView) -> bool:
    """Return whether every frame starts with the bits 1101, and few of the other bytes do.

    FFmpeg also takes quiet A-law for GSM, because most of its bytes start with those bits.
    """
    n_frames = min(content.size // _GSM_FRAME_BYTES, _MAX_PROBED_GSM_FRAMES)
    frames = np.frombuffer(content.at(0, n_frames * _GSM_FRAME_BYTES), np.uint8)
    has_mark = frames.reshape(n_frames, _GSM_FRAME_BYTES) >> 4 == 0b1101
    return bool(n_frames and has_mark[:, 0].all() and has_mark[:, 1:].mean() < 0.25)
