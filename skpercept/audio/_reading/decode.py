"""Turning a clip into blocks of float32 samples: from an array, with libsndfile or with FFmpeg."""

from collections.abc import Iterator

import numpy as np
import soundfile
from numpy.typing import NDArray

from skpercept._utils import Message
from skpercept.audio._reading import channels, limits
from skpercept.audio._reading.blocks import Block, ReadReport, pcm_to_float
from skpercept.audio._reading.clips import CheckedClip
from skpercept.audio._reading.files import AudioFile
from skpercept.audio._reading.headers import Header, read_header

# libsndfile gives a number of frames at least this large when a file does not state its length.
_UNKNOWN_LENGTH = 2**62
# The types to ask libsndfile for, where not float32. Scaling 16-bit samples here saves a pass,
# since they must be copied anyway to de-interleave them. Doubles stay doubles, so that an error
# can quote a sample that is too large for float32.
_READ_DTYPES = {"PCM_16": "int16", "DOUBLE": "float64"}
# Sums of 16-bit samples in a wider type can pass full scale. Up to this peak (+12 dBFS), they still
# count as 16-bit. As 24-bit audio, they would have a peak of at most -36 dBFS, which is less usual.
_MAX_16_BIT_PEAK = 4 * 2**15


class Decoder:
    """Reads one clip from its start, any number of times.

    The channels come in the order of WAV. ``channel`` picks one of them, counted from 1.
    """

    def __init__(self, clip: CheckedClip, name: str, channel: int | None = None) -> None:
        self.name = name
        self._channel = channel
        self._clip = clip if isinstance(clip, tuple | AudioFile) else AudioFile(clip, name=name)
        self._report = ReadReport(name)

    @property
    def notes(self) -> list[Message]:
        """The notes from the latest reading. They are complete after its last block."""
        return self._report.notes

    def blocks(self) -> Iterator[Block]:
        """Yield one or more float32 blocks, all with the same rate and channels.

        The sample values are not checked. Pass the peak of the result to ``check_peak``.
        """
        for samples, sample_rate, speakers in self._blocks_in_own_precision():
            with np.errstate(over="ignore"):
                samples = np.ascontiguousarray(samples, dtype=np.float32)
            yield Block(samples, sample_rate, speakers)

    def check_peak(self, peak: float) -> None:
        """Refuse a clip that has a NaN, an infinite or a huge sample, and say where it is.

        Such a sample shows in the peak, also after mixing and resampling. So only a clip with a
        bad peak has to be read again and searched.
        """
        if peak <= limits.MAX_SAMPLE_VALUE:
            return
        n_before = 0
        for samples, sample_rate, _ in self._blocks_in_own_precision():
            is_good = np.abs(samples.T) <= limits.MAX_SAMPLE_VALUE  # This is false for NaN.
            if not is_good.all():
                index, channel = np.argwhere(~is_good)[0]
                cause = _describe_bad_sample(samples[channel, index])
                time_s = (n_before + index) / sample_rate
                raise ValueError(f"{self.name} has {cause} at {time_s:.3f} s.")
            n_before += samples.shape[1]

    def _blocks_in_own_precision(self) -> Iterator[Block]:
        if isinstance(self._clip, AudioFile):
            self._report = ReadReport(self.name, self._clip.allow_truncated)
            blocks = _file_blocks(self._clip, self._report)
        else:
            self._report = ReadReport(self.name)
            blocks = _array_blocks(*self._clip, self._report)
        n_samples = 0
        for block in blocks:
            n_samples += block.samples.shape[1]
            limits.check_format(self.name, block.sample_rate, len(block.samples), n_samples)
            yield self._wanted_channels(channels.in_wav_order(block))
        if n_samples == 0:
            raise ValueError(f"{self.name} is empty: it has no samples.")

    def _wanted_channels(self, block: Block) -> Block:
        if self._channel is None:
            return block
        if not 1 <= self._channel <= len(block.samples):
            raise ValueError(
                f"{self.name} has no channel {self._channel}: it has only {len(block.samples)}, "
                "and the first is number 1."
            )
        return Block(block.samples[[self._channel - 1]], block.sample_rate)


def _describe_bad_sample(value: float) -> str:
    if np.isnan(value):
        return "NaN samples"
    if np.isinf(value):
        return "infinite samples"
    return f"a sample of {value:.3g}, over the limit of {limits.MAX_SAMPLE_VALUE:.0e},"


