"""What a decoder gives back: blocks of samples, and a report on the file's condition."""

from dataclasses import dataclass
from typing import NamedTuple

from numpy.typing import NDArray


class Block(NamedTuple):
    samples: NDArray
    """``(n_channels, n)``."""
    rate: float
    speakers: tuple[str, ...] = ()
    """FFmpeg's name for each channel, if the file states them."""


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
