"""Any clip as a stream of float32 blocks at its own rate, checked on the way."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from skpercept._utils import Message
from skpercept.audio._reading import headers, limits, sndfile
from skpercept.audio._reading.blocks import Block, Report, pcm_to_float
from skpercept.audio._reading.clips import PlainClip
from skpercept.audio._reading.files import AudioFile


class Decoder:
    """Reads one clip, as often as it is asked to."""

    def __init__(self, clip: PlainClip, name: str) -> None:
        self.name = name
        self.notes: list[Message] = []
        self._clip = clip if isinstance(clip, tuple | AudioFile) else AudioFile(clip, name=name)

    def blocks(self) -> Iterator[Block]:
        """At least one block, all of one format. Pass their peak to ``check_peak``."""
        for samples, rate, speakers in self._as_stored():
            with np.errstate(over="ignore"):
                samples = np.ascontiguousarray(samples, dtype=np.float32)
            yield Block(samples, rate, speakers)

    def check_peak(self, peak: float) -> None:
        """If the peak of anything made from the blocks is amiss, find the sample at fault."""
        if peak <= limits.MAX_SAMPLE_VALUE:
            return
        offset = 0
        for samples, rate, _ in self._as_stored():
            for index, channel in np.argwhere(~(np.abs(samples.T) <= limits.MAX_SAMPLE_VALUE)):
                value = samples[channel, index]
                cause = "NaN samples" if np.isnan(value) else "infinite samples"
                if np.isfinite(value):
                    limit = limits.MAX_SAMPLE_VALUE
                    cause = f"a sample of {value:.3g}, over the limit of {limit:.0e},"
                raise ValueError(f"{self.name} has {cause} at {(offset + index) / rate:.3f} s.")
            offset += samples.shape[1]

    def _as_stored(self) -> Iterator[Block]:
        self.notes.clear()
        if isinstance(self._clip, AudioFile):
            report = Report(self.name, self.notes, self._clip.allow_truncated)
            blocks = _file_blocks(self._clip, report)
        else:
            blocks = _array_blocks(*self._clip, Report(self.name, self.notes, False))
        n_samples = 0
        for block in blocks:
            n_samples += block.samples.shape[1]
            limits.check_format(self.name, block.rate, len(block.samples), n_samples)
            yield block
        if n_samples == 0:
            raise ValueError(f"{self.name} is empty: it has no samples.")


def _file_blocks(file: AudioFile, report: Report) -> Iterator[Block]:
    with file.open() as window:
        header = headers.inspect(window, report)
        sound = sndfile.open_sound(header, report)
        if sound is None:
            from skpercept.audio._reading import ffmpeg

            yield from ffmpeg.decode(header, file.raw, report)
        else:
            with sound:
                yield from sndfile.decode(sound, header, report)


def _array_blocks(array: NDArray, rate: float, report: Report) -> Iterator[Block]:
    if array.ndim == 1:
        array = array[None]
    elif array.shape[0] > array.shape[1]:
        array = array.T
    limits.check_format(report.name, rate, *array.shape)
    if array.size == 0:
        return
    n_bits = None if array.dtype.kind == "f" else _bit_depth(array, report)
    step = limits.block_length(*array.shape)
    for start in range(0, array.shape[1], step):
        block = array[:, start : start + step]
        if block.dtype.kind == "u" and block.itemsize == 8:  # No unsigned PCM is this wide.
            block = block.astype(np.float64)
        if n_bits is not None:
            block = pcm_to_float(block, n_bits)
        yield Block(block.astype(np.float32) if block.itemsize < 4 else block, rate)


def _bit_depth(array: NDArray, report: Report) -> int:
    """Return the bit depth of the PCM in an array of integers, with a note if it is in doubt.

    Samples are often cast to 32 or 64 bits for headroom, and a list of Python integers becomes
    ``int64``. For these types the depth is the smallest that holds all the values.
    """
    if array.itemsize <= 2:
        return 8 * array.itemsize
    peak = max(int(array.max()), -int(array.min()))
    if array.dtype.kind == "u" and array.itemsize == 4:
        peak = (peak + 1) // 2
    n_bits = next((depth for depth in (16, 24, 32) if peak <= 2 ** (depth - 1)), 64)
    # No note is given for each type's usual content. So if the two clips of a pair have one type
    # and get different depths, at least one of them has a note.
    usual_bits = 32 if array.itemsize == 4 else 16
    if n_bits == usual_bits or peak == 0:
        return n_bits
    # soundfile and SciPy fill the high bits of an int32 and leave the lowest byte zero.
    if array.itemsize == 4 and not np.bitwise_or.reduce(array, axis=None) & 0xFF:
        n_bits = 32
    report.note(
        f"holds {array.dtype.name} values whose bit depth has to be guessed, and is read as "
        f"{n_bits}-bit audio. If that is wrong, so is its level. To state the level, give floats "
        "with full scale at 1",
        "bit-depth",
    )
    return n_bits