def _file_blocks(file: AudioFile, report: ReadReport) -> Iterator[Block]:
    with file.open() as content:
        header = read_header(content, report)
        sound = _open_with_sndfile(header, report)
        if sound is None:
            from skpercept.audio._reading import ffmpeg

            yield from ffmpeg.decode(header, file.raw, report)
        else:
            with sound:
                yield from _sndfile_blocks(sound, header, report)


def _open_with_sndfile(header: Header, report: ReadReport) -> soundfile.SoundFile | None:
    """Open a file with libsndfile, or return None if FFmpeg has to read it."""
    if not header.suits_sndfile:
        return None
    # libsndfile closes the descriptor that it is given, even if it cannot open the file.
    descriptor = header.content.duplicate_descriptor()
    header.content.seek(0)
    try:
        sound = soundfile.SoundFile(header.content if descriptor is None else descriptor)
    except soundfile.SoundFileError:
        return None
    needs_ffmpeg = (
        not 0 < sound.frames < _UNKNOWN_LENGTH
        or "MPEG" in sound.subtype
        # Only FFmpeg reports the channel layout of these two.
        or (sound.format in ("AIFF", "CAF") and sound.channels > 2)
        # When a read of a cut FLAC fails, soundfile returns none of the samples before the cut.
        or (sound.format == "FLAC" and report.allow_truncated)
    )
    if needs_ffmpeg:
        sound.close()
        return None
    return sound


def _sndfile_blocks(
    sound: soundfile.SoundFile, header: Header, report: ReadReport
) -> Iterator[Block]:
    limits.check_format(report.name, sound.samplerate, sound.channels, sound.frames)
    step = limits.block_length(sound.channels, sound.frames)
    dtype, is_flac = _READ_DTYPES.get(sound.subtype, "float32"), sound.format == "FLAC"
    for start in range(0, sound.frames, step):
        n_wanted = min(step, sound.frames - start)
        try:
            samples = sound.read(n_wanted, dtype, always_2d=True).T
        except soundfile.SoundFileError:
            report.truncated("it ends or is damaged before its last sample", is_flac=is_flac)
            return
        if dtype == "int16":
            samples = pcm_to_float(samples)
        yield Block(samples, sound.samplerate, header.speakers)
        if samples.shape[1] < n_wanted:
            n_read = start + samples.shape[1]
            evidence = f"its header promises {sound.frames} samples, but it has {n_read}"
            report.truncated(evidence, is_flac=is_flac)
            return


def _array_blocks(array: NDArray, sample_rate: float, report: ReadReport) -> Iterator[Block]:
    if array.ndim == 1:
        array = array[None]
    elif array.shape[0] > array.shape[1]:  # The shorter axis holds the channels.
        array = array.T
    limits.check_format(report.name, sample_rate, *array.shape)
    if array.size == 0:
        return
    n_bits = None if array.dtype.kind == "f" else _bit_depth(array, report)
    step = limits.block_length(*array.shape)
    for start in range(0, array.shape[1], step):
        samples = array[:, start : start + step]
        if n_bits is not None:
            if samples.itemsize == 8:  # No unsigned PCM is this wide, so 0 is silence.
                samples = samples.astype(np.float64)
            samples = pcm_to_float(samples, n_bits)
        elif samples.itemsize < 4:  # float16 cannot be compared with the limit on samples.
            samples = samples.astype(np.float32)
        yield Block(samples, sample_rate)


def _bit_depth(array: NDArray, report: ReadReport) -> int:
    """Return the bit depth of the PCM in an array of integers, with a note if it is in doubt.

    Samples are often cast to 32 or 64 bits for headroom, and a list of Python integers becomes
    ``int64``. For these types the depth is the smallest that holds all the values.
    """
    if array.itemsize <= 2:
        return 8 * array.itemsize
    peak = max(int(array.max()), -int(array.min()))
    if array.dtype.kind == "u" and array.itemsize == 4:
        peak = (peak + 1) // 2
    peaks_by_depth = {16: _MAX_16_BIT_PEAK, 24: 2**23, 32: 2**31}
    n_bits = next((depth for depth, largest in peaks_by_depth.items() if peak <= largest), 64)
    # No note is given for each type's usual content. So if the two clips of a pair have one type
    # and get different depths, at least one of them has a note.
    is_usual = n_bits == 32 if array.itemsize == 4 else peak <= 2**15
    if is_usual or peak == 0:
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
