"""Whole columns as paths, labels or numbers, with errors that name the row."""

import re
import warnings
from collections.abc import Sequence

import numpy as np

from skpercept.datasets import _cells, _headers
from skpercept.datasets._tables import Row, Table

_COULD_BE_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")
NO_VALUE = ("", "na", "nan", "none", "null", "div0")


def read_pairs(table: Table, rows: Sequence[Row]) -> list[tuple[str, str]]:
    """The absolute paths of each row's reference and test."""
    reference, test = table.pair_columns()

    def locate(row: Row, column: int) -> str:
        name = _cells.to_path(row.cells[column], table.folder)
        if not name:
            text = ", ".join(cell for cell in row.cells if cell.strip())[:60]
            raise table.error(
                row,
                f"{table.header[column]!r} is empty in the row {text!r}. Each row needs two "
                f"files; remove totals, units and notes",
            )
        return table.locate(name)

    return [(locate(row, reference), locate(row, test)) for row in rows]


def read_labels(table: Table, rows: Sequence[Row], role: str) -> list[str] | None:
    """The column for "group" or "condition"; None where it is absent or blank."""
    column = table.column(role)
    if column is None:
        return None
    labels = [_cells.to_label(row.cells[column]) for row in rows]
    if not any(labels):
        return None
    if role == "group" and "" in labels:
        cause = f"{table.header[column]!r} is empty, but other rows have one"
        raise table.error(rows[labels.index("")], cause)
    seen: set[str] = set()
    spellings: dict[str, str] = {}
    for row, label in zip(rows, labels, strict=True):
        if label in seen:
            continue
        seen.add(label)
        first = spellings.setdefault(_cells.folded(label), label)
        if label != first:
            warnings.warn(
                f"{table.name}, row {row.number}: the {role} {label!r} is spelled almost like "
                f"{first!r}, and counts as another {role}",
                stacklevel=4,
            )
    return labels


def read_numbers(
    table: Table, rows: Sequence[Row], column: int, *, largest: float, optional: bool = False
) -> np.ndarray:
    """A column of numbers. Where they are ``optional``, a blank or "n/a" gives NaN.

    ``largest`` is the greatest that makes sense, which can rule out reading 1,234 as 1234.
    """
    if column in table.unsaved:
        raise ValueError(table.unsaved[column])
    texts = [row.cells[column].strip() for row in rows]
    numbers = np.full(len(rows), np.nan)
    for index, (row, text) in enumerate(zip(rows, texts, strict=True)):
        number = _cells.to_number(text)
        if number is not None:
            numbers[index] = number
        elif not (optional and _headers.key(text) in NO_VALUE):
            found = f"{text[:80]!r}, which is not a finite number" if text else "empty"
            raise table.error(row, f"{table.header[column]!r} is {found}; fill or remove the row")
    plain = "".join(text for text in texts if not _COULD_BE_THOUSANDS.fullmatch(text))
    decimal_marks = {mark for mark in ".," if mark in plain}
    decimal_marks = decimal_marks or ({".", ","} if table.separator == ";" else {"."})
    for row, text, number in zip(rows, texts, numbers, strict=True):
        in_doubt = _COULD_BE_THOUSANDS.fullmatch(text) and text[-4] not in decimal_marks
        if in_doubt and abs(number) * 1000 <= largest:
            raise table.error(
                row,
                f"{table.header[column]!r} is {text!r}, which could be {number:g} or "
                f"{number * 1000:g}; write numbers with no thousands separator and a decimal point",
            )
    return numbers
