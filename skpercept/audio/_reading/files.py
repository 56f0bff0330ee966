"""A file's content, wherever it is: under a path, in bytes, or behind a file object or a pipe."""

import io
import os
import shutil
import stat
import tempfile
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Protocol, Self, TypeAlias, TypeGuard, cast

from skpercept._utils import short_name
from skpercept.audio._reading import limits
from skpercept.audio._reading.raw import parse_raw

_LONGEST_PATH = 4096


class Readable(Protocol):
    def read(self, size: int = ..., /) -> bytes: ...


FilePath: TypeAlias = str | bytes | os.PathLike[str] | os.PathLike[bytes]
Source: TypeAlias = FilePath | bytearray | memoryview | Readable

# A stream can be read only once, but may be the reference of many tests.
_COPIES: weakref.WeakKeyDictionary[Readable, IO[bytes]] = weakref.WeakKeyDictionary()


def is_path(clip: object) -> TypeGuard[FilePath]:
    """Whether the clip is a file's path. Bytes are one if they are a line of text, or exist."""
    if isinstance(clip, bytes):
        return 0 < len(clip) <= _LONGEST_PATH and (
            clip.decode(errors="surrogateescape").isprintable() or os.path.lexists(clip)
        )
    return isinstance(clip, str | os.PathLike)


def is_source(clip: object) -> TypeGuard[Source]:
    """Whether the clip is a path, a file's bytes or a file object."""
    kinds = str | bytes | bytearray | memoryview | os.PathLike
    return isinstance(clip, kinds) or hasattr(clip, "read")


def source_name(source: Source, role: str) -> str:
    """What messages call it: its path, if it has one."""
    path = source if is_path(source) else getattr(source, "name", None)
    if not is_path(path):
        return f"the {role} {'file object' if hasattr(source, 'read') else 'content'}"
    return short_name(os.fsdecode(path))


class AudioFile:
    """A clip that is a file, with how to read it where its content does not say.

    Parameters
    ----------
    source : path, bytes, or binary file object
    raw : str, default=None
        How to read a file that has no header: ``"ENCODING:RATE"``, or ``"ENCODING:RATE:CHANNELS"``
        for more than one channel. The encodings are ``alaw``, ``mulaw``, ``g722``, ``gsm``,
        ``amrnb``, ``amrwb``, and PCM such as ``u8``, ``s16le``, ``s24be`` or ``f32le``. Channels
        are interleaved. A file that has a header is read by its header.
    allow_truncated : bool, default=False
        Read what there is of a file that is cut off, with a warning in place of the error.
    name : str, default=None
        What messages call it.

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
        """Another process has another working folder, and none of our open files."""
        if is_path(self.source) and not is_pipe(self.source):
            source: Source = Path(os.fsdecode(self.source)).absolute()
        else:
            with self.open() as window:
                source = bytearray(window.read())  # Which cannot be taken for a path.
        return vars(self) | {"source": source, "_copy": None}

    @contextmanager
    def open(self) -> Iterator["Window"]:
        """The whole content, any number of times. A file object is left where it was."""
        source = self.source
        if self._copy is not None:
            yield Window(self._copy)
        elif is_path(source):
            with self._errors():
                # Unbuffered, because libsndfile moves the same descriptor.
                file = Path(os.fsdecode(source)).open("rb", buffering=0)  # noqa: SIM115
            with file:
                with self._errors():
                    self._copy = None if _is_seekable(file) else _copy_of(file)
                    window = Window(self._copy or file)
                yield window
        elif isinstance(source, bytes | bytearray):
            yield Window(io.BytesIO(source))
        else:
            stream = cast(IO[bytes], source)
            with self._errors():
                if not isinstance(stream.read(0), bytes):
                    raise ValueError("it is open for text. Open it with 'rb'")
                copy = stream if _is_seekable(stream) else _kept_copy_of(stream)
                self._copy = None if copy is stream else copy
                position, window = copy.tell(), Window(copy)
            try:
                yield window
            finally:
                if not getattr(copy, "closed", False):
                    copy.seek(position)

    @contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise type(error)(f"Cannot read {self.name}: {error.strerror or error}.") from None
        except (ValueError, TypeError) as error:
            cause = str(error).rstrip(".")
            raise ValueError(f"Cannot read {self.name}: {cause:.200}.") from None


def is_pipe(path: FilePath) -> bool:
    """Whether a path leads to something that may not give the same bytes twice."""
    return os.path.exists(path) and not os.path.isfile(path)  # noqa: PTH110, PTH113 - never raise


def _is_seekable(file: IO[bytes]) -> bool:
    # On Windows a pipe claims to be seekable.
    with suppress(AttributeError, OSError):
        if isinstance(getattr(file, "raw", file), io.FileIO):
            return stat.S_ISREG(os.fstat(file.fileno()).st_mode)
    return hasattr(file, "seekable") and file.seekable()


class _Copy(tempfile.SpooledTemporaryFile[bytes]):
    def __del__(self) -> None:
        self.close()  # It is meant to last as long as anything can read it.


def _copy_of(stream: Readable) -> IO[bytes]:
    copy = _Copy(limits.MEMORY_BYTES)
    shutil.copyfileobj(stream, copy)
    return copy


def _kept_copy_of(stream: Readable) -> IO[bytes]:
    """What the stream has now or, if that is nothing, what it had last time."""
    copy = _copy_of(stream)
    with suppress(TypeError):  # It cannot be a weak key.
        if copy.tell() or stream not in _COPIES:
            _COPIES[stream] = copy
        return _COPIES[stream]
    return copy


class Window:
    """A stretch of a seekable file, as a file of its own.

    It has no name, so that decoders go by the content and not by the extension.
    """

    def __init__(self, file: IO[bytes], start: int = 0, size: int | None = None) -> None:
        file.seek(0, os.SEEK_END)
        self._file, self._start, self._position = file, start, 0
        self.size = file.tell() - start if size is None else size
        self._whole = self.size == file.tell()

    def part(self, start: int, stop: int) -> Self:
        return type(self)(self._file, self._start + start, stop - start)

    def at(self, offset: int, n_bytes: int) -> bytes:
        """The bytes at an offset; fewer where the file ends."""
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
        # A damaged header can ask for any offset.
        if whence not in origins or not 0 <= origins[whence] + offset < 2**62:
            return -1
        self._position = origins[whence] + offset
        return self._position

    def tell(self) -> int:
        return self._position

    def descriptor(self) -> int | None:
        """A new descriptor at the start, if this is the whole of an unbuffered file."""
        if not (self._whole and isinstance(self._file, io.FileIO)):
            return None
        self._file.seek(0)
        return os.dup(self._file.fileno())
