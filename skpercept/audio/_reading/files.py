"""Audio files in any form: a path, bytes, a file object or a pipe, and how to read them."""

import io
import os
import re
import shutil
import stat
import tempfile
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, NamedTuple, Protocol, Self, TypeAlias, TypeGuard, cast

from skpercept._utils import explain_os_errors, short_name
from skpercept.audio._reading import limits

_LONGEST_PATH_BYTES = 4096

# The encodings of headerless files. These are also the names of FFmpeg's demuxers for them.
_RAW_ENCODINGS = r"alaw|mulaw|g722|gsm|amrnb|amrwb|[su]8|[su](?:16|24|32)[lb]e|f(?:32|64)[lb]e"
_MONO_ENCODINGS = ("g722", "gsm", "amrnb", "amrwb")


class Readable(Protocol):
    def read(self, size: int = ..., /) -> bytes: ...


FilePath: TypeAlias = str | bytes | os.PathLike[str] | os.PathLike[bytes]
Source: TypeAlias = FilePath | bytearray | memoryview | Readable

# A stream can be read only once, but it may be the reference of many tests. So its content is
# kept for as long as the stream itself exists.
_STREAM_COPIES: weakref.WeakKeyDictionary[Readable, IO[bytes]] = weakref.WeakKeyDictionary()


def is_path(clip: object) -> TypeGuard[FilePath]:
    """Return whether the clip is a file's path.

    Bytes are a path if they are one line of text or name an existing file. Otherwise they are a
    file's content.
    """
    if isinstance(clip, bytes):
        return 0 < len(clip) <= _LONGEST_PATH_BYTES and (
            clip.decode(errors="surrogateescape").isprintable() or os.path.lexists(clip)
        )
    return isinstance(clip, str | os.PathLike)


def is_source(clip: object) -> TypeGuard[Source]:
    """Return whether the clip is a path, a file's bytes or a file object."""
    kinds = str | bytes | bytearray | memoryview | os.PathLike
    return isinstance(clip, kinds) or hasattr(clip, "read")


def is_pipe(path: FilePath) -> bool:
    """Return whether a path leads to something other than a regular file, such as a pipe."""
    # Unlike pathlib's methods, these two never raise an error.
    return os.path.exists(path) and not os.path.isfile(path)  # noqa: PTH110, PTH113


def source_name(source: Source, role: str) -> str:
    """Return a file's name for messages: its path, or a phrase such as "the test content"."""
    path = source if is_path(source) else getattr(source, "name", None)
    if not is_path(path):
        return f"the {role} {'file object' if hasattr(source, 'read') else 'content'}"
    return short_name(os.fsdecode(path))


class Raw(NamedTuple):
    """The format of a file that has no header, as the user states it."""

    encoding: str
    sample_rate: int
    n_channels: int


def parse_raw(text: str) -> Raw:
    """Parse ``ENCODING:RATE`` or ``ENCODING:RATE:CHANNELS``."""
    normalised = re.sub("^ulaw", "mulaw", str(text).lower())
    match = re.fullmatch(rf"({_RAW_ENCODINGS}):(\d{{1,9}})(?::([1-9]\d{{0,3}}))?", normalised)
    if match is None:
        raise ValueError(
            f"raw must be ENCODING:RATE or ENCODING:RATE:CHANNELS, not {text!r:.80}. The "
            "encodings are alaw, mulaw, g722, gsm, amrnb, amrwb, and PCM such as u8, s16le, s24be "
            "or f32le."
        )
    raw = Raw(match[1], int(match[2]), int(match[3] or 1))
    limits.check_format(f"raw={text!r}", raw.sample_rate, raw.n_channels, 0)
    if raw.encoding in _MONO_ENCODINGS and raw.n_channels > 1:
        raise ValueError(f"{raw.encoding} has one channel, not {raw.n_channels}.")
    return raw


