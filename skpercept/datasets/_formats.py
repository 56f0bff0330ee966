"""Turning a file into rows of text: size limits, text encodings, CSV, JSON Lines and xlsx."""

import codecs
import csv
import io
import json
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from itertools import dropwhile, islice
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from skpercept._utils import Message, explain_os_errors, first_few, short_name
from skpercept.datasets._cells import WEBMUSHRA_ROLES, is_header

if TYPE_CHECKING:
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet as Sheet

TextRows: TypeAlias = Iterator[tuple[int, list[str]]]  # Each row's number, and its cells.

# The largest table that is read. docs/tables.md states these limits.
MAX_BYTES = 500_000_000  # For a workbook, this is after unpacking, and without its pictures.
MAX_ROWS = 5_000_000
MAX_COLUMNS = 1_000
MAX_CELLS = 100_000_000  # Empty cells count too.
MAX_LINE_LENGTH = 1_000_000  # In characters.
MAX_ROWS_ABOVE_HEADER = 100
MAX_WORKBOOK_ROWS = 2**20  # This is the limit of Excel.


def too_large(name: str, limit: str, kind: str = "table") -> ValueError:
    """Return the error for a file that is beyond a limit."""
    remedy = "save it as CSV" if kind == "workbook" else "split it"
    return ValueError(f"{name} is beyond the limit of {limit} for a {kind}; {remedy}")


def read_bytes(path: Path, name: str, *, kind: str, max_bytes: int) -> bytes:
    """Return the content of a file or a pipe. ``kind`` says what it is, for error messages."""
    error = too_large(name, f"{max_bytes // 10**6} MB", kind)
    blocks, n_bytes = [], 0
    with explain_os_errors(f"Cannot read the {kind} {name}"):
        if path.stat().st_size > max_bytes:
            raise error
        with path.open("rb") as file:
            while block := file.read(10**6):  # The size of a pipe is not known in advance.
                blocks.append(block)
                n_bytes += len(block)
                if n_bytes > max_bytes:
                    raise error
    return b"".join(blocks)


# Text encodings

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # This comes first, because it starts with UTF-16's mark.
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# What is tried for text that is not Unicode, in order. ``_decode_as`` explains the first two.
_GUESSES = (
    *("western", "bytes"),
    *(f"cp{number}" for number in (*range(1250, 1259), 874, 932, 936, 949, 950, 437, 850, 866)),
    "mac_roman",
)
# From the surrogates that stand for bytes that are not UTF-8, to those bytes in Windows-1252.
_SURROGATES_TO_WESTERN = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}
# Each guess costs a search for the files that the table names, so it is made on a sample.
_N_LINES_SAMPLED = 200
_MAX_SAMPLE_BYTES = 1_000_000


def decode(
    data: bytes,
    *,
    name: str,
    encoding: str | None = None,
    files_found: Callable[[str], frozenset[str]] = lambda sample: frozenset(),
    advice: Mapping[str, str] | None = None,
) -> str:
    """Return the text of the file called ``name``.

    A byte-order mark takes precedence over ``encoding``. Without either, text that is not Unicode
    is read in the code page under which the most audio files exist. For that, ``files_found``
    takes a decoded sample, and returns the existing files with non-ASCII names that it lists.
    If none is found, the text is read as Windows-1252, with a warning. ``advice`` tells the user
    how to choose the encoding.
    """
    marked = (codec for mark, codec in _BYTE_ORDER_MARKS.items() if data.startswith(mark))
    known = next(marked, None) or encoding or _detect_utf16(data)
    try:
        return data.decode(known or "utf-8").lstrip("\ufeff")
    except LookupError:
        raise ValueError(f"Cannot read {name}: {encoding!r} is not a text encoding") from None
    except UnicodeDecodeError as error:
        before = data[: error.start].decode(known or "utf-8", "replace")
        place = f"{name}, row {_check_lines(before, name) + 1}"
        if known:
            raise ValueError(f"{place}: the text is not valid {known} ({error.reason})") from None
    _check_lines(data.decode("latin-1"), name)  # Before the slow search for the code page.
    return _guess_code_page(data.removeprefix(codecs.BOM_UTF8), place, files_found, advice)


