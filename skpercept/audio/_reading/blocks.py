"""What all decoders share: the blocks that they yield, and the way they report problems."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from skpercept._utils import Message


class Block(NamedTuple):
    """Consecutive samples of a clip."""

    samples: NDArray
    """Floats with full scale at 1, of shape ``(n_channels, n_samples)``."""
    sample_rate: float
    speakers: tuple[str, ...] = ()
    """FFmpeg's name for each channel, such as "FL". Empty if the file states no layout."""


def pcm_to_float(samples: NDArray, n_bits: int | None = None) -> NDArray[np.float32]:
    """Convert integer PCM to C-ordered float32 with full scale at 1.

    ``n_bits`` is the bit depth, which by default is that of the array's type. Unsigned PCM has its
    silence in the middle of its range.
    """
    full_scale = 2.0 ** ((n_bits or 8 * samples.itemsize) - 1)
    if samples.dtype.kind == "u":
        samples = np.subtract(samples, full_scale, dtype=np.result_type(samples, np.float32))
    floats = samples.astype(np.float32, order="C")
    floats *= 1 / full_scale
    return floats


class ReadReport:
    """Collects the notes from one reading of a clip, and decides what happens to a cut file."""

    def __init__(self, name: str, allow_truncated: bool = False) -> None:
        self.name = name
        self.allow_truncated = allow_truncated
        self.notes: list[Message] = []
        self._has_noted_cut = False

    def note(self, remark: str, kind: str) -> None:
        """Add a note. ``remark`` completes a sentence that starts with the clip's name."""
        self.notes.append(Message(f"{self.name} {remark}.", kind=kind))

    def truncated(self, evidence: str, *, is_flac: bool = False) -> None:
        """Refuse a file that is cut off. With ``allow_truncated``, add one note instead."""
        if self.allow_truncated:
            if not self._has_noted_cut:
                self.note(f"is truncated: {evidence}. What is there is used", "missing-sound")
            self._has_noted_cut = True
            return
        statement = f"{self.name} is truncated: {evidence}. "
        if is_flac:
            statement += "A FLAC excerpt made with 'ffmpeg -c copy' looks the same. "
        statement += "To score what is there, convert it with 'ffmpeg -i FILE NEW.wav'."
        advice = (
            "Or pass --allow-truncated (in Python, "
            "skpercept.audio.AudioFile(path, allow_truncated=True))."
        )
        raise ValueError(Message(statement, {"--allow-truncated": advice}, "missing-sound"))
