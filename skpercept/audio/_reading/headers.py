"""Recognising a file's container, and checking the file against what its header states.

The decoders read a cut file up to the cut and report nothing, so these checks come before them.
"""

import re
from dataclasses import dataclass

from skpercept.audio._reading import containers
from skpercept.audio._reading.blocks import ReadReport
from skpercept.audio._reading.containers import Span
from skpercept.audio._reading.files import FileView

# The first four bytes of the PCM containers, which libsndfile reads.
_PCM_SIGNATURES = (
    *containers.WAV_SIGNATURES,
    containers.WAVE64_SIGNATURE,
    b"RIFX",  # Big-endian WAV.
    b"FORM",  # AIFF.
    b".snd",  # Sun AU.
    b"caff",
    b"NIST",
)
# Patterns for the first 12 bytes of the containers that only FFmpeg reads.
_OTHER_SIGNATURES = {
    "amr": rb"#!AMR",
    "ape": rb"MAC ",
    "asf": containers.ASF_SIGNATURE,
    "avi": rb"RIFF....AVI ",
    "flv": rb"FLV\x01",
    "matroska": containers.MATROSKA_SIGNATURE,
    "mp4": rb"....(ftyp|styp|moov|mdat)",
    "ogg": rb"OggS",
    "tta": rb"TTA1",
    "wavpack": rb"wvpk",
}
# The parsers for containers that state the size of the whole file.
_FILE_SIZE_PARSERS = {
    "avi": containers.stated_avi_size,
    "flv": containers.stated_flv_size,
    "matroska": containers.stated_matroska_size,
}

# Programs write sizes that are slightly wrong. A file may lack this much without a note...
_IGNORED_SHORTFALL_BYTES = 128
# ...and with a note, up to this many bytes and up to this share of its data.
_NOTED_SHORTFALL_BYTES = 8192
_NOTED_SHORTFALL_SHARE = 0.02


@dataclass(frozen=True)
class Header:
    """What the decoders need to know about a file before they open it."""

    content: FileView
    """The file without the tags at its start and end."""
    has_signature: bool = True
    """The file starts with a known signature, so its container does not have to be guessed."""
    suits_sndfile: bool = False
    """libsndfile would read all of the file."""
    has_unstated_samples: bool = False
    """The file is a WAV whose samples continue past the size that it states."""
    is_excerpt: bool = False
    """The file is a FLAC that was copied out of a longer one, whose length it still states."""
    speakers: tuple[str, ...] = ()
    """The speakers in the file's channel mask."""
    stated_mp3_size: int | None = None
    """The size in bytes of an MP3 whose first frame states its length."""
    stated_file_size: int = 0
    """The size in bytes that the header states for the whole file, or 0 if it states none."""


def read_header(file: FileView, report: ReadReport) -> Header:
    """Recognise a file by its content, and refuse it if it is empty or cut off."""
    if file.size == 0:
        raise ValueError(f"{report.name} is empty (0 bytes).")
    file = containers.without_trailing_tags(containers.without_leading_tags(file))
    head = file.at(0, 12)
    # These come first, because an AVI starts with the same four bytes as a WAV.
    for container, signature in _OTHER_SIGNATURES.items():
        if re.match(signature, head, re.DOTALL):
            return _other_header(file, container, report)
    if head.startswith(b"fLaC"):
        return _flac_header(file, report)
    if head.startswith(_PCM_SIGNATURES):
        return _pcm_header(file, report)
    return Header(file, has_signature=False, stated_mp3_size=containers.stated_mp3_size(file))


def _pcm_header(file: FileView, report: ReadReport) -> Header:
    signature, samples = file.at(0, 4), containers.pcm_span(file)
    # Five bytes are searched, because a byte of padding may come before a second file.
    if samples.size and signature in file.at(samples.end, 5):
        raise _joined_files_error(report.name)
    _check_size(file, samples, report)
    is_wav = signature in containers.WAV_SIGNATURES
    has_more = is_wav and samples.start > 0 and containers.wav_has_more_samples(file, samples)
    if samples.start and (has_more or samples.end > file.size):
        file = containers.without_trailing_chunks(file, samples.start)
    has_mask = is_wav or signature == containers.WAVE64_SIGNATURE
    return Header(
        file,
        suits_sndfile=not has_more,
        has_unstated_samples=has_more,
        speakers=containers.wav_speakers(file) if has_mask else (),
    )


def _flac_header(file: FileView, report: ReadReport) -> Header:
    if containers.has_second_flac(file):
        raise _joined_files_error(report.name)
    is_excerpt = containers.is_flac_excerpt(file)
    speakers = containers.flac_speakers(file)
    return Header(file, suits_sndfile=not is_excerpt, is_excerpt=is_excerpt, speakers=speakers)


def _other_header(file: FileView, container: str, report: ReadReport) -> Header:
    if container == "ogg":
        _check_ogg(file, report)
    elif container == "asf":
        _check_size(file, containers.asf_span(file), report)
    elif container == "mp4":
        _check_size(file, containers.mp4_span(file), report)
    elif container in _FILE_SIZE_PARSERS:
        size = _FILE_SIZE_PARSERS[container](file)
        _check_size(file, Span(0, size), report)
        return Header(file, stated_file_size=0 if _is_placeholder(size) else size)
    return Header(file)


def _joined_files_error(name: str) -> ValueError:
    return ValueError(
        f"{name} is several files joined end to end. Decode them and join their samples instead."
    )


def _check_ogg(file: FileView, report: ReadReport) -> None:
    """A recorder writes whole pages even if it is stopped, but a cut nearly always splits one."""
    ending = containers.ogg_ending(file)
    if ending == "inside-page":
        report.truncated("its Ogg stream stops in the middle of a page")
    elif ending == "unmarked":
        report.note(
            "has no end-of-stream mark. Some recorders do not write one, but the file may also be "
            "cut off",
            "missing-sound",
        )


def _check_size(file: FileView, stated: Span, report: ReadReport) -> None:
    """Report a file that ends before its data should, unless the stated size is merely wrong."""
    n_missing = stated.end - file.size
    # A common mistake is to state the size of the file, or of its RIFF chunk, for the samples.
    counts_header = stated.size in (file.size, file.size - 8)
    if n_missing <= 0 or counts_header or _is_placeholder(stated.size):
        return
    # A very small file must not lose most of its data unnoticed.
    n_ignored = min(_IGNORED_SHORTFALL_BYTES, stated.size // 4)
    n_noted = min(_NOTED_SHORTFALL_BYTES, _NOTED_SHORTFALL_SHARE * stated.size)
    evidence = f"its header promises {stated.end} bytes, but it has {file.size}"
    if n_missing > max(n_ignored, n_noted):
        report.truncated(evidence)
    elif n_missing > _IGNORED_SHORTFALL_BYTES:
        report.note(f"may lack its last moment: {evidence}", "missing-sound")


def _is_placeholder(size: int) -> bool:
    """Return whether a size in bytes is of the kind that stands for "unknown".

    A program that writes to a pipe cannot go back to fill in the size. It leaves a huge round
    number, sometimes with the size of the header added or taken away. Fewer than one true size in
    a thousand is as close to such a number, and none below 100 MB.
    """
    if size >= 2**40:
        return True
    if size < 10**8 - 2**13:
        return False
    most_below, most_above = 2**16 + 2**8, 2**12
    power_of_ten = 10 ** (len(str(size)) - 1)
    sox_aiff_placeholder = 0x7F000000
    for unit in (power_of_ten, 2**28, sox_aiff_placeholder):
        if -most_below <= size - round(size / unit) * unit <= most_above:
            return True
    return False
