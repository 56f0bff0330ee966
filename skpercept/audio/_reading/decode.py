"""Any clip as a stream of float32 blocks at its own rate, checked on the way."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from skpercept._utils import Message
from skpercept.audio._reading import headers, limits, sndfile
from skpercept.audio._reading.blocks import Block, Report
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
            blocks = _array_blocks(*self._clip, self.name)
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


def _array_blocks(array: NDArray, rate: float, name: str) -> Iterator[Block]:
    if array.ndim == 1:
        array = array[None]
    elif array.shape[0] > array.shape[1]:
        array = array.T
    limits.check_format(name, rate, *array.shape)
    if array.size == 0:
        return
    zero, full_scale = _pcm_scale(array)
    step = limits.block_length(*array.shape)
    for start in range(0, array.shape[1], step):
        block = array[:, start : start + step]
        if block.dtype.kind != "f":
            block = block.astype(np.float32 if block.itemsize <= 2 else np.float64, order="C")
            if zero:
                block -= zero
            block *= 1 / full_scale
        yield Block(block.astype(np.float32) if block.itemsize < 4 else block, rate)


def _pcm_scale(array: NDArray) -> tuple[float, float]:
    """The values that stand for silence and for full scale."""
    if array.dtype.kind == "f":
        return 0.0, 1.0
    bits = 8 * array.itemsize
    if bits == 64:  # No PCM is this wide: it is what a list of Python integers becomes.
        peak = max(int(array.max()), -int(array.min()))
        bits = next((width for width in (16, 24, 32) if peak <= 2 ** (width - 1)), 64)
        return 0.0, 2.0 ** (bits - 1)
    return (2.0 ** (bits - 1) if array.dtype.kind == "u" else 0.0), 2.0 ** (bits - 1)
