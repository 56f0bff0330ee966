"""Putting channels in one order, mixing them down to one or two, and noticing when they cancel."""

import re

import numpy as np
from numpy.typing import NDArray

from skpercept.audio._reading.blocks import Block

_MINUS_3_DB = 0.5**0.5
# Each speaker is in one of five groups, which have these gains into the left and right outputs.
_GROUP_GAINS = {
    "L": (1, 0),  # Front left.
    "R": (0, 1),  # Front right.
    "C": (_MINUS_3_DB, _MINUS_3_DB),  # Any centre speaker, and the subwoofer (LFE).
    "l": (_MINUS_3_DB, 0),  # Any other speaker on the left.
    "r": (0, _MINUS_3_DB),  # Any other speaker on the right.
}
# Patterns for FFmpeg's names of the speakers in each group. The first that matches is used.
_GROUP_PATTERNS = {
    "L": r"FL|DL|BIL",
    "R": r"FR|DR|BIR",
    "C": r"[TB]?[FB]?C|LFE2?",
    "l": r"[A-Z]+L|FLC",
    "r": r"[A-Z]+R|FRC",
}
# The group of each channel when no layout is stated: stereo, 3.0, quad, 5.0, 5.1, 6.1 and 7.1, in
# the order that WAV uses.
_DEFAULT_GROUPS = {
    2: "LR",
    3: "LRC",
    4: "LRlr",
    5: "LRClr",
    6: "LRCClr",
    7: "LRCCClr",
    8: "LRCClrlr",
}
# The speaker for each bit of a WAV channel mask, from the lowest bit up.
_MASK_SPEAKERS = "FL FR FC LFE BL BR FLC FRC BC SL SR TC TFL TFC TFR TBL TBC TBR"

# Channels have cancelled if the mix has less than this share (-20 dB) of the energy that it would
# have if they were uncorrelated.
_CANCELLED_ENERGY_SHARE = 0.01
# Cancelling is ignored in windows with less than this share (-30 dB) of the loudest one's energy.
_AUDIBLE_ENERGY_SHARE = 1e-3
_WINDOW_S = 0.25


def speakers_of_mask(mask: int) -> tuple[str, ...]:
    """Return the speakers that a WAV channel mask names, in the order of their channels."""
    return tuple(name for bit, name in enumerate(_MASK_SPEAKERS.split()) if mask & (1 << bit))


def sorted_speakers(speakers: tuple[str, ...]) -> tuple[str, ...]:
    """Sort speakers into the order of WAV. If WAV lacks one of them, they stay as they are."""
    known = _MASK_SPEAKERS.split()
    return tuple(sorted(speakers, key=known.index)) if set(speakers) <= set(known) else speakers


def in_wav_order(block: Block) -> Block:
    """Put a block's channels in the order of WAV. A layout that does not fit them is dropped."""
    samples, sample_rate, speakers = block
    # FFmpeg calls a channel "NONE" if the file does not say what it is for.
    if len(speakers) != len(samples) or "NONE" in speakers:
        return Block(samples, sample_rate)
    ordered = sorted_speakers(speakers)
    if ordered == speakers:
        return block
    order = sorted(range(len(samples)), key=lambda channel: ordered.index(speakers[channel]))
    return Block(samples[order], sample_rate, ordered)


def mixing_matrix(n_channels: int, n_outputs: int, speakers: tuple[str, ...]) -> NDArray | None:
    """Return gains of shape ``(n_outputs, n_channels)``, or None if no mixing is needed.

    Each output's gains sum to 1, so a sound that is the same in every channel keeps its level.
    """
    if n_channels == 1 or (n_channels == n_outputs and not speakers):
        return None
    groups = _speaker_groups(n_channels, speakers)
    gains = np.array([_GROUP_GAINS[group] for group in groups], dtype=np.float64).T
    # The floor avoids dividing by zero when one side has no speaker.
    gains /= np.maximum(gains.sum(axis=1, keepdims=True), _MINUS_3_DB)
    if n_outputs == 1:
        gains = gains.mean(axis=0, keepdims=True)
    matrix = gains.astype(np.float32)
    return None if np.array_equal(matrix, np.eye(n_channels)) else matrix


def _speaker_groups(n_channels: int, speakers: tuple[str, ...]) -> str:
    """Return one letter of ``_GROUP_GAINS`` for each channel."""
    groups = ""
    for speaker in speakers:
        for group, pattern in _GROUP_PATTERNS.items():
            if re.fullmatch(pattern, speaker):
                groups += group
                break
    if len(groups) == len(speakers) == n_channels:
        return groups
    # With no usual layout for this many channels, they go left and right in turn.
    return _DEFAULT_GROUPS.get(n_channels) or ("LR" * n_channels)[:n_channels]


class Mixer:
    """Mixes the blocks of one clip in order, and measures how much energy the mix loses."""

    def __init__(self, matrix: NDArray, sample_rate: float) -> None:
        self._matrix = matrix
        self._window_length = round(_WINDOW_S * sample_rate)
        self._n_mixed = 0
        self._channel_energy = np.zeros(matrix.shape[1])
        # For each window: the energy of the mix, and what uncorrelated channels would give.
        self._mixed_energy: list[float] = []
        self._expected_energy: list[float] = []

    def mix(self, block: NDArray) -> NDArray:
        """Return the mix of the next block."""
        # Unlike a matrix product, this sum is rounded in the same way for every block size.
        mixed = self._matrix[:, :1] * block[0]
        for channel in range(1, len(block)):
            mixed += self._matrix[:, channel, None] * block[channel]
        self._add_energies(block, mixed)
        return mixed

    def _add_energies(self, block: NDArray, mixed: NDArray) -> None:
        start = 0
        while start < block.shape[1]:
            n_in_window = (self._n_mixed + start) % self._window_length
            if n_in_window == 0:
                self._mixed_energy.append(0.0)
                self._expected_energy.append(0.0)
            part = slice(start, start + self._window_length - n_in_window)
            energy = np.einsum("cn,cn->c", block[:, part], block[:, part]).astype(np.float64)
            self._channel_energy += energy
            self._expected_energy[-1] += float((self._matrix**2 @ energy).sum())
            self._mixed_energy[-1] += float(np.einsum("cn,cn->", mixed[:, part], mixed[:, part]))
            start = part.stop
        self._n_mixed += block.shape[1]

    @property
    def loudest_channel(self) -> int:
        """The first channel within 0.1% of the most energy, so that rounding cannot break a tie."""
        return int(np.argmax(self._channel_energy >= 0.999 * self._channel_energy.max()))

    @property
    def cancels_throughout(self) -> bool:
        """Whether the channels cancel over the clip as a whole."""
        return sum(self._mixed_energy) < _CANCELLED_ENERGY_SHARE * sum(self._expected_energy)

    @property
    def cancelled_s(self) -> float:
        """The total duration of the audible windows in which the channels cancel."""
        expected = np.array(self._expected_energy)
        is_cancelled = np.array(self._mixed_energy) < _CANCELLED_ENERGY_SHARE * expected
        is_audible = expected > _AUDIBLE_ENERGY_SHARE * expected.max()
        return float(np.sum(is_cancelled & is_audible) * _WINDOW_S)
