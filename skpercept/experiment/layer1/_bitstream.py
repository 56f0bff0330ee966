"""The Layer I bitstream: the size of each frame, its bit budget, and the packing of its fields.

A frame holds a header, the bit allocation of each subband, a scale factor for each subband that
has any bits, and then the quantised samples. In this package, "audio bits" are the last two.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

Counting = Literal["standard", "paper"]

N_SUBBANDS = 32
SAMPLES_PER_SUBBAND = 12  # In one frame.
FRAME_LENGTH = N_SUBBANDS * SAMPLES_PER_SUBBAND
_SCALE_FACTOR_BITS = 6
# The least that a subband can cost if it is coded at all: 2 bits per sample, and a scale factor.
MIN_SUBBAND_BITS = 2 * SAMPLES_PER_SUBBAND + _SCALE_FACTOR_BITS

_SAMPLE_RATES_HZ = (44100, 48000, 32000)  # In the order of their codes in the header.
_BITRATE_STEP_KBPS = 32
_STANDARD_KBPS = range(32, 449, _BITRATE_STEP_KBPS)
_WORD_BITS = 32  # The header is one word, and a frame is a whole number of words.
_ALLOCATION_BITS = 4  # For each subband of each channel.


@dataclass(frozen=True)
class StreamFormat:
    """The sample rate, channel count and bitrate that the headers of a stream state.

    ``max_audio_bits`` limits the audio bits of each frame, and the rest of the frame is filled
    with zeros. With None, the audio bits may fill the frame.
    """

    sample_rate: int
    n_channels: int
    standard_kbps: int
    max_audio_bits: int | None = None

    @classmethod
    def choose(
        cls, sample_rate: int, n_channels: int, bitrate_kbps: float, counting: Counting
    ) -> "StreamFormat":
        """Return the format for this input, or raise an error that lists the possible bitrates."""
        if not (sample_rate > 0 and float(sample_rate).is_integer()):
            raise ValueError(f"sample_rate must be a positive whole number, not {sample_rate}.")
        high_enough = [rate for rate in _SAMPLE_RATES_HZ if rate >= sample_rate]
        rate = min(high_enough, default=max(_SAMPLE_RATES_HZ))

        # The audio bits that fit into the first frame, which is never padded.
        capacity_by_kbps = {}
        for kbps in _STANDARD_KBPS:
            capacity_bits = int(cls(rate, n_channels, kbps).budget_bits(np.array(0)))
            if capacity_bits >= MIN_SUBBAND_BITS:
                capacity_by_kbps[kbps] = capacity_bits

        if counting == "standard":
            if bitrate_kbps in capacity_by_kbps:
                return cls(rate, n_channels, int(bitrate_kbps))
            offered = (
                f"The standard has {min(capacity_by_kbps)} to {max(capacity_by_kbps)} kbps in "
                f"steps of {_BITRATE_STEP_KBPS}."
            )
        elif counting == "paper":
            audio_bits = 1000 * bitrate_kbps * FRAME_LENGTH // rate
            for kbps, capacity_bits in capacity_by_kbps.items():
                if MIN_SUBBAND_BITS <= audio_bits <= capacity_bits:
                    return cls(rate, n_channels, kbps, int(audio_bits))
            kbps_per_bit = rate / FRAME_LENGTH / 1000
            lowest_kbps = np.ceil(MIN_SUBBAND_BITS * kbps_per_bit)
            highest_kbps = np.floor(max(capacity_by_kbps.values()) * kbps_per_bit)
            offered = (
                f"It has {lowest_kbps:g} to {highest_kbps:g} kbps when only the scale factors and "
                "the samples are counted."
            )
        else:
            raise ValueError(f"counting must be 'standard' or 'paper', not {counting!r}.")
        raise ValueError(
            f"Layer I has no bitrate of {bitrate_kbps:g} kbps for {n_channels}-channel audio at "
            f"{rate} Hz. {offered}"
        )

    def frame_bits(self, frame_numbers: NDArray[np.integer]) -> NDArray[np.integer]:
        """Return the size of each of these frames.

        At 44.1 kHz the mean size is not a whole number of words, so some frames are padded with
        one more word.
        """
        numerator = 1000 * self.standard_kbps * FRAME_LENGTH // _WORD_BITS
        first_word = numerator * frame_numbers // self.sample_rate
        next_first_word = numerator * (frame_numbers + 1) // self.sample_rate
        return _WORD_BITS * (next_first_word - first_word)

    def budget_bits(self, frame_numbers: NDArray[np.integer]) -> NDArray[np.integer]:
        """Return how many bits each of these frames may spend on scale factors and samples."""
        if self.max_audio_bits is not None:
            return np.full_like(frame_numbers, self.max_audio_bits)
        overhead_bits = _WORD_BITS + _ALLOCATION_BITS * N_SUBBANDS * self.n_channels
        return self.frame_bits(frame_numbers) - overhead_bits

    def pack(
        self,
        frame_numbers: NDArray[np.integer],
        bits_per_sample: NDArray[np.intp],
        scale_index: NDArray[np.intp],
        codes: NDArray[np.intp],
    ) -> bytes:
        """Return the bytes of these consecutive frames.

        The first axis of each array is the frame. The last axis lists the subbands, with the
        channels of each subband side by side.
        """
        frame_bits = self.frame_bits(frame_numbers)
        is_padded = frame_bits > self.frame_bits(np.array(0))
        channel_mode = 0b11 if self.n_channels == 1 else 0b00  # Mono, or left and right.
        header = (
            0xFFFF << 16  # Sync word, MPEG-1, Layer I, no checksum.
            | (self.standard_kbps // _BITRATE_STEP_KBPS) << 12
            | _SAMPLE_RATES_HZ.index(self.sample_rate) << 10
            | is_padded.astype(np.int64) << 9
            | channel_mode << 6
        )[:, None]
        allocation = np.maximum(bits_per_sample - 1, 0)

        # Each row lists the fields of one frame. A subband that has no bits has fields of width 0.
        values = np.hstack([header, allocation, scale_index, codes.reshape(len(header), -1)])
        widths = np.hstack(
            [
                np.full_like(header, _WORD_BITS),
                np.full_like(allocation, _ALLOCATION_BITS),
                np.where(bits_per_sample > 0, _SCALE_FACTOR_BITS, 0),
                np.tile(bits_per_sample, SAMPLES_PER_SUBBAND),
            ]
        )
        frame_starts = np.cumsum(frame_bits) - frame_bits
        starts = frame_starts[:, None] + np.cumsum(widths, axis=1) - widths
        used = widths > 0
        return _pack_fields(values[used], starts[used], widths[used], int(frame_bits.sum()))


def _pack_fields(
    values: NDArray[np.integer],
    starts: NDArray[np.integer],
    widths: NDArray[np.integer],
    n_bits: int,
) -> bytes:
    """Write each value into ``n_bits`` zero bits at its start, most significant bit first."""
    word, offset = np.divmod(starts, _WORD_BITS)
    # A field spans at most two words, so it is shifted to its place in a 64-bit number, whose
    # halves are then added to those words. Fields do not overlap, so the sums never carry.
    shifted = values.astype(np.uint64) << (2 * _WORD_BITS - offset - widths).astype(np.uint64)
    words = np.zeros(n_bits // _WORD_BITS + 1, np.uint64)
    np.add.at(words, word, shifted >> np.uint64(_WORD_BITS))
    np.add.at(words, word + 1, shifted & np.uint64(0xFFFFFFFF))
    return words[:-1].astype(">u4").tobytes()
