"""What the text of one cell means: a label, a path or a number."""

import math
import os
import re
import unicodedata
from pathlib import Path

# Apostrophes are part of the pattern so that text which already starts with one survives too.
_FORMULA = re.compile(r"'*(?:[\t\r]|\s*[-=+@])")
_TERMINAL_COLOUR = re.compile(r"\x1b\[[0-9;]*[mK]")  # As `ls` and `grep` can leave in a list.
_HOME = os.path.expanduser("~")  # noqa: PTH111 - Path's raises for a user who has no home.
_NUMBER = re.compile(r"[-+]?(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+)(?:[eE][-+]?[0-9]+)?")


def as_text(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula.

    >>> as_text("=1+1.wav"), as_text("take.wav")
    ("'=1+1.wav", 'take.wav')
    """
    return f"'{text}" if _FORMULA.match(text) else text


def from_text(cell: str) -> str:
    """Undo `as_text`."""
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def _trimmed(cell: str) -> str:
    return from_text(_TERMINAL_COLOUR.sub("", cell).strip("\0").strip())


def to_label(cell: str) -> str:
    """A name in one spelling, whichever way the system that wrote it stores accents."""
    return unicodedata.normalize("NFC", _trimmed(cell))


def folded(label: str) -> str:
    """A label without the differences that are slips of typing: case, width, a last full stop."""
    return unicodedata.normalize("NFKC", label).casefold().rstrip(".")


def to_path(cell: str, folder: Path) -> str:
    """The file that a cell names, still relative to ``folder`` if it was written so.

    Backslashes, spaces at the ends and the form of accents usually say which program wrote the
    table, but can be part of a name. The files in ``folder`` decide.
    """
    trimmed = _trimmed(cell)
    usual = trimmed.replace("\\", "/")
    if not usual or (usual == cell and cell.isascii() and not cell.startswith("~")):
        return usual
    spellings = (
        trimmed,
        usual,
        unicodedata.normalize("NFC", usual),
        unicodedata.normalize("NFD", usual),
        from_text(cell),
        cell,
        f"{_HOME}{usual[1:]}" if usual.startswith("~/") else usual,
    )
    if os.sep == "\\":
        spellings = (usual, *spellings[1:])
    return next((name for name in spellings if is_file(folder / name)), usual)


def is_file(path: str | Path) -> bool:
    """Whether a file is there; false for a name that the system refuses."""
    return os.path.isfile(path)  # noqa: PTH113 - Path's raises for a name that is too long.


def to_number(cell: str) -> float | None:
    """The finite number in a cell, with a decimal point or comma, or None."""
    text = unicodedata.normalize("NFKC", cell).strip().replace("\N{MINUS SIGN}", "-")
    if not _NUMBER.fullmatch(text):
        return None
    number = float(text.replace(",", "."))
    return number if math.isfinite(number) else None
