"""A batch's results: the row that Python users get, and the CSV file.

The columns are the fields of ``PairResult``, and ``skpercept/comparison/_record.py`` says how to
add one. A file's version is known by its header, since each release only adds columns at the end.
A caller that cannot do without a newer column names it in the ``required_columns`` of
``Batch.results``, and the resumed rows that lack it are scored again.
"""

import csv
import io
import sys
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple, Self, get_type_hints

from skpercept._utils import explain_os_errors, printable, write_atomically
from skpercept.batch._pairs import FilePair, fingerprint_of
from skpercept.comparison import COLUMNS, UNKNOWN_KIND, Finding, PairResult, ResultView
from skpercept.datasets import as_text, from_text

_HEADER = ",".join(COLUMNS).encode() + b"\n"
_NUMBER_COLUMNS = {
    name for name, hint in get_type_hints(PairResult).items() if hint == float | None
}


class _BatchRowItems(NamedTuple):
    """The columns of the first release."""

    reference: str
    test: str
    metric: str
    distance: float | None
    similarity: float | None
    delay_ms: float | None
    error: str | None


class BatchRow(ResultView, _BatchRowItems):
    """The result of one pair in a batch.

    It is a named tuple of the first seven attributes below. The others are attributes only, so
    ``pandas.DataFrame(rows)`` has seven columns, and
    ``pandas.DataFrame(row.to_dict() for row in rows)`` has all of them.

    Attributes
    ----------
    reference, test : str
        The paths, as they were given.
    metric : str
        The name of the metric, with any options that change its scores.
    distance : float or None
        0 for identical audio. It is None, like the other numbers, if there is an ``error``.
    similarity : float or None
        From 0 to 100, or None for a metric that has no calibration.
    delay_ms : float or None
        How late the test starts.
    error : str or None
        Why the pair could not be scored.
    level_db : float or None
        How much louder the test was, whether or not the levels were matched.
    rating : float or None
        The rating that a refitted model predicts, on the scale that it was fitted to.
    fingerprint : str or None
        Checksums of the two files. A resumed batch uses them to find files that have changed.
    alignment : {"exact", "approximate", "changing", "none", "off"} or None
        How the test was aligned with the reference, as in ``Comparison``.
    cause : str or None
        The cause with the largest share of the distance, such as "bandwidth". It is None if the
        distance is below 0.001, or if the metric names no causes.
    findings : tuple of str
        The kinds of the pair's findings, such as "extra-sound". It is empty for a clean pair, and
        ``("unknown",)`` for a row that an earlier release scored. ``compare`` gives the messages.
    mixture, reference_source, test_source : str or None
        With ``sources``, the name of the mixture, and the sources that the two paths name. With
        ``any_order``, ``test`` is the file that was assigned, so those two sources may differ.
    """

    _attributes = COLUMNS[len(_BatchRowItems._fields) :]
    level_db: float | None
    rating: float | None
    fingerprint: str | None
    alignment: str | None
    cause: str | None
    findings: tuple[str, ...] = (UNKNOWN_KIND,)
    mixture: str | None
    reference_source: str | None
    test_source: str | None

    @classmethod
    def from_result(cls, result: PairResult) -> Self:
        """Return the row of a result."""
        return super().from_result(result)._replace(findings=result.finding_kinds)


class ResultsWriter:
    """Writes results to a stream as UTF-8 CSV. The header is written with the first row."""

    def __init__(self, stream: BinaryIO) -> None:
        self._stream = stream
        self._has_header = False

    def write(self, result: PairResult) -> None:
        """Write a row and flush it, so that it is not lost if the process is killed."""
        header = b"" if self._has_header else _HEADER
        self._stream.write(header + _format_row(result))
        self._stream.flush()
        self._has_header = True


