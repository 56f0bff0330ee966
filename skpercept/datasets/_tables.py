"""The one reader of tables: a header that names pairs of files, and the rows below it."""

import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from skpercept._utils import explain_os_errors, short_name
from skpercept.datasets import _cells as cells
from skpercept.datasets import _decoding, _delimited, _headers, _limits, _workbook
from skpercept.datasets._suffixes import has_audio_suffix

_ZIP_MARK = b"PK\x03\x04"
_OLD_EXCEL_MARK = b"\xd0\xcf\x11\xe0"


class Row(NamedTuple):
    """A row's number as an editor shows it, and its text, one cell for each header."""

    number: int
    cells: list[str]


@dataclass
class Table:
    """A table whose ``rows`` are parsed as they are taken, once."""

    name: str
    folder: Path
    header: list[str]
    rows: Iterator[Row]
    separator: str | None  # None for a workbook.
    # For each column with formulas that have no value, among the rows taken, what to tell the user.
    unsaved: dict[int, str] = field(default_factory=dict)

    def error(self, row: Row, cause: str) -> ValueError:
        """An error that says where it is."""
        return ValueError(f"{self.name}, row {row.number}: {cause}")

    def column(self, role: str) -> int | None:
        """The position of a column of `headers.NAMES`; its own name wins over a synonym."""
        names = _headers.NAMES[role]
        found = _headers.matching(self.header, names[:1]) or _headers.matching(self.header, names)
        if len(found) > 1:
            raise ValueError(
                f"{self.name}: the columns {self.titles(found)} could each be {role!r}; "
                f"give that name to one of them only"
            )
        return found[0] if found else None

    def titles(self, columns: Sequence[int]) -> str:
        """Some headers, for a message."""
        return ", ".join(repr(self.header[column]) for column in columns)

    def pair_columns(self) -> tuple[int, int]:
        """The positions of the reference and the test."""
        reference, test = self.column("reference"), self.column("test")
        assert reference is not None and test is not None  # They are what made it a header.
        return reference, test

    def locate(self, name: str) -> str:
        """The absolute path of a file that the table lists."""
        return str(self.folder / name)


def read_table(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    roles: Sequence[str] = _headers.PAIR,
) -> Table:
    """Open a CSV, TSV or xlsx table that has a column for each of the ``roles``.

    The content decides the format, not the extension. Empty rows, a title above the header and
    repeats of the header are passed over; every other row is returned or raises ``ValueError``.
    In webMUSHRA's results, rows may be longer than the header, and the repeats are returned too.
    """
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"A table is given by its file's path, not as a {type(path).__name__}.")
    name = os.fspath(path)
    data = read_bytes(Path(path), short_name(name), kind="table", max_bytes=_limits.MAX_BYTES)
    # A table that comes through a pipe has no folder of its own.
    piped = not Path(path).is_file() or Path(path).parent in (Path("/dev"), Path("/dev/fd"))
    folder = Path.cwd() if piped else Path(path).absolute().parent
    if data.startswith(_OLD_EXCEL_MARK):
        raise ValueError(f"{name} is an xls or password-protected workbook; save it as xlsx or CSV")
    if data.startswith(_ZIP_MARK):
        return _below_header(
            name, folder, roles, None, _workbook.read_workbook_rows(data, name, roles)
        )
    text = _decoding.decode(
        data,
        name=name,
        encoding=encoding,
        files_found=lambda reading: _files_found(reading, name, folder, roles),
    )
    return _below_header(name, folder, roles, *_delimited.read_rows(text, name, roles))


def read_bytes(path: Path, name: str, *, kind: str, max_bytes: int) -> bytes:
    """Return the content of a file or a pipe. ``kind`` says what it is, for error messages."""
    too_large = _limits.too_large(name, f"{max_bytes // 10**6} MB", kind)
    blocks, n_bytes = [], 0
    with explain_os_errors(f"Cannot read the {kind} {name}"):
        if path.stat().st_size > max_bytes:
            raise too_large
        with path.open("rb") as file:
            while block := file.read(10**6):  # The size of a pipe is not known in advance.
                blocks.append(block)
                n_bytes += len(block)
                if n_bytes > max_bytes:
                    raise too_large
    return b"".join(blocks)


def _files_found(text: str, name: str, folder: Path, roles: Sequence[str]) -> frozenset[str]:
    listed: set[str] = set()
    with suppress(ValueError):  # If the table itself is at fault, its real reading will say so.
        table = _below_header(name, folder, roles, *_delimited.read_rows(text, name, roles))
        columns = [c for c in map(table.column, _headers.PAIR) if c is not None]
        for row in table.rows:
            listed.update(row.cells[column] for column in columns)
    names = (cells.to_path(cell, folder) for cell in listed if not cell.isascii())
    return frozenset(name for name in names if cells.is_file(folder / name))


