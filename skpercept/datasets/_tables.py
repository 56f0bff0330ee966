"""Reading a table: finding its header, and reading its columns as paths, labels or numbers."""

import os
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from skpercept._utils import key, matching, short_name
from skpercept.datasets import _formats
from skpercept.datasets._cells import (
    COLUMN_NAMES,
    PAIR_ROLES,
    WEBMUSHRA_ROLES,
    columns_with_role,
    is_file,
    is_header,
    to_label,
    to_number,
    to_path,
    without_typing_slips,
)
from skpercept.datasets._folders import has_audio_suffix

NO_VALUE = ("", "na", "nan", "none", "null", "div0")  # The keys of cells that stand for no number.

_XLSX_SIGNATURE = b"PK\x03\x04"
_XLS_SIGNATURE = b"\xd0\xcf\x11\xe0"
_ENCODING_ADVICE = {
    "--encoding": "Or name its encoding, as in --encoding cp1251, or with encoding= in Python."
}
_COULD_BE_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2}(?P<mark>[.,])[0-9]{3}")


class Row(NamedTuple):
    """A row's number, as an editor or a spreadsheet shows it, and the text of its cells."""

    number: int
    cells: list[str]


@dataclass
class Table:
    """An open table. Its ``rows`` can be iterated once, and each is parsed when it is reached."""

    name: str
    folder: Path  # Relative paths in the table start here.
    header: list[str]
    rows: Iterator[Row]
    separator: str | None  # None for a workbook and for JSON Lines.
    # A message for each column in which a row that was read has a formula with no saved value.
    uncalculated: dict[int, str] = field(default_factory=dict)

    def error(self, row: Row, cause: str) -> ValueError:
        """Return an error that names the table and the row."""
        return ValueError(f"{self.name}, row {row.number}: {cause}")

    def column(self, role: str) -> int | None:
        """Return the position of the column with a role of ``COLUMN_NAMES``, or None.

        A column with the role's documented name is preferred to one with a synonym.
        """
        names = COLUMN_NAMES[role]
        found = matching(self.header, names[:1]) or matching(self.header, names)
        if len(found) > 1:
            raise ValueError(
                f"{self.name}: the columns {self.titles(found)} could each be {role!r}; "
                "give that name to one of them only"
            )
        return found[0] if found else None

    def titles(self, columns: Sequence[int]) -> str:
        """Return the headers of some columns, as text for a message."""
        return ", ".join(repr(self.header[column]) for column in columns)

    def pair_columns(self) -> tuple[int, int]:
        """Return the positions of the reference's and the test's columns."""
        reference, test = self.column("reference"), self.column("test")
        assert reference is not None and test is not None  # The header was recognised by them.
        return reference, test


def read_table(
    path: str | os.PathLike[str], *, encoding: str | None = None, roles: Sequence[str] = PAIR_ROLES
) -> Table:
    """Open a CSV, TSV, JSON Lines or xlsx table that has a column for each of the ``roles``.

    The file's content decides the format, not its extension. Empty rows, a title above the header
    and repeats of the header are skipped. Every other row is returned with one cell for each
    column of the header, or raises ``ValueError``.

    In webMUSHRA's results, the number of cells really varies. Those rows are returned as they are,
    together with any further headers.
    """
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"A table is given by its file's path, not as a {type(path).__name__}.")
    name, file = os.fspath(path), Path(path)
    data = _formats.read_bytes(file, short_name(name), kind="table", max_bytes=_formats.MAX_BYTES)
    # A table that comes through a pipe has no folder of its own.
    is_piped = not file.is_file() or file.parent in (Path("/dev"), Path("/dev/fd"))
    folder = Path.cwd() if is_piped else file.absolute().parent
    if data.startswith(_XLS_SIGNATURE):
        raise ValueError(f"{name} is an xls or password-protected workbook; save it as xlsx or CSV")
    if data.startswith(_XLSX_SIGNATURE):
        rows = _formats.read_workbook_rows(data, name, roles)
        return _make_table(name, folder, roles, None, rows)
    text = _formats.decode(
        data,
        name=name,
        encoding=encoding,
        files_found=lambda sample: _existing_non_ascii_files(sample, name, folder, roles),
        advice=_ENCODING_ADVICE,
    )
    return _table_from_text(text, name, folder, roles)


def _table_from_text(text: str, name: str, folder: Path, roles: Sequence[str]) -> Table:
    if _formats.is_json_lines(text):
        return _make_table(name, folder, roles, None, _formats.read_json_rows(text, name, roles))
    separator, rows = _formats.read_csv_rows(text, name, roles)
    return _make_table(name, folder, roles, separator, rows)


def _existing_non_ascii_files(
    text: str, name: str, folder: Path, roles: Sequence[str]
) -> frozenset[str]:
    """Return the files that exist among those that a table lists with non-ASCII names."""
    listed: set[str] = set()
    with suppress(ValueError):  # A fault of the table is reported when the whole of it is read.
        table = _table_from_text(text, name, folder, roles)
        columns = [column for column in map(table.column, PAIR_ROLES) if column is not None]
        for row in table.rows:
            listed.update(row.cells[column] for column in columns)
    paths = (to_path(cell, folder) for cell in listed if not cell.isascii())
    return frozenset(path for path in paths if is_file(folder / path))


