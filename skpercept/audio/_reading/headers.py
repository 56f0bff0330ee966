"""What a file's header promises. Decoders read a cut-off file to its end without complaint."""

import re
import struct
from collections.abc import Iterator
from dataclasses import dataclass

from skpercept.audio._reading.blocks import Report
from skpercept.audio._reading.channels import speakers_of_mask
from skpercept.audio._reading.files import Window

_WAV = (b"RIFF", b"RF64", b"BW64")
_LOSSLESS = (*_WAV, b"RIFX", b"riff", b"FORM", b".snd", b"caff", b"NIST", b"fLaC")
_OTHER_SIGNATURES = re.compile(
    rb"OggS|\x1aE\xdf\xa3|0&\xb2u|FLV\x01|#!AMR|wvpk|MAC |TTA1|....(ftyp|styp|moov|mdat)", re.DOTALL
)
# Where the first chunk is, each one's name and size, the bytes that its size counts besides the
# content, and the multiple that it is padded to.
_CHUNKS = {
    **dict.fromkeys(_WAV, (12, "<4sI", 0, 2)),
    **dict.fromkeys((b"RIFX", b"FORM"), (12, ">4sI", 0, 2)),
    b"riff": (40, "<4s12xQ", 24, 8),
    b"caff": (8, ">4sQ", 0, 1),
}
_MP4_BOXES = b"ftyp styp moov moof mdat sidx free skip wide uuid meta".split()
_MAX_CHUNKS = 1000
_TAIL_BYTES = 2**17


@dataclass(frozen=True)
class Header:
    content: Window
    """The file, without the tags around it."""
    signed: bool = True
    """It starts with a container's signature, so its format is no guess."""
    lossless: bool = False
    """The container is one that libsndfile reads whole."""
    runs_to_end: bool = False
    """A WAV whose samples go on past the size that it states."""
    speakers: tuple[str, ...] = ()
    mp3_size: int | None = None
    """The bytes of an MP3 whose first frame states its length. Other MP3s' is only estimated."""
    stated_size: int | None = None
    """The size in bytes that a container for video states for itself."""
    is_complete: bool = False
    """The file has exactly its stated size, and its end has been written."""
    is_excerpt: bool = False
    """A FLAC that was copied out of a longer one, and still states the longer one's length."""


def inspect(file: Window, report: Report) -> Header:
    """Tell the kind of file from its content, and refuse one that is empty or cut off."""
    if file.size == 0:
        raise ValueError(f"{report.name} is empty (0 bytes).")
    file = _before_end_tags(_after_id3(file))
    head = file.at(0, 12)
    magic = head[:4]
    if magic == b"OggS":
        _check_ogg(file, report)
    if magic == b"0&\xb2u":  # WMA. FFmpeg ignores its stated duration if the size is amiss.
        start = int.from_bytes(file.at(16, 8), "little")
        _judge_size(file, start, int.from_bytes(file.at(start + 16, 8), "little"), report)
    if head[4:8] in _MP4_BOXES:
        _judge_size(file, *_last_mp4_data(file), report)
    if magic not in _LOSSLESS or head[8:] == b"AVI ":
        size = _stated_file_size(file, head)
        _judge_size(file, 0, size or 0, report)
        return Header(
            file,
            signed=magic == b"RIFF" or _OTHER_SIGNATURES.match(head) is not None,
            mp3_size=_mp3_size(file),
            stated_size=size,
            # An unfinished download can have its full size, with zeros at its end.
            is_complete=size == file.size and any(file.at(file.size - 16, 16)),
        )
    start, length = _sample_span(file, magic)
    end = start + length
    if (length and magic in file.at(end, 5)) or (magic == b"fLaC" and _has_second_flac(file)):
        raise ValueError(
            f"{report.name} is several files joined end to end. Join their samples instead."
        )
    _judge_size(file, start, length, report)
    runs_to_end = magic in _WAV and start > 0 and _samples_follow(file, start, end)
    if start and (runs_to_end or end > file.size):
        file = _before_last_chunks(file, start)
    speakers = _stated_speakers(file, magic)
    is_excerpt = magic == b"fLaC" and _is_flac_excerpt(file)
    return Header(
        file, lossless=True, runs_to_end=runs_to_end, speakers=speakers, is_excerpt=is_excerpt
    )


