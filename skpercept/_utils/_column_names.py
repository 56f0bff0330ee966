"""Recognising the columns of a table or a DataFrame, however their headers are spelled."""

import re
import unicodedata
from collections.abc import Sequence

_NOTE_IN_BRACKETS = re.compile(r"[(\[](.*?)[)\]]")
# A longer cell is not taken for a column's name. Searching it for brackets would be slow.
_MAX_HEADER_LENGTH = 199
_FILE_WORDS = ("", "file", "path", "filename", "filepath", "name", "audio", "wav", "signal")


def _with_file_words(*words: str) -> tuple[str, ...]:
    """Return each word alone, and with each ending such as in "reffile" and "refpath"."""
    return tuple(word + ending for word in words for ending in _FILE_WORDS)


# The keys that the two columns of a pair may have.
PAIR_NAMES = {
    "reference": _with_file_words("reference", "ref", "original", "orig", "clean"),
    "test": _with_file_words(
        "test", "degraded", "deg", "processed", "distorted", "coded", "enhanced", "estimate"
    ),
}


def key(header: str) -> str:
    """Return a header's key: its letters and digits, in lower case and without accents.

    >>> key("Référence file")
    'referencefile'
    """
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKD", header).casefold()))


def split_note(header: str) -> tuple[str, str]:
    """Return the key of a header without its brackets, and the text that is in the brackets.

    >>> split_note("MOS (1-5)")
    ('mos', '1-5')
    """
    notes = _NOTE_IN_BRACKETS.findall(header)
    return key(_NOTE_IN_BRACKETS.sub("", header)), " ".join(notes).strip()


def matching(header: Sequence[str], names: Sequence[str]) -> list[int]:
    """Return the positions of the columns whose key, with or without its note, is in ``names``."""
    return [
        position
        for position, cell in enumerate(header)
        if len(cell) <= _MAX_HEADER_LENGTH and (key(cell) in names or split_note(cell)[0] in names)
    ]
