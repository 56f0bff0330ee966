"""Parsers for the few facts about each container that the decoders do not report.

Each function only reads. ``headers.py`` decides what to do with the result.
"""

import re
import struct
from collections.abc import Iterator
from typing import Literal, NamedTuple

from skpercept.audio._reading.channels import speakers_of_mask
from skpercept.audio._reading.files import FileView

WAV_SIGNATURES = (b"RIFF", b"RF64", b"BW64")
WAVE64_SIGNATURE = b"riff"
ASF_SIGNATURE = b"0&\xb2u"  # WMA and WMV.
MATROSKA_SIGNATURE = b"\x1aE\xdf\xa3"  # Also WebM.

# These two bound the work on a damaged file. The search covers two Ogg pages of the largest size.
_MAX_CHUNKS = 1000
_SEARCH_BYTES = 2**17


class Span(NamedTuple):
    """Where a header says that some data start, and how many bytes they have. 0 means unstated."""

    start: int = 0
    size: int = 0

    @property
    def end(self) -> int:
        return self.start + self.size


# Tags, which tagging programs add to a file of any kind.


def without_leading_tags(file: FileView) -> FileView:
    """Return the file without the ID3v2 tags at its start."""
    for _ in range(_MAX_CHUNKS):
        tag = re.fullmatch(rb"ID3[\2-\4].(.)([\0-\x7f]{4})", file.at(0, 10), re.DOTALL)
        if tag is None:
            break
        size = 0
        for byte in tag[2]:  # The size has seven bits in each byte.
            size = size << 7 | byte
        has_footer = tag[1][0] & 0x10
        end = size + (20 if has_footer else 10)
        # Some programs pad with zeros past the stated size. But an MP4 itself starts with zeros.
        following = file.at(end, _SEARCH_BYTES)
        if following[4:8] != b"ftyp":
            end += len(following) - len(following.lstrip(b"\0"))
        file = file.part(min(end, file.size), file.size)
    return file


def without_trailing_tags(file: FileView) -> FileView:
    """Return the file without the ID3v1 and APE tags at its end."""
    for _ in range(_MAX_CHUNKS):
        size = 128 if file.at(file.size - 128, 3) == b"TAG" else 0
        if (footer := file.at(file.size - 32, 32)).startswith(b"APETAGEX"):
            has_header = footer[23] & 0x80
            size = int.from_bytes(footer[12:16], "little") + (32 if has_header else 0)
        if not 0 < size < file.size:
            break
        file = file.part(0, file.size - size)
    return file


# PCM containers: WAV, Wave64, AIFF, CAF, Sun AU and NIST SPHERE.


class _ChunkLayout(NamedTuple):
    first_offset: int
    header_format: str
    """The ``struct`` format of a chunk's name and size."""
    alignment: int
    size_includes_header: bool = False


_CHUNK_LAYOUTS = {
    **dict.fromkeys(WAV_SIGNATURES, _ChunkLayout(12, "<4sI", 2)),
    b"RIFX": _ChunkLayout(12, ">4sI", 2),
    b"FORM": _ChunkLayout(12, ">4sI", 2),
    WAVE64_SIGNATURE: _ChunkLayout(40, "<4s12xQ", 8, size_includes_header=True),
    b"caff": _ChunkLayout(8, ">4sQ", 1),
}


def _chunks(file: FileView) -> Iterator[tuple[bytes, Span]]:
    """Yield the name and the content's span of each chunk, if the container has chunks."""
    layout = _CHUNK_LAYOUTS.get(file.at(0, 4))
    if layout is None:
        return
    offset, header_size = layout.first_offset, struct.calcsize(layout.header_format)
    for _ in range(_MAX_CHUNKS):
        if offset + header_size > file.size:
            return
        name, size = struct.unpack(layout.header_format, file.at(offset, header_size))
        if layout.size_includes_header:
            size = max(0, size - header_size)
        yield name, Span(offset + header_size, size)
        padding = -size % layout.alignment
        offset += header_size + size + padding