class ResultsFile(ResultsWriter):
    """A results file, locked against other runs. Use it as a context manager.

    Nothing in the file changes until ``save``, ``insert`` or ``write`` is called, so a run that is
    refused leaves it as it was. From then on it holds the rows that ``load`` read, if that was
    called, and the new rows. A row's position is that of its pair in the run's list of pairs.
    """

    def __init__(self, path: Path, *, may_exist: bool) -> None:
        self.path = path
        with explain_os_errors(f"Cannot write {path}"):
            self._is_new = not path.exists()
            # A device or a pipe can only be written, and not read back, locked or shortened.
            self._is_regular = self._is_new or path.is_file()
            super().__init__(path.open("a+b" if self._is_regular else "wb"))
        # By position. They are kept as CSV, which takes less memory than objects do.
        self._loaded_rows: dict[int, bytes] = {}
        self._must_rewrite = False
        self._is_ready_for_rows = not self._is_regular
        if not self._is_regular:
            return
        try:
            _lock(self._stream, path)
            if path.stat().st_size and not may_exist:
                raise FileExistsError(
                    f"{path} exists. Continue it with --resume, replace it with --overwrite "
                    "(resume=True or overwrite=True in Python), or choose another name."
                )
        except OSError:
            self._stream.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with suppress(OSError):  # Closing can only repeat an error that a flush has raised.
            self._stream.close()
        if self._is_new and self.path.stat().st_size == 0:
            self.path.unlink()

    def load(self, pairs: Sequence[FilePair]) -> None:
        """Read the complete rows of an earlier run on any of these pairs, in today's format.

        This is the one place where a file from an earlier release is migrated.
        """
        if not self._is_regular:
            return
        self._stream.seek(0)
        columns = _read_columns(self._stream)
        if columns is None:
            raise ValueError(
                f"Cannot resume {self.path}: it does not start as a batch's results file does."
            )
        written_ns = self.path.stat().st_mtime_ns
        # A table can list a pair several times. Each list is reversed, so that pop gives the first.
        free_positions: dict[tuple[str, str], list[int]] = {}
        # The row of a mixture's source may hold the test of another source.
        own_tests: dict[tuple[str, str], str] = {}
        for position in reversed(range(len(pairs))):
            names = printable(pairs[position].reference), printable(pairs[position].test)
            if pairs[position].mixture is not None:
                for test in pairs[position].possible_tests():
                    own_tests[names[0], printable(test)] = names[1]
            free_positions.setdefault(names, []).append(position)
        # A spreadsheet shows the header as row 1.
        for number, row in enumerate(_complete_rows(self._stream), start=2):
            try:
                result = _parse_row(row, columns)
            except (ValueError, csv.Error) as error:
                raise ValueError(
                    f"Cannot resume {self.path}: row {number} is damaged. Remove it and the rows "
                    "below it."
                ) from error
            own_test = own_tests.get((result.reference, result.test), result.test)
            positions = free_positions.get((result.reference, own_test))
            if not positions:
                raise self.refusal(
                    f"row {number} is {result.test} against {result.reference}, but this run "
                    "would have no such row"
                )
            position = positions.pop()
            self._loaded_rows[position] = row
            if columns != COLUMNS:
                self.update(position, _migrated(result, columns, pairs[position], written_ns))
        if list(self._loaded_rows) != sorted(self._loaded_rows):
            self._must_rewrite = True
        if self._loaded_rows and "fingerprint" not in columns:
            message = (
                f"{self.path} is from a release that saved no checksums of the audio. Only the "
                "dates of the audio files can show whether they have changed."
            )
            warnings.warn(printable(message), stacklevel=2)

    def refusal(self, cause: str) -> ValueError:
        """Return the error for a file that belongs to another batch."""
        message = (
            f"Cannot resume {self.path}: {cause}. Repeat the arguments of the first run, start "
            "again with --overwrite, or write to another file."
        )
        return ValueError(printable(message))

    def loaded_results(self) -> Iterator[tuple[int, PairResult]]:
        """Yield the position and the result of each loaded, updated or inserted row, in order."""
        for position in sorted(self._loaded_rows):
            yield position, _parse_row(self._loaded_rows[position], COLUMNS)

    def gaps(self) -> list[int]:
        """Return the positions that have no row, although a later position has one."""
        last_position = max(self._loaded_rows, default=0)
        return [position for position in range(last_position) if position not in self._loaded_rows]

    def update(self, position: int, result: PairResult) -> None:
        """Replace a loaded result. The file changes when ``save`` is called."""
        self._loaded_rows[position] = _format_row(result)
        self._must_rewrite = True

    def insert(self, position: int, result: PairResult) -> None:
        """Fill a gap. The row is safe at the end of the file until ``save`` puts it in order."""
        self.write(result)
        self.update(position, result)

    def save(self) -> None:
        """Make the file hold the loaded results, in order, and nothing else."""
        if self._must_rewrite:
            rows = [self._loaded_rows[position] for position in sorted(self._loaded_rows)]
            self._rewrite(b"".join([_HEADER, *rows]))
            self._has_header = True
        elif not self._is_ready_for_rows:
            self._has_header = bool(self._loaded_rows)
            n_bytes = sum(map(len, [_HEADER, *self._loaded_rows.values()]))
            with explain_os_errors(f"Cannot write {self.path}"):
                self._stream.seek(n_bytes if self._has_header else 0)
                self._stream.truncate()
        self._must_rewrite, self._is_ready_for_rows = False, True

    def write(self, result: PairResult) -> None:
        """Add a row at the end."""
        if not self._is_ready_for_rows:
            self.save()
        with explain_os_errors(f"Cannot write {self.path}"):
            super().write(result)

    def _rewrite(self, content: bytes) -> None:
        with self._stream:  # The old file stays open, and locked, until the new one is locked.
            if sys.platform == "win32":  # Windows cannot replace a file that is open.
                self._stream.close()
            write_atomically(self.path, content)
            self._stream = self.path.open("a+b")
            _lock(self._stream, self.path)