def _stated_file_size(file: Window, head: bytes) -> int | None:
    """Return the size in bytes that an AVI, FLV or Matroska file states for itself."""
    size = 0
    if head[8:] == b"AVI ":  # A long AVI is several RIFF chunks.
        while (chunk := file.at(size, 8)).startswith(b"RIFF") and len(chunk) == 8:
            size += 8 + int.from_bytes(chunk[4:], "little")
    elif head.startswith(b"FLV"):
        if entry := re.search(rb"\0\x08filesize\0(.{8})", file.at(0, 4096), re.DOTALL):
            (number,) = struct.unpack(">d", entry[1])
            size = int(number) if number.is_integer() else 0
    elif head.startswith(b"\x1aE\xdf\xa3") and (
        segment := re.search(rb"\x18S\x80g([^\0].{7})", file.at(0, 256), re.DOTALL)
    ):
        width = 9 - segment[1][0].bit_length()
        unknown = 2 ** (7 * width) - 1
        length = int.from_bytes(segment[1][:width]) & unknown
        size = 0 if length == unknown else segment.start(1) + width + length
    return size if size > 8 and not _is_placeholder(size) else None


def _last_mp4_data(file: Window) -> tuple[int, int]:
    """Return the offset and stated size of the last ``mdat`` box that follows the ``moov`` box."""
    offset, has_index, span = 0, False, (0, 0)
    while (box := file.at(offset, 16))[4:8] in _MP4_BOXES:
        size = int.from_bytes(box[:4])
        if size == 1:
            size = int.from_bytes(box[8:])
        if size < 8:
            break
        has_index = has_index or box[4:8] == b"moov"
        if has_index and box[4:8] == b"mdat":
            span = offset, size
        offset += size
    return span


def _is_flac_excerpt(file: Window) -> bool:
    """Whether the first frame of a FLAC file has a number above 0."""
    offset = 4
    while len(block := file.at(offset, 4)) == 4 and (length := int.from_bytes(block[1:])):
        offset += 4 + length
        if block[0] & 128:
            break
    return re.match(rb"\xff[\xf8\xf9]..[^\0]", file.at(offset, 5), re.DOTALL) is not None


def _after_id3(file: Window) -> Window:
    for _ in range(_MAX_CHUNKS):
        tag = re.fullmatch(rb"ID3[\2-\4].(.)([\0-\x7f]{4})", file.at(0, 10), re.DOTALL)
        if tag is None:
            break
        footer = 10 if tag[1][0] & 16 else 0
        end = 10 + footer + sum(byte << 7 * (3 - i) for i, byte in enumerate(tag[2]))
        following = file.at(end, _TAIL_BYTES)
        if following[4:8] != b"ftyp":  # Some taggers pad past the size that they state.
            end += len(following) - len(following.lstrip(b"\0"))
        file = file.part(min(end, file.size), file.size)
    return file


def _before_end_tags(file: Window) -> Window:
    """Leave out ID3v1 and APE tags, which taggers append to a file of any kind."""
    for _ in range(_MAX_CHUNKS):
        length = 128 if file.at(file.size - 128, 3) == b"TAG" else 0
        if (footer := file.at(file.size - 32, 32)).startswith(b"APETAGEX"):
            length = int.from_bytes(footer[12:16], "little") + 32 * (footer[23] >> 7)
        if not 0 < length < file.size:
            break
        file = file.part(0, file.size - length)
    return file


def _mp3_size(file: Window) -> int | None:
    frame = re.match(rb"\xff[\xe0-\xff].{11,36}?(Xing|Info|VBRI)(.{12})", file.at(0, 64), re.DOTALL)
    if frame is None:
        return None
    flags, _, size = struct.unpack(">III", frame[2])
    if frame[1] == b"VBRI" or flags & 3 == 1:  # Frames are counted, but bytes are not.
        return file.size
    return size if flags & 1 else None


def _chunks(file: Window, magic: bytes) -> Iterator[tuple[bytes, int, int]]:
    """Each chunk's name, with the offset and the stated size of its content."""
    offset, layout, counted, multiple = _CHUNKS[magic]
    width = struct.calcsize(layout)
    for _ in range(_MAX_CHUNKS):
        if offset + width > file.size:
            return
        kind, length = struct.unpack(layout, file.at(offset, width))
        length = max(0, length - counted)
        yield kind, offset + width, length
        offset += width + length + -length % multiple


def _sample_span(file: Window, magic: bytes) -> tuple[int, int]:
    """Where the samples start, and how many bytes they should fill; zeros if it is not said."""
    head = file.at(0, 1024).ljust(36, b"\0")
    if magic == b".snd":
        return struct.unpack_from(">II", head, 4)
    if magic == b"NIST":
        fields = dict(re.findall(rb"(sample_count|channel_count|sample_n_bytes) -\w+ (\d+)", head))
        if len(fields) < 3 or b"shorten" in head:
            return 0, 0
        count, channels, width = map(int, fields.values())
        return 1024, count * channels * width
    for kind, start, length in _chunks(file, magic) if magic in _CHUNKS else ():
        if kind == b"data" and head[12:16] == b"ds64":
            return start, struct.unpack_from("<Q", head, 28)[0]
        if kind in (b"data", b"SSND"):
            return start, length
    return 0, 0


