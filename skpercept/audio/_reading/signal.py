"""A decoded clip at the analysis rate, which later steps read in any order and in blocks."""

import tempfile
import weakref
from collections.abc import Iterator
from itertools import chain
from typing import IO, Any

import numpy as np
import soxr
from numpy.typing import NDArray

from skpercept.audio._reading import channels, limits
from skpercept.audio._reading.clips import clip_name
from skpercept.audio._reading.decode import Blocks, decode
from skpercept.exceptions import warn


def peak_of(samples: NDArray) -> float:
    """The largest magnitude, found without a copy."""
    return max(float(samples.max(initial=0)), -float(samples.min(initial=0)))


class Signal:
    """One or two channels of float32 samples, in memory or, when long, in a temporary file."""

    def __init__(self, name: str, sample_rate: float, blocks: Iterator[NDArray]) -> None:
        self.name = name
        self.sample_rate = sample_rate
        self.notes: list[str] = []
        self.n_samples = 0
        self.peak = 0.0
        self._file: IO[bytes] | None = None
        waiting: list[NDArray] = []
        dual_mono = True
        for block in blocks:
            self._width = len(block)
            self.n_samples += block.shape[1]
            self.peak = max(self.peak, peak_of(block))
            dual_mono = dual_mono and (len(block) == 1 or np.array_equal(block[0], block[1]))
            waiting.append(block)
            if 4 * self._width * self.n_samples > limits.MEMORY_BYTES:
                self._spill(waiting)
        self.n_channels = 1 if dual_mono else 2
        if self._file is None:
            self._samples = waiting[0] if len(waiting) == 1 else np.concatenate(waiting, axis=1)

    def _spill(self, waiting: list[NDArray]) -> None:
        try:
            if self._file is None:
                self._file = tempfile.TemporaryFile()  # noqa: SIM115 - lives as long as self
                weakref.finalize(self, self._file.close)
            for block in waiting:
                self._file.write(np.stack(list(block), axis=1).data)
            self._file.flush()
        except OSError as error:
            raise OSError(
                f"{self.name} is long, and no temporary file could hold its samples: "
                f"{error.strerror}. Set TMPDIR to a folder with more room."
            ) from error
        waiting.clear()

    @property
    def is_long(self) -> bool:
        return self._file is not None

    def read(self, start: int, stop: int) -> NDArray:
        """``(n_channels, stop - start)`` samples, with silence outside the clip. Do not modify."""
        first, last = max(start, 0), min(stop, self.n_samples)
        if first >= last:
            return np.zeros((self.n_channels, stop - start), dtype=np.float32)
        if self._file is None:
            inside = self._samples[: self.n_channels, first:last]
        else:
            self._file.seek(4 * self._width * first)
            stored = np.frombuffer(self._file.read(4 * self._width * (last - first)), np.float32)
            inside = stored.reshape(-1, self._width).T[: self.n_channels].copy()
        if (first, last) == (start, stop):
            return inside
        padded = np.zeros((self.n_channels, stop - start), dtype=np.float32)
        padded[:, first - start : last - start] = inside
        return padded


def _resampled(blocks: Blocks, sample_rate: float) -> Iterator[NDArray]:
    streams: list[Any] = []
    n_out = 0
    for block, rate in blocks:
        if rate == sample_rate:
            yield block
            continue
        streams = streams or [soxr.ResampleStream(rate, sample_rate, 1) for _ in block]
        step = max(1, int(limits.BLOCK_SAMPLES // 8 * rate / sample_rate))  # Stays in the cache.
        for start in range(0, block.shape[1], step):
            parts = block[:, start : start + step]
            out = np.stack([s.resample_chunk(part) for s, part in zip(streams, parts, strict=True)])
            n_out += out.shape[1]
            yield out
    if streams:
        tail = np.stack([s.resample_chunk(np.zeros(0, np.float32), last=True) for s in streams])
        # One or two samples at a high rate round to none.
        yield tail if n_out + tail.shape[1] else np.zeros((len(streams), 1), dtype=np.float32)


def open_signal(clip: Any, *, sample_rate: float, n_channels: int, role: str = "audio") -> Signal:
    """Decode a clip, mix it to at most ``n_channels`` (1 or 2) and resample it.

    A bare array is taken to be at ``sample_rate``.
    """
    name = clip_name(clip, role)
    meter: channels.CancellationMeter | None = None

    def mixed() -> Blocks:
        nonlocal meter
        for block, rate in decode(clip, name, sample_rate):
            if len(block) <= n_channels:
                yield block, rate
                continue
            if meter is None:
                matrix = channels.mixing_matrix(len(block), n_channels)
                meter = channels.CancellationMeter(matrix, rate)
            out = channels.mix(block, meter.matrix)
            meter.add(block, out)
            yield out, rate

    signal = Signal(name, sample_rate, _resampled(mixed(), sample_rate))
    if meter is not None and meter.cancels_throughout:
        kept = meter.loudest_channel
        alone = ((block[kept : kept + 1], rate) for block, rate in decode(clip, name, sample_rate))
        signal = Signal(name, sample_rate, _resampled(alone, sample_rate))
        signal.notes.append(
            f"The channels of {name} cancel in the downmix, so channel {kept + 1} is scored alone."
        )
    elif meter is not None and meter.cancelled_s:
        signal.notes.append(
            f"The channels of {name} cancel in the downmix for about {meter.cancelled_s:g} s, "
            "which count as silence."
        )
    return signal


def load(clip: Any, *, sample_rate: int | None = None, mono: bool = False) -> tuple[NDArray, int]:
    """Read a whole clip into memory.

    Parameters
    ----------
    clip : path, (array, rate), or an array at ``sample_rate``
    sample_rate : int, default=None
        Resample to this rate. By default the clip keeps its own.
    mono : bool, default=False
        Mix the channels to one. By default they are all kept.

    Returns
    -------
    samples : float32 array of shape (n_channels, n_samples)
    sample_rate : int

    Examples
    --------
    >>> samples, rate = load((np.zeros((4800, 2)), 48000), sample_rate=16000)
    >>> samples.shape, rate
    ((2, 1600), 16000)
    """
    blocks = decode(clip, clip_name(clip, "audio"), sample_rate)
    first = next(blocks)
    rate = round(first[1]) if sample_rate is None else sample_rate
    samples = np.concatenate(list(_resampled(chain([first], blocks), rate)), axis=1)
    if mono and len(samples) > 1:
        signal = open_signal(samples, sample_rate=rate, n_channels=1)
        for note in signal.notes:
            warn(note.replace(signal.name, clip_name(clip, "audio")))
        samples = signal.read(0, signal.n_samples)
    return samples, rate
