"""The names of a pair's two columns, in a table or a DataFrame, whatever their spelling."""

import re
import unicodedata
from collections.abc import Sequence

_NOTE = re.compile(r"[(\[](.*?)[)\]]")
_FILE_WORDS = ("", "file", "path", "filename", "filepath", "name", "audio", "wav", "signal")


def _file_names(*words: str) -> tuple[str, ...]:
    return tuple(word + ending for word in words for ending in _FILE_WORDS)


PAIR_NAMES = {
    "reference": _file_names("reference", "ref", "original", "orig", "clean"),
    "test": _file_names(
        "test", "degraded", "deg", "processed", "distorted", "coded", "enhanced", "estimate"
    ),
}


def key(header: str) -> str:
    """A header without its letter case, accents, spacing and punctuation."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKD", header).casefold()))


def split_note(header: str) -> tuple[str, str]:
    """The key of a header such as ``MOS (1-5)``, and the note in its brackets."""
    return key(_NOTE.sub("", header)), " ".join(_NOTE.findall(header)).strip()


def matching(header: Sequence[str], names: Sequence[str]) -> list[int]:
    """The positions of the columns that have one of these names."""
    return [
        position
        for position, cell in enumerate(header)
        # A long cell is no name, and would make the search for brackets slow.
        if len(cell) < 200 and (key(cell) in names or split_note(cell)[0] in names)
    ]
