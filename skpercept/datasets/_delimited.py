"""The rows of CSV and TSV text."""

import csv
import re
from collections.abc import Iterator, Sequence
from itertools import islice

from skpercept.datasets import _headers, _limits

_LINE = re.compile(r"[^\r\n]*(?:\r\n?|\n)|[^\r\n]+")
_SEPARATORS = ",;\t|"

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


def read_rows(
    text: str, name: str, roles: Sequence[str]
) -> tuple[str, Iterator[tuple[int, list[str]]]]:
    """The separator that reveals a header, and every row with the number of its first line."""
    if text.count("\n") > _limits.MAX_ROWS + _limits.MAX_ROWS_ABOVE_HEADER:
        raise _limits.too_large(name, f"{_limits.MAX_ROWS:,} rows")
    top = list(islice(_lines(text), _limits.MAX_ROWS_ABOVE_HEADER + 1))
    for start in range(len(top)):
        for separator in _SEPARATORS:
            try:
                cells = next(csv.reader(top[start:], delimiter=separator, skipinitialspace=True))
            except csv.Error:
                continue
            if _headers.is_header(cells[: _limits.MAX_COLUMNS], roles):
                keep_spaces = False
                if roles == _headers.WEBMUSHRA:
                    # A space at the start of a name can stand for a "+". It is only padding in a
                    # file whose header has such spaces too.
                    keep_spaces = f"{separator} " not in top[start]
                    if separator == ",":
                        text = _repair_php_quoting(text)
                return separator, _rows(text, name, separator, start, keep_spaces)
    return ",", enumerate(([line.strip()] for line in top), start=1)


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


def _lines(text: str) -> Iterator[str]:
    # str.splitlines would also split at characters that a file name may hold.
    return (match.group() for match in _LINE.finditer(text))


def _rows(
    text: str, name: str, separator: str, n_above: int, keep_spaces: bool
) -> Iterator[tuple[int, list[str]]]:
    lines = _lines(text)
    # A title need not be valid CSV.
    for number, line in enumerate(islice(lines, n_above), start=1):
        yield number, line.split(separator)
    # Without `strict`, a quote that never closes would swallow the rows below it.
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=not keep_spaces, strict=True)
    number = n_above + 1
    try:
        for cells in reader:
            yield number, cells
            number = n_above + reader.line_num + 1
    except csv.Error as error:
        raise ValueError(
            f"{name}, row {number}: a quotation mark is unpaired or misplaced, "
            f"or a cell is too long ({error})"
        ) from None
