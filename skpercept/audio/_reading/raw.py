"""Files with no header, whose encoding and rate the user states."""

import re
from typing import NamedTuple

from skpercept.audio._reading import limits

# These are also the names of FFmpeg's readers.
_ENCODINGS = r"alaw|mulaw|g722|gsm|amrnb|amrwb|[su]8|[su](?:16|24|32)[lb]e|f(?:32|64)[lb]e"
_STATEMENT = re.compile(rf"({_ENCODINGS}):(\d{{1,9}})(?::([1-9]\d{{0,3}}))?")


class Raw(NamedTuple):
    encoding: str
    sample_rate: int
    n_channels: int


def parse_raw(statement: str) -> Raw:
    """Read ``ENCODING:RATE[:CHANNELS]``."""
    match = _STATEMENT.fullmatch(re.sub("^ulaw", "mulaw", str(statement).lower()))
    if match is None:
        raise ValueError(
            f"raw must be ENCODING:RATE or ENCODING:RATE:CHANNELS, not {statement!r:.80}. The "
            "encodings are alaw, mulaw, g722, gsm, amrnb, amrwb, and PCM such as u8, s16le, s24be "
            "or f32le."
        )
    raw = Raw(match[1], int(match[2]), int(match[3] or 1))
    limits.check_format(f"raw={statement!r}", raw.sample_rate, raw.n_channels, 0)
    if raw.encoding in ("g722", "gsm", "amrnb", "amrwb") and raw.n_channels > 1:
        raise ValueError(f"{raw.encoding} has one channel, not {raw.n_channels}.")
    return raw
