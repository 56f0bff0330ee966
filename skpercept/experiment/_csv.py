"""The tables that an experiment writes."""

import csv
import io
from collections.abc import Iterable

from skpercept.datasets import as_text


def csv_bytes(rows: Iterable[Iterable[object]], *, line_end: str = "\n") -> bytes:
    """A CSV file whose text stays text in a spreadsheet."""
    file = io.StringIO()
    csv.writer(file, lineterminator=line_end).writerows(
        [as_text(cell) if isinstance(cell, str) else cell for cell in row] for row in rows
    )
    text = file.getvalue()
    # Excel reads a file with no byte order mark in the local code page.
    return text.encode("ascii" if text.isascii() else "utf-8-sig", "backslashreplace")
