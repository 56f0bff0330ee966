"""The last steps of reading: mixing and resampling the blocks, and storing them as a Signal."""

import hashlib
import tempfile
import weakref
from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from typing import IO

import numpy as np
import soxr
from numpy.typing import NDArray

from skpercept._utils import Message, explain_os_errors
from skpercept.audio._reading import channels, limits
from skpercept.audio._reading.blocks import Block
from skpercept.audio._reading.clips import Clip, as_clip, clip_name
from skpercept.audio._reading.decode import Decoder
from skpercept.exceptions import warn

_FLOAT32_BYTES = 4


def peak_of(samples: NDArray) -> float:
    """Return the largest absolute value, without making a copy of the samples."""
    return max(float(samples.max(initial=0)), -float(samples.min(initial=0)))


def _is_mono(block: NDArray) -> bool:
    """Return whether a block has one channel, or two that are identical."""
    if len(block) != 2:
        return len(block) == 1
    left, right = block
    # Comparing a few samples first is a quick way to rule out most stereo.
    return np.array_equal(left[::1021], right[::1021]) and np.array_equal(left, right)


def digest_of(samples: NDArray) -> str:
    """Return a SHA-256 digest of samples from ``load``, which every lossless copy shares.

    Two identical channels count as one. The sample rate is not a part of the digest.
    """
    sound = samples[:1] if _is_mono(samples) else samples
    digest = hashlib.sha256(str(sound.shape).encode())
    for channel in sound:
        digest.update((channel + 0.0).data)  # Adding zero turns -0.0 into 0.0.
    return digest.hexdigest()