def _below_header(
    name: str,
    folder: Path,
    roles: Sequence[str],
    separator: str | None,
    rows: Iterator[tuple[int, list[str]]],
) -> Table:
    above: list[Row] = []
    unsaved: dict[int, str] = {}
    for number, texts in islice(rows, _limits.MAX_ROWS_ABOVE_HEADER + 1):
        if _headers.is_header(texts[: _limits.MAX_COLUMNS], roles):
            unsaved = _workbook.uncalculated_cells(name, number, texts)
            break
        unsaved = unsaved or _workbook.uncalculated_cells(name, number, texts)
        if _trimmed(texts):
            above.append(Row(number, texts[: _limits.MAX_COLUMNS]))
    else:
        if not unsaved:
            raise _no_header(name, roles, above)
    if unsaved:  # In the header, or in what may have been meant as one.
        raise ValueError(unsaved[min(unsaved)])
    header = [text.strip() for text in _trimmed(texts)]
    if len(header) > _limits.MAX_COLUMNS:
        raise _limits.too_large(name, f"{_limits.MAX_COLUMNS:,} columns")
    table = Table(name, folder, header, iter(()), separator)
    for row in above:
        if sum(has_audio_suffix(text.strip().strip('"')) for text in row.cells) > 1:
            raise table.error(row, f"this pair is above the header, which is in row {number}")
    table.rows = _data_rows(table, rows, ragged=roles == _headers.WEBMUSHRA)
    return table


def _no_header(name: str, roles: Sequence[str], rows: list[Row]) -> ValueError:
    if not rows:
        return ValueError(f"{name} is empty")
    keys = [_headers.key("".join(row.cells)[:10_000]) for row in rows]
    is_pymushra = any("wmtestid" in key or "responsesstimulus" in key for key in keys)
    has_mushra_ratings = any("ratingstimulus" in key or "responsesscore" in key for key in keys)
    if roles != _headers.WEBMUSHRA and has_mushra_ratings:
        return ValueError(
            f"{name} holds {'pymushra' if is_pymushra else 'webMUSHRA'}'s results, which name no "
            "audio files. Give the test's config too: `skpercept evaluate` and `skpercept train` "
            "take --config test.yaml, and load_ratings takes config="
        )
    if is_pymushra:
        return ValueError(
            f"{name} is from pymushra, but only its CSV export of MUSHRA pages can be read, which "
            "has the columns wm_id, responses_stimulus and responses_score"
        )
    if any("sessiontestid" in key and "ratingscore" not in key for key in keys):
        return ValueError(f"{name} is from webMUSHRA, but only mushra.csv's ratings can be read")
    start = ",".join(rows[0].cells)[:80]
    wanted = ("columns " if len(roles) > 1 else "column ") + " and ".join(map(repr, roles))
    return ValueError(
        f"{name}: no header names the {wanted}, separated by commas, "
        f"semicolons or tabs. Row {rows[0].number} starts {start!r}"
        + (". A config is only for webMUSHRA's mushra.csv" if roles == _headers.WEBMUSHRA else "")
    )


def _trimmed(texts: list[str]) -> list[str]:
    """Return a row without the blank cells at its end."""
    end = len(texts)
    # A spreadsheet can pad each row with thousands of blank cells, so they are tested in blocks.
    for n_cells in (1000, 30, 1):
        # DOS ends a file that it has joined with Ctrl-Z.
        while end >= n_cells and not "".join(texts[end - n_cells : end]).strip().strip("\x1a"):
            end -= n_cells
    return texts[:end]


def _data_rows(table: Table, rows: Iterator[tuple[int, list[str]]], ragged: bool) -> Iterator[Row]:
    width, is_empty = len(table.header), True
    for number, texts in rows:
        if table.separator is None:
            _note_unsaved(table, number, texts[:width])
        texts = _trimmed(texts)
        if texts in ([], ["```"]):
            continue
        # Tables that were joined end to end repeat the header, and its byte-order mark.
        is_repeat = len(texts) == width and all(
            text.lstrip("\ufeff").strip() == title
            for text, title in zip(texts, table.header, strict=True)
        )
        if is_repeat and not ragged:
            continue
        row = Row(number, texts if ragged else (texts + [""] * width)[:width])
        # A note beside a sheet's table moves nothing, but in text an extra cell shifts the rest.
        if len(texts) > width and table.separator is not None and not ragged:
            raise table.error(
                row,
                f"{len(texts)} cells, but the header has {width}. A name or a number that "
                f"holds {table.separator!r} needs quotation marks around it",
            )
        is_empty = False
        yield row
    if is_empty:
        raise ValueError(f"{table.name} has no rows below its header")


def _note_unsaved(table: Table, number: int, texts: list[str]) -> None:
    """Refuse a formula with no value where it names a pair or a clip. Others may never be read."""
    for column, cause in _workbook.uncalculated_cells(table.name, number, texts).items():
        if column not in table.unsaved:
            title = table.header[column : column + 1]
            if any(_headers.matching(title, names) for names in _headers.NAMES.values()):
                raise ValueError(cause)
            table.unsaved[column] = cause