def _detect_utf16(data: bytes) -> str | None:
    """Recognise UTF-16 without a mark. Tables are mostly ASCII, so every other byte is zero."""
    even, odd = data[0:400:2], data[1:400:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 > odd.count(0):
        return "utf-16-be"
    return None


def _guess_code_page(
    data: bytes,
    place: str,
    files_found: Callable[[str], frozenset[str]],
    advice: Mapping[str, str] | None,
) -> str:
    """Decode text that is not UTF-8. ``place`` names the first row that shows this."""
    lines = data.splitlines(keepends=True)
    later_non_ascii = (line for line in lines[_N_LINES_SAMPLED:] if not line.isascii())
    sample = b""
    for line in [*lines[:_N_LINES_SAMPLED], *islice(later_non_ascii, _N_LINES_SAMPLED)]:
        if len(sample) < _MAX_SAMPLE_BYTES:
            sample += line
    text_by_files: dict[frozenset[str], str] = {}  # From the first guess that finds those files.
    for guess in _GUESSES:
        with suppress(UnicodeDecodeError):
            found = files_found(_decode_as(sample, guess))
            if found not in text_by_files:
                text_by_files[found] = _decode_as(data, guess)
    most_found = max(map(len, text_by_files))
    best = [found for found in text_by_files if len(found) == most_found]
    if len(best) > 1:
        one, other = min(best[0] - best[1]), min(best[1] - best[0])
        problem = (
            f"{place}: the text is not UTF-8, and could name {one!r} or {other!r}. Save the file "
            "as UTF-8."
        )
        raise ValueError(Message(problem, advice))
    if most_found == 0:
        problem = (
            f"{place}: the text is not UTF-8, and was read in the encoding Windows-1252. If names "
            "look wrong, save the file as UTF-8."
        )
        warnings.warn(Message(problem, advice), stacklevel=2)
    return text_by_files[best[0]]


def _decode_as(data: bytes, guess: str) -> str:
    if guess == "bytes":  # The table lists files whose names on disk are not UTF-8 either.
        return data.decode("utf-8", "surrogateescape")
    if guess == "western":  # Windows-1252, or UTF-8 that was later edited in that code page.
        return _decode_as(data, "bytes").translate(_SURROGATES_TO_WESTERN)
    return data.decode(guess)


# CSV and TSV

_LINE = re.compile(r"[^\r\n]+(?:\r\n?|\n)?|\r\n?|\n")
_SEPARATORS = ",;\t|"
_MAX_HEADER_LENGTH = 200_000  # In characters. Only this much is read of each possible header.

# A whole cell in quotation marks, between commas or line ends. In standard CSV, each quotation mark
# inside it is doubled. PHP's fputcsv does not double one that follows a backslash (PHP bug 50686).
_STANDARD_QUOTED_CELL = re.compile(r'(?<![^,\r\n])"[^"]*(?:""[^"]*)*"(?![^,\r\n])')
_PHP_QUOTED_CELL = re.compile(
    r'(?<![^,\r\n])"(?P<php>[^"]*(?:(?:(?<=\\)"|(?<!\\)"")[^"]*)*)"(?![^,\r\n])'
    # PHP's form is ambiguous where a cell ends with a backslash. The right end is the one after
    # which the next quotation mark opens a cell.
    r'(?=[^"]*(?:(?<=[,\r\n])"|\Z))'
    f"|{_STANDARD_QUOTED_CELL.pattern}"
)


def read_csv_rows(text: str, name: str, roles: Sequence[str]) -> tuple[str, TextRows]:
    """Return the separator of a CSV text, and each row with the number of its first line.

    The separator is the one under which one of the first lines is a header for the ``roles``.
    """
    n_lines = _check_lines(text, name)
    top = list(islice(_LINE.finditer(text), MAX_ROWS_ABOVE_HEADER + 1))
    for n_above, line in enumerate(top):
        start = text[line.start() : line.start() + _MAX_HEADER_LENGTH]
        for separator in _SEPARATORS:
            try:
                cells = next(
                    csv.reader(lines_of(start), delimiter=separator, skipinitialspace=True)
                )
            except csv.Error:
                continue
            if not is_header(cells[:MAX_COLUMNS], roles):
                continue
            # Short rows will be filled up to the width of the header.
            width = len(list(dropwhile(lambda cell: not cell.strip(), reversed(cells))))
            if max(text.count(separator), (n_lines - 1) * width) > MAX_CELLS:
                raise too_large(name, f"{MAX_CELLS:,} cells")
            keep_spaces = False
            if roles == WEBMUSHRA_ROLES:
                # A space at the start of a name can stand for a "+". It is only padding in a file
                # whose header has such spaces too.
                keep_spaces = f"{separator} " not in line[0]
                if separator == ",":
                    text = _repair_php_quoting(text)
            return separator, _parse_rows(text, name, separator, n_above, keep_spaces)
    # There is no header. The caller says so, and quotes the first line.
    return ",", enumerate(([line[0].strip()] for line in top), start=1)


def _check_lines(text: str, name: str) -> int:
    """Return the number of line ends, after refusing too many lines or a line that is too long."""
    n_lines = text.count("\n")
    if "\r" in text:
        n_lines += text.count("\r") - text.count("\r\n")
    if n_lines > MAX_ROWS + MAX_ROWS_ABOVE_HEADER:
        raise too_large(name, f"{MAX_ROWS:,} rows")
    # Each step jumps to the last line end within reach, so the lines are not visited one by one.
    start = 0
    while len(text) - start > MAX_LINE_LENGTH:
        reach = start + MAX_LINE_LENGTH + 1
        start = 1 + max(text.rfind("\n", start, reach), text.rfind("\r", start, reach))
        if start == 0:
            raise too_large(name, f"{MAX_LINE_LENGTH:,} characters in a line")
    return n_lines


def _repair_php_quoting(text: str) -> str:
    r"""Return the CSV that PHP wrote as standard CSV. Text that is standard already is unchanged.

    >>> print(_repair_php_quoting(r'1,"a \"tinny\" one","C:\",2'))
    1,"a \""tinny\"" one","C:\",2
    """
    if '\\"' not in text or '"' not in _STANDARD_QUOTED_CELL.sub("", text):
        return text

    def repair(cell: re.Match[str]) -> str:
        if cell["php"] is None:
            return cell[0]
        content = cell["php"].replace('\\"', '\\""')
        return f'"{content}"'

    return _PHP_QUOTED_CELL.sub(repair, text)


def lines_of(text: str) -> Iterator[str]:
    """Yield the lines. ``str.splitlines`` would also split a name that contains a form feed."""
    return (match.group() for match in _LINE.finditer(text))


def _parse_rows(text: str, name: str, separator: str, n_above: int, keep_spaces: bool) -> TextRows:
    lines = lines_of(text)
    # The lines above the header are a title, which does not have to be valid CSV.
    for number, line in enumerate(islice(lines, n_above), start=1):
        yield number, line.split(separator, MAX_COLUMNS)
    # Without ``strict``, a quotation mark that is never closed would hide the rows below it.
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=not keep_spaces, strict=True)
    number = n_above + 1
    try:
        for cells in reader:
            if cells:
                yield number, cells
            number = n_above + reader.line_num + 1
    except csv.Error as error:
        raise ValueError(
            f"{name}, row {number}: a quotation mark is unpaired or misplaced, "
            f"or a cell is too long ({error})"
        ) from None


