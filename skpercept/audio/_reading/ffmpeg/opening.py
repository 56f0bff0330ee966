"""Which format a file is in, and which of its tracks to read. Nothing is taken on a guess."""

import os
from itertools import islice
from typing import Any

import av
import numpy as np
from av.container import InputContainer

from skpercept._utils import Message
from skpercept.audio._reading import raw
from skpercept.audio._reading.files import Window
from skpercept.audio._reading.headers import Header

# This many good frames in a row are sound, and not other bytes that happen to decode.
CONVINCING_RUN = 8

# Before version 19, PyAV refuses a file whose tags are not UTF-8 unless it is told otherwise.
_ANY_TAGS: dict[str, Any] = (
    {"metadata_errors": "replace"} if int(av.__version__.partition(".")[0]) < 19 else {}
)
_GSM_FRAME_BYTES = 33


def open_container(header: Header, stated: raw.Raw | None, name: str) -> InputContainer:
    """Open a file by its header or its frames or, failing both, as the user stated."""
    content = header.content
    try:
        if header.signed:
            return _open(content, None, {"ignore_length": "1"} if header.runs_to_end else {})
        if header.mp3_size is not None:
            return _open(_Understated(content, header.mp3_size), "mp3", {})
        if kind := _proven_kind(content):
            return _open(content, kind, {})
        if stated is not None:
            options = {"sample_rate": str(stated.sample_rate), "ch_layout": f"{stated.n_channels}C"}
            return _open(content, stated.encoding, options)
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


def kind_of(container: InputContainer) -> str:
    return container.format.name.partition(",")[0]


def default_track(container: InputContainer) -> av.AudioStream | None:
    """The sound track that a player would choose."""
    default = av.stream.Disposition.default
    track = max(container.streams.audio, key=lambda t: default in t.disposition, default=None)
    if track is not None and track.codec_context is not None:
        # A forked child inherits the decoder but not its threads, and would hang on freeing it.
        track.codec_context.thread_count = 1
    return track


class _Understated:
    """An MP3 that can be read to its end, but gives the size that its first frame states.

    Told of a much larger one, FFmpeg forgets the stated length and the encoder's padding.
    """

    def __init__(self, content: Window, size: int) -> None:
        self.read, self.tell = content.read, content.tell
        self._content, self._excess = content, max(0, content.size - (size or content.size))

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        return self._content.seek(offset - self._excess * (whence == os.SEEK_END), whence)


def _open(source: Any, kind: str | None, options: dict[str, str]) -> InputContainer:
    source.seek(0)
    # A playlist is not audio: nothing that a file names is ever opened.
    options = options | {"protocol_whitelist": "none"}
    return av.open(source, "r", format=kind, container_options=options, **_ANY_TAGS)


def _proven_kind(content: Window) -> str | None:
    """FFmpeg's guess at a file with no signature, if the frames bear it out."""
    try:
        with _open(content, None, {}) as container:
            kind, track = kind_of(container), default_track(container)
            if kind == "gsm":
                return kind if _is_gsm(content) else None
            # Without its signature, AMR is any bytes at all.
            if track is None or track.codec_context is None or kind in ("amrnb", "amrwb"):
                return None
            run = n_bytes = 0
            for packet in islice(container.demux(track), 8 * CONVINCING_RUN):
                try:
                    packet.decode()
                    run, n_bytes = run + 1, n_bytes + packet.size
                except av.FFmpegError:
                    run = 0
                if run > CONVINCING_RUN or 2 * n_bytes > content.size:
                    return kind
    except (av.FFmpegError, OSError, ValueError):
        pass
    return None


def _is_gsm(content: Window) -> bool:
    """Every frame starts with the bits 1101. In quiet A-law, so do most other bytes."""
    n_frames = min(content.size // _GSM_FRAME_BYTES, 10_000)
    frames = np.frombuffer(content.at(0, n_frames * _GSM_FRAME_BYTES), np.uint8)
    marked = frames.reshape(n_frames, _GSM_FRAME_BYTES) >> 4 == 0b1101
    return bool(n_frames and marked[:, 0].all() and marked[:, 1:].mean() < 0.25)
