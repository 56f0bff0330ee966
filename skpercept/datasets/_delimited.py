"""The rows of CSV and TSV text."""

import csv
import re
from collections.abc import Iterator, Sequence
from itertools import dropwhile, islice

from skpercept.datasets import _headers, _limits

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


def read_rows(
    text: str, name: str, roles: Sequence[str]
) -> tuple[str, Iterator[tuple[int, list[str]]]]:
    """Return the separator of a CSV text, and each row with the number of its first line.

    The separator is the one under which one of the first lines is a header for the ``roles``.
    """
    n_lines = check_lines(text, name)
    top = list(islice(_LINE.finditer(text), _limits.MAX_ROWS_ABOVE_HEADER + 1))
    for n_above, line in enumerate(top):
        start = text[line.start() : line.start() + _MAX_HEADER_LENGTH]
        for separator in _SEPARATORS:
            try:
                cells = next(csv.reader(_lines(start), delimiter=separator, skipinitialspace=True))
            except csv.Error:
                continue
            if not _headers.is_header(cells[: _limits.MAX_COLUMNS], roles):
                continue
            # Short rows will be filled up to the width of the header.
            width = len(list(dropwhile(lambda cell: not cell.strip(), reversed(cells))))
            if max(text.count(separator), (n_lines - 1) * width) > _limits.MAX_CELLS:
                raise _limits.too_large(name, f"{_limits.MAX_CELLS:,} cells")
            keep_spaces = False
            if roles == _headers.WEBMUSHRA:
                # A space at the start of a name can stand for a "+". It is only padding in a file
                # whose header has such spaces too.
                keep_spaces = f"{separator} " not in line[0]
                if separator == ",":
                    text = _repair_php_quoting(text)
            return separator, _rows(text, name, separator, n_above, keep_spaces)
    # There is no header. The caller says so, and quotes the first line.
    return ",", enumerate(([line[0].strip()] for line in top), start=1)


def check_lines(text: str, name: str) -> int:
    """Return the number of line ends, after refusing too many lines or a line that is too long."""
    n_lines = text.count("\n")
    if "\r" in text:
        n_lines += text.count("\r") - text.count("\r\n")
    if n_lines > _limits.MAX_ROWS + _limits.MAX_ROWS_ABOVE_HEADER:
        raise _limits.too_large(name, f"{_limits.MAX_ROWS:,} rows")
    # Each step jumps to the last line end within reach, so the lines are not visited one by one.
    start = 0
    while len(text) - start > _limits.MAX_LINE_LENGTH:
        reach = start + _limits.MAX_LINE_LENGTH + 1
        start = 1 + max(text.rfind("\n", start, reach), text.rfind("\r", start, reach))
        if start == 0:
            raise _limits.too_large(name, f"{_limits.MAX_LINE_LENGTH:,} characters in a line")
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


def _lines(text: str) -> Iterator[str]:
    # str.splitlines would also split at characters that a file name may hold.
    return (match.group() for match in _LINE.finditer(text))


def _rows(
    text: str, name: str, separator: str, n_above: int, keep_spaces: bool
) -> Iterator[tuple[int, list[str]]]:
    lines = _lines(text)
    # A title need not be valid CSV.
    for number, line in enumerate(islice(lines, n_above), start=1):
        yield number, line.split(separator, _limits.MAX_COLUMNS)
    # Without `strict`, a quote that never closes would swallow the rows below it.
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