# JSON Lines

_JSON_OBJECT_START = re.compile(r'\s*\{\s*"')


def is_json_lines(text: str) -> bool:
    """Return whether a text starts with a JSON object."""
    return _JSON_OBJECT_START.match(text) is not None


def read_json_rows(text: str, name: str, roles: Sequence[str]) -> TextRows:
    """Yield a header with the keys of all lines, and then each line's values under those keys."""
    _check_lines(text, name)
    keys: dict[str, None] = {}
    for n_rows, (_, record) in enumerate(_json_records(text, name), start=1):
        keys.update(dict.fromkeys(record))
        if n_rows * len(keys) > MAX_CELLS:
            raise too_large(name, f"{MAX_CELLS:,} cells")
    header = list(keys)
    if not is_header(header, roles):
        raise ValueError(
            f"{name}: each line needs the keys {' and '.join(map(repr, roles))}, but the keys are "
            f"{short_name(first_few(header, 10))}"
        )
    yield 0, header
    for number, record in _json_records(text, name):
        values = (record.get(key) for key in header)
        yield number, ["" if value is None else str(value) for value in values]


def _json_records(text: str, name: str) -> Iterator[tuple[int, dict[str, object]]]:
    # Numbers stay as they were written, like the cells of any other table.
    decoder = json.JSONDecoder(parse_float=str, parse_int=str, object_pairs_hook=_unique_keys)
    for number, line in enumerate(lines_of(text), start=1):
        if not line.strip():
            continue
        problem = f"{name}, row {number}: each line must be one whole JSON object"
        try:
            record = decoder.decode(line.lstrip("\ufeff"))  # Joined files repeat the mark.
        except (ValueError, RecursionError) as error:
            raise ValueError(f"{problem} ({getattr(error, 'msg', error)})") from None
        if not isinstance(record, dict):
            raise ValueError(problem)
        yield number, record


def _unique_keys(items: list[tuple[str, object]]) -> dict[str, object]:
    record = dict(items)
    if len(record) < len(items):
        raise ValueError("a key is given twice")
    return record


# Workbooks

_FORMULA_ELEMENT = re.compile(rb"<(?:\w{1,20}:)?f[\s/>]")
# A program that cannot calculate formulas sets this flag, and saves nothing or 0 as their values.
_NEVER_CALCULATED = re.compile(rb"fullCalcOnLoad=.(?:1|true)")


class _UncalculatedCell(str):
    """The empty text of a formula whose value is not saved in the workbook."""


