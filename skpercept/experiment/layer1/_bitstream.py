"""Frame sizes, bit budgets and the packing of frames."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from skpercept.experiment.layer1._filterbank import FRAME_LENGTH, N_SLOTS, N_SUBBANDS
from skpercept.experiment.layer1._quantiser import FIRST_STEP_BITS, SCALE_FACTOR_BITS

Counting = Literal["standard", "paper"]

_SAMPLE_RATES = (44100, 48000, 32000)  # In the order of their codes in the header.
_STANDARD_KBPS = range(32, 449, 32)
_WORD_BITS = 32  # The header is one word, and a frame is a whole number of them.
_ALLOCATION_BITS = 4


@dataclass(frozen=True)
class Stream:
    """The layout of a stream; ``audio_bits`` caps what scale factors and samples take a frame."""

    sample_rate: int
    n_channels: int
    standard_kbps: int
    audio_bits: int | None = None

    @classmethod
    def plan(
        cls, sample_rate: int, n_channels: int, bitrate_kbps: float, counting: Counting
    ) -> "Stream":
        """The stream for this input and bitrate, or a ``ValueError`` that says which ones exist."""
        if not (sample_rate > 0 and float(sample_rate).is_integer()):
            raise ValueError(f"sample_rate must be a positive whole number, not {sample_rate}.")
        rate = min((r for r in _SAMPLE_RATES if r >= sample_rate), default=max(_SAMPLE_RATES))
        room_bits = {
            kbps: room
            for kbps in _STANDARD_KBPS
            if (room := int(cls(rate, n_channels, kbps).budget_bits(np.array(0))))
            >= FIRST_STEP_BITS
        }
        kbps_per_bit = rate / FRAME_LENGTH / 1000
        if counting == "standard":
            if bitrate_kbps in room_bits:
                return cls(rate, n_channels, int(bitrate_kbps))
            offered = f"{min(room_bits)} to {max(room_bits)} kbps in steps of 32"
        elif counting == "paper":
            audio_bits = 1000 * bitrate_kbps * FRAME_LENGTH // rate
            for kbps, room in room_bits.items():
                if FIRST_STEP_BITS <= audio_bits <= room:
                    return cls(rate, n_channels, kbps, int(audio_bits))
            offered = (
                f"{np.ceil(FIRST_STEP_BITS * kbps_per_bit):g} to "
                f"{np.floor(max(room_bits.values()) * kbps_per_bit):g} kbps"
            )
        else:
            raise ValueError(f"counting must be 'standard' or 'paper', not {counting!r}.")
        raise ValueError(
            f"Layer I has no bitrate of {bitrate_kbps:g} kbps for {n_channels}-channel audio at "
            f"{rate} Hz; by the {counting}'s counting it offers {offered}."
        )

    def frame_bits(self, frame: NDArray[np.integer]) -> NDArray[np.integer]:
        """The size of the frames with these numbers; at 44.1 kHz some have a word of padding."""
        words = 1000 * self.standard_kbps * FRAME_LENGTH // _WORD_BITS
        start, stop = (words * edge // self.sample_rate for edge in (frame, frame + 1))
        return _WORD_BITS * (stop - start)

    def budget_bits(self, frame: NDArray[np.integer]) -> NDArray[np.integer]:
        """What those frames may spend on scale factors and samples."""
        if self.audio_bits is not None:
            return np.full_like(frame, self.audio_bits)
        return self.frame_bits(frame) - _WORD_BITS - _ALLOCATION_BITS * N_SUBBANDS * self.n_channels

    def pack(
        self,
        frame: NDArray[np.integer],
        bits: NDArray[np.intp],
        scale_index: NDArray[np.intp],
        codes: NDArray[np.intp],
    ) -> bytes:
        """The frames' bytes. Last axes run over subbands, and over channels within each."""
        frame_bits = self.frame_bits(frame)
        is_padded = frame_bits > self.frame_bits(np.array(0))
        header = (
            0xFFFF << 16  # Sync word, MPEG-1, Layer I, no checksum.
            | self.standard_kbps // 32 << 12
            | _SAMPLE_RATES.index(self.sample_rate) << 10
            | is_padded.astype(np.int64) << 9
            | (0b11 if self.n_channels == 1 else 0b00) << 6
        )[:, None]
        fields = (
            (header, np.full_like(header, _WORD_BITS)),
            (np.maximum(bits - 1, 0), np.full_like(bits, _ALLOCATION_BITS)),
            (scale_index, SCALE_FACTOR_BITS * (bits > 0)),
            (codes.reshape(len(frame), -1), np.tile(bits, N_SLOTS)),
        )
        values, widths = (np.hstack(parts) for parts in zip(*fields, strict=True))
        starts = np.cumsum(widths, axis=1) - widths + (np.cumsum(frame_bits) - frame_bits)[:, None]
        present = widths > 0
        return _place(values[present], starts[present], widths[present], int(frame_bits.sum()))


def _place(
    values: NDArray[np.integer], starts: NDArray[np.integer], widths: NDArray[np.integer], size: int
) -> bytes:
    """``size`` bits, zero but for each value at its start, most significant bit first."""
    word, offset = np.divmod(starts, _WORD_BITS)
    # A field lies within two words. Fields do not overlap, so adding them joins them.
    shifted = values.astype(np.uint64) << (2 * _WORD_BITS - offset - widths).astype(np.uint64)
    words = np.zeros(size // _WORD_BITS + 1, np.uint64)
    np.add.at(words, word, shifted >> np.uint64(_WORD_BITS))
    np.add.at(words, word + 1, shifted & np.uint64(0xFFFFFFFF))
    return words[:-1].astype(">u4").tobytes()
