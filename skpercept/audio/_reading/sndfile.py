"""Decoding through libsndfile, for PCM and FLAC."""

from collections.abc import Iterator

import numpy as np
import soundfile

from skpercept.audio._reading import limits
from skpercept.audio._reading.blocks import Block, Report
from skpercept.audio._reading.headers import Header

_UNKNOWN_LENGTH = 2**62
# Integers are scaled here, in the pass that also puts each channel in a row of its own.
_READ_AS = {"PCM_16": "int16", "DOUBLE": "float64"}


def open_sound(header: Header, report: Report) -> soundfile.SoundFile | None:
    """The open file, or None if it is one for FFmpeg."""
    if not header.lossless or header.runs_to_end or header.is_excerpt:
        return None
    # It gets a descriptor of its own, since it closes that even when it fails to open.
    descriptor = header.content.descriptor()
    header.content.seek(0)
    try:
        sound = soundfile.SoundFile(header.content if descriptor is None else descriptor)
    except soundfile.SoundFileError:
        return None
    needs_ffmpeg = (
        "MPEG" in sound.subtype
        or (sound.format in ("AIFF", "CAF") and sound.channels > 2)  # For their layouts.
        or (sound.format == "FLAC" and report.allow_truncated)  # A failed read here gives nothing.
    )
    if 0 < sound.frames < _UNKNOWN_LENGTH and not needs_ffmpeg:
        return sound
    sound.close()
    return None


def decode(sound: soundfile.SoundFile, header: Header, report: Report) -> Iterator[Block]:
    limits.check_format(report.name, sound.samplerate, sound.channels, sound.frames)
    step = limits.block_length(sound.channels, sound.frames)
    for start in range(0, sound.frames, step):
        wanted = min(step, sound.frames - start)
        try:
            samples = sound.read(wanted, _READ_AS.get(sound.subtype, "float32"), always_2d=True).T
        except soundfile.SoundFileError as error:
            evidence = f"it ends or is damaged before its last sample ({error})"
            return report.truncated(evidence, may_be_excerpt=sound.format == "FLAC")
        if samples.dtype == np.int16:
            samples = samples.astype(np.float32, order="C")
            samples *= 2.0**-15
        yield Block(samples, sound.samplerate, header.speakers)
        if samples.shape[1] < wanted:
            held = start + samples.shape[1]
            return report.truncated(
                f"its header promises {sound.frames} samples, but it has {held}",
                may_be_excerpt=sound.format == "FLAC",
            )