def pcm_span(file: FileView) -> Span:
    """Return the span that a PCM container states for its samples."""
    head = file.at(0, 1024).ljust(36, b"\0")
    if head.startswith(b".snd"):
        return Span(*struct.unpack_from(">II", head, 4))
    if head.startswith(b"NIST"):
        fields = dict(re.findall(rb"(sample_count|channel_count|sample_n_bytes) -\w+ (\d+)", head))
        if len(fields) < 3 or b"shorten" in head:  # Shorten compresses the samples.
            return Span()
        n_samples, n_channels, sample_bytes = map(int, fields.values())
        return Span(1024, n_samples * n_channels * sample_bytes)
    for name, span in _chunks(file):
        if name == b"data" and head[12:16] == b"ds64":  # RF64 keeps its 64-bit sizes there.
            return Span(span.start, struct.unpack_from("<Q", head, 28)[0])
        if name in (b"data", b"SSND"):
            return span
    return Span()


def wav_has_more_samples(file: FileView, stated: Span) -> bool:
    """Return whether the bytes after a WAV's stated samples are samples, not tags or padding."""
    n_after = file.size - stated.end
    if n_after < 16:
        return False
    is_padding = n_after <= _SEARCH_BYTES and len(set(file.at(stated.end, n_after))) == 1
    if stated.size and is_padding:
        return False
    # A chunk starts either at once or after one byte of padding.
    for chunk_header in (file.at(stated.end, 8), file.at(stated.end + 1, 8)):
        has_chunk_name = re.fullmatch(rb"[\w ]{4}", chunk_header[:4]) is not None
        if has_chunk_name and int.from_bytes(chunk_header[4:], "little") <= n_after:
            return False
        if chunk_header.startswith((b"ID3", b"TAG", b"APETAGEX", b"LIST")):
            return False
    return True


def without_trailing_chunks(file: FileView, samples_start: int) -> FileView:
    """Return a PCM file without the metadata chunks at its end.

    When the stated size of the samples is wrong, a decoder would read those chunks as sound.
    """
    offset = max(samples_start, file.size - _SEARCH_BYTES)
    tail = file.at(offset, _SEARCH_BYTES)
    if not tail:
        return file
    end = len(tail)
    for chunk in reversed(list(re.finditer(rb"(?:LIST|id3 |ID3 |cue )(....)", tail, re.DOTALL))):
        # A real chunk ends where the next one starts, apart from one byte of padding.
        padding = end - chunk.end() - int.from_bytes(chunk[1], "little")
        if padding in (0, 1):
            end = chunk.start()
    return file.part(0, offset + end)


def wav_speakers(file: FileView) -> tuple[str, ...]:
    """Return the speakers in the channel mask of a WAVE_FORMAT_EXTENSIBLE file."""
    for name, span in _chunks(file):
        if name == b"fmt " and span.size >= 24 and file.at(span.start, 2) == b"\xfe\xff":
            return speakers_of_mask(int.from_bytes(file.at(span.start + 20, 4), "little"))
    return ()


# FLAC.

_VORBIS_COMMENT_BLOCK = 4


def _flac_metadata(file: FileView) -> Iterator[tuple[int, Span]]:
    """Yield the type and the content's span of each metadata block."""
    offset = 4
    while len(header := file.at(offset, 4)) == 4:
        span = Span(offset + 4, int.from_bytes(header[1:]))
        yield header[0] & 0x7F, span
        is_last = header[0] & 0x80
        if is_last or not span.size:
            return
        offset = span.end


def flac_speakers(file: FileView) -> tuple[str, ...]:
    """Return the speakers in a FLAC file's WAVEFORMATEXTENSIBLE_CHANNEL_MASK comment."""
    for block_type, span in _flac_metadata(file):
        comments = file.at(*span) if block_type == _VORBIS_COMMENT_BLOCK else b""
        if mask := re.search(rb"(?i)_CHANNEL_MASK=0x([\da-f]{1,8})", comments):
            return speakers_of_mask(int(mask[1], 16))
    return ()


def is_flac_excerpt(file: FileView) -> bool:
    """Return whether the first frame of a FLAC file has a number above 0."""
    frames_start = max((span.end for _, span in _flac_metadata(file)), default=0)
    # A frame has two bytes of sync code, two that describe it, and then its number.
    return re.match(rb"\xff[\xf8\xf9]..[^\0]", file.at(frames_start, 5), re.DOTALL) is not None


