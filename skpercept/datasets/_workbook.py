"""The rows of an xlsx workbook."""

import io
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from typing import Any

from skpercept.datasets import _headers, _limits


def read_rows(data: bytes, name: str, roles: Sequence[str]) -> Iterator[tuple[int, list[str]]]:
    """Every row, with its number, of the one visible sheet that has a header."""
    import openpyxl

    with _reading(name), zipfile.ZipFile(io.BytesIO(data)) as archive:
        n_bytes = sum(member.file_size for member in archive.infolist())
    if n_bytes > _limits.MAX_BYTES:
        raise _limits.too_large(name, f"{_limits.MAX_BYTES // 10**6} MB, unpacked,")
    with _reading(name):
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        visible = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
        sheets = [sheet for sheet in visible if _has_header(sheet, roles)] or [visible[0]]
    if len(sheets) > 1:
        titles = " and ".join(repr(sheet.title) for sheet in sheets)
        raise ValueError(
            f"{name}: the sheets {titles} each hold a table; hide or remove all but one"
        )
    rows = enumerate(_cells(sheets[0]), start=1)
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


def _has_header(sheet: Any, roles: Sequence[str]) -> bool:
    top = islice(_cells(sheet), _limits.MAX_ROWS_ABOVE_HEADER + 1)
    return any(_headers.is_header(cells, roles) for cells in top)


def _cells(sheet: Any) -> Iterator[list[str]]:
    sheet.reset_dimensions()  # Some writers declare too few rows, and the rest would be lost.
    for values in sheet.iter_rows(values_only=True):
        yield ["" if value is None else str(value) for value in values]
