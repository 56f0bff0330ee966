"""Any clip as a stream of float32 blocks at its own rate, checked on the way."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from numbers import Real
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import soundfile
from numpy.typing import NDArray

from skpercept.audio._reading import headers, limits
from skpercept.audio._reading.clips import has_rate, is_path

Blocks = Iterator[tuple[NDArray, float]]

_UNKNOWN_LENGTH = 2**62


def decode(clip: Any, name: str, array_rate: float | None) -> Blocks:
    """Yield ``(n_channels, n)`` blocks with their rate. A bare array is at ``array_rate``."""
    if is_path(clip):
        blocks = _gathered(_file_blocks(clip, name))
    else:
        blocks = _array_blocks(*(clip if has_rate(clip) else (clip, array_rate)), name=name)
    n_samples = 0
    for block, rate in blocks:
        limits.check_format(name, rate, len(block), n_samples + block.shape[1])
        if not (block.max() <= limits.MAX_SAMPLE_VALUE and block.min() >= -limits.MAX_SAMPLE_VALUE):
            _refuse_samples(block, name, n_samples, rate)
        n_samples += block.shape[1]
        yield np.ascontiguousarray(block, dtype=np.float32), rate
    if n_samples == 0:
        raise ValueError(f"{name} is empty: it has no samples.")


def _refuse_samples(block: NDArray, name: str, offset: int, rate: float) -> None:
    index, channel = np.argwhere(~(np.abs(block.T) <= limits.MAX_SAMPLE_VALUE))[0]
    value = block[channel, index]
    if np.isfinite(value):
        cause = f"a sample of {value:.3g}, over the limit of {limits.MAX_SAMPLE_VALUE:.0e},"
    else:
        cause = "NaN samples" if np.isnan(value) else "infinite samples"
    raise ValueError(f"{name} has {cause} at {(offset + index) / rate:.3f} s.")


def _gathered(blocks: Blocks) -> Blocks:
    """Join a codec's short frames, so that later steps are called a few times only."""
    waiting: list[NDArray] = []
    size, rate = 0, 0.0
    for block, rate in blocks:
        waiting.append(block)
        size += block.size
        if size >= limits.BLOCK_SAMPLES // 2:
            yield (block if len(waiting) == 1 else np.concatenate(waiting, axis=1)), rate
            waiting, size = [], 0
    if size:
        yield np.concatenate(waiting, axis=1), rate


def _array_blocks(samples: Any, rate: Any, *, name: str) -> Blocks:
    try:
        array = np.asarray(samples)
    except ValueError as error:
        raise ValueError(f"{name} is not audio: its channels differ in length.") from error
    if array.dtype.kind not in "fiu" or array.ndim not in (1, 2):
        raise ValueError(
            f"{name} is not audio: a clip is a path, a 1-D or 2-D array of real numbers, or "
            f"(array, rate), but this is {type(samples).__name__} with shape {array.shape} "
            f"and type {array.dtype}."
        )
    if rate is None:
        raise ValueError(f"{name} has no sample rate: pass sample_rate=, or (array, rate).")
    if not isinstance(rate, Real) or isinstance(rate, bool):
        raise ValueError(f"{name} has the sample_rate {rate!r}, which is not a number.")
    if array.ndim == 1:
        array = array[None]
    elif array.shape[0] > array.shape[1]:
        array = array.T
    rate = float(rate)
    limits.check_format(name, rate, *array.shape)
    if array.size == 0:
        return
    zero, full_scale = _pcm_scale(array)
    step = max(1, limits.BLOCK_SAMPLES // len(array))
    for start in range(0, array.shape[1], step):
        block = array[:, start : start + step]
        if block.dtype.kind != "f":
            block = (block - zero) / full_scale
        yield block.astype(np.float32) if block.itemsize < 4 else block, rate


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


def _file_blocks(path: Any, name: str) -> Blocks:
    with ExitStack() as stack:
        try:
            # Unbuffered, because libsndfile moves the same descriptor.
            file: BinaryIO = stack.enter_context(Path(os.fsdecode(path)).open("rb", buffering=0))
            if not file.seekable():
                copy = stack.enter_context(tempfile.TemporaryFile(buffering=0))
                shutil.copyfileobj(file, copy)
                file = copy
        except OSError as error:
            raise type(error)(f"Cannot read {name}: {error.strerror or error}.") from error
        except ValueError as error:
            raise ValueError(f"Cannot read {name!r}: {error}.") from error
        header = headers.inspect(file, name)
        sound = _open_lossless(file) if header.lossless and not header.runs_to_end else None
        if sound is None:
            from skpercept.audio._reading import ffmpeg

            yield from ffmpeg.decode(file, name, header)
        else:
            yield from _lossless_blocks(stack.enter_context(sound), name)


def _open_lossless(file: BinaryIO) -> soundfile.SoundFile | None:
    file.seek(0)
    try:
        # It gets a descriptor of its own, since it closes that even when it fails to open.
        sound = soundfile.SoundFile(os.dup(file.fileno()))
    except soundfile.SoundFileError:
        return None
    if 0 < sound.frames < _UNKNOWN_LENGTH and not sound.subtype.startswith("MPEG"):
        return sound
    sound.close()
    return None


def _lossless_blocks(sound: soundfile.SoundFile, name: str) -> Blocks:
    limits.check_format(name, sound.samplerate, sound.channels, sound.frames)
    step = max(1, limits.BLOCK_SAMPLES // sound.channels)
    dtype = "float64" if sound.subtype == "DOUBLE" else "float32"
    for start in range(0, sound.frames, step):
        wanted = min(step, sound.frames - start)
        try:
            block = sound.read(wanted, dtype=dtype, always_2d=True)
        except soundfile.SoundFileError as error:
            raise ValueError(f"{name} is truncated or damaged: {error}") from error
        if len(block) < wanted:
            raise ValueError(
                f"{name} is truncated: its header promises {sound.frames} samples, "
                f"but it has {start + len(block)}."
            )
        yield block.T, sound.samplerate