class Signal:
    """A decoded clip: channels of float32 samples, which can be read in any order.

    A long clip is kept in a temporary file, and a short one in memory.

    Parameters
    ----------
    name : str
        The clip's name in messages.
    sample_rate : float
        In Hz.
    blocks : iterable of float32 arrays of shape (n_channels, n_samples)
        The clip's samples, in one or more consecutive blocks.

    Attributes
    ----------
    n_channels : int
        Two identical channels count as one.
    n_source_channels : int
        How many channels the clip had before any downmix.
    speakers : tuple of str
        FFmpeg's name for each of the clip's channels, such as "FL". It is empty after a downmix,
        and if the clip states no layout.
    n_samples : int
        The length of each channel.
    peak : float
        The largest absolute sample, or NaN if any sample is NaN.
    notes : list of Message
        What the user should be told about how the clip was read.
    """

    def __init__(self, name: str, sample_rate: float, blocks: Iterable[NDArray]) -> None:
        self.name = name
        self.sample_rate = sample_rate
        self.notes: list[Message] = []
        self.speakers: tuple[str, ...] = ()
        self.n_samples = 0
        self.peak = 0.0
        self._file: IO[bytes] | None = None
        in_memory: list[NDArray] = []
        is_mono = True
        for block in blocks:
            self._n_stored_channels = len(block)
            self.n_samples += block.shape[1]
            self.peak = float(np.maximum(self.peak, peak_of(block)))  # max() could drop a NaN.
            is_mono = is_mono and _is_mono(block)
            in_memory.append(block)
            if _FLOAT32_BYTES * len(block) * self.n_samples > limits.MEMORY_BYTES:
                self._append_to_file(in_memory)
                in_memory.clear()
        self.n_channels = 1 if is_mono else self._n_stored_channels
        self.n_source_channels = self._n_stored_channels
        if self._file is None:
            is_one_block = len(in_memory) == 1
            self._samples = in_memory[0] if is_one_block else np.concatenate(in_memory, axis=1)

    def _append_to_file(self, blocks: list[NDArray]) -> None:
        with explain_os_errors(
            f"{self.name} is long, and its samples cannot be written to a temporary file (set "
            "TMPDIR to a folder with more room)"
        ):
            if self._file is None:
                self._file = tempfile.TemporaryFile()  # noqa: SIM115 - it is closed with the Signal
                weakref.finalize(self, self._file.close)
            for block in blocks:
                interleaved = np.stack(list(block), axis=1)
                self._file.write(interleaved.data)
            self._file.flush()

    @property
    def is_long(self) -> bool:
        """Whether the samples are kept in a temporary file."""
        return self._file is not None

    def read(self, start: int, stop: int) -> NDArray:
        """Return samples of shape ``(n_channels, stop - start)``, with silence outside the clip.

        The result may be a view of the stored samples, so it must not be modified.
        """
        inner_start, inner_stop = max(start, 0), min(stop, self.n_samples)
        if inner_start >= inner_stop:
            return np.zeros((self.n_channels, stop - start), dtype=np.float32)
        inner = self._stored(inner_start, inner_stop, self.n_channels)
        if (inner_start, inner_stop) == (start, stop):
            return inner
        padded = np.zeros((self.n_channels, stop - start), dtype=np.float32)
        padded[:, inner_start - start : inner_stop - start] = inner
        return padded

    def _stored(self, start: int, stop: int, n_channels: int) -> NDArray:
        if self._file is None:
            return self._samples[:n_channels, start:stop]
        # Forked processes share the file's position, so seeking and then reading is not safe.
        interleaved = np.memmap(
            self._file,
            dtype=np.float32,
            mode="r",
            offset=_FLOAT32_BYTES * self._n_stored_channels * int(start),
            shape=(int(stop - start), self._n_stored_channels),
        )
        return np.array(interleaved.T[:n_channels], order="C")

    def _blocks(self, n_channels: int) -> Iterator[Block]:
        step = limits.block_length(n_channels, self.n_samples)
        for start in range(0, self.n_samples, step):
            samples = self._stored(start, min(start + step, self.n_samples), n_channels)
            yield Block(samples, self.sample_rate, self.speakers)

    def resampled(self, sample_rate: float) -> "Signal":
        """Return the same sound at another rate, which does not have to be a whole number."""
        if sample_rate == self.sample_rate:
            return self
        signal = _signal_of(self.name, lambda: self._blocks(self.n_channels), sample_rate, None)
        signal.notes, signal.n_source_channels = [*self.notes], self.n_source_channels
        return signal

    def downmixed(self, n_channels: int) -> "Signal":
        """Return the same sound in at most ``n_channels`` channels, which is 1 or 2.

        For a signal that was opened with ``n_channels=None``, the samples and the notes are those
        that ``open_signal(clip, n_channels=n_channels)`` gives. If this signal has been resampled,
        the samples differ by rounding, because ``open_signal`` mixes before it resamples.
        """
        n_stored = self._n_stored_channels
        if channels.mixing_matrix(n_stored, n_channels, self.speakers) is None:
            return self
        signal = _signal_of(self.name, lambda: self._blocks(n_stored), None, n_channels)
        signal.notes = [*self.notes, *signal.notes]
        signal.n_source_channels = self.n_source_channels
        return signal


