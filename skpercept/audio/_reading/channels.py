"""The channel rule: how any number of channels becomes one or two."""

import numpy as np
from numpy.typing import NDArray

_HALF = 0.5**0.5
_GAINS = {"L": (1, 0), "R": (0, 1), "C": (_HALF, _HALF), "l": (_HALF, 0), "r": (0, _HALF)}
# WAV channel order. Centre, LFE and back centre go to both sides; surrounds to their own.
_LAYOUTS = {2: "LR", 3: "LRC", 4: "LRlr", 5: "LRClr", 6: "LRCClr", 7: "LRCCClr", 8: "LRCClrlr"}

# A mix that keeps less than this share of its channels' power has cancelled.
_CANCELLED = 0.01
_AUDIBLE = 1e-3
_WINDOW_S = 0.25


def mixing_matrix(n_channels: int, n_outputs: int) -> NDArray:
    """``(n_outputs, n_channels)`` gains. The same sound in every channel keeps its level."""
    if n_channels == 1:
        return np.ones((1, 1), dtype=np.float32)
    layout = _LAYOUTS.get(n_channels) or ("LR" * n_channels)[:n_channels]
    stereo = np.array([_GAINS[speaker] for speaker in layout], dtype=np.float64).T
    stereo /= stereo.sum(axis=1, keepdims=True)
    return (stereo if n_outputs == 2 else stereo.mean(axis=0, keepdims=True)).astype(np.float32)


def mix(block: NDArray, matrix: NDArray) -> NDArray:
    """Apply the gains one channel at a time, which rounds alike for every block size."""
    if matrix.shape[0] == matrix.shape[1] and np.array_equal(matrix, np.eye(len(matrix))):
        return block
    mixed = matrix[:, :1] * block[0]
    for channel in range(1, len(block)):
        mixed += matrix[:, channel, None] * block[channel]
    return mixed


class CancellationMeter:
    """Finds the stretches of a clip in which a mix loses the sound that its channels hold."""

    def __init__(self, matrix: NDArray, sample_rate: float) -> None:
        self.matrix = matrix
        self._window = round(_WINDOW_S * sample_rate)
        self._position = 0
        self._expected: dict[int, float] = {}
        self._kept: dict[int, float] = {}
        self._by_channel = np.zeros(matrix.shape[1])

    def add(self, block: NDArray, mixed: NDArray) -> None:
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
