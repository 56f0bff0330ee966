"""Text for messages and results: file names, lists of them, and tables."""

import re
import shlex
import subprocess
import sys
import unicodedata
from collections.abc import Sequence

_UNDECODED_BYTE = re.compile("[\udc80-\udcff]")


def printable(text: str) -> str:
    r"""Text that UTF-8 can hold: a byte of a file name that is not UTF-8 becomes ``\xe9``."""
    shown = _UNDECODED_BYTE.sub(lambda byte: f"\\x{ord(byte.group()) & 0xFF:02x}", text)
    return shown.encode("utf-8", "backslashreplace").decode().replace("\0", "\\x00")


def comparable(name: str) -> str:
    """A path or a name from a results file, in one form whichever system wrote it."""
    return unicodedata.normalize("NFC", printable(name).strip().replace("\\", "/"))


def short_name(path: object) -> str:
    """A path as one line, even if what was given as a path is a whole document."""
    name = str(path)
    name = name if len(name) <= 300 else f"{name[:60]}...{name[-140:]}"
    return re.sub(r"[\0-\x1f]", "?", name)


def command_line(words: list[str]) -> str:
    """Join words into a command for this system's shell. Windows does not accept single quotes."""
    return subprocess.list2cmdline(words) if sys.platform == "win32" else shlex.join(words)


def first_few(names: Sequence[str], n_shown: int = 5) -> str:
    """Some names, and how many others there are.

    >>> first_few(["a", "b", "c"], 2)
    'a, b and 1 more'
    """
    more = len(names) - n_shown
    return ", ".join(names[:n_shown]) + (f" and {more} more" if more > 0 else "")


def plain_table(title: str, grid: Sequence[Sequence[str]], notes: Sequence[str]) -> str:
    """Columns that line up and are never cut, whatever the terminal's width."""
    from rich.cells import cell_len

    grid = [list(map(_one_line, row)) for row in grid]
    widths = [max(map(cell_len, column)) for column in zip(*grid, strict=True)]
    lines = [
        "  ".join(
            cell + " " * (width - cell_len(cell)) for cell, width in zip(row, widths, strict=True)
        ).rstrip()
        for row in grid
    ]
    return "\n".join([_one_line(title), "", *lines, "", *map(_one_line, notes)])


def _one_line(text: str) -> str:
    """Replace control codes by spaces, so that a file name cannot send them to the terminal."""
    return "".join(letter if letter.isprintable() else " " for letter in printable(text))
