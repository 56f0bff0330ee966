"""Reading the rows of an xlsx workbook as text."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from typing import TYPE_CHECKING, Any

from skpercept.datasets import _headers, _limits

if TYPE_CHECKING:
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet as Sheet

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


def read_workbook_rows(
    data: bytes, name: str, roles: Sequence[str]
) -> Iterator[tuple[int, list[str]]]:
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
                widest = max(widest, min(len(texts), _limits.MAX_COLUMNS))
                n_cells += max(len(texts), widest)
            if number > _limits.MAX_WORKBOOK_ROWS:
                raise _limits.too_large(name, f"{_limits.MAX_WORKBOOK_ROWS:,} rows", "workbook")
            if n_cells > _limits.MAX_WORKBOOK_CELLS:
                raise _limits.too_large(name, f"{_limits.MAX_WORKBOOK_CELLS:,} cells", "workbook")
            yield number, texts


def _inspect_archive(data: bytes, name: str) -> tuple[bool, bool]:
    """Check a workbook's size. Return whether it has formulas, and whether they never ran."""
    with _explain_damage(name), zipfile.ZipFile(io.BytesIO(data)) as archive:
        parts = [part for part in archive.infolist() if "/media/" not in part.filename]
        if sum(part.file_size for part in parts) <= _limits.MAX_WORKBOOK_BYTES:
            has_formulas = any(_FORMULA_ELEMENT.search(archive.read(part)) for part in parts)
            settings = [part for part in parts if part.filename.endswith("workbook.xml")]
            return has_formulas, any(_NEVER_CALCULATED.search(archive.read(p)) for p in settings)
    limit = f"{_limits.MAX_WORKBOOK_BYTES // 10**6} MB, after unpacking,"
    raise _limits.too_large(name, limit, "workbook")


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
    top = islice(_all_rows(sheet), _limits.MAX_ROWS_ABOVE_HEADER + 1)
    return any(_headers.is_header(_texts(row[: _limits.MAX_COLUMNS]), roles) for row in top)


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
