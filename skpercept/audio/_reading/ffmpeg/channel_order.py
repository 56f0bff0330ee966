"""Correcting the order of the 6.1 and 7.1 channels that FFmpeg states in Apple's formats.

FFmpeg stores PCM in the order of WAV, where the side speakers come last. But it labels these
layouts with Apple's name for the same set of speakers, which puts the sides right after the LFE.
It does so in AIFF and CAF up to at least version 9.1, and in QuickTime before version 7.

Other programs use the same names correctly. So the true order depends on who wrote the file.
"""

import re

from av.container import InputContainer

from skpercept.audio._reading.blocks import ReadReport
from skpercept.audio._reading.channels import sorted_speakers
from skpercept.audio._reading.ffmpeg.opening import format_name
from skpercept.audio._reading.headers import Header

_APPLE_FORMATS = ("aiff", "caf", "mov")
_MISUSED_LAYOUTS = (
    ("FL", "FR", "FC", "LFE", "SL", "SR", "BL", "BR"),  # Apple's MPEG_7_1_C.
    ("FL", "FR", "FC", "LFE", "SL", "SR", "FLC", "FRC"),  # Apple's MPEG_7_1_A.
    ("FL", "FR", "FC", "LFE", "SL", "SR", "BC"),  # Apple's MPEG_6_1_A.
)
_FFMPEG_7_LAVF_VERSION = 61  # FFmpeg signs its files with the version of libavformat.
# FFmpeg signs an AIFF only if it is asked for ID3 tags. But up to version 8, its files can be
# recognised because the layout (CHAN) comes before the format.
_OLD_FFMPEG_AIFF = re.compile(rb"FORM.{8}(FVER.{8})?CHAN", re.DOTALL)


def stored_speakers(
    stated: tuple[str, ...], container: InputContainer, header: Header, report: ReadReport
) -> tuple[str, ...]:
    """Return the speakers in the order of the file's channels, with a note if that is in doubt."""
    file_format = format_name(container)
    if file_format not in _APPLE_FORMATS:
        return stated
    if signature := re.match(r"Lavf(\d+)", container.metadata.get("encoder", "")):
        is_correct = file_format == "mov" and int(signature[1]) >= _FFMPEG_7_LAVF_VERSION
        return stated if is_correct else sorted_speakers(stated)
    if _OLD_FFMPEG_AIFF.match(header.content.at(0, 28)):
        return sorted_speakers(stated)
    if stated in _MISUSED_LAYOUTS:
        report.note(
            "states that channels 5 and 6 are the side speakers, and is read that way. FFmpeg can "
            "write this statement when the side speakers are really the last two channels. If "
            "FFmpeg made this file, channels may be exchanged, so make it again as WAV or FLAC",
            "channels",
        )
    return stated