def uncalculated_cells(name: str, row_number: int, texts: Sequence[str]) -> dict[int, str]:
    """Return a message for each column in which this row has a formula with no saved value."""
    columns = [column for column, text in enumerate(texts) if isinstance(text, _UncalculatedCell)]
    if not columns:
        return {}
    from openpyxl.utils import get_column_letter

    return {
        column: f"{name}, cell {get_column_letter(column + 1)}{row_number}: the formula has no "
        "saved value. Recalculate and save the workbook in a spreadsheet program, or write plain "
        "values"
        for column in columns
    }


def read_workbook_rows(data: bytes, name: str, roles: Sequence[str]) -> TextRows:
    """Yield the number and the cells of each row of the visible sheet that has a header."""
    import openpyxl

    has_formulas, never_calculated = _inspect_archive(data, name)
    with _explain_damage(name):
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        visible = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
        sheets = [sheet for sheet in visible if _has_header(sheet, roles)] or [visible[0]]
        if has_formulas:
            # The first view of the workbook has the saved values. Only this second view tells a
            # formula with no value from an empty cell.
            formulas = openpyxl.load_workbook(io.BytesIO(data), read_only=True)[sheets[0].title]
            rows = _rows_with_formulas(sheets[0], formulas, never_calculated)
        else:
            rows = map(_texts, _all_rows(sheets[0]))
    if len(sheets) > 1:
        titles = " and ".join(repr(sheet.title) for sheet in sheets)
        raise ValueError(
            f"{name}: the sheets {titles} each hold a table; hide or remove all but one"
        )
    number = n_cells = widest = 0
    while True:
        # Rows are read in blocks, so that warnings are not silenced while the caller runs.
        with _explain_damage(name):
            block = list(islice(rows, 100))
        if not block:
            return
        for texts in block:
            number += 1
            if texts:  # A short row will be filled up to the width of the header.
                widest = max(widest, min(len(texts), MAX_COLUMNS))
                n_cells += max(len(texts), widest)
            if number > MAX_WORKBOOK_ROWS:
                raise too_large(name, f"{MAX_WORKBOOK_ROWS:,} rows", "workbook")
            if n_cells > MAX_CELLS:
                raise too_large(name, f"{MAX_CELLS:,} cells", "workbook")
            yield number, texts


def _inspect_archive(data: bytes, name: str) -> tuple[bool, bool]:
    """Check a workbook's size. Return whether it has formulas, and whether they never ran."""
    with _explain_damage(name), zipfile.ZipFile(io.BytesIO(data)) as archive:
        parts = [part for part in archive.infolist() if "/media/" not in part.filename]
        if sum(part.file_size for part in parts) <= MAX_BYTES:
            sheets = [part for part in parts if "sheet" in part.filename.lower()]
            settings = [part for part in parts if part.filename.endswith("workbook.xml")]

            def contain(pattern: re.Pattern[bytes], parts: list[zipfile.ZipInfo]) -> bool:
                return any(pattern.search(archive.read(part)) for part in parts)

            # If the sheets have unusual names, it is safe to assume that there are formulas.
            has_formulas = not sheets or contain(_FORMULA_ELEMENT, sheets)
            return has_formulas, contain(_NEVER_CALCULATED, settings)
    limit = f"{MAX_BYTES // 10**6} MB, after unpacking,"
    raise too_large(name, limit, "workbook")


@contextmanager
def _explain_damage(name: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # openpyxl warns of styles and extensions, not values.
            yield
    except Exception as error:  # The zip and XML readers raise errors of many types.
        raise ValueError(
            f"{name} is damaged or is not an xlsx workbook ({error}); save it as xlsx or CSV"
        ) from error


def _has_header(sheet: "Sheet", roles: Sequence[str]) -> bool:
    top = islice(_all_rows(sheet), MAX_ROWS_ABOVE_HEADER + 1)
    return any(is_header(_texts(row[:MAX_COLUMNS]), roles) for row in top)


def _all_rows(sheet: "Sheet") -> Iterator[Sequence[Any]]:
    sheet.reset_dimensions()  # Some programs declare too few rows, and the rest would be lost.
    return iter(sheet.iter_rows())


def _texts(row: Sequence[Any]) -> list[str]:
    return ["" if cell.value is None else str(cell.value) for cell in row]


def _rows_with_formulas(
    values: "Sheet", formulas: "Sheet", never_calculated: bool
) -> Iterator[list[str]]:
    """Yield each row's text, with an ``_UncalculatedCell`` for each formula that has no value."""
    for row, formula_row in zip(_all_rows(values), _all_rows(formulas), strict=True):
        texts = _texts(row)
        for column in [i for i, cell in enumerate(formula_row) if cell.data_type == "f"]:
            cell = row[column]
            if never_calculated:
                has_value = cell.value not in (None, 0)
            else:  # A formula whose result is empty text has no value either, but has that type.
                has_value = cell.value is not None or cell.data_type == "str"
            if not has_value:
                texts[column] = _UncalculatedCell()
        yield texts