def _make_table(
    name: str, folder: Path, roles: Sequence[str], separator: str | None, rows: _formats.TextRows
) -> Table:
    header_row, rows_above = _find_header(name, roles, rows)
    header = [text.strip() for text in _without_blank_end(header_row.cells)]
    if len(header) > _formats.MAX_COLUMNS:
        raise _formats.too_large(name, f"{_formats.MAX_COLUMNS:,} columns")
    table = Table(name, folder, header, iter(()), separator)
    for row in rows_above:
        if sum(has_audio_suffix(text.strip().strip('"')) for text in row.cells) > 1:
            cause = f"this pair is above the header, which is in row {header_row.number}"
            raise table.error(row, cause)
    table.rows = _data_rows(table, rows, any_width=roles == WEBMUSHRA_ROLES)
    return table


def _find_header(name: str, roles: Sequence[str], rows: _formats.TextRows) -> tuple[Row, list[Row]]:
    """Consume the rows up to the header. Return it, and the rows above it that are not blank."""
    rows_above: list[Row] = []
    uncalculated_above: list[str] = []
    for number, texts in islice(rows, _formats.MAX_ROWS_ABOVE_HEADER + 1):
        uncalculated = list(_formats.uncalculated_cells(name, number, texts).values())
        if is_header(texts[: _formats.MAX_COLUMNS], roles):
            if uncalculated:
                raise ValueError(uncalculated[0])
            return Row(number, texts), rows_above
        uncalculated_above += uncalculated
        if _without_blank_end(texts):
            rows_above.append(Row(number, texts[: _formats.MAX_COLUMNS]))
    if uncalculated_above:  # That formula may be the missing name of a column.
        raise ValueError(uncalculated_above[0])
    raise _no_header_error(name, roles, rows_above)


def _no_header_error(name: str, roles: Sequence[str], rows: list[Row]) -> ValueError:
    """Return an error that says what a file with no suitable header seems to be."""
    if not rows:
        return ValueError(f"{name} is empty")
    lines = [key("".join(row.cells)[:10_000]) for row in rows]
    is_pymushra = any("wmtestid" in line or "responsesstimulus" in line for line in lines)
    has_mushra_ratings = any("ratingstimulus" in line or "responsesscore" in line for line in lines)
    if roles != WEBMUSHRA_ROLES and has_mushra_ratings:
        server = "pymushra" if is_pymushra else "webMUSHRA"
        return ValueError(
            f"{name} holds {server}'s results, which name no audio files. They can be read only "
            "with the test's config, as in `skpercept evaluate RESULTS --config test.yaml`, or "
            "with config= for load_ratings"
        )
    if is_pymushra:
        return ValueError(
            f"{name} is from pymushra, but only its CSV export of MUSHRA pages can be read, which "
            "has the columns wm_id, responses_stimulus and responses_score"
        )
    if any("sessiontestid" in line and "ratingscore" not in line for line in lines):
        return ValueError(f"{name} is from webMUSHRA, but only mushra.csv's ratings can be read")
    if any(_formats.is_json_lines(row.cells[0].lstrip("[")) or row.cells == ["{"] for row in rows):
        return ValueError(
            f"{name} seems to be JSON, but only JSON Lines can be read. Write one whole object on "
            "each line, and nothing else"
        )
    noun = "columns" if len(roles) > 1 else "column"
    first_row = ",".join(rows[0].cells)[:80]
    message = (
        f"{name}: no header names the {noun} {' and '.join(map(repr, roles))}, separated by "
        f"commas, semicolons or tabs. Row {rows[0].number} starts {first_row!r}"
    )
    if roles == WEBMUSHRA_ROLES:
        message += ". A config is only for webMUSHRA's mushra.csv, or for pymushra's CSV export"
    return ValueError(message)


def _without_blank_end(texts: list[str]) -> list[str]:
    """Return a row without the blank cells at its end."""
    end = len(texts)
    # A spreadsheet can pad each row with thousands of blank cells, so they are tested in blocks.
    for n_cells in (1000, 30, 1):
        # Ctrl-Z counts as blank, because the copy command of Windows ends a joined file with it.
        while end >= n_cells and not "".join(texts[end - n_cells : end]).strip().strip("\x1a"):
            end -= n_cells
    return texts[:end]