def _judge_size(file: Window, start: int, length: int, report: Report) -> None:
    """If the header promises more samples than there are, was it wrong, or is the file cut?"""
    missing = start + length - file.size
    # Writers often count the header among the samples.
    if missing <= 0 or _is_placeholder(length) or length in (file.size, file.size - 8):
        return
    evidence = f"its header promises {file.size + missing} bytes, but it has {file.size}"
    if missing > max(min(8192, length // 50), min(128, length // 4)):
        report.truncated(evidence)
    elif missing > 128:
        report.note(f"may lack its last moment: {evidence}", "missing-sound")


def _is_placeholder(length: int) -> bool:
    """A writer that cannot go back to the header leaves a huge, round size, give or take a header.

    A true size is as near to such a number once in a thousand files, and only from 100 MB.
    """
    if length < 10**8 - 2**13:
        return False
    units = 10 ** (len(str(length)) - 1), 2**28, 0x7F000000  # The last is SoX's, for AIFF.
    near = (-(2**16) - 2**8 <= length - round(length / unit) * unit <= 2**12 for unit in units)
    return length >= 2**40 or any(near)


def _samples_follow(file: Window, start: int, end: int) -> bool:
    """Whether more samples come after those that a WAV states, rather than tags or padding."""
    if file.size - end < 16:
        return False
    if end > start and file.size - end <= _TAIL_BYTES and len(set(file.at(end, _TAIL_BYTES))) == 1:
        return False
    following = file.at(end, 9)
    for chunk in (following[:8], following[1:]):  # A pad byte may stand before it.
        named = re.fullmatch(rb"[\w ]{4}", chunk[:4]) is not None
        if named and int.from_bytes(chunk[4:], "little") <= file.size - end:
            return False
        if chunk.startswith((b"ID3", b"TAG", b"APETAGEX", b"LIST")):
            return False
    return True


def _before_last_chunks(file: Window, start: int) -> Window:
    """Where the samples have no true size, leave out the chunks of tags that end the file."""
    offset = max(start, file.size - _TAIL_BYTES)
    tail = file.at(offset, _TAIL_BYTES)
    end = len(tail)
    for match in reversed(list(re.finditer(rb"(?:LIST|id3 |ID3 |cue )(....)", tail, re.DOTALL))):
        if end - match.end() - int.from_bytes(match[1], "little") in (0, 1):
            end = match.start()
    return file.part(0, offset + end) if tail else file


def _stated_speakers(file: Window, magic: bytes) -> tuple[str, ...]:
    if magic == b"fLaC":
        offset = 4
        while len(block := file.at(offset, 4)) == 4:
            length = int.from_bytes(block[1:])
            comments = file.at(offset + 4, length) if block[0] & 127 == 4 else b""
            if mask := re.search(rb"(?i)_CHANNEL_MASK=0x([\da-f]{1,8})", comments):
                return speakers_of_mask(int(mask[1], 16))
            offset = file.size if block[0] & 128 or not length else offset + 4 + length
    elif magic in (*_WAV, b"riff"):
        for kind, start, length in _chunks(file, magic):
            if kind == b"fmt " and length >= 24 and file.at(start, 2) == b"\xfe\xff":
                return speakers_of_mask(int.from_bytes(file.at(start + 20, 4), "little"))
    return ()


def _has_second_flac(file: Window) -> bool:
    step = 2**20
    blocks = (file.at(offset, step + 7) for offset in range(1, file.size, step))
    return any(re.search(b"fLaC[\0\x80]\0\0\x22", block) for block in blocks)


def _check_ogg(file: Window, report: Report) -> None:
    """A recorder writes whole pages, even if it never marks one as the last. A cut splits one."""
    tail = file.at(max(0, file.size - _TAIL_BYTES), _TAIL_BYTES)
    for match in re.finditer(b"OggS\0", tail):
        page = tail[match.start() :]
        if len(page) <= 27:
            break
        length = 27 + page[26] + sum(page[27 : 27 + page[26]])
        following = page[length : length + 4]
        if length > len(page) or following == b"OggS":
            continue
        if page[5] & 4:
            return
        if not (following and b"OggS".startswith(following)):
            return report.note(
                "has no end-of-stream mark: a recorder left it so, or it is cut off",
                "missing-sound",
            )
    report.truncated("its Ogg stream stops in the middle of a page")