class AudioFile:
    """An audio file together with options for reading it.

    Use it in place of a path when the file has no header or is cut off.

    Parameters
    ----------
    source : path, bytes or binary file object
        The file.
    raw : str, default=None
        How to read a file that has no header: ``"ENCODING:RATE"``, or ``"ENCODING:RATE:CHANNELS"``
        for more than one channel. The encodings are ``alaw``, ``mulaw``, ``g722``, ``gsm``,
        ``amrnb``, ``amrwb``, and PCM such as ``u8``, ``s16le``, ``s24be`` or ``f32le``. Channels
        are interleaved. This is ignored for a file that has a header.
    allow_truncated : bool, default=False
        If the file is cut off, read the part that is there and give a warning, not an error.
    name : str, default=None
        The name to use in errors and warnings. By default it is the file's path.

    Examples
    --------
    >>> from skpercept.audio import load
    >>> samples, rate = load(AudioFile(bytes(16000), raw="s16le:8000"))
    >>> samples.shape, rate
    ((1, 8000), 8000)
    """

    def __init__(
        self,
        source: Source,
        *,
        raw: str | None = None,
        allow_truncated: bool = False,
        name: str | None = None,
    ) -> None:
        if not is_source(source):
            raise ValueError(
                f"AudioFile takes a path, bytes or a file object, not {type(source).__name__}."
            )
        self.source = bytearray(source) if isinstance(source, memoryview) else source
        self.raw = None if raw is None else parse_raw(raw)
        self.allow_truncated = allow_truncated
        self.name = name or source_name(source, "audio")
        self._copy: IO[bytes] | None = None

    def __repr__(self) -> str:
        return f"<AudioFile: {self.name}>"

    def __getstate__(self) -> dict[str, object]:
        """Keep an absolute path, or else the content.

        The process that loads the pickle may have another working folder, and cannot use the
        files that are open here.
        """
        if is_path(self.source) and not is_pipe(self.source):
            source: Source = Path(os.fsdecode(self.source)).absolute()
        else:
            with self.open() as view:
                source = bytearray(view.read())  # Unlike bytes, never taken for a path.
        return vars(self) | {"source": source, "_copy": None}

    @contextmanager
    def open(self) -> Iterator["FileView"]:
        """Give access to the file's bytes from its start.

        This works any number of times, because a pipe is copied when it is first read. A file
        object is left open, at the position that it had.

        Yields
        ------
        content : file-like
            A read-only binary file with ``read``, ``seek``, ``tell`` and a ``size`` in bytes.
        """
        source = self.source
        if self._copy is not None:
            yield FileView(self._copy)
        elif is_path(source):
            with self._explain_errors():
                # libsndfile changes the position of the file, which would confuse a buffer.
                file = Path(os.fsdecode(source)).open("rb", buffering=0)  # noqa: SIM115
            with file:
                with self._explain_errors():
                    self._copy = None if _is_seekable(file) else _copy_of(file)
                    view = FileView(self._copy or file)
                yield view
        elif isinstance(source, bytes | bytearray):
            yield FileView(io.BytesIO(source))
        else:
            stream = cast(IO[bytes], source)
            with self._explain_errors():
                if not isinstance(stream.read(0), bytes):
                    raise ValueError("it is open for text. Open it with 'rb'")
                copy = stream if _is_seekable(stream) else _shared_copy_of(stream)
                self._copy = None if copy is stream else copy
                position, view = copy.tell(), FileView(copy)
            try:
                yield view
            finally:
                if not getattr(copy, "closed", False):
                    copy.seek(position)

    @contextmanager
    def _explain_errors(self) -> Iterator[None]:
        try:
            with explain_os_errors(f"Cannot read {self.name}"):
                yield
        except OSError:  # io.UnsupportedOperation is also a ValueError, and is explained already.
            raise
        except (ValueError, TypeError) as error:
            cause = str(error).rstrip(".")
            raise ValueError(f"Cannot read {self.name}: {cause:.200}.") from None


def _is_seekable(file: IO[bytes]) -> bool:
    # On Windows a pipe claims to be seekable, so ask the system where that is possible.
    with suppress(AttributeError, OSError):
        if isinstance(getattr(file, "raw", file), io.FileIO):
            return stat.S_ISREG(os.fstat(file.fileno()).st_mode)
    return hasattr(file, "seekable") and file.seekable()


class _TemporaryCopy(tempfile.SpooledTemporaryFile[bytes]):
    """A temporary file that closes, without a ResourceWarning, when its last user has gone."""

    def __del__(self) -> None:
        self.close()


def _copy_of(stream: Readable) -> IO[bytes]:
    copy = _TemporaryCopy(limits.MEMORY_BYTES)
    shutil.copyfileobj(stream, copy)
    return copy


def _shared_copy_of(stream: Readable) -> IO[bytes]:
    """Copy the rest of a stream. If it has been read to its end before, return the earlier copy."""
    copy = _copy_of(stream)
    with suppress(TypeError):  # Some streams cannot be hashed or weakly referenced.
        if copy.tell() or stream not in _STREAM_COPIES:
            _STREAM_COPIES[stream] = copy
        return _STREAM_COPIES[stream]
    return copy


class FileView:
    """A range of bytes in a seekable file, which behaves as a read-only file of its own.

    It has no name, so that decoders go by the content and not by the extension.
    """

    def __init__(self, file: IO[bytes], start: int = 0, size: int | None = None) -> None:
        file.seek(0, os.SEEK_END)
        self._file, self._start, self._position = file, start, 0
        self.size = file.tell() - start if size is None else size
        self._is_whole_file = self.size == file.tell()

    def part(self, start: int, stop: int) -> Self:
        """Return a view of the bytes from ``start`` up to ``stop``."""
        return type(self)(self._file, self._start + start, stop - start)

    def at(self, offset: int, n_bytes: int) -> bytes:
        """Return ``n_bytes`` from an offset, or fewer if the view ends first."""
        if not 0 <= offset < self.size:
            return b""
        self._file.seek(self._start + offset)
        return self._file.read(min(n_bytes, self.size - offset))

    def read(self, size: int = -1, /) -> bytes:
        content = self.at(self._position, self.size if size < 0 else size)
        self._position += len(content)
        return content

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        origins = {os.SEEK_SET: 0, os.SEEK_CUR: self._position, os.SEEK_END: self.size}
        # A damaged header can make a decoder ask for any offset. C libraries expect -1 for that.
        if whence not in origins or not 0 <= origins[whence] + offset < 2**62:
            return -1
        self._position = origins[whence] + offset
        return self._position

    def tell(self) -> int:
        return self._position

    def duplicate_descriptor(self) -> int | None:
        """Return a new file descriptor at the start, if the view is a whole file on disk.

        libsndfile can read from a descriptor without calling back into Python.
        """
        if not (self._is_whole_file and isinstance(self._file, io.FileIO)):
            return None
        self._file.seek(0)
        return os.dup(self._file.fileno())
