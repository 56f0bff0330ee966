"""Recognising a clip again: by its content for folds, and by its file for a cache."""

import hashlib
import os
from collections.abc import Hashable
from contextlib import suppress
from functools import lru_cache
from pathlib import Path

import numpy as np

from skpercept._scoring.frames import info_of
from skpercept.audio import (
    AudioFile,
    Clip,
    Signal,
    as_array,
    is_file,
    is_path,
    is_pipe,
    limits,
    open_signal,
    split_rate,
)

_ANY_RATE_HZ = 48000


def clip_key(clip: object) -> Hashable:
    """Return a key that is equal for clips with the same content, or None for what is no clip.

    A clip is a file, samples with or without their rate, or frames. The frames that a transformer
    made of a clip have that clip's key, whatever the rate or the layout of the analysis was.
    """
    info = info_of(clip)
    if info is not None and info.clip_key is not None:
        return info.clip_key
    if not is_file(clip):
        return _array_key(clip)
    source = clip.source if isinstance(clip, AudioFile) else clip
    if not is_path(source):
        return _decoded_key(clip) or id(source)
    path = os.path.realpath(os.path.expanduser(os.fsdecode(source)))  # noqa: PTH111
    if is_pipe(path):  # Reading a pipe would use it up.
        return path
    if isinstance(clip, AudioFile):
        return _decoded_key(clip) or os.path.normcase(path)
    return _cached_key(path, _file_state(path)) or os.path.normcase(path)


@lru_cache(maxsize=4096)
def _cached_key(path: str, state: Hashable) -> Hashable:
    return _decoded_key(path)


def _samples_key(signal: Signal) -> bytes:
    digest = hashlib.sha256()
    for start in range(0, signal.n_samples, limits.BLOCK_SAMPLES):
        block = signal.read(start, min(start + limits.BLOCK_SAMPLES, signal.n_samples))
        digest.update(np.ascontiguousarray(block.T).data)
    return digest.digest()


def _decoded_key(file: Clip) -> Hashable:
    """A checksum of the samples, so that a WAV file and a FLAC copy of it are one clip."""
    with suppress(OSError, ValueError):
        return _samples_key(open_signal(file, n_channels=None))
    digest = hashlib.sha256()
    # A file that cannot be decoded is known by its bytes. Scoring it will report the error.
    with suppress(OSError, ValueError):
        audio_file = file if isinstance(file, AudioFile) else AudioFile(file)  # type: ignore[arg-type]
        with audio_file.open() as content:
            while part := content.read(2**20):
                digest.update(part)
            return digest.digest() if content.size else None
    return None


def _array_key(clip: object) -> Hashable:
    # The rate is left out, because the same samples with and without a rate are the same clip.
    values = as_array(split_rate(clip)[0])
    if values.ndim == 0 or values.dtype.kind not in "fiub":
        return None
    if values.ndim == 1 or (values.ndim == 2 and min(values.shape) <= 2):
        # These are samples, which count as equal to a file or to PCM that decodes to them.
        with suppress(ValueError):
            return _samples_key(open_signal(values, array_rate=_ANY_RATE_HZ))
    if values.ndim == 3:  # Of frames with planes, only the first plane is equal in every pair.
        values = values[0]
    values = values.squeeze()
    if values.ndim == 2 and values.shape[0] < values.shape[1]:  # Channels can be on either axis.
        values = values.T
    return hashlib.sha256(np.ascontiguousarray(values, dtype=np.float32).data).digest()


def cache_key(clip: Clip) -> Hashable:
    """Return a key that is equal only while a clip would decode to the same samples again.

    It reads nothing. It is None for a clip that can change unseen, such as an array.
    """
    if not isinstance(clip, AudioFile):
        return _file_state(os.fsdecode(clip)) if is_path(clip) else None
    if is_path(clip.source) and not is_pipe(clip.source):
        state = _file_state(os.fsdecode(clip.source))
        return state and (state, clip.raw, clip.allow_truncated, clip.name)
    # An AudioFile keeps a copy of a stream that cannot seek, so that cannot change.
    can_seek = getattr(clip.source, "seekable", lambda: False)()
    return None if can_seek or isinstance(clip.source, bytearray) else clip


def _file_state(name: str) -> Hashable:
    """What tells one regular file, with one content, from any other. None if there is none."""
    path = Path(name)
    with suppress(OSError, ValueError):
        stat = path.stat()
        if path.is_file():
            return path, stat.st_dev, stat.st_ino, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns
    return None
