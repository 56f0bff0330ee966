"""What a decoder gives back: blocks of samples, and a report on the file's condition."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray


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
    notes: list[str]
    allow_truncated: bool

    def note(self, remark: str) -> None:
        self.notes.append(f"{self.name} {remark}.")

    def truncated(self, evidence: str) -> None:
        """Refuse a file that is cut off, unless the user wants what there is."""
        if not self.allow_truncated:
            raise ValueError(
                f"{self.name} is truncated: {evidence}. To score what is there, pass "
                "--allow-truncated to compare or batch, or use "
                "skpercept.audio.AudioFile(path, allow_truncated=True)."
            )
        if not any(" is truncated: " in note for note in self.notes):
            self.note(f"is truncated: {evidence}. What is there is used")