def recorded_metric(path: Path) -> str | None:
    """Return the metric's name in the first row of a results file, or None if it has none.

    This raises no error. If the file is damaged, ``ResultsFile.load`` says so later.
    """
    with suppress(OSError, ValueError, csv.Error):
        if path.is_file():
            with path.open("rb") as file:
                if columns := _read_columns(file):
                    return _parse_row(next(_complete_rows(file), b""), columns).metric
    return None


def _migrated(
    result: PairResult, columns: Sequence[str], pair: FilePair, written_ns: int
) -> PairResult:
    """Fill in what can be worked out for a result whose file had only these ``columns``."""
    if "fingerprint" not in columns:
        # Audio that is older than the results file is taken to be the audio that was scored. Any
        # other row keeps an empty fingerprint, and so counts as changed.
        with suppress(OSError, ValueError):
            # A file that is moved into place keeps its mtime, but gets a new ctime.
            if all(Path(name).stat().st_ctime_ns <= written_ns for name in pair.paths()):
                result = replace(result, fingerprint=fingerprint_of(pair))
    return result


def _read_columns(stream: BinaryIO) -> tuple[str, ...] | None:
    """Read the header, and return its columns. None if no release writes such a header."""
    header = stream.readline(len(_HEADER))
    if _HEADER.startswith(header):  # This includes a file that is empty or ends in its header.
        return COLUMNS
    for n_columns in range(len(_BatchRowItems._fields), len(COLUMNS)):
        if header == ",".join(COLUMNS[:n_columns]).encode() + b"\n":
            return COLUMNS[:n_columns]
    return None


def _complete_rows(lines: Iterable[bytes]) -> Iterator[bytes]:
    """Join lines into CSV rows. A last row that a killed run left incomplete is left out."""
    row = b""
    for line in lines:
        row += line
        # With an odd number of quotation marks, the line break is inside a quoted cell.
        if row.endswith(b"\n") and row.count(b'"') % 2 == 0:
            yield row
            row = b""


def _format_row(result: PairResult) -> bytes:
    values = [getattr(result, column) for column in COLUMNS]
    values[COLUMNS.index("findings")] = " ".join(result.finding_kinds)
    cells = [as_text(printable(value)) if isinstance(value, str) else value for value in values]
    text = io.StringIO()
    # With its default line ending, CR LF, the csv module quotes a cell that has either of them.
    csv.writer(text).writerow(cells)
    return text.getvalue().removesuffix("\r\n").encode() + b"\n"


def _parse_row(row: bytes, columns: Sequence[str]) -> PairResult:
    (cells,) = csv.reader(io.StringIO(row.decode(), newline=""), strict=True)
    values: dict[str, Any] = {"metric": ""}
    for column, cell in zip(columns, cells, strict=True):
        if cell:
            values[column] = float(cell) if column in _NUMBER_COLUMNS else from_text(cell)
    if ("distance" in values) == ("error" in values):
        raise ValueError("A row must have either a distance or an error.")
    if "findings" not in columns and "distance" in values:
        values["findings"] = UNKNOWN_KIND
    values["findings"] = tuple(Finding(kind, "") for kind in values.get("findings", "").split())
    return PairResult(**values)


def _lock(stream: BinaryIO, path: Path) -> None:
    """Keep other runs out of the file. The system removes the lock however this process ends."""
    if sys.platform == "win32":
        return
    import fcntl

    try:
        fcntl.flock(stream, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise OSError(f"Another batch is writing {path}.") from None
    except OSError:  # Some network file systems have no locks. The batch then runs without one.
        pass