def _data_rows(table: Table, rows: _formats.TextRows, *, any_width: bool) -> Iterator[Row]:
    """Yield the rows below the header, as ``read_table`` describes them."""
    width, has_rows = len(table.header), False
    for number, texts in rows:
        if table.separator is None:
            _record_uncalculated(table, number, texts[:width])
        texts = _without_blank_end(texts)
        if texts in ([], ["```"]):  # The second ends a table that was copied from Markdown.
            continue
        if not any_width:
            if _repeats_header(texts, table.header):
                continue
            # In a workbook, an extra cell is just a note beside the table. In a text file, it may
            # have shifted the other cells of its row.
            if len(texts) > width and table.separator is not None:
                raise table.error(
                    Row(number, texts),
                    f"{len(texts)} cells, but the header has {width}. A name or a number that "
                    f"holds {table.separator!r} needs quotation marks around it",
                )
            texts = texts[:width] + [""] * (width - len(texts))
        has_rows = True
        yield Row(number, texts)
    if not has_rows:
        raise ValueError(f"{table.name} has no rows below its header")


def _repeats_header(texts: list[str], header: list[str]) -> bool:
    """Tables that were joined end to end repeat the header, perhaps with a byte-order mark."""
    if len(texts) != len(header):
        return False
    cells = zip(texts, header, strict=True)
    return all(text.lstrip("\ufeff").strip() == title for text, title in cells)


def _record_uncalculated(table: Table, number: int, texts: list[str]) -> None:
    """Note a row's formulas that have no saved value.

    Such a formula is an error at once in a column that has a role. In another column, it matters
    only if that column is read later.
    """
    for column, cause in _formats.uncalculated_cells(table.name, number, texts).items():
        if column not in table.uncalculated:
            if any(columns_with_role([table.header[column]], role) for role in COLUMN_NAMES):
                raise ValueError(cause)
            table.uncalculated[column] = cause


def read_pairs(table: Table, rows: Sequence[Row]) -> list[tuple[str, str]]:
    """Return the absolute paths of each row's reference and test."""
    reference, test = table.pair_columns()

    def absolute_path(row: Row, column: int) -> str:
        path = to_path(row.cells[column], table.folder)
        if not path:
            text = ", ".join(cell for cell in row.cells if cell.strip())[:60]
            raise table.error(
                row,
                f"{table.header[column]!r} is empty in the row {text!r}. Each row needs two "
                "files; remove any rows of totals, units or notes",
            )
        return str(table.folder / path)

    return [(absolute_path(row, reference), absolute_path(row, test)) for row in rows]


def read_labels(table: Table, rows: Sequence[Row], role: str) -> list[str] | None:
    """Return each row's "group" or "condition", or None if that column is absent or blank."""
    column = table.column(role)
    if column is None:
        return None
    labels = [to_label(row.cells[column]) for row in rows]
    if not any(labels):
        return None
    if role == "group" and "" in labels:
        cause = f"{table.header[column]!r} is empty, but other rows have one"
        raise table.error(rows[labels.index("")], cause)
    seen: set[str] = set()
    first_spellings: dict[str, str] = {}
    for row, label in zip(rows, labels, strict=True):
        if label in seen:
            continue
        seen.add(label)
        first = first_spellings.setdefault(without_typing_slips(label), label)
        if label != first:
            warnings.warn(
                f"{table.name}, row {row.number}: the {role} {label!r} is spelled almost like "
                f"{first!r}, but counts as a different {role}",
                stacklevel=4,
            )
    return labels


def read_numbers(
    table: Table, rows: Sequence[Row], column: int, *, largest: float, optional: bool = False
) -> np.ndarray:
    """Return a column of numbers. If they are ``optional``, a blank or "n/a" gives NaN.

    ``largest`` is the greatest value that makes sense in this column. If it is below 1234, the
    cell "1,234" can only mean 1.234.
    """
    if column in table.uncalculated:
        raise ValueError(table.uncalculated[column])
    title = table.header[column]
    texts = [row.cells[column].strip() for row in rows]
    numbers = np.full(len(rows), np.nan)
    for index, (row, text) in enumerate(zip(rows, texts, strict=True)):
        number = to_number(text)
        if number is not None:
            numbers[index] = number
        elif not (optional and key(text) in NO_VALUE):
            found = f"{text[:80]!r}, which is not a finite number" if text else "empty"
            raise table.error(row, f"{title!r} is {found}; fill or remove the row")
    decimal_marks = _decimal_marks(texts, table.separator)
    for row, text, number in zip(rows, texts, numbers, strict=True):
        doubtful = _COULD_BE_THOUSANDS.fullmatch(text)
        if doubtful and doubtful["mark"] not in decimal_marks and abs(number) * 1000 <= largest:
            raise table.error(
                row,
                f"{title!r} is {text!r}, which could be {number:g} or {number * 1000:g}; write "
                "numbers with a decimal point and no thousands separator",
            )
    return numbers


def _decimal_marks(texts: list[str], separator: str | None) -> set[str]:
    """Return the characters that a column uses before decimals, as its other cells show."""
    unambiguous = "".join(text for text in texts if not _COULD_BE_THOUSANDS.fullmatch(text))
    if marks := {mark for mark in ".," if mark in unambiguous}:
        return marks
    # Spreadsheets separate cells by semicolons where the decimal mark is a comma.
    return {".", ","} if separator == ";" else {"."}
