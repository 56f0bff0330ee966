"""What the text of a table's cell means: the name of a column, a label, a path or a number."""

import math
import os
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path

from skpercept._utils import PAIR_NAMES, key, matching

# A column's "role" is what it holds, such as "reference" or "group". These are the keys that the
# header of each role may have. The first is the documented one.
COLUMN_NAMES = {
    **PAIR_NAMES,
    "group": ("group", "groupid", "clip", "clipid", "excerpt"),
    "condition": ("condition", "system"),
    "n_listeners": ("nlisteners", "listeners", "numlisteners", "nratings", "votes"),
}
PAIR_ROLES = ("reference", "test")
WEBMUSHRA_ROLES = ("trial_id", "rating_stimulus", "rating_score")
# The CSV export of pymushra, another server for webMUSHRA, has its own names for those three.
_PYMUSHRA_NAMES = {
    "trial_id": "wm_id",
    "rating_stimulus": "responses_stimulus",
    "rating_score": "responses_score",
}

# The start of a cell that a spreadsheet would run as a formula. Apostrophes may come first, so that
# ``from_text`` also restores a text that really starts with one.
_FORMULA = re.compile(r"'*(?:[\t\r]|\s*[-=+@])")
_TERMINAL_COLOUR = re.compile(r"\x1b\[[0-9;]*[mK]")  # A list made by ls or grep can contain these.
_HOME = os.path.expanduser("~")  # noqa: PTH111 - Path.home() raises for a user who has no home.
_NUMBER = re.compile(r"[-+]?(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+)(?:[eE][-+]?[0-9]+)?")


def columns_with_role(header: Sequence[str], role: str) -> list[int]:
    """Return the positions of the columns that have any of the names for a role."""
    if role in _PYMUSHRA_NAMES:
        return matching(header, [key(role), key(_PYMUSHRA_NAMES[role])])
    return matching(header, COLUMN_NAMES.get(role) or [key(role)])


def is_header(cells: Sequence[str], roles: Sequence[str]) -> bool:
    """Return whether a row has a column for each role. A row of one cell is only a title."""
    n_filled = sum(map(bool, cells))
    return n_filled > 1 and all(columns_with_role(cells, role) for role in roles)


def batch_columns(header: Sequence[str]) -> dict[str, int]:
    """Return the first column with each key, if this is the header of a batch's or rank's results.

    For any other header, return an empty dict.
    """
    keys = [key(cell) for cell in header]
    if "distance" in keys and ("metric" in keys or "delayms" in keys):
        return {name: keys.index(name) for name in keys}
    return {}


def as_text(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula.

    >>> as_text("=1+1.wav"), as_text("take.wav")
    ("'=1+1.wav", 'take.wav')
    """
    return f"'{text}" if _FORMULA.match(text) else text


def from_text(cell: str) -> str:
    """Remove the apostrophe that ``as_text`` adds."""
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def _cleaned(cell: str) -> str:
    return from_text(_TERMINAL_COLOUR.sub("", cell).strip("\0").strip())


def to_label(cell: str) -> str:
    """Return the name in a cell, without outer spaces and with accents in one Unicode form."""
    return unicodedata.normalize("NFC", _cleaned(cell))


def without_typing_slips(label: str) -> str:
    """Return a label in a form that ignores letter case, character width and a final full stop."""
    return unicodedata.normalize("NFKC", label).casefold().rstrip(".")


def to_path(cell: str, folder: Path) -> str:
    """Return the path in a cell. A relative path stays relative to ``folder``.

    Backslashes, outer spaces and the Unicode form of accents usually depend on the program that
    wrote the table, but they can also be part of a file's name. So the first spelling under which
    the file exists is returned, or else the usual one.
    """
    cleaned = _cleaned(cell)
    usual = cleaned.replace("\\", "/")
    has_one_spelling = usual == cell and cell.isascii() and not cell.startswith("~")
    if not usual or has_one_spelling:
        return usual
    spellings = (
        usual if os.sep == "\\" else cleaned,  # On Windows, a backslash is never part of a name.
        usual,
        unicodedata.normalize("NFC", usual),
        unicodedata.normalize("NFD", usual),
        from_text(cell),
        cell,
        f"{_HOME}{usual[1:]}" if usual.startswith("~/") else usual,
    )
    return next((name for name in spellings if is_file(folder / name)), usual)


def is_file(path: str | Path) -> bool:
    """Return whether a file exists. Unlike ``Path.is_file``, do not raise for an overlong name."""
    return os.path.isfile(path)  # noqa: PTH113


def to_number(cell: str) -> float | None:
    """Return the finite number in a cell, which may have a decimal comma, or else None."""
    text = unicodedata.normalize("NFKC", cell).strip().replace("\N{MINUS SIGN}", "-")
    if not _NUMBER.fullmatch(text):
        return None
    number = float(text.replace(",", "."))
    return number if math.isfinite(number) else None
