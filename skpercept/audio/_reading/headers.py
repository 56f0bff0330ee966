"""What a file's header promises. Decoders read a cut-off file to its end without complaint."""

import os
import re
import struct
from dataclasses import dataclass
from typing import BinaryIO

# Sizes that programs write when their output is a pipe and they cannot go back to the header.
_UNKNOWN_SIZES = {0xFFFFFFFF, 0xFFFFFFFE, 0x7FFFFFFF, 0x80000000}
_SOX_UNKNOWN_SIZES = (0x7FFFF000, 0x7F000008)
_LOSSLESS_MAGIC = (b"RIFF", b"RIFX", b"RF64", b"riff", b"FORM", b".snd", b"caff", b"NIST", b"fLaC")
_MAX_CHUNKS = 1000


@dataclass(frozen=True)
class Header:
    lossless: bool
    """The container is one that libsndfile reads whole."""
    runs_to_end: bool = False
    """A WAV whose samples go on past the size that it states."""
    counts_frames: bool = False
    """An MP3 whose first frame states the length; without that, decoders only estimate it."""


def inspect(file: BinaryIO, name: str) -> Header:
    """Tell the kind of file from its content, and refuse one that is empty or cut off."""
    size = file.seek(0, os.SEEK_END)
    if size == 0:
        raise ValueError(f"{name} is empty (0 bytes).")
    head = _read_at(file, 0, 1024)
    if head[:4] == b"OggS":
        _check_ogg(file, name, size)
    if head[:4] not in _LOSSLESS_MAGIC:
        return Header(lossless=False, counts_frames=_has_frame_count(file, head))
    start, length = _sample_span(file, head, size)
    follows = _read_at(file, start + length, 5) if length and length < size else b""
    if head[:4] in follows or (head[:4] == b"fLaC" and _has_second_flac(file, size)):
        raise ValueError(f"{name} is several files joined end to end. Join their samples instead.")
    if length is None:
        return Header(lossless=True, runs_to_end=head[:4] == b"RIFF" and size > 2**31 - 2**24)
    if start + length > size:
        raise ValueError(
            f"{name} is truncated: its header promises {start + length} bytes, but it has {size}."
        )
    if head[:4] in (b"RIFF", b"RF64") and start:
        return Header(lossless=True, runs_to_end=_samples_follow(file, start + length, size))
    return Header(lossless=True)


def _read_at(file: BinaryIO, offset: int, n_bytes: int) -> bytes:
    file.seek(offset)
    return file.read(n_bytes)


def _known(length: int) -> int | None:
    # SoX rounds its placeholder down to a whole number of samples.
    unknown = length in _UNKNOWN_SIZES or any(0 <= s - length < 512 for s in _SOX_UNKNOWN_SIZES)
    return None if unknown else length


def _sample_span(file: BinaryIO, head: bytes, size: int) -> tuple[int, int | None]:
    """Where the samples start, and how many bytes they should fill, if the header says."""
    magic, head = head[:4], head.ljust(32, b"\0")
    if magic == b".snd":
        start, length = struct.unpack_from(">II", head, 4)
        return start, _known(length)
    if magic == b"riff":
        (length,) = struct.unpack_from("<Q", head, 16)
        return 0, length if length < 2**62 else None
    if magic == b"NIST":
        fields = dict(re.findall(rb"(sample_count|channel_count|sample_n_bytes) -\w+ (\d+)", head))
        if len(fields) < 3 or b"shorten" in head:
            return 0, None
        count, channels, width = map(int, fields.values())
        return 1024, count * channels * width
    if magic == b"fLaC":
        return 0, None
    if magic == b"caff":
        return _caf_span(file, size)
    layout = ">4sI" if magic in (b"FORM", b"RIFX") else "<4sI"
    offset = 12
    for _ in range(_MAX_CHUNKS):
        if offset + 8 > size:
            break
        kind, length = struct.unpack(layout, _read_at(file, offset, 8))
        if kind == b"data" and magic == b"RF64":
            return offset + 8, struct.unpack_from("<Q", head.ljust(36, b"\0"), 28)[0]
        if kind in (b"data", b"SSND"):
            return offset + 8, _known(length)
        offset += 8 + length + length % 2
    return 0, None


def _caf_span(file: BinaryIO, size: int) -> tuple[int, int | None]:
    offset = 8
    for _ in range(_MAX_CHUNKS):
        if offset + 12 > size:
            break
        kind, length = struct.unpack(">4sq", _read_at(file, offset, 12))
        if kind == b"data" or length < 0:
            return offset + 12, length if length >= 0 else None
        offset += 12 + length
    return 0, None


def _samples_follow(file: BinaryIO, end: int, size: int) -> bool:
    """Whether what comes after a WAV's stated samples is more samples, rather than tags."""
    if size - end < 16:
        return False
    following = _read_at(file, end, 9)
    for chunk in (following[:8], following[1:]):  # A pad byte may stand before it.
        named = re.fullmatch(rb"[\w ]{4}", chunk[:4]) is not None
        if named and int.from_bytes(chunk[4:], "little") <= size - end:
            return False
        if chunk.startswith((b"ID3", b"TAG", b"APETAGEX", b"LIST")):
            return False
    return True


def _has_second_flac(file: BinaryIO, size: int) -> bool:
    step = 2**20
    blocks = (_read_at(file, offset, step + 7) for offset in range(1, size, step))
    return any(re.search(b"fLaC[\0\x80]\0\0\x22", block) for block in blocks)


def _check_ogg(file: BinaryIO, name: str, size: int) -> None:
    tail = _read_at(file, max(0, size - 2**17), 2**17)
    for match in re.finditer(b"OggS\0", tail):
        page = tail[match.start() :]
        if len(page) > 27:
            length = 27 + page[26] + sum(page[27 : 27 + page[26]])
            ends_stream = page[5] & 4
            if ends_stream and length <= len(page) and page[length : length + 4] != b"OggS":
                return
    raise ValueError(f"{name} is truncated: its Ogg stream stops before its last page.")


def _has_frame_count(file: BinaryIO, head: bytes) -> bool:
    start = 0
    if head[:3] == b"ID3":
        start = 10 + sum((byte & 127) << 7 * (3 - i) for i, byte in enumerate(head[6:10]))
    return re.search(rb"Xing|Info|VBRI", _read_at(file, start, 48)) is not None
