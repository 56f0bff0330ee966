"""The rows of an xlsx workbook."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from typing import TYPE_CHECKING

from skpercept.datasets import _headers, _limits

if TYPE_CHECKING:
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet as Sheet

# A program that cannot calculate sets this, and saves nothing or a 0 as each formula's value.
_NEVER_CALCULATED = re.compile(rb"fullCalcOnLoad=.(?:1|true)")


class _Unsaved(str):
    """The empty text of a formula whose value the workbook does not hold."""


def unsaved_cells(name: str, number: int, texts: Sequence[str]) -> dict[int, str]:
    """By column, a message about each formula in a row that has no value."""
    columns = [column for column, text in enumerate(texts) if isinstance(text, _Unsaved)]
    if not columns:
        return {}
    from openpyxl.utils import get_column_letter

    return {
        column: f"{name}, cell {get_column_letter(column + 1)}{number}: the formula has no saved "
        f"value. Recalculate and save the workbook in a spreadsheet program, or write plain values"
        for column in columns
    }


def read_rows(data: bytes, name: str, roles: Sequence[str]) -> Iterator[tuple[int, list[str]]]:
    """Every row, with its number, of the one visible sheet that has a header."""
    import openpyxl

    with _reading(name), zipfile.ZipFile(io.BytesIO(data)) as archive:
        n_bytes = sum(member.file_size for member in archive.infolist())
        parts = [part for part in archive.namelist() if part.endswith("workbook.xml")]
        uncalculated = n_bytes <= _limits.MAX_BYTES and any(
            _NEVER_CALCULATED.search(archive.read(part)) for part in parts
        )
    if n_bytes > _limits.MAX_BYTES:
        raise _limits.too_large(name, f"{_limits.MAX_BYTES // 10**6} MB, unpacked,")
    with _reading(name):
        # One view has the saved values, and only the other tells a formula from an empty cell.
        book, formulas = (
            openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=data_only)
            for data_only in (True, False)
        )
        visible = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
        sheets = [sheet for sheet in visible if _has_header(sheet, roles)] or [visible[0]]
    if len(sheets) > 1:
        titles = " and ".join(repr(sheet.title) for sheet in sheets)
        raise ValueError(
            f"{name}: the sheets {titles} each hold a table; hide or remove all but one"
        )
    rows = enumerate(_cells(sheets[0], formulas[sheets[0].title], uncalculated), start=1)
    while True:
        # In blocks, so that warnings are not silenced while the caller runs.
        with _reading(name):
            block = list(islice(rows, 1000))
        if not block:
            return
        yield from block


@contextmanager
def _reading(name: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # They concern styles and extensions, not values.
            yield
    except Exception as error:  # A damaged workbook raises whatever its zip and XML layers do.
        raise ValueError(
            f"{name} is damaged or is not an xlsx workbook ({error}); save it as xlsx or CSV"
        ) from error


def _has_header(sheet: "Sheet", roles: Sequence[str]) -> bool:
    top = islice(_cells(sheet, sheet, False), _limits.MAX_ROWS_ABOVE_HEADER + 1)
    return any(_headers.is_header(cells, roles) for cells in top)


def _cells(values: "Sheet", formulas: "Sheet", uncalculated: bool) -> Iterator[list[str]]:
    for sheet in (values, formulas):
        sheet.reset_dimensions()  # Some writers declare too few rows, and the rest would be lost.
    for row, written_row in zip(values.iter_rows(), formulas.iter_rows(), strict=True):
        texts = ["" if cell.value is None else str(cell.value) for cell in row]
        for column, (cell, written) in enumerate(zip(row, written_row, strict=True)):
            # A formula that gave empty text is saved with no value too, but typed as text.
            lacks_value = cell.value is None and (uncalculated or cell.data_type != "str")
            if written.data_type == "f" and (lacks_value or (uncalculated and cell.value == 0)):
                texts[column] = _Unsaved()
        yield texts
