"""The results file: written a row at a time, and read back to resume."""

import csv
import io
import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from types import TracebackType
from typing import BinaryIO, Self

from skpercept._utils import printable, write_atomically
from skpercept.batch._rows import COLUMNS, BatchRow, Cell
from skpercept.datasets import as_text, from_text

_HEADER = ",".join(COLUMNS).encode() + b"\n"
_FIRST_HEADER = ",".join(BatchRow._fields).encode() + b"\n"
_NUMBERS = ("distance", "similarity", "delay_ms", "level_db", "rating")


class RowWriter:
    """Writes rows to a stream as UTF-8 CSV, the header before the first."""

    def __init__(self, stream: BinaryIO) -> None:
        self._stream = stream
        self._header = _HEADER

    def write(self, row: BatchRow) -> None:
        """Hand the row to the system at once, so that a kill cannot lose it."""
        self._stream.write(self._header + _line(row))
        self._stream.flush()
        self._header = b""


class ResultsFile(RowWriter):
    """A results file that this run alone may write. Opening it changes nothing.

    Attributes
    ----------
    is_first_format : bool
        Whether `saved_rows` found only the first seven columns. Then `replace` must come first.
    """

    def __init__(self, path: Path, *, resume: bool, overwrite: bool) -> None:
        self.path = path
        self.is_first_format = False
        self._is_new = not path.exists()
        self._is_regular = self._is_new or path.is_file()
        self._resume = resume and self._is_regular
        self._n_bytes_kept: int | None = 0 if self._is_regular else None
        try:
            super().__init__(path.open("a+b" if self._is_regular else "wb"))
        except OSError as error:
            raise type(error)(f"Cannot write {path}: {error.strerror or error}") from error
        if not self._is_regular:
            return
        try:
            _lock(self._stream, path)
            if path.stat().st_size and not (resume or overwrite):
                raise FileExistsError(
                    f"{path} exists. Continue it with --resume, replace it with --overwrite "
                    f"(resume=True or overwrite=True in Python), or choose another name"
                )
        except OSError:
            self._stream.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        with suppress(OSError):  # Each row was flushed, so this could only repeat that error.
            self._stream.close()
        if self._is_new and self.path.stat().st_size == 0:
            self.path.unlink()

    def saved_rows(self) -> Iterator[BatchRow]:
        """The whole rows that a resumed run keeps. A kill can leave half of another."""
        if not self._resume:
            return
        self._stream.seek(0)
        header = self._stream.readline(len(_HEADER))
        self.is_first_format = header == _FIRST_HEADER
        if not (self.is_first_format or _HEADER.startswith(header)):
            raise ValueError(f"Cannot resume {self.path}: it does not start as a batch writes it")
        if not header.endswith(b"\n"):
            return
        self._header, self._n_bytes_kept = b"", len(header)
        for number, record in enumerate(_records(self._stream), start=2):
            try:
                row = _parse(record, BatchRow._fields if self.is_first_format else COLUMNS)
            except (ValueError, csv.Error) as cause:
                raise ValueError(
                    f"Cannot resume {self.path}: row {number} is damaged. Remove it and the rows "
                    f"below"
                ) from cause
            yield row
            self._n_bytes_kept += len(record)

    def replace(self, rows: Iterable[BatchRow]) -> None:
        """Put these rows in place of the saved ones, whole or not at all."""
        content = b"".join([_HEADER, *map(_line, rows)])
        with self._stream:  # Its lock holds until the new file has one.
            if sys.platform == "win32":  # There, an open file cannot be replaced.
                self._stream.close()
            write_atomically(self.path, content)
            self._stream = self.path.open("a+b")
            _lock(self._stream, self.path)
        self.is_first_format, self._n_bytes_kept = False, len(content)

    def drop_the_rest(self) -> None:
        """Cut the file after the rows that `saved_rows` gave."""
        if self._n_bytes_kept is not None:
            self._stream.seek(self._n_bytes_kept)
            self._stream.truncate()
            self._n_bytes_kept = None

    def write(self, row: BatchRow) -> None:
        """Add a row after those that are kept."""
        try:
            self.drop_the_rest()
            super().write(row)
        except OSError as error:
            raise type(error)(f"Cannot write {self.path}: {error.strerror or error}") from error


def saved_metric(path: Path) -> str:
    """The metric of a results file's first row, or "". What is wrong shows when it is resumed."""
    with suppress(OSError, ValueError, csv.Error):
        if path.is_file():
            with path.open("rb") as file:
                columns = file.readline(len(_HEADER)).decode().rstrip().split(",")
                if columns[:3] == list(COLUMNS[:3]):
                    return _parse(next(_records(file), b""), tuple(columns)).metric or ""
    return ""


def _line(row: BatchRow) -> bytes:
    line = io.StringIO()
    # With its own line end, the csv module quotes both CR and LF in a name.
    csv.writer(line).writerow(
        as_text(printable(cell)) if isinstance(cell, str) else cell
        for cell in row.to_dict().values()
    )
    return line.getvalue()[:-2].encode() + b"\n"


def _records(lines: Iterable[bytes]) -> Iterator[bytes]:
    record = b""
    for line in lines:
        record += line
        # An odd number of quotation marks means that the line ended inside a name.
        if record.endswith(b"\n") and record.count(b'"') % 2 == 0:
            yield record
            record = b""


def _parse(record: bytes, columns: tuple[str, ...]) -> BatchRow:
    (texts,) = csv.reader(io.StringIO(record.decode(), newline=""), strict=True)
    cells: dict[str, Cell] = {}
    for name, text in zip(columns, texts, strict=True):
        if text or name in ("reference", "test"):
            cells[name] = float(text) if name in _NUMBERS else from_text(text)
    if ("distance" in cells) == ("error" in cells):
        raise ValueError("a row has either a distance or an error")
    return BatchRow(**{name: cells.get(name) for name in COLUMNS})


def _lock(stream: BinaryIO, path: Path) -> None:
    """Keep a second run out. The system lifts the lock however this process ends."""
    if sys.platform == "win32":
        return
    import fcntl

    try:
        fcntl.flock(stream, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise OSError(f"Another batch is writing {path}") from None
    except OSError:  # Some network file systems have no locks, which is no reason to stop.
        pass