def _resample(blocks: Iterable[NDArray], rate: float, new_rate: float) -> Iterator[NDArray]:
    """Resample consecutive blocks as one continuous signal."""
    if rate == new_rate:
        yield from blocks
        return
    resamplers: list[soxr.ResampleStream] = []

    def resample_part(part: NDArray, last: bool = False) -> NDArray:
        pairs = zip(resamplers, part, strict=True)
        return np.stack([resampler.resample_chunk(channel, last) for resampler, channel in pairs])

    # Parts of this length give outputs that are small enough to stay in the processor's cache.
    step = max(1, int(limits.BLOCK_SAMPLES // 8 * rate / new_rate))
    n_yielded = 0
    for block in blocks:
        if not resamplers:
            resamplers += [soxr.ResampleStream(rate, new_rate, 1) for _channel in block]
        for start in range(0, block.shape[1], step):
            resampled = resample_part(block[:, start : start + step])
            n_yielded += resampled.shape[1]
            yield resampled
    tail = resample_part(np.zeros((len(resamplers), 0), np.float32), last=True)
    if n_yielded + tail.shape[1] == 0:  # Downsampling one or two samples can give none.
        tail = np.zeros((len(resamplers), 1), np.float32)
    yield tail


def open_signal(
    clip: Clip,
    *,
    sample_rate: float | None = None,
    array_rate: float | None = None,
    n_channels: int | None = 2,
    channel: int | None = None,
    role: str = "audio",
) -> Signal:
    """Decode a clip, mix it down and resample it.

    Parameters
    ----------
    clip : file, (array, rate) or array
        The audio to read.
    sample_rate : float, default=None
        Resample to this rate. By default the clip keeps its own.
    array_rate : float, default=None
        The rate of an array that is given without one. By default it is ``sample_rate``.
    n_channels : {1, 2, None}, default=2
        The most channels that the result may have. ``None`` keeps them all, in the order of WAV.
    channel : int, default=None
        Read only this channel, counted from 1 in the order of WAV.
    role : str, default="audio"
        What messages call a clip that has no path, such as "reference".

    Returns
    -------
    signal : Signal
        No warning is issued for its ``notes``. That is left to the caller.
    """
    clip = as_clip(clip, sample_rate if array_rate is None else array_rate, role)
    decoder = Decoder(clip, clip_name(clip, role), channel)
    signal = _signal_of(decoder.name, decoder.blocks, sample_rate, n_channels)
    decoder.check_peak(signal.peak)
    signal.notes = [*decoder.notes, *signal.notes]
    return signal


def _peek(blocks: Iterator[Block]) -> tuple[Block, Iterator[NDArray]]:
    """Return the first block, which shows the format, and the samples of all the blocks."""
    first = next(blocks)
    return first, (block.samples for block in chain([first], blocks))


def _signal_of(
    name: str,
    read_blocks: Callable[[], Iterator[Block]],
    sample_rate: float | None,
    n_channels: int | None,
) -> Signal:
    """Mix, resample and store blocks. They are read a second time if their channels cancel."""
    (samples, own_rate, speakers), blocks = _peek(read_blocks())
    rate = own_rate if sample_rate is None else sample_rate

    def store(blocks: Iterable[NDArray]) -> Signal:
        # NaN and infinite samples are reported by check_peak, so NumPy need not warn about them.
        with np.errstate(all="ignore"):
            signal = Signal(name, rate, _resample(blocks, own_rate, rate))
        signal.n_source_channels = len(samples)
        return signal

    matrix = channels.mixing_matrix(len(samples), n_channels, speakers) if n_channels else None
    if matrix is None:
        signal = store(blocks)
        signal.speakers = speakers
        return signal
    mixer = channels.Mixer(matrix, own_rate)
    signal = store(map(mixer.mix, blocks))
    note = f"The channels of {name} cancel in the downmix"
    if mixer.cancels_throughout:
        loudest = mixer.loudest_channel
        signal = store(block.samples[[loudest]] for block in read_blocks())
        note += f", so channel {loudest + 1} is scored alone."
    elif mixer.cancelled_s:
        note += f" for about {mixer.cancelled_s:g} s. That time is scored as silence."
    else:
        return signal
    signal.notes.append(Message(note, kind="channels"))
    return signal


def load(clip: Clip, *, sample_rate: int | None = None, mono: bool = False) -> tuple[NDArray, int]:
    """Read a whole clip into memory.

    Parameters
    ----------
    clip : file, (array, rate) or array
        A file is a path, bytes, a binary file object or an :class:`AudioFile`. An array that is
        given without a rate is taken to be at ``sample_rate``. The dicts and decoders in the audio
        columns of Hugging Face's ``datasets`` are clips too.
    sample_rate : int, default=None
        Resample to this rate, from 1000 to 768000 Hz. By default the clip keeps its own.
    mono : bool, default=False
        Mix the channels down to one. By default they are all kept, in the order of WAV.

    Returns
    -------
    samples : float32 array of shape (n_channels, n_samples)
        The audio, with full scale at 1.
    sample_rate : int
        Its rate in Hz.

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
        first, blocks = _peek(decoder.blocks())
        rate = sample_rate or round(first.sample_rate)
        samples = np.concatenate(list(_resample(blocks, first.sample_rate, rate)), axis=1)
        notes = list(decoder.notes)
        decoder.check_peak(peak_of(samples))
    for note in notes:
        warn(note)
    return samples, rate
