"""The channel rule: how any number of channels becomes one or two."""

import re

import numpy as np
from numpy.typing import NDArray

_HALF = 0.5**0.5
_GAINS = {"L": (1, 0), "R": (0, 1), "C": (_HALF, _HALF), "l": (_HALF, 0), "r": (0, _HALF)}
# Where each of FFmpeg's speakers goes: centres and LFE to both sides, the others to their own.
_PLACES = {
    "L": r"FL|DL|BIL",
    "R": r"FR|DR|BIR",
    "C": r"[TB]?[FB]?C|LFE2?",
    "l": r"[A-Z]+L|FLC",
    "r": r"[A-Z]+R|FRC",
}
# Where no layout is stated: WAV's usual order for each count.
_LAYOUTS = {2: "LR", 3: "LRC", 4: "LRlr", 5: "LRClr", 6: "LRCClr", 7: "LRCCClr", 8: "LRCClrlr"}
_MASK_BITS = "FL FR FC LFE BL BR FLC FRC BC SL SR TC TFL TFC TFR TBL TBC TBR"

# A mix that keeps less than this share of its channels' power has cancelled.
_CANCELLED = 0.01
_AUDIBLE = 1e-3
_WINDOW_S = 0.25


def speakers_of_mask(mask: int) -> tuple[str, ...]:
    """The speakers that a WAV channel mask names, in the order of their channels."""
    return tuple(name for bit, name in enumerate(_MASK_BITS.split()) if mask >> bit & 1)


def mixing_matrix(n_channels: int, n_outputs: int, speakers: tuple[str, ...]) -> NDArray | None:
    """``(n_outputs, n_channels)`` gains, or None if the channels stay as they are.

    The same sound in every channel keeps its level.
    """
    if n_channels == 1 or (n_channels == n_outputs and not speakers):
        return None
    layout = "".join(
        next((place for place, names in _PLACES.items() if re.fullmatch(names, speaker)), "?")
        for speaker in speakers
    )
    if len(layout) != n_channels or "?" in layout:
        layout = _LAYOUTS.get(n_channels) or ("LR" * n_channels)[:n_channels]
    stereo = np.array([_GAINS[place] for place in layout], dtype=np.float64).T
    stereo /= np.maximum(stereo.sum(axis=1, keepdims=True), _HALF)  # A side may have no speaker.
    matrix = (stereo if n_outputs == 2 else stereo.mean(axis=0, keepdims=True)).astype(np.float32)
    return None if np.array_equal(matrix, np.eye(n_channels)) else matrix


class Mixer:
    """Mixes a clip's blocks, and finds the stretches in which that loses the channels' sound."""

    def __init__(self, matrix: NDArray, sample_rate: float) -> None:
        self.matrix = matrix
        self._window = round(_WINDOW_S * sample_rate)
        self._position = 0
        self._expected: dict[int, float] = {}
        self._kept: dict[int, float] = {}
        self._by_channel = np.zeros(matrix.shape[1])

    def mix(self, block: NDArray) -> NDArray:
        """Apply the gains one channel at a time, which rounds alike for every block size."""
        mixed = self.matrix[:, :1] * block[0]
        for channel in range(1, len(block)):
            mixed += self.matrix[:, channel, None] * block[channel]
        self._measure(block, mixed)
        return mixed

    def _measure(self, block: NDArray, mixed: NDArray) -> None:
        start = 0
        while start < block.shape[1]:
            index, used = divmod(self._position + start, self._window)
            part = slice(start, start + self._window - used)
            energy = np.einsum("cn,cn->c", block[:, part], block[:, part]).astype(np.float64)
            self._by_channel += energy
            expected = float((self.matrix**2 @ energy).sum())
            kept = float(np.einsum("cn,cn->", mixed[:, part], mixed[:, part]))
            self._expected[index] = self._expected.get(index, 0.0) + expected
            self._kept[index] = self._kept.get(index, 0.0) + kept
            start = part.stop
        self._position += block.shape[1]

    @property
    def loudest_channel(self) -> int:
        """The first of the loudest, so that rounding does not choose between equals."""
        return int(np.argmax(self._by_channel >= 0.999 * self._by_channel.max()))

    @property
    def cancels_throughout(self) -> bool:
        return sum(self._kept.values()) < _CANCELLED * sum(self._expected.values())

    @property
    def cancelled_s(self) -> float:
        expected = np.array(list(self._expected.values()))
        lost = np.array(list(self._kept.values())) < _CANCELLED * expected
        return float(np.sum(lost & (expected > _AUDIBLE * expected.max())) * _WINDOW_S)