def has_second_flac(file: FileView) -> bool:
    """Return whether another FLAC signature and STREAMINFO header occur later in the file."""
    step = 2**20
    for offset in range(1, file.size, step):
        # The pieces overlap, because the eight bytes may lie across two of them.
        if re.search(b"fLaC[\0\x80]\0\0\x22", file.at(offset, step + 7)):
            return True
    return False


# MP3 and Ogg.


def stated_mp3_size(file: FileView) -> int | None:
    """Return an MP3's size in bytes, if its first frame (Xing, Info or VBRI) states its length."""
    frame = re.match(rb"\xff[\xe0-\xff].{11,36}?(Xing|Info|VBRI)(.{12})", file.at(0, 64), re.DOTALL)
    if frame is None:
        return None
    if frame[1] == b"VBRI":
        return file.size
    flags, _, size = struct.unpack(">III", frame[2])
    states_frame_count, states_size = flags & 1, flags & 2
    if not states_frame_count:
        return None
    return size if states_size else file.size


def ogg_ending(file: FileView) -> Literal["marked", "unmarked", "inside-page"]:
    """Return how an Ogg file ends: with a page marked as the last, another page, or part of one."""
    header_size, end_of_stream_flag = 27, 4
    tail = file.at(max(0, file.size - _SEARCH_BYTES), _SEARCH_BYTES)
    for match in re.finditer(b"OggS\0", tail):
        page = tail[match.start() :]
        if len(page) <= header_size:
            break
        n_segments = page[header_size - 1]
        size = header_size + n_segments + sum(page[header_size : header_size + n_segments])
        following = page[size : size + 4]
        if size > len(page) or following == b"OggS":
            continue
        if page[5] & end_of_stream_flag:
            return "marked"
        stops_in_next_signature = following and b"OggS".startswith(following)
        if not stops_in_next_signature:
            return "unmarked"
    return "inside-page"


# Containers that can also hold video.

_MP4_BOXES = re.compile(rb"ftyp|styp|moov|moof|mdat|sidx|free|skip|wide|uuid|meta")


def asf_span(file: FileView) -> Span:
    """Return the span of an ASF file's data object, which follows its header object."""
    start = int.from_bytes(file.at(16, 8), "little")
    return Span(start, int.from_bytes(file.at(start + 16, 8), "little"))


def mp4_span(file: FileView) -> Span:
    """Return the span of the last box of media data (``mdat``) that follows the index (``moov``).

    If the index comes last, a cut removes it, and FFmpeg then cannot open the file at all.
    """
    offset, has_index, span = 0, False, Span()
    while _MP4_BOXES.fullmatch(name := file.at(offset + 4, 4)):
        size = int.from_bytes(file.at(offset, 4))
        if size == 1:  # A 64-bit size follows the name.
            size = int.from_bytes(file.at(offset + 8, 8))
        if size < 8:  # A size of 0 means that the box runs to the end of the file.
            break
        has_index = has_index or name == b"moov"
        if has_index and name == b"mdat":
            span = Span(offset, size)
        offset += size
    return span


def stated_avi_size(file: FileView) -> int:
    """Return the size in bytes that an AVI file states. A long one is several RIFF chunks."""
    size = 0
    while len(header := file.at(size, 8)) == 8 and header.startswith(b"RIFF"):
        size += 8 + int.from_bytes(header[4:], "little")
    return size if size > 8 else 0


def stated_flv_size(file: FileView) -> int:
    """Return the ``filesize`` in an FLV file's metadata, or 0 if there is none."""
    entry = re.search(rb"\0\x08filesize\0(.{8})", file.at(0, 4096), re.DOTALL)
    size = struct.unpack(">d", entry[1])[0] if entry else 0.0
    return int(size) if size > 0 and size.is_integer() else 0


def stated_matroska_size(file: FileView) -> int:
    """Return where a Matroska file's Segment should end, or 0 if that is left open."""
    segment = re.search(rb"\x18S\x80g([^\0].{7})", file.at(0, 256), re.DOTALL)
    if segment is None:
        return 0
    # The size takes one byte, and one more for each leading zero bit. Each gives seven bits.
    n_bytes = 9 - segment[1][0].bit_length()
    all_ones = 2 ** (7 * n_bytes) - 1
    size = int.from_bytes(segment[1][:n_bytes]) & all_ones
    return 0 if size == all_ones else segment.start(1) + n_bytes + size
