"""A decoded clip at the analysis rate, which later steps read in any order and in blocks."""

import tempfile
import weakref
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import IO

import numpy as np
import soxr
from numpy.typing import NDArray

from skpercept._utils import Message
from skpercept.audio._reading import channels, limits
from skpercept.audio._reading.blocks import Block
from skpercept.audio._reading.clips import Clip, as_clip, clip_name
from skpercept.audio._reading.decode import Decoder
from skpercept.exceptions import warn


def peak_of(samples: NDArray) -> float:
    """The largest magnitude, found without a copy."""
    return max(float(samples.max(initial=0)), -float(samples.min(initial=0)))


def _is_mono(block: NDArray) -> bool:
    """A sample of the samples is enough to rule out most stereo."""
    return len(block) == 1 or all(np.array_equal(*block[:, ::step]) for step in (1021, 1))


class Signal:
    """One or two channels of float32 samples, in memory or, when long, in a temporary file."""

    def __init__(self, name: str, sample_rate: float, blocks: Iterable[NDArray]) -> None:
        self.name = name
        self.sample_rate = sample_rate
        self.notes: list[Message] = []
        self.n_samples = 0
        self.peak = 0.0
        self._file: IO[bytes] | None = None
        waiting: list[NDArray] = []
        dual_mono = True
        for block in blocks:
            self._width = len(block)
            self.n_samples += block.shape[1]
            self.peak = float(np.maximum(self.peak, peak_of(block)))  # Which keeps a NaN.
            dual_mono = dual_mono and _is_mono(block)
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

    def resampled(self, sample_rate: float) -> "Signal":
        """The same sound at another rate, which need not be a whole number."""
        if sample_rate == self.sample_rate:
            return self
        step = limits.BLOCK_SAMPLES // self.n_channels
        starts = range(0, self.n_samples, step)
        blocks = (self.read(start, min(start + step, self.n_samples)) for start in starts)
        signal = Signal(self.name, sample_rate, _resampled(blocks, self.sample_rate, sample_rate))
        signal.notes += self.notes
        return signal


def _resampled(blocks: Iterable[NDArray], rate: float, new_rate: float) -> Iterator[NDArray]:
    if rate == new_rate:
        yield from blocks
        return
    streams: list[soxr.ResampleStream] = []
    step = max(1, int(limits.BLOCK_SAMPLES // 8 * rate / new_rate))  # Stays in the cache.
    n_out = 0
    for block in blocks:
        streams = streams or [soxr.ResampleStream(rate, new_rate, 1) for _ in block]
        for start in range(0, block.shape[1], step):
            parts = block[:, start : start + step]
            out = np.stack([s.resample_chunk(part) for s, part in zip(streams, parts, strict=True)])
            n_out += out.shape[1]
            yield out
    tail = np.stack([s.resample_chunk(np.zeros(0, np.float32), last=True) for s in streams])
    # One or two samples at a high rate round to none.
    yield tail if n_out + tail.shape[1] else np.zeros((len(streams), 1), dtype=np.float32)


def open_signal(
    clip: Clip,
    *,
    sample_rate: float | None = None,
    array_rate: float | None = None,
    n_channels: int = 2,
    role: str = "audio",
) -> Signal:
    """Decode a clip, mix it to at most ``n_channels`` (1 or 2) and resample it.

    With no ``sample_rate`` it keeps its own. A bare array is at ``array_rate`` or, failing that,
    at ``sample_rate``.
    """
    clip = as_clip(clip, sample_rate if array_rate is None else array_rate, role)
    decoder = Decoder(clip, clip_name(clip, role))
    # Bad samples spread to the peak, and only then are they looked for.
    with np.errstate(all="ignore"):
        signal = _folded(decoder, sample_rate, n_channels)
    decoder.check_peak(signal.peak)
    signal.notes[:0] = decoder.notes
    return signal


def _begin(decoder: Decoder) -> tuple[Block, Iterator[NDArray]]:
    """The first block, for its format, and the samples of all the blocks."""
    blocks = decoder.blocks()
    first = next(blocks)
    return first, (block.samples for block in chain([first], blocks))


def _folded(decoder: Decoder, sample_rate: float | None, n_channels: int) -> Signal:
    (samples, own_rate, speakers), blocks = _begin(decoder)
    name, rate = decoder.name, own_rate if sample_rate is None else sample_rate
    matrix = channels.mixing_matrix(len(samples), n_channels, speakers)
    if matrix is None:
        return Signal(name, rate, _resampled(blocks, own_rate, rate))
    mixer = channels.Mixer(matrix, own_rate)
    signal = Signal(name, rate, _resampled(map(mixer.mix, blocks), own_rate, rate))
    if mixer.cancels_throughout:
        kept = mixer.loudest_channel
        alone = (block.samples[kept : kept + 1] for block in decoder.blocks())
        signal = Signal(name, rate, _resampled(alone, own_rate, rate))
        signal.notes.append(
            Message(
                f"The channels of {name} cancel in the downmix, so channel {kept + 1} is scored "
                "alone.",
                kind="channels",
            )
        )
    elif mixer.cancelled_s:
        signal.notes.append(
            Message(
                f"The channels of {name} cancel in the downmix for about {mixer.cancelled_s:g} s, "
                "which count as silence.",
                kind="channels",
            )
        )
    return signal


def load(clip: Clip, *, sample_rate: int | None = None, mono: bool = False) -> tuple[NDArray, int]:
    """Read a whole clip into memory.

    Parameters
    ----------
    clip : file, (array, rate), or an array at ``sample_rate``
        A file is a path, bytes, a binary file object or an ``AudioFile``.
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
    if sample_rate is not None:
        limits.check_sample_rate(sample_rate)
    clip = as_clip(clip, sample_rate)
    if mono:
        signal = open_signal(clip, sample_rate=sample_rate, n_channels=1)
        rate, notes = sample_rate or round(signal.sample_rate), signal.notes
        signal = signal.resampled(rate)
        samples = signal.read(0, signal.n_samples).copy()
    else:
        decoder = Decoder(clip, clip_name(clip, "audio"))
        first, blocks = _begin(decoder)
        rate, notes = round(first.rate) if sample_rate is None else sample_rate, decoder.notes
        samples = np.concatenate(list(_resampled(blocks, first.rate, rate)), axis=1)
        decoder.check_peak(peak_of(samples))
    for note in notes:
        warn(note)
    return samples, rate
