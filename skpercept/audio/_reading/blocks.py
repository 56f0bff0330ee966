"""What a decoder gives back: blocks of samples, and a report on the file's condition."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from skpercept._utils import Message


class Block(NamedTuple):
    samples: NDArray
    """``(n_channels, n)``."""
    rate: float
    speakers: tuple[str, ...] = ()
    """FFmpeg's name for each channel, if the file states them."""


def pcm_to_float(samples: NDArray, n_bits: int | None = None) -> NDArray[np.float32]:
    """Convert integer PCM to C-ordered float32 with full scale at 1.

    ``n_bits`` is the bit depth, which by default is that of the array's type. Unsigned PCM has its
    silence in the middle of its range.
    """
    full_scale = 2.0 ** ((n_bits or 8 * samples.itemsize) - 1)
    if samples.dtype.kind == "u":
        samples = samples - full_scale
    floats = samples.astype(np.float32, order="C")
    floats *= 1 / full_scale
    return floats


@dataclass
class Report:
    name: str
    notes: list[Message]
    allow_truncated: bool
    _is_truncated: bool = False

    def note(self, remark: str, kind: str) -> None:
        self.notes.append(Message(f"{self.name} {remark}.", kind=kind))

    def truncated(self, evidence: str, *, may_be_excerpt: bool = False) -> None:
        """Refuse a file that is cut off, unless the user wants what there is."""
        if not self.allow_truncated:
            statement = f"{self.name} is truncated: {evidence}. "
            if may_be_excerpt:
                statement += "A FLAC excerpt made with 'ffmpeg -c copy' looks the same. "
            statement += "To score what is there, convert it: ffmpeg -i FILE NEW.wav."
            advice = (
                "Or pass --allow-truncated (in Python, "
                "skpercept.audio.AudioFile(path, allow_truncated=True))."
            )
            raise ValueError(Message(statement, {"--allow-truncated": advice}, "missing-sound"))
        if not self._is_truncated:
            self._is_truncated = True
            self.note(f"is truncated: {evidence}. What is there is used", "missing-sound")
